"""What an estimator's scoring function is given, and what it gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dask_crossed.arrays import Codes, Floats, Mask
from dask_crossed.levels.building import Responses
from dask_crossed.scoring.records import NULL, Records


@dataclass(frozen=True)
class Found:
    """Some records, as lines of each factor's table.

    Attributes
    ----------
    codes
        A line, or NEW, or NULL.
    cells
        Where cells are pooled, the mean and the size of each record's cell.
    """

    records: Records
    tables: tuple[Floats, ...]
    codes: tuple[Codes, ...]
    cells: Responses | None

    def __len__(self) -> int:
        return len(self.codes[0])

    def lacks_label(self) -> Mask:
        lacking = np.zeros(len(self), bool)
        for codes in self.codes:
            lacking |= codes == NULL
        return lacking


Scores = Mapping[str, ArrayLike]
Scorer = Callable[[Found], Scores]


def with_interval(prediction: Floats, mse: Floats, reach: Floats | float) -> dict[str, Floats]:
    """The first columns of a `predict_frame`. The interval has a `reach` of so many errors."""
    margin = reach * np.sqrt(mse)
    lower, upper = prediction - margin, prediction + margin
    return {"prediction": prediction, "mse": mse, "lower": lower, "upper": upper}
