"""What the closing pass computes at the optimum: each level's line of its table, and its scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.engine.graph import add_up
from dask_crossed.levels.tables import LevelTable
from dask_crossed.mixed.columns import WhiteColumns
from dask_crossed.mixed.estimators.likelihood import Likelihood
from dask_crossed.mixed.estimators.reporting import Unwhitened
from dask_crossed.mixed.estimators.scores import LevelScorer, LevelSums, with_records
from dask_crossed.mixed.kernels.records import add_to_levels, take_from_records
from dask_crossed.mixed.passes.coding import Coded
from dask_crossed.mixed.passes.preparing import Prepared
from dask_crossed.mixed.passes.runs import Run, runs
from dask_crossed.mixed.solvers.blocks import LevelVariances, Shrinkage, flat, times
from dask_crossed.mixed.solvers.equations import Spread, shrinkages
from dask_crossed.mixed.solvers.shard import Padded, Shard
from dask_crossed.mixed.solvers.symmetric import square_root
from dask_crossed.mixed.tables import Lines


@dataclass(frozen=True)
class FittedGroup:
    """A group at the optimum, which turns its levels' sums [F_x e] into scores and a table."""

    scorer: LevelScorer
    whitener: Floats
    sigma: float

    def table(self, sums: Floats, variances: LevelVariances, inherited: Floats) -> Floats:
        effects = times(self.sigma * self.scorer.covariance, sums)
        given = (times(self.whitener, variances.conditional) * self.whitener).sum(2, keepdims=True)
        # Rounding and probes must not give a variance to an effect that is exactly 0.
        prior = np.diag(self.whitener @ self.scorer.covariance @ self.whitener.T)[:, None]
        given = self.sigma**2 * np.clip(given, 0, prior)
        alone = self.sigma**2 * variances.alone
        return Lines(effects[:, :, -1:], given, alone, effects[:, :, :-1], inherited).packed()


class ScoreSums(NamedTuple):
    """What a shard adds to the sandwich.

    Attributes
    ----------
    absorbed, records
        The sums over the absorbed levels, and that of each record's score with itself.
    of_records, of_children
        For each stacked line, the summed scores of its level's records, and of the absorbed levels
        that are nested in it.
    """

    absorbed: LevelSums
    records: Floats
    of_records: Floats
    of_children: Floats


class ShardResult(NamedTuple):
    """The table of a shard's absorbed levels, and the sums of its scores."""

    table: LevelTable
    scores: ScoreSums


@dataclass(frozen=True)
class ShardScorer:
    """Scores a shard's records and absorbed levels, and makes the table of those levels.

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
    group: FittedGroup
    root: Floats
    combinations: Floats
    effects: Padded
    spread: Spread
    leverages: Floats
    leverage_scale: float
    parents: Sequence[int]
    parent_columns: Padded

    def __call__(self, coded: Coded, shard: Shard) -> ShardResult:
        size, width = len(self.leverages), len(self.combinations)
        n_scores = width - 1 + self.group.scorer.influence.shape[1]
        of_records = np.zeros((size, width))
        of_children = np.zeros((size * bool(self.parents), n_scores))
        records, tables = np.zeros((width, width)), []
        level_sums: list[LevelSums] = []
        effects = np.ascontiguousarray(self.effects.vectors)
        n_columns = max(width, self.spread.n_columns // 4)
        for run in runs(coded, self.columns.widths, n_columns, shard.z):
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
            vectors = with_records(own, by_level[:, 0], width - 1)
            more = self.group.scorer.level_sums(vectors, sums, variances.precision)
            level_sums = [add_up([*level_sums, more])]
        table = LevelTable(coded.labels, np.concatenate(tables))
        return ShardResult(table, ScoreSums(level_sums[0], records, of_records, of_children))

    def _record_scores(
        self, coded: Coded, run: Run, sums: Floats, shrinkers: Floats, effects: Floats
    ) -> Floats:
        lines = self.columns.y(coded.values[run.records]) @ self.combinations
        own_effects = flat(times(self.group.scorer.covariance, sums))
        leverage = np.zeros(len(lines))
        for k, (codes, z) in enumerate(zip(run.codes, run.z, strict=True)):
            take_from_records(codes, z, effects if k else own_effects, lines)
            shrunk = np.zeros((len(lines), self.columns.widths[k]))
            take_from_records(codes, z, self.leverages if k else flat(shrinkers), shrunk)
            leverage = leverage - (shrunk[:, 0] if z is None else np.einsum("ra,ra->r", shrunk, z))
        lines *= lines[:, -1:].copy()
        lines[:, -1] -= 1 - self.leverage_scale * leverage
        return lines


def fitted_groups(result: Unwhitened) -> list[FittedGroup]:
    """One for each group, in the solver's order."""
    point, groups = result.point, []
    for k, covariance in enumerate(point.parameters.by_group(point.covariance)):
        scorer = LevelScorer(
            covariance=covariance,
            basis=point.parameters.of_group(k),
            places=np.flatnonzero(point.parameters.owners == k),
            influence=result.influences[k],
            reml=point.reml,
        )
        groups.append(FittedGroup(scorer=scorer, whitener=result.random[k], sigma=result.sigma))
    return groups


