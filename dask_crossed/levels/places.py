"""The four places where a model's level tables can be, and how graphs get at them in each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dask.base import compute
from dask.delayed import Delayed, delayed
from distributed import Future, futures_of
from fsspec import AbstractFileSystem

from dask_crossed.engine import graph
from dask_crossed.engine.cluster import active_client, current_task, held, is_alive, upload
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError, run_error
from dask_crossed.levels.tables import Tables, join

# Tables up to this size are copied to the client too, so the model outlives its cluster.
_COPY_BYTES = 64 << 20
# Dask warns of graphs above 10 MB.
_EMBED_BYTES = 8 << 20
# A thread's memory must have room for this many copies of a task's tables, or of pickled ones.
_COPIES_IN_TASK = 6
_COPIES_IN_PICKLE = 4


@dataclass(frozen=True)
class InProcess:
    """One shard in this process. A cluster may hold a copy, if it is too large for a graph."""

    tables: Tables
    copy: "Future[Tables] | None" = None

    def parts(self) -> list[Delayed]:
        if self.copy is not None and _is_large(self.tables):
            return [held(self.tables, self.copy)]
        return [graph.constant("level-tables", self.tables)]

    def runner(self) -> Runner:
        return Runner.current() if self.copy is None else _nearest_runner(self.copy)

    def gathered(self) -> Tables:
        return self.tables


@dataclass(frozen=True)
class InGraph:
    """Shards that a pass without a cluster left as tasks, which hold them or read them back."""

    shards: list[Delayed]
    n_bytes: int

    def parts(self) -> list[Delayed]:
        return self.shards

    def runner(self) -> Runner:
        return Runner.current()

    def gathered(self) -> Tables:
        _check_portable(self.n_bytes)
        return join(compute(*self.shards, scheduler="sync"))


@dataclass(frozen=True)
class OnCluster:
    """Shards that only a cluster holds."""

    futures: Sequence["Future[Tables]"]
    n_bytes: int

    def parts(self) -> list[Delayed]:
        check_alive(self.futures)
        return list(map(delayed, self.futures))

    def runner(self) -> Runner:
        return _nearest_runner(self.futures[0])

    def gathered(self) -> Tables:
        _check_portable(self.n_bytes)
        check_alive(self.futures)
        return join([future.result() for future in self.futures])


@dataclass(frozen=True)
class InFolder:
    """The shards of a saved model.

    Attributes
    ----------
    fs, path, n_bytes
        The subfolder that holds their files, and the size of those.
    shards
        The tasks that read them.
    tables
        What was read, if there is only one shard.
    """

    fs: AbstractFileSystem
    path: str
    n_bytes: int
    shards: list[Delayed]
    tables: Tables | None

    def parts(self) -> list[Delayed]:
        if self.tables is None or (_is_large(self.tables) and active_client()):
            return self.shards
        return InProcess(self.tables).parts()

    def runner(self) -> Runner:
        return Runner.current()

    def gathered(self) -> Tables:
        return self.tables or InGraph(self.shards, self.n_bytes).gathered()


# Each place has three methods. `parts` gives the shards in a form that any scheduler can use, now
# or later. `runner` gives the scheduler that is nearest to them. `gathered` gives the whole tables
# in this process, for a pickle or a copy, and needs no scheduler.
Place = InProcess | InGraph | OnCluster | InFolder


def place_after_pass(shards: list[Delayed], runner: Runner, n_bytes: int) -> Place:
    """Where to keep the tables that a pass left behind, which take about `n_bytes`."""
    if not runner.client:
        if len(shards) == 1:
            return InProcess(shards[0].compute(scheduler="sync"))
        return InGraph(shards, n_bytes)
    if current_task() is not None:
        # What a task returns is pickled where it cannot wait for the cluster.
        return InProcess(runner.fetch(graph.task("join-shards", join, shards)))
    if len(shards) > 1 or n_bytes > _COPY_BYTES:
        return OnCluster([futures_of(shard)[0] for shard in shards], n_bytes)
    # The pass's own result is let go, as Dask would restore it by reading the source again.
    tables = runner.fetch(graph.task("copy-levels", tuple, shards[0]))
    copy = upload("level-tables", tables, runner.client) if _is_large(tables) else None
    return InProcess(tables, copy)


def table_limit(runner: Runner) -> float:
    """The bytes that one task's tables may take. Merging and later passes hold several copies."""
    return runner.memory / _COPIES_IN_TASK


def fits_in_one_shard(n_bytes: int, runner: Runner) -> bool:
    """Whether tables of this size are best kept whole."""
    return n_bytes <= min(table_limit(runner), _COPY_BYTES if runner.client else math.inf)


def check_alive(futures: Sequence["Future[Tables]"]) -> None:
    """Say so if a cluster has lost these tables. On its scheduler, futures have no client."""
    if any(future.client and not is_alive(future) for future in futures):
        raise run_error(
            "This model's level tables were on a cluster that has since been closed or restarted. "
            "Fit again. Save the model while that client is open, and load it later."
        )


def is_portable(n_bytes: int) -> bool:
    """Whether there is room to pickle or copy tables of this size."""
    return n_bytes <= Runner.on(None).memory / _COPIES_IN_PICKLE


def _check_portable(n_bytes: int) -> None:
    if not is_portable(n_bytes):
        raise CrossedError(
            "This model's level tables are too large to pickle or copy. Use save, and load "
            "it where it is needed."
        )


def _nearest_runner(future: "Future[Tables]") -> Runner:
    return Runner.on(future.client) if is_alive(future) else Runner.current()


def _is_large(tables: Tables) -> bool:
    return sum(table.__sizeof__() for table in tables) > _EMBED_BYTES
