"""The two readings of new records, with the model's formula state and its kind of labels."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.arrays import Floats, Mask
from dask_crossed.engine.graph import running_merge
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError
from dask_crossed.formula.columns.expressions import State
from dask_crossed.levels.copies import Copies
from dask_crossed.levels.index import Keys, LabelIndex
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.tally import Tally, data_changed
from dask_crossed.mixed.updating.fingerprints import NO_FILE
from dask_crossed.mixed.updating.held import Held
from dask_crossed.records.coding import CodedShards, Coding, shard_records
from dask_crossed.records.columns import RawColumns
from dask_crossed.records.inputs import Inputs, label_column, variable_columns
from dask_crossed.records.survey import column_checksums, seen_by
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.sources.batches import Batch
from dask_crossed.sources.columns import Column, Kind
from dask_crossed.sources.inspecting import as_typed
from dask_crossed.sources.labels import LabelType, is_text, shown_type
from dask_crossed.sources.matching import Matcher
from dask_crossed.sources.opening import Files, is_paths, open_source
from dask_crossed.sources.source import Source, for_folding


@dataclass(frozen=True)
class _FittedInputs(Inputs):
    """The fit's columns, of which those that held times are read as they were then."""

    state: State = field(default_factory=dict)

    @cached_property
    def wanted(self) -> list[Column]:
        weights = [] if self.weights is None else [Column(self.weights, Kind.NUMBER)]
        behind = {label.column: False for label in self.labels if label.is_derived}
        variables = variable_columns(behind | self.formula.columns(), self.formula, self.state)
        return [*(label_column(label, self.state) for label in self.labels), *weights, *variables]


def raw_columns(held: Held) -> RawColumns:
    """What makes a record's values."""
    matrices, observe = held.matrices, held.family.observe if held.family else None
    inputs = _FittedInputs(matrices.formula, held.weights, observe, state=matrices.state)
    return RawColumns(inputs, matrices, [group.number for group in held.groups])


def open_records(data: object, raw: RawColumns) -> Source:
    """Those that lack no column."""
    data = Files(data) if is_paths(data) else data
    data = as_typed(data) if isinstance(data, Files) else data
    return open_source(data, raw.inputs.wanted).records("drop")


class Arrivals(NamedTuple):
    """What the first reading finds.

    Attributes
    ----------
    labels
        The levels of each group but the absorbed one.
    checksums
        As in `Survey`.
    """

    n: int
    tally: Tally
    labels: list[pa.Array]
    checksums: Counter[str]
    copies: Copies


