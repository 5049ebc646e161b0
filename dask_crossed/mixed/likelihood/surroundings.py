"""How the other groups' effects move the η of some absorbed levels' records.

Their errors δ are taken as independent from level to level, with the variances V. An absorbed
level makes up for a part of them, so under the working model

    η_r − m_r = z_rᵀu + B_r δ        u = N(0, A) − A K δ        K = Σ_r w_r z_r B_r
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dask_crossed.arrays import Codes, Floats, Ints, Item, Mask, frozen, slices, writable
from dask_crossed.mixed.likelihood.levels import LevelRecords, Posterior, Sites
from dask_crossed.solvers.blocks import EffectsLayout, times
from dask_crossed.solvers.kernels.records import add_to_levels, number_cells

# A regression needs η to vary, even where a variance is 0. This is a share of the variance that
# a level's own records would leave, or of 1 if that is less.
LEAST_VARIANCE = 1e-8


@dataclass(frozen=True)
class Cells:
    """Sets of records, each within one absorbed level, and numbered in the order of those."""

    of_records: Codes
    count: int

    @classmethod
    def singles(cls, n: int) -> Self:
        return cls(np.arange(n, dtype=np.int32), n)

    @property
    def are_singles(self) -> bool:
        return self.count == len(self.of_records)

    def sums(self, values: Floats) -> Floats:
        """For each cell, the sum of its records' rows."""
        if self.are_singles:
            return values
        columns = writable(values.reshape(len(values), -1))
        out = np.zeros((self.count, columns.shape[1]))
        add_to_levels(frozen(self.of_records), None, columns, out)
        return out.reshape(-1, *values.shape[1:])

    def totals(self, values: Floats) -> Floats:
        """For each record, the sum of its cell's rows."""
        return values if self.are_singles else self.sums(values).take(self.of_records, axis=0)

    @cached_property
    def sizes(self) -> Floats:
        """For each record, how many its cell has."""
        return self.totals(np.ones(len(self.of_records)))

    def in_order(self, records: Ints) -> tuple[Ints, Mask]:
        """These records with each cell's together, and which of them then begin a cell."""
        if self.are_singles:
            return records, np.ones(len(records), bool)
        records = records[np.argsort(self.of_records[records], kind="stable")]
        return records, np.diff(self.of_records[records], prepend=-1) > 0


@dataclass(frozen=True)
class OtherGroup:
    """One of the other groups, as some absorbed levels meet it.

    Attributes
    ----------
    levels, z, variances
        For each record, its level of this group, its columns, and that level's V.
    cells
        The records that share both levels.
    outside
        For each record, how many of its absorbed level's records are outside its cell. If none
        are, this group's level is *common* to the absorbed one, as a school is to a pupil.
    """

    levels: Codes
    z: Floats
    variances: Floats
    cells: Cells
    outside: Floats

    @classmethod
    def all_of(cls, records: LevelRecords, layout: EffectsLayout, variances: Floats) -> list[Self]:
        """Given each level's V, banded."""
        groups, sizes = [], records.sizes.take(records.owners)
        starts, codes = frozen(records.starts), frozen(records.codes)
        for k, at in enumerate(slices(records.widths)[1:]):
            levels = (codes[:, k] - layout.starts[k]) // np.int32(layout.widths[k])
            of_records, ends, _ = number_cells(starts, codes, k, layout.size)
            cells = Cells(of_records, int(ends[-1]))
            z = np.ones((len(codes), 1)) if records.z is None else records.z[:, at]
            blocks = layout.split(variances)[k].take(levels, axis=0)[:, :, : z.shape[1]]
            groups.append(cls(levels, z, blocks, cells, sizes - cells.sizes))
        return groups


class Factor(NamedTuple):
    """What the records of each absorbed level share: its effects, and those of common levels.

    Their sum is `axes` ξ for a standard normal ξ, on which the records' η have the `loadings`.
    Where the cells link the levels as a tree, what is left of η is independent from cell to cell.
    """

    axes: Floats
    loadings: Floats
    eta_variances: Floats


