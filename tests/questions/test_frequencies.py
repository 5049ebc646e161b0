"""A table of frequencies, or of trials, gives the figures of the records that it stands for."""

import inspect

import numpy as np
import pandas as pd
import pytest
from glmm_oracle import draw
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dask_crossed as dc

RIGHT = " ~ arm * x + offset(log(hours)) + (1 + x || site)"
KEYS = ["site", "arm", "x", "hours"]
NEW = pd.DataFrame({"site": [0, -1], "arm": ["a", "b"], "x": [0.0, 2.0], "hours": 1.0})


def drawn(plot):
    return np.vstack(
        [line.get_xydata() for line in plot.axes[0].lines if len(line.get_xdata()) > 2]
    )


# Every public member that has figures.
FIGURES = {
    "coefficients": lambda m, _: m.coefficients,
    "variances": lambda m, _: m.variances,
    "covariances": lambda m, _: m.covariances["site"],
    "thresholds": lambda m, _: [] if m.thresholds is None else m.thresholds,
    "shape": lambda m, _: 1 / (m.shape or 1),
    "r_squared": lambda m, _: m.r_squared,
    "effects": lambda m, _: (
        m.effects("site", std_errors=True).compute().sort_values(["label", "term"])
    ),
    "predict": lambda m, _: m.predict(NEW),
    "predict_frame": lambda m, _: m.predict_frame(NEW),
    "means": lambda m, _: m.means("arm", scale="response", method="model"),
    "differences": lambda m, _: m.differences("arm", scale="response", method="model"),
    "average_effect": lambda m, data: pd.concat(
        [
            m.average_effect("arm", data, relative=True, method="model"),
            m.average_effect("x", data, by="arm", method="model"),
        ]
    ),
    "ranking": lambda m, _: m.ranking("site", None).drop(columns="count"),
    "records_needed": lambda m, _: m.records_needed("site", 0.99),
    "update": lambda m, data: m.update(data.assign(x=data["x"] + 1e-3)).predict(NEW),
    "plot": lambda m, _: drawn(m.plot("means", of="x"))[:, 0],
}
# The manual's exceptions for trials, which have robust errors and a likelihood of their own.
OF_COPIES = {
    "cov": lambda m, _: np.diag(m.cov()),
    "std_errors": lambda m, _: m.std_errors(of="variances"),
    "conf_int": lambda m, _: m.conf_int(),
    "shares": lambda m, _: m.shares(),
    "tidy": lambda m, _: m.tidy(),
    "anova": lambda m, _: m.anova(),
    "test": lambda m, _: m.test("arm"),
    **{
        n: lambda m, _, n=n: getattr(m, n) % 100
        for n in ("deviance", "log_likelihood", "aic", "bic")
    },
}
# Those that describe the rows or the search, hold no figure, or only show the figures above.
OTHERS = (
    "design convergence residuals formula reml family link approximation summary to_dict save "
    "metadata"
)


def test_every_member_is_accounted_for():
    public = {name for name, _ in inspect.getmembers(dc.MixedFit) if not name.startswith("_")}
    assert public == {*FIGURES, *OF_COPIES, *OTHERS.split()}


def records_of(seed, family):
    """Most records have few values, so that the rows of their table are far from typical."""
    rng, n = np.random.default_rng(seed), 4000
    data = pd.DataFrame({"site": rng.integers(25, size=n), "arm": rng.choice(["a", "b"], n)})
    data["x"], data["hours"] = rng.choice([0.0, 1, 3], n, p=[0.8, 0.15, 0.05]), 1.0
    data.loc[rng.random(n) < 0.05, "hours"] = 4.0
    level, slope = rng.normal(0, 0.6, (2, 25))[:, data["site"]]
    eta = -1.5 + 0.4 * (data["arm"] == "b") + level + (0.3 + slope) * data["x"]
    return data.assign(y=draw(family, (eta + np.log(data["hours"])).to_numpy(), rng))


def assert_same(figures, *pairs):
    for name, figure in figures.items():
        one, other = (
            pd.DataFrame(np.atleast_1d(x) if np.isscalar(x) else x).select_dtypes("number")
            for x in (figure(*pair) for pair in pairs)
        )
        assert_allclose(one, other, rtol=5e-3, atol=5e-4, err_msg=name)


def assert_same_bands(*pairs):
    one, other = (model.plot("residuals", data=data).axes[0] for model, data in pairs)
    assert_allclose(*(ax.collections[0].get_segments() for ax in (one, other)), atol=2e-3)
    assert one.get_title() == other.get_title()


@pytest.mark.parametrize("family", ["binomial", "negative_binomial", "ordinal"])
@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_a_frequency_table_gives_the_figures_of_its_records(family, seed):
    records = records_of(seed, family)
    table = records.value_counts().rename("n").reset_index()
    whole = dc.glmer("y" + RIGHT, records, family)
    short = dc.glmer("y" + RIGHT, table, family, weights="n")
    assert_same(FIGURES | OF_COPIES, (whole, records), (short, table))
    assert_same_bands((whole, records), (short, table))


@pytest.mark.parametrize(("response", "weights"), [("cbind(s, n - s)", None), ("I(s / n)", "n")])
def test_trials_give_the_figures_of_their_records(response, weights):
    records = records_of(0, "binomial")
    trials = records.groupby(KEYS)["y"].agg(s="sum", n="size").reset_index()
    whole, short = (
        dc.glmer("y" + RIGHT, records),
        dc.glmer(response + RIGHT, trials, weights=weights),
    )
    assert_same(FIGURES, (whole, records), (short, trials))
    assert_same_bands((whole, records), (short, trials))
    assert_allclose(short.shares()["estimate"], whole.shares()["estimate"], rtol=1e-3)
    with pytest.warns(dc.CrossedWarning, match="Each row counts as one record"):
        found = short.average_effect("arm", records[KEYS])
    assert_allclose(found["estimate"], whole.average_effect("arm", records)["estimate"], rtol=1e-3)
    with pytest.raises(dc.CrossedError, match="how many records it stands for"):
        short.average_effect("arm", trials.assign(n=-1, s=0))
