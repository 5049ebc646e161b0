"""A hypothesis about coefficients, as linear constraints."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError, some_of
from dask_crossed.formula.parsing.syntax import (
    Call,
    Literal,
    Name,
    Node,
    Operation,
    Sum,
    bare,
    parse,
)

Hypothesis: TypeAlias = str | Mapping[str, float] | Sequence[Mapping[str, float]] | ArrayLike


class Constraints(NamedTuple):
    """``matrix @ coefficients = values``."""

    matrix: Floats
    values: Floats


def read_hypothesis(
    hypothesis: Hypothesis, names: Sequence[str], terms: Sequence[str]
) -> tuple[str, Constraints]:
    """A hypothesis in words and as constraints, from texts or from weights."""
    if isinstance(hypothesis, pd.Series) and not all(isinstance(x, str) for x in hypothesis):
        lines: list[Any] = [hypothesis]
    elif isinstance(hypothesis, pd.DataFrame):
        lines = [line for _, line in hypothesis.iterrows()]
    elif isinstance(hypothesis, np.ndarray):
        lines = np.atleast_1d(hypothesis).tolist()
    elif isinstance(hypothesis, Iterable) and not isinstance(hypothesis, str | Mapping):
        lines = list(hypothesis)
    else:
        lines = [hypothesis]
    if all(isinstance(line, str) for line in lines):
        text = ", ".join(lines)
        return text, constraints(text, names, terms)
    if not any(isinstance(line, Iterable) for line in lines):
        lines = [lines]
    matrix = np.array([_weights(line, names) for line in lines])
    text = ", ".join(_in_words(line, names) for line in matrix)
    _check_independent(text, matrix)
    return text, Constraints(matrix, np.zeros(len(matrix)))


def constraints(hypothesis: str, names: Sequence[str], terms: Sequence[str]) -> Constraints:
    """That a term's coefficients are all 0, or equations between commas such as "a - b = 0"."""
    of_term = [i for i, term in enumerate(terms) if _parts(term) == _parts(hypothesis)]
    if of_term:
        return Constraints(np.eye(len(names))[of_term], np.zeros(len(of_term)))
    # Names such as sex[T.M] are no part of the grammar, so they give way to their positions.
    by_length = sorted(range(len(names)), key=lambda i: -len(names[i]))
    spellings = (r"\s*".join(map(re.escape, "".join(names[i].split()))) for i in by_length)
    pattern = "|".join(f"(`?{spelling}`?)" for spelling in spellings) or "(?!)"
    text = re.sub(
        rf"(?<![\w.])(?:{pattern})(?![\w.\[])",
        lambda match: f"`\0{by_length[(match.lastindex or 0) - 1]}`",
        re.sub(r"(?<![\w)])\(Intercept\)", "Intercept", hypothesis),
    )
    try:
        equations = parse(f"[{re.sub('=+', '==', text)}]")
        assert isinstance(equations, Call)
        lines = np.array([_equation(node, len(names)) for node in equations.arguments])
    except (CrossedError, AssertionError):
        lines = np.empty(0)
    if not lines.size or not np.isfinite(lines).all():
        raise CrossedError(
            f"Cannot test {hypothesis!r}. Give a term, one of "
            f"{some_of(list(dict.fromkeys(terms)))}; "
            f"or linear equations such as 'a - b = 0' in the coefficients {some_of(names)}."
        )
    _check_independent(hypothesis, lines[:, :-1])
    return Constraints(lines[:, :-1], -lines[:, -1])


def _check_independent(hypothesis: str, matrix: Floats) -> None:
    if not matrix.size or np.linalg.matrix_rank(matrix) < len(matrix):
        raise CrossedError(
            f"The equations of {textwrap.shorten(hypothesis, 200)!r} repeat each other, or one has "
            "no coefficient. Leave those out."
        )


def _weights(line: Any, names: Sequence[str]) -> Floats:
    """A weight for each coefficient, from some by name or from all in order."""
    is_named = isinstance(line, Mapping | pd.Series)
    given = list(line.items()) if is_named else []
    try:
        values = np.array([weight for _, weight in given] if is_named else line, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    listed = some_of(names)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise CrossedError(
            "A hypothesis is a text, or weights that are all finite numbers: a dict or a Series by "
            f"name, or a matrix with a line for each constraint. The coefficients are {listed}."
        )
    if not is_named:
        if len(values) != len(names):
            raise CrossedError(
                f"A line of weights has {len(values)} numbers, and there are {len(names)} "
                f"coefficients. Give one for each of {listed}, or a dict by name."
            )
        return values
    positions = {name: i for i, name in enumerate(names)}
    weights = np.zeros(len(names))
    for (key, _), value in zip(given, values, strict=True):
        if (name := "Intercept" if key == "(Intercept)" else key) not in positions:
            raise CrossedError(f"There is no coefficient {key!r}. Name some of {listed}.")
        weights[positions[name]] += value
    return weights


def _in_words(weights: Floats, names: Sequence[str]) -> str:
    parts = (
        f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):g} * '}{name}"
        for w, name in zip(weights, names, strict=True)
        if w
    )
    return f"{' '.join(parts).removeprefix('+ ') or 0} = 0"


def _parts(term: str) -> list[str]:
    return sorted(re.sub(r"[\s`]", "", term).split(":"))


def _equation(node: Node, size: int) -> Floats:
    if isinstance(node, Operation) and node.operator == "==":
        return _linear(Sum(("+", "-"), node.operands), size)
    return _linear(node, size)


def _linear(node: Node, size: int) -> Floats:
    """The weight on each coefficient and last the constant; NaN if the node is not linear."""
    line = np.zeros(size + 1)
    match bare(node):
        case Name(name) if re.fullmatch("\0[0-9]+", name) and int(name[1:]) < size:
            line[int(name[1:])] = 1
        case Literal(float(value)):
            line[size] = value
        case Operation("-" | "+" as prefix, (operand,)):
            line = _linear(Sum((prefix,), (operand,)), size)
        case Sum(signs, operands):
            for sign, operand in zip(signs, operands, strict=True):
                line += _linear(operand, size) * (1 if sign == "+" else -1)
        case Operation("*" | "/" as operator, operands):
            left, right = (_linear(operand, size) for operand in operands)
            if operator == "*" and not left[:size].any():
                left, right = right, left
            factor = np.nan if right[:size].any() else right[size]
            line = left * factor if operator == "*" else left / (factor or np.nan)
        case _:
            line += np.nan
    return line
