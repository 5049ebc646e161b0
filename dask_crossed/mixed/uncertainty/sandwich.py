"""Errors that hold when the model's variances do not: a sandwich over the levels of every group.

As in multiway clustering (Cameron, Gelbach and Miller, 2011), the meat is a sum of parts: one for
the records' own scores, and one for what each group's levels add to their records and to the groups
nested in them. `scores` defines the scores. The model expects a value of each part, and

    robust covariance = the model's + Σ_parts bread (observed − expected)₊ bread

where ( )₊ keeps the positive eigenvalues. So a part can raise an error and never lower it. A small
part is no evidence of a small error: where a few levels carry an estimate, the fit makes their
scores nearly 0.

The variance parameters are those of Γ, and then any that the records have scores for, such as σ².
A linear model's vectors go on with the scores of `deletion`, of which the model expects nothing.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.likelihood.parameters import Parameters
from dask_crossed.mixed.uncertainty.scores import LevelSums
from dask_crossed.symmetric import inverse, positive_part, square_root

# The leverage correction is cut off here, as beyond it would mostly magnify noise.
_MAX_LEVERAGE = 0.5


def crossing(n_groups: int, nested: Collection[tuple[int, int]]) -> Floats:
    """1 for each two groups of which neither is nested in the other."""
    crossed = 1 - np.eye(n_groups)
    for inner, outer in nested:
        crossed[inner, outer] = crossed[outer, inner] = 0
    return crossed


def variance_breads(parameters: Parameters, information: Floats) -> Floats:
    """The bread of each group's part, and last of the records'.

    A level has scores only for its own group's parameters and for the records'. Its bread is the
    inverse `information` of those, with 0 elsewhere. The whole inverse would take the missing
    scores for 0, and where two groups are nearly alike it would magnify that error without bound.
    """
    n_groups = len(parameters.groups)
    of_records = np.arange(len(parameters), len(information))
    breads = np.zeros((n_groups + 1, *information.shape))
    for k, bread in enumerate(breads):
        scored = np.append(np.flatnonzero(parameters.owners == k), of_records)
        bread[np.ix_(scored, scored)] = inverse(information[np.ix_(scored, scored)])
    return breads


@dataclass(frozen=True)
class Sandwich:
    """The sums of the scores' outer products. Parts are in the groups' order, the records' last.

    Where a method takes `leverages`, they are each group's tr(ZΓZᵀV⁻¹) / N: the mean share of a
    record's noise that goes into that group's fitted effects, and so into that group's part.

    Attributes
    ----------
    records
        The sum of each record's score with itself.
    nested
        The pairs of an inner group and an outer one.
    """

    parameters: Parameters
    n_levels: Sequence[int]
    groups: Sequence[LevelSums]
    records: Floats
    nested: Collection[tuple[int, int]]

    @property
    def n_fixed(self) -> int:
        return int(self.groups[0].slopes.shape[-1])

    def coefficient_parts(self, theta: Floats, leverages: Floats) -> Floats:
        """The parts of the coefficients' robust covariance, where the model's is the identity."""
        p, owners = self.n_fixed, self.parameters.owners
        of_effects = [
            np.tensordot(theta[owners == k], sums.slopes, 1) for k, sums in enumerate(self.groups)
        ]
        expected = _shared_out(np.eye(p) - np.sum(of_effects, axis=0), leverages)
        expected[:-1] += of_effects
        observed = self._observed(slice(p), self.records[:p, :p])
        excess = np.array([positive_part(part) for part in observed - expected])
        # Where groups cross, a part is measured on residuals from which other effects are gone.
        # Those took some of the excess with them, and it is put back as in HC3.
        crossed = crossing(len(self.groups), self.nested)
        removed = np.vstack([crossed, crossed.max(axis=0)])
        leverage = np.minimum(removed @ leverages, _MAX_LEVERAGE)
        return np.asarray(expected + excess / (1 - leverage[:, None, None]) ** 2)

    def variance_excess(self, information: Floats, breads: Floats, leverages: Floats) -> Floats:
        """What each part adds to the model's covariance of the variance parameters.

        `information` is the deviance's Hessian in them, so the model's meat is twice that. The
        `breads`, and so the result, may go on with the deletion scores.
        """
        p, m, owners = self.n_fixed, len(self.parameters), self.parameters.owners
        expected = np.array([2 * information] * (len(self.groups) + 1))
        expected[:, m:, m:] = _shared_out(2 * information[m:, m:], leverages)
        for k, sums in enumerate(self.groups):
            own = np.flatnonzero(owners == k)
            expected[k][np.ix_(own, own)] = sums.expected
        records = np.pad(self.records[p:, p:], (m, 0))
        gaps = self._observed(slice(p, None), records)
        gaps[:, : len(information), : len(information)] -= expected
        # In the coordinates of the bread's root, the positive part does not depend on any units.
        roots = map(_root, breads)
        return np.array(
            [r @ positive_part(r.T @ gap @ r) @ r.T for r, gap in zip(roots, gaps, strict=True)]
        )

    def freedoms(self, influences: Floats, variances: Floats, n_deletion: int = 0) -> Floats:
        """Satterthwaite's degrees of freedom for the robust `variances` of some estimates.

        `influences` are those that each group's `LevelScorer` was given. The last `n_deletion`
        scores of a vector are deletion scores. The scatter that their cells alone would give is
        left out: it is noise about an excess of 0, and cannot take an error below the model's.
        """
        scatter, p = np.zeros(len(variances)), self.n_fixed
        of_cells = self.records[len(self.records) - n_deletion :, len(self.records) - n_deletion :]
        for count, sums, influence in zip(self.n_levels, self.groups, influences, strict=True):
            one_way = np.einsum("is,st,it->i", influence, sums.outer[p:, p:], influence)
            deleted = influence[:, influence.shape[1] - n_deletion :]
            noise = np.einsum("is,st,it->i", deleted, of_cells, deleted)
            share = np.divide(noise, one_way, out=np.ones_like(noise), where=noise < one_way)
            scatter += (sums.fourth - one_way**2 / count) * (1 - share**2)
        most = sum(self.n_levels)
        scatter = np.maximum(scatter, 1e-300 + variances**2 / most)
        return np.clip(2 * variances**2 / scatter, 1, most)

    def _observed(self, entries: slice, records: Floats) -> Floats:
        """The parts of the meat, for some entries of the scores."""
        parts = np.zeros((len(self.groups) + 1, *records.shape))
        parts[-1] = records
        for k in np.argsort(self.n_levels)[::-1]:
            inner = [j for j, outer in self.nested if outer == k]
            count = self.n_levels[k]
            own = self.groups[k].outer[entries, entries] * count / (count - 1)
            parts[k] = own - records - parts[inner].sum(axis=0)
        return parts


def _shared_out(of_noise: Floats, leverages: Floats) -> Floats:
    """What each part should show of the meat that the records' noise gives."""
    return np.multiply.outer(np.append(leverages, 1 - leverages.sum()), of_noise)


def _root(bread: Floats) -> Floats:
    """R with RRᵀ = bread, which keeps its digits whatever the scales on the diagonal."""
    scales = np.sqrt(np.diag(bread))
    divisors = np.where(scales > 0, scales, 1)
    return scales[:, None] * square_root(bread / np.outer(divisors, divisors))
