"""Tests of terms and of constraints.

A *margin* is a set of variables. Its hypothesis is that η has no interaction of just those, when it
is averaged with equal weights over the levels of the other factors, and the other numbers are 0.
That speaks of η alone, so no coding of the factors changes it. A term's type III test is of the
margins that it adds to the terms before it.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from dask_crossed.arrays import Floats
from dask_crossed.errors import first_names, warn
from dask_crossed.formula.margins import block_margins
from dask_crossed.formula.matrix import INTERCEPT, Columns
from dask_crossed.formula.parsing.constraints import Constraints, Hypothesis, read_hypothesis
from dask_crossed.formula.state import term_name
from dask_crossed.intervals import quantile
from dask_crossed.questions.estimability import ON_NESTING, estimable_part
from dask_crossed.questions.regression import Regression, WaldTest
from dask_crossed.questions.separated import is_spoilt, warn_of_separation


class _Coding(NamedTuple):
    """A variable's columns in a block: on average, and for each contrast or unit of it."""

    average: Floats
    contrasts: Floats
    spans_constant: bool


class _Block(NamedTuple):
    """Some of a term's columns. A variable goes by the place of its values."""

    term: str
    columns: slice
    codings: dict[int, _Coding]

    @property
    def margins(self) -> list[frozenset[int]]:
        return block_margins((v, coding.spans_constant) for v, coding in self.codings.items())

    def weights(self, margin: frozenset[int]) -> Floats:
        """The margin's lines on these columns, in which the first variable changes fastest."""
        codings = list(self.codings.items())[::-1]
        factors = [c.contrasts if v in margin else c.average for v, c in codings]
        lines: Floats = np.ones((1, 1))
        for factor in factors:
            lines = np.asarray(np.kron(lines, factor))
        # Every block must give the lines in one order, whatever that of its own variables.
        order = sorted(range(len(codings)), key=lambda i: codings[i][0])
        by_variable = lines.reshape(*map(len, factors), -1)
        return by_variable.transpose(*order, len(order)).reshape(lines.shape)


def anova(regression: Regression, method: str) -> pd.DataFrame:
    """A row for each term but the intercept."""
    tests, reduced, spoilt = {}, [], []
    for term, lines in _type_three(regression.matrices.fixed).items():
        estimable = estimable_part(regression, lines)
        if len(estimable) < len(lines) or not len(lines):
            reduced.append(f"{term} ({len(estimable)} of {len(lines)})")
        tests[term] = _test_lines(regression, estimable, method)
        if is_spoilt(regression, estimable).any():
            tests[term] = _untested(len(estimable))
            spoilt.append(term)
    if spoilt:
        _warn_of_no_test(regression, first_names(spoilt, ", "))
    if reduced:
        warn(
            "Empty cells or aliased columns leave only some constraints to test in "
            f"{', '.join(reduced)}. A term with none is NaN. Merge levels, or drop a term. "
            f"{ON_NESTING}"
        )
    index = pd.Index(list(tests), name="term")
    return pd.DataFrame(list(tests.values()), index, WaldTest._fields)


def test(regression: Regression, hypothesis: Hypothesis, method: str, level: float) -> pd.Series:
    """Named for what was tested. One constraint has its estimate too: the left less the right."""
    text, found = read_hypothesis(hypothesis, regression.names, regression.terms)
    result = regression.wald(found, method)
    if term := _term_of(regression, text, found):
        if held := _held(regression, term):
            text = f"{text}, at {' and '.join(held)}"
        elif len(found.values) > 1 and not regression.aliased:
            # The hypothesis is the same, and these lines give every baseline the same df.
            lines = _type_three(regression.matrices.fixed)[term]
            result = _test_lines(regression, lines, method)
    lines = np.zeros((len(found.values), len(regression.matrices.fixed.names)))
    lines[:, regression.coefficients.kept] = found.matrix
    if is_arbitrary := is_spoilt(regression, lines).any():
        _warn_of_no_test(regression, "this hypothesis")
        result = _untested(len(lines))
    figures = result._asdict()
    if len(found.values) == 1:
        estimate = (found.matrix @ regression.coefficients.values - found.values).item()
        (variance,) = regression.variances_of(found.matrix @ regression.coefficients.root, method)
        error = math.sqrt(variance) if variance >= 0 else math.nan
        margin = quantile(level, result.df) * error
        more = {"estimate": estimate, "std_error": error}
        more |= {"lower": estimate - margin, "upper": estimate + margin}
        figures |= dict.fromkeys(more, math.nan) if is_arbitrary else more
    return pd.Series(figures, name=text)


