"""Labels and values of every type, in frames."""

import datetime
import uuid
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit, assert_small, parts, split

import dask_crossed as dc
from dask_crossed.levels.index import Keys, LabelIndex
from dask_crossed.levels.kernels import hashing

DAY = datetime.date(1969, 12, 25)
KINDS = {
    "int8": lambda k: (k - 9).astype("int8"),
    "uint16": lambda k: k.astype("uint16"),
    "int64 beyond floats": lambda k: k + 2**62,
    "smallest int64": lambda k: k + np.iinfo("int64").min,
    "largest uint64": lambda k: np.uint64(2**64 - 1) - k.astype("uint64"),
    "Python integers": lambda k: k.astype(object) + 2**63,
    "nullable": lambda k: k.astype("Int32"),
    "Arrow integers": lambda k: k.astype("uint8[pyarrow]"),
    "whole floats": lambda k: k.astype(float),
    "scripts": lambda k: k.map(lambda i: "用户🙂" * (i // 2) + "é" * (i % 2)),
    "long strings": lambda k: k.map(lambda i: "x" * 500 + str(i) + "y" * 500),
    "NULs": lambda k: k.map(lambda i: "\0" * i).astype(object),
    "bytes": lambda k: k.map(lambda i: bytes([255, i])),
    "dates": lambda k: k.map(lambda i: DAY + datetime.timedelta(i)),
    "nanoseconds": lambda k: (k + 2**60).astype("datetime64[ns]"),
    "zoned seconds": lambda k: k.astype("datetime64[s]").dt.tz_localize("Asia/Tokyo"),
    "durations": lambda k: k.astype("timedelta64[ms]"),
    "unused categories": lambda k: pd.Categorical(k.astype(str), [str(i) for i in range(40)]),
    "integer categories": lambda k: pd.Categorical(k, range(-5, 500)),
}


@pytest.fixture
def codes(small):
    return pd.Series(pd.factorize(small["row"])[0])


@pytest.mark.parametrize("kind", KINDS)
def test_labels_fit_predict_and_survive_saving(small, model, codes, kind, strategy, tmp_path):
    records = small.assign(row=KINDS[kind](codes))
    fitted = dc.fit(parts(split(records, 3)), strategy=strategy)
    assert_small(fitted)
    fitted.save(tmp_path)
    loaded = dc.load(tmp_path)
    labels = loaded.rows.compute()["label"]
    assert set(labels) == set(records["row"])
    assert labels.dtype == fitted.rows.compute()["label"].dtype == loaded.rows.dtypes["label"]
    assert_allclose(loaded.predict(records), model.predict(small), rtol=1e-10)


@pytest.mark.parametrize("kind", [pa.string_view(), pa.large_string(), pa.binary(16), pa.uuid()])
def test_arrow_labels(small, codes, kind):
    text = [f"{code:016}" for code in codes]
    labels = [uuid.UUID(int=code).bytes for code in codes] if kind == pa.uuid() else text
    assert_small(dc.fit(pa.table(small).set_column(0, "row", pa.array(labels, kind))))


def test_boolean_labels(small):
    flags = small["value"] > 4
    model = dc.fit(small.assign(col=flags))
    assert model.cols.compute()["label"].dtype == bool
    assert_allclose(model.raw_variances, dc.fit(small.assign(col=flags * 1)).raw_variances)


def test_categories_that_differ_by_partition(small):
    pieces = [piece.astype({"row": "category", "col": "category"}) for piece in split(small, 4)]
    assert_small(dc.fit(parts(pieces)))
    assert_small(dc.fit(dd.from_pandas(small, npartitions=4).astype({"row": "category"})))


def test_a_factor_may_be_the_index(small):
    assert_small(dc.fit(small.set_index("row")))
    assert_small(dc.fit(small.set_index(["row", "col"])))
    renamed = small.set_axis(["user", "item", "stars"], axis=1)
    assert_small(dc.fit(dd.from_pandas(renamed.set_index("user"), npartitions=3)))


def test_labels_whose_hashes_collide_stay_apart(small, model, strategy, monkeypatch):
    real = hashing.hash_bytes
    monkeypatch.setattr(hashing, "hash_bytes", lambda *given: real(*given) % (3 + given[2]))
    monkeypatch.setattr(hashing, "UNIQUE_BYTES", 0)
    colliding = dc.fit(parts(split(small, 3)), strategy=strategy)
    assert_small(colliding)
    pairs = small.assign(row=small["row"].replace("u1", "new"))
    predictions = colliding.predict(pairs)
    monkeypatch.undo()
    assert_allclose(predictions, model.predict(pairs), rtol=1e-10)


def test_short_labels_need_no_comparing():
    """Undo the last mixing: each length has a top byte of its own, above the label's bytes."""

    def unmixed(x):
        for shift, factor in ((31, hashing._MIX_2), (27, hashing._MIX_1), (30, 1)):
            x = (x ^ x >> shift ^ x >> 2 * shift) * pow(int(factor), -1, 2**64) % 2**64
        return x

    rng, tops = np.random.default_rng(0), set()
    for size in range(hashing.UNIQUE_BYTES + 1):
        labels = [bytes(size), *(rng.bytes(size) for _ in range(50))]
        words = Keys(pa.array(labels, pa.large_binary())).words.view(np.uint64).tolist()
        (state,) = {
            unmixed(word) ^ int.from_bytes(label, "little")
            for word, label in zip(words, labels, strict=True)
        }
        assert size < 8
        tops.add(state >> 56)
    assert len(tops) == hashing.UNIQUE_BYTES + 1


def test_the_index_moves_from_slots_to_hashing():
    rng, index = np.random.default_rng(0), LabelIndex()
    batches = [rng.integers(*span, 5000) for span in ((0, 900), (0, 10**6), (-50, 50), (0, 2**62))]
    codes = [index.add(Keys(pa.array(batch))) for batch in batches]
    expected, labels = pd.factorize(np.concatenate(batches))
    assert np.array_equal(np.concatenate(codes), expected)
    assert np.array_equal(index.labels(), labels)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (lambda k: k / 4, "such as 0.25, which are not integer labels"),
        (lambda k: k + 2.0**53, "too large to tell"),
        (lambda k: k.astype("float32") + np.float32(2**24), "too large to tell"),
        (lambda k: k.astype(object).where(k != 3, "3"), "int and str"),
        (lambda k: k.astype(object).where(k != 3, True), "bool and int"),
        (lambda k: k.map(lambda i: [i]), "cannot serve as labels"),
    ],
)
def test_ambiguous_labels(small, codes, labels, message):
    with pytest.raises(dc.CrossedError, match=f"'row' .*{message}"):
        dc.fit(small.assign(row=labels(codes)))


