"""Which solver to use, and where to start it."""

from collections.abc import Sequence

import pyarrow as pa
from dask.utils import format_bytes

from dask_crossed.errors import CrossedError
from dask_crossed.levels.index import Keys
from dask_crossed.mixed.estimators.identification import GroupNames, check_against_fixed
from dask_crossed.mixed.estimators.optimiser import Optimum, Search
from dask_crossed.mixed.estimators.parameters import Parameters
from dask_crossed.mixed.passes.preparing import Prepared
from dask_crossed.mixed.solvers.direct import Direct
from dask_crossed.mixed.solvers.equations import Solver
from dask_crossed.mixed.solvers.iterative import FEW_COLUMNS, MAX_STEPS, Iterative

# Up to this many records, exact digits and a few more probes are worth their time.
_FEW_RECORDS = 300_000
# The direct solver is then cheap up to so many operations a step; beyond, so many for each record.
_CHEAP, _CHEAP_PER_RECORD = 4e8, 50


def maximise(
    prepared: Prepared,
    parameters: Parameters,
    names: Sequence[GroupNames],
    labels: Sequence[pa.Array],
    reml: bool,
    choice: str,
    seed: int,
) -> tuple[Optimum, int | None]:
    """The optimum, and how many probes it took: None if the solver was direct."""
    is_direct = _is_direct(prepared, choice)
    equations = prepared.equations
    solver: Solver = Direct(equations)
    # With few effects beyond the absorbed ones, the iterative solver would carry them all exactly.
    if not is_direct and equations.stack.size > FEW_COLUMNS:
        words = [Keys(some).words for some in labels]
        solver = Iterative(equations, words, seed, 32 if equations.n <= _FEW_RECORDS else 6)
    search = Search(solver, parameters, reml, prepared.shards.runner.announce)
    start = search.start()
    check_against_fixed(names, start)
    optimum = search.descend(start)
    del start
    if isinstance(solver, Iterative) and not solver.converged:
        slow = f"the equations were not solved in {MAX_STEPS:,} passes"
        optimum = optimum._replace(failure=optimum.failure or slow)
    return optimum, None if is_direct else solver.n_probes


def _is_direct(prepared: Prepared, choice: str) -> bool:
    size, memory = prepared.equations.stack.size, prepared.shards.runner.memory
    need = 8 * 8 * size**2  # several copies of S
    if choice == "direct" and need > memory:
        raise CrossedError(
            f"The direct solver needs about {format_bytes(need)} for the {size:,} effects beyond "
            f"the largest group's, and a thread has {format_bytes(memory)}. Use solver='auto'."
        )
    work = size**3 / 40 + prepared.pairs
    n = prepared.equations.n
    is_cheap = need <= memory and work <= (_CHEAP if n <= _FEW_RECORDS else _CHEAP_PER_RECORD * n)
    return choice == "direct" or (choice == "auto" and (is_cheap or size <= FEW_COLUMNS))
