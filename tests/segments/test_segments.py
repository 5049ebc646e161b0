"""Each segment's model is that of its records alone, which pandas picks out here."""

import datetime as dt
import json
import logging
import pickle
import threading
import time
import warnings
from collections import Counter
from functools import partial

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import assert_same_fit, parts, split, stateful, write

import dask_crossed as dc
from dask_crossed.engine import graph
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import run_error
from dask_crossed.mixed import fitting as mixed_fitting
from dask_crossed.moments import fitting
from dask_crossed.segments import routing, shelf
from dask_crossed.sources import proof
from dask_crossed.sources.batches import RawBatch

NAMES = "row", "col", "value"
MIXED = "value ~ x + (1 | row) + (1 | col)"


def make_records(n=2400):
    rng = np.random.default_rng(0)
    row, col = np.divmod(rng.choice(120 * 40, n, replace=False), 40)
    x, noise = rng.normal(size=(2, n))
    value = x + rng.normal(size=120)[row] + rng.normal(size=40)[col] + noise
    frame = pd.DataFrame({"row": row, "col": [f"c{j}" for j in col], "x": x, "value": value})
    hours = pd.to_timedelta(rng.integers(14 * 24, size=n), "h")
    return frame.assign(
        country=rng.choice(["US", "DE", "NA"], n, p=[0.5, 0.25, 0.25]),
        ts=pd.Timestamp("2026-12-28", tz="Asia/Tokyo") + hours,
    )


@pytest.fixture(scope="module")
def records():
    return make_records()


@pytest.fixture(scope="module")
def countries(records):
    return dc.fit(records, *NAMES, by="country")


def assert_alone(segments, frame, by, names=NAMES):
    groups = dict(iter(frame.groupby(by, observed=True)))
    assert list(segments) == list(groups)
    for label, own in groups.items():
        assert_same_fit(segments[label], dc.fit(own, *names))


ESTIMATORS = {
    "fit": lambda data, **by: dc.fit(data, *NAMES, **by),
    "lmer": partial(dc.lmer, "value ~ bs(x, df = 4) + arm + (1 | row) + (1 | col)", weights="w"),
    "glmer": partial(dc.glmer, "I(value > 0) ~ scale(x) + (1 | row)"),
    "feols": partial(dc.feols, "value ~ I(pi * x) + arm | row + col", cluster="row"),
    "decompose": partial(dc.decompose, "value ~ x | row + col"),
}


