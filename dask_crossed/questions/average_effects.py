"""How the population's expected response changes with one column, averaged over some records."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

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
from dask_crossed.questions import scales
from dask_crossed.questions.contrasts import (
    completed,
    contrast_name,
    exponentiated,
    logged,
    with_tests,
)
from dask_crossed.questions.estimability import is_estimable
from dask_crossed.questions.grid import Variables, columns_of
from dask_crossed.questions.regression import Expectation, Points, Regression
from dask_crossed.questions.separated import is_spoilt
from dask_crossed.records.counts import count_columns, new_counts
from dask_crossed.records.inputs import variable_columns
from dask_crossed.report.content import on_dropped
from dask_crossed.scoring.records import Records
from dask_crossed.scoring.totals import total
from dask_crossed.sources.columns import Wanted
from dask_crossed.sources.frames import frame_columns, narrowed, to_table
from dask_crossed.sources.inspecting import as_frame, has_columns, inspectable

_PIECE_NUMBERS = 1 << 20
_MOST_SEGMENTS = 10_000
# A slope is a central difference over this share of the value.
_STEP = 1e-7
# Across a jump, twice the step gives half the slope.
_JUMP = 0.25
# What is summed of each record: 1, whether its line is not estimable, whether separation spoils
# that, and then its figure with its gradient.
_COUNT, _UNKNOWN, _SPOILT, _VALUE = range(4)


@dataclass(frozen=True)
class _Sums:
    """Each segment's, by its labels: a row for the baseline, and one for each change from it."""

    n_dropped: int
    segments: dict[tuple[object, ...], Floats]

    def __add__(self, other: "_Sums") -> "_Sums":
        more = {key: self.segments.get(key, 0) + sums for key, sums in other.segments.items()}
        _check_segments(len(segments := self.segments | more))
        return _Sums(self.n_dropped + other.n_dropped, segments)


def average_effect(
    regression: Regression,
    column: str,
    data: object,
    *,
    by: Sequence[str],
    relative: bool,
    level: float,
    method: str,
) -> pd.DataFrame:
    """For each segment, a row for each level but the baseline, or one for a slope."""
    check_choice("method", method, METHODS)
    variables = Variables(regression)
    change = _Change.of(variables, regression, column)
    segments, labels = _summed(change, inspectable(data), by)
    order = _in_order(variables, labels)
    sums = np.array(segments)[order]
    means = sums / sums[:, :, _COUNT, None]
    n_changes = means.shape[1] - 1
    changes = means[:, 1:].reshape(-1, means.shape[2])
    baselines = np.repeat(means[:, 0], n_changes, axis=0)
    found, start = (Expectation(x[:, _VALUE], x[:, _VALUE + 1 :]) for x in (changes, baselines))

    log = scales.logarithm_or_warning(regression) if relative else scales.logarithm(regression)
    if relative:
        found = _relative(found, start, log, is_slope=change.levels is None)
    table = with_tests(regression.with_errors(found, method), level)
    if relative and change.levels is not None:
        table = exponentiated(table)
        table[["estimate", "lower", "upper"]] -= 1
    within = labels.iloc[np.repeat(order, n_changes)].reset_index(drop=True)
    names = pd.Series(change.names(relative) * len(order), name="contrast")
    needs_baseline = relative or bool(regression.curve)
    whole = completed(
        regression,
        pd.concat([names, within], axis=1),
        table,
        "effects",
        is_unknown=changes[:, _UNKNOWN] + needs_baseline * baselines[:, _UNKNOWN] > 0,
        # Records at the end of the range add nothing to an effect, but there must be others.
        is_arbitrary=(changes[:, _SPOILT] > 0) | np.isclose(baselines[:, _SPOILT], 1, atol=0),
    )
    if not log:
        return whole
    response = regression.matrices.formula.response
    return whole.rename_axis(
        columns=f"lifts of {log.geometric()}" if relative else f"in {response}"
    )


