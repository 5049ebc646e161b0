"""Integrating each absorbed level, with Gaussians for the other groups' effects."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats, Mask
from dask_crossed.mixed.likelihood import kernels
from dask_crossed.mixed.likelihood.families import Family
from dask_crossed.mixed.likelihood.levels import Sites
from dask_crossed.mixed.likelihood.quadrature import (
    Moments,
    described,
    grids,
    level_counts,
    noise_counts,
)
from dask_crossed.mixed.likelihood.surroundings import (
    LEAST_VARIANCE,
    RecordSets,
    Surroundings,
)
from dask_crossed.solvers.blocks import dots, inverses, product, times

# ξ has a grid in this many directions, those in which η varies most. The rest is left to ε.
MAX_DIRECTIONS = 2


class Tilted(NamedTuple):
    """What the integrals give.

    Attributes
    ----------
    covariances, log_constant
        Each level's Var(ξ) under π; and Σ log of π's normalising constants.
    alone
        The moments of the cells alone, if they were asked for.
    """

    moments: Moments
    covariances: Floats
    log_constant: float
    alone: Moments | None


class AbsorbedIntegrals:
    """The `quadrature` of some absorbed levels, whose ξ is their `SharedEffects`.

    `are_wide` says, for some other groups, which records' levels of it are integrated too. Records
    form a cell if they share all of those that are not common. Any other record is a cell alone.
    """

    def __init__(self, around: Surroundings, family: Family, are_wide: dict[int, Mask]) -> None:
        self.around, self.family = around, family
        self.cells = _cells(around, are_wide)
        levels, shared = around.levels, around.shared
        loadings = shared.loadings[:, :MAX_DIRECTIONS]
        left = shared.eta_variances - dots(loadings, loadings)
        self._weights = weights = self.cells.totals(around.sites.weights)
        least = LEAST_VARIANCE / (1 + weights)
        # Where nothing but rounding is left, ε takes one node.
        has_noise = levels.largest(np.maximum(left - least, 0)) > 0
        for group in around.groups:
            has_noise |= group.outside.take(levels.starts[:-1]) > 0
        shrinkage = around.shrinkage(weights)
        self.noise = np.sqrt(np.maximum(left, least)) * shrinkage * around.by_record(has_noise)
        self.loadings = loadings * shrinkage[:, None]

    @cached_property
    def coupling(self) -> Floats:
        """For each level, the mean leverage that its records have from outside it."""
        around = self.around
        outer = around.shared.eta_variances - around.levels.forms(around.own_variances)
        return around.levels.means(self._weights * outer)

    def tilted(self, refinement: float, with_alone: bool = False) -> Tilted:
        levels, sites, eta = self.around.levels, self.around.sites, self.around.posterior.eta
        n, n_directions = self.loadings.shape
        order, firsts = self.cells.in_order(np.arange(n))
        given = levels.y, levels.prior_weights, eta, sites
        rows = described(*given, noise=self.noise, loadings=self.loadings, firsts=firsts)
        if not self.cells.are_singles:
            rows = rows.take(order, axis=1)
            rows[kernels.FIRST] = firsts
        counts = [
            level_counts(levels.largest(column.copy()), self.family, refinement)
            for column in self.loadings.T
        ]
        counts.append(noise_counts(levels.starts, self.noise, self._weights, self.family))

        found = Moments.room(1 + with_alone, n, n_directions, self.family)
        covariances, log_constant = np.empty((len(levels), n_directions, n_directions)), 0.0
        for grid in grids(self.family, rows, levels.starts, counts):
            probabilities, more = grid.tilt()
            log_constant += more
            grid.regress(probabilities, found)
            covariances[grid.units] = grid.rule.spread(probabilities)[1]
        if not self.cells.are_singles:
            found[:, :, order] = found.copy()
        moments, *alone = (Moments(rows, n_directions) for rows in found)
        return Tilted(moments, covariances, log_constant, alone[0] if alone else None)

    def own_excess(self, tilted: Tilted) -> Floats:
        """What each level's precision under π has beyond its Σ w z zᵀ.

        By Stein's identity, that of ξ lacks Σ a_r Cov(g_r + w_r η_r, ξ)ᵀ Var(ξ)⁻¹.
        """
        n_directions = self.loadings.shape[1]
        sums = self.around.owners.sums(
            self.loadings[:, :, None] * tilted.moments.unmatched.T[:, None]
        )
        precisions = inverses(tilted.covariances + 1e-12 * np.eye(n_directions))
        back = inverses(self.around.shared.axes)[:, :n_directions]
        excess = product(back.mT, product(times(sums, precisions), back))
        return np.asarray(-(excess + excess.mT) / 2)

    def outer_excess(self, tilted: Tilted) -> Floats:
        """For each record, the curvature that its other levels feel beyond its site's.

        By Stein's identity that is −Cov(g + wη, ε) / √s. It would be 0 for a cell alone, so
        subtracting that leaves little of the error of ε's few nodes. A level's posterior is
        narrower than its cavity by 1 − ws, so its precision gains that curvature over (1 − ws)².
        """
        if not tilted.alone:  # as all the other levels are common
            return np.zeros(len(self.noise))
        gap = np.einsum(
            "rk,kr->r", self.loadings, tilted.moments.unmatched - tilted.alone.unmatched
        )
        narrowing = 1 - np.minimum(self._weights * self.noise**2, 0.5)
        return np.asarray(gap * (self.noise > 0) / ((self.noise * narrowing) ** 2 + 1e-300))

    def deviance(self, tilted: Tilted, renewed: Sites) -> float:
        """−2 log p(y) of these levels, less what the other groups add to log |V| under new sites.

        π's constants are relative to the old sites, so the same integrals of the new ones, which
        are Gaussian, are taken away.
        """
        levels, old, eta = self.around.levels, self.around.sites, self.around.posterior.eta
        slopes, weights = renewed.slope(eta) - old.slope(eta), renewed.weights - old.weights
        # The records' quadratic in (1, ξ, ε), whose ε is integrated cell by cell, and then its ξ.
        columns = np.column_stack([self.loadings, self.noise])
        forms = np.zeros((len(eta), columns.shape[1] + 1, columns.shape[1] + 1))
        forms[:, 0, 1:] = forms[:, 1:, 0] = -slopes[:, None] * columns
        forms[:, 1:, 1:] = weights[:, None, None] * columns[:, :, None] * columns[:, None]
        forms, of_cells = _integrated_last(self.cells.sums(forms))
        firsts = np.minimum.reduceat(self.cells.of_records, levels.starts[:-1])
        forms, of_ratio = np.add.reduceat(forms, firsts), of_cells
        while forms.shape[1] > 1:
            forms, more = _integrated_last(forms)
            of_ratio += more
        after = levels.posterior(renewed, self.around.root)
        moves = after.eta - eta
        of_sites = after.deviance - moves @ (2 * renewed.slope(eta) - renewed.weights * moves)
        return float(of_sites - of_ratio - forms.sum() - 2 * tilted.log_constant)


def _integrated_last(forms: Floats) -> tuple[Floats, float]:
    """Of exp(−xᵀQx / 2) over a standard normal last x: the Q that are left, and Σ log (1 + Q)."""
    pivots, last = np.maximum(1 + forms[:, -1:, -1:], 1e-6), forms[:, :-1, -1:]
    return forms[:, :-1, :-1] - last * last.mT / pivots, float(np.log(pivots).sum())


def _cells(around: Surroundings, are_wide: dict[int, Mask]) -> RecordSets:
    n, groups = len(around.z), around.groups
    keys = [(groups[k].cells, wide & (groups[k].outside > 0)) for k, wide in are_wide.items()]
    if not any((splits & (cells.sizes > 1)).any() for cells, splits in keys):
        return RecordSets.singles(n)
    is_alone = ~np.any([splits for _, splits in keys], axis=0)
    columns = [np.where(splits, cells.of_records, -1) for cells, splits in keys]
    columns += [
        np.where(is_alone, np.arange(n), -1),
        around.owners.of_records,
    ]
    order = np.lexsort(columns)
    is_new = np.any([np.diff(column[order]) for column in columns], axis=0)
    if is_new.all():
        return RecordSets.singles(n)
    of_records = np.empty(n, np.int32)
    of_records[order] = np.append(0, np.cumsum(is_new))
    return RecordSets(of_records, int(is_new.sum()) + 1)
