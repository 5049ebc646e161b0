"""Some absorbed levels of a generalised model, each on its own: its mode, and its Gaussian fit.

Record r has η_r = offset_r + z_rᵀu, where u is its level's effects, and the offset holds all else.
A Gaussian *site* exp(h_r η − w_r η² / 2) stands in for its likelihood, as in expectation
propagation. With sites in place of the records, the model is linear.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dask_crossed.arrays import Codes, Floats, Ints, Mask, frozen, writable
from dask_crossed.mixed.likelihood import kernels
from dask_crossed.mixed.likelihood.families import Family
from dask_crossed.solvers.blocks import Woodbury, flat, times
from dask_crossed.solvers.kernels.records import add_to_levels, take_from_records
from dask_crossed.solvers.shard import Shard

_MAX_NEWTON_STEPS = 500


class Sites(NamedTuple):
    """For each record, w and h."""

    weights: Floats
    linear: Floats

    def slope(self, eta: Floats) -> Floats:
        return self.linear - self.weights * eta


class Posterior(NamedTuple):
    """Each level's Gaussian posterior under some sites.

    Attributes
    ----------
    eta
        Each record's mean of η.
    penalty
        Σ uᵀΓ⁻¹u at the means.
    """

    woodbury: Woodbury
    eta: Floats
    penalty: float

    @property
    def deviance(self) -> float:
        """What the effects' prior and the volume of their posterior add to −2 log p(y | η)."""
        return self.penalty + self.woodbury.log_determinant


@dataclass(frozen=True)
class LevelRecords:
    """Whole absorbed levels with their records.

    Attributes
    ----------
    starts, codes, z, widths
        Their `SparseRows`, which here count from 0 and are not scaled by any weights.
    y, prior_weights, offset
        For each record.
    """

    starts: Ints
    codes: Codes
    z: Floats | None
    widths: Ints
    y: Floats
    prior_weights: Floats
    offset: Floats

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def owners(self) -> Codes:
        """Each record's level."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.sizes)

    @cached_property
    def own_z(self) -> Floats | None:
        """The absorbed group's columns."""
        return None if self.z is None else np.ascontiguousarray(self.z[:, : self.widths[0]])

    def subset(self, levels: Mask) -> tuple[Self, Ints]:
        """Some of the levels, and where their records are here."""
        records = np.flatnonzero(np.repeat(levels, self.sizes))
        subset = type(self)(
            starts=np.append(0, np.cumsum(self.sizes[levels])),
            codes=self.codes.take(records, 0),
            z=None if self.z is None else self.z.take(records, 0),
            widths=self.widths,
            y=self.y.take(records),
            prior_weights=self.prior_weights.take(records),
            offset=self.offset.take(records),
        )
        return subset, records

    def sums(self, values: Floats) -> Floats:
        """Z_aᵀ values, for (records,) or (records, columns): (levels, d, columns)."""
        columns = writable(values[:, None] if values.ndim == 1 else values)
        out = np.zeros((len(self), self.widths[0], columns.shape[1]))
        add_to_levels(self._own_codes, self.own_z, columns, flat(out))
        return out

    def grams(self, weights: Floats) -> Floats:
        """Z_iᵀWZ_i for each level."""
        return self.sums(weights if self.own_z is None else self.own_z * weights[:, None])

    def by_record(self, rows: Floats) -> Floats:
        """Z_a rows, for (levels, d, columns): (records, columns)."""
        out = np.zeros((len(self.y), rows.shape[2]))
        take_from_records(self._own_codes, self.own_z, flat(-rows), out)
        return out

    def forms(self, blocks: Floats) -> Floats:
        """z_rᵀ block z_r for each record."""
        rows = self.by_record(blocks)
        return rows[:, 0] if self.own_z is None else np.einsum("ra,ra->r", rows, self.own_z)

    def means(self, values: Floats) -> Floats:
        """For each level, the mean of its records' values."""
        _, totals = kernels.site_sums(self.starts, None, values, values, np.zeros(len(values)))
        return totals[:, 0, 0] / self.sizes

    def largest(self, values: Floats) -> Floats:
        """For each level, the largest of its records' absolute values."""
        return kernels.largest(self.starts, values)

    def as_shard(self, grams: Floats) -> Shard:
        """For the solvers' products, with no weights and no response."""
        return Shard(self.starts, self.codes, self.z, self.widths, grams, grams[:, :, :0])

    def tangent_sites(self, family: Family, eta: Floats) -> Sites:
        """Laplace's sites at η."""
        return Sites(*kernels.tangent_sites(eta, *family.newton(self.y, eta), self.prior_weights))

    def posterior(self, sites: Sites, root: Floats) -> Posterior:
        """For Γ_a = root rootᵀ."""
        woodbury, sums = self._normal_equations(sites, root)
        effects = times(woodbury.variances, sums)
        penalty = float(np.vdot(effects, times(woodbury.residual_makers, sums)))
        return Posterior(woodbury, self.offset + self.by_record(effects)[:, 0], penalty)

    def mode(
        self, family: Family, root: Floats, tolerance: float, eta: Floats | None = None
    ) -> Floats:
        """Each record's η at its level's mode, by Newton's method from u = 0 or from `eta`.

        A level is left once it moves by less than the tolerance. A step that would move some η by
        more than 1 is cut to about its logarithm. Where |w′| ≤ w, as for the logit and log links,
        such a step never goes downhill (Bach, 2010), so no line search is needed.
        """
        eta, moves = self.offset.copy() if eta is None else eta, np.full(len(self), np.inf)
        for _ in range(_MAX_NEWTON_STEPS):
            woodbury, sums = self._normal_equations(self.tangent_sites(family, eta), root)
            effects = times(woodbury.variances, sums)
            kernels.damped_step(
                self.starts, self.own_z, effects, self.offset, tolerance, moves, eta
            )
            moving = moves > tolerance
            if np.count_nonzero(moving) <= len(self) / 4:
                if moving.any():
                    slow, records = self.subset(moving)
                    eta[records] = slow.mode(family, root, tolerance, eta[records])
                break
        return eta

    def _normal_equations(self, sites: Sites, root: Floats) -> tuple[Woodbury, Floats]:
        grams, sums = kernels.site_sums(self.starts, self.own_z, *sites, self.offset)
        return Woodbury(grams, root), sums

    @cached_property
    def _own_codes(self) -> Codes:
        return frozen(self.owners * np.int32(self.widths[0]))
