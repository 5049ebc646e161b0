"""Which solver to use, and where to start it."""

from collections.abc import Sequence

import pyarrow as pa
from dask.utils import format_bytes

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.levels.index import Keys
from dask_crossed.mixed.estimators.curvature import parameter_covariance
from dask_crossed.mixed.estimators.identification import GroupNames, check_against_fixed
from dask_crossed.mixed.estimators.optimiser import Optimum, Search
from dask_crossed.mixed.estimators.parameters import Parameters
from dask_crossed.mixed.passes.preparing import Prepared
from dask_crossed.mixed.solvers.direct import Direct
from dask_crossed.mixed.solvers.equations import Solver
from dask_crossed.mixed.solvers.iterative import FEW_COLUMNS, MAX_STEPS, Iterative

# Up to this many records, exact digits and a few more probes are worth their time.
_FEW_RECORDS = 300_000
_FEWEST_PROBES, _MORE_PROBES = 6, 32
# The direct solver is then cheap up to so many operations a step; beyond, so many for each record.
_CHEAP, _CHEAP_PER_RECORD = 4e8, 50
# Up to this many records, the search also starts from the boundary.
_SMALL_FIT = 20_000


def maximise(
    prepared: Prepared,
    parameters: Parameters,
    names: Sequence[GroupNames],
    labels: Sequence[pa.Array],
    reml: bool,
    choice: str,
    seed: int,
) -> tuple[Optimum, Floats, int | None]:
    """The optimum, its parameters' covariance, and the probes: None if the solver was direct."""
    is_direct = _is_direct(prepared, choice)
    equations = prepared.equations
    solver: Solver = Direct(equations)
    if not is_direct:
        words = [Keys(some).words for some in labels]
        n_probes = _MORE_PROBES if equations.n <= _FEW_RECORDS else _FEWEST_PROBES
        solver = Iterative(equations, words, seed, n_probes)
    search = Search(solver, parameters, reml, prepared.shards.runner.announce)
    start = search.start()
    check_against_fixed(names, start)
    optimum = search.descend(start)
    del start
    if is_direct and not optimum.failure and equations.n <= _SMALL_FIT:
        optimum = search.best_beside(optimum)
    if not (len(optimum.likelihood.deviances) and optimum.likelihood.system.converged):
        slow = f"the equations were not solved in {MAX_STEPS:,} passes"
        optimum = optimum._replace(failure=optimum.failure or slow)
    covariance = parameter_covariance(optimum.likelihood, None if solver.n_probes else search.at)
    return optimum, covariance, None if is_direct else solver.n_probes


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
    # With so few effects the iterative solver would carry them all exactly, and never iterate.
    return choice == "direct" or size <= FEW_COLUMNS or (choice == "auto" and is_cheap)
