"""Factors and indicators that a formula makes of other columns: cut, interaction and dummy."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError, some_of
from dask_crossed.formula.columns.factors import Coded, Factor, Seen, level_name
from dask_crossed.formula.parsing.arguments import constant, constants, options, text, whole_number
from dask_crossed.formula.parsing.syntax import Call, Node, bare

DERIVED_FACTORS = ("cut", "interaction")
_INFINITIES = {
    f"{sign}{word}": float(f"{sign}inf") for sign in ("", "-") for word in ("Inf", "inf", "np.inf")
}
_MOST_DIGITS = 17


@dataclass(frozen=True)
class Cut:
    """R's cut: the band between two breaks that each number is in."""

    call: Call
    breaks: Sequence[float]
    labels: Sequence[str]
    right: bool
    include_lowest: bool

    @classmethod
    def of(cls, call: Call) -> Self:
        given = options(call, ("breaks", "labels", "include.lowest", "right", "dig.lab"))
        listed = given.get("breaks")
        items = listed.arguments if isinstance(listed, Call) else ()
        values = [_INFINITIES.get(str(item)) or constant(item) for item in items]
        breaks = sorted({value for value in values if isinstance(value, float)})
        is_list = isinstance(listed, Call) and listed.function in ("c", "[", "(")
        if not is_list or len(breaks) < max(len(values), 2):
            raise CrossedError(
                f"{call} needs its breaks as a list of different numbers, as in "
                "cut(x, c(-Inf, 0, 10, Inf))."
            )
        right = bool(constant(given["right"])) if "right" in given else True
        closed = "include.lowest" in given and bool(constant(given["include.lowest"]))
        labels = _band_names(breaks, right, closed, whole_number(given, "dig.lab", 3, _MOST_DIGITS))
        if "labels" in given:
            labels = list(map(level_name, constants(given["labels"])))
            if not len(labels) == len(set(labels)) == len(breaks) - 1:
                raise CrossedError(f"{call} needs {len(breaks) - 1} different labels, one a band.")
        return cls(call=call, breaks=breaks, labels=labels, right=right, include_lowest=closed)

    def __call__(self, x: Floats) -> pa.Array:
        bands = np.searchsorted(self.breaks, x, side="left" if self.right else "right") - 1
        last = len(self.labels) - 1
        if self.include_lowest:
            bands[x == self.breaks[0]], bands[x == self.breaks[-1]] = 0, last
        if (outside := x[(bands < 0) | (bands > last)]).size:
            raise CrossedError(
                f"{self.call} has no band for {outside[0]:g}. Widen the breaks, if need be to -Inf "
                "and Inf, or filter those records out."
            )
        return pa.DictionaryArray.from_arrays(bands, self.labels, ordered=True)


def _band_names(breaks: Sequence[float], right: bool, closed: bool, digits: int) -> list[str]:
    """With as many digits as tell the breaks apart."""
    while len(set(ends := [f"{x:.{digits}g}".replace("inf", "Inf") for x in breaks])) < len(ends):
        digits += 1
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if closed:
        outer = 0 if right else -1
        names[outer] = f"[{names[outer][1:-1]}]"
    return names


@dataclass(frozen=True)
class Interaction:
    """R's interaction: a level for each combination that has records."""

    call: Call
    separator: str

    @classmethod
    def of(cls, call: Call) -> Self:
        if not call.arguments:
            raise CrossedError(f"{call} needs the columns to combine, as in interaction(a, b).")
        given = options(call, ("sep", "drop"), skip=len(call.arguments))
        return cls(call, text(given["sep"]) if "sep" in given else ".")

    def __call__(self, columns: Sequence[pa.Array]) -> pa.Array:
        cells, positions = self._cells(columns)
        return pa.array(list(cells), pa.large_string()).take(positions)

    def seen(self, term: str, columns: Sequence[pa.Array]) -> Seen:
        parts = map(Seen.of, map(str, self.call.arguments), columns)
        return Combinations(term, dict(self._cells(columns)[0]), parts=tuple(parts))

    def _cells(self, columns: Sequence[pa.Array]) -> tuple[dict[str, tuple[str, ...]], np.ndarray]:
        """The levels in each combination, by its name; and each record's position among those."""
        cells: list[tuple[str, ...]] = [()]
        positions = np.zeros(len(columns[0]), np.int64)
        for part in map(Coded.of, columns):
            names = part.names()
            pairs, positions = Coded.of(pa.array(positions * len(names) + part.positions))
            cells = [(*cells[k // len(names)], names[k % len(names)]) for k in pairs.to_pylist()]
        named = {self.separator.join(cell): cell for cell in cells}
        if len(named) < len(cells):
            raise _same_name(str(self.call))
        return named, positions


@dataclass(frozen=True)
class Combinations(Seen):
    """The levels of an interaction. The value of each is the names of its parts' levels."""

    parts: tuple[Seen, ...] = ()

    def __add__(self, other: Self) -> Self:
        mine, theirs = self.values or {}, other.values or {}
        if any(theirs.get(name, cell) != cell for name, cell in mine.items()):
            raise _same_name(self.term)
        parts = tuple(a + b for a, b in zip(self.parts, other.parts, strict=True))
        return type(self)(self.term, mine | theirs, parts=parts)

    def in_order(self) -> list[str]:
        """The first part changes fastest, as in R."""
        ranks = [{name: i for i, name in enumerate(part.in_order())} for part in self.parts]

        def place(name: str) -> list[int]:
            cell = (self.values or {})[name]
            assert isinstance(cell, tuple)
            return [rank[level] for rank, level in zip(ranks, cell, strict=True)][::-1]

        return sorted(self.values or {}, key=place)


def _same_name(term: str) -> CrossedError:
    return CrossedError(f"{term} gives two combinations one name. Choose another sep=, as '_'.")


@dataclass(frozen=True)
class Dummy:
    """lme4's dummy: a column of 0 and 1 for each listed level, or else for all but the first."""

    call: Call
    listed: Sequence[str] | None

    @classmethod
    def of(cls, node: Node) -> Self | None:
        """The indicators that this node calls for, if any."""
        if not (isinstance(node, Call) and node.function == "dummy"):
            return None
        given = options(node, ("levelsToKeep",)).get("levelsToKeep")
        return cls(node, list(map(level_name, constants(given))) if given else None)

    @property
    def factor(self) -> Factor:
        return Factor.of(bare(self.call.arguments[0]), str(self.call))

    def learn(self, seen: Seen) -> list[str]:
        """The state, which is all the factor's levels."""
        levels = self.factor.levels(seen)
        if absent := [name for name in self.listed or () if name not in levels]:
            raise CrossedError(
                f"{self.call} names the level {absent[0]!r}, which has no records. The levels "
                f"are {some_of(levels)}."
            )
        return levels

    def kept(self, levels: Sequence[str]) -> Sequence[str]:
        return self.listed or levels[1:]

    def __call__(self, column: pa.Array, levels: Sequence[str]) -> Floats:
        positions = list(map(levels.index, self.kept(levels)))
        return np.equal.outer(self.factor.codes(column, levels), positions).astype(float)
