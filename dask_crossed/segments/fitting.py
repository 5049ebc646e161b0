"""A fit for each segment, from end to end: count, route, fit the small ones, fit the large ones."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple

import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.arrays import Bytes
from dask_crossed.engine.graph import task
from dask_crossed.engine.heap import reusing_memory
from dask_crossed.engine.runner import Runner, in_this_thread
from dask_crossed.errors import CrossedError, gathered_warnings, is_of_records, warn
from dask_crossed.report.progress import progress_bar
from dask_crossed.report.stages import Stages, within_segment
from dask_crossed.segments import notes
from dask_crossed.segments.census import Census, take_census
from dask_crossed.segments.labelling import Segmenting
from dask_crossed.segments.results import Segments
from dask_crossed.segments.routing import Allocation, Bucket, Routed, rejoined, routed, segments_in
from dask_crossed.segments.shelf import Model, Shelf, frozen_model
from dask_crossed.sources.batches import RawBatch
from dask_crossed.sources.columns import Column
from dask_crossed.sources.source import Fragment, Source, for_shuffling

# An estimator with all its options but the records and `progress`.
FitOne = Callable[[Source, bool | None], Model]


def fit_source(
    fit_one: FitOne[Model], source: Source, segmenting: Segmenting, progress: bool | None
) -> Model | Segments[Model]:
    """One model, or one for each segment. The source ends in the columns of the `segmenting`."""
    if not segmenting.columns:
        return fit_one(source, progress)
    with progress_bar(progress) as show:
        segments = _fit_segments(fit_one, source, segmenting, Runner.current(show, source.needs))
    if not segments:
        raise CrossedError(
            f"No segment could be fitted. {notes.examples(segments.by, segments.failures)}"
        )
    warn(*segments._notes())
    return segments


class _Outcome(NamedTuple, Generic[Model]):
    segment: int
    model: Model | Bytes | None
    failure: str | None
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _Fitter(Generic[Model]):
    """The estimator, and the columns that it gets."""

    fit_one: FitOne[Model]
    columns: tuple[Column, ...]

    def fit(self, segment: int, name: str, fragments: Sequence[Fragment]) -> _Outcome[Model]:
        source = Source(self.columns, fragments, partial(pa.schema, []))
        with gathered_warnings() as warnings, within_segment(name):
            try:
                model = self.fit_one(source, False)
            except Exception as error:
                if is_of_records(error):
                    return _Outcome(segment, None, str(error), tuple(warnings))
                error.add_note(f"This was in the segment {name}.")
                raise
        is_at_hand = model._contents().levels.local is not None
        return _Outcome(
            segment, frozen_model(model) if is_at_hand else model, None, tuple(warnings)
        )

    def fit_small(
        self, names: dict[int, str], memory: int, bucket: Bucket
    ) -> list[_Outcome[Model]]:
        with in_this_thread(memory), reusing_memory():
            return [
                self.fit(segment, names[segment], list(map(_in_memory, rejoined(batches))))
                for segment, batches in segments_in(bucket).items()
            ]


def _in_memory(batch: RawBatch) -> Fragment:
    return Fragment(partial(iter, [batch]), len(batch))


def _records_of(bucket: Bucket) -> Iterator[RawBatch]:
    (batches,) = segments_in(bucket).values()
    return rejoined(batches)


def _fit_segments(
    fit_one: FitOne[Model], source: Source, segmenting: Segmenting, runner: Runner
) -> Segments[Model]:
    stages, source = Stages(), source.raw()
    partitions = for_shuffling(source, runner)
    census = take_census(source, partitions, segmenting, runner)
    sizes, plan = census.counts.sum(axis=0), Allocation.of(census.counts, runner)
    stages.ended("census", int(sizes.sum()), len(sizes))
    job = _Job(_Fitter(fit_one, source.columns[: -len(segmenting.columns)]), census, plan, runner)
    kept = job.fit_small(routed(source, partitions, segmenting, census, plan, runner))
    n_large = int(sizes[list(plan.large)].sum())
    stages.ended("routing and small fits", int(sizes.sum()) - n_large, len(sizes) - len(plan.large))
    if plan.large:
        job.fit_large(kept)
        stages.ended("large fits", n_large, len(plan.large))
    return Segments(census.labels, job.shelf, job.failures, job.warnings, census.n_dropped)


class _Job(Generic[Model]):
    """Runs the fits, and takes in their outcomes as they come."""

    def __init__(
        self, fitter: _Fitter[Model], census: Census, plan: Allocation, runner: Runner
    ) -> None:
        self._fitter, self._plan, self._runner = fitter, plan, runner
        by = census.labels.column_names
        self._names = [notes.named(by, label) for label in notes.labels_of(census.labels)]
        self.shelf: Shelf[Model] = Shelf()
        self.failures: dict[int, str] = {}
        self.warnings: dict[int, tuple[str, ...]] = {}

    def fit_small(self, graph: Routed) -> dict[int, Delayed]:
        """Side by side, as the records arrive. Gives the large segments' buckets, by number."""
        runner, small = self._runner, self._plan.small
        fits = []
        for segments, bucket in zip(small, graph.buckets, strict=False):
            names = {segment: self._names[segment] for segment in segments}
            fits.append(
                task("segments", partial(self._fitter.fit_small, names, runner.memory), bucket)
            )
        # These only move the progress bar while the source is read.
        reading = [task("routed", _no_outcomes, part) for part in graph.senders]
        kept = runner.stream(
            "segments",
            [*reading, *fits],
            self._receive,
            keep=graph.buckets[len(small) :],
            bulky=graph.is_bulky,
        )
        return dict(enumerate(kept, len(small)))

    def fit_large(self, kept: dict[int, Delayed]) -> None:
        """One after another, each on the whole scheduler."""
        for done, (segment, sizes) in enumerate(self._plan.large.items(), 1):
            self._runner.announce(f"large segment {done} of {len(self._plan.large)}")
            fragments = [Fragment(_records_of, n, (kept.pop(i),)) for i, n in sizes.items()]
            self._receive([self._fitter.fit(segment, self._names[segment], fragments)])

    def _receive(self, outcomes: Sequence[_Outcome[Model]]) -> None:
        for segment, model, failure, warnings in outcomes:
            if model is not None:
                self.shelf.put(segment, model)
            if failure is not None:
                self.failures[segment] = failure
            if warnings:
                self.warnings[segment] = warnings


def _no_outcomes(_: object) -> list[object]:
    return []