def _relative(
    change: Expectation, start: Expectation, log: scales.Logarithm | None, is_slope: bool
) -> Expectation:
    """How much the logarithm of the mean changes, or for a slope how fast."""
    if not is_slope:
        end = Expectation(*map(np.add, start, change))
        after, before = (logged(log.undone(x) if log else x) for x in (end, start))
        return after.less(before)
    # The slope times d log(mean) / d start, which is `rate`, whose own derivative is `bend`.
    mean = log.undo(start.values) if log else start.values
    mean = np.where(mean > 0, mean, np.nan)
    rate = log.unit * (1 + log.shift / mean) if log else 1 / mean
    bend = -rate * (log.unit * log.shift if log else 1) / mean
    gradients = rate * change.gradients.T + bend * change.values * start.gradients.T
    return Expectation(rate * change.values, gradients.T)


def _summed(
    change: "_Change", data: object, by: Sequence[str]
) -> tuple[list[Floats], pd.DataFrame]:
    """One reading, for each segment's sums and labels."""
    regression = change.regression
    formula, curve = regression.matrices.formula, regression.curve
    as_wanted = partial(variable_columns, formula=formula, state=regression.matrices.state)
    columns = dict.fromkeys(by, False) | formula.columns(False, None if regression.curve else [])
    counts = count_columns(formula.response, curve.weights) if curve else {}
    if counts and not has_columns(data, as_wanted(counts | columns)):
        as_frame(data, as_wanted(columns))  # which refuses any other column that is missing
        warn(
            f"Each row counts as one record, since these data lack {' or '.join(counts)}, which "
            "said in the fit how many it stands for. Add that, to count them as the fit did."
        )
        counts = {}
    wanted = as_wanted(counts | columns)
    frame = as_frame(data, wanted)
    found = frame_columns(no_records(frame), wanted)
    spelt = {str(ours.name): theirs.name for ours, theirs in zip(wanted, found, strict=True)}
    summed = partial(_sum, change, wanted, found, [spelt[name] for name in by], bool(counts))
    step = _PIECE_NUMBERS // (len(regression.matrices.fixed.names) + 16)
    sums = total("average-effect", narrowed(frame, [c.name for c in found]), summed, step)
    if not (segments := {key: x for key, x in sums.segments.items() if x[0, _COUNT]}):
        raise CrossedError(
            f"There is no record with all of {', '.join(counts | columns)} to average over. Check "
            "the data."
        )
    warn(*on_dropped(sums.n_dropped, "a missing entry"))
    labels, types = pd.DataFrame(list(segments), columns=list(by)), no_records(frame).dtypes
    for name in by:  # categories keep their order, unless Dask does not know them
        kind = types.get(spelt[name])
        if isinstance(kind, pd.CategoricalDtype) and labels[name].isin(kind.categories).all():
            labels[name] = labels[name].astype(kind)
    return list(segments.values()), labels


def _in_order(variables: Variables, labels: pd.DataFrame) -> np.ndarray:
    """The segments' positions: sorted, and a fixed factor's in the model's order."""

    def key(column: pd.Series) -> pd.Series:
        ranks = {name: i for i, name in enumerate(variables.levels.get(str(column.name), ()))}
        return column.astype(object).map(level_name).map(ranks) if ranks else column

    return np.asarray(labels.sort_values(list(labels), key=key).index)


def _check_segments(count: int) -> None:
    if count > _MOST_SEGMENTS:
        raise CrossedError(
            f"by makes more than {_MOST_SEGMENTS:,} segments. Put its values into fewer bands, in "
            "a column of their own."
        )


def _levels(variables: Variables, name: str) -> pa.Array | None:
    """The values to compare; None for a slope."""
    if name in variables.levels:
        return variables.typed(name, variables.levels[name])
    found = variables.covariates.get(name)
    is_switch = found and found.is_number and found.pair == [0, 1]
    return pa.array([0.0, 1.0]) if is_switch else None


