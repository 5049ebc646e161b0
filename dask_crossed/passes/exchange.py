"""All-to-all delivery of packets between tasks, through Dask's shuffle."""

import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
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


def exchange(name: str, senders: Sequence[Delayed], n_receivers: int) -> list[Delayed]:
    """Transpose packets: each sender gives one per receiver, each receiver gets one per sender.

    Packets arrive in the senders' order, so that a task run twice gives the same bits. Each is
    one line of the shuffled frame, which spares Dask from sorting records or knowing their types.
    """
    if len(senders) == n_receivers == 1:
        return list(senders)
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
    return [graph.task(f"{name}-receive", partial(_unpack, scratch), part) for part in parts]


def ask(
    name: str,
    questions: Sequence[Delayed],
    answer: Callable[..., list[Any]],
    owners: Sequence[Sequence[Delayed]],
) -> list[Delayed]:
    """A round trip: each owner answers its packets, in turn, and the answers go back."""
    asked = exchange(f"{name}-ask", questions, len(owners))
    answers = [
        graph.task(f"{name}-answer", answer, packets, *owned)
        for packets, owned in zip(asked, owners, strict=True)
    ]
    return exchange(f"{name}-reply", answers, len(questions))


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


def _pack(scratch: Scratch | None, sender: int, packets: Sequence[Any]) -> pd.DataFrame:
    """Dask's local shuffle buffers gigabytes, so there the lines carry addresses on disk."""
    contents = scratch.put_all(packets) if scratch else packets
    payloads = pd.Series([pickle.dumps(c, pickle.HIGHEST_PROTOCOL) for c in contents], dtype=object)
    return pd.DataFrame({"to": np.arange(len(packets)), "sender": sender, "payload": payloads})


def _unpack(scratch: Scratch | None, lines: pd.DataFrame) -> list[Any]:
    contents = map(pickle.loads, lines.sort_values("sender")["payload"])
    return list(map(scratch.get, contents) if scratch else contents)
