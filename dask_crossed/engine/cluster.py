"""What differs on a cluster: finding it, sizing it, waiting for it, and leaving values on it."""

import asyncio
import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

import dask
import distributed
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef
from dask.utils import format_bytes
from distributed import Client, Future, get_worker, worker_client
from distributed.utils import sync

from dask_crossed.engine.graph import constant, identity, task
from dask_crossed.engine.releases import check_releases
from dask_crossed.errors import CrossedError, CrossedWarning, run_error, warn

_POLL_SECONDS = 0.25
_CHECK_SECONDS = 2.0
# How long a worker may stay paused, with no task running anywhere, before we give up.
_PAUSE_SECONDS = 30.0
_GARBLED = ("'NoneType' object has no attribute 'with_traceback'", "Worker holding Actor was lost")

_EXPECTS_LARGE = ContextVar("expects_large", default=False)
_SETTINGS_LOCK = threading.Lock()


def current_task() -> object:
    """The key of the cluster's task that this code runs in, or None."""
    try:
        return get_worker().get_current_task()
    except (ValueError, KeyError):
        return None


def agrees_with_earlier_runs(subject: str, finding: str) -> bool:
    """Note what the current task found, and tell whether each of its runs found just that.

    The notes are the task's metadata, which the scheduler keeps as long as it could run it again.
    """
    worker, keys = get_worker(), [current_task(), subject]
    # Writing comes first, so that of two runs at once at least one sees the other.
    sync(worker.loop, worker.scheduler.set_metadata, keys=[*keys, finding], value=True)
    return len(sync(worker.loop, worker.scheduler.get_metadata, keys=keys, default={})) <= 1


def active_client() -> Client | None:
    """The client that `dask.compute` would use, if any.

    Inside a task there is none: tasks that waited for further tasks could fill every thread.
    """
    if current_task() is not None:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def warn_client(message: str) -> None:
    """Warn of the data from a task, which may be running on a cluster."""
    if current_task() is None:
        warn(message)
    else:
        distributed.warn(message, CrossedWarning)


def check_active_cluster() -> None:
    """For lazy results, which the user will compute: refuse a cluster of another release."""
    if (client := active_client()) and not client.asynchronous:
        check_releases(client)


def size(client: Client) -> tuple[int, int | None]:
    """A cluster's threads, and the bytes that each can count on if its workers have limits."""
    # An adaptive cluster starts its first worker only when it has work.
    while not (workers := _workers(client)):
        client.submit(int, pure=False).result()
    check_releases(client)
    limits = [w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]]
    return sum(worker["nthreads"] for worker in workers), min(limits, default=None)


def by_worker(client: Client, parts: Sequence[Delayed]) -> dict[str | None, list[int]]:
    """The positions of these kept results, shared out among the workers that hold them now.

    Those that no worker holds, as after a loss, are under None.
    """
    holders = client.who_has(parts)
    shares: dict[str | None, list[int]] = {}
    for i, part in enumerate(parts):
        choices = sorted(holders.get(part.key, ()))
        worker = min(choices, key=lambda w: len(shares.get(w, ())), default=None)
        shares.setdefault(worker, []).append(i)
    return shares


def preferring(worker: str | None) -> AbstractContextManager[object]:
    """Tasks made in this block go to that worker, or to another if it is lost or falls behind."""
    return dask.annotate(workers=[worker], allow_other_workers=True) if worker else nullcontext()


@contextmanager
def large_inputs() -> Iterator[None]:
    """For graphs whose inputs are new each time and have to travel, which Dask would warn of."""
    before = _EXPECTS_LARGE.set(True)
    try:
        yield
    finally:
        _EXPECTS_LARGE.reset(before)


def submit(client: Client, parts: Sequence[Delayed]) -> list["Future[Any]"]:
    """Start the tasks as they are, and do not wait for them."""
    if not _EXPECTS_LARGE.get():
        return list(client.compute(parts, optimize_graph=False))
    # Settings are the whole process's. Two threads that overlapped would restore each other's.
    with (
        _SETTINGS_LOCK,
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}),
    ):
        return list(client.compute(parts, optimize_graph=False))


