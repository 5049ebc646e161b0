"""How the other groups' effects move the η of some absorbed levels' records.

Record r has the mean m_r, the site's weight w_r, and the columns z_r for its absorbed level and B_r
for the other groups. Those groups' errors δ are taken as independent from level to level, with the
variances V. The absorbed level's error u, of variance A if δ were known, makes up for a part of δ:

    η_r − m_r = z_rᵀu + B_r δ        u = N(0, A) − A K δ        K = Σ_r w_r z_r B_r
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from dask_crossed.arrays import Codes, Floats, Ints, Item, Mask, frozen, slices, writable
from dask_crossed.mixed.likelihood.levels import LevelRecords, Posterior, Sites
from dask_crossed.solvers.blocks import EffectsLayout, dots, inverses, product, times
from dask_crossed.solvers.kernels.records import add_to_levels, number_cells
from dask_crossed.symmetric import roots_of

# A regression needs η to vary, even where a variance is 0. This is a share of the variance that
# a level's own records would leave, or of 1 if that is less.
LEAST_VARIANCE = 1e-8


@dataclass(frozen=True)
class RecordSets:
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
    cells: RecordSets
    outside: Floats

    @cached_property
    def pulls(self) -> Floats:
        """V z for each record."""
        return times(self.variances, self.z[:, :, None])

    @cached_property
    def spreads(self) -> Floats:
        """zᵀV z for each record."""
        return _dot(self.z[:, :, None], self.pulls)

    @classmethod
    def all_of(cls, records: LevelRecords, layout: EffectsLayout, variances: Floats) -> list[Self]:
        """Given each level's V, banded."""
        groups, sizes = [], records.sizes.take(records.owners)
        starts, codes = frozen(records.starts), frozen(records.codes)
        for k, at in enumerate(slices(records.widths)[1:]):
            levels = layout.levels(codes[:, k], k)
            of_records, ends, _ = number_cells(starts, codes, k, layout.size)
            cells = RecordSets(of_records, int(ends[-1]))
            z = np.ones((len(codes), 1)) if records.z is None else records.z[:, at]
            blocks = layout.split(variances)[k].take(levels, axis=0)[:, :, : z.shape[1]]
            groups.append(cls(levels, z, blocks, cells, sizes - cells.sizes))
        return groups


class SharedEffects(NamedTuple):
    """What the records of each absorbed level share: its effects, and those of common levels.

    Their sum is `axes` ξ for a standard normal ξ, on which the records' η have the `loadings`.
    Where the cells link the levels as a tree, what is left of η is independent from cell to cell.
    """

    axes: Floats
    loadings: Floats
    eta_variances: Floats


@dataclass(frozen=True)
class Surroundings:
    """The working model of some absorbed levels under some sites, given the roots of each Γ."""

    levels: LevelRecords
    groups: Sequence[OtherGroup]
    sites: Sites
    roots: Sequence[Floats]

    @property
    def root(self) -> Floats:
        return self.roots[0]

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
    def owners(self) -> RecordSets:
        """The absorbed levels themselves."""
        return RecordSets(self.levels.owners, len(self.levels))

    @cached_property
    def own_variances(self) -> Floats:
        """A, kept from being singular."""
        variances, grams = self.posterior.woodbury.variances, self.posterior.woodbury.grams
        if variances.shape[1] == 1:
            return variances + LEAST_VARIANCE / (1 + grams)
        rounding = 1e-14 * np.einsum("laa->l", variances)
        least = LEAST_VARIANCE / (1 + np.einsum("laa->l", grams)) + rounding
        return np.asarray(variances + least[:, None, None] * np.eye(variances.shape[1]))

    @cached_property
    def shared(self) -> SharedEffects:
        """They are t = u + G K_c δ, where K_c is K's part for common levels, and G = (Σ w z zᵀ)⁻¹.

        With H = KVKᵀ and H_c = K_c V K_cᵀ:

            Var u = A + AHA                    Cov(u, η_r) = Var(u) z_r − A K V B_rᵀ
            Var t = Var u − G H_c A − A H_c G + G H_c G
            Cov(t, η_r) = Cov(u, η_r) − G H_c A z_r + G K_c V B_rᵀ
        """
        levels, z, a = self.levels, self.z[:, :, None], self.own_variances
        of_others, linked, common = self._through_others()
        weights = self.sites.weights[:, None]
        variances = a + times(a, times(levels.sums(linked[:, :, 0] * weights), a))
        made_up = times(self.by_record(a), linked)
        covariances = times(self.by_record(variances), z) - made_up
        eta_variances = of_others + _dot(z, covariances - made_up)
        if common.any():
            g = _regularised_inverse(self.posterior.woodbury.grams)
            gh = times(g, levels.sums(common[:, :, 0] * weights))
            gha = times(gh, a)
            variances = variances - gha - gha.mT + times(gh, g)
            covariances += times(self.by_record(g), common) - times(self.by_record(gha), z)
        axes = self._principal_axes(variances)
        loadings = times(self.by_record(inverses(axes)), covariances)[:, :, 0]
        return SharedEffects(axes, loadings, eta_variances)

    def shrinkage(self, weights: Floats, records: Ints | slice = slice(None)) -> Floats:
        """What the spread of some records' η must be scaled by, given their cells' weights.

        Without its site, a cell's η can be no less certain than under the prior. The V are from
        the round before and leave out the levels' covariances, so they can say otherwise.
        """
        covariances = [root @ root.T for root in self.roots]
        if self.levels.z is None:
            prior = np.full(1, np.sum(covariances))
        else:
            z = self.levels.z[records]
            prior = dots(z @ block_diag(*covariances), z)
        most = prior / (1 + weights * prior) + 2 * LEAST_VARIANCE
        return np.asarray(np.sqrt(most / np.maximum(self.shared.eta_variances[records], most)))

    def _through_others(self) -> tuple[Floats, Floats, Floats]:
        """For each record: B_r V B_rᵀ, K V B_rᵀ and K_c V B_rᵀ."""
        own, (linked, common) = np.zeros(len(self.z)), np.zeros((2, *self.z.shape, 1))
        for group in self.groups:
            own += group.spreads
            linked += (more := product(self.links(group, group.z), group.pulls))
            common += more * (group.outside == 0)[:, None, None]
        return own, linked, common

    def _principal_axes(self, variances: Floats) -> Floats:
        """A root of each, with the directions that move its records' η most coming first."""
        roots = roots_of(variances, floor=1e-10)
        if variances.shape[1] == 1:
            return roots
        _, vectors = np.linalg.eigh(roots.mT @ self.levels.grams(np.ones(len(self.z))) @ roots)
        return np.asarray(roots @ vectors[:, :, ::-1])


def _regularised_inverse(grams: Floats) -> Floats:
    """A level can have fewer records than effects. Any G will do, if not as well."""
    ridge = 1e-4 * (grams.shape[1] - 1) * np.einsum("laa->l", grams) + 1e-300
    return inverses(grams + ridge[:, None, None] * np.eye(grams.shape[1]))


def _dot(left: Floats, right: Floats) -> Floats:
    return product(left.mT, right)[:, 0, 0]
