"""The passes of a generalised model over its coded records, which give it new weights."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.engine.cluster import large_inputs
from dask_crossed.engine.graph import Largest, add_up, task
from dask_crossed.engine.resident import Resident
from dask_crossed.formula.columns.responses import MAX_CATEGORIES
from dask_crossed.mixed.preparing.working_columns import WorkingColumns
from dask_crossed.records.coding import CodedShard, CodedShards, level_slices
from dask_crossed.records.columns import WhiteColumns
from dask_crossed.records.cross_products import shard_bytes, weighted_shard
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.solvers.equations import Equations
from dask_crossed.solvers.shard import CHUNK_NUMBERS, Shard

_Totals = TypeVar("_Totals", covariant=True)
_Messages = TypeVar("_Messages")
# Gives η for each y, cut off where it no longer matters.
Clip = Callable[[Floats, Floats], Floats]


class Renew(Protocol[_Totals, _Messages]):
    """Makes the working model's records. The totals and the messages of all pieces are added up."""

    @property
    def working_columns(self) -> WorkingColumns: ...

    def no_messages(self) -> _Messages:
        """They are as large as the other groups, so a shard's pieces all add to the same."""

    def __call__(self, coded: CodedShard, messages: _Messages) -> tuple[CodedShard, _Totals]: ...


class ResponseSummary(NamedTuple):
    """What a family needs to know of all the responses y, whose weights are w.

    Attributes
    ----------
    shares
        If y holds the numbers of categories, each one's share of the weight.
    has_fractions
        Whether some y is no whole number.
    n_inexact
        For how many of those wy is none either.
    """

    weight: float
    mean: float
    least: float
    most: float
    shares: Floats
    has_fractions: bool
    n_inexact: int


class _Sums(NamedTuple):
    weight: float
    total: float
    negated_least: Largest
    most: Largest
    by_category: Floats
    n_fractions: int
    n_inexact: int
    longest_row: Largest


class Reweigher:
    """Runs those passes, and counts them with the solver's. Making it takes one, for `summary`."""

    def __init__(self, coded: CodedShards, columns: WhiteColumns) -> None:
        self.columns, self.layout, self._coded = columns, coded.layout, coded
        self.n, self.n_levels = coded.n, (coded.n_absorbed, *coded.layout.counts)
        self._records: Resident[CodedShard] = Resident(coded.runner, coded.parts)
        sums = self._records.total("responses", partial(_sums, columns))
        self._longest_row = sums.longest_row.value
        weight = sums.weight or 1.0
        self.summary = ResponseSummary(
            weight=sums.weight,
            mean=sums.total / weight,
            least=-sums.negated_least.value,
            most=sums.most.value,
            shares=np.trim_zeros(sums.by_category, "b") / weight,
            has_fractions=sums.n_fractions > 0,
            n_inexact=sums.n_inexact,
        )

    @property
    def n_passes(self) -> int:
        return self._records.n_passes

    def reweigh(
        self, renew: Renew[_Totals, _Messages], keeps_records: bool
    ) -> tuple[Equations, _Totals, _Messages, CodedShards | None]:
        """One pass: the working model's equations, the sums, and if asked its records too."""
        coded, runner, columns = self._coded, self._records.quiet_runner, renew.working_columns
        function = partial(_reweighed, self.layout, renew, keeps_records)
        made, sums = self._records.tasks("renew", function, term=itemgetter(2))
        keep = [task("shard", itemgetter(0), part) for part in made]
        n_bytes = shard_bytes(coded, columns)
        if keeps_records:
            keep += [task("working", itemgetter(1), part) for part in made]
            n_bytes += coded.n * 8 * (columns.n_values + len(self.layout))
        self._records.count_pass()
        with large_inputs():
            (products, totals, messages), kept = runner.run(
                "", sums, keep=keep, bulky=runner.is_bulky(n_bytes)
            )
        shards, records = self._records.beside(kept[: len(made)]), kept[len(made) :]
        equations = products.equations(coded, shards, self.columns.width, is_scale_known=True)
        working = coded._replace(parts=records) if keeps_records else None
        return equations, totals, messages, working

    def bound_on_moves(self, steps: Floats) -> Floats:
        """No η moves further with this step of β, or with each of these columns. No pass."""
        return np.asarray(self._longest_row * np.linalg.norm(steps, axis=0))

    def largest_move(self, start: Floats, target: Floats, clipped: Clip) -> float:
        """How far any record's `clipped` fixed part of η moves between two values of β."""
        ends = np.column_stack([start, target])
        of_shard = partial(_largest_move, self.columns, ends, clipped)
        return self._records.total("moves", of_shard).value

    def information_along(
        self, renew: Renew[object, Any], directions: Floats, limits: Floats
    ) -> Floats:
        """Σ w Δη² along each direction of β: of records that move beyond its limit, and of all."""
        of_shard = partial(_information_along, renew, directions, limits)
        return self._records.total("separation", of_shard)


