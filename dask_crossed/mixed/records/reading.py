"""Reading a model's records, from the source to its equations, and choosing their solver."""

from dataclasses import dataclass, replace
from functools import cached_property

import pyarrow as pa
from dask.utils import format_bytes
from distributed.system import MEMORY_LIMIT

from dask_crossed.arrays import Floats
from dask_crossed.engine.resident import Resident
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError
from dask_crossed.levels.index import Keys
from dask_crossed.levels.tally import data_changed
from dask_crossed.mixed.records import identification
from dask_crossed.mixed.records.coding import CodedShard, CodedShards, Coding, shard_records
from dask_crossed.mixed.records.columns import RawColumns, Triangles, WhiteColumns
from dask_crossed.mixed.records.counts import count_columns
from dask_crossed.mixed.records.cross_products import Structure, prepare
from dask_crossed.mixed.records.inputs import Inputs
from dask_crossed.mixed.records.survey import Survey, survey
from dask_crossed.mixed.solvers.blocks import EffectsLayout
from dask_crossed.mixed.solvers.direct import DirectSolver
from dask_crossed.mixed.solvers.equations import Equations, Solver
from dask_crossed.mixed.solvers.iterative import MAX_BORDER, IterativeSolver, least_bytes
from dask_crossed.sources.labels import LabelType
from dask_crossed.sources.source import Source

# Up to this many records, exact digits and a few more probes are worth their time.
_FEW_RECORDS = 300_000
_FEWEST_PROBES, _MORE_PROBES = 6, 32
# The direct solver is then cheap up to so many operations a step; beyond, so many for each record.
_CHEAP, _CHEAP_PER_RECORD = 4e8, 50


@dataclass(frozen=True)
class ModelRecords:
    """A model's records, read and checked. Groups are in the solver's order, absorbed one first.

    Attributes
    ----------
    labels
        The levels of each group but the absorbed one.
    """

    survey: Survey
    labels: list[pa.Array]
    coded: CodedShards
    triangles: Triangles
    columns: WhiteColumns
    structure: Structure

    @property
    def label_types(self) -> tuple[LabelType, ...]:
        """In the formula's order."""
        return self.columns.raw.inputs.group_types(self.survey.tally)

    @cached_property
    def counted(self) -> Triangles:
        """The `triangles` of the records that the rows stand for. That may take a pass."""
        raw = self.columns.raw
        if raw.is_linear or not count_columns(raw.inputs.formula.response, raw.inputs.weights):
            return self.triangles
        shards: Resident[CodedShard] = Resident(self.coded.runner, self.coded.parts)
        return shards.total("counted", replace(raw, is_counted=True).triangles)

    def nearest_coefficients(self, eta: float) -> Floats:
        """The whitened β that brings a generalised model's Xβ plus offset nearest to this η."""
        r = self.triangles.fixed.r  # of [1 X offset]
        whitened = r[:, 1:] @ self.columns.fixed.matrix
        coefficients: Floats = whitened.T @ (eta * r[:, 0] - r[:, -1]) / self.coded.n
        return coefficients

    @property
    def offset_spread(self) -> float:
        """The root mean square of what the fixed terms leave of a generalised model's offset."""
        r = self.triangles.fixed.r
        left = r[:, -1] + r[:, 1:] @ (self.columns.fixed.matrix @ self.nearest_coefficients(0.0))
        return float((left @ left / self.coded.n) ** 0.5)

    def solver(self, choice: str, seed: int) -> Solver:
        """The one that was asked for, or the cheaper."""
        if self._is_direct(choice):
            return DirectSolver()
        words = [Keys(labels).words for labels in self.labels]
        return IterativeSolver(self.coded.layout, words, seed, _first_probes(self.coded.n))

    def _is_direct(self, choice: str) -> bool:
        n, size, memory = self.coded.n, self.coded.layout.size, self.coded.runner.memory
        need = 8 * 8 * size**2  # several copies of S
        if choice == "direct" and need > memory:
            raise CrossedError(
                f"The direct solver needs about {format_bytes(need)} for the {size:,} effects "
                f"beyond the largest group's, and a thread has {format_bytes(memory)}. Use "
                "solver='auto'."
            )
        work = size**3 / 40 + self.structure.cell_pairs
        is_cheap = need <= memory and work <= (
            _CHEAP if n <= _FEW_RECORDS else _CHEAP_PER_RECORD * n
        )
        # With so few effects the iterative solver would have them all in its border.
        return choice == "direct" or size <= MAX_BORDER or (choice == "auto" and is_cheap)


def read(source: Source, runner: Runner, inputs: Inputs) -> tuple[ModelRecords, Equations]:
    """Survey, code, whiten and sum. What cannot be identified is refused as soon as it shows."""
    found = survey(source, runner, inputs)
    raw = RawColumns(inputs, found.matrices, _solver_order(found))
    labels: list[pa.Array] = [found.labels[k] for k in raw.order[1:]]
    identification.check_size(raw.names, raw.term_widths)
    layout = EffectsLayout(tuple(map(len, labels)), tuple(raw.widths[1:]))
    _check_room(raw, layout, found.n, n_fixed=None)

    coding = Coding(
        read=raw.read,
        labels=labels,
        layout=layout,
        n=found.n,
        n_values=raw.n_values,
        on_unknown_label=data_changed,
    )
    coded, tally, triangles = shard_records(source, runner, coding, raw.triangles)
    found.tally.check_same(tally)
    n_levels = coded.n_absorbed, *coded.layout.counts
    identification.check_levels(raw.names, raw.term_widths, n_levels, found.n, raw.is_linear)

    columns = WhiteColumns.of(raw, triangles, found.n)
    _check_room(raw, layout, found.n, n_fixed=columns.width - raw.is_linear)
    equations, structure = prepare(coded, columns)
    records = ModelRecords(
        survey=found,
        labels=labels,
        coded=coded,
        triangles=triangles,
        columns=columns,
        structure=structure,
    )
    return records, equations


def _first_probes(n: int) -> int:
    return _MORE_PROBES if n <= _FEW_RECORDS else _FEWEST_PROBES


def _check_room(raw: RawColumns, layout: EffectsLayout, n: int, n_fixed: int | None) -> None:
    """Refuse a model whose vectors alone would outgrow the client.

    `n_fixed` is None before the records are coded, as any fixed column may yet prove aliased.
    """
    n_probes = _first_probes(n)
    if least_bytes(layout.size, (n_fixed or 0) + 1, n_probes) <= MEMORY_LIMIT:
        return
    n_fixed = len(raw.matrices.fixed.names) if n_fixed is None else n_fixed
    need = least_bytes(layout.size, n_fixed + 1, n_probes)
    largest, *others = (group for group, _ in raw.names)
    raise CrossedError(
        f"The {layout.size:,} effects of {' and '.join(others)}, with {n_fixed:,} fixed columns "
        f"and {n_probes} probes, need over {format_bytes(need)} on this machine, which has "
        f"{format_bytes(MEMORY_LIMIT)}. Only the levels of the largest group, {largest}, are "
        "shared among workers. Run the fit from a larger machine, use fewer fixed columns or "
        "slopes, or fit without covariates by dask_crossed.fit."
    )


def _solver_order(found: Survey) -> list[int]:
    """The group with the most levels, then the others from the fewest effects up."""
    sizes = [
        -1 if labels is None else len(labels) * sum(len(term.names) for term in terms)
        for labels, terms in zip(found.labels, found.matrices.random, strict=True)
    ]
    return sorted(range(len(sizes)), key=sizes.__getitem__)
