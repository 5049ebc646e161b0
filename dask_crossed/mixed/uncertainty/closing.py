"""The last pass over the coded records, which leaves the level tables and the sandwich's sums."""

from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter

import numpy as np
from dask.delayed import Delayed

from dask_crossed.arrays import Floats, Ints
from dask_crossed.engine.cluster import large_inputs
from dask_crossed.engine.graph import add_up, constant, running_merge, task
from dask_crossed.levels.index import Keys
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.places import fits_in_one_shard
from dask_crossed.levels.tables import LevelTable
from dask_crossed.mixed.likelihood.deviance import Profile
from dask_crossed.mixed.preparing.reading import ModelRecords
from dask_crossed.mixed.uncertainty.level_table import Tabulator
from dask_crossed.mixed.uncertainty.sandwich import Sandwich
from dask_crossed.mixed.uncertainty.scores import LevelScorer, LevelSums, with_records
from dask_crossed.mixed.uncertainty.shard_scores import RecordScores, ScoreSums, ShardScorer
from dask_crossed.records.coding import CodedShards
from dask_crossed.records.cross_products import ModelColumns
from dask_crossed.records.group_tables import absorbed_bytes, keep_tables
from dask_crossed.solvers.blocks import LevelVariances
from dask_crossed.solvers.shard import Padded


@dataclass(frozen=True)
class Closing:
    """A linear model at its optimum. Groups are in the solver's order.

    Attributes
    ----------
    coded, columns
        The records that the profile's equations were made of.
    influences
        For each group, the `LevelScorer.influence`.
    coefficient_jacobian, effects_jacobian, coefficient_root
        For a generalised model, those of `LevelScorer`, `ShardScorer` and `Tabulator`.
    """

    records: ModelRecords
    coded: CodedShards
    columns: ModelColumns
    profile: Profile
    sigma: float
    influences: Floats
    record_scores: RecordScores
    coefficient_jacobian: Floats | None = None
    effects_jacobian: Floats | None = None
    coefficient_root: Floats | None = None

    def run(self) -> tuple[Sandwich, Levels]:
        """The sandwich's sums, and the level tables in the formula's order."""
        found, own, width = self._pass()
        sandwich = Sandwich(
            parameters=self.profile.parameters,
            n_levels=self.profile.equations.n_levels,
            groups=[found.absorbed, *self._other_sums(found)],
            records=self._profiled(found.records),
            nested=self.records.structure.nested,
        )
        counts = found.counts
        del found  # to make room for the tables
        order, others = self.records.columns.raw.places, self._other_tables(counts)
        types = self.records.label_types
        return sandwich, keep_tables(self.coded, own, width, others, order, types)

    def _pass(self) -> tuple[ScoreSums, list[Delayed], int]:
        """The sums, each shard's table of absorbed levels, and how wide those are.

        The scorer's vectors are let go at its end, before the other groups need the room.
        """
        equations, runner, scorer = self.profile.equations, self.coded.runner, self._shard_scorer()
        width, shared = scorer.table_width, constant("closing", scorer)
        pairs = zip(self.coded.parts, equations.shards.parts, strict=True)
        closed = [task("close", ShardScorer.__call__, shared, *pair) for pair in pairs]
        scores = [task("scores", itemgetter(1), part) for part in closed]
        with large_inputs():
            found, tables = runner.run(
                "errors",
                running_merge("scores", add_up, scores, runner.threads),
                keep=[task("level-tables", itemgetter(0), part) for part in closed],
                watch=closed,
                bulky=not fits_in_one_shard(absorbed_bytes(self.coded, width), runner),
            )
        return found, tables, width

    @cached_property
    def _scorers(self) -> list[LevelScorer]:
        parameters = self.profile.parameters
        return [
            LevelScorer(
                covariance=covariance,
                basis=parameters.of_group(k),
                places=np.flatnonzero(parameters.owners == k),
                influence=self.influences[k],
                reml=self.profile.reml,
                coefficient_jacobian=self.coefficient_jacobian,
            )
            for k, covariance in enumerate(parameters.by_group(self.profile.covariance))
        ]

    def _tabulator(self, k: int) -> Tabulator:
        return Tabulator(
            covariance=self._scorers[k].covariance,
            whitener=self.records.columns.random[k],
            sigma=self.sigma,
            coefficient_root=self.coefficient_root,
        )

    def _shard_scorer(self) -> ShardScorer:
        profile, layout = self.profile, self.coded.layout
        parents = sorted(outer for inner, outer in self.records.structure.nested if inner == 0)
        vectors = [np.zeros((layout.size, layout.widths[k - 1])) for k in parents]
        words = np.zeros(layout.size * bool(parents), np.int64)
        for k, some in zip(parents, vectors, strict=True):
            first_rows = layout.first_rows(k - 1)
            words[first_rows] = Keys(self.records.labels[k - 1]).words
            layout.split(some)[k - 1][:] = np.eye(some.shape[1])
        return ShardScorer(
            columns=self.columns,
            scorer=self._scorers[0],
            tabulator=self._tabulator(0),
            record_scores=self.record_scores,
            root=profile.absorbed_root,
            combinations=profile.combinations,
            effects=Padded(profile.system.effects @ profile.combinations),
            propagation=profile.system.propagation(),
            parents=parents,
            effects_jacobian=self.effects_jacobian,
            parent_columns=Padded(np.hstack([np.empty((layout.size, 0)), *vectors])),
            parent_words=words,
        )

    def _profiled(self, records: Floats) -> Floats:
        """The records' meat, with β profiled out of their scores as it is of the levels'."""
        if self.coefficient_jacobian is None:
            return records
        p, shear = len(self.coefficient_jacobian), np.eye(len(records))
        shear[:p, p:] = 2 * self.coefficient_jacobian[:, len(self.profile.parameters) :]
        return shear.T @ records @ shear

    # The other groups' levels are all on the client.

    @cached_property
    def _sums(self) -> list[Floats]:
        return self.coded.layout.split(self.profile.system.sums @ self.profile.combinations)

    @cached_property
    def _variances(self) -> list[LevelVariances]:
        return self.profile.system.level_variances()

    def _other_tables(self, counts: Ints) -> list[LevelTable]:
        layout, tables = self.coded.layout, []
        groups = zip(self.records.labels, self._sums, self._variances, strict=True)
        for k, (labels, sums, variances) in enumerate(groups):
            own = counts[layout.first_rows(k)]
            no_parents = sums[:, :, :0], own[:, None][:, :0]
            table = self._tabulator(k + 1).table(sums, variances, own, *no_parents)
            tables.append(LevelTable(labels, table))
        return tables

    def _other_sums(self, found: ScoreSums) -> list[LevelSums]:
        layout, scorers = self.coded.layout, self._scorers[1:]
        precisions = [variances.precision for variances in self._variances]
        own = list(map(LevelScorer.own_scores, scorers, self._sums, precisions))
        vectors = [
            with_records(scores.copy(), rows[:, 0], self.profile.equations.n_fixed)
            for scores, rows in zip(own, layout.split(found.of_records), strict=True)
        ]
        for (inner, outer), parents in self.records.structure.nested.items():
            if parents is None:
                vectors[outer - 1] += layout.split(found.of_children)[outer - 1][:, 0]
            else:
                np.add.at(vectors[outer - 1], parents, own[inner - 1])
        return list(map(LevelScorer.level_sums, scorers, vectors, self._sums, precisions))
