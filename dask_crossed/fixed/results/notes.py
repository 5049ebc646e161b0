"""What a reader must know about a fit of fixed effects, and the summary that says it."""

from collections.abc import Iterator
from itertools import compress

from dask_crossed.errors import first_names
from dask_crossed.fixed.results.estimates import FixedRegression, Solving
from dask_crossed.questions.coefficients import on_aliased, on_baselines, shown_coefficients
from dask_crossed.report.content import FEW_LEVELS, on_incomplete
from dask_crossed.report.summary import Summary, summarise

# In simulations, a 5% test on fewer effective clusters than this rejected 20 to 80% of true nulls.
_FEW_EFFECTIVE = 4


def warnings(regression: FixedRegression) -> Iterator[str]:
    """The notes that cannot wait for someone to read the summary."""
    estimates = regression.estimates
    yield from on_solving(estimates.convergence)
    yield from on_incomplete(estimates.n_dropped, estimates.weights, estimates.incomplete)
    yield from on_absorbed(regression)
    if estimates.is_repaired:
        yield (
            "Clustering both ways gave a coefficient a negative variance, as it can with few "
            "clusters. The covariance was repaired by setting its negative eigenvalues to 0, so "
            "the errors are rough. Try clustering by one column."
        )
    # Where there are few clusters in all, a note says just that.
    is_thin = estimates.effective_clusters < _FEW_EFFECTIVE
    if is_thin.any() and min(estimates.clusters.values(), default=estimates.n) >= FEW_LEVELS:
        names = first_names(list(compress(regression.names, is_thin)), ", ")
        unit = "clusters" if estimates.clusters else "records"
        yield (
            f"The robust errors of {names} may be far too small, as in effect each rests on fewer "
            f"than {_FEW_EFFECTIVE} {unit}. Compare them with those of method='model'."
        )


def notes(regression: FixedRegression) -> list[str]:
    """Every note, the gravest first."""
    few = [(name, n) for name, n in regression.estimates.clusters.items() if n < FEW_LEVELS]
    return [
        *warnings(regression),
        *(f"With only {n} clusters of {name}, the errors may be too small." for name, n in few),
        *on_arbitrary_effects(regression),
    ]


def on_solving(convergence: Solving) -> Iterator[str]:
    """If it did not converge."""
    if not convergence.converged:
        yield (
            f"The fit did not converge: {convergence.reason}. Its figures are those of the last "
            "step, and the effects may be far off. Use coarser groups, or leave one out."
        )


def on_absorbed(regression: FixedRegression) -> Iterator[str]:
    """If columns were dropped."""
    return on_aliased(regression, "the groups and the earlier columns")


def on_arbitrary_effects(regression: FixedRegression) -> Iterator[str]:
    """If normalising does not make them unique."""
    if regression.estimates.n_null_vectors:
        yield (
            "The groups overlap, as nested ones do, so how the effects are split among them is "
            "arbitrary. The coefficients and the predictions do not depend on that."
        )


def normalisation(regression: FixedRegression) -> str:
    """How the effects are made unique."""
    (first, *others), n_sets = regression.group_names, regression.estimates.n_sets
    if not others:
        return f"The effects of {first} include the intercept."
    within = f"Within each of the {n_sets:,} connected sets, the" if n_sets > 1 else "The"
    return (
        f"{within} effects of {' and '.join(others)} average 0 over the records, and those of "
        f"{first} include the intercept."
    )


def errors_kind(regression: FixedRegression, method: str) -> str:
    """What the errors allow for."""
    if method == "model":
        return "classical: they take the noise as even and independent"
    if clusters := regression.estimates.clusters:
        return "clustered by " + " and ".join(f"{x} ({n:,})" for x, n in clusters.items())
    return "robust to uneven noise, and not clustered"


def summary(regression: FixedRegression, method: str, exponentiate: bool = False) -> Summary:
    """The fit, for people."""
    estimates, design, r_squared = regression.estimates, regression.design, regression.r_squared
    levels = (f"{n:,} levels of {name}" for name, n in design.n_levels.items())
    weights = [f"weighted by {estimates.weights}"] if estimates.weights else []
    table = shown_coefficients(regression, "Coefficients", method, exponentiate)
    n = estimates.n_singletons
    singletons = f"Left out, as singletons that tell nothing: {n:,} record{'s' * (n > 1)}."
    return summarise(
        f"Least squares with fixed effects: {' '.join(estimates.formula.split())}",
        ", ".join([f"{estimates.n:,} records", *levels, *weights]),
        [table] if table[1:] else [],
        [
            # A baseline's records may all be singletons, and then another level's column goes.
            *(() if n and regression.aliased else on_baselines(regression)),
            *([f"Standard errors are {errors_kind(regression, method)}."] if table[1:] else []),
            f"R² {r_squared['conditional']:.3f}; within the groups, {r_squared['within']:.3f}.",
            *([singletons] if n else []),
            normalisation(regression),
        ],
        notes(regression),
    )
