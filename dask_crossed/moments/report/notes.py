"""What a reader must know about a fit, a plain sentence each."""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats, Mask
from dask_crossed.errors import CrossedError
from dask_crossed.formula.parsing.syntax import Name
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.kernels.sums import COUNT
from dask_crossed.moments.estimators.design import barely_determined, much_less_precise
from dask_crossed.moments.estimators.inference import MomentInference
from dask_crossed.moments.sums import Sums
from dask_crossed.report.content import FEW_LEVELS, available, on_dropped, on_few_levels
from dask_crossed.report.sorting import on_sorting
from dask_crossed.report.summary import number
from dask_crossed.sources.columns import ROLES, WIDE_TABLES, fold

_LARGE_SHARE = 0.1

# A rating scale has no more steps than this.
_LONGEST_SCALE = 101


def term_names(sums: Sums) -> list[str]:
    """The three components, in the user's words."""
    return [*sums.names[:2], "residual"]


def warnings(inference: MomentInference) -> Iterator[str]:
    """The notes that cannot wait for someone to read the summary."""
    sums = inference.sums
    yield from on_dropped(sums.n_dropped, "a missing label or value")
    for i in inference.negative:
        yield (
            f"The {term_names(sums)[i]} variance came out negative and is clipped to 0; "
            f"raw_variances keeps the unbiased estimate, {inference.raw_variances[i]:.3g}."
        )


def notes(inference: MomentInference, paper: bool = False) -> list[str]:
    """Every note, the gravest first; those on the `paper`'s own figures if they are shown."""
    on_paper = _on_paper(inference) if paper else ()
    sums, (row, col, value) = inference.sums, map(Name, inference.sums.names)
    sorting = on_sorting(sums.sorting, sums.names[0], sums.names[1], f"{value} ~ 1 | {row} + {col}")
    return [*warnings(inference), *sorting, *_on_errors(inference), *on_paper, *_on_design(sums)]


def on_prediction_intervals(inference: MomentInference) -> Iterator[str]:
    """They take the residual variance as known."""
    errors = available(lambda: inference.std_errors("jackknife"), None)
    if errors is None:
        return
    if (barely_determined(inference.variances, errors) & _is_rich(inference.sums))[2]:
        yield (
            f"The residual variance is barely determined, at {_estimate(inference, errors, 2)}, so "
            f"these intervals may be far too narrow. Those of {_lmer_call(inference.sums)} hold."
        )


def _on_errors(inference: MomentInference) -> Iterator[str]:
    sums, variances = inference.sums, inference.variances
    try:
        errors = inference.std_errors("jackknife")
    except CrossedError as error:
        yield str(error)
    else:
        weak = much_less_precise(sums.first, variances, errors)
        if (weak := (weak | barely_determined(variances, errors)) & _is_rich(sums)).any():
            i = int(np.argmax(weak * errors / (variances + errors + 1e-300)))
            yield (
                f"The moments leave the {term_names(sums)[i]} variance poorly determined, at "
                f"{_estimate(inference, errors, i)}; the likelihood can do much better, with "
                f"{_lmer_call(sums)}."
            )
    if sums.replicates:
        yield "Repeated cells are treated as replicates."


def _is_rich(sums: Sums) -> Mask:
    """Which components rest on many levels. Another note speaks of those that do not."""
    factors = [margin.n_levels >= FEW_LEVELS for margin in sums.first.margins]
    return np.array([*factors, any(factors)])


def _estimate(inference: MomentInference, errors: Floats, i: int) -> str:
    return f"{number(inference.variances[i], 3)} ± {number(errors[i], 3)}"


def _lmer_call(sums: Sums) -> str:
    row, col, value = map(Name, sums.names)
    return f'dc.lmer("{value} ~ (1 | {row}) + (1 | {col})", data)'


def _on_paper(inference: MomentInference) -> Iterator[str]:
    sums = inference.sums
    if sums.replicates:
        yield "The paper's standard errors and kurtoses do not apply to repeated cells."
    elif sums.second:
        pairs = zip(term_names(sums), inference.raw_kurtoses, strict=True)
        if clipped := [f"{name} ({kurtosis:.1f})" for name, kurtosis in pairs if kurtosis < -2]:
            yield (
                f"The kurtosis of {' and '.join(clipped)} is below the possible -2 and was "
                "clipped, so the paper's standard errors are not to be trusted here. The "
                "jackknife's do not depend on it."
            )


def _on_design(sums: Sums) -> Iterator[str]:
    n = sums.first.total.n
    if sums.n_averaged:
        yield f"Repeated cells were averaged: {sums.n_averaged:,} records make {n:,} cell means."
    for name, margin in zip(sums.names, sums.first.margins, strict=False):
        yield from on_few_levels({name: margin.n_levels})
        if margin.largest > n * max(_LARGE_SHARE, 2 / margin.n_levels):
            yield (
                f"One level of {name} holds {margin.largest / n:.0%} of the records, so the "
                "estimates lean heavily on it."
            )


def on_wide_table(sums: Sums, levels: Levels) -> Iterator[str]:
    """If columns that were taken in order are all on one scale, and repeat or are named alike."""
    total = sums.first.total
    names = [fold(name) for name in sums.names]
    is_short = max(margin.n_levels for margin in sums.first.margins) <= _LONGEST_SCALE
    is_alike = sums.replicates or len({name[:3] for name in names}) == 1
    if not (is_short and is_alike) or set(names) & set(ROLES):
        return
    spread = math.sqrt(total.sum_squares / total.n)
    for table in levels.whole():
        try:
            labels = table.labels.cast(pa.large_string()).cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return
        mean = np.average(labels, weights=table.values[:, COUNT])
        own = math.sqrt(np.average((labels - mean) ** 2, weights=table.values[:, COUNT]))
        if abs(mean - total.mean) > 2 * max(own, spread) or not spread / 2 < own < 2 * spread:
            return
    row, col, value = sums.names
    yield (
        f"{row!r} and {col!r} were taken for factors, but they look like ratings on the scale of "
        f"{value!r}, as in a wide table. {WIDE_TABLES} If they are factors, name the three columns."
    )
