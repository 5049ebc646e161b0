"""From coded records to the equations: the sums that no later pass need form again."""

from collections.abc import Sequence
from functools import partial
from itertools import permutations
from operator import attrgetter
from typing import NamedTuple, Protocol

import numpy as np

from dask_crossed.arrays import Codes, Floats, Ints
from dask_crossed.engine.graph import add_up, task, tree
from dask_crossed.engine.resident import Resident
from dask_crossed.engine.runner import Runner
from dask_crossed.mixed.kernels.records import add_to_levels
from dask_crossed.mixed.passes.coding import Coded, Sharded
from dask_crossed.mixed.passes.nesting import Nesting
from dask_crossed.mixed.passes.runs import runs
from dask_crossed.mixed.solvers.blocks import Stack, flat
from dask_crossed.mixed.solvers.equations import Equations
from dask_crossed.mixed.solvers.shard import Shard


class Expansion(Protocol):
    """Makes a model's columns of the records' values."""

    @property
    def width(self) -> int:
        """How many columns Y has."""

    @property
    def widths(self) -> Sequence[int]:
        """How many each group has, the absorbed one first."""

    @property
    def has_z(self) -> bool:
        """False if the groups' columns are all just 1."""

    def y(self, values: Floats) -> Floats:
        """Y."""

    def z(self, values: Floats) -> Floats:
        """The groups' columns side by side."""


class Prepared(NamedTuple):
    """The equations, and what else their making showed. Groups are numbered as in them.

    Attributes
    ----------
    nested
        For each inner and outer group, the inner levels' parents; None for the absorbed group.
    pairs
        How many pairs of cells the absorbed levels have at most, which is the direct solver's work.
    """

    equations: Equations
    shards: Resident[Shard]
    nested: dict[tuple[int, int], Codes | None]
    pairs: float


class _Sums(NamedTuple):
    gram: Floats
    sums: Floats
    grams: Floats
    strays: Ints
    nestings: list[Nesting]
    pairs: float


class _Both(NamedTuple):
    shard: Shard
    sums: _Sums


def prepare(
    sharded: Sharded, runner: Runner, stack: Stack, expansion: Expansion, n: int
) -> Prepared:
    """One pass over the coded records, which stay as they are."""
    made = [task("prepare", partial(_prepare, stack, expansion), shard) for shard in sharded.shards]
    totals = tree("prepare", add_up, [task("prepare", attrgetter("sums"), both) for both in made])
    d = expansion.widths[0]
    n_bytes = n * (4 * len(stack) + 8 * expansion.has_z * sum(expansion.widths))
    n_bytes += 8 * sharded.n_absorbed * (1 + d * (d + expansion.width))
    keep = [task("shard", attrgetter("shard"), both) for both in made]
    found, kept = runner.run("sums", totals, keep=keep, watch=made, bulky=runner.is_bulky(n_bytes))
    shards: Resident[Shard] = Resident(runner, kept)
    grams = [lines[:, :, : lines.shape[1]].copy() for lines in stack.split(found.grams)]
    equations = Equations(shards, n, sharded.n_absorbed, stack, found.gram, found.sums, grams)
    nested: dict[tuple[int, int], Codes | None] = {
        (0, k): None for k, strays in enumerate(found.strays, 1) if not strays
    }
    for (j, k), nesting in zip(permutations(range(len(stack)), 2), found.nestings, strict=True):
        if nesting.parents is not None:
            nested[j + 1, k + 1] = nesting.parents
    return Prepared(equations, shards, nested, found.pairs)


def _prepare(stack: Stack, expansion: Expansion, coded: Coded) -> _Both:
    widths = expansion.widths
    width = expansion.width
    n_levels = len(coded.labels)
    z = expansion.z(coded.values) if expansion.has_z else None
    own_grams, own_sums = (np.zeros((n_levels, widths[0], m)) for m in (widths[0], width))
    gram, sums = np.zeros((width, width)), np.zeros((stack.size, width))
    grams = np.zeros((stack.size, max(stack.widths, default=0)))
    for run in runs(coded, widths, width, z):
        y = expansion.y(coded.values[run.records])
        gram += y.T @ y
        for k, (codes, columns) in enumerate(zip(run.codes, run.z, strict=True)):
            add_to_levels(codes, columns, y, sums if k else flat(own_sums[run.levels]))
            ones = np.ones((len(y), 1)) if columns is None else columns
            add_to_levels(codes, columns, ones, grams if k else flat(own_grams[run.levels]))
    shard = Shard(coded.starts, coded.codes, z, np.array(widths), own_grams, own_sums)
    sizes = np.diff(coded.starts)
    strays = (coded.codes != np.repeat(coded.codes[coded.starts[:-1]], sizes, axis=0)).sum(axis=0)
    levels = [(c - stack.starts[k]) // stack.widths[k] for k, c in enumerate(coded.codes.T)]
    nestings = [
        Nesting.of(levels[j], levels[k], stack.counts[j])
        for j, k in permutations(range(len(stack)), 2)
    ]
    cells = sum(np.minimum(sizes, n) * d for n, d in zip(stack.counts, stack.widths, strict=True))
    pairs = float(np.sum(cells**2.0)) * widths[0]
    return _Both(shard, _Sums(gram, sums, grams, strays, nestings, pairs))
