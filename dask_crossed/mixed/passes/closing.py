"""The last pass over the coded records: each level's effects, and the scores of the sandwich."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.arrays import Floats
from dask_crossed.engine.graph import add_up, constant, task, tree
from dask_crossed.engine.resident import large_inputs
from dask_crossed.levels.index import Keys, route
from dask_crossed.levels.kept import Levels, fits_in_one_shard
from dask_crossed.levels.tables import LevelTable, Tables, join
from dask_crossed.mixed.columns import WhiteColumns
from dask_crossed.mixed.estimators.likelihood import Likelihood
from dask_crossed.mixed.estimators.sandwich import LevelSums, Sandwich, Scorer, with_records
from dask_crossed.mixed.kernels.records import add_to_levels, take_from_records
from dask_crossed.mixed.passes.coding import Coded
from dask_crossed.mixed.passes.preparing import Prepared, Run, runs
from dask_crossed.mixed.solvers.blocks import LevelVariances, Shrinkage, flat, square_root, times
from dask_crossed.mixed.solvers.equations import Spread, shrinkages
from dask_crossed.mixed.solvers.shard import Padded, Shard
from dask_crossed.mixed.tables import Lines, TableLayout
from dask_crossed.sources.labels import LabelType


@dataclass(frozen=True)
class _Group:
    """Turns a group's sums [F_x e] into its scores and its table."""

    scorer: Scorer
    whitener: Floats
    sigma: float

    def table(self, sums: Floats, variances: LevelVariances, inherited: Floats) -> Floats:
        effects = times(self.sigma * self.scorer.covariance, sums)
        given = (times(self.whitener, variances.conditional) * self.whitener).sum(2, keepdims=True)
        # Rounding and probes must not give a variance to an effect that is exactly 0.
        prior = np.diag(self.whitener @ self.scorer.covariance @ self.whitener.T)[:, None]
        given, alone = self.sigma**2 * np.clip(given, 0, prior), self.sigma**2 * variances.alone
        return Lines(effects[:, :, -1:], given, alone, effects[:, :, :-1], inherited).packed()


class _Scores(NamedTuple):
    """The absorbed levels' sums, the records' own, and by stacked line what other levels get."""

    absorbed: LevelSums
    records: Floats
    of_records: Floats
    of_children: Floats


class _Closed(NamedTuple):
    table: LevelTable
    scores: _Scores


