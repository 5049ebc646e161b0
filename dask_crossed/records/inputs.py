"""The columns that a formula reads, and what a batch of them holds."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.formula.columns.expressions import TIMES, State
from dask_crossed.formula.parsing.syntax import Name
from dask_crossed.formula.terms import Formula, Label
from dask_crossed.levels.index import Keys, combined_keys, combined_type
from dask_crossed.levels.tally import Tally
from dask_crossed.sources.batches import Batch
from dask_crossed.sources.columns import Column, Kind, MissingColumnError, Wanted
from dask_crossed.sources.labels import LabelType
from dask_crossed.sources.opening import opener
from dask_crossed.sources.source import Source


class CompleteRecords(NamedTuple):
    """Records that count: their labels by column and by group, and the other columns by name."""

    labels: Sequence[Keys]
    groups: Sequence[Keys]
    columns: dict[str, pa.Array]
    weights: Floats | None

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))


def label_column(label: Label, state: State) -> Column:
    """How one part of a group is read."""
    derive = partial(label.derive, state) if label.is_derived else None
    return Column(label.column, Kind.LABEL, derive=derive, has_fractions=label.is_factor)


def variable_columns(as_numbers: dict[str, bool], formula: Formula, state: State) -> list[Column]:
    """The numbers, then the covariates. New records may have text where the fit had times."""
    times = {*formula.time_columns(), *state.get(TIMES, ())}
    kinds = {name: Kind.QUANTITY if x else Kind.COVARIATE for name, x in as_numbers.items()}
    names = sorted(as_numbers, key=lambda name: not as_numbers[name])
    return [Column(name, Kind.TIME if name in times else kinds[name]) for name in names]


@dataclass(frozen=True)
class Inputs:
    """A formula, and the column of weights if there is one.

    Attributes
    ----------
    observe
        For a generalised model: checks the response, and gives each record's y and weight.
    clusters
        Further columns of labels, which are no groups.
    n_candidates
        The absorbed group is the largest of so many first ones. By default, of all.
    """

    formula: Formula
    weights: str | None
    observe: Callable[[str, Floats, Floats | None], tuple[Floats, Floats]] | None = None
    clusters: tuple[str, ...] = ()
    n_candidates: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.weights, str | None):
            raise CrossedError(
                f"weights names a column, and cannot be a {type(self.weights).__name__}. Add the "
                "weights to the data, and give that column's name."
            )

    @cached_property
    def labels(self) -> list[Label]:
        of_groups = (label for group in self.formula.groups for label in group.labels)
        return list(dict.fromkeys([*of_groups, *self._cluster_labels]))

    def cluster_keys(self, records: CompleteRecords) -> list[Keys]:
        return [records.labels[self.labels.index(label)] for label in self._cluster_labels]

    @property
    def _cluster_labels(self) -> list[Label]:
        return [Label(Name(name), name, is_factor=True) for name in self.clusters]

    @cached_property
    def wanted(self) -> list[Column]:
        """The labels, the weights, and the formula's other columns."""
        weights = [] if self.weights is None else [Column(self.weights, Kind.NUMBER)]
        labels = [label_column(label, {}) for label in self.labels]
        # The column behind a derived label is read as it is too, for the state to keep its zone.
        behind = {label.column: False for label in self.labels if label.is_derived}
        variables = variable_columns(behind | self.formula.columns(), self.formula, {})
        return [*labels, *weights, *variables]

    def read(self, batches: Iterable[Batch], tally: Tally) -> Iterator[CompleteRecords]:
        """The records of each batch, counted in the tally."""
        weighted = self.weights is not None
        names = [str(column.name) for column in self.wanted[len(self.labels) + weighted :]]
        for batch, keys in tally.watch(map(self._with_weight, batches) if weighted else batches):
            columns = dict(zip(names, batch.covariates, strict=True))
            groups = [
                combined_keys([keys[i] for i in some], [batch.types[i] for i in some])
                for some in self._positions
            ]
            weights = batch.numbers[0] if weighted else None
            yield CompleteRecords(keys, groups, columns, weights)

    def group_types(self, tally: Tally) -> tuple[LabelType, ...]:
        return tuple(combined_type([tally.types[i] for i in some]) for some in self._positions)

    @cached_property
    def _positions(self) -> list[list[int]]:
        return [list(map(self.labels.index, group.labels)) for group in self.formula.groups]

    def _with_weight(self, batch: Batch) -> Batch:
        """A record of weight 0 says nothing, and is dropped."""
        weights = batch.numbers[0]
        if (least := weights.min(initial=1)) > 0:
            return batch
        if least < 0:
            raise CrossedError(
                f"Column {self.weights!r} holds the negative weight {least:g}. A weight is how "
                "much a record counts, so correct it or leave the record out."
            )
        kept = np.flatnonzero(weights)
        return replace(
            batch,
            labels=tuple(array.take(kept) for array in batch.labels),
            numbers=tuple(array[kept] for array in batch.numbers),
            covariates=tuple(array.take(kept) for array in batch.covariates),
            n_dropped=batch.n_dropped + len(weights) - len(kept),
        )


def open_inputs(data: object, inputs: Inputs, more: Wanted = ()) -> tuple[Source, Inputs]:
    """Their columns, then any `more`. A name such as pi is the number, unless it is a column."""
    open_columns, formula = opener(data), inputs.formula
    try:
        return open_columns([*inputs.wanted, *more]), inputs
    except MissingColumnError:
        if not (names := formula.possible_constants()):
            raise
    parsed = Formula.parse(formula.text, formula.response.kind, names, formula.has_fixed_groups)
    inputs = replace(inputs, formula=parsed)
    return open_columns([*inputs.wanted, *more]), inputs
