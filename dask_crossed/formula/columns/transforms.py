"""The functions that depend on all the records: mean, sd, scale, center, poly and the splines."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.interpolate import BSpline

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.formula.columns.sketches import Distribution
from dask_crossed.formula.parsing.arguments import constant, numbers, options, whole_number
from dask_crossed.formula.parsing.syntax import Call, Node

_MAX_DEGREE = 20
_MAX_DF = 200


class Transform(ABC):
    """`width` columns made from one column, given a state of a few numbers."""

    width = 1
    # That of the `Distribution` to learn from, or None if there is nothing to learn.
    degree: int | None = 1
    # Whether that must have a histogram.
    needs_quantiles = False
    # Whether it also takes several columns, and treats each alone.
    is_columnwise = False

    @abstractmethod
    def learn(self, found: Distribution) -> list[float]:
        """The state, or one column's part of it."""

    @abstractmethod
    def __call__(self, x: Floats, state: list[float]) -> Floats:
        """A line for each record."""


class _Statistic(Transform):
    """The mean or the standard deviation, which is the same for every record."""

    def __init__(self, call: Call) -> None:
        if any(name != "na.rm" for name, _ in call.keywords) or len(call.arguments) != 1:
            raise CrossedError(f"The arguments of {call} are not understood. It takes a column.")
        self._is_mean = call.function == "mean"

    def learn(self, found: Distribution) -> list[float]:
        n, (a, b) = found.counts.sum(), found.recurrence()
        return [float(a[0] if self._is_mean else np.sqrt((b * b).sum() * n / max(n - 1, 1)))]

    def __call__(self, x: Floats, state: list[float]) -> Floats:
        return np.full((len(x), 1), state[0])


class _Scale(Transform):
    is_columnwise = True

    def __init__(self, call: Call) -> None:
        given = options(call, () if call.function == "center" else ("center", "scale"))
        self._call = call
        inner = transform_of(call.arguments[0])
        self.width = inner.width if inner else 1
        self._center = constant(given["center"]) if "center" in given else True
        self._scale = constant(given["scale"]) if "scale" in given else call.function != "center"
        if isinstance(self._center, str) or isinstance(self._scale, str):
            raise CrossedError(f"In {call}, center and scale are TRUE, FALSE or numbers.")

    def learn(self, found: Distribution) -> list[float]:
        n, (a, b) = found.counts.sum(), found.recurrence()
        center = a[0] if self._center is True else float(self._center)
        spread = np.sqrt(((b * b).sum() + (a[0] - center) ** 2) * n / max(n - 1, 1))
        scale = spread if self._scale is True else float(self._scale or 1)
        if not scale:
            raise CrossedError(f"{self._call} divides by 0, as the column is constant. Drop it.")
        return [float(center), float(scale)]

    def __call__(self, x: Floats, state: list[float]) -> Floats:
        centers, scales = np.reshape(state, (-1, 2)).T
        return np.asarray((x - centers) / scales)


class _Polynomial(Transform):
    def __init__(self, call: Call) -> None:
        given = options(call, ("degree", "raw"))
        self._call = call
        self.width = whole_number(given, "degree", 1, _MAX_DEGREE)
        self.degree = None if "raw" in given and constant(given["raw"]) else self.width

    def learn(self, found: Distribution) -> list[float]:
        a, b = found.recurrence()
        if len(b) < self.width:
            raise CrossedError(
                f"{self._call} needs {self.width + 1} distinct values, and there are {len(a)}. "
                "Lower the degree."
            )
        return [float(found.counts.sum()), *a[:-1].tolist(), *b.tolist()]

    def __call__(self, x: Floats, state: list[float]) -> Floats:
        if self.degree is None:
            return x[:, None] ** np.arange(1.0, self.width + 1)
        n = state[0]
        a = state[1 : self.width + 1]
        b = [0.0, *state[self.width + 1 :]]
        columns = [np.zeros(len(x)), np.full(len(x), n**-0.5)]
        for k in range(self.width):
            columns.append(((x - a[k]) * columns[-1] - b[k] * columns[-2]) / b[k + 1])
        return np.column_stack(columns[2:])


class _Spline(Transform):
    """R's bs and ns, without their intercepts. The state is the ends, then any knots from df."""

    degree = 0

    def __init__(self, call: Call) -> None:
        self._call = call
        self._natural = call.function == "ns"
        names = ("df", "knots", *["degree"] * (not self._natural))
        given = options(call, (*names, "Boundary.knots", "lower_bound", "upper_bound"))
        if "df" in given and "knots" in given:
            raise CrossedError(f"{call} has both df and knots. Give one of them.")
        self._knots = sorted(numbers(given["knots"])) if "knots" in given else []
        self._order = whole_number(given, "degree", 3, _MAX_DEGREE)
        self._ends = {k: numbers(v) for k, v in given.items() if k not in names}
        least = len(self._knots) + (1 if self._natural else self._order)
        self.width = whole_number(given, "df", least, _MAX_DF) if "df" in given else least
        if self.width < least:
            raise CrossedError(f"{call} needs a df of at least {least}, which is its degree.")
        self._n_quantiles = self.width - least
        self.needs_quantiles = self._n_quantiles > 0

    def learn(self, found: Distribution) -> list[float]:
        lower = self._ends.get("lower_bound", [float(found.lowest)])
        upper = self._ends.get("upper_bound", [float(found.highest)])
        ends = self._ends.get("Boundary.knots", lower + upper)
        is_range = len(ends) == 2 and ends[0] < ends[1]
        if not (is_range and all(ends[0] < knot < ends[1] for knot in self._knots)):
            raise CrossedError(f"The knots of {self._call} must lie between its ends, {ends}.")
        return ends + self._quantiles(found, *ends)

    def _quantiles(self, found: Distribution, lower: float, upper: float) -> list[float]:
        """As in R, a knot at an end moves an eighth of the way to the next one."""
        if not found.histogram:
            return []
        shares = np.linspace(0, 1, self._n_quantiles + 2)[1:-1]
        knots = found.histogram.quantiles(shares, lower, upper)
        for end in (lower, upper):
            if (gaps := knots[knots != end] - end).size:
                knots[knots == end] += gaps[abs(gaps).argmin()] / 8
        if not ((lower < knots) & (knots < upper)).all():
            raise CrossedError(
                f"The quantiles that {self._call} takes for knots are at its ends, as most records "
                "have one value. Give knots= in place of df."
            )
        return list(map(float, knots))

    def __call__(self, x: Floats, state: list[float]) -> Floats:
        lower, upper, *quantiles = state
        knots = [lower] * (self._order + 1) + self._knots + quantiles + [upper] * (self._order + 1)
        basis = np.eye(len(knots) - self._order - 1)[:, 1:]
        if not self._natural:
            return np.asarray(BSpline(knots, basis, self._order)(x))
        curvature = BSpline(knots, basis, self._order)([lower, upper], 2)
        straight_at_ends = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
        spline = BSpline(knots, basis @ straight_at_ends, self._order)
        within = np.clip(x, lower, upper)
        return np.asarray(spline(within) + (x - within)[:, None] * spline(within, 1))


TRANSFORMS: dict[str, Callable[[Call], Transform]] = {
    "mean": _Statistic,
    "sd": _Statistic,
    "scale": _Scale,
    "standardize": _Scale,
    "center": _Scale,
    "poly": _Polynomial,
    "bs": _Spline,
    "ns": _Spline,
}


def transform_of(node: Node) -> Transform | None:
    """The transform that this node calls, if any."""
    if isinstance(node, Call) and node.function in TRANSFORMS:
        return TRANSFORMS[node.function](node)
    return None