@pytest.mark.filterwarnings("ignore::dask_crossed.CrossedWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_segments_model_is_that_of_its_records_alone(name, records, tmp_path):
    estimate, is_us, i = ESTIMATORS[name], records["country"] == "US", records.index
    arms = np.where(is_us, np.array(["c", "b", "a"])[i % 3], np.array(["b", "a"])[i % 2])
    data = records.assign(
        us=is_us,
        x=records["x"] + 3 * is_us,
        value=records["value"].mask((i % 100 == 0) & is_us),
        arm=pd.Categorical(arms, ["c", "b", "a"]),
        w=1 + i % 2,
    )
    segments = estimate(parts(split(data, 3)), by="us")
    assert list(segments) == [False, True]
    for label, model in pickle.loads(pickle.dumps(segments)).items():
        own = data[is_us == label]
        alone = estimate(own)
        assert (model.design.n, model.design.n_dropped) == (alone.design.n, alone.design.n_dropped)
        assert_frame_equal(model.tidy(), alone.tidy(), rtol=1e-6)
        segments[label].save(tmp_path / str(label))
        for each in (segments[label], dc.load(tmp_path / str(label))):
            found, wanted = (getattr(x, "regression", x).predict(own[:50]) for x in (each, alone))
            assert_allclose(found, wanted, rtol=1e-6)
    table = segments.tidy()
    assert table.columns[0] == "us"
    table.to_parquet(tmp_path / "tidy.parquet")
    assert_allclose(pd.read_parquet(tmp_path / "tidy.parquet")["estimate"], table["estimate"])
    assert "2 segments by us" in repr(segments)


def test_a_large_segment_gets_every_thread_and_the_others_one_each(records, monkeypatch):
    seen, first_pass = {}, fitting._first_pass

    def spy(source, runner, *more):
        seen[source.n_records] = runner.threads, len(source.fragments)
        return first_pass(source, runner, *more)

    monkeypatch.setattr(routing, "_FEWEST_TO_SHARE", 100)
    monkeypatch.setattr(routing, "_HELD_BYTES", 0)
    with monkeypatch.context() as patch, dask.config.set(num_workers=3):
        patch.setattr(fitting, "_first_pass", spy)
        segments = dc.fit(parts(split(records, 4)), *NAMES, by="country")
    sizes = records["country"].value_counts()
    assert seen == {sizes["US"]: (3, 4), sizes["DE"]: (1, 1), sizes["NA"]: (1, 1)}
    assert_alone(segments, records, "country")


@pytest.mark.filterwarnings("ignore::dask_crossed.CrossedWarning")
@pytest.mark.parametrize("n_segments", [2, 20])
def test_the_source_is_read_twice_however_many_segments_there_are(records, n_segments):
    frames, reads = split(records.assign(part=records["row"] % n_segments), 3), Counter()

    def read(i):
        reads[i] += 1
        return frames[i]

    assert len(dc.fit(stateful(read, 3, frames[0][:0]), *NAMES, by="part")) == n_segments
    assert reads == {0: 2, 1: 2, 2: 2}


@pytest.mark.parametrize("size", [4000, 12_000])
def test_too_many_segments_are_refused_before_all_is_read(size):
    reads = []

    def read(i):
        reads.append(i)
        return pd.DataFrame({"row": 0, "col": 0, "value": 0.0, "id": np.arange(size) + i * size})

    data = stateful(read, 40, read(0)[:0])
    with dask.config.set(num_workers=2), pytest.raises(dc.CrossedError, match=r"10,000.*a group"):
        dc.fit(data, by="id")
    assert len(reads) < 12


def test_records_that_change_between_the_readings_are_refused(records):
    versions = iter([records, records.assign(country="US")])
    data = stateful(lambda _: next(versions), 1, records[:0])
    with pytest.raises(dc.CrossedError, match="The data changed"):
        dc.fit(data, *NAMES, by="country")


def test_the_fingerprint_of_raw_records_follows_their_entries_and_gaps():
    def fingerprint(labels, values, start=0):
        table = pa.table({"label": pa.array(labels, pa.string()), "value": values})
        return proof._extended(0, RawBatch(table[start:], ()))

    usual = fingerprint(["a", None, "b"], [1.0, None, 2.0])
    assert usual == fingerprint(["z", "a", None, "b"], [0.0, 1.0, None, 2.0], start=1)
    assert usual != fingerprint(["a", "b", None], [1.0, None, 2.0])
    assert usual != fingerprint(["a", None, "c"], [1.0, None, 2.0])
    assert usual != fingerprint(["a", None, "b"], [1.0, None, 3.0])


def test_failures_warnings_and_null_labels_are_kept_apart(records, countries):
    us = records[records["country"] == "US"]
    data = pd.concat(
        [
            records,
            us[:1].assign(country="LU"),
            us.assign(country="FR", value=np.inf),
            us.assign(country="CH", value=us["value"].mask(np.arange(len(us)) < 7)),
            us[:5].assign(country=None),
        ]
    )
    with pytest.warns(dc.CrossedWarning) as caught:
        segments = dc.fit(data, *NAMES, by="country")
    assert list(segments) == ["CH", "DE", "NA", "US"]
    assert_same_fit(segments["US"], countries["US"])
    assert list(segments.failures) == ["FR", "LU"]
    assert "needs finite values" in segments.failures["FR"]
    assert (segments.n_dropped, segments["CH"].design.n_dropped) == (5, 7)
    with pytest.warns(dc.CrossedWarning) as alone:
        dc.fit(data[data["country"] == "CH"], *NAMES)
    assert segments.warnings == {"CH": tuple(str(each.message) for each in alone)}
    nulls, failed, warned = (str(each.message) for each in caught)
    assert nulls == "5 records with no country were dropped."
    assert "2 of 6 segments" in failed
    assert "country='LU'" in failed
    assert "country='CH': 7 records" in warned
    assert {each.filename for each in caught} == {__file__}
    assert "LU" not in segments
    with pytest.raises(KeyError, match="could not be fitted"):
        segments["LU"]
    copy = pickle.loads(pickle.dumps(segments))
    assert copy.to_dict() == json.loads(json.dumps(segments.to_dict(), allow_nan=False))
    with pytest.raises(dc.CrossedError, match="'country' has missing entries"):
        dc.fit(data, *NAMES, by="country", missing="error")


def test_another_threads_warnings_are_not_gathered(records, monkeypatch):
    checked_sums, gappy = fitting._checked_sums, records.assign(value=records["value"].shift())

    def spy(source, *more):
        if source.n_records < len(records):
            thread = threading.Thread(target=dc.fit, args=(gappy, *NAMES))
            thread.start()
            thread.join()
        return checked_sums(source, *more)

    monkeypatch.setattr(fitting, "_checked_sums", spy)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not dc.fit(records, *NAMES, by="country").warnings
    assert sum("1 record with" in str(each.message) for each in caught) == 3


@pytest.mark.parametrize("error", [ZeroDivisionError, run_error])
def test_a_bug_or_a_failed_disk_is_no_segments_failure(records, error, monkeypatch):
    checked_sums = fitting._checked_sums

    def spy(source, *more):
        if source.n_records > 1000:
            raise error("broken")
        return checked_sums(source, *more)

    monkeypatch.setattr(fitting, "_checked_sums", spy)
    with pytest.raises(type(error("")), match="broken") as caught:
        dc.fit(records, *NAMES, by="country")
    assert caught.value.__notes__ == ["This was in the segment country='US'."]


def test_arithmetic_that_breaks_down_is_its_segments_failure(records, monkeypatch):
    read = mixed_fitting.read

    def spy(found):
        np.linalg.inv([[float(found.survey.n < 1000)]])
        return read(found)

    monkeypatch.setattr(mixed_fitting, "read", spy)
    formula = "value ~ (1 | row) + (1 | col)"
    with pytest.warns(dc.CrossedWarning, match="country='US': The arithmetic broke down"):
        assert list(dc.lmer(formula, records, by="country")) == ["DE", "NA"]
    with pytest.raises(dc.CrossedError, match="The arithmetic broke down"):
        dc.lmer(formula, records)


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("county", "Did you mean 'country'"),
        ([], "list of one or more"),
        (pd.Series([1, 2]), "add it to the data"),
        ("week(ts + 1)", "takes a column"),
        ("week(country)", "country"),
        ("col", "No segment could be fitted. For col='c0'"),
        ("nothing", "after dropping 2,400 with no label"),
    ],
)
def test_a_bad_by_is_refused(records, by, message):
    with pytest.raises(dc.CrossedError, match=message):
        dc.fit(records.assign(nothing=None), *NAMES, by=by)


