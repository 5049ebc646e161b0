"""Everything that follows from a fit's estimates: errors and intervals. `Regression` defines ξ."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_crossed import intervals
from dask_crossed.arrays import Floats
from dask_crossed.choices import METHODS
from dask_crossed.errors import CrossedError, check_choice
from dask_crossed.formula.columns.responses import ResponseKind
from dask_crossed.formula.matrix import INTERCEPT, Matrices
from dask_crossed.mixed.likelihood.families import FAMILIES, Family, Ordinal
from dask_crossed.mixed.results.estimates import (
    CoefficientEstimates,
    Estimates,
    GroupEstimates,
    correlated_pairs,
)
from dask_crossed.mixed.results.population import Population
from dask_crossed.questions.regression import Regression
from dask_crossed.records.column_estimates import ColumnEstimates
from dask_crossed.report.content import distinct
from dask_crossed.symmetric import positive_part

RESIDUAL = "residual"
# What a generalised model shows in its place.
LATENT_NOISE = "latent noise"


class Variance(NamedTuple):
    """That of one effect of a group, or with no group the residual's."""

    group: GroupEstimates | None
    effect: str
    name: str


class Correlation(NamedTuple):
    """Of two effects of a group. The numbers are positions among the variance estimates."""

    group: str
    effects: tuple[str, str]
    variances: tuple[int, int]
    covariance: int


@dataclass(frozen=True)
class MixedDesign:
    """What a mixed model was fitted to.

    Attributes
    ----------
    n, n_dropped : int
        How many records it has learnt from, and how many were left out as incomplete or of
        weight 0.
    n_levels : dict
        The number of levels of each group.
    aliased : list of str
        The fixed columns that were dropped, since earlier ones determine them.
    n_updated : int
        How many of the `n` came by `MixedFit.update`. The others gave the coefficients and the
        variances.
    """

    n: int
    n_dropped: int
    n_levels: dict[str, int]
    aliased: list[str]
    n_updated: int = 0


def response_kind(estimates: Estimates) -> ResponseKind:
    """How the left side of a saved formula is read."""
    family = estimates.family
    return FAMILIES[family.name].response_kind if family else ResponseKind.NUMBER


