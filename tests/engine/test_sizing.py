"""Clusters that are empty, uneven or too small."""

import dask
import pytest
from distributed import Client
from support import assert_small, local_cluster, wait_until

import dask_crossed as dc
from dask_crossed.engine import cluster as clusters
from dask_crossed.engine.runner import Runner


def test_an_adaptive_cluster_is_sized_by_its_first_worker(small):
    with (
        local_cluster(n_workers=0, threads_per_worker=2, memory_limit="1GB") as cluster,
        Client(cluster),
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        assert Runner.current().memory == 500_000_000
        assert_small(dc.fit(small))


def test_every_worker_counts():
    options = {
        "processes": False,
        "protocol": "tcp://",
        "threads_per_worker": 1,
        "memory_limit": "8GB",
    }
    with local_cluster(n_workers=7, **options) as cluster, Client(cluster):
        assert Runner.current().threads == 7


def test_a_worker_that_pauses_for_good_is_reported(small, monkeypatch):
    monkeypatch.setattr(clusters, "_PAUSE_SECONDS", 1)
    with (
        dask.config.set({"distributed.worker.memory.terminate": False}),
        local_cluster(n_workers=1, memory_limit="50MB") as cluster,
        Client(cluster) as client,
    ):
        wait_until(
            lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running))
        )
        with pytest.raises(dc.CrossedError, match=r"1 of 1 workers paused .* larger workers"):
            dc.fit(small)
