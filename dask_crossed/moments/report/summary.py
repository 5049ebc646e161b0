"""A moment fit's figures as one table, as plain values, and as its summary."""

import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_crossed.arrays import Floats
from dask_crossed.moments.estimators.design import COUNTS
from dask_crossed.moments.estimators.inference import METHODS, MomentInference
from dask_crossed.moments.estimators.moments import COMPONENTS
from dask_crossed.moments.report.notes import notes, term_names
from dask_crossed.report.content import available, plain
from dask_crossed.report.summary import Summary, number, number_beside, summarise


def tidy(inference: MomentInference, level: float = 0.95) -> pd.DataFrame:
    """One entry for each component, with NaN for what this fit cannot give."""
    gap = np.full(3, np.nan)
    ends = available(lambda: inference.conf_int(level, "jackknife").T, [gap, gap])
    columns = {
        "term": term_names(inference.sums),
        "estimate": inference.variances,
        "std_error": available(lambda: inference.std_errors("jackknife"), gap),
        "lower": ends[0],
        "upper": ends[1],
        "share": inference.shares,
        "raw_estimate": inference.raw_variances,
        "std_error_plugin": available(lambda: inference.std_errors("plugin"), gap),
        "kurtosis": available(lambda: inference.kurtoses, gap),
    }
    return pd.DataFrame(columns, index=COMPONENTS)


def to_dict(inference: MomentInference) -> dict[str, Any]:
    """Values that JSON can hold, with None for what this fit cannot give."""
    sums, design = inference.sums, inference.design
    vectors: dict[str, Callable[[], Floats]] = {
        "variances": lambda: inference.variances,
        "raw_variances": lambda: inference.raw_variances,
        "std_errors": lambda: inference.std_errors("jackknife"),
        "conf_int": lambda: inference.conf_int(0.95, "jackknife"),
        "shares": lambda: inference.shares,
        "kurtoses": lambda: inference.kurtoses,
        "raw_kurtoses": lambda: inference.raw_kurtoses,
    }
    values = {
        "columns": dict(zip(("row", "col", "value"), sums.names, strict=True)),
        "passes": 2 if sums.second else 1,
        "strategy": sums.strategy,
        "mean": sums.first.total.mean,
        "mean_std_error": math.sqrt(inference.mean_variance),
        **{name: _by_component(available(vector, None)) for name, vector in vectors.items()},
        "cov": {
            method: available(partial(inference.covariance, method), None) for method in METHODS
        },
        "design": {
            **{name: getattr(design, name) for name in COUNTS},
            "delta": available(lambda: design.delta, None),
            "delta_terms": available(lambda: design.delta_terms.to_dict(), None),
        },
        "sorting": asdict(sums.sorting) if sums.sorting else None,
        "notes": notes(inference),
    }
    return {name: plain(value) for name, value in values.items()}


def _by_component(vector: Floats | None) -> dict[str, object] | None:
    return None if vector is None else dict(zip(COMPONENTS, vector, strict=True))


def summary(inference: MomentInference, paper: bool = False) -> Summary:
    """The fit, for people; on request with the `paper`'s errors and the kurtoses."""
    sums, design = inference.sums, inference.design
    row, col, value = sums.names
    header = ["", "variance", "std. error", "95% interval", "std. dev.", "share"]
    header += ["paper's error", "kurtosis"] * paper
    table = [header, *(_cells(entry) for _, entry in tidy(inference).iterrows())]
    filled = [i for i in range(len(header)) if any(cells[i] != "-" for cells in table[1:])]
    mean = sums.first.total.mean
    error = math.sqrt(inference.mean_variance)
    below = [
        f"Mean {number_beside(mean, error)}, std. error {number(error, 3)}: an effective sample "
        f"size of {design.effective_sample_size:,.0f}."
    ]
    if header.index("std. error") in filled:
        below.append("Standard errors and intervals come from the two-way jackknife.")
    return summarise(
        f"Crossed random effects: {value} = mean + {row} + {col} + residual",
        f"{design.n:,} records, {design.n_rows:,} levels of {row}, "
        f"{design.n_cols:,} levels of {col}",
        [[[cells[i] for i in filled] for cells in table]],
        below,
        notes(inference, paper),
    )


def _cells(entry: pd.Series) -> list[str]:
    return [
        entry.term,
        number(entry.estimate),
        number(entry.std_error, 3),
        "-" if math.isnan(entry.lower) else f"{number(entry.lower)} to {number(entry.upper)}",
        number(math.sqrt(entry.estimate)),
        "-" if math.isnan(entry.share) else f"{entry.share:.1%}",
        number(entry.std_error_plugin, 3),
        "-" if math.isnan(entry["kurtosis"]) else f"{entry['kurtosis']:.2f}",
    ]
