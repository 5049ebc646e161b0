"""What must not change the answer."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same_fit, assert_small, parts, quiet_fit, random_records, split

import dask_crossed as dc

seeds = st.integers(0, 10**6)
designs = st.builds(
    random_records,
    seeds,
    st.just(12),
    st.just(10),
    st.integers(50, 110),
    st.sampled_from([0, 0, 20]),
    st.booleans(),
)


@given(designs, seeds, st.integers(1, 12), st.sampled_from(["broadcast", "shuffle"]))
def test_partitioning_and_order(records, seed, count, strategy):
    shuffled = records.sample(frac=1, random_state=seed)
    cuts = [0, *np.sort(np.random.default_rng(seed).integers(len(records), size=count - 1)), None]
    pieces = [shuffled.iloc[cuts[i] : cuts[i + 1]] for i in range(count)]
    assert_same_fit(quiet_fit(parts(pieces), strategy=strategy), quiet_fit(records))


@given(designs, st.lists(st.text(), min_size=14, max_size=14, unique=True), st.data())
def test_relabelling(records, words, data):
    integers = st.integers(-(2**63), 2**63 - 1)
    numbers = data.draw(st.lists(integers, min_size=12, max_size=12, unique=True))
    renamed = records.assign(
        row=[words[i] for i in records["row"]], col=np.array(numbers)[records["col"]]
    )
    assert_same_fit(quiet_fit(renamed), quiet_fit(records))


@given(designs)
def test_swapping_the_factors_swaps_the_answer(records):
    one, other, order = quiet_fit(records), quiet_fit(records, "col", "row", "value"), [1, 0, 2]
    assert_allclose(other.raw_variances.iloc[order], one.raw_variances, rtol=1e-10)
    assert_allclose(other.conf_int().iloc[order], one.conf_int(), rtol=1e-8)
    for method in (
        ("jackknife",) if one.design.has_repeats else ("jackknife", "plugin", "asymptotic")
    ):
        assert_allclose(other.cov(method).iloc[order, order], one.cov(method), rtol=1e-8)


@given(seeds, st.integers(1, 6), st.sampled_from(["broadcast", "shuffle"]))
def test_a_large_mean_costs_only_the_inputs_rounding(seed, count, strategy):
    records = random_records(seed, 12, 10, 80)
    shifted = records.assign(value=records["value"] + 1e9)
    rounded = quiet_fit(shifted.assign(value=shifted["value"] - 1e9))
    model = quiet_fit(parts(split(shifted, count)), strategy=strategy)
    assert_allclose(model.raw_variances, rounded.raw_variances, rtol=1e-11)
    for method in ("jackknife", "plugin"):
        assert_allclose(model.std_errors(method), rounded.std_errors(method), rtol=1e-10)


@pytest.mark.parametrize("scale", [1e-50, 1e50])
def test_units(small, model, scale):
    scaled = dc.fit(small.assign(value=small["value"] * scale))
    assert_allclose(scaled.conf_int() / scale**2, model.conf_int(), rtol=1e-10)
    assert_allclose(scaled.shares(), model.shares(), rtol=1e-10)
    assert_allclose(scaled.predict(small) / scale, model.predict(small), rtol=1e-10)


@pytest.mark.parametrize("scheduler", ["sync", "threads", "processes"])
def test_local_schedulers(small, scheduler):
    with dask.config.set(scheduler=scheduler, num_workers=2):
        assert_small(dc.fit(dd.from_pandas(small, npartitions=5)))


def test_many_batches_agree_with_group_by(strategy):
    records = dc.simulate(60_000, 900, 700_000, seed=1, skew=1).compute()
    records["row"] = "cookie-" + records["row"].astype(str)
    model = dc.fit(pa.table(records), strategy=strategy)
    y, n = records["value"], len(records)
    within = [((y - y.groupby(records[k]).transform("mean")) ** 2).sum() for k in ("row", "col")]
    u = model.design.moment_matrix @ model.raw_variances
    assert_allclose(u, [*within, n * n * y.var(ddof=0)], rtol=1e-12)
    sizes = pd.DataFrame({k: y.groupby(records[k]).transform("size") for k in ("row", "col")})
    assert model.design.zn[1, 1] == sizes.prod(axis=1).sum()
    assert_same_fit(model, dc.fit(records.assign(row=pd.factorize(records["row"])[0])))
