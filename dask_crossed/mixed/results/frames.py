"""A mixed fit's figures as one table, and as plain values."""

from dataclasses import asdict
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dask_crossed.choices import METHODS
from dask_crossed.intervals import quantile
from dask_crossed.mixed.likelihood.families import Ordinal
from dask_crossed.mixed.results import assumptions
from dask_crossed.mixed.results.inference import RESIDUAL, Inference
from dask_crossed.mixed.results.notes import notes
from dask_crossed.mixed.results.updates import update_figures, update_notes
from dask_crossed.questions.coefficients import WITH_TEST, coefficient_table
from dask_crossed.report.content import plain

_WITH_INTERVAL = ["estimate", "std_error", "lower", "upper"]


def thresholds(inference: Inference, level: float, method: str) -> pd.DataFrame:
    """A row for each threshold, if the response is ordinal."""
    if not isinstance(inference.family, Ordinal):
        return pd.DataFrame(columns=_WITH_INTERVAL)
    values, errors, freedom = inference.thresholds(method)
    margins = quantile(level, freedom) * errors
    names = list(map("|".join, pairwise(inference.matrices.categories)))
    figures = np.column_stack([values, errors, values - margins, values + margins])
    return pd.DataFrame(figures, names, _WITH_INTERVAL)


def shape(inference: Inference, level: float, method: str) -> pd.DataFrame:
    """One row, if the family has a shape."""
    if not (inference.family and inference.family.shape):
        return pd.DataFrame(columns=_WITH_INTERVAL)
    return pd.DataFrame([inference.shape_interval(level, method)], ["shape"], _WITH_INTERVAL)


def variances(inference: Inference, level: float, method: str) -> pd.DataFrame:
    """A row for each variance."""
    ends = inference.variance_intervals(level, method)
    figures = np.column_stack([inference.variance_values, inference.variance_errors(method), ends])
    names = [variance.name for variance in inference.variances]
    return pd.DataFrame(figures, names, _WITH_INTERVAL)


def shares(inference: Inference, level: float) -> pd.DataFrame:
    """A row for each group, and one for the residual."""
    return pd.DataFrame(inference.share_intervals(level), inference.share_names, _WITH_INTERVAL)


def covariances(inference: Inference) -> dict[str, pd.DataFrame]:
    """That of each group's effects."""
    return {
        g.name: pd.DataFrame(g.whitener @ g.covariance @ g.whitener.T, g.effects, g.effects)
        for g in inference.estimates.groups
    }


def tidy(inference: Inference, level: float, method: str, exponentiate: bool) -> pd.DataFrame:
    """The coefficients, the variances, the correlations and the family's parameters."""
    fixed = coefficient_table(inference, level, method, exponentiate)
    random = variances(inference, level, method)
    rows = [{"effect": "fixed", "term": name, **row} for name, row in fixed.iterrows()]
    for (group, effect, name), (_, row) in zip(inference.variances, random.iterrows(), strict=True):
        owner = group.name if group else RESIDUAL
        # A slope called "residual" in a group of that name must not pass for the residual.
        term = name if owner == effect == RESIDUAL else effect
        rows.append({"effect": "variance", "group": owner, "term": term, **row})
    for pair in inference.correlations:
        names = {"effect": "correlation", "group": pair.group, "term": ", ".join(pair.effects)}
        figures = inference.correlation(pair, level, method)
        rows.append(names | dict(zip(_WITH_INTERVAL, figures, strict=True)))
    for effect, find in (("threshold", thresholds), ("shape", shape)):
        table = find(inference, level, method)
        rows += [{"effect": effect, "term": name, **row} for name, row in table.iterrows()]
    return pd.DataFrame(rows, columns=["effect", "group", "term", *WITH_TEST])


def statistics(inference: Inference) -> dict[str, object]:
    """The figures that go below the coefficients in a table of several models."""
    found: dict[str, object] = {"N": inference.estimates.n, "se_type": "robust"}
    found |= {"ll": inference.log_likelihood, "aic": inference.aic, "bic": inference.bic}
    if inference.estimates.columns:
        found |= zip(("r2_marginal", "r2_conditional"), inference.r_squared, strict=True)
    found |= {f"n_{group.name}": group.n_levels for group in inference.estimates.groups}
    pairs = zip(inference.variances, inference.variance_values, strict=True)
    return found | {f"var_{variance.name}": float(value) for variance, value in pairs}


def to_dict(inference: Inference) -> dict[str, Any]:
    """Values that JSON can hold."""
    estimates = inference.estimates
    fixed = {method: coefficient_table(inference, 0.95, method) for method in METHODS}
    random = {method: variances(inference, 0.95, method) for method in METHODS}
    values = {
        "formula": estimates.formula,
        "reml": estimates.reml,
        "weights": estimates.weights,
        **_of_family(inference),
        "coefficients": fixed["model"]["estimate"].to_dict(),
        "variances": random["model"]["estimate"].to_dict(),
        "covariances": {name: table.to_dict() for name, table in covariances(inference).items()},
        "shares": (split := shares(inference, 0.95))["estimate"].to_dict(),
        "share_intervals": split[["lower", "upper"]].to_dict("index"),
        **{
            method: {
                "coefficients": fixed[method].to_dict("index"),
                "variances": random[method].to_dict("index"),
            }
            for method in METHODS
        },
        "deviance": inference.deviance,
        "log_likelihood": inference.log_likelihood,
        "aic": inference.aic,
        "bic": inference.bic,
        "design": asdict(inference.design),
        "convergence": asdict(estimates.convergence),
        **assumptions.figures(inference),
        "updates": update_figures(estimates),
        "notes": [*update_notes(estimates), *notes(inference)],
    }
    return {name: plain(value) for name, value in values.items()}


def _of_family(inference: Inference) -> dict[str, Any]:
    if not (inference.family and (saved := inference.estimates.family)):
        return {"family": "gaussian", "link": "identity", "approximation": None}
    return {
        "family": saved.name,
        "link": saved.link,
        "approximation": saved.approximation,
        "categories": inference.matrices.categories or None,
        "shape": inference.family.shape,
        "thresholds": thresholds(inference, 0.95, "model")["estimate"].to_dict() or None,
    }