def _check_slope(regression: Regression, name: str) -> None:
    """By the formula, since a jump shows in the records only if one of them sits on it."""
    matrices, formula = regression.matrices, regression.matrices.formula
    nodes = (*formula.variables(None if regression.curve else []), *formula.offsets)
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


def _sum(
    change: "_Change",
    wanted: Wanted,
    found: Wanted,
    by: Sequence[Hashable],
    is_counted: bool,
    frame: pd.DataFrame,
) -> _Sums:
    given = Records(to_table(frame, found), (), ()).variables(wanted)
    complete = pa.record_batch(
        [*given.values(), pa.array(np.arange(len(frame)))], [*given, ""]
    ).drop_null()
    if not (size := len(complete)):
        return _Sums(len(frame), {})
    columns, regression = dict(zip(given, complete.columns, strict=False)), change.regression
    counts, codes, keys = np.ones(size), np.zeros(size, np.intp), [()]
    if is_counted and regression.curve:
        scope = regression.matrices.scope(columns, size)
        counts = new_counts(regression.matrices.formula.response, scope, regression.curve.weights)
    if by:
        # From the frame itself, as Arrow has no periods or intervals.
        each = (frame[x] if x in frame else frame.index.get_level_values(x) for x in by)
        labels = pd.MultiIndex.from_arrays(list(each))[complete.columns[-1].to_numpy()]
        codes, keys = labels.factorize()
        _check_segments(len(keys))
    into = sparse.csr_array((counts, (codes, np.arange(size))))
    sums = np.stack([into @ figures for figures in change.figures(columns)], axis=1)
    return _Sums(len(frame) - size, dict(zip(keys, sums, strict=True)))


@dataclass(frozen=True)
class _Change:
    """Of one column: from the first of its `levels` to each other, or without those by a little."""

    regression: Regression
    name: str
    levels: pa.Array | None

    @classmethod
    def of(cls, variables: Variables, regression: Regression, column: str) -> "_Change":
        name = variables.find(column, variables.fixed)
        if name not in regression.matrices.formula.columns(False, None if regression.curve else []):
            raise CrossedError(
                f"{name} is calculated, so it cannot be set in the records. Use differences, or "
                "fit with it as a column."
            )
        if (levels := _levels(variables, name)) is None:
            _check_slope(regression, name)
        return cls(regression, name, levels)

    def names(self, relative: bool) -> list[str]:
        if self.levels is None:
            return [f"per unit of {self.name}"]
        first, *others = map(level_name, self.levels.to_pylist())
        if relative:
            return [f"{contrast_name(other, first, '/')} - 1" for other in others]
        return [contrast_name(other, first) for other in others]

    def figures(self, columns: Mapping[str, pa.Array]) -> Iterator[Floats]:
        """What is summed of each record: for the baseline, and then for each change."""
        regression, column = self.regression, columns[self.name]
        settings = [column] if self.levels is None else self.levels
        each = (
            self._points(columns, x if self.levels is None else pa.repeat(x, len(column)))
            for x in settings
        )
        first = next(each)
        yield self._figures(before := regression.expected(first), first.x)
        if self.levels is None:
            rates, curve = self._rates(columns), regression.curve
            slope = curve.slope(first, rates) if curve else regression.linear(rates)
            yield self._figures(slope, rates.x)
        for points in each:
            found = regression.expected(points).less(before)
            yield self._figures(found, points.x - first.x)

    def _figures(self, found: Expectation, lines: Floats) -> Floats:
        flags = ~is_estimable(self.regression, lines), is_spoilt(self.regression, lines)
        return np.column_stack([np.ones(len(lines)), *flags, *found])

    def _points(self, columns: Mapping[str, pa.Array], column: pa.Array) -> Points:
        regression, matrices = self.regression, self.regression.matrices
        scope = matrices.scope({**columns, self.name: column}, len(column))
        groups = matrices.formula.groups if (curve := regression.curve) else ()
        values = matrices.values(scope, with_groups=groups)
        squares = [curve.squares(k, values) for k in range(len(groups))] if curve else []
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
