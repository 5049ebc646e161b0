"""Sources, schedulers and clusters."""

import itertools
import os
import signal
from collections import Counter

import dask
import dask.dataframe as dd
import numpy as np
import pyarrow as pa
import pytest
from mixed_oracle import with_effects
from numpy.testing import assert_allclose
from support import split, stateful, write

import dask_crossed as dc
from dask_crossed.engine.resident import Resident
from dask_crossed.levels import places
from dask_crossed.records import coding

FORMULA = "y ~ x + f + year + (1|a) + (1|b) + (1|year)"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    groups = {"a": rng.integers(400, size=3000), "b": rng.integers(90, size=3000)}
    frame = with_effects(rng, groups | {"year": rng.integers(8, size=3000)})
    return frame.assign(f=rng.choice(["p", "q"], 3000), b="b" + frame["b"].astype(str))


@pytest.fixture(scope="module")
def expected(frame):
    with dask.config.set(scheduler="sync"):
        return {
            solver: dc.lmer(FORMULA, frame, solver=solver) for solver in ("direct", "iterative")
        }


@pytest.fixture
def sharded(monkeypatch):
    monkeypatch.setattr(coding, "_MIN_SHARD", 100)


def assert_same(model, other):
    assert model.design == other.design
    assert model.deviance == pytest.approx(other.deviance, abs=1e-5)
    figures = ["estimate", "std_error", "lower"]
    assert_allclose(model.tidy()[figures], other.tidy()[figures], rtol=1e-6)


def test_every_kind_of_source(frame, expected, sharded, tmp_path):
    wide = frame.assign(unused=[[1]] * 3000)
    lake = write(tmp_path / "lake", split(wide, 3))
    frame.to_parquet(tmp_path / "hive", partition_cols=["year"])
    frame.to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    for data in (
        wide.set_index("a"),
        pa.table(wide),
        dd.from_pandas(frame, 4).astype({"b": "category", "f": "category"}),
        dd.read_parquet(lake),
        lake,
        tmp_path / "hive",
        tmp_path / "a.csv",
        dc.read(tmp_path / "a.csv", columns=list(frame), filters=[("year", "<", 99)]),
        dc.read(lake, columns=list(frame)).repartition(npartitions=2),
    ):
        model = dc.lmer(FORMULA, data)
        assert_same(model, expected["direct"])
    assert_allclose(model.predict(tmp_path / "a.csv").compute(), model.predict(frame))


@pytest.mark.parametrize("scheduler", ["sync", "threads", "processes"])
def test_local_schedulers(frame, expected, sharded, scheduler):
    with dask.config.set(scheduler=scheduler, **{"multiprocessing.context": "forkserver"}):
        assert_same(dc.lmer(FORMULA, frame, solver="iterative"), expected["iterative"])


def test_with_little_memory_records_and_tables_wait_on_disk(frame, tmp_path):
    frame = frame.assign(b=frame["b"].str[1:].astype(int))
    expected = dc.lmer(FORMULA, frame, solver="iterative")
    limits = {"crossed.memory-per-thread": "150kB", "temporary-directory": str(tmp_path)}
    with dask.config.set(limits):
        model = dc.lmer(FORMULA, dd.from_pandas(frame, 3))
        with pytest.raises(dc.CrossedError, match="direct solver needs about"):
            dc.lmer(FORMULA, frame, solver="direct")
    assert len(list(tmp_path.iterdir())) == 1
    assert_same(model, expected)
    lazy = model.predict_frame(dd.from_pandas(frame, 2)).compute()
    assert_allclose(lazy.astype(float), expected.predict_frame(frame).astype(float), atol=1e-6)
    with (
        dask.config.set({"crossed.memory-per-thread": "20kB"}),
        pytest.raises(dc.CrossedError, match="only one group can be shared"),
    ):
        dc.lmer(FORMULA, frame)


def test_the_source_is_read_twice(frame, capsys):
    pieces, reads = split(frame, 3), Counter()
    data = stateful(lambda i: reads.update([i]) or pieces[i], 3, frame[:0])
    model = dc.lmer("y ~ scale(x) + f + (1|a) + (1|b)", data, solver="iterative", progress=True)
    assert (reads, model.convergence.passes > 20) == ({0: 2, 1: 2, 2: 2}, True)
    assert "iteration 2" in capsys.readouterr().err