def test_weeks_start_on_monday_by_the_columns_clock(records, tmp_path):
    def mondays(times):
        return times.dt.date.map(lambda day: day - dt.timedelta(day.weekday()))

    segments = dc.fit(records, *NAMES, by=["week(ts)", "country"])
    assert next(iter(segments)) == (dt.date(2026, 12, 28), "DE")
    assert_alone(segments, records, [mondays(records["ts"]), "country"])
    table = segments.shares()
    table.to_parquet(tmp_path / "shares.parquet")
    assert pd.read_parquet(tmp_path / "shares.parquet").to_dict() == table.to_dict()
    assert list(table.columns[:3]) == ["week(ts)", "country", "term"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.CrossedWarning)
        in_utc = dc.fit(records, *NAMES, by="week(as.POSIXct(ts, tz = 'UTC'))", passes=1)
    sizes = mondays(records["ts"].dt.tz_convert("UTC")).value_counts().to_dict()
    assert len(sizes) == 3
    assert {label: model.design.n for label, model in in_utc.items()} == sizes


def test_formulas_take_weeks_and_quarters(records):
    days = pd.Timestamp("1969-11-01") + pd.to_timedelta(np.arange(len(records)) % 200, "D")
    data = records.assign(ts=days + pd.Timedelta(hours=23), q=days.quarter)
    data["monday"] = days - pd.to_timedelta(days.day_of_week, "D")
    formula = "value ~ factor({0}) + {1} + I({1} >= '1970-01-01') + (1 | {1})"
    found = dc.lmer(formula.format("quarter(ts)", "week(ts)"), data)
    wanted = dc.lmer(formula.format("q", "monday"), data)
    assert_allclose(found.coefficients, wanted.coefficients, rtol=1e-7)
    assert_allclose(found.predict(data), wanted.predict(data), atol=1e-7)


