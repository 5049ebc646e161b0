"""Shrinkage predictions and smoothing."""

import datetime
import itertools
from fractions import Fraction

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from oracle import Dense
from support import quiet_fit, random_records

import dask_crossed as dc
from dask_crossed.moments.estimators import shrinkage
from dask_crossed.scoring import lookup


def empty_cells(records):
    """Every pair that was not observed, new levels included."""
    seen = set(zip(records["row"], records["col"], strict=True))
    grid = itertools.product([*records["row"].unique(), -1], [*records["col"].unique(), -1])
    return pd.DataFrame([pair for pair in grid if pair not in seen], columns=["row", "col"])


def variant(records, name):
    y = records["value"]
    if name == "mean 0":
        return records.assign(value=y - y.mean())
    if name == "a component at 0":
        return records.assign(value=y - y.groupby(records["col"]).transform("mean") + 3)
    return records


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("repeats", [0, 15])
@pytest.mark.parametrize("name", ["plain", "mean 0", "a component at 0"])
def test_against_dense_matrices(seed, repeats, name):
    records = variant(random_records(seed, repeats=repeats, singletons=True), name)
    model, dense, pairs = quiet_fit(records), Dense(records), empty_cells(records)
    theta = model.variances.to_numpy()
    assert theta[1] == 0 or name != "a component at 0"
    expected = [dense.shrink(*pair, theta) for pair in pairs.to_numpy()]
    assert_allclose(
        model.predict_frame(pairs)[["prediction", "mse"]], expected, rtol=1e-8, atol=1e-9
    )
    expected = [
        dense.shrink(*pair, theta, smooth=True) for pair in records[["row", "col"]].to_numpy()
    ]
    assert_allclose(model.smooth(records), expected, rtol=1e-8, atol=1e-9)


def test_cells_that_must_have_been_observed():
    records = random_records(1, 6, 3, 18)
    model, dense = dc.fit(records), Dense(records)
    expected = [
        dense.shrink(*pair, model.variances.to_numpy())
        for pair in records[["row", "col"]].to_numpy()
    ]
    assert_allclose(model.predict_frame(records)[["prediction", "mse"]], expected, rtol=1e-8)


@pytest.mark.parametrize("mean", [0, 3, 10**9])
@pytest.mark.parametrize("theta", [(2, 0.5, 1), (2, 0, 1)])
@pytest.mark.parametrize(("n_i", "n_j"), [(1, 1), (3, 10**7), (10**6, 10**7)])
def test_ten_billion_records_against_theorem_5_1_in_fractions(mean, theta, n_i, n_j):
    n, sum_i, sum_j, t_i, t_j = 10**10, 10**14, 10**16, 700 * n_i, 90 * n_j
    a, b, e = map(Fraction, theta)
    totals = np.array([n, n_i, n_j], object)
    h = mean**2 * np.outer(totals, totals) + [
        [
            a * sum_i + b * sum_j + e * n,
            a * n_i**2 + b * t_i + e * n_i,
            a * t_j + b * n_j**2 + e * n_j,
        ],
        [0, a * n_i**2 + (b + e) * n_i, 0],
        [0, 0, b * n_j**2 + (a + e) * n_j],
    ]
    h[1:, 0] = h[0, 1:]
    c = mean**2 * totals + [a * n_i + b * n_j, a * n_i, b * n_j]
    system = np.column_stack([h, c])
    for k in range(3):
        system[k] /= system[k, k]
        system[np.arange(3) != k] -= np.outer(system[np.arange(3) != k, k], system[k])
    weights = system[:, 3] * totals
    variance = float((a * sum_i + b * sum_j + e * n) / n**2)
    model = shrinkage.Model(float(n), float(mean), 0.0, variance, *map(float, theta))
    tables = np.array([[n_i, 1.5, 0, n_i, t_i]]), np.array([[n_j, -0.25, 0, n_j, t_j]])
    out, codes = np.empty((5, 1)), np.zeros(1, np.int32)
    shrinkage.shrink(model, tables, (codes, codes), None, None, out)
    prediction = weights @ [mean, mean + Fraction(3, 2), mean - Fraction(1, 4)]
    assert_allclose(out[0], float(prediction), rtol=2e-16, atol=1e-9)
    assert_allclose(out[1], float(mean**2 + a + b + e - system[:, 3] @ c), rtol=1e-10)
    assert_allclose(out[2:, 0], weights.astype(float), atol=1e-9)


