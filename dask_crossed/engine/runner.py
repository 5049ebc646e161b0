"""Running graphs on whichever scheduler is active."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import dask
from dask.base import compute, get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, get_client, get_worker
from distributed.system import MEMORY_LIMIT

from dask_crossed.engine import cluster
from dask_crossed.engine.graph import constant, task
from dask_crossed.engine.scratch import Scratch

# Called with a stage's title, the tasks done and the tasks in all.
Progress = Callable[[str, int, int], None]

# The memory of a task that runs its own graphs, or 0 outside such a task.
_ALONE = ContextVar("alone", default=0)


@contextmanager
def in_this_thread(memory: int) -> Iterator[None]:
    """For a task on any scheduler: the graphs that it runs get its own thread, and these bytes."""
    before = _ALONE.set(max(memory, 1))
    try:
        yield
    finally:
        _ALONE.reset(before)


class RunResult(NamedTuple):
    """What a run brought to the client, and what it left in place for later graphs."""

    fetched: Any
    kept: list[Delayed]


@dataclass(frozen=True)
class Runner:
    """The active scheduler and its size.

    Attributes
    ----------
    memory
        The bytes that one thread can count on.
    in_process
        Whether threads are to stand in for a local scheduler that would pickle every input.
    """

    client: Client | None
    threads: int
    memory: int
    progress: Progress | None = None
    in_process: bool = False

    @classmethod
    def current(cls, progress: Progress | None = None, needs: Sequence[Delayed] = ()) -> Self:
        """The active scheduler.

        Inside a cluster's task that is the task's own thread, unless the work `needs` other tasks.
        """
        if memory := _ALONE.get():
            return cls(None, 1, memory)
        in_task = cluster.current_task() is not None
        return cls.on(get_client() if in_task and needs else cluster.active_client(), progress)

    @classmethod
    def on(cls, client: Client | None, progress: Progress | None = None) -> Self:
        """A client's cluster, or the local scheduler."""
        threads = dask.config.get("num_workers", None) or CPU_COUNT
        memory = MEMORY_LIMIT // threads
        if client:
            if progress:
                progress("waiting for a worker", 0, 0)
            threads, limit = cluster.size(client)
            memory = limit or memory
        elif cluster.current_task() is not None:
            worker = get_worker()
            limit = worker.memory_manager.memory_limit or MEMORY_LIMIT
            threads, memory = 1, limit // worker.state.nthreads
        memory = parse_bytes(dask.config.get("crossed.memory-per-thread", memory))
        return cls(client, threads, memory, progress)

    def run(
        self,
        title: str,
        fetch: Delayed,
        *,
        keep: Sequence[Delayed] = (),
        watch: Sequence[Delayed] = (),
        bulky: bool = False,
        receive: Callable[[Any], None] | None = None,
    ) -> RunResult:
        """Compute `fetch` for the client, and `keep` for later graphs.

        Kept results stay on the workers of a cluster. Elsewhere they stay in memory, or on disk
        if `bulky`. The tasks to `watch` drive the progress bar; one that returns an exception
        ends the run with it, which unlike raising it leaves no alarm in a worker's log.
        `receive` is called on the client with each of their results, as soon as it is ready.
        """
        done = 0

        def step(outcome: object) -> None:
            nonlocal done
            if isinstance(outcome, Exception):
                raise outcome
            if receive:
                receive(outcome)
            done += 1
            if self.progress:
                self.progress(title, done, len(watch))

        if self.progress and watch:
            self.progress(title, 0, len(watch))
        if self.client:
            fetched, futures = cluster.run(self.client, fetch, keep, watch, step, bool(receive))
            return RunResult(fetched, [delayed(future) for future in futures])
        if not bulky or len(keep) < 2:
            fetched, *kept = _locally([fetch, *keep], watch, step, self._scheduler)
            return RunResult(fetched, [constant("kept", value) for value in kept])
        scratch = Scratch()
        stored = [task("spill", scratch.put, part) for part in keep]
        fetched, *addresses = _locally([fetch, *stored], watch, step, self._scheduler)
        return RunResult(fetched, [task("unspill", partial(scratch.get, at)) for at in addresses])

    def stream(
        self,
        title: str,
        parts: Sequence[Delayed],
        receive: Callable[[Any], None],
        *,
        keep: Sequence[Delayed] = (),
        bulky: bool = False,
    ) -> list[Delayed]:
        """Hand each part's result to `receive` and let it go. Gives what `run` has kept."""
        ends = task("streamed", len, [task("streamed", bool, part) for part in parts])
        return self.run(title, ends, keep=keep, watch=parts, bulky=bulky, receive=receive).kept

    def announce(self, title: str) -> None:
        """Show a stage whose length is not known."""
        if self.progress:
            self.progress(title, 0, 0)

    def is_bulky(self, n_bytes: float) -> bool:
        """Whether so much should wait on disk, if there is no cluster."""
        return n_bytes > self.memory * self.threads / 4

    @property
    def _scheduler(self) -> str | None:
        if cluster.current_task() is not None:
            return "sync"
        return "threads" if self.in_process and get_scheduler() is not dask.get else None

    def fetch(self, part: Delayed) -> Any:
        return self.run("", part).fetched


def _locally(
    parts: list[Delayed],
    watch: Sequence[Delayed],
    step: Callable[[object], None],
    scheduler: str | None,
) -> tuple[Any, ...]:
    watched = {part.key for part in watch}

    def after_task(key: object, result: object, *_: object) -> None:
        if key in watched:
            step(result)

    # Passed by hand: Dask's own registry is shared by every thread of the user's program.
    own = (None, None, None, after_task, None)
    if _ALONE.get():  # `compute` takes as long to prepare a small graph as to run it
        graph = HighLevelGraph.merge(*(part.dask for part in parts))
        return tuple(dask.get(dict(graph), [part.key for part in parts], callbacks=[own]))
    callbacks = [*Callback.active, own]
    results: tuple[Any, ...] = compute(
        *parts, optimize_graph=False, callbacks=callbacks, scheduler=scheduler
    )
    return results
