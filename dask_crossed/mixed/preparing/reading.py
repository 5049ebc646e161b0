"""A mixed model's records, from their survey to its equations, and choosing their solver."""

from dataclasses import dataclass, replace
from functools import cached_property

from dask.utils import format_bytes

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.levels.index import Keys
from dask_crossed.mixed.preparing import identification
from dask_crossed.records.coding import CodedShards
from dask_crossed.records.columns import Triangles, WhiteColumns
from dask_crossed.records.counts import count_columns
from dask_crossed.records.cross_products import Structure, prepare
from dask_crossed.records.reading import Surveyed
from dask_crossed.solvers.direct import DirectSolver
from dask_crossed.solvers.equations import Equations, Solver
from dask_crossed.solvers.iterative import MAX_BORDER, IterativeSolver

# Up to this many records, exact digits and a few more probes are worth their time.
_FEW_RECORDS = 300_000
_FEWEST_PROBES, _MORE_PROBES = 6, 32
# The direct solver is then cheap up to so many operations a step; beyond, so many for each record.
_CHEAP, _CHEAP_PER_RECORD = 4e8, 50


@dataclass(frozen=True)
class ModelRecords(Surveyed):
    """A model's records, read twice and checked."""

    coded: CodedShards
    triangles: Triangles
    columns: WhiteColumns
    structure: Structure

    @cached_property
    def counted(self) -> Triangles:
        """The `triangles` of the records that the rows stand for. That may take a pass."""
        raw = self.raw
        if raw.is_linear or not count_columns(raw.inputs.formula.response, raw.inputs.weights):
            return self.triangles
        return self.coded.resident().total("counted", replace(raw, is_counted=True).triangles)

    def nearest_coefficients(self, eta: float) -> Floats:
        """The whitened β that brings a generalised model's Xβ plus offset nearest to this η."""
        r = self.triangles.fixed.r  # of [1 X offset]
        whitened = r[:, 1:] @ self.columns.fixed.matrix
        return whitened.T @ (eta * r[:, 0] - r[:, -1]) / self.coded.n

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


def read(found: Surveyed) -> tuple[ModelRecords, Equations]:
    """Code, whiten and sum. What cannot be identified is refused as soon as it shows."""
    raw, n = found.raw, found.survey.n
    identification.check_size(raw.names, raw.term_widths)
    found.check_room(None, _first_probes(n))
    coded, triangles = found.code(raw.triangles)
    n_levels = coded.n_absorbed, *coded.layout.counts
    identification.check_levels(raw.names, raw.term_widths, n_levels, n, raw.is_linear)

    columns = WhiteColumns.of(raw, triangles, n)
    found.check_room(columns.width - raw.is_linear, _first_probes(n))
    equations, structure = prepare(coded, columns)
    records = ModelRecords(
        **vars(found), coded=coded, triangles=triangles, columns=columns, structure=structure
    )
    return records, equations


def _first_probes(n: int) -> int:
    return _MORE_PROBES if n <= _FEW_RECORDS else _FEWEST_PROBES
