"""All-to-all delivery of packets between tasks, through Dask's shuffle."""

import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dask_crossed import graph
from dask_crossed.passes.runner import Runner, active_client
from dask_crossed.passes.scratch import Scratch
from dask_crossed.sources.source import PARTITION_RECORDS, Piece, Source

# Up to this many partitions, a packet from each to each is cheap whatever their size.
_FEW_PARTITIONS = 64
_MANY_SENDERS = 256
# The memory to allow for each record in a sender or a receiver.
_BYTES_PER_RECORD = 2000


@dataclass(frozen=True)
class Inbox:
    """One receiver's packets, which without a cluster stay on disk until they are opened."""

    scratch: Scratch | None
    lines: pd.DataFrame

    def __sizeof__(self) -> int:
        return sum(map(len, self.lines["payload"]))

    def open(self) -> list[Any]:
        """In the senders' order, so that a task run twice gives the same bits."""
        contents = map(pickle.loads, self.lines.sort_values("sender")["payload"])
        return list(map(self.scratch.get, contents) if self.scratch else contents)


def exchange(name: str, senders: Sequence[Delayed], n_receivers: int) -> list[Delayed]:
    """Transpose packets: each sender gives one per receiver, each receiver gets one per sender."""
    if len(senders) == n_receivers == 1:
        return list(senders)
    return [
        graph.task(f"{name}-open", Inbox.open, box) for box in _post(name, senders, n_receivers)
    ]


def ask(
    name: str,
    questions: Sequence[Delayed],
    answer: Callable[..., list[Any]],
    owners: Sequence[Sequence[Delayed]],
) -> list[Delayed]:
    """A round trip: each owner answers its packets in turn, and each asker gets an `Inbox`.

    Inboxes may wait long for the other input of their task, so that task opens them.
    """
    asked = _post(f"{name}-ask", questions, len(owners))
    answers = [
        graph.task(f"{name}-answer", partial(_answer, answer), box, *owned)
        for box, owned in zip(asked, owners, strict=True)
    ]
    return _post(f"{name}-reply", answers, len(questions))


def senders(source: Source, runner: Runner) -> list[list[Piece]]:
    """Runs of pieces that each fit in memory, and are not needlessly many."""
    pieces = source.pieces
    if source.n_records is None and len(pieces) > _FEW_PARTITIONS:
        sample = pieces[:: len(pieces) // 3]
        sizes = [source.tasks("measure", _count, [piece]) for piece in sample]
        size = runner.fetch(graph.task("measure", max, sizes))
        if size:
            source = replace(source, pieces=[replace(piece, n_records=size) for piece in pieces])
    # Packets number the square of the senders, so these grow as far as memory allows.
    wanted = min((source.n_records or 0) // _MANY_SENDERS, runner.memory // _BYTES_PER_RECORD)
    return source.partitions(runner.threads, max(wanted, PARTITION_RECORDS))


def _count(batches: Iterable[Any]) -> int:
    return sum(map(len, batches))


def _answer(answer: Callable[..., list[Any]], questions: Inbox, *owned: Any) -> list[Any]:
    return answer(questions.open(), *owned)


def _post(name: str, senders: Sequence[Delayed], n_receivers: int) -> list[Delayed]:
    """A packet is one line of a frame, which spares Dask from sorting records or typing them."""
    scratch = None if active_client() else Scratch()
    send = partial(_pack, scratch)
    lines = [graph.task(f"{name}-send", partial(send, i), part) for i, part in enumerate(senders)]
    with dask.config.set({"temporary-directory": str(scratch.path)} if scratch else {}):
        shuffled = graph.frame(name, lines, _pack(None, 0, [])).set_index(
            "to",
            divisions=list(range(n_receivers + 1)),
            shuffle_method="disk" if scratch else "p2p",
        )
        parts = shuffled.to_delayed()
    return [graph.task(f"{name}-receive", partial(Inbox, scratch), part) for part in parts]


def _pack(scratch: Scratch | None, sender: int, packets: Sequence[Any]) -> pd.DataFrame:
    """Dask's local shuffle buffers gigabytes, so there the lines carry addresses on disk."""
    contents = scratch.put_all(packets) if scratch else packets
    payloads = pd.Series([pickle.dumps(c, pickle.HIGHEST_PROTOCOL) for c in contents], dtype=object)
    return pd.DataFrame({"to": np.arange(len(packets)), "sender": sender, "payload": payloads})
