"""The first reading: the formula's state, the groups' levels, and which group is the largest."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from dask.utils import format_bytes

from dask_crossed.arrays import Ints
from dask_crossed.engine.graph import running_merge, task
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError, warn
from dask_crossed.formula import state as learning
from dask_crossed.formula.columns.expressions import Scope, State
from dask_crossed.formula.columns.responses import Response
from dask_crossed.formula.matrix import Matrices
from dask_crossed.formula.parsing.syntax import Node
from dask_crossed.formula.untidy import NearMisses, near_misses, tested_texts, text_warnings
from dask_crossed.levels.copies import Copies, Fingerprint
from dask_crossed.levels.index import Keys, LabelIndex, joint_words
from dask_crossed.levels.places import table_limit
from dask_crossed.levels.tally import Tally, column_words, joint_checksum
from dask_crossed.records.counts import record_counts
from dask_crossed.records.covariates import Covariate, covariates_of, merged_covariates
from dask_crossed.records.inputs import CompleteRecords, Inputs
from dask_crossed.sources.batches import Batch
from dask_crossed.sources.labels import is_bytes
from dask_crossed.sources.source import Source, for_folding


class Survey(NamedTuple):
    """What is known before the records are coded.

    Attributes
    ----------
    labels
        Each group's levels, sorted. None for the largest, whose levels stay on the workers.
    checksums
        For each column, a checksum of its pairs with the response.
    files
        The fingerprint of each file's records, by its path. Empty if the source is no files.
    """

    matrices: Matrices
    n: int
    tally: Tally
    labels: Sequence[pa.Array | None]
    checksums: dict[str, int]
    covariates: list[Covariate]
    files: dict[str, Fingerprint]


@dataclass(frozen=True)
class _Found:
    """As `Survey`, for some records. Here labels are None once they outgrow the memory."""

    n: int
    tally: Tally
    findings: learning.Findings
    labels: Sequence[pa.Array | None]
    checksums: Counter[str]
    copies: Copies
    misses: NearMisses
    covariates: list[Covariate]


def survey(source: Source, runner: Runner, inputs: Inputs) -> Survey:
    """Read the source once, and once more for each transform within another."""
    limit = table_limit(runner)
    partitions = for_folding(source, runner)
    state = learning.first_state(inputs.formula)
    readings: list[_Found] = []
    waiting = learning.readings(inputs.formula)
    while waiting:
        nodes = waiting[0]
        read = partial(_read, source.names, inputs, state, nodes, None if readings else limit)
        parts = [source.tasks("survey", read, partition) for partition in partitions]
        merged = running_merge("survey", partial(_merge, limit), parts, runner.threads)
        finish = partial(_without_largest, inputs.n_candidates)
        found = runner.run("survey", task("survey", finish, merged), watch=parts).fetched
        readings.append(found)
        readings[0].tally.check_same(found.tally)
        found.tally.check_any(found.n)
        _check_sizes(found, inputs, runner)
        if not (learnt := learning.before_rereading(found.findings)):
            learnt, waiting = learning.conclude(found.findings), waiting[1:]
        state = {**state, **learnt}
    first = readings[0]
    findings = {key: found for reading in readings for key, found in reading.findings.items()}
    # Before the fit, which may fail for these very reasons.
    warn(*text_warnings(findings, first.misses, first.n), *first.copies.warnings(first.tally.names))
    checksums = {name: checksum % 2**64 for name, checksum in first.checksums.items()}
    return Survey(
        matrices=Matrices(inputs.formula, state),
        n=first.n,
        tally=first.tally,
        labels=first.labels,
        checksums=checksums,
        covariates=first.covariates,
        files=first.copies.files,
    )


def _check_sizes(found: _Found, inputs: Inputs, runner: Runner) -> None:
    groups = zip(inputs.formula.groups, found.labels, strict=False)
    if len(large := [group.name for group, labels in groups if labels is None]) > 1:
        raise CrossedError(
            f"The levels of {' and of '.join(large)} each outgrow one thread's "
            f"{format_bytes(runner.memory)}, and only one group can be shared among the workers. "
            "Use larger workers or fewer threads, or fit without covariates by dask_crossed.fit."
        )


def _read(
    names: tuple[str, ...],
    inputs: Inputs,
    state: State,
    nodes: list[Node | Response],
    limit: float | None,
    batches: Iterable[Batch],
) -> _Found:
    """Only the first reading, which has a `limit`, looks at the groups."""
    tally, n = Tally(names), 0
    findings: learning.Findings = {}
    checksums: Counter[str] = Counter()
    covariates: list[Covariate] = []
    copies, misses, tested = Copies(), NearMisses(), tested_texts(inputs.formula)
    indexes: list[LabelIndex | None] = [LabelIndex() for _ in inputs.formula.groups if limit]
    formula = inputs.formula
    time_columns = formula.time_columns()
    if limit:
        batches = seen_by(copies, inputs, batches)
    for records in inputs.read(batches, tally):
        n += records.size
        scope = Scope(records.columns, records.size, state)
        findings = learning.merge(findings, learning.examine(nodes, scope, time_columns))
        if limit:
            indexes = [_added(*pair, limit) for pair in zip(indexes, records.groups, strict=True)]
            checksums.update(column_checksums(inputs, records))
            misses |= near_misses(tested, scope)
            counts = inputs.observe and record_counts(formula.response, scope, records.weights)
            covariates = merged_covariates([*covariates, *covariates_of(formula, scope, counts)])
    return _Found(
        n=n,
        tally=tally,
        findings=findings,
        labels=list(map(_labels, indexes)),
        checksums=checksums,
        copies=copies,
        misses=misses,
        covariates=covariates,
    )


def seen_by(copies: Copies, inputs: Inputs, batches: Iterable[Batch]) -> Iterator[Batch]:
    """The batches, each counted while its records still match its spans of files."""
    response = [name for name, _ in inputs.formula.response.columns()]
    for batch in batches:
        if len(batch):
            wanted = inputs.wanted[len(batch.labels) + len(batch.numbers) :]
            pairs = zip(wanted, batch.covariates, strict=True)
            words = {str(column.name): column_words(_untyped(x)) for column, x in pairs}
            cells = [
                *(Keys(labels).record_words() for labels in batch.labels),
                *(numbers.view(np.int64) for numbers in batch.numbers),
                *(some for name, some in words.items() if name not in response),
            ]
            copies.add(joint_words(cells), words[response[0]], batch.spans)
        yield batch


def _untyped(column: pa.Array) -> pa.Array:
    """The same times and truth values, however a file stores them."""
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        return column.cast(pa.timestamp("us"), safe=False).view(pa.int64())
    return column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column


def column_checksums(inputs: Inputs, records: CompleteRecords) -> dict[str, int]:
    """Their part of `Survey.checksums`."""
    response = column_words(records.columns[inputs.formula.response.columns()[0][0]])
    words = _words(inputs, records)
    return {name: joint_checksum([response, column]) for name, column in words.items()}


def _words(inputs: Inputs, records: CompleteRecords) -> dict[str, Ints]:
    """Named for the kind of column too, as the same labels hash differently as text."""
    labels = zip((label.name for label in inputs.labels), records.labels, strict=True)
    words = {f"{'text' if k.is_text else 'label'} {name}": k.record_words() for name, k in labels}
    for name, column in records.columns.items():
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        words[f"{'words' if is_bytes(kind) else 'number'} {name}"] = column_words(column)
    if records.weights is not None:
        words["weights"] = column_words(pa.array(records.weights))
    return words


def _added(index: LabelIndex | None, keys: Keys, limit: float) -> LabelIndex | None:
    if index is None:
        return None
    index.add(keys.used())
    return index if index.__sizeof__() <= limit else None


def _labels(index: LabelIndex | None) -> pa.Array | None:
    return None if index is None else index.labels()


def _merge(limit: float, parts: Sequence[_Found]) -> _Found:
    tally = Tally.merge([part.tally for part in parts])
    labels = []
    for pieces in zip(*(part.labels for part in parts), strict=True):
        index: LabelIndex | None = LabelIndex()
        for some in pieces:
            index = None if some is None else _added(index, Keys(some), limit)
        labels.append(_labels(index))
    findings = reduce(learning.merge, (part.findings for part in parts))
    checksums = sum((part.checksums for part in parts), Counter[str]())
    return _Found(
        n=sum(part.n for part in parts),
        tally=tally,
        findings=findings,
        labels=labels,
        checksums=checksums,
        copies=Copies.merge([part.copies for part in parts]),
        misses=NearMisses().union(*(part.misses for part in parts)),
        covariates=merged_covariates(found for part in parts for found in part.covariates),
    )


def _without_largest(n_candidates: int | None, found: _Found) -> _Found:
    sizes = [float("inf") if labels is None else len(labels) for labels in found.labels]
    sizes = sizes[:n_candidates]
    kept = [
        None if labels is None or k == sizes.index(max(sizes)) else labels.sort()
        for k, labels in enumerate(found.labels)
    ]
    return replace(found, labels=kept)
