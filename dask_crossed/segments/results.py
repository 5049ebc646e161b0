"""What a fit with `by` returns."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dask_crossed.errors import CrossedError, gathered_warnings, warn
from dask_crossed.formula.times.functions import TIME_FUNCTIONS
from dask_crossed.report.content import on_dropped
from dask_crossed.report.summary import Summary, number, summarise
from dask_crossed.segments import notes, plots
from dask_crossed.segments.shelf import Model, Shelf
from dask_crossed.sources.labels import to_pandas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SHOWN = 10


class Segments(Mapping[Any, Model]):
    """A mapping from each segment's label to its model, as an estimator gives with `by`.

    A label is a value, or a tuple of values if `by` has several entries. The labels are in order.
    A segment that could not be fitted is not among them, but in `failures`.

    Examples
    --------
    >>> data = dc.simulate(400, 100, 12_000, seed=0).compute()
    >>> data["half"] = ["even" if row % 2 == 0 else "odd" for row in data["row"]]
    >>> halves = dc.fit(data, "row", "col", "value", by="half")
    >>> {half: model.design.n_rows for half, model in halves.items()}
    {'even': 200, 'odd': 200}
    >>> list(halves.shares().columns)
    ['half', 'term', 'estimate', 'std_error', 'lower', 'upper']
    """

    def __init__(
        self,
        labels: pa.Table,
        shelf: Shelf[Model],
        failures: Mapping[int, str],
        warnings: Mapping[int, tuple[str, ...]],
        n_dropped: int,
    ) -> None:
        self._table, self._labels, self._shelf = labels, notes.labels_of(labels), shelf
        self._failures = dict(sorted(failures.items()))
        self._warnings = dict(sorted(warnings.items()))
        self._numbers = {label: i for i, label in enumerate(self._labels) if i not in failures}
        self._n_dropped = n_dropped

    @property
    def by(self) -> tuple[str, ...]:
        """The columns, or functions of time, that make the segments."""
        return tuple(self._table.column_names)

    @property
    def failures(self) -> dict[Any, str]:
        """For each segment that could not be fitted, its label and the reason."""
        return {self._labels[i]: message for i, message in self._failures.items()}

    @property
    def warnings(self) -> dict[Any, tuple[str, ...]]:
        """For each segment whose fit gave warnings, its label and those warnings."""
        return {self._labels[i]: tuple(messages) for i, messages in self._warnings.items()}

    @property
    def n_dropped(self) -> int:
        """How many records lacked a label, and so are in no segment."""
        return self._n_dropped

    def __getitem__(self, label: Hashable) -> Model:
        if label not in self._numbers and (failure := self.failures.get(label)):
            raise KeyError(f"{notes.named(self.by, label)} could not be fitted. {failure}")
        if label not in self._numbers:
            raise KeyError(f"There is no segment {label!r}. The first is {next(iter(self))!r}.")
        return self._shelf.get(self._numbers[label])

    def __contains__(self, label: object) -> bool:
        return label in self._numbers

    def __iter__(self) -> Iterator[Any]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def tidy(self, *args: Any, **options: Any) -> pd.DataFrame:
        """Gather every model's `tidy` in one table.

        Parameters
        ----------
        *args, **options
            As for the models' own `tidy`, such as `level`.

        Returns
        -------
        pandas.DataFrame
            With a column for each entry of `by`, and then those of the models' tables.
        """
        return self._stacked(lambda model: model.tidy(*args, **options))

    def shares(self, level: float = 0.95) -> pd.DataFrame:
        """Gather every model's shares of the variance in one table.

        Parameters
        ----------
        level : float
            The coverage aimed at.

        Returns
        -------
        pandas.DataFrame
            With a column for each entry of `by`, and `term, estimate, std_error, lower, upper`.

        Raises
        ------
        CrossedError
            For the models of `feols`, which have no shares.
        """
        if not self._has_shares:
            raise CrossedError(
                "The models of feols have no shares. Use tidy() for their coefficients, or "
                "decompose to split the variance."
            )
        return self._stacked(lambda model: model.shares(level).reset_index(names="term"))

    def plot(self, *, ax: "Axes | Sequence[Axes] | None" = None) -> "Figure":
        """Draw the shares with their 95% intervals, or for `feols` the coefficients.

        If just one entry of `by` is a time, they run along it, with a line for each value of the
        other entries. Otherwise the segments are listed from the top down.

        Parameters
        ----------
        ax : list of matplotlib.axes.Axes, optional
            Where to draw, with one for each term.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.shares() if self._has_shares else self.tidy()
        if table.empty:
            raise CrossedError("These models have no coefficients to draw. Plot one of them.")
        by = list(table.columns[: len(self.by)])
        times = [
            name for name, field in zip(by, self._table.schema, strict=True) if _is_time(field)
        ]
        what = "share of the variance" if self._has_shares else "coefficient"
        return plots.draw(ax, table, by, times[0] if len(times) == 1 else None, what)

    def to_dict(self) -> dict[str, Any]:
        """Gather every segment's figures and notes as values that JSON can hold.

        Returns
        -------
        dict
            With `by`, `n_dropped`, and the lists `segments` and `failures`. An item of either has
            its `label` and `warnings`, and the model's own `to_dict` as `model`, or a `message`.
        """

        def item(i: int) -> dict[str, Any]:
            parts = map(_plain, notes.parts_of(self._labels[i]))
            label = dict(zip(self.by, parts, strict=True))
            return {"label": label, "warnings": list(self._warnings.get(i, ()))}

        models = zip(self._numbers.values(), self._each(lambda x: x.to_dict()), strict=True)
        return {
            "by": list(self.by),
            "n_dropped": self.n_dropped,
            "segments": [item(i) | {"model": model} for i, model in models],
            "failures": [item(i) | {"message": text} for i, text in self._failures.items()],
        }

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()

    def __reduce__(self) -> tuple[object, ...]:
        stream = pa.BufferOutputStream()
        with pa.ipc.new_stream(stream, self._table.schema) as writer:
            writer.write(self._table)
        models = {i: self._shelf.get(i) for i in self._numbers.values()}
        labels = stream.getvalue().to_pybytes()
        return unpickle, (labels, models, self._failures, self._warnings, self._n_dropped)

    @property
    def _has_shares(self) -> bool:
        return hasattr(next(iter(self.values())), "shares")

    def _each(self, ask: Callable[[Any], Any]) -> list[Any]:
        """Each model's answer. All their warnings make one."""
        answers, warned = [], {}
        for label, model in self.items():
            with gathered_warnings() as messages:
                answers.append(ask(model))
            if messages:
                warned[label] = messages
        warn(*notes.on_warnings(self.by, warned, len(self)))
        return answers

    def _stacked(self, ask: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        tables = self._each(ask)
        stacked = pd.concat([x for x in tables if len(x)] or tables[:1], ignore_index=True)
        labels = self._table.take(np.repeat(list(self._numbers.values()), list(map(len, tables))))
        for i, (name, column) in enumerate(zip(self.by, labels.columns, strict=True)):
            while name in stacked:
                name = f"by_{name}"
            is_categorical = pa.types.is_dictionary(column.type)
            # Dates go as objects, since pandas can write Arrow's to Parquet but not read them back.
            is_plain = is_categorical or pa.types.is_date(column.type)
            stacked.insert(i, name, column.to_pandas() if is_plain else to_pandas(column))
        return stacked

    def _notes(self) -> Iterator[str]:
        yield from on_dropped(self.n_dropped, f"no {' or no '.join(self.by)}")
        yield from notes.on_failures(self.by, self.failures, len(self._labels))
        yield from notes.on_warnings(self.by, self.warnings, len(self._labels), "; see .warnings")

    def _summary(self) -> Summary:
        models: dict[Hashable, Any] = dict(islice(self.items(), _MOST_SHOWN))
        has_shares = self._has_shares
        with gathered_warnings():  # which are about intervals, and none is shown
            figures = [
                model.shares()["estimate"] if has_shares else model.coefficients
                for model in models.values()
            ]
        terms = list(dict.fromkeys(term for some in figures for term in some.index))
        lines = [[", ".join(self.by), "records", *terms]]
        for (label, model), some in zip(models.items(), figures, strict=True):
            name = ", ".join(map(str, notes.parts_of(label)))
            lines.append([name, f"{model.design.n:,}", *map(number, some.reindex(terms))])
        kind, more = type(next(iter(models.values()))).__name__, len(self) - len(models)
        count = f"{len(self):,} segment{'s' * (len(self) > 1)}"
        return summarise(
            f"{count} by {' and '.join(self.by)}, each with a {kind}",
            "Shares of the variance" if has_shares else "Coefficients",
            [lines],
            [f"And {more:,} more, which tidy() lists."] * (more > 0),
            list(self._notes()),
        )


def unpickle(
    labels: bytes,
    models: Mapping[int, Model],
    failures: Mapping[int, str],
    warnings: Mapping[int, tuple[str, ...]],
    n_dropped: int,
) -> Segments[Model]:
    """What every pickle of `Segments` calls. Its module, name and arguments must never change."""
    shelf: Shelf[Model] = Shelf()
    for i, model in models.items():
        shelf.put(i, model)
    return Segments(pa.ipc.open_stream(labels).read_all(), shelf, failures, warnings, n_dropped)


def _is_time(field: pa.Field) -> bool:
    is_part = pa.types.is_integer(field.type) and field.name.partition("(")[0] in TIME_FUNCTIONS
    return bool(is_part or pa.types.is_date(field.type) or pa.types.is_timestamp(field.type))


def _plain(part: object) -> object:
    if isinstance(part, bytes):
        return part.decode(errors="backslashreplace")
    if hasattr(part, "isoformat"):
        return part.isoformat()
    return part if isinstance(part, str | int | float) else str(part)
