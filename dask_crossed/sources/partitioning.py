"""How a source is shared out among tasks."""

import math
from collections.abc import Iterable, Sized
from dataclasses import replace

from dask_crossed.engine.graph import task
from dask_crossed.engine.runner import Runner
from dask_crossed.sources.source import PARTITION_RECORDS, Partition, Source

# Enough records to repay building and merging a level table.
_FOLD_RECORDS = 12_000_000
_MAX_ROUNDS = 8
# Up to this many partitions, a message from each to each is cheap whatever their size.
_FEW_PARTITIONS = 64
_MANY_SENDERS = 256
# The memory to allow for each record in a sender or a receiver.
_BYTES_PER_RECORD = 2000


def for_folding(source: Source, runner: Runner) -> list[Partition]:
    """Few partitions, each to be streamed into one summary by one task."""
    if source.needs:  # a task would hold them all at once
        return [[fragment] for fragment in source.fragments]
    if source.n_records is None:
        rounds = len(source.fragments) // (4 * runner.threads)
    else:
        rounds = math.ceil(source.n_records / (_FOLD_RECORDS * runner.threads))
    return source.partitions(runner.threads * min(max(rounds, 1), _MAX_ROUNDS))


def for_shuffling(source: Source, runner: Runner) -> list[Partition]:
    """Partitions that each fit in memory, and are not needlessly many."""
    fragments = source.fragments
    if source.n_records is None and len(fragments) > _FEW_PARTITIONS:
        sample = fragments[:: len(fragments) // 3]
        sizes = [source.tasks("measure", _count, [fragment]) for fragment in sample]
        if size := runner.fetch(task("measure", max, sizes)):
            source = replace(source, fragments=[replace(f, n_records=size) for f in fragments])
    # Messages number the square of the senders, so these grow as far as memory allows.
    wanted = min((source.n_records or 0) // _MANY_SENDERS, most_records(runner))
    return source.bounded_partitions(runner.threads, max(wanted, PARTITION_RECORDS))


def most_records(runner: Runner) -> int:
    """How many records a sender or a receiver of a shuffle has the memory for."""
    return runner.memory // _BYTES_PER_RECORD


def _count(batches: Iterable[Sized]) -> int:
    return sum(map(len, batches))
