"""What is summed over records after a fit: average effects, and binned residuals."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from glmm_oracle import draw
from numpy.testing import assert_allclose
from scipy import special
from support import parts, split, stateful, write

import dask_crossed as dc
from dask_crossed.questions.residuals import binned_residuals

FAMILIES = ["gaussian", "binomial", "negative_binomial", "ordinal"]


def experiment(seed, family, n=1500, users=150):
    rng = np.random.default_rng(seed)
    user, arm, x = rng.integers(users, size=n), rng.integers(3, size=n), rng.uniform(0.5, 3, n)
    effects = rng.normal(size=(2, users))[:, user]
    eta = -1 + 0.4 * arm + 0.5 * np.log(x) + effects[0] + 0.4 * (x - 1.5) * effects[1]
    y = eta + rng.normal(size=n) if family == "gaussian" else draw(family, eta, rng)
    return pd.DataFrame({"user": user, "arm": np.array(list("abc"))[arm], "x": x, "y": y})


@cache
def fitted(family):
    data, formula = experiment(0, family), "y ~ arm * log(x) + (x | user)"
    if family == "gaussian":
        return dc.lmer(formula, data), data
    return dc.glmer(formula, data, family, approximation="laplace"), data


def brute_force(model, data):
    def mean(**changed):
        return model.predict(data.assign(**changed), groups=[]).mean()

    slope = (mean(x=data["x"] + 1e-3) - mean(x=data["x"] - 1e-3)) / 2e-3
    return np.array([mean(arm="b") - mean(arm="a"), mean(arm="c") - mean(arm="a"), slope])


def moved(model, step):
    """The model with β, the entries of Γ, and φ moved."""
    old = model._estimates
    beta, gamma, phi = np.split(step, len(old.coefficients.values) + np.array([0, 4]))
    (group,) = old.groups
    new = replace(
        old,
        coefficients=replace(old.coefficients, values=old.coefficients.values + beta),
        groups=[replace(group, covariance=group.covariance + gamma.reshape(2, 2))],
        family=old.family and replace(old.family, parameters=old.family.parameters + phi),
    )
    return dc.MixedFit(new, model._levels, model._inference.matrices)


@pytest.mark.parametrize("family", FAMILIES)
def test_effects_and_their_errors_are_those_of_brute_force(family):
    model, data = fitted(family)
    data, saved = data[:40], model._estimates.family
    found = pd.concat([model.average_effect(column, data) for column in ("arm", "x")])
    assert list(found["contrast"]) == ["b - a", "c - a", "per unit of x"]
    wanted = brute_force(model, data)
    assert_allclose(found["estimate"], wanted, rtol=2e-4)
    root = model._estimates.coefficients.root
    covariance = root @ model._inference.meat("robust") @ root.T
    if saved:
        across = saved.robust[:, : len(root)]
        covariance = np.block([[covariance, across.T], [saved.robust]])
        # Γ's part must be the covariance of the variances that users see.
        squares = [np.kron(row, row) for row in model._estimates.groups[0].whitener]
        of_gamma = covariance[len(root) :, len(root) :][:4, :4]
        assert_allclose(squares @ of_gamma @ np.transpose(squares), model.cov(of="variances"))
    steps = 1e-5 * np.eye(len(covariance), len(covariance) + 4 * (not saved))
    gradients = np.array([brute_force(moved(model, s), data) - wanted for s in steps]) / 1e-5
    assert_allclose(found["std_error"] ** 2, np.diag(gradients.T @ covariance @ gradients), 2e-3)


def test_the_lift_in_clicks_is_near_the_truth():
    data = experiment(1, "binomial", 12_000, 1500)
    model = dc.glmer("y ~ arm + log(x) + (x | user)", data)
    x, (nodes, weights) = data["x"].to_numpy()[:, None], special.roots_hermitenorm(40)
    eta = -1 + 0.5 * np.log(x) + np.hypot(1, 0.4 * (x - 1.5)) * nodes
    a, b, c = ((special.expit(eta + 0.4 * k) @ weights).mean() / weights.sum() for k in range(3))
    found = model.average_effect("arm", data)
    assert ((found["lower"] < [b - a, c - a]) & (found["upper"] > [b - a, c - a])).all()
    # About the error of a difference of two rates, each of 4,000 records.
    assert_allclose(found["std_error"], np.sqrt(2 * a * (1 - a) / 4000), rtol=0.12)


def test_an_ordinal_models_means():
    model, _ = fitted("ordinal")
    link, rating = (model.means("arm", at={"x": 2}, scale=s) for s in ("link", "response"))
    new = link.assign(x=2)
    eta = model.predict(new, groups=[], scale="link")
    assert_allclose(link["estimate"], eta - model.thresholds.mean())
    assert_allclose(rating["estimate"], model.predict(new, groups=[]))
    assert list(model.anova().index) == ["arm", "log(x)", "arm:log(x)"]


def test_every_kind_of_data_gives_the_same_in_one_reading(tmp_path):
    model, data = fitted("binomial")
    wanted, pieces, calls = model.average_effect("arm", data), [*split(data, 3), data[:0]], []
    counted = stateful(lambda i: calls.append(i) or pieces[i], 4, data[:0])
    for source in (
        counted,
        write(tmp_path, pieces),
        pl.from_pandas(data).lazy(),
        data[["x", "arm"]],
    ):
        pd.testing.assert_frame_equal(model.average_effect("arm", source), wanted)
    assert sorted(calls) == [0, 1, 2, 3]
    for source in (counted, tmp_path, pl.from_pandas(data).lazy()):
        assert "1,500 records" in model.plot("residuals", data=source).axes[0].get_title()
    assert len(calls) == 8
    with pytest.warns(dc.CrossedWarning, match="1 record with a missing entry"):
        gappy = model.average_effect("arm", pd.concat([data, data[:1].assign(x=np.nan)]))
    pd.testing.assert_frame_equal(gappy, wanted)
    with pytest.raises(dc.CrossedError, match="no record"):
        model.average_effect("arm", data[:0])


def test_switches_and_steps():
    data = experiment(2, "poisson", 600, 30)
    data = data.assign(on=(data["arm"] == "c") * 1, k=data.index % 7)
    model = dc.glmer("y ~ on + I(x > 2) + floor(k / 2) + (1 | user)", data, "poisson")
    off, on = (model.predict(data.assign(on=value), groups=[]).mean() for value in (0, 1))
    found = model.average_effect("on", data).iloc[0]
    assert (found["contrast"], found["estimate"]) == ("1 - 0", pytest.approx(on - off))
    for column, message in (("x", "jumps"), ("k", "jumps"), ("I(x > 2)", "calculated")):
        with pytest.raises(dc.CrossedError, match=message):
            model.average_effect(column, data)


def test_jumps_are_found_though_no_record_is_on_one():
    data = experiment(2, "gaussian", 200, 20)
    data = data.assign(u=np.sin(data["x"] * 99), v=np.cos(data["x"] * 77))
    model = dc.lmer("y ~ floor(x) + round(u, 1) + ifelse(v > 0, v, 0) + (1 | user)", data)
    for column in ("x", "u"):
        with pytest.raises(dc.CrossedError, match=r"\) jumps"):
            model.average_effect(column, data)
    with pytest.warns(dc.CrossedWarning, match="leaves out any jump.*v > 0"):
        found = model.average_effect("v", data)
    assert_allclose(found["estimate"], model.coefficients.iloc[-1] * (data["v"] > 0).mean())


def test_a_level_without_a_click_has_intervals_that_say_little():
    data = experiment(3, "binomial", 600, 30)
    with pytest.warns(dc.CrossedWarning, match="separated"):
        model = dc.glmer("y ~ arm + (1 | user)", data.assign(y=data["y"] * (data["arm"] != "a")))
    with pytest.warns(dc.CrossedWarning, match="separated by arm.* at that end"):
        never = model.means("arm", scale="response").iloc[0]
    assert_allclose(never[["estimate", "lower", "upper"]].astype(float), [0, 0, 1], atol=1e-4)
    assert "odds ratio" in model.summary(exponentiate=True)


def test_residuals_are_binned_without_knowing_their_range():
    rng = np.random.default_rng(0)
    scores = pd.DataFrame({"prediction": 1e6 + np.sort(rng.normal(size=20_000))})
    scores["residual"] = (scores["prediction"] - 1e6) ** 2 + rng.normal(size=20_000)
    whole = binned_residuals(scores)
    bins = binned_residuals(parts([scores[:0], scores[:1], *split(scores[1:], 9)]))
    pd.testing.assert_frame_equal(bins.sums, whole.sums, check_dtype=False)
    assert 100 <= np.ptp(bins.sums["column"]) <= 200
    bands = scores.groupby(np.floor(scores["prediction"] / bins.widths[0]))["residual"]
    assert_allclose(bins.trend(10**9)[["residual", "std_error"]], bands.agg(["mean", "sem"]))
    model, data = fitted("gaussian")
    axes = model.plot("residuals", data=data).axes[0]
    dots = axes.collections[0].get_offsets()
    assert_allclose(
        np.ptp(dots, axis=0), np.ptp([model.predict(data), model.residuals(data)], axis=1)
    )
