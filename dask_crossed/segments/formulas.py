"""`by` for the estimators that take a formula. Apart, so that `fit` need not import formulaic."""

from collections.abc import Callable
from functools import partial

from dask_crossed.choices import MISSING
from dask_crossed.errors import check_choice
from dask_crossed.records.inputs import Inputs, open_inputs
from dask_crossed.records.reading import Reading, surveyed
from dask_crossed.segments.fitting import fit_source
from dask_crossed.segments.labelling import By, Segmenting
from dask_crossed.segments.results import Segments
from dask_crossed.segments.shelf import Model
from dask_crossed.sources.source import Source


def fit_formula(
    estimate: Callable[[Reading], Model],
    data: object,
    inputs: Inputs,
    missing: str,
    by: By | None,
    progress: bool | None,
) -> Model | Segments[Model]:
    """Open the data, and `estimate` from all the records or from each segment's."""
    check_choice("missing", missing, MISSING)
    segmenting = Segmenting.of(by, missing)
    source, inputs = open_inputs(data, inputs, segmenting.columns)
    return fit_source(partial(_fit, estimate, inputs, missing), source, segmenting, progress)


def _fit(
    estimate: Callable[[Reading], Model],
    inputs: Inputs,
    missing: str,
    source: Source,
    progress: bool | None,
) -> Model:
    return estimate(surveyed(source, inputs, missing, progress))