@pytest.mark.parametrize("column", ["y", "x", "f", "a", "b"])
def test_data_that_change_are_noticed(frame, column):
    reads, changed = itertools.count(), frame.assign(**{column: frame[column].to_numpy()[::-1]})
    data = stateful(lambda _: changed if next(reads) else frame, 1, frame[:0])
    with pytest.raises(dc.CrossedError, match="data changed"):
        dc.lmer(FORMULA, data)


def test_missing_entries_and_weights(frame):
    holes = frame.assign(w=np.arange(3000.0) % 500, f=frame["f"].where(frame.index != 7))
    with pytest.warns(dc.CrossedWarning, match="7 records with a missing entry or a weight of 0"):
        model = dc.lmer(FORMULA, holes, weights="w")
    complete = dc.lmer(FORMULA, holes.dropna().query("w > 0"), weights="w")
    assert model.deviance == pytest.approx(complete.deviance)
    for data, options, message in (
        (holes, {"missing": "error"}, "'f' has missing entries"),
        (holes.assign(w=-1), {"weights": "w"}, "negative weight -1"),
        (holes, {"weights": holes["w"]}, "weights names a column"),
        (holes.assign(x=np.nan), {}, "after dropping 3,000"),
        (holes.assign(x=[[1]] * len(holes)), {}, "cannot serve in a formula"),
    ):
        with pytest.raises(dc.CrossedError, match=message):
            dc.lmer(FORMULA, data, **options)


def test_combined_labels_never_collide(frame):
    left, right = np.array(["p:", "p", "p\\", "p\\:"]), np.array(["q", ":q", "q:"])
    data = frame.assign(u=left[frame["a"] % 4], v=right[frame["year"] % 3])
    assert dc.lmer("y ~ (1|u:v)", data).design.n_levels == {"u:v": 12}


def test_simulated_truth_is_recovered(tmp_path):
    extras = {
        "coefficients": (1, -2),
        "factors": {"day": (200, 0.3)},
        "slopes": {"col": (0.4, 0.6)},
    }
    records = dc.simulate(20_000, 500, 400_000, seed=1, skew=1, npartitions=3, **extras)
    records.to_parquet(tmp_path)
    table = dc.lmer("value ~ x1 + x2 + (1|row) + (x1|col) + (1|day)", tmp_path).tidy()
    truth = [1, 1, -2, 2, 0.5, 0.4, 0.3, 1, 0.6]
    assert_allclose((table["estimate"] - truth) / table["std_error"], 0, atol=3)
    again = dc.simulate(20_000, 500, 400_000, seed=1, skew=1, **extras)
    assert again.compute().equals(records.compute())


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_on_a_cluster_the_largest_group_stays_there(
    client, frame, expected, sharded, solver, monkeypatch, tmp_path
):
    monkeypatch.setattr(places, "_COPY_BYTES", 0)
    data = dd.from_pandas(frame, 4).reset_index(drop=True)
    model, local = dc.lmer(FORMULA, data, solver=solver), expected[solver]
    assert_same(model, local)
    assert (model._levels.local, len(model._levels.futures)) == (None, 2)
    assert_allclose(
        data.assign(p=model.predict(data)).compute()["p"], local.predict(frame), atol=1e-6
    )
    assert len(model.effects("a")) == local.design.n_levels["a"]
    model.save(tmp_path)
    assert_allclose(dc.load(tmp_path).residuals(frame), local.residuals(frame), atol=1e-6)


def test_a_worker_that_dies_while_solving(client, frame, expected, sharded, monkeypatch):
    def total(shards, name, function):
        if shards.n_passes == 12:
            holder = next(worker for worker, keys in client.has_what().items() if keys)
            killed.append(client.run(os.getpid)[holder])
            os.kill(killed[0], signal.SIGKILL)
        return real(shards, name, function)

    real, killed = Resident.total, []
    monkeypatch.setattr(Resident, "total", total)
    assert_same(
        dc.lmer(FORMULA, dd.from_pandas(frame, 4), solver="iterative"), expected["iterative"]
    )
    assert killed


def test_inside_tasks(client, frame, expected):
    for model in client.gather(client.map(lambda _: dc.lmer(FORMULA, frame), range(3))):
        assert_same(model, expected["direct"])


def test_shards_that_have_no_level(frame, monkeypatch):
    data, formula = frame.assign(a=frame["a"] % 4, b=frame["year"] % 3), "y ~ x + (1|a) + (1|b)"
    whole = dc.lmer(formula, data)
    monkeypatch.setattr(coding, "_MAX_SHARD", 300)
    assert_same(dc.lmer(formula, data), whole)
