"""What a reader must know about a fit, a plain sentence each."""

from collections.abc import Iterator

from dask_crossed.errors import CrossedError
from dask_crossed.moments.estimators.inference import Inference
from dask_crossed.moments.sums import Sums
from dask_crossed.report.notes import on_dropped, on_few_levels

_LARGE_SHARE = 0.1


def term_names(sums: Sums) -> list[str]:
    """The three components, in the user's words."""
    return [*sums.names[:2], "residual"]


def warnings(inference: Inference) -> Iterator[str]:
    """The notes that cannot wait for someone to read the summary."""
    sums = inference.sums
    yield from on_dropped(sums.n_dropped, "a missing label or value")
    for i in inference.negative:
        yield (
            f"The {term_names(sums)[i]} variance came out negative and is clipped to 0; "
            f"raw_variances keeps the unbiased estimate, {inference.raw_variances[i]:.3g}."
        )


def notes(inference: Inference) -> list[str]:
    """Every note, the gravest first."""
    return [*warnings(inference), *_on_errors(inference), *_on_design(inference.sums)]


def _on_errors(inference: Inference) -> Iterator[str]:
    sums = inference.sums
    try:
        inference.covariance("jackknife")
    except CrossedError as error:
        yield str(error)
    if sums.replicates:
        yield (
            "Repeated cells are treated as replicates; the paper's standard errors and kurtoses "
            "do not apply to them."
        )
    elif sums.second:
        pairs = zip(term_names(sums), inference.raw_kurtoses, strict=True)
        if clipped := [f"{name} ({kurtosis:.1f})" for name, kurtosis in pairs if kurtosis < -2]:
            yield (
                f"The kurtosis of {' and '.join(clipped)} is below the possible -2 and was "
                "clipped, so the paper's standard errors are not to be trusted here."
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
