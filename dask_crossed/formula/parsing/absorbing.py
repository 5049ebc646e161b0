"""fixest's formulas, ``y ~ x | a + b^c``, in which the groups of fixed effects follow a bar."""

import re

from dask_crossed.errors import CrossedError
from dask_crossed.formula.parsing.syntax import Literal, Node, Operation, Sum, bare

_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")


def refuse_extensions(text: str) -> None:
    """Those parts of fixest's grammar that we lack. They would not even parse."""
    plain = _QUOTED.sub("_", text)
    if plain.count("~") > 1:
        raise CrossedError(
            "Instruments are not supported, so a formula has only one ~. For two-stage least "
            "squares, use pyfixest."
        )
    if re.search(r"\|.*\w\s*\[", plain, re.DOTALL):
        raise CrossedError(
            "Slopes within groups, such as a[x], are not supported. For a factor with few levels, "
            "write x:a before the bar. For many, use lmer with (x | a)."
        )


def split_at_bar(right: Node) -> tuple[Node, list[Operation]]:
    """The covariates, and each group as the term ``1 | group``."""
    if not (isinstance(right, Operation) and right.operator == "|"):
        raise CrossedError(
            "The groups of fixed effects follow one bar, without parentheses, as in 'y ~ x | "
            "worker + firm', and there must be at least one. For random terms such as (1 | firm), "
            "use lmer."
        )
    covariates, groups = right.operands
    if isinstance(covariates, Operation) and covariates.operator == "|":
        raise CrossedError(
            "The formula has two bars. Join the groups with +, as in 'y ~ x | a + b'."
        )
    groups = bare(groups)
    is_sum = isinstance(groups, Sum) and "-" not in groups.signs
    parts = groups.operands if isinstance(groups, Sum) and is_sum else (groups,)
    return covariates, [Operation("|", (Literal(1.0, "1"), _with_colons(part))) for part in parts]


def _with_colons(node: Node) -> Node:
    if isinstance(node := bare(node), Operation) and node.operator in ("^", ":"):
        return Operation(":", tuple(map(_with_colons, node.operands)))
    return node