@dataclass(frozen=True)
class Inference(Regression):
    """Estimates and their uncertainty, as arrays."""

    estimates: Estimates
    matrices: Matrices

    @cached_property
    def family(self) -> Family | None:
        """With its fitted parameters. None for a linear model."""
        if not (saved := self.estimates.family):
            return None
        family = FAMILIES[saved.name](saved.link, saved.parameters)
        return family.with_categories(self.matrices.categories)

    @property
    def whole(self) -> CoefficientEstimates:
        return self.estimates.coefficients

    @property
    def columns(self) -> ColumnEstimates | None:
        return self.estimates.columns

    @cached_property
    def curve(self) -> Population | None:
        return Population(self.estimates, self.matrices, self.family) if self.family else None

    @cached_property
    def coefficients(self) -> CoefficientEstimates:
        """Those that users see. An ordinal model's intercept is in its thresholds."""
        whole = self.estimates.coefficients
        if not isinstance(self.family, Ordinal):
            return whole
        return replace(whole, kept=whole.kept[1:], values=whole.values[1:], root=whole.root[1:])

    @property
    def design(self) -> MixedDesign:
        estimates = self.estimates
        updates = estimates.updates or []
        n_updated = sum(update.n for update in updates)
        return MixedDesign(
            n=estimates.n + n_updated,
            n_dropped=estimates.n_dropped + sum(update.n_dropped for update in updates),
            n_levels={g.name: estimates.n_levels(k) for k, g in enumerate(estimates.groups)},
            aliased=self.aliased,
            n_updated=n_updated,
        )

    @property
    def n_records(self) -> float:
        """How many the rows stand for. The trials of one row are not independent records."""
        family = self.estimates.family
        return max(self.estimates.n, (family and family.n_records) or 0)

    @property
    def deviance(self) -> float:
        return float(self.estimates.deviances.mean())

    @property
    def n_parameters(self) -> int:
        of_family = len(self.family.parameters) if self.family else 0
        n_fixed = len(self.estimates.coefficients.kept)
        return n_fixed + len(self.variances) + len(self.correlations) + of_family

    @property
    def log_likelihood(self) -> float:
        return -self.deviance / 2

    @property
    def aic(self) -> float:
        return self.deviance + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        return self.deviance + self.n_parameters * math.log(self.n_records)

    def joint_freedom(self, lines: Floats, method: str) -> float:
        """Fai and Cornelius's."""
        each = self.freedoms(self._directions(lines, method), method)
        if math.isinf(each.min()):
            return math.inf
        mean = float(np.mean(each / (each - 2))) if each.min() > 2 else math.inf
        return 2 * mean / (mean - 1) if 1 < mean < math.inf else float(each.min())

    def _directions(self, lines: Floats, method: str) -> Floats:
        """Orthonormal lines in ξ that span the constraints. For the model they are lmerTest's.

        In a balanced design those are arbitrary, and a sandwich would give each choice other
        degrees of freedom. So it takes the axes of its own scatter, which no coding changes.
        """
        lines = np.linalg.svd(lines, full_matrices=False).Vh
        if method == "model":
            return lines
        parts = lines @ self.coefficients.parts @ lines.T
        scatter = np.tensordot(1 / (self._counts - 1), parts @ parts, 1)
        return np.asarray(np.linalg.eigh(scatter).eigenvectors.T @ lines)

    def thresholds(self, method: str) -> tuple[Floats, Floats, float]:
        """An ordinal model's, which are its cuts less its intercept; their errors; their df."""
        assert isinstance(self.family, Ordinal)
        whole, rows = self.estimates.coefficients, self._of_family(method)
        cut_map, p = self.family.cut_map, len(whole.values)
        variances = (
            np.einsum("ka,ab,kb->k", cut_map, rows[:, p:], cut_map) - 2 * cut_map @ rows[:, 0]
        )
        variances += whole.root[0] @ self.meat(method) @ whole.root[0]
        freedom = float(self.freedoms(whole.root[:1], method)[0])
        return self.family.cuts - whole.values[0], np.sqrt(abs(variances)), freedom

    def shape_interval(self, level: float, method: str) -> Floats:
        """The shape, its error and both ends, from those of its inverse, which may reach 0."""
        assert self.family
        inverse, error = self.family.parameters[0], math.sqrt(self._of_family(method)[0, -1])
        if not inverse:
            return np.array([math.inf, math.nan, math.nan, math.inf])
        support = intervals.Support(self.n_records, math.inf)
        lower, upper = intervals.variance_interval(inverse, error, support, level)
        return np.array(
            [1 / inverse, error / inverse**2, 1 / upper, 1 / lower if lower else math.inf]
        )

    def _of_family(self, method: str) -> Floats:
        """The covariances of φ with the coefficients, and then with itself."""
        assert self.curve
        joint, p = self.curve.joint_covariance(method), len(self.whole.values)
        first = len(joint) - len(self.curve.family.parameters)
        return np.hstack([joint[first:, :p], joint[first:, p + first :]])

    @cached_property
    def share_names(self) -> list[str]:
        """Each group's, and last the residual's, which no group may take from it."""
        _, *names = distinct([RESIDUAL, *(group.name for group in self.estimates.groups)])
        return [*names, RESIDUAL]

    @cached_property
    def variances(self) -> list[Variance]:
        """An intercept's variance is named as its group's share is, and a slope's as `x | g`."""
        found, taken = [], self.share_names
        for group, name in zip(self.estimates.groups, self.share_names, strict=False):
            for effect in group.effects:
                if effect != INTERCEPT:
                    taken = distinct([*taken, f"{effect} | {group.name}"])
                found.append(Variance(group, effect, name if effect == INTERCEPT else taken[-1]))
        return found if self.family else [*found, Variance(None, RESIDUAL, RESIDUAL)]

    @cached_property
    def correlations(self) -> list[Correlation]:
        found: list[Correlation] = []
        start = 0
        for group in self.estimates.groups:
            for i, j in correlated_pairs(group.term_widths):
                effects = (group.effects[i], group.effects[j])
                place = self._residual_place + 1 + len(found)
                found.append(Correlation(group.name, effects, (start + i, start + j), place))
            start += len(group.effects)
        return found

    @property
    def variance_values(self) -> Floats:
        return np.maximum(self.estimates.variances.values[: len(self.variances)], 0)

    def variance_covariance(self, method: str) -> Floats:
        return self._of_estimates(method)[: len(self.variances), : len(self.variances)]

    def variance_errors(self, method: str) -> Floats:
        return np.sqrt(np.diag(self.variance_covariance(method)))

    def variance_intervals(self, level: float, method: str) -> Floats:
        figures = zip(
            self.variance_values, self.variance_errors(method), self.variances, strict=True
        )
        return np.array(
            [
                intervals.variance_interval(v, error, self._support(i, of.group, method), level)
                for i, (v, error, of) in enumerate(figures)
            ]
        )

    def correlation(self, pair: Correlation, level: float, method: str) -> Floats:
        """The estimate, its error, and its interval on Fisher's scale. NaN where there is none."""
        places = [*pair.variances, pair.covariance]
        first, second, covariance = self.estimates.variances.values[places]
        if min(first, second) <= 0:
            return np.full(4, np.nan)
        scale = math.sqrt(first * second)
        r = float(np.clip(covariance / scale, -1, 1))
        if abs(r) > 1 - 1e-9:
            return np.array([round(r), np.nan, np.nan, np.nan])
        gradient = np.array([-r / (2 * first), -r / (2 * second), 1 / scale])
        error = math.sqrt(gradient @ self._of_estimates(method)[np.ix_(places, places)] @ gradient)
        margin = intervals.quantile(level) * error / (1 - r * r)
        lower, upper = (math.tanh(math.atanh(r) + sign * margin) for sign in (-1, 1))
        return np.array([r, error, lower, upper])

    @property
    def total_variances(self) -> Floats:
        """Each group's mean variance over the records, and last the residual's."""
        return self.estimates.variances.values[self._totals]

    @property
    def shares(self) -> Floats:
        """Each group's share of the variance, and last the residual's."""
        totals = self.total_variances
        return np.asarray(totals / totals.sum())

    @property
    def r_squared(self) -> tuple[float, float]:
        """Nakagawa's marginal and conditional. A group's total is Johnson's mean of zᵀΓz.

        A group with a level for each record is noise. Under separation Xβ has no finite variance.
        """
        if not (columns := self.estimates.columns):
            raise CrossedError(
                "This model was saved without the variance of its fixed part. Fit it again."
            )
        if self.estimates.family and self.estimates.family.separated:
            return math.nan, math.nan
        totals = self.total_variances
        whole = columns.fixed_variance + totals.sum()
        noise = totals[self._counts == self.n_records].sum()
        return columns.fixed_variance / whole, 1 - noise / whole

    def total_intervals(self, level: float) -> Floats:
        """The variances of which `shares` are the shares, each with both ends."""
        rows, covariance = [], self._of_estimates("robust")
        for i, group in zip(self._totals, [*self.estimates.groups, None], strict=True):
            value, error = max(self.estimates.variances.values[i], 0), math.sqrt(covariance[i, i])
            support = self._support(i, group, "robust")
            rows.append([value, *intervals.variance_interval(value, error, support, level)])
        return np.array(rows)

    def share_intervals(self, level: float) -> Floats:
        """Each share with its error and both ends."""
        groups, places = self.estimates.groups, self._totals
        totals = self.estimates.variances.values[places]
        covariance = self._of_estimates("robust")[np.ix_(places, places)]
        supports = [
            self._support(*pair, "robust") for pair in zip(places, [*groups, None], strict=True)
        ]
        return intervals.share_intervals(totals, covariance, lambda k, _: supports[k], level)

    @property
    def _totals(self) -> list[int]:
        """Where each group's total is among the variance estimates, and last the residual."""
        size = len(self.estimates.variances.values)
        return [*range(size - len(self.estimates.groups), size), self._residual_place]

    @property
    def _residual_place(self) -> int:
        return sum(len(group.effects) for group in self.estimates.groups)

    def _support(self, place: int, group: GroupEstimates | None, method: str) -> intervals.Support:
        estimates = self.estimates
        count = group.n_levels if group else self.n_records
        freedom = estimates.variances.freedoms[place] if method == "robust" else math.inf
        return intervals.Support(count, float(freedom))

    def _of_estimates(self, method: str) -> Floats:
        check_choice("method", method, METHODS)
        variances = self.estimates.variances
        covariance = variances.robust if method == "robust" else variances.model
        return (covariance + covariance.T) / 2

    def meat(self, method: str) -> Floats:
        check_choice("method", method, METHODS)
        return self._robust_meat if method == "robust" else np.eye(self.coefficients.root.shape[1])

    @cached_property
    def _robust_meat(self) -> Floats:
        """At least the model's in every direction, which the parts of older saved fits are not."""
        identity = np.eye(self.coefficients.root.shape[1])
        return identity + positive_part(self.estimates.coefficients.parts.sum(axis=0) - identity)

    @property
    def _counts(self) -> Floats:
        """How many levels, or records, each part of the sandwich rests on."""
        return np.array([*(g.n_levels for g in self.estimates.groups), self.n_records], float)

    def freedoms(self, lines: Floats, method: str) -> Floats:
        """Satterthwaite's, for the model. A sandwich has no more than its parts' levels give it.

        A line of zeros has NaN. A generalised model that is trusted has lme4's z tests.
        """

        def forms(matrices: Floats) -> Floats:
            return np.array([np.einsum("lp,lp->l", unit @ matrix, unit) for matrix in matrices])

        check_choice("method", method, METHODS)
        if self.family and method == "model":
            return np.full(len(lines), math.inf)
        if not lines.size:
            return np.full(len(lines), math.nan)
        coefficients = self.coefficients
        lengths = np.linalg.norm(lines, axis=1, keepdims=True)
        unit = lines / np.where(lengths, lengths, np.nan)
        slopes = forms(coefficients.slopes)
        scatter = ((coefficients.parameter_covariance @ slopes) * slopes).sum(axis=0) / 2
        if method == "robust":
            shares = forms(coefficients.parts) / forms(self._robust_meat[None])
            scatter = np.maximum(scatter, (1 / (self._counts - 1)) @ shares**2)
        return np.asarray(np.clip(1 / scatter, 1, self.n_records))