@dataclass(frozen=True)
class _Closing:
    """What a shard needs.

    Attributes
    ----------
    leverages
        For each stacked line, its block of the shrinker that leaves the other groups as they are.
    leverage_scale
        Makes the records' h, which is 1 less this times their leverages, sum to what it should.
    parents, parent_columns
        The groups that the absorbed one is nested in, and vectors that give their columns.
    """

    columns: WhiteColumns
    group: _Group
    root: Floats
    combinations: Floats
    effects: Padded
    spread: Spread
    leverages: Floats
    leverage_scale: float
    parents: Sequence[int]
    parent_columns: Padded

    def __call__(self, coded: Coded, shard: Shard) -> _Closed:
        size, width = len(self.leverages), len(self.combinations)
        n_scores = width - 1 + self.group.scorer.influence.shape[1]
        of_records = np.zeros((size, width))
        of_children = np.zeros((size * bool(self.parents), n_scores))
        records, tables = np.zeros((width, width)), []
        level_sums: list[LevelSums] = []
        effects = np.ascontiguousarray(self.effects.vectors)
        for run in runs(
            coded, self.columns.widths, max(width, self.spread.n_columns // 4), shard.z
        ):
            chunk = shard[run.levels]
            shrinkage = Shrinkage(chunk.grams, self.root)
            sums = times(shrinkage.remainders, chunk.net_sums(self.combinations, self.effects))
            variances = shrinkage.variances(self.spread.by_level(chunk))
            inherited = times(shrinkage.shrinkers, chunk.gather(self.parent_columns))
            tables.append(self.group.table(sums, variances, inherited))
            scores = self._record_scores(coded, run, sums, shrinkage.shrinkers, effects)
            records += scores.T @ scores
            by_level = np.zeros(sums.shape)
            for k, codes in enumerate(run.codes):
                add_to_levels(codes, None, scores, of_records if k else flat(by_level))
            own = self.group.scorer.own_scores(sums, variances.precision)
            for k in self.parents:
                np.add.at(of_children, chunk.codes[chunk.starts[:-1], k - 1], own)
            vectors = with_records(own, by_level[:, 0])
            level_sums = [
                add_up(
                    [*level_sums, self.group.scorer.level_sums(vectors, sums, variances.precision)]
                )
            ]
        table = LevelTable(coded.labels, np.concatenate(tables))
        return _Closed(table, _Scores(level_sums[0], records, of_records, of_children))

    def _record_scores(
        self, coded: Coded, run: Run, sums: Floats, shrinkers: Floats, effects: Floats
    ) -> Floats:
        lines = self.columns.y(coded.values[run.records]) @ self.combinations
        own_effects, leverage = (
            flat(times(self.group.scorer.covariance, sums)),
            np.zeros(len(lines)),
        )
        for k, (codes, z) in enumerate(zip(run.codes, run.z, strict=True)):
            take_from_records(codes, z, effects if k else own_effects, lines)
            shrunk = np.zeros((len(lines), self.columns.widths[k]))
            take_from_records(codes, z, self.leverages if k else flat(shrinkers), shrunk)
            leverage = leverage - (shrunk[:, 0] if z is None else np.einsum("ra,ra->r", shrunk, z))
        lines *= lines[:, -1:].copy()
        lines[:, -1] -= 1 - self.leverage_scale * leverage
        return lines


class Closed(NamedTuple):
    """The sandwich's sums, and the level tables in the formula's order."""

    sandwich: Sandwich
    levels: Levels


def close(
    point: Likelihood,
    prepared: Prepared,
    coded: Sequence[Delayed],
    columns: WhiteColumns,
    labels: Sequence[pa.Array],
    types: tuple[LabelType, ...],
    sigma: float,
    influence: Floats,
) -> Closed:
    """`labels` are those of the groups in B. `influence` is as in `Scorer`."""
    parameters, equations, runner = point.parameters, point.equations, prepared.shards.runner
    groups = [
        _Group(
            Scorer(
                block,
                parameters.of_group(k),
                np.flatnonzero(parameters.owners == k),
                influence,
                point.reml,
            ),
            whitener,
            sigma,
        )
        for k, (block, whitener) in enumerate(
            zip(parameters.by_group(point.covariance), columns.random, strict=True)
        )
    ]
    closing = _closing(point, prepared, columns, groups[0])
    sums, variances = (
        equations.stack.split(point.system.sums @ point.combinations),
        point.system.variances(),
    )
    others = [
        LevelTable(some, group.table(lines, own, lines[:, :, :0]))
        for some, group, lines, own in zip(labels, groups[1:], sums, variances, strict=True)
    ]
    shared, pairs = constant("closing", closing), zip(coded, prepared.shards.parts, strict=True)
    closed = [task("close", _Closing.__call__, shared, *pair) for pair in pairs]
    layout = TableLayout(columns.widths[0], columns.width - 1, closing.parent_columns.n_columns)
    widths = [len(layout.names), *(table.values.shape[1] for table in others)]
    n_bytes = 8 * (widths[0] + 2) * equations.n_absorbed + sum(t.__sizeof__() for t in others)
    order = np.argsort(columns.raw.order).tolist()
    tables = _tables(closed, others, order, fits_in_one_shard(n_bytes, runner))
    scores = tree("scores", add_up, [task("scores", attrgetter("scores"), part) for part in closed])
    with large_inputs():
        found, kept = runner.run("errors", scores, keep=tables, watch=closed, bulky=True)
    level_sums = _other_sums(prepared, groups[1:], sums, variances, found)
    sandwich = Sandwich(
        parameters,
        equations.n_levels,
        [found.absorbed, *level_sums],
        found.records,
        prepared.nested,
    )
    return Closed(
        sandwich, Levels.kept(types, tuple(widths[k] for k in order), kept, runner, n_bytes)
    )


def _closing(
    point: Likelihood, prepared: Prepared, columns: WhiteColumns, group: _Group
) -> _Closing:
    equations, stack = point.equations, point.equations.stack
    roots = list(map(square_root, point.parameters.by_group(point.covariance)[1:]))
    leverages = np.zeros((stack.size, max(stack.widths, default=0)))
    total = equations.shards.total("leverage", partial(_absorbed_leverage, point.absorbed_root))
    for lines, levels in zip(
        stack.split(leverages), shrinkages(equations.grams, roots), strict=True
    ):
        lines[:, :, : lines.shape[1]] = levels.shrinkers
        total += float(np.vdot(levels.shrinkers, levels.grams))
    # Σ ε² / σ² is ν less what the effects explain.
    wanted = equations.n - point.freedom + float(np.vdot(point.covariance, point.squares[-1]))
    parents = sorted(k for j, k in prepared.nested if j == 0)
    vectors = [np.zeros((stack.size, stack.widths[k - 1])) for k in parents]
    for k, some in zip(parents, vectors, strict=True):
        stack.split(some)[k - 1][:] = np.eye(some.shape[1])
    return _Closing(
        columns,
        group,
        point.absorbed_root,
        point.combinations,
        Padded(point.system.effects @ point.combinations),
        point.system.spread,
        leverages,
        wanted / total if total > wanted / 10 else 0.0,
        parents,
        Padded(np.hstack([leverages[:, :0], *vectors])),
    )


def _absorbed_leverage(root: Floats, shard: Shard) -> float:
    return sum(float((s.shrinkers * s.grams).sum()) for _, s in shard.chunks(root))


def _tables(
    closed: Sequence[Delayed], others: Sequence[LevelTable], order: list[int], whole: bool
) -> list[Delayed]:
    """The other groups' levels join the shards that their labels hash to."""
    shares = [[t.take(at) for at in route(Keys(t.labels).words, len(closed))] for t in others]
    shards = [
        task("level-tables", partial(_beside, [share[i] for share in shares], order), part)
        for i, part in enumerate(closed)
    ]
    return [task("level-tables", join, shards)] if whole else shards


def _beside(others: Sequence[LevelTable], order: list[int], closed: _Closed) -> Tables:
    return tuple((closed.table, *others)[k] for k in order)


def _other_sums(
    prepared: Prepared,
    groups: Sequence[_Group],
    sums: Sequence[Floats],
    variances: Sequence[LevelVariances],
    found: _Scores,
) -> list[LevelSums]:
    stack, precisions = prepared.equations.stack, [own.precision for own in variances]
    own = [g.scorer.own_scores(*both) for g, *both in zip(groups, sums, precisions, strict=True)]
    vectors = [
        with_records(scores.copy(), lines[:, 0])
        for scores, lines in zip(own, stack.split(found.of_records), strict=True)
    ]
    for (inner, outer), parents in prepared.nested.items():
        if parents is None:
            vectors[outer - 1] += stack.split(found.of_children)[outer - 1][:, 0]
        else:
            np.add.at(vectors[outer - 1], parents, own[inner - 1])
    return [
        g.scorer.level_sums(*all3)
        for g, *all3 in zip(groups, vectors, sums, precisions, strict=True)
    ]
