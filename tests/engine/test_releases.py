"""A cluster that has another release of the package, or none."""

from functools import partial

import dask.dataframe as dd
import pytest
from distributed import Client, Event
from support import assert_small, local_cluster

import dask_crossed as dc
from dask_crossed.engine.graph import task
from dask_crossed.engine.runner import Runner

RELEASE = dc.__version__
OTHER_RELEASE = "import dask_crossed\ndask_crossed.__version__ = '0.2.0'"
BOTH = rf"This is dask_crossed {RELEASE}, but the worker at tcp\S+ has release 0\.2\.0"


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(n_workers=1, threads_per_worker=1) as cluster:
        yield cluster


@pytest.fixture
def client(cluster, model):
    with Client(cluster) as client:
        yield client
        set_release(client, RELEASE)


def set_release(client, release):
    client.run(exec, f"import dask_crossed; dask_crossed.__version__ = {release!r}")


def test_another_release_is_refused_and_its_workers_stay(client, small, model):
    frame, workers = dd.from_pandas(small, 2), client.nthreads()
    set_release(client, "0.2.0")
    for use in (
        lambda: dc.fit(small),
        lambda: dc.lmer("value ~ (1 | row) + (1 | col)", small),
        lambda: model.blup(small),
        lambda: model.predict(frame),
        lambda: model.rows,
    ):
        with pytest.raises(dc.CrossedError, match=BOTH):
            use()
    assert client.nthreads() == workers
    assert len(model.predict(small)) == len(small)  # which needs no worker
    set_release(client, RELEASE)
    assert_small(dc.fit(small))


def test_a_worker_without_the_package_is_refused(client, small):
    client.run(exec, "import sys, dask_crossed; sys.ours = dask_crossed")
    client.run(exec, "import sys; sys.modules['dask_crossed'] = None")
    try:
        with pytest.raises(dc.CrossedError, match=r"worker at \S+ has no dask_crossed"):
            dc.fit(small)
    finally:
        client.run(exec, "import sys; sys.modules['dask_crossed'] = sys.ours")


def test_a_scheduler_of_another_release_is_refused(client, small, monkeypatch):
    monkeypatch.setattr(dc, "__version__", "0.2.0")  # the scheduler is in this process
    with pytest.raises(dc.CrossedError, match=r"the scheduler has release 0\.2\.0"):
        dc.fit(small)


def test_a_worker_that_joins_during_a_pass_is_refused(cluster, client, monkeypatch):
    runner, never = Runner.current(), Event()
    monkeypatch.setitem(cluster.new_spec["options"], "preload", [OTHER_RELEASE])
    cluster.scale(2)
    try:
        with pytest.raises(dc.CrossedError, match=BOTH):
            runner.fetch(task("wait", partial(never.wait, 60)))
    finally:
        never.set()
