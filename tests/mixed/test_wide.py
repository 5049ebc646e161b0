"""A fixed factor of many levels, whose indicators are kept sparse, against the dense columns."""

import numpy as np
import pytest
from glmm_oracle import simulated
from mixed_oracle import DenseMixed
from numpy.testing import assert_allclose

import dask_crossed as dc
from dask_crossed.formula import matrix
from dask_crossed.records import coding
from dask_crossed.records.factored import FactoredRows

FIGURES = ["estimate", "std_error", "df"]


@pytest.fixture(scope="module")
def frame():
    data, rng = simulated(0, 1500, 200, 70), np.random.default_rng(1)
    day = rng.integers(30, size=1500)
    return data.assign(
        day=day,
        month=day // 10,
        arm=rng.choice(list("pqr"), 1500),
        seconds=1.7e9 + 3600 * day + rng.integers(3600, size=1500),
        w=rng.uniform(0.5, 2, 1500),
        z=data["eta"] + np.sin(day) + rng.normal(size=1500),
    )


def both_ways(fit, monkeypatch):
    monkeypatch.setattr(coding, "_MIN_SHARD", 400)
    real, calls = FactoredRows.triangle, []
    monkeypatch.setattr(FactoredRows, "triangle", lambda *a: calls.append(1) or real(*a))
    sparse, n_calls = fit(), len(calls)
    monkeypatch.setattr(matrix, "_FEWEST_FACTORED", 10**6)
    dense = fit()
    assert len(calls) == n_calls > 0
    return sparse, dense


@pytest.mark.parametrize(
    "terms",
    [
        "0 + factor(day)",
        "x * C(day, contr.sum) + arm",
        "arm * factor(day) + poly(x, 2):factor(day)",
        "factor(day) + seconds",
        "seconds:factor(day) + factor(day)",
    ],
)
def test_lmer(frame, terms, monkeypatch):
    formula = f"z ~ {terms} + (1|a) + (1|b)"
    sparse, dense = both_ways(lambda: dc.lmer(formula, frame, weights="w"), monkeypatch)
    assert sparse.deviance == pytest.approx(dense.deviance, abs=1e-6)
    assert_allclose(sparse.tidy()[FIGURES], dense.tidy()[FIGURES], rtol=1e-5)
    assert_allclose(
        sparse.predict_frame(frame)["upper"], dense.predict_frame(frame)["upper"], atol=1e-6
    )


def test_glmer_with_the_iterative_solver(frame, monkeypatch):
    formula = "y ~ x * factor(day) + offset(w) + (1|a) + (1|b)"
    sparse, dense = both_ways(lambda: dc.glmer(formula, frame, solver="iterative"), monkeypatch)
    assert_allclose(sparse.tidy()[FIGURES], dense.tidy()[FIGURES], rtol=1e-5)


def test_aliased_columns_and_dense_matrices(frame):
    some = frame[:500]
    with pytest.warns(dc.CrossedWarning, match=r"dropped.*: month\.$"):
        model = dc.lmer("z ~ factor(day) + month + x + (1|a)", some)
    x = np.column_stack([np.ones(500), np.eye(30)[some["day"], 1:], some["x"]])
    oracle = DenseMixed(some["z"], x, [(some["a"], np.ones((500, 1)))])
    gammas = [model.variances["a"] / model.variances["residual"]]
    assert model.deviance == pytest.approx(oracle.deviance(gammas), abs=1e-8)
    assert_allclose(model.coefficients, oracle.solve(gammas)[2], rtol=1e-8)
