"""Sums over kept results: what travels, and what is alive at once."""

import weakref
from functools import partial

import dask
import numpy as np
import pytest
from distributed import Client
from support import local_cluster

from dask_crossed.engine.graph import constant
from dask_crossed.engine.resident import Resident
from dask_crossed.engine.runner import Runner

SIZE = 100_000


def sent(dask_worker):
    return dask_worker.transfer_outgoing_bytes_total


def test_a_worker_sends_one_sum_however_many_parts_it_has():
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        local_cluster(**options) as cluster,
        Client(cluster) as client,
    ):
        workers = list(client.nthreads())
        # Neighbours are on different workers.
        held = [client.submit(np.full, SIZE, i, workers=workers[i % 2]) for i in range(18)]
        client.gather(held)
        before = sum(client.run(sent).values())
        total = Resident(Runner.current(), list(map(dask.delayed, held))).total("twice", _twice)
        n_bytes = sum(client.run(sent).values()) - before
    assert (total == 2 * sum(range(18))).all()
    # One sum goes to the other worker, and the total to the client.
    assert total.nbytes <= n_bytes < 2.5 * total.nbytes


def _twice(part):
    return 2 * part


class Counted:
    """A number that notes how many of its kind are alive."""

    def __init__(self, alive, counts, value):
        self.make, self.value = partial(Counted, alive, counts), value
        alive.add(self)
        counts.append(len(alive))

    def __add__(self, other):
        return self.make(self.value + other.value)


@pytest.mark.parametrize("bulky", [False, True])
def test_few_terms_are_alive_at_once_without_a_cluster(bulky):
    counts = []
    with dask.config.set(num_workers=2):
        runner, parts = Runner.current(), [constant("part", i) for i in range(200)]
        kept = runner.run("", constant("nothing", None), keep=parts, bulky=bulky).kept
        total = Resident(runner, kept).total("count", partial(Counted, weakref.WeakSet(), counts))
    assert total.value == sum(range(200))
    assert max(counts) <= 25