def _reweighed(
    layout: EffectsLayout,
    renew: Renew[object, Any],
    keeps_records: bool,
    coded: CodedShard,
) -> tuple[Shard, CodedShard | None, object]:
    """A shard of the working model, its records if they are kept, and the sums for the client."""
    columns, messages = renew.working_columns, renew.no_messages()
    totals, values = [], np.empty((columns.n_values, len(coded.values) * keeps_records)).T

    def renewed() -> Iterator[CodedShard]:
        start = 0
        for piece in coded.pieces():
            working, more = renew(piece, messages)
            totals.append(more)
            if keeps_records:
                values[start:][: len(piece.values)] = working.values
            start += len(piece.values)
            yield working

    shard, products = weighted_shard(layout, columns, coded, renewed())
    records = replace(coded, values=values) if keeps_records else None
    return shard, records, (products, add_up(totals), messages)


def _sums(columns: WhiteColumns, coded: CodedShard) -> _Sums:
    y, weights = columns.raw.observations(coded.values)
    counted, is_fraction = y[weights > 0], y != np.round(y)
    successes = weights[is_fraction] * y[is_fraction]
    categories = np.clip(y, 0, MAX_CATEGORIES - 1).astype(np.intp)
    rows = map(columns.y, _chunks(coded, columns.width))
    lengths = (np.einsum("rp,rp->r", x, x).max(initial=0) for x in rows)
    return _Sums(
        weight=float(weights.sum()),
        total=float(weights @ y),
        negated_least=Largest(-float(counted.min(initial=np.inf))),
        most=Largest(float(counted.max(initial=-np.inf))),
        by_category=np.bincount(categories, weights, MAX_CATEGORIES).astype(float),
        n_fractions=len(successes),
        n_inexact=int((abs(successes - np.round(successes)) > 1e-3).sum()),
        longest_row=Largest(float(max(lengths)) ** 0.5),
    )


def _largest_move(columns: WhiteColumns, ends: Floats, clipped: Clip, coded: CodedShard) -> Largest:
    make, largest = columns.y.times(ends), 0.0
    for values in _chunks(coded, 2):
        y, _ = columns.raw.observations(values)
        before, after = clipped(y, make(values).T + columns.raw.offsets(values))
        largest = max(largest, abs(after - before).max(initial=0))
    return Largest(largest)


def _information_along(
    renew: Renew[object, Any],
    directions: Floats,
    limits: Floats,
    coded: CodedShard,
) -> Floats:
    columns, messages = renew.working_columns, renew.no_messages()
    sums, make = np.zeros((2, len(limits))), columns.given.y.times(directions)
    for piece in coded.pieces():
        for values in _chunks(renew(piece, messages)[0], len(limits)):
            squares = make(values) ** 2
            sums += columns.weights(values) @ np.array([squares * (squares > limits**2), squares])
    return sums


def _chunks(coded: CodedShard, n_columns: int) -> Iterator[Floats]:
    """The values of as many records at a time as stay in cache with so many columns."""
    for some in level_slices(coded.starts, max(CHUNK_NUMBERS // (n_columns + 1), 1000)):
        yield coded.values[coded.starts[some.start] : coded.starts[some.stop]]
