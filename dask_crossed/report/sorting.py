"""Whether levels choose each other, which `fit` and `lmer` assume that they do not.

For each cell, take its row's mean without the cell, r, and its column's mean without the cell, s.
These share no effect and no record, so under the model their covariance is 0, or a little below.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

# A note needs a covariance above this share of the variance, and so many of its standard errors.
_LARGE, _SURE = 0.02, 3.0


@dataclass(frozen=True)
class Sorting:
    """That covariance and its standard error, over the variance. Its fields are saved."""

    share: float
    std_error: float

    @classmethod
    def of(cls, sums: Sequence[float], by_level: Sequence[float], variance: float) -> Self | None:
        """None if no cell has both means.

        `sums` are those of 1, r, s, rs and (rs)², with the overall mean taken from r and s.
        `by_level` has the sum of squares of each row's Σrs, and of each column's.
        """
        count, of_rows, of_columns, products, squares = sums
        if not (count and variance > 0):
            return None
        covariance = products / count - of_rows * of_columns / count**2
        # Clustering both ways misses half, as a record's noise is in the means of other cells.
        error = math.sqrt(2 * max(sum(by_level) - squares, *by_level)) / count
        return cls(float(covariance / variance), float(error / variance))


def on_sorting(found: Sorting | None, first: str, second: str, formula: str) -> Iterator[str]:
    """If there is clear sorting. The formula is one for `decompose`."""
    if found and found.share > max(_LARGE, _SURE * found.std_error):
        yield (
            f"High levels of {first} tend to meet high levels of {second}: their means have a "
            f"covariance of {found.share:.0%} of the variance. This model assumes that they do "
            f"not, so its shares may be far off. {call('decompose', formula)} allows for it."
        )


def call(function: str, formula: str, **options: str | None) -> str:
    """One that a reader can copy."""
    quoted = repr(formula) if '"' in formula or "\\" in formula else f'"{formula}"'
    more = "".join(f", {name}={value!r}" for name, value in options.items() if value)
    return f"dc.{function}({quoted}, data{more})"
