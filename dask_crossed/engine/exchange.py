"""All-to-all delivery of messages between tasks, through Dask's shuffle."""

import pickle
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dask_crossed.engine import graph
from dask_crossed.engine.cluster import current_task
from dask_crossed.engine.runner import Runner
from dask_crossed.engine.scratch import Address, Scratch

_FEW_MESSAGES = 2000
# Two threads that plan shuffles at once can deadlock, in Python 3.11's cached_property.
_PLANNING = threading.Lock()

# One receiver's messages. Without a cluster they stay on disk until they are opened.
Inbox: TypeAlias = pd.DataFrame


@dataclass(frozen=True)
class Spool:
    """Where messages wait on disk, unless the graph turns out to run on a cluster."""

    scratch: Scratch = field(default_factory=Scratch)
    task: object = field(default_factory=current_task)

    def put_all(self, messages: Sequence[object]) -> Sequence[object]:
        return self.scratch.put_all(messages) if current_task() == self.task else messages


def open_inbox(inbox: Inbox) -> list[Any]:
    """In the senders' order, so that a task run twice gives the same bits."""
    contents = map(pickle.loads, inbox.sort_values("sender")["payload"])
    return [content.read() if isinstance(content, Address) else content for content in contents]


def empty_inbox() -> Inbox:
    """The columns and types of an inbox."""
    return _pack(None, 0, []).set_index("to")


def exchange(
    name: str, senders: Sequence[Delayed], n_receivers: int, runner: Runner, bulky: bool = True
) -> list[Delayed]:
    """Transpose messages: each sender gives one per receiver, each receiver gets one per sender.

    Unless they are `bulky`, they stay in memory.
    """
    if n_receivers == 1 or not (bulky or runner.client):
        return [graph.task(name, partial(_pick, i), senders) for i in range(n_receivers)]
    if not bulky and len(senders) * n_receivers <= _FEW_MESSAGES:
        # A task for each message lets it go straight from one worker's memory to another's.
        each = ([graph.task(name, itemgetter(i), s) for s in senders] for i in range(n_receivers))
        return [graph.task(f"{name}-open", list, messages) for messages in each]
    inboxes = _post(name, senders, n_receivers, None if runner.client else Spool())
    return [graph.task(f"{name}-open", open_inbox, inbox) for inbox in inboxes]


def ask(
    name: str,
    requests: Sequence[Delayed],
    answer: Callable[..., Sequence[object]],
    owners: Sequence[Sequence[Delayed]],
    spool: Spool,
) -> list[Delayed]:
    """A round trip: each owner answers its messages in turn, and each asker gets an `Inbox`.

    Inboxes may wait long for the other input of their task, so that task opens them. The graph
    runs on any scheduler.
    """
    asked = _post(f"{name}-ask", requests, len(owners), spool)
    replies = [
        graph.task(f"{name}-answer", partial(_answer, answer), box, *owned)
        for box, owned in zip(asked, owners, strict=True)
    ]
    return _post(f"{name}-reply", replies, len(requests), spool)


def _pick(receiver: int, sent: Sequence[Sequence[object]]) -> list[object]:
    return [messages[receiver] for messages in sent]


def _answer(
    answer: Callable[..., Sequence[object]], requests: Inbox, *owned: object
) -> Sequence[object]:
    return answer(open_inbox(requests), *owned)


def _post(
    name: str, senders: Sequence[Delayed], n_receivers: int, spool: Spool | None
) -> list[Delayed]:
    """A message is one record of a frame, which spares Dask from sorting or typing its contents."""
    send = partial(_pack, spool)
    packed = [graph.task(f"{name}-send", partial(send, i), part) for i, part in enumerate(senders)]
    with _PLANNING:
        shuffled = graph.frame(name, packed, _pack(None, 0, [])).set_index(
            "to", divisions=list(range(n_receivers + 1)), shuffle_method="tasks" if spool else "p2p"
        )
        inboxes: list[Delayed] = shuffled.to_delayed()
    return inboxes


def _pack(spool: Spool | None, sender: int, messages: Sequence[object]) -> pd.DataFrame:
    contents = spool.put_all(messages) if spool else messages
    payloads = pd.Series([pickle.dumps(c, pickle.HIGHEST_PROTOCOL) for c in contents], dtype=object)
    return pd.DataFrame({"to": np.arange(len(messages)), "sender": sender, "payload": payloads})
