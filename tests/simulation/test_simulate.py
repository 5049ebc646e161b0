import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dask_crossed as dc

RELEASED = [1.623074040872741, 5.321030306411905, 1.1582525415226763]
FAMILIES = {
    "binomial": {},
    "poisson": {},
    "negative_binomial": {"shape": 2},
    "gamma": {"shape": 3},
    "ordinal": {"thresholds": [-1, 0.5, 2]},
}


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


def test_a_seed_draws_what_it_drew_in_earlier_releases():
    design = {"coefficients": [0.5], "factors": {"day": (7, 0.3)}, "slopes": {"row": (0.2, 0.5)}}
    records = dc.simulate(50, 40, 3, skew=1, seed=1, **design).compute()
    assert records["value"].tolist() == pytest.approx(RELEASED, rel=1e-13)


@pytest.mark.parametrize(
    ("options", "law"),
    [
        ({"family": "binomial"}, stats.bernoulli(stats.logistic.cdf(0.7))),
        ({"family": "binomial", "link": "probit"}, stats.bernoulli(stats.norm.cdf(0.7))),
        ({"family": "binomial", "link": "cloglog"}, stats.bernoulli(stats.gumbel_l.cdf(0.7))),
        ({"family": "poisson"}, stats.poisson(np.exp(0.7))),
        ({"family": "poisson", "mean": -5}, stats.poisson(np.exp(-5))),
        ({"family": "poisson", "mean": 20}, stats.poisson(np.exp(20))),
        ({"family": "negative_binomial", "shape": 2}, stats.nbinom(2, 2 / (2 + np.exp(0.7)))),
        ({"family": "gamma", "shape": 0.5}, stats.gamma(0.5, scale=2 * np.exp(0.7))),
        (
            {"family": "ordinal", "link": "probit", "thresholds": [0, 1]},
            stats.rv_discrete(values=([1, 2, 3], np.diff(stats.norm.cdf([-50, 0, 1, 50], 0.7)))),
        ),
    ],
)
def test_responses_follow_their_law(options, law):
    n = 40_000
    values = dc.simulate(300, 300, n, variances=0, seed=1, **{"mean": 0.7} | options)["value"]
    points = law.ppf([0.02, 0.2, 0.5, 0.8, 0.98])
    found, expected = (values.compute().to_numpy()[:, None] <= points).mean(axis=0), law.cdf(points)
    assert (abs(found - expected) <= 4 * np.sqrt(expected * (1 - expected) / n) + 1e-12).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_no_family_depends_on_the_partitions(family):
    options = {"family": family, "arms": {"a": 0, "b": 1}, "seed": 1, **FAMILIES[family]}
    one, other = (dc.simulate(50, 40, 700, npartitions=count, **options) for count in (1, 7))
    assert one.compute().equals(other.compute())
    assert one.dtypes.equals(one.compute().dtypes)


@pytest.mark.parametrize("family", FAMILIES)
def test_glmer_recovers_the_truth(family):
    own = FAMILIES[family]
    design = {"variances": (0.6, 0.3), "coefficients": [0.5], "arms": {"old": 0, "new": 0.4}}
    records = dc.simulate(1000, 100, 10_000, family=family, mean=0.2, seed=1, **design, **own)
    model = dc.glmer("value ~ x1 + arm + (1 | row) + (1 | col)", records, family)
    table = model.tidy()
    truth = {
        "fixed": [0.5, 0.4] if family == "ordinal" else [0.2, 0.5, 0.4],
        "variance": [0.6, 0.3],
        "shape": [own["shape"]] if "shape" in own else [],
        "threshold": np.subtract(own.get("thresholds", []), 0.2),
    }
    for effect, values in truth.items():
        found = table[table["effect"] == effect]
        assert (abs(found["estimate"] - values) < 3.5 * found["std_error"]).all(), table


def test_an_arm_belongs_to_a_row_and_changes_nothing_else():
    plain, tested = (
        dc.simulate(2000, 40, 20_000, seed=1, arms=arms).compute()
        for arms in (None, {"old": 0, "new": 3})
    )
    assert (tested.groupby("row")["arm"].nunique() == 1).all()
    assert (tested["arm"] == "new").mean() == pytest.approx(0.5, abs=0.04)
    assert np.allclose(tested["value"] - plain["value"], 3 * (tested["arm"] == "new"))


def test_counts_too_large_to_draw():
    with pytest.raises(dc.CrossedError, match="log scale"):
        dc.simulate(3, 4, 5, family="poisson", mean=100).compute()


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
        {"family": "beta"},
        {"link": "probit", "family": "poisson"},
        {"variances": (1, 1, 1), "family": "binomial"},
        {"shape": 2},
        {"shape": None, "family": "gamma"},
        {"shape": 0, "family": "negative_binomial"},
        {"thresholds": [0, 1]},
        {"thresholds": None, "family": "ordinal"},
        {"thresholds": [1, 1], "family": "ordinal"},
        {"arms": [0, 1]},
        {"arms": {"a": np.nan}},
        {"arms": {"a": 0}, "factors": {"arm": (2, 1)}},
    ],
)
def test_bad_arguments(options):
    with pytest.raises(dc.CrossedError, match=next(iter(options))):
        dc.simulate(**{"n_rows": 3, "n_cols": 4, "n": 5} | options)
