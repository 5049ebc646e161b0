"""What the summary of a mixed fit says."""

import math

from dask_crossed.mixed.results import frames
from dask_crossed.mixed.results.inference import Inference
from dask_crossed.mixed.results.notes import notes
from dask_crossed.report.summary import Summary, Table, number, number_beside, summarise


def summary(inference: Inference, method: str) -> Summary:
    """The fit, for people."""
    estimates = inference.estimates
    criterion = "REML" if estimates.reml else "ML"
    convergence = estimates.convergence
    levels = (f"{group.n_levels:,} levels of {group.name}" for group in estimates.groups)
    weights = [f"weighted by {estimates.weights}"] if estimates.weights else []
    error = f" ± {convergence.deviance_error:.1f}" if convergence.probes else ""
    below = [
        f"{criterion} deviance {inference.deviance:,.1f}{error}, AIC {inference.aic:,.1f}, "
        f"BIC {inference.bic:,.1f}.",
        "Standard errors and intervals are robust; method='model' gives lme4's."
        if method == "robust"
        else "Standard errors and intervals trust the model, as lme4's do.",
    ]
    if convergence.probes:
        below.append(
            f"The iterative solver's Monte Carlo error is {convergence.monte_carlo_error:.2g} "
            "standard errors."
        )
    return summarise(
        f"Linear mixed model by {criterion}: {' '.join(estimates.formula.split())}",
        ", ".join([f"{estimates.n:,} records", *levels, *weights]),
        [_random(inference, method), *[_fixed(inference, method)] * bool(inference.names)],
        below,
        notes(inference),
    )


def _random(inference: Inference, method: str) -> Table:
    shares, before = iter(inference.shares), object()
    rows = [["Random effects", "variance", "95% interval", "std. dev.", "share", "correlation"]]
    figures = frames.variances(inference, 0.95, method).itertuples()
    for i, (variance, row) in enumerate(zip(inference.variances, figures, strict=True)):
        pairs = (pair for pair in inference.correlations if pair.variances[1] == i)
        correlations = (inference.correlation(pair, 0.95, method)[0] for pair in pairs)
        rows.append(
            [
                variance.name,
                number(row.estimate),
                f"{number(row.lower)} to {number(row.upper)}",
                number(math.sqrt(row.estimate)),
                "" if variance.group is before else f"{next(shares):.1%}",
                " ".join("-" if math.isnan(r) else f"{r:.2f}" for r in correlations),
            ]
        )
        before = variance.group
    return rows if inference.correlations else [row[:-1] for row in rows]


def _fixed(inference: Inference, method: str) -> Table:
    return [
        ["Fixed effects", "estimate", "std. error", "df", "t", "p"],
        *(
            [
                row.Index,
                number_beside(row.estimate, row.std_error),
                number(row.std_error, 3),
                f"{row.df:,.{int(row.df < 100)}f}",
                f"{row.statistic:,.2f}",
                f"{row.p_value:.4f}" if row.p_value >= 1e-4 else "<0.0001",
            ]
            for row in frames.coefficients(inference, 0.95, method).itertuples()
        ),
    ]
