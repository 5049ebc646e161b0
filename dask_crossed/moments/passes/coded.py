"""The records as pairs of integer codes, for the many passes that the BLUP makes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add, itemgetter

import dask
import numpy as np
from dask.delayed import Delayed
from dask.utils import format_bytes

from dask_crossed.engine.graph import constant, task, tree
from dask_crossed.engine.jit import Codes, Floats
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError
from dask_crossed.levels.index import Keys
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.kernels import sums as moments
from dask_crossed.levels.kernels.sums import COUNT, MEAN, N_MOMENTS
from dask_crossed.levels.tables import IndexedTables, Tables
from dask_crossed.moments.sums import Total
from dask_crossed.sources.matching import Matcher
from dask_crossed.sources.partitioning import for_folding
from dask_crossed.sources.source import Batch, Source

# The level tables, their index, and the vectors of the solver.
BYTES_PER_LEVEL = 300
_BYTES_PER_RECORD = 8
_PARTITION_RECORDS = 16_000_000


@dataclass(frozen=True)
class CodedRecords:
    """The records' levels, numbered rows first, with each level's count and mean."""

    runner: Runner
    parts: list[Delayed]
    counts: Floats
    means: Floats

    def multiply(self, vector: Floats) -> Floats:
        """For each level, the sum over its records of the other factor's entry: one pass."""
        shared = constant("blup-vector", vector)
        products = [task("blup-multiply", _multiply, part, shared) for part in self.parts]
        # The vector is new at every step, so it has to travel with the graph.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            product: Floats = self.runner.fetch(tree("blup-add", partial(reduce, add), products))
        return product


def check_memory(n_levels: int, runner: Runner) -> None:
    """Refuse a BLUP whose vectors would not fit."""
    need = n_levels * BYTES_PER_LEVEL
    if need > runner.memory or n_levels >= 2**31:
        raise CrossedError(
            f"blup needs about {format_bytes(need)} of memory per thread for {n_levels:,} levels, "
            f"and there is {format_bytes(runner.memory)}. Use fewer threads or larger workers, or "
            "use predict, which has no such limit."
        )


def encode(
    source: Source, runner: Runner, levels: Levels, tables: Tables, total: Total
) -> CodedRecords:
    """Read the source once. It must hold the records of the fit."""
    partitions = for_folding(source, runner)
    if len(partitions) < (enough := math.ceil(total.n / _PARTITION_RECORDS)):
        partitions = source.partitions(enough)
    known = task("index-levels", IndexedTables.joining, levels.parts())
    code = partial(_encode, levels.matchers(source.schema()), total.origin)
    parts = [source.tasks("blup-encode", code, partition, known) for partition in partitions]
    sums = tree(
        "blup-totals", partial(reduce, add), [task("blup-totals", itemgetter(1), p) for p in parts]
    )
    (counts, sums), kept = runner.run(
        "encoding",
        sums,
        keep=[task("blup-codes", itemgetter(0), part) for part in parts],
        watch=parts,
        bulky=total.n * _BYTES_PER_RECORD > runner.memory * runner.threads / 4,
    )
    fitted = np.concatenate([table.values[:, :N_MOMENTS] for table in tables])
    means = sums / np.maximum(counts, 1)
    # Loose enough for responses that went through text or float32 since the fit.
    slack = 1e-5 * math.sqrt(total.sum_squares / total.n) + 1e-14 * abs(total.mean)
    if (counts != fitted[:, COUNT]).any() or (abs(means - fitted[:, MEAN]) > slack).any():
        raise _other_data()
    return CodedRecords(replace(runner, progress=None), kept, counts, means)


def _encode(
    matchers: Sequence[Matcher], origin: float, batches: Iterable[Batch], known: IndexedTables
) -> tuple[list[tuple[Codes, Codes]], Floats]:
    n_rows = len(known.values[0])
    table = np.zeros((n_rows + len(known.values[1]), N_MOMENTS))
    coded = []
    for batch in filter(len, batches):
        rows, cols = known.find((_keys(matchers[0], batch, 0), _keys(matchers[1], batch, 1)))
        if min(rows.min(), cols.min()) < 0:
            raise _other_data()
        cols += n_rows
        for codes in (rows, cols):
            moments.add_records(table, codes, batch.numbers[0], origin)
        coded.append((rows, cols))
    return coded, np.stack([table[:, COUNT], table[:, COUNT] * table[:, MEAN]])


def _keys(matcher: Matcher, batch: Batch, side: int) -> Keys:
    keys, is_new = matcher.from_keys(batch.labels[side], batch.types[side])
    if is_new is not None and is_new.true_count:
        raise _other_data()
    return Keys(keys)


def _multiply(coded: list[tuple[Codes, Codes]], vector: Floats) -> Floats:
    out = np.zeros(len(vector))
    for rows, cols in coded:
        moments.multiply(rows, cols, vector, out)
    return out


def _other_data() -> CrossedError:
    return CrossedError(
        "blup needs the data that the model was fitted to, and these differ from them. Pass the "
        "same records, or fit these first."
    )
