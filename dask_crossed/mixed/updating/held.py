"""What an update holds fixed: all of a model but its level tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_crossed.arrays import Floats, Mask, slices
from dask_crossed.formula.matrix import Matrices
from dask_crossed.levels.index import Keys, LabelIndex
from dask_crossed.levels.tables import LevelTable
from dask_crossed.mixed.likelihood.families import Family
from dask_crossed.mixed.uncertainty.level_table import TableLayout
from dask_crossed.solvers.blocks import times


@dataclass(frozen=True)
class HeldGroup:
    """One group.

    Attributes
    ----------
    number
        Its place in the formula.
    effects, covariance, whitener
        As in `GroupEstimates`.
    shared
        For each effect, the variance of an error that all its well-known levels have in common.
    """

    number: int
    layout: TableLayout
    effects: Sequence[str]
    covariance: Floats
    whitener: Floats
    shared: Floats

    @property
    def prior(self) -> Floats:
        """(d, 1): the variances of a new level's effects on the given columns."""
        return np.asarray(self.given(self.covariance[None])[0])

    def given(self, covariances: Floats) -> Floats:
        """The (levels, d, 1) variances on the given columns, of these for the whitened ones."""
        return np.asarray((times(self.whitener, covariances) * self.whitener).sum(2, keepdims=True))

    def blank(self, count: int) -> Floats:
        """The entries of so many levels that have had no record."""
        table = np.zeros((count, len(self.layout.names)))
        levels = self.layout.unpacked(table)
        levels.alone[:], levels.variances[:] = self.covariance, self.prior
        return table

    def entries(self, labels: Keys, known: LevelTable) -> tuple[Floats, Mask]:
        """Those of some distinct labels, which include the known ones; and which those are."""
        table, is_known = self.blank(len(labels.words)), np.zeros(len(labels.words), bool)
        places = LabelIndex.of(labels.distinct).find(Keys(known.labels))
        table[places], is_known[places] = known.values, True
        return table, is_known


@dataclass(frozen=True)
class Held:
    """A model. Its groups are in the solver's order, the absorbed one first.

    Attributes
    ----------
    parents
        The groups in which the absorbed one is nested, in the order of its `parent_loadings`.
    nested
        The pairs of other groups of which the fit found the first within the second.
    kept, coefficients, root
        The fixed columns that have a coefficient, β, and a root of its covariance.
    residual, family
        A linear model has the first, and a generalised one the second.
    """

    matrices: Matrices
    weights: str | None
    groups: Sequence[HeldGroup]
    parents: Sequence[int]
    nested: Sequence[tuple[int, int]]
    kept: list[int]
    coefficients: Floats
    root: Floats
    residual: float
    family: Family | None

    @property
    def widths(self) -> list[int]:
        return [group.layout.width for group in self.groups]

    @property
    def parent_places(self) -> dict[int, slice]:
        """Each parent's columns among the `parent_loadings`."""
        return dict(zip(self.parents, slices(self.widths[k] for k in self.parents), strict=True))

    @property
    def knows_parents(self) -> bool:
        """Whether the absorbed levels' entries name their parents, as older models' do not."""
        return self.groups[0].layout.n_parents == len(self.parents)
