"""All-to-all delivery of messages between tasks, through Dask's shuffle."""

import pickle
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dask_crossed.engine import graph
from dask_crossed.engine.runner import active_client
from dask_crossed.engine.scratch import Address, Scratch

# One receiver's messages. Without a cluster they stay on disk until they are opened.
Inbox: TypeAlias = pd.DataFrame


def open_inbox(inbox: Inbox) -> list[Any]:
    """In the senders' order, so that a task run twice gives the same bits."""
    contents = map(pickle.loads, inbox.sort_values("sender")["payload"])
    return [content.read() if isinstance(content, Address) else content for content in contents]


def empty_inbox() -> Inbox:
    """The columns and types of an inbox."""
    return _pack(None, 0, []).set_index("to")


def exchange(name: str, senders: Sequence[Delayed], n_receivers: int) -> list[Delayed]:
    """Transpose messages: each sender gives one per receiver, each receiver gets one per sender."""
    if len(senders) == n_receivers == 1:
        return list(senders)
    return [
        graph.task(f"{name}-open", open_inbox, box) for box in _post(name, senders, n_receivers)
    ]


def ask(
    name: str,
    requests: Sequence[Delayed],
    answer: Callable[..., Sequence[object]],
    owners: Sequence[Sequence[Delayed]],
) -> list[Delayed]:
    """A round trip: each owner answers its messages in turn, and each asker gets an `Inbox`.

    Inboxes may wait long for the other input of their task, so that task opens them.
    """
    asked = _post(f"{name}-ask", requests, len(owners))
    replies = [
        graph.task(f"{name}-answer", partial(_answer, answer), box, *owned)
        for box, owned in zip(asked, owners, strict=True)
    ]
    return _post(f"{name}-reply", replies, len(requests))


def _answer(
    answer: Callable[..., Sequence[object]], requests: Inbox, *owned: object
) -> Sequence[object]:
    return answer(open_inbox(requests), *owned)


def _post(name: str, senders: Sequence[Delayed], n_receivers: int) -> list[Delayed]:
    """A message is one record of a frame, which spares Dask from sorting or typing its contents."""
    scratch = None if active_client() else Scratch()
    send = partial(_pack, scratch)
    packed = [graph.task(f"{name}-send", partial(send, i), part) for i, part in enumerate(senders)]
    with dask.config.set({"temporary-directory": str(scratch.path)} if scratch else {}):
        shuffled = graph.frame(name, packed, _pack(None, 0, [])).set_index(
            "to",
            divisions=list(range(n_receivers + 1)),
            shuffle_method="disk" if scratch else "p2p",
        )
        inboxes: list[Delayed] = shuffled.to_delayed()
    return inboxes


def _pack(scratch: Scratch | None, sender: int, messages: Sequence[object]) -> pd.DataFrame:
    """Dask's local shuffle buffers gigabytes, so there the records carry addresses on disk."""
    contents = scratch.put_all(messages) if scratch else messages
    payloads = pd.Series([pickle.dumps(c, pickle.HIGHEST_PROTOCOL) for c in contents], dtype=object)
    return pd.DataFrame({"to": np.arange(len(messages)), "sender": sender, "payload": payloads})
