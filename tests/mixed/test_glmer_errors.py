"""The error of a variance in glmer, against derivatives of the likelihood taken by brute force."""

import numpy as np
import pandas as pd
import pytest
from glmm_oracle import draw, simulated, variance_errors

import dask_crossed as dc
from dask_crossed.mixed.uncertainty import finite_differences


@pytest.fixture(scope="module")
def heavy_tailed():
    """Clicks whose three levels of b are so far apart and well known that they act as fixed."""
    rng = np.random.default_rng(0)
    a, b = np.repeat(np.arange(500), 5), rng.integers(3, size=2500)
    eta = rng.standard_t(3, 500)[a] * 2 / 1.7 + 3 * (b - 1)
    frame = pd.DataFrame({"a": a, "b": b, "y": draw("binomial", eta, rng)})
    near = dc.glmer("y ~ 0 + factor(b) + (1|a)", frame)
    start = np.array([*near.coefficients, near.variances["a"]])
    return frame, variance_errors("binomial", frame, np.eye(3)[b], start)[1]


@pytest.mark.parametrize("formula", ["y ~ 0 + factor(b) + (1|a)", "y ~ (1|a) + (1|b)"])
def test_a_robust_error_allows_for_all_that_moves_with_the_variance(heavy_tailed, formula):
    """That is first the coefficients, and then b's effects. Without them it is 44% too large."""
    frame, sandwich = heavy_tailed
    errors = dc.glmer(formula, frame).std_errors(of="variances")
    assert errors["a"] == pytest.approx(sandwich, rel=0.02)


@pytest.mark.parametrize("seed", [1, 3])
def test_the_curvature_allows_for_the_gradients_lag_behind_the_coefficients(seed, monkeypatch):
    """The rounds settle as roughly as on large data, where the lag would add 0.9% to this error."""
    monkeypatch.setattr(finite_differences, "_MOST_PERTURBED", 0)
    frame = simulated(seed, 4000, 1000, 2, (3, 0), -5)
    model = dc.glmer("y ~ x + (1|a)", frame)
    x = np.column_stack([np.ones(len(frame)), frame["x"]])
    start = np.array([*model.coefficients, model.variances["a"]])
    exact, _ = variance_errors("binomial", frame, x, start)
    assert model.std_errors("model", of="variances")["a"] == pytest.approx(exact, rel=0.003)


def test_on_very_rare_clicks_the_steps_do_not_circle_the_optimum():
    """Without the line search they go between 0 and far beyond it for ever."""
    model = dc.glmer("y ~ x + (1|a)", simulated(0, 8000, 2000, 70, (3, 0), -6))
    assert model.convergence.converged