def run(
    client: Client,
    fetch: Delayed,
    keep: Sequence[Delayed],
    watch: Sequence[Delayed],
    step: Callable[[object], None],
    in_full: bool,
) -> tuple[Any, list["Future[Any]"]]:
    """The result of `fetch`, and futures for `keep`.

    `step` hears of each watched task's end, and gets its result if that is wanted `in_full`.
    """
    check_releases(client, _CHECK_SECONDS)  # workers may have joined since the last pass
    # A future on a watched task itself would keep its large result alive.
    markers = [task("progress", identity if in_full else _failure, part) for part in watch]
    last, *others = submit(client, [fetch, *keep, *markers])
    kept, pending = others[: len(keep)], others[len(keep) :]
    watchdog, ended = _Watchdog(client), threading.Event()
    last.add_done_callback(lambda _: ended.set())
    try:
        # A task gives its thread up while it waits.
        with nullcontext() if current_task() is None else worker_client():
            while pending or not last.done():
                is_over = ended.wait(_POLL_SECONDS)
                for marker in [marker for marker in pending if is_over or marker.done()]:
                    step(_result(marker))
                    marker.release()
                    pending.remove(marker)
                watchdog.check()
            return _result(last), kept
    except BaseException:
        for future in others:
            future.release()
        raise
    finally:
        last.release()


def _result(future: "Future[Any]") -> Any:
    """When a task fails on its second run, Dask may report no exception, or a lost actor."""
    try:
        return future.result()
    except (AttributeError, RuntimeError) as error:
        if str(error) not in _GARBLED:
            raise
        raise run_error(
            "The data changed: a worker was lost, and the records that it had could not be read "
            "again as they were. Fit again from a stable copy, and save the model to keep it."
        ) from None


class _Watchdog:
    """Ends a wait that may last for ever: on workers too full to go on, or of another release."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._checked = self._moving = time.monotonic()

    def check(self) -> None:
        if (now := time.monotonic()) - self._checked < _CHECK_SECONDS:
            return
        self._checked, workers = now, _workers(self._client)
        check_releases(self._client)
        paused = [worker for worker in workers if worker["status"] == "paused"]
        if not paused or any(w["metrics"].get("task_counts", {}).get("executing") for w in workers):
            self._moving = now
        elif now - self._moving > _PAUSE_SECONDS:
            limit = format_bytes(paused[0]["memory_limit"])
            raise run_error(
                f"Nothing has run for {_PAUSE_SECONDS:.0f} s, as {len(paused)} of {len(workers)} "
                f"workers paused near their memory limit of {limit}. Use larger workers, fewer "
                "threads to a worker, or smaller partitions."
            )


def _workers(client: Client) -> list[dict[str, Any]]:
    return list(client.scheduler_info(n_workers=-1)["workers"].values())


def _failure(result: object) -> Exception | None:
    return result if isinstance(result, Exception) else None


def _is_unexpected(record: logging.LogRecord) -> bool:
    """A `CrossedError` reaches the user as an exception, and is no fault of the worker's."""
    is_failed_task = str(record.msg).startswith("Compute Failed")
    details = map(str, record.args or ())
    return not (is_failed_task and any(d.startswith(f"{CrossedError.__name__}(") for d in details))


# A worker imports this module as it unpickles the first of our tasks.
logging.getLogger("distributed.worker").addFilter(_is_unexpected)


def is_alive(future: "Future[Any]") -> bool:
    """Whether its cluster has the result, or can compute it again."""
    return bool(future.client and future.client.status == "running" and not future.cancelled())


def upload(name: str, value: object, client: Client) -> "Future[Any]":
    """Put a value on a cluster as a task, from which the scheduler restores it if it is lost."""
    with large_inputs():
        return submit(client, [constant(name, value)])[0]


def held(value: object, future: "Future[Any]") -> Delayed:
    """A value that travels in the graph, unless the graph goes where its future is still alive."""
    key = f"crossed-held-{uuid.uuid4().hex}"
    return Delayed(key, {key: _Held(key, partial(_first, value, future))})


def _first(value: object, _: object) -> object:
    return value


class _Held(Task):
    """Graphs are pickled as they go to a cluster, which is the moment to look at the future."""

    __slots__ = ()

    @property
    def block_fusion(self) -> bool:
        return True  # a fused task could not take on a dependency

    def __reduce__(self) -> tuple[object, ...]:
        value, future = self.func.args  # type: ignore[attr-defined]
        if not _in_event_loop() and is_alive(future) and active_client() is future.client:
            return Task, (self.key, identity, TaskRef(future.key))
        return Task, (self.key, partial(identity, value))


def _in_event_loop() -> bool:
    """A scheduler in this process may keep the graph as built, and pickle it for a worker."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return threading.current_thread() is not threading.main_thread()  # as a notebook's loop is
