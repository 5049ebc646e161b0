"""Values that a cluster may hold, for graphs that run later and on any scheduler."""

import asyncio
import threading
import uuid
from functools import partial
from typing import Any

from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef
from distributed import Client, Future

from dask_crossed.engine.cluster import active_client, large_inputs, submit
from dask_crossed.engine.graph import constant, identity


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