def shard_scorer(
    point: Likelihood, prepared: Prepared, columns: WhiteColumns, group: FittedGroup
) -> ShardScorer:
    """What every shard is sent. It takes one pass, for the leverages."""
    equations, stack = point.equations, point.equations.stack
    roots = list(map(square_root, point.parameters.by_group(point.covariance)[1:]))
    leverages = np.zeros((stack.size, max(stack.widths, default=0)))
    total = equations.shards.total("leverage", partial(_absorbed_leverage, point.absorbed_root))
    others = shrinkages(equations.grams, roots)
    for lines, levels in zip(stack.split(leverages), others, strict=True):
        lines[:, :, : lines.shape[1]] = levels.shrinkers
        total += float(np.vdot(levels.shrinkers, levels.grams))
    # Σ ε² / σ² is ν less what the effects explain.
    wanted = equations.n - point.freedom + float(np.vdot(point.covariance, point.squares[-1]))
    parents = sorted(k for j, k in prepared.nested if j == 0)
    vectors = [np.zeros((stack.size, stack.widths[k - 1])) for k in parents]
    for k, some in zip(parents, vectors, strict=True):
        stack.split(some)[k - 1][:] = np.eye(some.shape[1])
    return ShardScorer(
        columns=columns,
        group=group,
        root=point.absorbed_root,
        combinations=point.combinations,
        effects=Padded(point.system.effects @ point.combinations),
        spread=point.system.spread,
        leverages=leverages,
        leverage_scale=wanted / total if total > wanted / 10 else 0.0,
        parents=parents,
        parent_columns=Padded(np.hstack([leverages[:, :0], *vectors])),
    )


def _absorbed_leverage(root: Floats, shard: Shard) -> float:
    return sum(float((s.shrinkers * s.grams).sum()) for _, s in shard.chunks(root))


def other_sums(
    prepared: Prepared,
    groups: Sequence[FittedGroup],
    sums: Sequence[Floats],
    variances: Sequence[LevelVariances],
    found: ScoreSums,
) -> list[LevelSums]:
    """The sandwich's sums for the groups in B, whose levels are all on the client."""
    stack, n_fixed = prepared.equations.stack, len(prepared.equations.gram) - 1
    scorers = [group.scorer for group in groups]
    precisions = [level.precision for level in variances]
    own = list(map(LevelScorer.own_scores, scorers, sums, precisions))
    vectors = [
        with_records(scores.copy(), lines[:, 0], n_fixed)
        for scores, lines in zip(own, stack.split(found.of_records), strict=True)
    ]
    for (inner, outer), parents in prepared.nested.items():
        if parents is None:
            vectors[outer - 1] += stack.split(found.of_children)[outer - 1][:, 0]
        else:
            np.add.at(vectors[outer - 1], parents, own[inner - 1])
    return list(map(LevelScorer.level_sums, scorers, vectors, sums, precisions))
