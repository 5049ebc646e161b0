"""How the levels of one group move the variances of a group that crosses it."""

import numpy as np
import pandas as pd
import pytest
from mixed_oracle import DenseMixed, with_effects
from numpy.testing import assert_allclose

import dask_crossed as dc
from dask_crossed.mixed.estimating import linear

STEP = 1e-20j  # a complex step differentiates without rounding error


def given_its_level(v, codes, net):
    """Each record's error and variance, predicted from the other records of its level."""
    precision = np.linalg.inv(v * (codes[:, None] == codes))
    return precision @ net / np.diag(precision), 1 / np.diag(precision)


def dense_pulls(dense, covariances, sigma2, k):
    """Each record's pull on the variances of group k, from the likelihood given its level."""
    noise = np.diag(1 / dense.weights)
    parts = [dense.part(j, covariance) for j, covariance in enumerate(covariances)]
    p = dense.solve([covariance / sigma2 for covariance in covariances])[3] / sigma2
    py, own = p @ dense.y, [sigma2 * noise + part for part in parts]
    alone = [
        given_its_level(v, term[0], v @ py)[1] for v, term in zip(own, dense.terms, strict=True)
    ]
    whole = sum(alone) - (len(alone) - 1) * sigma2 / dense.weights

    eye = np.eye(len(covariances[k]))
    units = [np.outer(e, e) for e in eye] + [1 - eye] * (len(eye) == 2)
    directions, scores = [*(dense.part(k, unit) for unit in units), noise], []
    for direction in directions:
        error, variance = given_its_level(own[k] + STEP * direction, dense.terms[k][0], own[k] @ py)
        deviance = error**2 / variance + alone[k] / whole * np.log(variance)
        scores.append(-deviance.imag / STEP.imag)
    moved = np.array([direction @ py for direction in directions])
    return np.linalg.solve(moved @ p @ moved.T, scores)[: len(eye)].T


@pytest.mark.parametrize(("of_a", "of_b"), [("1", "1"), ("x", "1"), ("1", "x")])
def test_deletion_scores_against_dense_matrices(monkeypatch, of_a, of_b):
    """With weights, repeated cells, and slopes in the absorbed group or in the other."""
    rng = np.random.default_rng(0)
    a, b = rng.integers(50, size=300), rng.integers(20, size=300)
    frame = with_effects(rng, {"a": a, "b": b}).assign(w=rng.uniform(0.5, 2, 300), one=1.0)
    frame["y"] += (rng.normal(size=50)[a] + rng.normal(size=20)[b]) * frame["x"]
    seen, original = {}, linear.variance_estimates
    monkeypatch.setattr(
        linear, "variance_estimates", lambda v, **more: seen.update(more) or original(v, **more)
    )
    model = dc.lmer(f"y ~ x + ({of_a}|a) + ({of_b}|b)", frame, weights="w")
    assert not model.convergence.singular

    columns = {"1": frame[["one"]], "x": frame[["one", "x"]]}
    dense = DenseMixed(
        frame["y"], columns["x"], [(a, columns[of_a]), (b, columns[of_b])], frame["w"]
    )
    covariances = [model.covariances[group].to_numpy() for group in "ab"]
    places = np.split(np.arange(len(model.variances) - 1), [len(covariances[0])])
    sandwich, count = seen["sandwich"], seen["n_deletion"]
    for k, crossing in enumerate((b, a)):
        pulls = pd.DataFrame(dense_pulls(dense, covariances, model.variances["residual"], k))
        influence = seen["influences"][1 - k][places[k], -count:]
        for meat, units in (sandwich.groups[1 - k].outer, crossing), (sandwich.records, [a, b]):
            sums = pulls.groupby(units).sum()
            assert_allclose(influence @ meat[-count:, -count:] @ influence.T, sums.T @ sums, 1e-3)


def test_users_who_scale_the_films_effects_make_their_variance_uncertain():
    """The noise is even, so the residual variance gives no sign of it.

    The films' variance is about the square of the users' mean factor, times that of their effects.
    """
    rng, n_users, n_films = np.random.default_rng(1), 40, 600
    user, film = np.indices((n_users, n_films)).reshape(2, -1)
    factors, effects = rng.normal(1, 0.4, n_users), rng.normal(size=n_films)
    y = rng.normal(size=n_users)[user] + factors[user] * effects[film] + rng.normal(size=len(user))
    model = dc.lmer("y ~ (1|user) + (1|film)", pd.DataFrame({"user": user, "film": film, "y": y}))
    of_users = 2 * factors.mean() * effects.var() * factors.std(ddof=1) / n_users**0.5
    robust, trusting = (model.std_errors(m, of="variances")["film"] for m in ("robust", "model"))
    assert robust == pytest.approx(np.hypot(trusting, of_users), rel=0.1)
    assert trusting < 0.6 * robust


@pytest.mark.parametrize("size", [30, 1000])
def test_large_effects_on_few_records_keep_the_models_errors(size):
    """The data are Gaussian, and many a record has a leverage of nearly 1."""
    rng = np.random.default_rng(2)
    groups = {name: rng.integers(400, size=1200) for name in "ab"}
    model = dc.lmer("y ~ (1|a) + (1|b)", with_effects(rng, groups, [size**2] * 2))
    robust, trusting = (model.std_errors(m, of="variances") for m in ("robust", "model"))
    assert_allclose(robust, trusting, rtol=0.2)
