"""On a real cluster of worker processes."""

import copy
import gc
import os
import signal
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from click.testing import CliRunner
from dask.utils import key_split
from distributed import Client, get_client, get_task_stream
from numpy.testing import assert_allclose
from support import DATA, assert_same_fit, assert_small, by_label, wait_until

import dask_crossed as dc
from dask_crossed.cli.commands import main
from dask_crossed.engine.cluster import upload
from dask_crossed.levels import places


@pytest.fixture(scope="module")
def records():
    return dc.simulate(3000, 200, 30_000, skew=1, seed=1, npartitions=6)


@pytest.fixture(scope="module")
def expected(records):
    """The local answers, from before there is a client."""
    pairs = records.compute()
    model = dc.fit(pairs)
    return model, pairs, by_label(model.rows), model.blup(pairs).predict(pairs)


def tasks(client):
    return client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))


def test_the_local_answer(client, records, expected, strategy, tmp_path, capsys):
    local, pairs, rows, blup = expected
    model = dc.fit(records, strategy=strategy, progress=True)
    assert "pass 2 [########################] 100%" in capsys.readouterr().err
    assert model.strategy == strategy
    assert_same_fit(model, local)
    assert_allclose(by_label(model.rows), rows, rtol=1e-9, atol=1e-12)
    lake = records.reset_index(drop=True)  # an index that repeats, as Parquet files have
    scored = lake.assign(guess=model.predict(lake)).compute()
    assert_allclose(scored, pairs.assign(guess=local.predict(pairs)), atol=1e-9)
    assert_allclose(model.predict(pairs[:50]), local.predict(pairs[:50]), atol=1e-9)
    assert_allclose(model.smooth(records).compute(), local.smooth(pairs), atol=1e-9)
    assert_allclose(model.blup(records).predict(pairs), blup, atol=1e-7)
    model.save(tmp_path)
    assert_allclose(dc.load(tmp_path).predict(records).compute(), local.predict(pairs), atol=1e-9)


def test_repeats_and_persisted_input(repeated, strategy, client):
    frame = dd.from_pandas(repeated, npartitions=4).persist()
    model = dc.fit(frame, strategy=strategy)
    assert model.design.has_repeats
    assert_same_fit(model, dc.fit(DATA / "small-repeats.csv"))
    assert_allclose(model.smooth(frame).compute(), model.smooth(repeated), rtol=1e-9)


@pytest.mark.parametrize("fatal_pass", [1, 2])
def test_a_worker_killed_in_either_pass(client, records, expected, strategy, fatal_pass, tmp_path):
    def read(part, partition_info=None):
        if partition_info["number"] == 4:
            with (tmp_path / "reads").open("a") as log:
                log.write("x")
            if (tmp_path / "reads").stat().st_size == fatal_pass:
                os.kill(os.getpid(), signal.SIGKILL)
        return part

    model = dc.fit(records.map_partitions(read, meta=records._meta), strategy=strategy)
    assert (tmp_path / "reads").stat().st_size > 2
    assert_same_fit(model, expected[0])
    assert_allclose(by_label(model.rows), expected[2], rtol=1e-9, atol=1e-12)


def test_workers_log_faults_but_no_errors_about_the_data(client, small):
    frame = dd.from_pandas(small.assign(value=float("inf")), npartitions=3)
    with pytest.raises(dc.CrossedError, match="value inf"):
        dc.fit(frame)
    assert "CrossedError" not in str(client.get_worker_logs())
    with pytest.raises(ZeroDivisionError):
        dc.fit(frame.map_partitions(lambda _: 1 / 0, meta=small))
    assert "ZeroDivisionError" in str(client.get_worker_logs())


def test_tables_stay_on_the_workers_until_the_model_goes(client, strategy):
    records = dc.simulate(400_000, 100, 900_000, seed=1, npartitions=3)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        model = dc.fit(records, strategy=strategy)
        assert model.predict(records).count().compute() == 900_000
    wait_until(
        lambda: (
            {key_split(key) for key, at in client.who_has().items() if at}
            == {"crossed-level-tables"}
        )
    )
    readings = {"crossed-first-pass", "crossed-second-pass"}
    known = readings & set(map(key_split, tasks(client)))
    assert known == (readings if strategy == "shuffle" else set())  # or the client has a copy
    del model
    gc.collect()
    wait_until(lambda: not tasks(client))
    assert "crossed" not in str(client.get_metadata([]))


def test_a_failed_fit_leaves_nothing(client, small, strategy):
    frame = dd.from_pandas(small.assign(value=float("inf")), npartitions=3)
    with pytest.raises(dc.CrossedError, match="value inf"):
        dc.fit(frame, strategy=strategy)
    gc.collect()
    wait_until(lambda: not tasks(client))


def test_auto_falls_back_to_shuffle(client, records, expected):
    with dask.config.set({"crossed.memory-per-thread": "300kB"}):
        model = dc.fit(records)
    assert model.strategy == "shuffle"
    assert_same_fit(model, expected[0])