@pytest.mark.parametrize("repeats", ["auto", "replicates"])
def test_types_that_cannot_be_mixed(small, codes, strategy, repeats):
    negative, huge = small.assign(row=-1 - codes), small.assign(row=KINDS["largest uint64"](codes))
    for pieces, message in (([negative, huge], "negative labels"), ([negative, small], "one type")):
        with pytest.raises(dc.CrossedError, match=message):
            dc.fit(parts(pieces), strategy=strategy, repeats=repeats)


@pytest.mark.parametrize(
    "convert",
    [
        lambda y: (y * 100).round().astype("int16"),
        lambda y: y.astype("float32"),
        lambda y: y > 4,
        lambda y: y.map(lambda x: Decimal(str(x))),
        lambda y: y.astype("Float64"),
        lambda y: y.map(lambda x: f" {x} "),
        lambda y: y.astype("category"),
        lambda y: y.astype(object).where(y > 4, y.astype(str)),
    ],
)
def test_values_are_computed_in_float64(small, convert):
    values = convert(small["value"])
    expected = dc.fit(small.assign(value=[float(x) for x in values]))
    assert_same_fit(dc.fit(small.assign(value=values)), expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("bad", "message"),
    [(np.inf, "the value inf"), (-np.inf, "-inf"), ("five", "'five', which is not")],
)
def test_bad_values_show_an_example(small, bad, message):
    with pytest.raises(dc.CrossedError, match=f"'value' holds .*{message}"):
        dc.fit(small.assign(value=[*small["value"][1:], bad]))


def test_times_are_no_response(small):
    with pytest.raises(dc.CrossedError, match="response must be a number"):
        dc.fit(small.assign(value=pd.Timestamp(0)))


def test_incomplete_records(small, strategy):
    holes = pd.DataFrame({"row": [None, "x", "x"], "col": ["y", None, "y"], "value": [1, 1, None]})
    frame = parts([small[:50], pd.concat([small[50:], holes]), holes[:1].astype(object)])
    with pytest.warns(dc.CrossedWarning, match="4 records") as caught:
        model = dc.fit(frame, strategy=strategy)
    assert (len(caught), model.design.n_dropped) == (1, 4)
    assert_small(model)
    with pytest.raises(dc.CrossedError, match="'row' has missing entries"):
        dc.fit(frame, missing="error", strategy=strategy)
    with pytest.raises(dc.CrossedError, match="after dropping 3"):
        dc.fit(holes, strategy=strategy)


def test_choosing_columns(small):
    assert_small(dc.fit(small.assign(other=1)[["other", "value", "col", "row"]]))
    assert_small(dc.fit(small.set_axis([0, 1, 2], axis=1)))
    named = small.set_axis(["User ", "item", "rating"], axis=1)
    assert dc.fit(named[["rating", "User ", "item"]], value="RATING").names == (
        "User ",
        "item",
        "rating",
    )
    for frame, names, message in (
        (named.assign(day=1), (), "among 'User ', 'item', 'rating', 'day'"),
        (named, ("user", "item", "ratng"), "no column 'ratng'. Did you mean 'rating'"),
        (named, ("item", "item"), "both row and col"),
        (named.assign(USER=1), ("user", "item", "rating"), "fits 2 columns"),
    ):
        with pytest.raises(dc.CrossedError, match=message):
            dc.fit(frame, *names)