@dataclass(frozen=True)
class NewRecords:
    """Reads new records. It has a matcher for each of the inputs' columns of labels."""

    raw: RawColumns
    matchers: Sequence[Matcher]

    @classmethod
    def of(cls, raw: RawColumns, levels: Levels) -> "NewRecords":
        groups = raw.inputs.formula.groups
        labels = [label for group in groups for label in group.labels]
        found = list(chain(*levels.matchers([x.column for x in labels], range(len(groups)))))
        return cls(raw, [found[labels.index(label)] for label in raw.inputs.labels])

    def survey(self, source: Source, runner: Runner) -> Arrivals:
        """The first reading."""
        read = partial(self._survey, source.names)
        parts = [source.tasks("survey", read, some) for some in for_folding(source, runner)]
        merged = running_merge("survey", _merge, parts, runner.threads)
        found: Arrivals = runner.run("survey", merged, watch=parts).fetched
        return found._replace(labels=[labels.sort() for labels in found.labels])

    def code(self, source: Source, runner: Runner, found: Arrivals) -> CodedShards:
        """The second."""
        coding = Coding(
            read=self._values,
            labels=found.labels,
            layout=EffectsLayout(tuple(map(len, found.labels)), tuple(self.raw.widths[1:])),
            n=found.n,
            n_values=self.raw.n_values,
            on_unknown_label=data_changed,
        )
        coded, tally, _ = shard_records(source, runner, coding, lambda _: 0)
        found.tally.check_same(tally)
        return coded

    def _values(
        self, batches: Iterable[Batch], tally: Tally
    ) -> Iterator[tuple[list[Keys], Floats]]:
        return self.raw.read(map(self._matched, batches), tally)

    def _survey(self, names: tuple[str, ...], batches: Iterable[Batch]) -> Arrivals:
        inputs, tally, copies, n = self.raw.inputs, Tally(names), Copies(), 0
        indexes = {k: LabelIndex() for k in self.raw.order[1:]}
        checksums: Counter[str] = Counter()
        for records in inputs.read(seen_by(copies, inputs, map(self._matched, batches)), tally):
            n += records.size
            checksums.update(column_checksums(inputs, records))
            for k, index in indexes.items():
                index.add(records.groups[k].used())
        return Arrivals(n, tally, [index.labels() for index in indexes.values()], checksums, copies)

    def _matched(self, batch: Batch) -> Batch:
        if not len(batch):
            return batch
        keys, types = zip(*map(_match, self.matchers, batch.labels, batch.types), strict=True)
        spans = tuple((path or NO_FILE, n) for path, n in batch.spans or [(None, len(batch))])
        batch = replace(batch, labels=keys, types=types, spans=spans)
        # Among numbers, a label such as NA proves to be a gap.
        gaps = {m.name: x for m, x in zip(self.matchers, keys, strict=True) if x.null_count}
        if not gaps:
            return batch
        is_kept = np.all([x.is_valid().to_numpy(zero_copy_only=False) for x in gaps.values()], 0)
        return replace(_some(batch, is_kept), incomplete=batch.incomplete.union(gaps))


def _match(matcher: Matcher, keys: pa.Array, given: LabelType) -> tuple[pa.Array, LabelType]:
    """The keys as the fit has them, and a type that holds both its labels and these."""
    fitted, name = matcher.fitted, matcher.name
    if pa.types.is_integer(fitted.arrow) and pa.types.is_integer(given.arrow):
        return keys, fitted.merge(given, name)
    keys, is_unlike = matcher.from_keys(keys, given)
    if is_unlike is not None and is_unlike.true_count:
        raise CrossedError(
            f"Column {name!r} has {given.arrow} labels that the fit's type, {fitted.arrow}, cannot "
            "hold. Convert or correct them, or fit again."
        )
    if pa.types.is_integer(fitted.arrow):
        is_negative = bool(pc.any(pc.less(keys, 0)).as_py())
        is_unsigned = is_negative and is_text(given.arrow) and fitted.arrow == pa.uint64()
        own = LabelType(pa.uint64() if is_unsigned else pa.int64(), is_negative)
        return keys, fitted.merge(own, name)
    if is_text(fitted.arrow) and not is_text(given.arrow):
        try:
            keys.cast(pa.large_string())
        except pa.ArrowInvalid:
            return keys, LabelType(shown_type(pa.binary()))
    return keys, fitted


def _some(batch: Batch, is_kept: Mask) -> Batch:
    paths, sizes = zip(*batch.spans, strict=True)
    ends = np.append(0, np.cumsum(is_kept))[np.cumsum(sizes)]
    return replace(
        batch,
        labels=tuple(array.filter(is_kept) for array in batch.labels),
        numbers=tuple(array[is_kept] for array in batch.numbers),
        covariates=tuple(array.filter(is_kept) for array in batch.covariates),
        n_dropped=batch.n_dropped + len(batch) - int(ends[-1]),
        spans=tuple(zip(paths, np.diff(ends, prepend=0).tolist(), strict=True)),
    )


def _merge(parts: Sequence[Arrivals]) -> Arrivals:
    filled = [part for part in parts if part.n] or parts[:1]
    by_group = zip(*(part.labels for part in filled), strict=True)
    return Arrivals(
        n=sum(part.n for part in parts),
        tally=Tally.merge([part.tally for part in parts]),
        labels=[pa.concat_arrays(pieces).unique() for pieces in by_group],
        checksums=sum((part.checksums for part in parts), Counter[str]()),
        copies=Copies.merge([part.copies for part in parts]),
    )