@dataclass(frozen=True)
class Surroundings:
    """The working model of some absorbed levels under some sites, for Γ_a = root rootᵀ."""

    levels: LevelRecords
    groups: Sequence[OtherGroup]
    sites: Sites
    root: Floats

    @cached_property
    def posterior(self) -> Posterior:
        return self.levels.posterior(self.sites, self.root)

    @cached_property
    def z(self) -> Floats:
        """The absorbed group's columns."""
        own = self.levels.own_z
        return np.ones((len(self.levels.y), 1)) if own is None else own

    def links(self, group: OtherGroup, columns: Floats) -> Floats:
        """For each record, Σ w z columnsᵀ over its cell. For the group's own columns that is K."""
        weighted = self.z * self.sites.weights[:, None]
        return group.cells.totals(weighted[:, :, None] * columns[:, None])

    def by_record(self, blocks: NDArray[Item]) -> NDArray[Item]:
        """Each absorbed level's block, once for each of its records."""
        return blocks.take(self.owners.of_records, axis=0)

    @cached_property
    def owners(self) -> Cells:
        """The absorbed levels themselves."""
        return Cells(self.levels.owners, len(self.levels))

    @cached_property
    def own_variances(self) -> Floats:
        """A, kept from being singular."""
        variances, grams = self.posterior.woodbury.variances, self.posterior.woodbury.grams
        rounding = 1e-14 * np.einsum("laa->l", variances)
        least = LEAST_VARIANCE / (1 + np.einsum("laa->l", grams)) + rounding
        return np.asarray(variances + least[:, None, None] * np.eye(variances.shape[1]))

    @cached_property
    def factor(self) -> Factor:
        """It is t = u + G K_c δ, where K_c is K's part for common levels and G inverts Σ w z zᵀ."""
        levels, z, a = self.levels, self.z[:, :, None], self.own_variances
        linked, common = np.zeros((2, *z.shape))  # K V B_rᵀ, and its part for common levels
        eta_variances = np.zeros(len(z))
        for group in self.groups:
            spread = times(group.variances, group.z[:, :, None])
            eta_variances += _dot(group.z[:, :, None], spread)
            more = product(self.links(group, group.z), spread)
            linked += more
            common += more * (group.outside == 0)[:, None, None]
        weights = self.sites.weights[:, None]
        of_effects = a + times(a, times(levels.sums(linked[:, :, 0] * weights), a))  # Var(u)
        taken = times(self.by_record(a), linked)
        with_effects = times(self.by_record(of_effects), z) - taken  # Cov(u, η)
        eta_variances += _dot(z, with_effects - taken)
        of_factor, with_factor = of_effects, with_effects
        if common.any():
            g = _regularised_inverse(self.posterior.woodbury.grams)
            half = times(g, levels.sums(common[:, :, 0] * weights))  # G K_c V K_cᵀ
            back = times(half, a)
            of_factor = of_effects - back - back.mT + times(half, g)
            with_factor = with_effects - times(self.by_record(back), z)
            with_factor += times(self.by_record(g), common)
        axes = self._principal_axes(of_factor)
        loadings = times(self.by_record(inverses(axes)), with_factor)[:, :, 0]
        return Factor(axes, loadings, eta_variances)

    def _principal_axes(self, variances: Floats) -> Floats:
        """A root of each, with the directions that move its records' η most coming first."""
        if variances.shape[1] == 1:
            return np.sqrt(variances)
        values, vectors = np.linalg.eigh(variances)
        roots = vectors * np.sqrt(np.maximum(values, 1e-10 * values[:, -1:]))[:, None]
        _, vectors = np.linalg.eigh(roots.mT @ self.levels.grams(np.ones(len(self.z))) @ roots)
        return np.asarray(roots @ vectors[:, :, ::-1])


def inverses(blocks: Floats) -> Floats:
    """Of each, which NumPy is slow at for blocks of one number."""
    return np.asarray(1 / blocks if blocks.shape[1] == 1 else np.linalg.inv(blocks), float)


def _regularised_inverse(grams: Floats) -> Floats:
    """A level can have fewer records than effects. Any G gives a true factor, if not the best."""
    ridge = 1e-4 * (grams.shape[1] - 1) * np.einsum("laa->l", grams) + 1e-300
    return inverses(grams + ridge[:, None, None] * np.eye(grams.shape[1]))


def product(left: Floats, right: Floats) -> Floats:
    """Of each pair of blocks, which need not be square."""
    return left * right if right.shape[1] == 1 else np.einsum("rab,rbc->rac", left, right)


def _dot(left: Floats, right: Floats) -> Floats:
    return product(left.mT, right)[:, 0, 0]
