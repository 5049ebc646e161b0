"""How a fit behaves: its passes, its refusals and its warnings."""

import gc
import json
from collections import Counter

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, assert_small, random_records, split, stateful

import dask_crossed as dc


@pytest.mark.parametrize("passes", [1, 2])
@pytest.mark.parametrize("name", ["small", "repeated"])
def test_each_partition_is_read_once_a_pass_and_three_columns_only(name, passes, strategy, request):
    pieces, reads = split(request.getfixturevalue(name).assign(other=0), 6), Counter()

    def read(i, columns=None):
        reads[i, *columns] += 1
        return pieces[i][columns]

    frame = stateful(read, 6, pieces[0][:0])
    dc.fit(frame, passes=passes, strategy=strategy)
    # Repeats take a second reading to count their cells, and those serve for pass 2.
    times = 2 if name == "repeated" else passes
    assert reads == {(i, "row", "col", "value"): times for i in range(6)}


def test_one_pass_gives_the_variances_and_says_what_it_lacks(small, model):
    short = dc.fit(small, passes=1)
    assert short.raw_variances.equals(model.raw_variances)
    assert short.mean_std_error == model.mean_std_error
    assert "passes=2" in str(short)
    assert short.to_dict()["std_errors"] is None
    assert list(short.rows.compute()) == ["label", "count", "mean", "sum_squares"]
    for needs_two in (
        short.cov,
        short.conf_int,
        lambda: short.std_errors("plugin"),
        lambda: short.kurtoses,
        lambda: short.design.delta,
        lambda: short.predict(small),
    ):
        with pytest.raises(dc.CrossedError, match="passes=2"):
            needs_two()


@pytest.mark.parametrize(
    ("users", "items", "message"),
    [
        ([], [], "no records of 'user', 'item' and 'stars'"),
        ([1, 1, 1], [1, 2, 3], "'user' has only one level"),
        ([1, 2, 3], [1, 1, 1], "'item' has only one level"),
        ([1, 2, 3, 4], [1, 1, 2, 2], "Every level of 'user' is seen only once"),
        ([1, 1, 2, 2], [1, 2, 3, 4], "Every level of 'item' is seen only once"),
        ([1, 1, 2, 2, 2], [5, 5, 6, 6, 6], "'user' and 'item' cannot be told apart"),
    ],
)
def test_unidentified_designs(users, items, message, strategy):
    records = pd.DataFrame({"user": users, "item": items, "stars": np.arange(len(users)) ** 2})
    with pytest.raises(dc.CrossedError, match=message):
        dc.fit(records, strategy=strategy)


def test_a_negative_estimate_is_clipped_with_one_warning(small):
    centred = small.assign(value=small["value"] - small.groupby("col")["value"].transform("mean"))
    with pytest.warns(dc.CrossedWarning, match="col variance came out negative") as caught:
        model = dc.fit(centred)
    assert [warning.filename for warning in caught] == [__file__]
    assert model.raw_variances["col"] < 0 == model.variances["col"]
    assert np.isfinite(model.cov("plugin")).all(axis=None)
    assert np.isnan(model.kurtoses["col"])


@pytest.mark.parametrize("constant", [0.0, 0.1, 1e9 + 0.1])
def test_a_constant_response_gives_zeros(small, constant, strategy):
    records = small.assign(value=constant)
    model = dc.fit(dd.from_pandas(records, npartitions=3), strategy=strategy)
    assert (model.mean, model.mean_std_error) == (constant, 0)
    for figures in (model.raw_variances, model.cov(), model.cov("plugin"), model.conf_int()):
        assert not figures.to_numpy().any()
    assert (model.predict(small) == constant).all()
    assert (model.blup(records).predict(small) == constant).all()
    assert json.loads(json.dumps(model.to_dict(), allow_nan=False))["shares"]["row"] is None
    assert "residual" in str(model)


@pytest.mark.parametrize("size", [1e100, 1e200, 1e-100])
def test_overflow_or_underflow_is_an_error(small, size):
    with pytest.raises(
        dc.CrossedError, match=f"'value' are too {'large' if size > 1 else 'small'}"
    ):
        dc.fit(small.assign(value=small["value"] * size))


@pytest.mark.parametrize(
    "change",
    [
        lambda part: part.assign(value=part["value"] + 1e-12),
        lambda part: part.assign(value=part["value"].to_numpy()[::-1]),
        lambda part: part.assign(row=part["row"].to_numpy()[::-1]),
        lambda part: part.replace("u11", "new"),
        lambda part: part[1:],
    ],
)
@pytest.mark.parametrize("name", ["small", "repeated"])
def test_data_that_change_between_the_passes(name, change, strategy, request):
    pieces, reads = split(request.getfixturevalue(name), 3), Counter()

    def read(i):
        reads[i] += 1
        return pieces[i] if reads[i] == 1 else change(pieces[i])

    with pytest.raises(dc.CrossedError, match="changed between the two passes"):
        dc.fit(stateful(read, 3, pieces[0][:0]), strategy=strategy)


def test_auto_shuffles_when_the_tables_outgrow_memory():
    records = dc.simulate(50_000, 300, 150_000, seed=1, npartitions=4)
    roomy = dc.fit(records)
    with dask.config.set({"crossed.memory-per-thread": "4MB"}):
        tight = dc.fit(records)
    assert (roomy.strategy, tight.strategy) == ("broadcast", "shuffle")
    assert_same_fit(tight, roomy)


def test_frames_with_work_upstream(small):
    frame = dd.from_pandas(small, npartitions=4)
    assert_small(dc.fit(frame.persist()))
    assert_small(dc.fit(frame.shuffle("col")))
    assert_small(dc.fit(frame.repartition(npartitions=9)))
    assert_small(dc.fit(frame.assign(value=frame["value"] - frame["value"].mean())))


def test_many_partitions_of_unknown_size_shuffle_in_few_packets():
    records = random_records(1, 40, 30, 600)
    model = dc.fit(dd.from_pandas(records, npartitions=200), strategy="shuffle")
    assert model.rows.npartitions < 70
    assert_same_fit(model, dc.fit(records))


def test_temporary_files_go_with_the_model(repeated, tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        model = dc.fit(dd.from_pandas(repeated, npartitions=3), strategy="shuffle")
    assert list(tmp_path.iterdir())
    del model
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("option", ["passes", "missing", "repeats", "strategy"])
def test_unknown_options(small, option):
    with pytest.raises(dc.CrossedError, match=f"{option} must be one of"):
        dc.fit(small, **{option: "other"})


def test_unknown_kinds_of_data():
    with pytest.raises(dc.CrossedError, match=r"type numpy\.ndarray"):
        dc.fit(np.ones((5, 3)))
