"""Updates as a nightly job meets them: places, repeats, untidy records; and rankings."""

import math
import pickle
import shutil
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from scipy import stats
from support import DATA, local_cluster

import dask_crossed as dc
from dask_crossed.levels import places
from dask_crossed.mixed.updating import shard
from dask_crossed.records import coding, group_tables

FORMULA = "y ~ x + (1 + x | user) + (1 | item) + (1 | school)"
PLAIN = "y ~ x + arm + (1 | user) + (1 | item)"


@pytest.fixture(scope="module")
def days():
    """The first is fitted. The others bring new levels of every group."""
    rng = np.random.default_rng(0)
    reach = np.repeat([0.8, 1, 1], [1500, 300, 300])
    user, item = ((rng.random(2100) * reach * n).astype(int) for n in (300, 40))
    x, noise = rng.normal(size=(2, 2100))
    a, b, c, d = rng.normal(size=(4, 300))
    y = x + a[user] + b[item] + c[user // 10] + x * d[user] / 2 + noise
    columns = {"user": user, "item": [f"i{j}" for j in item], "school": user // 10, "x": x, "y": y}
    frame = pd.DataFrame(columns | {"arm": rng.choice(["a", "b"], 2100)})
    return frame[:1500], frame[1500:1800], frame[1800:]


@pytest.fixture(scope="module")
def plain(days):
    return dc.lmer(PLAIN, days[0])


@pytest.fixture(scope="module")
def expected(days):
    return dc.lmer(FORMULA, days[0]).update(days[1])


def assert_same(one, other, atol=1e-6):
    assert one.design == other.design
    for group in one.design.n_levels:
        tables = (model.ranking(group, None).sort_values("label") for model in (one, other))
        first, second = (table.reset_index(drop=True) for table in tables)
        pd.testing.assert_frame_equal(first, second, atol=atol, check_dtype=False)


@pytest.fixture
def sharded(monkeypatch):
    """The tables have 3 shards, and the new records 2 on their own."""
    monkeypatch.setattr(coding, "_MAX_SHARD", 500)
    monkeypatch.setattr(group_tables, "fits_in_one_shard", lambda *_: False)
    return lambda: monkeypatch.setattr(coding, "_MAX_SHARD", 150)


def test_tables_that_are_spilled_or_in_a_folder(days, expected, sharded, tmp_path):
    model = dc.lmer(FORMULA, days[0])
    model.save(tmp_path / "model")
    sharded()
    assert isinstance(model._levels.place, places.InGraph)
    assert_same(model.update(days[1]), expected)
    with dask.config.set({"crossed.memory-per-thread": "100kB"}):
        updated = dc.load(tmp_path / "model").update(dd.from_pandas(days[1], npartitions=2))
    updated.save(tmp_path / "model")
    loaded = dc.load(tmp_path / "model")
    assert len(loaded._levels.parts()) > 2
    assert_same(loaded, expected)
    assert_allclose(loaded.predict(days[2]), expected.predict(days[2]), atol=1e-6)
    pd.testing.assert_frame_equal(loaded.ranking("user", 7), expected.ranking("user", 7), atol=1e-6)
    # One record leaves most shards with nothing to do.
    assert_same(updated.update(days[2][:1]), expected.update(days[2][:1]))


def test_tables_that_outgrow_their_shard_are_cut(days, plain):
    with dask.config.set({"crossed.memory-per-thread": "100kB"}):
        updated = plain.update(days[1])
    assert len(updated._levels.parts()) == 2
    assert_same(updated.update(days[2]), plain.update(days[1]).update(days[2]))


def test_tables_on_a_cluster(days, plain):
    wanted = plain.update(days[1]).update(days[2])
    with (
        local_cluster(
            n_workers=2, threads_per_worker=1, processes=False, protocol="tcp"
        ) as cluster,
        Client(cluster),
    ):
        with dask.config.set({"crossed.memory-per-thread": "100kB"}):
            updated = plain.update(days[1])
        assert len(updated._levels.futures) == 2
        assert_same(updated.update(days[2]), wanted)


def test_a_generalised_update_does_not_depend_on_the_shards(days, monkeypatch):
    first, later = (day.assign(y=day["y"] > 0) for day in days[:2])
    model = dc.glmer("y ~ x + (1 | user) + (1 | item)", first)
    whole = model.update(later)
    monkeypatch.setattr(coding, "_MAX_SHARD", 150)
    monkeypatch.setattr(shard, "_PIECE_NUMBERS", 150)
    assert_same(pickle.loads(pickle.dumps(model.update(later[::-1]))), whole)


def test_records_that_were_given_before_are_refused(days, plain, tmp_path):
    updated = plain.update(days[1])
    updated.save(tmp_path / "model")
    days[1][::-1].to_csv(tmp_path / "day.csv")
    for model in (updated, dc.load(tmp_path / "model"), pickle.loads(pickle.dumps(updated))):
        for again in (days[0], days[1], tmp_path / "day.csv"):
            with pytest.raises(dc.CrossedError, match="already been given these"):
                model.update(again)
    assert updated.update(days[2]).design.n_updated == 600


def test_a_file_that_was_given_before_is_refused_among_new_ones(days, tmp_path):
    for name, day in zip("abcd", [days[0][:700], days[0][700:], *days[1:]], strict=True):
        day.to_parquet(tmp_path / f"{name}.parquet")
    a, b, c, d = sorted(tmp_path.iterdir())
    model = dc.lmer(PLAIN, [a, b]).update(c)
    for again in (b, c):
        with pytest.raises(dc.CrossedError, match=f"records of .*{again.name} of these 2 files"):
            model.update([again, d])
    with pytest.raises(dc.CrossedError, match="these 700 records"):
        model.update(days[0][:700])


def test_labels_of_another_type_are_matched_and_wider_ones_fit(days, plain, tmp_path):
    wanted = plain.update(days[1])
    assert_same(plain.update(days[1].astype({"user": str, "item": "category"})), wanted)
    assert_same(plain.update(days[1].astype({"user": float})), wanted)
    narrow = dc.lmer(PLAIN, days[0].astype({"user": "uint8"}))
    narrow.update(days[1].assign(user=days[1]["user"].replace(299, -5))).save(tmp_path)
    labels = set(dc.load(tmp_path).ranking("user", None)["label"])
    assert labels == {*days[0]["user"], *days[1]["user"].replace(299, -5)}
    assert max(labels) > 255
    with pytest.warns(dc.CrossedWarning, match="space"):
        plain.update(days[1].replace({"item": {"i3": "i3 "}}))
    with pytest.raises(dc.CrossedError, match="cannot be matched"):
        plain.update(days[1].assign(user="u1"))


def test_incomplete_records_are_dropped_and_counted(days, plain):
    users = days[1]["user"].astype(str).mask(days[1].index < 1503, "NA")
    gappy = days[1].assign(user=users, x=days[1]["x"].mask(days[1].index >= 1798))
    with pytest.warns(dc.CrossedWarning, match="5 records with a missing entry.*user, x"):
        updated = plain.update(gappy)
    assert (updated.design.n, updated.design.n_dropped) == (1795, 5)
    assert_allclose(updated.predict(days[2]), plain.update(days[1][3:-2]).predict(days[2]))


def test_no_records_leave_the_model_as_it_was(days, plain):
    with pytest.warns(dc.CrossedWarning, match="no records to update"):
        assert_same(plain.update(days[1][:0]), plain, atol=0)


def test_a_fixed_factor_may_lack_levels_but_not_gain_them(days, plain):
    some = days[1].query("arm == 'b'")
    assert plain.update(some).design.n_updated == len(some)
    with pytest.raises(dc.CrossedError, match="arm has the level 'c', which the fit did not"):
        plain.update(days[1].assign(arm="c"))
    with pytest.raises(dc.CrossedError, match="'y'"):
        plain.update(days[1].drop(columns="y"))


def test_the_summary_counts_the_updates_and_says_when_to_refit(days, plain):
    updated = plain.update(days[1])
    assert "1,800 records" in updated.summary()
    assert "300 records came by 1 update" in updated.summary()
    assert not updated.to_dict()["updates"][0]["needs_refit"]
    y, noise = days[2]["y"], np.random.default_rng(1).normal(size=300)
    cases = {"off by about (0.9|1)": y + 1, "off by": y + days[2]["x"], "vary": y + 2 * noise}
    for words, strayed in cases.items():
        with pytest.warns(dc.CrossedWarning, match=words):
            figures = updated.update(days[2].assign(y=strayed)).to_dict()
        assert figures["updates"][1]["needs_refit"]
        assert "update 2 of 2 stray" in figures["notes"][0]


def test_counts_that_become_overdispersed_call_for_a_refit():
    design = {"variances": (0.3, 0.2), "family": "poisson", "seed": 0}
    frame = dc.simulate(100, 30, 2000, **design).compute().sample(frac=1, random_state=0)
    model, later = dc.glmer("value ~ (1 | row) + (1 | col)", frame[:1500], "poisson"), frame[1500:]
    model.update(later)
    with pytest.warns(dc.CrossedWarning, match="times as much as it expects"):
        model.update(later.assign(value=later["value"] * np.resize([0, 2], 500)))


@pytest.mark.parametrize("name", ["whole", "sharded"])
def test_an_older_model_is_updated_and_ranked_without_counts(name, tmp_path):
    old = dc.load(shutil.copytree(DATA / "format-2" / name, tmp_path / name))
    frame = pd.read_csv(DATA / "mixed.csv")
    with pytest.raises(dc.CrossedError, match="already been given"):
        old.update(frame)
    # Its levels of b:c do not name their parents, so those stay where they are.
    later = frame.query("c == 0").assign(y=frame["y"] + 0.1)[::2]
    before = old.predict_frame(frame, groups=["b", "b:c"], interval="mean")
    with warnings.catch_warnings(action="ignore", category=dc.CrossedWarning):
        old.update(later).save(tmp_path / name)
    new = dc.load(tmp_path / name)
    after = new.predict_frame(frame, groups=["b", "b:c"], interval="mean")
    pd.testing.assert_frame_equal(after[frame["c"] > 0], before[frame["c"] > 0])
    assert (after["prediction"] - before["prediction"])[later.index].mean() > 0.01
    assert new.ranking("a")["count"].isna().all()


def test_a_ranking_is_the_sorted_effects(days, expected):
    every = expected.effects("user", std_errors=True).compute().query("term == 'x'")
    table = expected.ranking("user", 5, term="x", ascending=True, level=0.8)
    wanted = every.nsmallest(5, "effect")
    assert list(table) == ["label", "count", "effect", "lower", "upper", "reliability"]
    assert table["label"].tolist() == wanted["label"].tolist()
    counts = pd.concat(days[:2])["user"].value_counts()
    assert table["count"].tolist() == counts[wanted["label"]].tolist()
    ends = stats.norm.interval(0.8, wanted["effect"], wanted["std_error"])
    assert_allclose(table[["lower", "upper"]].T, ends)
    reliability = 1 - wanted["std_error"] ** 2 / expected.variances["x | user"]
    assert_allclose(table["reliability"], reliability)
    items = expected.ranking("item", None)
    assert items["effect"].is_monotonic_decreasing
    assert (len(items), items["count"].sum()) == (40, 1800)
    assert [len(expected.ranking("item", n)) for n in (0, 39, 99)] == [0, 39, 40]
    for wrong in ({"n": -1}, {"n": 2.5}, {"term": "z"}, {"level": 2}):
        with pytest.raises(dc.CrossedError, match=next(iter(wrong))):
            expected.ranking("item", **wrong)


def test_records_needed_is_spearman_and_browns_formula(days, plain, expected):
    user, item, noise = plain.variances
    assert plain.records_needed("item") == math.ceil(4 * (user + noise) / item)
    shares = expected.shares()["estimate"]
    unnested = shares["item"] + shares["residual"]
    assert expected.records_needed("user", 0.99) == math.ceil(99 * unnested / shares["user"])
    model = dc.fit(days[0].drop_duplicates(["user", "item"]), "user", "item", "y")
    row, col, noise = model.variances
    assert model.records_needed("col", 0.9) == math.ceil(9 * (row + noise) / col)
    assert model.records_needed("user") == math.ceil(4 * (col + noise) / row)
    for wrong in (0, 1, 80, "0.8"):
        with pytest.raises(dc.CrossedError, match="between 0 and 1"):
            plain.records_needed("item", wrong)


def test_so_many_rare_clicks_give_about_that_reliability():
    design = {"variances": (0.3, 0), "mean": -3, "family": "binomial", "seed": 0}
    frame = dc.simulate(100, 200, 20_000, **design).compute()
    model = dc.glmer("value ~ (1 | row)", frame)
    reached = model.ranking("row", None)["reliability"].mean()
    assert model.records_needed("row", reached) == pytest.approx(200, rel=0.2)


@pytest.mark.parametrize(
    ("family", "column", "value"), [("poisson", "x1", 9999), (None, "value", 1e160)]
)
def test_a_record_that_would_ruin_the_effects_is_refused(family, column, value):
    options = {"family": family, "variances": (0.5, 0.5)} if family else {}
    frame = dc.simulate(60, 20, 700, coefficients=[0.5], seed=0, **options).compute()
    frame, formula = frame.sample(frac=1, random_state=0), "value ~ x1 + (1 | row) + (1 | col)"
    model = dc.glmer(formula, frame[:600], family) if family else dc.lmer(formula, frame[:600])
    night = frame[600:].copy()
    night.iloc[0, night.columns.get_loc(column)] = value
    with pytest.raises(dc.CrossedError, match="did not converge, so the model is as it was"):
        model.update(night)


def test_a_day_is_known_again_whatever_types_store_it(tmp_path):
    frame = dc.simulate(60, 20, 700, seed=0).compute().sample(frac=1, random_state=0)
    frame["ts"] = pd.Timestamp("2026-01-05") + pd.to_timedelta(np.arange(700) % 90, "h")
    frame["sale"] = np.arange(700) % 3 == 0
    night = frame[600:]
    model = dc.lmer("value ~ hour(ts) + as.numeric(sale) + (1 | row)", frame[:600])
    night.astype({"sale": int}).to_parquet(tmp_path / "a.parquet", coerce_timestamps="ms")
    with pytest.raises(dc.CrossedError, match="already been given"):
        model.update(night).update(tmp_path / "a.parquet")
    (tmp_path / "b.parquet").write_bytes((tmp_path / "a.parquet").read_bytes())
    with pytest.raises(dc.CrossedError, match="same records as another of these files"):
        model.update(tmp_path)