def test_the_papers_special_cases():
    records = dc.simulate(1500, 1500, 600_000, mean=10, seed=1).compute()
    lone = pd.DataFrame({"row": [0], "col": [-5], "value": [14.0]})
    model = dc.fit(pd.concat([records, lone]))
    (a, b, e), mean = model.variances, model.mean
    pairs = pd.DataFrame({"row": [-1, -1, 7], "col": [-1, -5, 9]})
    new, single, large = model.predict_frame(pairs).itertuples()
    assert new.prediction == pytest.approx(mean**3 / (mean**2 + model.mean_std_error**2), rel=1e-12)
    assert (new.weight_row, new.weight_col, new.new_row, new.new_col) == (0, 0, True, True)
    assert new.mse == pytest.approx(a + b + e, rel=1e-3)
    assert single.weight_mean / single.weight_col == pytest.approx((a + e) / b, rel=0.01)
    assert (single.new_row, single.new_col) == (True, False)
    assert_allclose([large.weight_mean, large.weight_row, large.weight_col], [-1, 1, 1], atol=0.03)


def test_reported_errors_match_simulated_ones():
    rng = np.random.default_rng(0)
    records = dc.simulate(8000, 4000, 120_000, seed=1, skew=0.7).compute()
    signal = (
        1
        + rng.normal(0, 2**0.5, 8000)[records["row"]]
        + rng.normal(0, 0.5**0.5, 4000)[records["col"]]
    )
    records["value"] = signal + rng.normal(size=len(records))
    train, test = records[:60_000], records[60_000:]
    model = dc.fit(train)
    predicted, smoothed = model.predict_frame(test, level=0.9), model.smooth(train)
    squares = (predicted["prediction"] - test["value"]) ** 2
    assert squares.mean() == pytest.approx(predicted["mse"].mean(), rel=0.02)
    assert test["value"].between(predicted["lower"], predicted["upper"]).mean() == pytest.approx(
        0.9, abs=0.01
    )
    squares = (smoothed["prediction"] - signal[:60_000]) ** 2
    assert squares.mean() == pytest.approx(smoothed["mse"].mean(), rel=0.03)