def _untested(n_constraints: int) -> WaldTest:
    return WaldTest(math.nan, n_constraints, math.nan, math.nan)


def _warn_of_no_test(regression: Regression, what: str) -> None:
    warn_of_separation(
        regression,
        f"Wald's test of {what} would be arbitrary, and is NaN. A likelihood ratio still holds: "
        "fit without the term, and use compare",
    )


def _test_lines(regression: Regression, lines: Floats, method: str) -> WaldTest:
    if not len(lines):
        return _untested(0)
    matrix = lines[:, regression.coefficients.kept]
    return regression.wald(Constraints(matrix, np.zeros(len(lines))), method)


def _type_three(fixed: Columns) -> dict[str, Floats]:
    """Each term's lines of weights on all the fixed columns."""
    blocks = _blocks(fixed)
    owners: dict[frozenset[int], _Block] = {}
    for block in blocks:
        for margin in block.margins:
            owners.setdefault(margin, block)
    found = {block.term: np.empty((0, len(fixed.names))) for block in blocks}
    for margin, owner in owners.items():
        lines = np.zeros((len(owner.weights(margin)), len(fixed.names)))
        for block in blocks:
            if margin.issubset(block.codings):
                lines[:, block.columns] = block.weights(margin)
        found[owner.term] = np.vstack([found[owner.term], lines])
    found.pop(INTERCEPT, None)
    return found


def _blocks(fixed: Columns) -> list[_Block]:
    return [
        _Block(
            term=fixed.terms[columns.start],
            columns=columns,
            codings={part.at.start: _coding(part.lines, len(part.names)) for part in parts},
        )
        for parts, columns in fixed.blocks()
    ]


def _coding(lines: Floats | None, width: int) -> _Coding:
    """Helmert's contrasts are orthonormal, so another order of the levels only rotates them."""
    if lines is None:
        return _Coding(np.zeros((1, width)), np.eye(width), spans_constant=False)
    contrasts = linalg.helmert(len(lines)) @ lines
    return _Coding(lines.mean(axis=0)[None], contrasts, spans_constant=len(lines) == width)


def _term_of(regression: Regression, text: str, found: Constraints) -> str | None:
    """The term, if the hypothesis is just that all its coefficients are 0."""
    term = regression.terms[int(abs(found.matrix[0]).argmax())]
    whole = np.eye(len(regression.terms))[np.equal(regression.terms, term)]
    is_term = "=" not in text and term != INTERCEPT and np.array_equal(found.matrix, whole)
    return term if is_term else None


def _held(regression: Regression, term: str) -> list[str]:
    """Where a term's coefficients hold the variables that it interacts with."""
    matrices, blocks = regression.matrices, _blocks(regression.matrices.fixed)
    own = {v for block in blocks if block.term == term for v in block.codings}
    nodes = {matrices.place(node).start: node for node in matrices.formula.fixed.variables}
    held = {}
    for parts, block in zip(matrices.fixed.products, blocks, strict=True):
        for part in parts if own < set(block.codings) else ():
            if part.at.start in own:
                continue
            name, levels = term_name(node := nodes[part.at.start]), matrices.levels(node)
            if part.lines is None or levels is None:
                held[name] = f"{name} = 0"
            elif part.lines[0].any():
                held[name] = f"the mean over {name}"
            else:
                held[name] = f"{name} = {levels[0]}"
    return list(held.values())
