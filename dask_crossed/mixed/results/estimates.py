"""Everything small that a fit learnt, on the user's columns. Its fields are the saved format's."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from dask_crossed.arrays import Floats, slices
from dask_crossed.questions.regression import Coefficients
from dask_crossed.records.column_estimates import ColumnEstimates
from dask_crossed.report.sorting import Sorting


@dataclass(frozen=True)
class Convergence:
    """How the search for the maximum went.

    Attributes
    ----------
    solver : str
        "direct" or "iterative".
    converged : bool
        Whether it reached the maximum. If not, `reason` says why.
    singular : bool
        Whether some variance is 0, or some effects are perfectly correlated.
    iterations, passes, probes : int
        How many steps, passes over the coded records, and random probes it took.
    monte_carlo_error : float
        The largest error that the probes give to a variance, as a share of its standard error.
    deviance_error : float
        The standard error of the iterative solver's deviance, together with what `glmer`'s
        quadrature may leave where it is not exact.
    """

    solver: str
    converged: bool
    singular: bool
    iterations: int
    passes: int
    probes: int
    monte_carlo_error: float
    deviance_error: float
    reason: str | None


@dataclass(frozen=True)
class GroupEstimates:
    """One group's effects.

    Attributes
    ----------
    term_widths, ranks
        For each term, how many effects it has and the rank of their covariance.
    covariance
        That of the whitened columns' effects. `whitener` makes those columns of the given ones.
    parents
        If this is the absorbed group, the groups that it is nested in.
    """

    name: str
    n_levels: int
    effects: list[str]
    term_widths: list[int]
    ranks: list[int]
    covariance: Floats
    whitener: Floats
    parents: list[int]


@dataclass(frozen=True)
class CoefficientEstimates(Coefficients):
    """With what their errors and degrees of freedom need.

    Attributes
    ----------
    slopes, parameter_covariance
        How Cov(ξ) grows with each variance parameter, and the covariance of those.
    parts
        Each group's part of the robust Cov(ξ), and last the records' own.
    """

    slopes: Floats
    parameter_covariance: Floats
    parts: Floats


@dataclass(frozen=True)
class VarianceEstimates:
    """The variances with the residual last, then the covariances, then each group's total.

    Attributes
    ----------
    model, robust
        Their covariance by each method.
    freedoms
        The degrees of freedom of each one's robust error.
    """

    values: Floats
    model: Floats
    robust: Floats
    freedoms: Floats


@dataclass(frozen=True)
class FamilyEstimates:
    """What a generalised model has besides.

    Attributes
    ----------
    parameters
        The family's φ: the inverse of a shape, or the gaps between thresholds.
    model, robust
        Covariances by each method. The rows are the entries of each group's `covariance` and then
        φ; the columns are the coefficients and then those again.
    is_categorical
        Whether each response is one draw of a category, so that it cannot be overdispersed.
    dispersion, dispersion_error
        Pearson's statistic over its degrees of freedom, and its standard error.
    level_variances
        For each group, the mean variance that the data leave to a level's part in η.
    separated
        Which of the coefficients have no finite estimate.
    separation
        (coefficients, directions): those in which the likelihood has no maximum, each of the length
        of its standard error. None if there are none, or if release 0.3.0 fitted the model.
    n_records
        How many records the rows stand for, if weights count copies of them.
    variance_errors, deviance_error
        How far off quadrature may leave each group's variances, in standard errors, and the
        deviance. None if release 0.3.0 fitted the model.
    """

    name: str
    link: str
    approximation: str
    parameters: Floats
    model: Floats
    robust: Floats
    is_categorical: bool
    dispersion: float
    dispersion_error: float
    level_variances: list[float]
    separated: list[int]
    separation: Floats | None = None
    n_records: float | None = None
    variance_errors: list[float] | None = None
    deviance_error: float | None = None


@dataclass(frozen=True)
class Confounding:
    """Mundlak's test of one coefficient's covariate against one group's effects.

    Attributes
    ----------
    statistic, shift
        A normal score if the model holds; and how far the covariate's means in that group, as one
        more column, would move the coefficient.
    """

    coefficient: int
    group: int
    statistic: float
    shift: float


@dataclass(frozen=True)
class Update:
    """What one call of `MixedFit.update` brought.

    Attributes
    ----------
    n_new_levels
        For each group.
    fingerprints
        The marks of its records, whole and file by file.
    shift
        How far fitting the coefficients to its records would move their η, in root mean square.
        It is 0 if chance may explain that.
    dispersion
        How many times as much as expected they vary. It is 1 if chance may explain that.
    """

    n: int
    n_dropped: int
    n_new_levels: list[int]
    fingerprints: list[str]
    shift: float
    dispersion: float


@dataclass(frozen=True)
class Estimates:
    """A whole fit. Groups are in the formula's order.

    Attributes
    ----------
    state
        What the formula learnt from the records.
    checksums
        For each column, a checksum of its pairs with the response, by which `compare` tells
        whether two fits had the same records.
    deviances
        The deviance by each probe, or just once.
    residual
        Its variance. For a generalised model, that of the latent noise on the scale of η.
    family
        None for a linear model.
    is_binary
        True if a linear model's responses are all 0 or 1, and otherwise None.
    columns
        None for a model that release 0.2.0 fitted.
    incomplete
        The columns whose gaps made records be dropped, if any are known.
    sorting, sorting_groups
        For a linear model with crossed groups: whether two of them choose each other; and those
        two, followed by the others that a decomposition should take out.
    confounding
        For a linear model: the tests of those covariates that looked suspect.
    has_counts
        True if the level tables have `counts` and `parents`.
    nested
        Each pair of an inner and an outer group, besides those that `parents` gives.
    fingerprints
        The marks of the files that were fitted.
    information
        For a generalised model, a record's mean working weight: what it tells of its η.
    updates
        All the other fields, such as `n` and the groups' `n_levels`, stay those of the fit.
    """

    formula: str
    state: dict[str, Any]
    weights: str | None
    reml: bool
    n: int
    n_dropped: int
    checksums: dict[str, int]
    deviances: Floats
    coefficients: CoefficientEstimates
    variances: VarianceEstimates
    residual: float
    groups: list[GroupEstimates]
    convergence: Convergence
    family: FamilyEstimates | None = None
    is_binary: bool | None = None
    columns: ColumnEstimates | None = None
    incomplete: list[str] | None = None
    sorting: Sorting | None = None
    sorting_groups: list[int] | None = None
    confounding: list[Confounding] | None = None
    has_counts: bool | None = None
    nested: list[list[int]] | None = None
    fingerprints: list[str] | None = None
    information: float | None = None
    updates: list[Update] | None = None

    def outer_groups(self, k: int) -> list[int]:
        """Those in which group k is known to be nested."""
        return [*self.groups[k].parents, *(b for a, b in self.nested or () if a == k)]

    def n_levels(self, k: int) -> int:
        """How many levels group k has now."""
        return self.groups[k].n_levels + sum(x.n_new_levels[k] for x in self.updates or ())


def correlated_pairs(term_widths: Sequence[int]) -> Iterator[tuple[int, int]]:
    """The pairs of a group's effects that share a term."""
    for term in slices(term_widths):
        yield from combinations(range(term.start, term.stop), 2)