@pytest.mark.parametrize("name", ["small", "repeated"])
def test_order_index_and_laziness(name, strategy, request, tmp_path):
    records = request.getfixturevalue(name)
    model, expected = dc.fit(records, strategy=strategy), dc.fit(records)
    pairs = records.sample(frac=1, random_state=0).set_axis(np.arange(len(records))[::-1] // 2)
    pairs.iloc[[3, 5], 0] = None
    reads = []
    lazy = dd.from_pandas(pairs, npartitions=4, sort=False)
    lazy = lazy.map_partitions(lambda part: reads.append(1) or part, meta=lazy._meta)
    results = [(model.predict(x), model.predict_frame(x), model.smooth(x)) for x in (lazy, pairs)]
    assert not reads
    wanted = expected.predict(pairs), expected.predict_frame(pairs), expected.smooth(pairs)
    for deferred, eager, want in zip(*results, wanted, strict=True):
        for got in (deferred.compute(), eager):
            assert got.index.equals(pairs.index)
            assert_allclose(got.astype(float), want.astype(float), rtol=1e-9)
    assert np.flatnonzero(wanted[0].isna()).tolist() == [3, 5]
    for i, (series, *_) in enumerate(results):
        series.to_parquet(tmp_path / str(i))
        assert_allclose(pd.read_parquet(tmp_path / str(i))["prediction"], wanted[0], rtol=1e-9)


def test_other_kinds_of_pairs(small, model, strategy, tmp_path):
    expected, fitted = model.predict(small), dc.fit(small, strategy=strategy)
    small.assign(wide="x" * 99).to_parquet(tmp_path / "a.parquet")
    frame = dd.read_parquet(tmp_path)
    assert_allclose(fitted.predict(pa.table(small)), expected)
    assert_allclose(fitted.predict(tmp_path).compute(), expected)
    assert_allclose(fitted.predict(small.set_index("row")), expected)
    assert_allclose(frame.assign(guess=fitted.predict(frame)).compute()["guess"], expected)
    assert fitted.predict(small[:0]).empty
    assert fitted.predict(small.assign(row=None)).isna().all()
    assert fitted.predict_frame(frame, keep="value").compute()["value"].equals(small["value"])
    with pytest.raises(dc.CrossedError, match="no column 'col'"):
        fitted.predict(small[["row"]])


def test_long_pandas_frames_are_scored_in_parts(repeated, strategy, monkeypatch):
    pairs, model = repeated[::-1], dc.fit(repeated)
    predicted, smoothed = model.predict(pairs), model.smooth(pairs)
    monkeypatch.setattr(lookup, "PARTITION_RECORDS", 40)
    model = dc.fit(repeated, strategy=strategy)
    pd.testing.assert_series_equal(model.predict(pairs), predicted, rtol=1e-9)
    pd.testing.assert_frame_equal(model.smooth(pairs), smoothed, rtol=1e-9)


def test_smoothing_refuses_new_levels(small, model):
    with pytest.raises(dc.CrossedError, match="row='new' was not"):
        model.smooth(small.assign(row="new"))


def day(k):
    return datetime.date(2024, 1, 1) + datetime.timedelta(k)


SPELLINGS = {
    "int": lambda k: k,
    "uint8": lambda k: k.astype("uint8"),
    "float": lambda k: k.astype(float),
    "text": lambda k: k.astype(str),
    "category": lambda k: k.astype(str).astype("category"),
    "bytes": lambda k: k.astype(str).map(str.encode),
    "padded": lambda k: k.map("{:03}".format),
    "words": lambda k: k.map("u{}".format),
    "date": lambda k: k.map(day),
    "date text": lambda k: k.map(day).astype(str),
    "ns": lambda k: k.map(day).astype("datetime64[ns]"),
    "s": lambda k: k.map(day).astype("datetime64[s]"),
    "zoned": lambda k: k.map(day).astype("datetime64[s]").dt.tz_localize("UTC"),
}


def respelt(fitted, given, strategy="broadcast"):
    records = random_records(1, 12, 8, 60)
    one, other = (records.assign(row=SPELLINGS[name](records["row"])) for name in (fitted, given))
    return dc.fit(one, strategy=strategy), one, other


@pytest.mark.parametrize(
    "kinds",
    [
        ("int", "uint8"),
        ("int", "float"),
        ("int", "text"),
        ("int", "category"),
        ("text", "float"),
        ("text", "bytes"),
        ("date", "date text"),
        ("date text", "ns"),
        ("date", "ns"),
        ("s", "ns"),
    ],
)
def test_labels_of_another_type_are_matched(kinds, strategy):
    for fitted, given in (kinds, kinds[::-1]):
        model, one, other = respelt(fitted, given, strategy)
        assert model.predict(other).equals(model.predict(one))
    assert_allclose(model.blup(other).predict(other), model.blup(one).predict(one))


@pytest.mark.parametrize(
    "kinds", [("int", "padded"), ("int", "words"), ("int", "date"), ("s", "zoned")]
)
def test_ambiguous_labels_are_refused(kinds):
    for fitted, given in (kinds, kinds[::-1]):
        model, _, other = respelt(fitted, given)
        with pytest.raises(dc.CrossedError, match=r"'row' has .* cannot be matched safely"):
            model.predict(other)


def test_labels_that_only_look_known_are_new():
    records = random_records(1)
    model = dc.fit(records.assign(row=-1 - records["row"]))
    pairs = pd.DataFrame({"row": np.array([2**64 - 1], "uint64"), "col": 0})
    assert model.predict_frame(pairs)["new_row"].all()
    model, _, other = respelt("s", "ns")
    assert model.predict_frame(other.assign(row=other["row"] + pd.Timedelta(1)))["new_row"].all()
