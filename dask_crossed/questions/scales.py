"""The scale of a response that the formula transforms, and the names of ratios."""

import math
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError, warn
from dask_crossed.formula.columns.expressions import may_be_factor
from dask_crossed.formula.parsing.arguments import options
from dask_crossed.formula.parsing.syntax import Call, Literal, Node, Sum, bare
from dask_crossed.questions.regression import Expectation, Regression

_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}


class Logarithm(NamedTuple):
    """A response that is log(`of` + `shift`) / `unit`, where the unit is the log of the base."""

    of: str
    unit: float
    shift: float

    def geometric(self, is_shifted: bool = False) -> str:
        """What its means are called."""
        shift = f" {'+' if self.shift > 0 else '-'} {abs(self.shift):g}"
        return f"geometric means of {self.of}{shift if is_shifted and self.shift else ''}"

    def undo(self, x: Floats) -> Floats:
        """A mean of the response as a geometric mean."""
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(self.unit * x) - self.shift)

    def undone(self, found: Expectation) -> Expectation:
        """The same, with its gradient."""
        values = self.undo(found.values)
        return Expectation(values, self.unit * (values + self.shift)[:, None] * found.gradients)


def logarithm(regression: Regression) -> Logarithm | None:
    """That of the response, if it is one."""
    node = _plain(regression.matrices.formula.response.node)
    if _is_categorical(regression) or not isinstance(node, Call):
        return None
    if not (base := _BASES.get(node.function)):
        return None
    if given := options(node, ["base"]).get("base"):
        base = _number(given)
    inner, shift = _plain(node.arguments[0]), float(node.function == "log1p")
    if isinstance(inner, Sum):
        signed = [(s, x, _number(x)) for s, x in zip(inner.signs, inner.operands, strict=True)]
        rest = [(sign, x) for sign, x, number in signed if math.isnan(number)]
        if [sign for sign, _ in rest] == ["+"]:
            shift += np.nansum([number if sign == "+" else -number for sign, _, number in signed])
            inner = rest[0][1]
    return Logarithm(str(inner), math.log(base), float(shift)) if base > 1 else None


def logarithm_or_warning(regression: Regression) -> Logarithm | None:
    """What to undo for the response's own scale. Any other transformation stays, with a warning."""
    response, found = regression.matrices.formula.response, logarithm(regression)
    is_given = _is_categorical(regression) or may_be_factor(_plain(response.node))
    if not (found or is_given):
        warn(
            f"These figures are for {response}, since only a logarithm is undone. The mean of a "
            "transformed response is not the transformed mean: for that, fit the column itself."
        )
    return found


def ratio_name(regression: Regression) -> str:
    """What the exponential of a coefficient is."""
    if not (name := regression.curve.ratio_name if regression.curve else "ratio"):
        raise CrossedError(
            "With the probit link, the exponential of a coefficient is no ratio of anything. "
            "Fit with link='logit' for odds ratios."
        )
    return name


def link_ratios(regression: Regression) -> tuple[str, float]:
    """What the exponentials of differences in η are, and the logarithm of the base to take."""
    if regression.curve:
        return f"{ratio_name(regression)}s", 1.0
    if log := logarithm(regression):
        return f"ratios of {log.geometric(is_shifted=True)}", log.unit
    warn(
        "The exponentials of differences are ratios only if the column "
        f"{regression.matrices.formula.response} holds logarithms. For the ratios of its means, "
        "add scale='response'."
    )
    return "exponentials of differences", 1.0


def _is_categorical(regression: Regression) -> bool:
    return bool(regression.curve and regression.curve.is_categorical)


def _plain(node: Node) -> Node:
    """Without the calls that change nothing."""
    node = bare(node)
    is_wrapped = isinstance(node, Call) and node.function in ("I", "as.numeric", "float")
    return _plain(node.arguments[0]) if isinstance(node, Call) and is_wrapped else node


def _number(node: Node) -> float:
    """NaN unless it is a number that is written out."""
    node = bare(node)
    return node.value if isinstance(node, Literal) and isinstance(node.value, float) else math.nan
