"""What the summary of a moment fit says."""

import math

import pandas as pd

from dask_crossed.moments.estimators.inference import Inference
from dask_crossed.moments.report.notes import notes
from dask_crossed.moments.report.tables import tidy
from dask_crossed.report.summary import Summary, number, number_beside, summarise


def summary(inference: Inference, paper: bool = False) -> Summary:
    """The fit, for people; on request with the `paper`'s errors and the kurtoses."""
    sums, design = inference.sums, inference.design
    row, col, value = sums.names
    header = ["", "variance", "std. error", "95% interval", "std. dev.", "share"]
    header += ["paper's error", "kurtosis"] * paper
    lines = [header, *(_line(row) for _, row in tidy(inference).iterrows())]
    filled = [i for i in range(len(header)) if any(line[i] != "-" for line in lines[1:])]
    mean = sums.first.total.mean
    error = math.sqrt(inference.mean_variance)
    below = [
        f"Mean {number_beside(mean, error)}, std. error {number(error, 3)}: an effective sample "
        f"size of {design.effective_sample_size:,.0f}."
    ]
    if 2 in filled:
        below.append("Standard errors and intervals come from the two-way jackknife.")
    return summarise(
        f"Crossed random effects: {value} = mean + {row} + {col} + residual",
        f"{design.n:,} records, {design.n_rows:,} levels of {row}, "
        f"{design.n_cols:,} levels of {col}",
        [[[line[i] for i in filled] for line in lines]],
        below,
        notes(inference, paper),
    )


def _line(row: pd.Series) -> list[str]:
    return [
        row.term,
        number(row.estimate),
        number(row.std_error, 3),
        "-" if math.isnan(row.lower) else f"{number(row.lower)} to {number(row.upper)}",
        number(math.sqrt(row.estimate)),
        "-" if math.isnan(row.share) else f"{row.share:.1%}",
        number(row.std_error_plugin, 3),
        "-" if math.isnan(row["kurtosis"]) else f"{row['kurtosis']:.2f}",
    ]
