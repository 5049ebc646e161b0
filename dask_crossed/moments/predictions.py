"""The columns that each kind of prediction makes of looked-up pairs."""

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.levels.kernels.probing import NEW
from dask_crossed.levels.tables import Responses
from dask_crossed.moments.estimators import shrinkage
from dask_crossed.moments.estimators.shrinkage import Model
from dask_crossed.scoring.records import Located, Scores, with_interval


def predictions(model: Model, found: Located) -> Scores:
    """The prediction alone."""
    return {"prediction": _shrunk(model, found, 2)[shrinkage.PREDICTION]}


def details(model: Model, critical_value: float, found: Located) -> Scores:
    """The prediction with its error, interval, weights and flags."""
    prediction, mse, on_mean, on_row, on_col = _shrunk(model, found, 5)
    return {
        **with_interval(prediction, mse, critical_value),
        "weight_mean": on_mean,
        "weight_row": on_row,
        "weight_col": on_col,
        "new_row": found.codes[0] == NEW,
        "new_col": found.codes[1] == NEW,
    }


def smoothed(model: Model, replicates: bool, found: Located) -> Scores:
    """The estimate of μ + a_i + b_j and its error."""
    responses = found.cells or Responses(found.records.responses())
    # A record without a response was not in the fit, so its levels may not be either.
    incomplete = np.isnan(responses.values) | found.lacks_label()
    for side, codes in enumerate(found.codes):
        if len(new := np.flatnonzero((codes == NEW) & ~incomplete)):
            table = found.records.table
            name = table.column_names[side]
            label = table[side][int(new[0])].as_py()
            raise CrossedError(
                f"smooth is for records that were in the fit, but {name}={label!r} was not. "
                "Use predict for new levels."
            )
    # An averaged cell was fitted as one record.
    out = _shrunk(model, found, 2, responses.values, responses.counts if replicates else None)
    out[:, incomplete] = np.nan
    return {"prediction": out[shrinkage.PREDICTION], "mse": out[shrinkage.MSE]}


def summed_effects(mean: float, found: Located) -> Scores:
    """μ + a_i + b_j, with 0 for the effect of a new level."""
    total = np.where(found.lacks_label(), np.nan, mean)
    for table, codes in zip(found.tables, found.codes, strict=True):
        if len(table):
            total += np.where(codes < 0, 0.0, table[:, 0][np.maximum(codes, 0)])
    return {"prediction": total}


def _shrunk(
    model: Model,
    found: Located,
    n_outputs: int,
    values: Floats | None = None,
    counts: Floats | None = None,
) -> Floats:
    out = np.empty((n_outputs, len(found)))
    if len(found):
        shrinkage.shrink(model, found.tables, found.codes, values, counts, out)
        out[:, found.lacks_label()] = np.nan
    return out
