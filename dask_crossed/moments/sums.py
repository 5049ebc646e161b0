"""The small, mergeable results that the passes hand to the client.

Everything that exists once for rows and once for columns is a pair, rows first. The symbols are Gao
and Owen's. Cell (i, j) has n_ij records, and Z is 1 where it has any. Row i has N_i records, with
the sum of squares S_i about their mean. Its *total degree* T_i sums N_j over those records.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Self

from dask_crossed.arrays import Floats
from dask_crossed.levels.kernels.sums import N_MOMENTS
from dask_crossed.report.sorting import Sorting

# After pass 2, a level's sums are followed by T_i.
TOTAL_DEGREE = N_MOMENTS


@dataclass(frozen=True)
class Margin:
    """What pass 1 knows about one factor.

    Attributes
    ----------
    sizes
        How many levels have each number of records.
    within
        The sum of squares within levels: U_a for rows, U_b for columns.
    spread
        N − Σ n_ij² / N_i: how much of the other factor's variance `within` picks up.
    """

    sizes: dict[int, int]
    within: float
    spread: float

    @property
    def n_levels(self) -> int:
        return sum(self.sizes.values())

    @property
    def largest(self) -> int:
        return max(self.sizes, default=0)

    @property
    def reciprocals(self) -> float:
        """Σ 1 / N_i."""
        return math.fsum(levels / size for size, levels in self.sizes.items())

    def power_sum(self, power: int) -> int:
        """Σ N_i^power, exactly."""
        return sum(levels * size**power for size, levels in self.sizes.items())

    def __add__(self, other: Self) -> Self:
        sizes = dict(Counter(self.sizes) + Counter(other.sizes))
        return type(self)(sizes, self.within + other.within, self.spread + other.spread)


@dataclass(frozen=True)
class Total:
    """The count, mean and sum of squares of the response.

    The mean is kept as `origin + offset`, with `origin` one of the responses, so that its last
    digits survive when it is large.
    """

    n: int
    origin: float
    offset: float
    sum_squares: float

    @property
    def mean(self) -> float:
        return self.origin + self.offset

    def __add__(self, other: Self) -> Self:
        if not (self.n and other.n):
            return self if self.n else other
        n = self.n + other.n
        gap = (other.origin - self.origin) + (other.offset - self.offset)
        sum_squares = self.sum_squares + other.sum_squares + gap * gap * self.n * other.n / n
        return type(self)(n, self.origin, self.offset + gap * other.n / n, sum_squares)


@dataclass(frozen=True)
class FirstPass:
    """All that the variance estimates need."""

    total: Total
    margins: tuple[Margin, Margin]

    def __add__(self, other: Self) -> Self:
        rows, cols = (a + b for a, b in zip(self.margins, other.margins, strict=True))
        return type(self)(self.total + other.total, (rows, cols))


@dataclass(frozen=True)
class LeaveOuts:
    """Power sums of d = (θ̂₋ₖ − θ̂) / scale over the rows, the columns or the cells.

    Attributes
    ----------
    moments
        Σ f fᵀ, where f is (1, d₀, d₁, d₂), followed for rows and columns by the products
        d_p d_q with p ≤ q.
    n_singular
        How many members cannot be left out without losing a component.
    """

    moments: Floats
    n_singular: int

    def __add__(self, other: Self) -> Self:
        return type(self)(self.moments + other.moments, self.n_singular + other.n_singular)


@dataclass(frozen=True)
class Degrees:
    """What pass 2 adds about one factor, written here for rows.

    Attributes
    ----------
    fourth
        Σ_ij (y_ij − ȳ_i)⁴ + 3 Σ_i S_i² / N_i, which is W_a.
    ratio, square_ratio
        ZN^{-1,1} = Σ Z N_j / N_i and ZN^{-1,2} = Σ Z N_j² / N_i.
    degree_squares
        Σ T_i² / N_i.
    """

    fourth: float
    ratio: float
    square_ratio: float
    degree_squares: float
    leave_outs: LeaveOuts

    def __add__(self, other: Self) -> Self:
        return type(self)(*(mine + getattr(other, name) for name, mine in vars(self).items()))


@dataclass(frozen=True)
class SecondPass:
    """All that the kurtoses and the covariances need, beyond pass 1.

    Attributes
    ----------
    fourth
        Σ (y − ȳ)⁴.
    product, inverse_product
        ZN^{1,1} and ZN^{-1,-1}.
    scale
        The unit of every leave-out, which keeps their fourth powers in range.
    sorting
        None if it cannot be measured, or if release 0.3.0 or an earlier one fitted the model.
    """

    degrees: tuple[Degrees, Degrees]
    fourth: float
    product: int
    inverse_product: float
    cells: LeaveOuts
    scale: float
    sorting: Sorting | None = None


@dataclass(frozen=True)
class Sums:
    """Everything small that a fit learnt from its data.

    Attributes
    ----------
    names
        The row, column and value columns.
    replicates
        Whether some cell holds more than one of the fitted records.
    n_averaged
        How many records went into cell means under ``repeats="mean"``, or None.
    """

    names: tuple[str, str, str]
    first: FirstPass
    second: SecondPass | None
    n_dropped: int = 0
    replicates: bool = False
    n_averaged: int | None = None
    strategy: str = "broadcast"

    @property
    def sorting(self) -> Sorting | None:
        return self.second.sorting if self.second else None
