"""What the summary of a mixed fit says."""

import math
from collections.abc import Iterator

from dask_crossed.formula.matrix import INTERCEPT
from dask_crossed.mixed.likelihood.families import Ordinal
from dask_crossed.mixed.results import frames
from dask_crossed.mixed.results.inference import LATENT_NOISE, Inference
from dask_crossed.mixed.results.notes import notes
from dask_crossed.mixed.results.updates import on_updates, update_notes
from dask_crossed.questions.coefficients import on_baselines, shown_coefficients
from dask_crossed.report.summary import Summary, Table, number, summarise


def summary(inference: Inference, method: str, exponentiate: bool = False) -> Summary:
    """The fit, for people."""
    estimates, design = inference.estimates, inference.design
    levels = (f"{count:,} levels of {name}" for name, count in design.n_levels.items())
    weights = [f"weighted by {estimates.weights}"] if estimates.weights else []
    fixed = shown_coefficients(inference, "Fixed effects", method, exponentiate)
    tables = [_random(inference, method), fixed, *_of_family(inference, method)]
    return summarise(
        f"{_kind(inference)}: {' '.join(estimates.formula.split())}",
        ", ".join([f"{design.n:,} records", *levels, *weights]),
        [table for table in tables if len(table) > 1],
        [
            *on_updates(estimates),
            *on_baselines(inference),
            *_on_scale(inference, exponentiate),
            *_on_fit(inference, method),
        ],
        [*update_notes(estimates), *notes(inference)],
    )


def _kind(inference: Inference) -> str:
    if not (family := inference.estimates.family):
        return f"Linear mixed model by {'REML' if inference.estimates.reml else 'ML'}"
    how = "Laplace" if family.approximation == "laplace" else family.approximation
    return f"{family.name.replace('_', ' ').capitalize()} {family.link} model by {how}"


def _on_scale(inference: Inference, exponentiate: bool) -> Iterator[str]:
    """How to read a generalised model's figures."""
    if not (family := inference.family):
        return
    response, categories = inference.matrices.formula.response, inference.matrices.categories
    if isinstance(family, Ordinal):
        lowest, *_, highest = categories
        yield f"A positive coefficient moves {response} from {lowest} towards {highest}."
    elif categories:
        yield f"A success is {response} = {categories[1]}, and a failure {categories[0]}."
    yield f"Variances and shares are on the latent ({family.link}) scale."
    if family.ratio_name and not exponentiate and set(inference.terms) - {INTERCEPT}:
        yield f"summary(exponentiate=True) gives {family.ratio_name}s."


def _on_fit(inference: Inference, method: str) -> Iterator[str]:
    estimates, convergence = inference.estimates, inference.estimates.convergence
    error = f" ± {convergence.deviance_error:.1f}" if convergence.deviance_error >= 0.05 else ""
    yield (
        f"{'REML' if estimates.reml else 'ML'} deviance {inference.deviance:,.1f}{error}, "
        f"AIC {inference.aic:,.1f}, BIC {inference.bic:,.1f}."
    )
    if method == "robust":
        whose = "lme4's kind" if estimates.family else "lme4's"
        yield f"Standard errors and intervals are robust; method='model' gives {whose}."
    else:
        yield "Standard errors and intervals trust the model, as lme4's do."
    if convergence.probes:
        yield (
            f"The iterative solver's Monte Carlo error is {convergence.monte_carlo_error:.2g} "
            "standard errors."
        )


def _random(inference: Inference, method: str) -> Table:
    shares, before = iter(inference.shares), object()
    rows = [["Random effects", "variance", "95% interval", "std. dev.", "share", "correlation"]]
    table = frames.variances(inference, 0.95, method).itertuples()
    for i, (variance, row) in enumerate(zip(inference.variances, table, strict=True)):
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
    if inference.family:
        noise = inference.estimates.residual
        figures = [number(noise), "", number(math.sqrt(noise)), f"{next(shares):.1%}", ""]
        rows.append([LATENT_NOISE, *figures])
    return rows if inference.correlations else [row[:-1] for row in rows]


def _of_family(inference: Inference, method: str) -> list[Table]:
    tables = {"Thresholds": frames.thresholds, "Family": frames.shape}
    return [
        [
            [title, "estimate", "std. error", "95% interval"],
            *(
                [
                    row.Index,
                    number(row.estimate),
                    number(row.std_error, 3),
                    f"{number(row.lower)} to {number(row.upper)}",
                ]
                for row in find(inference, 0.95, method).itertuples()
            ),
        ]
        for title, find in tables.items()
    ]