def test_by_may_name_a_column_of_the_formula(records):
    segments = dc.lmer("value ~ hour(ts) + (1 | row)", records, by="year(ts)")
    alone = dc.lmer("value ~ hour(ts) + (1 | row)", records[records["ts"].dt.year == 2027])
    assert_allclose(segments[2027].coefficients, alone.coefficients, rtol=1e-7)


@pytest.mark.parametrize("form", ["hive", "csv", "stream", "polars"])
def test_every_kind_of_source_gives_the_same_segments(form, records, countries, tmp_path):
    data = records[[*NAMES, "country"]]
    if form == "hive":
        data.to_parquet(source := tmp_path / "lake", partition_cols=["country"], index=False)
    elif form == "csv":
        data.to_csv(source := tmp_path / "records.csv", index=False)
    elif form == "stream":
        source = pa.table(data).to_reader(500)
    else:
        polars = pytest.importorskip("polars")
        source = polars.from_pandas(data).cast({"col": polars.Categorical})
    assert_frame_equal(dc.fit(source, by="country").tidy(), countries.tidy(), rtol=1e-9)


def test_shuffles_are_planned_one_at_a_time(records, countries, monkeypatch):
    frame, planners, most = graph.frame, [], []

    def spy(*arguments):
        planners.append(None)
        time.sleep(0.02)
        most.append(len(planners))
        planners.pop()
        return frame(*arguments)

    monkeypatch.setattr(graph, "frame", spy)
    with dask.config.set(num_workers=3):
        segments = dc.fit(records, *NAMES, by="country", strategy="shuffle")
    assert set(most) == {1}
    assert_frame_equal(segments.tidy(), countries.tidy(), rtol=1e-9)


def test_a_copied_file_is_noticed_in_its_segment(records, tmp_path):
    de = records[records["country"] == "DE"]
    lake = write(tmp_path, [records[records["country"] != "DE"], de, de])
    with pytest.warns(dc.CrossedWarning, match="country='DE'"):
        segments = dc.fit(lake, *NAMES, by="country")
    assert list(segments.warnings) == ["DE"]
    assert "part.2.parquet" in segments.warnings["DE"][0]


