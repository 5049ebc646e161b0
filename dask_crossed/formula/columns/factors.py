"""Fixed factors: their levels, the order of those, and their contrasts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
from formulaic.transforms import contrasts

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError, some_of
from dask_crossed.formula.columns.doubts import on_missing, on_type
from dask_crossed.formula.parsing.arguments import constant, constants, options, truth
from dask_crossed.formula.parsing.syntax import Call, Name, Node

MAX_COLUMNS = 1000
# The functions that make a factor, and their options.
FACTOR_FUNCTIONS = {
    "factor": ("levels", "ordered"),
    "as.factor": ("levels",),
    "ordered": ("levels",),
    "as.ordered": (),
    "C": ("contrasts", "levels"),
    "relevel": ("ref",),
}

_CONTRASTS = {
    "contr.treatment": contrasts.TreatmentContrasts,
    "contr.sum": contrasts.SumContrasts,
    "contr.helmert": contrasts.HelmertContrasts,
    "contr.poly": contrasts.PolyContrasts,
}
_CONTRASTS |= {name.removeprefix("contr.").capitalize(): kind for name, kind in _CONTRASTS.items()}


def level_name(value: object) -> str:
    """One spelling for a level whatever its type, so that 7, 7.0 and "7" match."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _plain_band(name: str) -> str:
    """Pandas spells one band as (1, 2] or as (1.0, 2.0], by the type of its breaks."""
    return re.sub(r"\.0(?=[,)\]])", "", name) if re.fullmatch(r"[(\[]\S+, \S+[)\]]", name) else name


class Coded(NamedTuple):
    """A column as its distinct values, and each record's position among them."""

    values: pa.Array
    positions: np.ndarray

    @classmethod
    def of(cls, column: pa.Array) -> "Coded":
        coded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
        positions = coded.indices.to_numpy()
        used = np.bincount(positions, minlength=len(coded.dictionary)) > 0
        return cls(coded.dictionary.filter(used), (np.cumsum(used) - 1)[positions])

    def names(self) -> list[str]:
        return list(map(level_name, self.values.to_pylist()))


@dataclass(frozen=True)
class Seen:
    """The levels that some records have.

    Attributes
    ----------
    values
        Each level's value, by name; None if the column turned out to be no factor.
    orders, is_ordered
        The category orders that came with them, and whether one was declared to be a ranking.
    """

    term: str
    values: dict[str, object] | None
    orders: frozenset[tuple[str, ...]] = frozenset()
    is_ordered: bool = False

    def __post_init__(self) -> None:
        self.check_count(self.term, list((self.values or {}).values()))

    @classmethod
    def check_count(cls, term: str, levels: Sequence[object]) -> None:
        """Refuse too many levels."""
        if len(levels) > MAX_COLUMNS:
            doubt = on_type(term, [level for level in levels if isinstance(level, str)])
            raise too_many_columns(f"The levels of {term}", f" {doubt}" if doubt else "")

    @classmethod
    def of(cls, term: str, column: pa.Array) -> Self:
        found = Coded.of(column)
        cls.check_count(term, found.values[: MAX_COLUMNS + 1].to_pylist())
        has_order = pa.types.is_dictionary(column.type)
        orders = [tuple(map(level_name, column.dictionary.to_pylist()))] if has_order else []
        values = {level_name(x): x for x in found.values.to_pylist()}
        return cls(term, values, frozenset(orders), has_order and column.type.ordered)

    def __add__(self, other: Self) -> Self:
        if self.values is None and other.values is None:
            return self
        if self.values is None or other.values is None:
            raise CrossedError(
                f"{self.term} holds numbers in one part of the data and text in another. Cast it "
                "to one type."
            )
        values, orders = self.values | other.values, self.orders | other.orders
        return type(self)(self.term, values, orders, self.is_ordered or other.is_ordered)

    def in_order(self) -> list[str]:
        """By the categories if all parts of the data agree on them, and else by value."""
        values = self.values or {}
        orders = [[name for name in order if name in values] for order in self.orders]
        longest = max(orders, key=len, default=[])
        rank = {name: i for i, name in enumerate(longest)}
        if len(rank) == len(values) and all(o == sorted(o, key=rank.__getitem__) for o in orders):
            return longest
        numeric = {name: x for name, x in values.items() if isinstance(x, int | float)}
        return sorted(values, key=lambda name: (numeric.get(name, 0), name))


