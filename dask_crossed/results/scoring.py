"""The columns that each kind of prediction makes of looked-up pairs."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa

from dask_crossed.errors import CrossedError
from dask_crossed.estimators import shrinkage
from dask_crossed.estimators.shrinkage import Model
from dask_crossed.jit import Floats
from dask_crossed.passes.lookup import Found
from dask_crossed.passes.pairs import NEW, NULL
from dask_crossed.sources.opening import is_paths, open_files
from dask_crossed.sources.reading import to_frame


def as_frame(pairs: Any, wanted: Sequence[Hashable]) -> pd.DataFrame | dd.DataFrame:
    """Frames as they are, an Arrow table in pandas, and files lazily."""
    if isinstance(pairs, pd.DataFrame | dd.DataFrame):
        return pairs
    if isinstance(pairs, pa.Table | pa.RecordBatch):
        return pairs.to_pandas(types_mapper=pd.ArrowDtype)
    if is_paths(pairs):
        return to_frame(open_files(pairs, wanted))
    raise CrossedError(
        f"Cannot score a {type(pairs).__name__}. Pass a pandas or Dask DataFrame, an Arrow table "
        f"or a path, with the columns {', '.join(map(repr, wanted))}."
    )


def as_series(frame: Any) -> Any:
    """The predictions. Series lack `to_parquet`, so this one borrows its frame's."""
    series = frame["prediction"]
    object.__setattr__(series, "to_parquet", frame.to_parquet)
    return series


def predictions(model: Model, found: Found) -> dict[str, Any]:
    """The prediction alone."""
    return {"prediction": _shrunk(model, found, 2)[shrinkage.PREDICTION]}


def details(model: Model, reach: float, found: Found) -> dict[str, Any]:
    """The prediction with its error, interval, weights and flags."""
    prediction, mse, on_mean, on_row, on_col = _shrunk(model, found, 5)
    margin = reach * np.sqrt(mse)
    return {
        "prediction": prediction,
        "mse": mse,
        "lower": prediction - margin,
        "upper": prediction + margin,
        "weight_mean": on_mean,
        "weight_row": on_row,
        "weight_col": on_col,
        "new_row": found.codes[0] == NEW,
        "new_col": found.codes[1] == NEW,
    }


def smoothed(model: Model, replicates: bool, found: Found) -> dict[str, Any]:
    """The estimate of μ + a_i + b_j and its error."""
    assert found.values is not None
    # A record without a response was not in the fit, so its levels may not be either.
    incomplete = np.isnan(found.values) | _has_null(found)
    for side, codes in enumerate(found.codes):
        if len(new := np.flatnonzero((codes == NEW) & ~incomplete)):
            name, label = found.labels.column_names[side], found.labels[side][int(new[0])].as_py()
            raise CrossedError(
                f"smooth is for records that were in the fit, but {name}={label!r} was not. "
                "Use predict for new levels."
            )
    # An averaged cell was fitted as one record.
    out = _shrunk(model, found if replicates else replace(found, counts=None), 2)
    out[:, incomplete] = np.nan
    return {"prediction": out[shrinkage.PREDICTION], "mse": out[shrinkage.MSE]}


def summed_effects(mean: float, found: Found) -> dict[str, Any]:
    """μ + a_i + b_j, with 0 for the effect of a new level."""
    total = np.where(_has_null(found), np.nan, mean)
    for table, codes in zip(found.tables, found.codes, strict=True):
        if len(table):
            total += np.where(codes < 0, 0.0, table[:, 0][np.maximum(codes, 0)])
    return {"prediction": total}


def _shrunk(model: Model, found: Found, n_lines: int) -> Floats:
    out = np.empty((n_lines, len(found.labels)))
    if len(found.labels):
        shrinkage.shrink(model, found.tables, found.codes, found.values, found.counts, out)
        out[:, _has_null(found)] = np.nan
    return out


def _has_null(found: Found) -> Any:
    return (found.codes[0] == NULL) | (found.codes[1] == NULL)
