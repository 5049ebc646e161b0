"""A model comes from one version of the data, though workers are killed and files rewritten."""

import os
import signal
from itertools import count

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import wait_until, write

import dask_crossed as dc
from dask_crossed.engine.graph import task
from dask_crossed.engine.runner import Runner
from dask_crossed.levels import places
from dask_crossed.records import coding
from dask_crossed.sources.columns import Column, Kind
from dask_crossed.sources.opening import open_source

FORMULA = "value ~ x + (1 | row) + (1 | col)"
NAMES = "row", "col", "value"


@pytest.fixture(scope="module")
def records():
    rng = np.random.default_rng(0)
    row, col = np.divmod(rng.choice(200 * 30, 3000, replace=False), 30)
    x, noise = rng.normal(size=(2, 3000))
    value = x + rng.normal(size=200)[row] + rng.normal(size=30)[col] + noise
    return pd.DataFrame({"row": row, "col": [f"c{j}" for j in col], "x": x, "value": value})


@pytest.fixture(scope="module")
def expected(records):
    return {"lmer": dc.lmer(FORMULA, records), "fit": dc.fit(records, *NAMES)}


@pytest.fixture
def rewrite(tmp_path):
    return lambda frame: write(tmp_path / "lake", [frame[:1500], frame[1500:]])


@pytest.fixture
def sharded(monkeypatch):
    """The records go to several shards, through Dask's shuffle."""
    monkeypatch.setattr(coding, "_MAX_SHARD", 800)
    monkeypatch.setattr(Runner, "is_bulky", lambda *_: True)


def kill_holders(client, name, most=None):
    """Kill the workers that hold a result so named, and wait until the scheduler knows."""

    def holders():
        return {w for key, at in client.who_has().items() if name in str(key) for w in at}

    wait_until(holders)
    doomed = set(sorted(holders())[:most])
    for pid in client.run(os.getpid, workers=list(doomed)).values():
        os.kill(pid, signal.SIGKILL)
    wait_until(lambda: not doomed & set(client.nthreads()))


def before_run(monkeypatch, title, number, action):
    """Act once, just before that run of those with this title. The list shows that it happened."""
    run, numbers, done = Runner.run, count(1), []

    def interrupted(self, name, *args, **kwargs):
        if name == title and next(numbers) == number:
            done.append(action())
        return run(self, name, *args, **kwargs)

    monkeypatch.setattr(Runner, "run", interrupted)
    return done


def test_the_search_goes_on_to_the_same_answer(
    client, records, expected, rewrite, sharded, monkeypatch
):
    def lose():
        assert sum("crossed-sort" in str(key) for key in client.who_has()) > 2
        rewrite(records)  # the same records in new files are no change
        kill_holders(client, "crossed-sort", most=1)

    done = before_run(monkeypatch, "", 3, lose)
    model, local = dc.lmer(FORMULA, rewrite(records)), expected["lmer"]
    assert done
    assert_allclose(model.coefficients, local.coefficients, rtol=1e-7)
    assert_allclose(model.std_errors(), local.std_errors(), rtol=1e-7)
    assert_allclose(model.predict(records), local.predict(records), atol=1e-7)


def test_lmer_refuses_a_shard_of_other_records(client, records, rewrite, sharded, monkeypatch):
    def lose():
        rewrite(records.assign(value=records.value + 2 * records.x))
        kill_holders(client, "crossed-sort", most=1)

    before_run(monkeypatch, "errors", 1, lose)
    with pytest.raises(dc.CrossedError, match="The data changed: a worker was lost"):
        dc.lmer(FORMULA, rewrite(records))


@pytest.mark.parametrize(("passes", "changed"), [(1, True), (2, True), (2, False)])
def test_shuffled_tables_come_back_the_same_or_not_at_all(
    client, records, expected, rewrite, passes, changed, tmp_path
):
    model = dc.fit(rewrite(records), *NAMES, strategy="shuffle", passes=passes)
    model.rows.compute()
    rewrite(records.assign(value=records.value + 10 * changed))
    kill_holders(client, "crossed-level-tables")
    if changed:
        with pytest.raises(dc.CrossedError, match="The data changed: a worker was lost"):
            model.save(tmp_path / "model")
    else:
        assert_allclose(model.predict(records), expected["fit"].predict(records), atol=1e-9)
    assert_allclose(model.variances, expected["fit"].variances, rtol=1e-9)


def test_a_model_with_a_copy_never_goes_back_to_the_source(
    client, records, expected, rewrite, monkeypatch
):
    monkeypatch.setattr(places, "_EMBED_BYTES", 0)  # as for tables of 8 to 64 MB
    lake = rewrite(records)
    models = {"lmer": dc.lmer(FORMULA, lake), "fit": dc.fit(lake, *NAMES)}
    lazy = {name: model.predict(dd.from_pandas(records, 2)) for name, model in models.items()}
    rewrite(records.assign(value=records.value + 10))
    kill_holders(client, "crossed-level-tables")
    for name, scores in lazy.items():
        assert_allclose(scores.compute(), expected[name].predict(records), atol=1e-7)


def test_any_change_is_seen_through_results_kept_from_kept_results(client, tmp_path):
    columns = {
        "number": [1.0, 2.0, 3.0, 4.0],
        "label": ["a", "bc", "d", "e"],
        "flag": [True, False, True, True],
        "day": pd.date_range("2020-01-01", periods=4),
        "category": pd.Categorical(["u", "v", "u", "v"]),
    }
    kinds = {"number": Kind.NUMBER, "label": Kind.LABEL}
    wanted = [Column(name, kinds.get(name, Kind.COVARIATE)) for name in columns]
    old = pd.DataFrame(columns)
    versions = [
        old.assign(unused=1),
        old[::-1],
        old.assign(number=-old.number),
        old.assign(label=["ab", "c", "d", "e"]),
        old.assign(flag=~old.flag),
        old.assign(day=old.day + pd.Timedelta(days=1)),
        old.assign(category=old.category.cat.rename_categories(["u", "w"])),
    ]
    runner, results = Runner.current(), []
    for i, new in enumerate(versions):
        old.to_parquet(path := tmp_path / f"{i}.parquet")
        source = open_source(path, wanted).records("drop")
        part = source.tasks("derived", list, source.fragments)
        for _ in range(3):
            part = task("derived", list, part)
            (part,) = runner.run("", task("size", len, part), keep=[part]).kept
        results.append(task("numbers", lambda batches: batches[0].numbers[0].tolist(), part))
        new.to_parquet(path, index=False)
    kill_holders(client, "crossed-derived")
    assert runner.fetch(results[0]) == columns["number"]
    for result in results[1:]:
        with pytest.raises(dc.CrossedError, match="The data changed: a worker was lost"):
            runner.fetch(result)


def test_a_frame_that_was_shuffled_upstream_is_no_change(client, records, expected, monkeypatch):
    frame = dd.from_pandas(records, 4).shuffle("col")
    done = before_run(monkeypatch, "errors", 1, lambda: kill_holders(client, "crossed-sort"))
    model = dc.lmer(FORMULA, frame)
    assert done
    assert_allclose(model.std_errors(), expected["lmer"].std_errors(), rtol=1e-7)