@dataclass(frozen=True)
class Factor:
    """What a formula says of a factor: an order of levels, a baseline, a kind of contrasts."""

    term: str
    column: Node
    order: Sequence[str] | None = None
    baseline: str | None = None
    contrast: str = "contr.treatment"

    @classmethod
    def of(cls, node: Node, term: str) -> Self:
        if not (isinstance(node, Call) and node.function in FACTOR_FUNCTIONS):
            return cls(term, node)
        given = options(node, FACTOR_FUNCTIONS[node.function])
        inner = cls.of(node.arguments[0], term)
        order = list(map(level_name, constants(given["levels"]))) if "levels" in given else None
        contrast, baseline = inner.contrast, given.get("ref")
        is_ordered = node.function in ("ordered", "as.ordered")
        if is_ordered or ("ordered" in given and truth(given["ordered"])):
            contrast = "contr.poly"  # as in R
        if kind := given.get("contrasts"):
            call = Call(kind.name, ()) if isinstance(kind, Name) else kind
            if not isinstance(call, Call) or call.function not in _CONTRASTS:
                raise CrossedError(
                    f"In {node}, the contrasts must be one of {', '.join(_CONTRASTS)}."
                )
            contrast = call.function
            is_treatment = _CONTRASTS[contrast] is contrasts.TreatmentContrasts
            bases = options(call, ("base", "reference") if is_treatment else (), skip=0)
            baseline = next(iter(bases.values()), None)
        first = level_name(constant(baseline)) if baseline else inner.baseline
        return cls(term, inner.column, order or inner.order, first, contrast)

    def levels(self, seen: Seen) -> list[str]:
        """The levels that have records, with the baseline first."""
        found = seen.in_order()
        if unlisted := [name for name in found if name not in (self.order or found)]:
            remedy = on_missing(unlisted[:1]) or "Add it."
            raise CrossedError(f"{self.term} does not list the level {unlisted[0]!r}. {remedy}")
        levels = [name for name in dict.fromkeys(self.order or found) if name in found]
        if self.baseline is not None and self.baseline not in levels:
            raise CrossedError(
                f"{self.term} names a baseline that has no records. The levels are "
                f"{some_of(levels)}."
            )
        if len(levels) < 2:
            raise CrossedError(
                f"{self.term} has only the level {levels[0]!r}, so there is nothing to compare. "
                "Leave it out of the formula."
            )
        return sorted(levels, key=lambda name: name != self.baseline)

    def codes(self, column: pa.Array, levels: Sequence[str]) -> Floats:
        """Each record's position among the levels."""
        found = Coded.of(column)
        known = {name: i for i, name in enumerate(levels)}
        if not known.keys() >= set(names := found.names()):
            bands = {_plain_band(name): name for name in levels}
            names = [x if x in known else bands.get(_plain_band(x), x) for x in names]
        if new := [name for name in names if name not in known]:
            raise CrossedError(
                f"{self.term} has the level {new[0]!r}, which the fit did not: it had "
                f"{some_of(levels)}. Leave those records out, or fit it as a group, with (1 | ...)."
            )
        return np.array([known[name] for name in names], float).take(found.positions)

    def coding(self, levels: Sequence[str], reduced: bool) -> tuple[list[str], Floats]:
        """The names of the columns that stand for the factor, and each level's line of them."""
        kind = _CONTRASTS[self.contrast]()
        matrix = kind.get_coding_matrix(list(levels), reduced_rank=reduced)
        pattern = kind.get_factor_format(list(levels), reduced_rank=reduced)
        names = [pattern.format(name=self.term, field=field) for field in matrix.columns]
        return names, matrix.to_numpy(float)


def too_many_columns(cause: str, remedy: str = "") -> CrossedError:
    """The error for a formula that is too wide."""
    return CrossedError(
        f"{cause} would make more than {MAX_COLUMNS:,} fixed columns. Fit a factor with many "
        f"levels as a group, with (1 | g), or use fewer interactions.{remedy}"
    )
