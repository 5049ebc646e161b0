"""A hypothesis about coefficients, as linear constraints."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.formula.syntax import Call, Literal, Name, Node, Operation, Sum, bare, parse


class Constraints(NamedTuple):
    """``matrix @ coefficients = values``."""

    matrix: Floats
    values: Floats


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
            f"Cannot test {hypothesis!r}. Give a term, one of {', '.join(dict.fromkeys(terms))}; "
            f"or linear equations such as 'a - b = 0' in the coefficients {', '.join(names[:30])}."
        )
    if np.linalg.matrix_rank(lines[:, :-1]) < len(lines):
        raise CrossedError(
            f"The equations of {hypothesis!r} repeat each other, or one has no coefficient. Leave "
            "those out."
        )
    return Constraints(lines[:, :-1], -lines[:, -1])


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
