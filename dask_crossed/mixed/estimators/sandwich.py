"""Errors that hold when the model's variances do not: a sandwich over the levels of every group.

`scores` explains the vectors whose sums are put together here.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.estimators.parameters import Parameters
from dask_crossed.mixed.estimators.scores import LevelSums
from dask_crossed.mixed.solvers.symmetric import at_least, inverse, no_less

# With fewer levels than this, a group's part is no smaller than the model's.
FEW_LEVELS = 100
_MOST_HIDDEN = 0.5


@dataclass(frozen=True)
class Sandwich:
    """Puts the sums together.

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
        return len(self.records) - 1

    def coefficient_parts(self, theta: Floats, absorbed_shares: Floats) -> Floats:
        """Each group's part of the coefficients' covariance, and last the records' own.

        `absorbed_shares` is how much of the residuals' variance each group's effects take up.
        """
        p = self.n_fixed
        thetas = [theta[self.parameters.owners == k] for k in range(len(self.groups))]
        models = [
            np.tensordot(t, sums.slopes, 1) for t, sums in zip(thetas, self.groups, strict=True)
        ]
        residual = np.eye(p) - np.sum(models, axis=0)
        parts = self._parts(slice(p), self.records[:p, :p])
        # Each group's effects take up some of what the groups crossed with it should show.
        hidden = np.minimum(self._crossed() @ absorbed_shares, _MOST_HIDDEN)
        parts /= 1 - min(float(hidden @ absorbed_shares), _MOST_HIDDEN)
        for k, count in enumerate(self.n_levels):
            floor = (count < FEW_LEVELS) * (models[k] + absorbed_shares[k] * residual)
            parts[k] = at_least(parts[k], floor)
        # That holds twice over for what the model does not expect, which is a square.
        excess = at_least(parts.sum(axis=0), np.eye(p)) - np.eye(p)
        sizes = np.tensordot(parts[:-1], excess) + 1e-300
        parts[:-1] += np.multiply.outer(sizes / sizes.sum() * ((1 - hidden) ** -2 - 1), excess)
        if max(self.n_levels) < FEW_LEVELS:
            parts[-1] += at_least(parts.sum(axis=0), np.eye(p)) - parts.sum(axis=0)
        return parts

    def variance_meat(self, information: Floats, theta: Floats) -> Floats:
        """The covariance of the t, given the deviance's Hessian in Γ's parameters and σ²."""
        model = 2 * information
        owners = np.append(self.parameters.owners, -1)
        records = np.zeros(model.shape)
        records[-1, -1] = self.records[-1, -1]
        parts = self._parts(slice(self.n_fixed, None), records)
        meat = parts.sum(axis=0) + np.diag(np.maximum(-np.diagonal(parts, 0, 1, 2), 0).sum(axis=0))
        # Levels of crossed groups are in no vector together, so there the model must speak.
        few = np.append(np.less(self.n_levels, FEW_LEVELS), False)
        modelled = ~self._together()[np.ix_(owners, owners)] | few[owners] | few[owners, None]
        meat = np.where(modelled & (owners != owners[:, None]), model, meat)
        for k, sums in enumerate(self.groups):
            own = np.ix_(owners == k, owners == k)
            if few[k]:
                meat[own] = no_less(meat[own], model[own])
            elif not any(inner == k for inner, _ in self.nested):  # as must it for pairs of levels
                meat[own] += np.diag(np.maximum(np.diag(model[own]) - sums.alone, 0))
        if few[:-1].all():
            meat[-1, -1] = max(meat[-1, -1], model[-1, -1])
        return no_less(meat, model / 100) + self._rescaling(information, theta, parts)

    def _rescaling(self, information: Floats, theta: Floats, parts: Floats) -> Floats:
        """What levels that change the size of the noise do to the groups crossed with theirs.

        No level's vector shows that. With noise that is merely uneven they do nothing. For clicks
        and counts the noise's variance is the slope of the mean, so a variance of effects changes
        by twice the share that σ² does. This takes the mean square of those two cases.
        """
        to_residual = inverse(information)[-1]
        shares = np.maximum(parts[:-1] @ to_residual @ to_residual, 0)
        owned = self.parameters.owners == np.arange(len(self.groups))[:, None]
        scores = (self._crossed() @ owned * theta) @ information[:-1]
        meat: Floats = 2 * (scores.T * shares) @ scores
        return meat

    def freedoms(self, influence: Floats, variances: Floats) -> Floats:
        """Satterthwaite's degrees of freedom for the variance of each reported estimate."""
        scatter, p = np.zeros(len(influence)), self.n_fixed
        for count, sums in zip(self.n_levels, self.groups, strict=True):
            one_way = np.einsum("is,st,it->i", influence, sums.outer[p:, p:], influence)
            scatter += sums.fourth - one_way**2 / count
        most = sum(self.n_levels)
        scatter = np.maximum(scatter, 1e-300 + variances**2 / most)
        return np.clip(2 * variances**2 / scatter, 1, most)

    def _parts(self, entries: slice, records: Floats) -> Floats:
        """What each group's levels add to their records and to the groups nested in them."""
        parts = np.zeros((len(self.groups) + 1, *records.shape))
        parts[-1] = records
        for k in np.argsort(self.n_levels)[::-1]:
            inner = [j for j, outer in self.nested if outer == k]
            count = self.n_levels[k]
            own = self.groups[k].outer[entries, entries] * count / (count - 1)
            parts[k] = own - records - parts[inner].sum(axis=0)
        return parts

    def _crossed(self) -> Floats:
        """1 for each two groups of which neither is nested in the other."""
        crossed = 1 - np.eye(len(self.groups))
        for inner, outer in self.nested:
            crossed[inner, outer] = crossed[outer, inner] = 0
        return crossed

    def _together(self) -> np.ndarray:
        """Which groups, and last the records, have their scores in some level's vector."""
        count = len(self.groups)
        within = np.vstack([np.eye(count), np.ones(count)])
        for inner, outer in self.nested:
            within[inner, outer] = self.n_levels[outer] >= FEW_LEVELS
        together: np.ndarray = within @ within.T > 0
        return together