def test_small_tables_outlive_the_client_and_large_ones_say_so(cluster, small, model, monkeypatch):
    with Client(cluster):
        kept = dc.fit(small)
        monkeypatch.setattr(places, "_COPY_BYTES", 0)
        lost = dc.fit(small)
        assert_allclose(lost.predict(small), model.predict(small))
    assert_allclose(kept.predict(dd.from_pandas(small, 2)).compute(), model.predict(small))
    assert_small(lost)
    with pytest.raises(dc.CrossedError, match="Save the model while that client is open"):
        lost.predict(small)


def test_the_command_takes_a_scheduler(cluster, model):
    before = cluster.scheduler.n_tasks
    arguments = ["fit", str(DATA / "small.csv"), "--scheduler", cluster.scheduler_address]
    assert CliRunner().invoke(main, arguments).stdout == f"{model}\n"
    assert cluster.scheduler.n_tasks > before


def test_fits_by_segment_stay_in_their_tasks(client, records, expected):
    def variances(part):
        return dc.fit(part, "row", "col", "value", repeats="replicates").raw_variances

    pairs = expected[1].assign(segment=np.arange(30_000) % 4)
    with dask.config.set(scheduler="sync"):
        wanted = pairs.groupby("segment").apply(variances, include_groups=False)
    frame, meta = dd.from_pandas(pairs, npartitions=4), wanted[:0]
    segments = [part for _, part in pairs.groupby("segment")]
    with get_task_stream(client) as stream:
        applied = frame.groupby("segment").apply(variances, meta=meta).compute()
        mapped = client.gather(client.map(variances, segments))
        models = client.gather(
            client.map(partial(dc.fit, value="value", strategy="shuffle"), segments)
        )
        each = frame.map_partitions(lambda part: variances(part).to_frame().T, meta=meta).compute()
    assert_allclose(applied.sort_index(), wanted, rtol=1e-9)
    assert_allclose(mapped, wanted, rtol=1e-9)
    assert_allclose(each.iloc[0], variances(pairs[:7500]), rtol=1e-9)
    assert_allclose(models[0].predict(pairs), dc.fit(segments[0]).predict(pairs), atol=1e-9)
    assert stream.data
    assert not [task for task in stream.data if "crossed-" in str(task["key"])]


def test_tasks_that_fit_a_frame_on_the_cluster_give_their_threads_up(client, records, expected):
    client.publish_dataset(records=records.persist())
    fits = client.map(lambda _: dc.fit(get_client().get_dataset("records")), range(3))
    for model in client.gather(fits):
        assert_same_fit(model, expected[0])
        assert_allclose(by_label(model.rows), expected[2], rtol=1e-9, atol=1e-12)
    client.unpublish_dataset("records")


@pytest.mark.parametrize("embed_bytes", [0, 1 << 30])
def test_lazy_results_of_a_small_model_need_no_cluster(
    cluster, records, expected, embed_bytes, monkeypatch
):
    def check(**how):
        assert_allclose(scores.compute(**how), wanted, atol=1e-9)
        assert rows["count"].sum().compute(**how) == 30_000

    monkeypatch.setattr(places, "_EMBED_BYTES", embed_bytes)
    wanted = expected[0].predict(expected[1])
    with Client(cluster) as client:
        model = dc.fit(records)
        scores, rows = model.predict(records), model.rows
        check()
        check(scheduler="threads")
        assert_allclose(scores.to_dask_array().compute(), wanted, atol=1e-9)
        client.restart()
        check()
        assert_allclose(model.predict(records).compute(), wanted, atol=1e-9)
    check()


def test_shuffled_tables_serve_another_client_until_they_are_gone(
    cluster, records, expected, tmp_path
):
    wanted = expected[0].predict(expected[1])
    with Client(cluster, set_as_default=False) as client:
        with client.as_current():
            model = dc.fit(records, strategy="shuffle")
        model.save(tmp_path)
        scores, twin = model.predict(records), copy.deepcopy(model)
        for lazy in (scores, dc.load(tmp_path).predict(records)):
            assert_allclose(client.compute(lazy).result(), wanted, atol=1e-9)
            assert_allclose(lazy.compute(scheduler=client), wanted, atol=1e-9)
        client.restart()
        for use in (lambda: model.predict(records), lambda: model.rows, scores.compute):
            with pytest.raises(dc.CrossedError, match=r"closed or restarted\. Fit again"):
                use()
    assert_allclose(twin.predict(expected[1]), wanted, atol=1e-9)


def test_threads_leave_dasks_settings_as_they_were(client, monkeypatch):
    """The second thread starts while the first submits, and would be the last to finish."""

    def slowly(*arguments, compute=client.compute, **options):
        pause = 0.4 if started.is_set() else 0.2
        started.set()
        time.sleep(pause)
        return compute(*arguments, **options)

    started, before = threading.Event(), copy.deepcopy(dask.config.get("distributed.admin"))
    monkeypatch.setattr(client, "compute", slowly)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(upload, "one", 1, client)
        assert started.wait(60)
        second = pool.submit(upload, "two", 2, client)
    assert client.gather([first.result(), second.result()]) == [1, 2]
    assert dask.config.get("distributed.admin") == before
