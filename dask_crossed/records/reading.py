"""The two readings of a formula's records: the survey, and the coding into shards."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from dask.utils import format_bytes
from distributed.system import MEMORY_LIMIT
from numpy.linalg import LinAlgError

from dask_crossed.choices import MISSING
from dask_crossed.engine import blas
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError, check_choice, first_line
from dask_crossed.levels.tally import data_changed
from dask_crossed.records.coding import CodedShard, CodedShards, Coding, shard_records
from dask_crossed.records.columns import RawColumns
from dask_crossed.records.inputs import Inputs, open_inputs
from dask_crossed.records.survey import Survey, survey
from dask_crossed.report.progress import progress_bar
from dask_crossed.report.stages import Stages
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.solvers.iterative import least_bytes
from dask_crossed.sources.labels import LabelType
from dask_crossed.sources.source import Source


@dataclass(frozen=True)
class Surveyed:
    """Records that have been read once. Groups are in the solver's order, the absorbed one first.

    Attributes
    ----------
    labels
        The levels of each group but the absorbed one.
    """

    source: Source
    runner: Runner
    survey: Survey
    raw: RawColumns
    labels: list[pa.Array]
    stages: Stages

    @property
    def layout(self) -> EffectsLayout:
        return EffectsLayout(tuple(map(len, self.labels)), tuple(self.raw.widths[1:]))

    @property
    def label_types(self) -> tuple[LabelType, ...]:
        """In the formula's order."""
        return self.raw.inputs.group_types(self.survey.tally)

    def check_room(self, n_fixed: int | None, n_probes: int) -> None:
        """Refuse a model whose vectors alone would outgrow the client.

        `n_fixed` is None before the records are coded, as any fixed column may yet prove aliased.
        """
        size = self.layout.size
        if least_bytes(size, (n_fixed or 0) + 1, n_probes) <= MEMORY_LIMIT:
            return
        n_fixed = len(self.raw.matrices.fixed.names) if n_fixed is None else n_fixed
        need = least_bytes(size, n_fixed + 1, n_probes)
        largest, *others = (group for group, _ in self.raw.names)
        probes = f" and {n_probes} probes" if n_probes else ""
        raise CrossedError(
            f"The {size:,} effects of {' and '.join(others)}, with {n_fixed:,} fixed columns"
            f"{probes}, need over {format_bytes(need)} on this machine, which has "
            f"{format_bytes(MEMORY_LIMIT)}. Only the levels of one large group, {largest}, are "
            "shared among workers. Run the fit from a larger machine, use fewer fixed columns or "
            "slopes, or fit without covariates by dask_crossed.fit."
        )

    def code(self, summarise: Callable[[CodedShard], object]) -> tuple[CodedShards, Any]:
        """The second reading: the shards, and the sum of their summaries."""
        coding = Coding(
            read=self.raw.read,
            labels=self.labels,
            layout=self.layout,
            n=self.survey.n,
            n_values=self.raw.n_values,
            on_unknown_label=data_changed,
        )
        coded, tally, summary = shard_records(self.source, self.runner, coding, summarise)
        self.survey.tally.check_same(tally)
        self.stages.ended("coding", coded.n)
        return coded, summary


# What `surveyed` gives: nothing is read until it is entered.
Reading = AbstractContextManager[Surveyed]


@contextmanager
def surveyed(
    data: object, inputs: Inputs, missing: str, progress: bool | None
) -> Iterator[Surveyed]:
    """Open the data and read them once. The progress bar lasts as long as the block."""
    check_choice("missing", missing, MISSING)
    stages = Stages()
    source, inputs = open_inputs(data, inputs)
    with progress_bar(progress) as show, blas.single_threaded():
        source = source.records(missing)
        runner = Runner.current(show, source.needs)
        found = survey(source, runner, inputs)
        raw = RawColumns(inputs, found.matrices, _solver_order(found))
        stages.ended("survey", found.n)
        labels = [found.labels[k] for k in raw.order[1:]]
        try:
            yield Surveyed(source, runner, found, raw, labels, stages)
        except LinAlgError as error:
            raise CrossedError(
                f"The arithmetic broke down ({first_line(error)}), as it can when a model fits a "
                "few records exactly. Use more records, or fewer terms."
            ) from error


def _solver_order(found: Survey) -> list[int]:
    """The group with the most levels, then the others from the fewest effects up."""
    sizes = [
        -1 if labels is None else len(labels) * sum(len(term.names) for term in terms)
        for labels, terms in zip(found.labels, found.matrices.random, strict=True)
    ]
    return sorted(range(len(sizes)), key=sizes.__getitem__)