def test_labels_keep_their_types_and_bands_their_order(records, tmp_path):
    bands = pd.cut(records["x"], [-9, 0, 8, 9], labels=["low", "high", "none"])
    data = records.assign(band=bands, term=np.where(records["row"] % 2, 0.5, 2))
    segments = dc.fit(write(tmp_path, [data]), *NAMES, by=["band", "term"])
    assert list(segments) == [("low", 0.5), ("low", 2), ("high", 0.5), ("high", 2)]
    assert_alone(segments, data, ["band", "term"])
    table = segments.tidy()
    assert list(table.columns[:3]) == ["band", "by_term", "term"]
    assert table["band"].min() == "low"
    months = records.assign(month=records["ts"].dt.tz_localize(None).dt.to_period("M"))
    starts = [pd.Timestamp("2026-12-01"), pd.Timestamp("2027-01-01")]
    assert list(dc.fit(months, *NAMES, by="month")) == starts
    text = records.assign(size=np.where(records["row"] % 2, "10", "9"))
    assert list(dc.fit(text, *NAMES, by="size")) == ["9", "10"]


def test_models_beyond_the_room_wait_on_disk(records, countries, monkeypatch, tmp_path):
    monkeypatch.setattr(shelf.Runner, "is_bulky", lambda *_: True)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        segments = dc.fit(records, *NAMES, by="country")
    assert len(list(tmp_path.glob("*/*"))) == 3
    assert segments["US"] is segments["US"]
    assert_allclose(segments["US"].predict(records), countries["US"].predict(records))
    copy = pickle.dumps(segments)
    del segments
    assert not list(tmp_path.iterdir())
    assert_frame_equal(pickle.loads(copy).tidy(), countries.tidy())


def test_the_plot_runs_across_segments_or_along_time(records, countries):
    axes = countries.plot().axes[1]
    shares = countries.shares().query("term == 'col'")
    assert [label.get_text() for label in axes.figure.axes[0].get_yticklabels()] == list(countries)
    assert_allclose(
        np.array(axes.collections[0].get_segments())[..., 0], shares[["lower", "upper"]]
    )
    weeks = dc.fit(records, *NAMES, by=["country", "week(ts)"])
    *_, line = weeks.plot().axes[0].get_lines()
    shares = weeks.shares().query("term == 'row' and country == 'US'")
    assert list(line.get_xdata()) == list(shares["week(ts)"])
    assert_allclose(line.get_ydata(), shares["estimate"])


def test_fixed_effects_have_coefficients_in_place_of_shares(records):
    segments = dc.feols("value ~ x | row", records, by="country")
    (axes,) = segments.plot().axes
    assert_allclose(axes.get_lines()[0].get_xdata(), segments.tidy()["estimate"])
    with pytest.raises(dc.CrossedError, match="no shares"):
        segments.shares()


@pytest.mark.parametrize(
    ("estimate", "stages"),
    [
        (ESTIMATORS["fit"], ["variances", "standard errors"]),
        (partial(dc.lmer, MIXED), ["survey", "coding", "search", "effects and errors"]),
        (partial(ESTIMATORS["fit"], by="country"), ["census", "routing and small fits"]),
    ],
)
def test_the_log_has_a_line_for_each_stage(estimate, stages, records, caplog):
    estimate(records)
    assert not caplog.records
    with caplog.at_level(logging.INFO, "dask_crossed"):
        estimate(records)
    assert [(line.stage, line.records) for line in caplog.records] == [(x, 2400) for x in stages]
    assert all(f"{line.seconds:.2f} s" in line.getMessage() for line in caplog.records)


def test_the_stages_within_segments_are_details(records, caplog):
    with caplog.at_level(logging.DEBUG, "dask_crossed"):
        dc.fit(records, *NAMES, by="country", passes=1)
    details = {line.segment: line.records for line in caplog.records if line.levelname == "DEBUG"}
    assert details == {f"country={x!r}": n for x, n in records["country"].value_counts().items()}


def test_no_bucket_outgrows_a_thread_unless_one_partition_does():
    counts = np.random.default_rng(0).integers(0, 2 * np.geomspace(1, 40_000, 300), (50, 300))
    plan = routing.Allocation.of(counts, runner := Runner(None, 8, 10**9))
    sizes = np.bincount(plan.buckets.ravel(), counts.ravel())
    assert plan.large
    assert len(sizes) == plan.n_buckets
    assert sizes.max() <= routing.most_records(runner)
