import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dask_crossed as dc


@given(
    st.integers(1, 60),
    st.integers(1, 60),
    st.floats(0, 1),
    st.sampled_from([0, 0.5, 3, (0, 2), (2, 0)]),
)
def test_exactly_n_distinct_cells(n_rows, n_cols, fill, skew):
    n = max(1, round(fill * n_rows * n_cols))
    records = dc.simulate(n_rows, n_cols, n, skew=skew, seed=1, npartitions=3).compute()
    assert len(records) == len(records.drop_duplicates(["row", "col"])) == n
    assert records["row"].between(0, n_rows - 1).all()
    assert records["col"].between(0, n_cols - 1).all()


def test_the_seed_decides_and_the_partitions_do_not():
    one, other, third = (
        dc.simulate(50, 40, 700, skew=1, seed=seed, npartitions=count).compute()
        for seed, count in ((1, 1), (1, 7), (2, 1))
    )
    assert one.equals(other)
    assert not one.equals(third)
    unseeded = dc.simulate(50, 40, 700)
    assert unseeded.compute().equals(unseeded.compute())


def test_any_stretch_of_a_huge_design_is_cheap():
    frame = dc.simulate(10**9, 10**8, 10**10, skew=1, seed=1)
    assert frame.npartitions == 10_000
    assert not frame.partitions[9_999].compute().duplicated(["row", "col"]).any()


def test_popularity():
    even, skewed = (dc.simulate(3000, 2000, 300_000, skew=s, seed=1).compute() for s in (0, 0.7))
    for key, levels in (("row", 3000), ("col", 2000)):
        counts = even[key].value_counts()
        assert counts.var() == pytest.approx(300_000 / levels * 0.95, rel=0.1)  # hypergeometric
        assert np.log(skewed[key].value_counts()).std() == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize(
    ("name", "kurtosis"), [("normal", 0), ("laplace", 3), ("uniform", -1.2), ("exponential", 6)]
)
def test_distributions(name, kurtosis):
    options = {"variances": (0, 0, 4), "mean": 5, "distribution": ("normal", "normal", name)}
    values = dc.simulate(1000, 1000, 500_000, seed=1, **options).compute()["value"]
    assert (values.mean(), values.var()) == pytest.approx((5, 4), rel=0.01)
    assert stats.kurtosis(values) == pytest.approx(kurtosis, rel=0.06, abs=0.03)


def test_a_fit_recovers_the_truth():
    model = dc.fit(dc.simulate(20_000, 5_000, 400_000, variances=(3, 1, 0.5), skew=1, seed=1))
    assert (abs(model.variances - [3, 1, 0.5]) < 3 * model.std_errors()).all()


@pytest.mark.parametrize(
    "options",
    [
        {"n": 13},
        {"n": 0},
        {"n_rows": 2.5},
        {"variances": (1, -1, 1)},
        {"variances": (1, 1)},
        {"distribution": "odd"},
        {"seed": -1},
    ],
)
def test_bad_arguments(options):
    with pytest.raises(dc.CrossedError, match=next(iter(options))):
        dc.simulate(**{"n_rows": 3, "n_cols": 4, "n": 5} | options)
