"""Simulated records as a lazy frame, and the checks of what is asked for."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import dask.dataframe as dd
import numpy as np

from dask_crossed.choices import DISTRIBUTIONS
from dask_crossed.engine.cluster import check_active_cluster
from dask_crossed.errors import CrossedError, check_choice, check_seed
from dask_crossed.simulation.market import Market
from dask_crossed.simulation.records import RESIDUAL, Arms, Draw, Effect, Pattern
from dask_crossed.simulation.responses import ResponseLaw

_PARTITION_RECORDS = 1_000_000
_VARIANCES = (2, 0.5, 1)


def simulate(
    n_rows: int,
    n_cols: int,
    n: int,
    *,
    variances: Sequence[float] = _VARIANCES,
    mean: float = 1,
    seed: int | None = None,
    npartitions: int | None = None,
    skew: float | Sequence[float] = 0,
    distribution: str | Sequence[str] = "normal",
    coefficients: Sequence[float] = (),
    factors: Mapping[str, tuple[int, float]] | None = None,
    slopes: Mapping[str, tuple[float, float]] | None = None,
    arms: Mapping[str, float] | None = None,
    family: str = "gaussian",
    link: str | None = None,
    shape: float | None = None,
    thresholds: Sequence[float] | None = None,
    moves: float | None = None,
    sorting: float = 0,
) -> dd.DataFrame:
    """Draw records from y = μ + a_i + b_j + e, lazily and in constant memory.

    With a `family` of `glmer`, the response is drawn given η = μ + a_i + b_j. The mean, the
    variances and every effect are then on the scale of the link.

    Parameters
    ----------
    n_rows, n_cols : int
        How many levels there are to draw from. Labels count from 0.
    n : int
        How many cells are observed. They are distinct and come in random order.
    variances : three floats
        Those of the row effects, the column effects and the residuals. Only the Gaussian family has
        residuals, so for another give the first two, or 0 as the third.
    mean : float
        μ.
    seed : int, optional
        The records depend on it, and not on `npartitions`. Without one, a seed is drawn once.
    npartitions : int, optional
        By default a partition has up to a million records.
    skew : float or two floats
        The standard deviation of the levels' log popularity, for rows and columns. At 0 every cell
        is equally likely; 1 to 2 is like ratings data.
    distribution : {"normal", "laplace", "uniform", "exponential"}, or three of them
        The shape of the effects and the residuals.
    coefficients : list of float, optional
        Adds standard normal covariates x1, x2 and so on, with these coefficients.
    factors : dict, optional
        Adds further factors, as ``{"day": (number of levels, variance)}``. A record is equally
        likely to have any level, and the effects are normal.
    slopes : dict, optional
        Lets the slope of x1 vary by factor, as ``{"row": (variance, correlation)}``. The
        correlation is with the same level's effect.
    arms : dict, optional
        Adds an experiment, as ``{"control": 0, "new": 0.2}``: each arm's name, and its effect. Each
        level of row is put in one arm at random, as the users of an A/B test are.
    family : {"gaussian", "binomial", "poisson", "negative_binomial", "gamma", "ordinal"}
        A binomial response is 0 or 1, and an ordinal one is a rating from 1 up.
    link : str, optional
        As for `glmer`.
    shape : float, optional
        Needed by two families. Given its mean m, a negative binomial count has the variance
        m + m² / shape, and a gamma amount m² / shape.
    thresholds : list of float, optional
        Needed by the ordinal family: rating k or less has the probability F(thresholds[k − 1] − η),
        where F inverts the link. `glmer` estimates them less the mean.
    moves : float, optional
        Makes a market, such as one of workers and firms. Each row then has a record in each of
        n / n_rows periods, and in each it draws its column afresh with this chance. So cells
        repeat. `skew` is then that of the columns alone.
    sorting : float
        In a market, about the correlation of a row's effect with that of the column that it draws.

    Returns
    -------
    dask.dataframe.DataFrame
        With the columns row, col and value, then any further factors, the covariates, arm and,
        for a market, period.

    Examples
    --------
    >>> data = dc.simulate(300, 200, 6000, coefficients=[0.5], seed=0)
    >>> len(data), list(data.columns)
    (6000, ['row', 'col', 'value', 'x1'])
    """
    sizes = {"n_rows": n_rows, "n_cols": n_cols, "n": n}
    n_rows, n_cols, n = (_count(name, size) for name, size in sizes.items())
    if not (n if moves is None else 1) <= n_rows * n_cols < 2**62:
        raise CrossedError(
            f"Cannot draw n={n:,} distinct cells from {n_rows:,} by {n_cols:,}: the grid must have "
            "at least n cells, and fewer than 2**62."
        )
    law = ResponseLaw.checked(family, link, shape, thresholds)
    variances, skews = _variances(variances, law), _each("skew", skew, 2)
    if not all(0 <= x < math.inf for x in (*variances, *skews, abs(mean))):
        raise CrossedError("The mean must be finite, and variances and skew finite and at least 0.")
    shapes = _each("distribution", distribution, 3)
    for name in shapes:
        check_choice("distribution", name, DISTRIBUTIONS)
    if seed is not None:
        check_seed(seed)
    further = _further(factors or {})
    _check_market(moves, sorting, further)
    slopes = dict(slopes or {})
    _check_slopes(slopes, ["row", "col", *further], coefficients)
    if arms is not None:
        _check_arms(arms, further)
    random = np.random.default_rng(seed)
    keys = tuple(random.integers(2**63, size=7).tolist())
    pattern: Pattern | Market = Pattern(
        n_rows, n_cols, n, (float(skews[0]), float(skews[1])), keys[:4]
    )
    if moves is not None:
        pattern = Market(n_rows, n_cols, moves, sorting, float(skews[1]), keys[:4])
    parts = zip(("row", "col", RESIDUAL), variances, shapes, keys[4:], strict=True)
    effects = {name: Effect(variance, shape, key) for name, variance, shape, key in parts}
    for name, (_, variance) in further.items():
        effects[name] = Effect(variance, "normal", int(random.integers(2**63)))
    n_levels = {name: count for name, (count, _) in further.items()}
    key = int(random.integers(2**62))
    draw = Draw(
        pattern=pattern,
        mean=float(mean),
        effects=effects,
        n_levels=n_levels,
        coefficients=tuple(coefficients),
        slopes=slopes,
        key=key,
        arms=Arms(dict(arms), int(random.integers(2**63))) if arms else None,
        law=law,
    )
    count = math.ceil(n / _PARTITION_RECORDS) if npartitions is None else npartitions
    count = min(_count("npartitions", count), n)
    edges = [n * i // count for i in range(count + 1)]
    check_active_cluster()
    frame: dd.DataFrame = dd.from_map(
        draw,
        list(pairwise(edges)),
        meta=draw.no_records,
        divisions=(*edges[:-1], n - 1),
        label="crossed-simulate",
    )
    return frame


def _variances(given: Sequence[float], law: ResponseLaw) -> tuple[float, ...]:
    """Those of the rows, the columns and the residuals."""
    if law.is_gaussian:
        return _each("variances", given, 3)
    if np.shape(given) == (3,):
        *levels, residual = given
        if residual and tuple(given) != _VARIANCES:
            raise CrossedError(
                f"family={law.family!r} has no residual variance. Make the third of variances 0."
            )
        given = levels
    return (*_each("variances", given, 2), 0)


def _check_market(moves: float | None, sorting: float, factors: Mapping[str, object]) -> None:
    if moves is None:
        if sorting:
            raise CrossedError("sorting is for a market. Give moves too, such as moves=0.1.")
    elif not all(isinstance(x, Real) for x in (moves, sorting)) or not (
        0 <= moves <= 1 >= abs(sorting)
    ):
        raise CrossedError("moves is a chance from 0 to 1, and sorting a correlation from -1 to 1.")
    elif "period" in factors:
        raise CrossedError("moves makes the column 'period', so give that factor another name.")


def _check_arms(arms: object, factors: Mapping[str, object]) -> None:
    pairs = arms.items() if isinstance(arms, Mapping) else ()
    if not pairs or not all(
        isinstance(name, str) and isinstance(effect, Real) and math.isfinite(effect)
        for name, effect in pairs
    ):
        raise CrossedError(
            "arms must give each arm's name a finite effect, as in {'control': 0, 'new': 0.2}."
        )
    if "arm" in factors:
        raise CrossedError("arms makes the column 'arm', so give that factor another name.")


def _further(factors: Mapping[str, tuple[int, float]]) -> dict[str, tuple[int, float]]:
    checked = {}
    for name, given in factors.items():
        count, variance = _each(f"The factor {name!r}", given, 2)
        if re.fullmatch(r"row|col|value|x[0-9]+|", name) or not 0 <= variance < math.inf:
            raise CrossedError(
                f"The factor {name!r} needs a name of its own, and a variance from 0 up."
            )
        checked[name] = _count(f"The number of levels of {name!r}", count), variance
    return checked


def _check_slopes(
    slopes: Mapping[str, tuple[float, float]], factors: Sequence[str], coefficients: Sequence[float]
) -> None:
    is_list = np.ndim(coefficients) == 1 and np.isfinite(coefficients).all()
    if not is_list or (slopes and not len(coefficients)):
        raise CrossedError(
            "coefficients must be a list of finite numbers; slopes need at least one."
        )
    for name, given in slopes.items():
        check_choice("A key of slopes", name, factors)
        variance, correlation = _each(f"The slope of {name!r}", given, 2)
        if not (0 <= variance < math.inf and abs(correlation) <= 1):
            raise CrossedError(
                f"The slope of {name!r} needs a variance from 0 up, and a correlation from -1 to 1."
            )


def _count(name: str, size: object) -> int:
    if not (isinstance(size, Integral | float) and float(size) >= 1 and float(size) % 1 == 0):
        raise CrossedError(f"{name} must be a whole number from 1 up, not {size!r}.")
    return int(size)


def _each(name: str, given: Any, count: int) -> tuple[Any, ...]:
    values = (given,) * count if np.ndim(given) == 0 else tuple(given)
    if len(values) != count:
        raise CrossedError(f"{name} takes {count} values, not {len(values)}.")
    return values
