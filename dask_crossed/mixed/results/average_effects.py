"""How the population's expected response changes with one column, averaged over some records."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from dask_crossed.arrays import Floats
from dask_crossed.choices import METHODS
from dask_crossed.engine.graph import no_records
from dask_crossed.errors import CrossedError, check_choice, warn
from dask_crossed.formula.columns.derived import Dummy
from dask_crossed.formula.columns.expressions import TIMES
from dask_crossed.formula.columns.factors import level_name
from dask_crossed.formula.columns.functions import TESTS, has_steps
from dask_crossed.formula.columns.uses import time_columns
from dask_crossed.formula.parsing.syntax import Name, Operation, walk
from dask_crossed.mixed.records.inputs import variable_columns
from dask_crossed.mixed.results import population
from dask_crossed.mixed.results.estimability import is_estimable
from dask_crossed.mixed.results.grid import Variables, columns_of
from dask_crossed.mixed.results.inference import Inference
from dask_crossed.mixed.results.means import contrast_name, warn_of_gaps, with_tests
from dask_crossed.mixed.results.population import Expectation, Points
from dask_crossed.report.content import on_dropped
from dask_crossed.scoring.frames import as_frame
from dask_crossed.scoring.records import Records
from dask_crossed.scoring.totals import total
from dask_crossed.sources.columns import Wanted
from dask_crossed.sources.frames import frame_columns, narrowed, to_table

_PIECE_NUMBERS = 1 << 20
# A slope is a central difference over this share of the value.
_STEP = 1e-7
# Across a jump, twice the step gives half the slope.
_JUMP = 0.25


@dataclass(frozen=True)
class _Sums:
    """Over some records. `figures` has a row for each contrast: its value, then its gradient."""

    n: int
    n_dropped: int
    figures: Floats

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.n + other.n, self.n_dropped + other.n_dropped, self.figures + other.figures
        )


def average_effect(
    inference: Inference, column: str, data: object, level: float, method: str
) -> pd.DataFrame:
    """A row for each level but the baseline, or one for a slope."""
    check_choice("method", method, METHODS)
    variables, formula = Variables(inference), inference.matrices.formula
    columns = formula.columns(False, None if inference.family else [])
    name = variables.find(column, variables.fixed)
    if name not in columns:
        raise CrossedError(
            f"{name} is calculated, so it cannot be set in the records. Use differences, or fit "
            "with it as a column."
        )
    levels = _levels(variables, name)
    if levels is None:
        _check_slope(inference, name)
    wanted = variable_columns(columns, formula, inference.matrices.state)
    frame = as_frame(data, wanted)
    found = frame_columns(no_records(frame), wanted)
    summed = partial(_sum, _Change(inference, name, levels), wanted, found)
    step = _PIECE_NUMBERS // (len(inference.matrices.fixed.names) + 16)
    sums = total("average-effect", narrowed(frame, [c.name for c in found]), summed, step)
    if not sums.n:
        raise CrossedError(
            f"There is no record with all of {', '.join(columns)} to average over. Check the data."
        )
    for note in on_dropped(sums.n_dropped, "a missing entry"):
        warn(note)
    names = [f"per unit of {name}"]
    if levels is not None:
        first, *others = map(level_name, levels.to_pylist())
        names = [contrast_name(other, first) for other in others]
    averages = sums.figures / sums.n
    warn_of_gaps(~np.isnan(averages[:, 0]), "effects", names)
    table = with_tests(inference, Expectation(averages[:, 0], averages[:, 1:]), level, method)
    return pd.DataFrame({"contrast": names}).join(table)


def _levels(variables: Variables, name: str) -> pa.Array | None:
    """The values to compare; None for a slope."""
    if name in variables.levels:
        return variables.typed(name, variables.levels[name])
    found = variables.covariates.get(name)
    is_switch = found and found.is_number and found.pair == [0, 1]
    return pa.array([0.0, 1.0]) if is_switch else None


def _check_slope(inference: Inference, name: str) -> None:
    """By the formula, since a jump shows in the records only if one of them sits on it."""
    matrices, formula = inference.matrices, inference.matrices.formula
    nodes = (*formula.variables(None if inference.family else []), *formula.offsets)
    nodes = tuple(node for node in nodes if name in columns_of(node))
    parts = [part for node in nodes for part in walk(node) if Name(name) in walk(part)]
    if name in matrices.state.get(TIMES, ()) or any(name in time_columns(p) for p in parts):
        raise _compare_instead(name, f"average_effect does not take times, such as {name}")
    steps = [*filter(matrices.levels, nodes), *(p for p in parts if has_steps(p) or Dummy.of(p))]
    if steps:
        raise _no_slope(name, f"{steps[0]} jumps as it changes")
    # A test may make only a bend, as in ifelse(x > 3, x - 3, 0).
    if tests := [p for p in parts if isinstance(p, Operation) and p.operator in TESTS]:
        warn(
            f"The slope of {name} leaves out any jump that the model makes at {tests[0]}. To "
            "include one, use differences with at=."
        )


def _no_slope(name: str, why: str) -> CrossedError:
    return _compare_instead(name, f"{name} has no slope, since {why}")


def _compare_instead(name: str, why: str) -> CrossedError:
    call = f"differences({name!r}, at={{{name!r}: [..., ...]}})"
    return CrossedError(f"{why}. Compare two of its values, with {call}.")


def _sum(change: "_Change", wanted: Wanted, found: Wanted, frame: pd.DataFrame) -> _Sums:
    columns = Records(to_table(frame, found), (), ()).variables(wanted)
    complete = pa.record_batch(columns).drop_null()
    if not len(complete):
        return _Sums(0, len(frame), np.zeros((1, 1)))
    figures = change.sums(dict(zip(columns, complete.columns, strict=True)))
    return _Sums(len(complete), len(frame) - len(complete), np.array(list(figures)))


@dataclass(frozen=True)
class _Change:
    """Of one column: from the first of its `levels` to each other, or without those by a little."""

    inference: Inference
    name: str
    levels: pa.Array | None

    def sums(self, columns: Mapping[str, pa.Array]) -> Iterator[Floats]:
        inference, size = self.inference, len(columns[self.name])
        if self.levels is None:
            points, rates = self._points(columns, columns[self.name]), self._rates(columns)
            found = population.expected_slope(inference, points, rates)
            yield self._summed(found, rates.x, points.x)
            return
        each = (self._points(columns, pa.repeat(level, size)) for level in self.levels)
        first = next(each)
        before = population.expected(inference, first)
        for points in each:
            found = Expectation(*map(np.subtract, population.expected(inference, points), before))
            yield self._summed(found, points.x - first.x, first.x)

    def _summed(self, found: Expectation, change: Floats, start: Floats) -> Floats:
        """NaN unless the `change` in x is estimable; with a link, so must be x at its `start`."""
        needed = [change, start] if self.inference.family else [change]
        is_known = all(is_estimable(self.inference, lines).all() for lines in needed)
        return np.append(found.values.sum() if is_known else np.nan, found.gradients.sum(axis=0))

    def _points(self, columns: Mapping[str, pa.Array], column: pa.Array) -> Points:
        inference, matrices = self.inference, self.inference.matrices
        scope = matrices.scope({**columns, self.name: column}, len(column))
        groups = matrices.formula.groups if inference.family else ()
        values = matrices.values(scope, with_groups=groups)
        squares = (population.group_squares(inference, k, values) for k in range(len(groups)))
        return Points(
            x=matrices.fixed(values),
            offset=np.zeros(scope.size) + matrices.offset(scope),
            squares=np.hstack([values[:, :0], *squares]),
        )

    def _rates(self, columns: Mapping[str, pa.Array]) -> Points:
        column = columns[self.name]
        if not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
            raise _no_slope(self.name, f"its type is {column.type}")
        x = column.cast(pa.float64(), safe=False).to_numpy()
        step = _STEP * np.maximum(abs(x), np.median(abs(x)) / 100 or 1e-2)

        def over(h: Floats) -> Points:
            above, below = (self._points(columns, pa.array(end)) for end in (x + h, x - h))
            width = (x + h) - (x - h)
            return Points(*(((a - b).T / width).T for a, b in zip(above, below, strict=True)))

        rates, wider = over(step), over(2 * step)
        for one, other in zip(rates, wider, strict=True):
            if (abs(one - other).sum(axis=0) > _JUMP * abs(one).sum(axis=0)).any():
                raise _no_slope(self.name, "the model jumps as it changes")
        return rates
