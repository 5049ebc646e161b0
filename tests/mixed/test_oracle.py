"""Against dense matrices, on seeded random designs."""

import numpy as np
import pytest
from mixed_oracle import dense_of, gammas_of, random_design
from numpy.testing import assert_allclose

import dask_crossed as dc
from dask_crossed.mixed.likelihood.deviance import deviances, score
from dask_crossed.mixed.likelihood.search import Search
from dask_crossed.records import coding

ONE = "Intercept"
MODELS = {
    "(1|a) + (1|b)": [("a", ONE), ("b", ONE)],
    "(1|a) + (1|b/c)": [("a", ONE), ("b", ONE), ("b:c", ONE)],
    "(x|a)": [("a", ONE, "x")],
    "(x|a) + (1|b)": [("a", ONE, "x"), ("b", ONE)],
    "(1|a) + (x|b)": [("a", ONE), ("b", ONE, "x")],
    "(x|a) + (x|b)": [("a", ONE, "x"), ("b", ONE, "x")],
    "(x||a) + (0+x|b)": [("a", ONE), ("a", "x"), ("b", "x")],
    "(x+u|a) + (1|b)": [("a", ONE, "x", "u"), ("b", ONE)],
    "(x|a) + (0+u|a) + (1|b:c)": [("a", ONE, "x"), ("a", "u"), ("b:c", ONE)],
}


def fit(seed, random, frame=None):
    frame = random_design(seed) if frame is None else frame
    weighted, reml = seed % 2 == 1, seed % 4 < 2
    model = dc.lmer(f"y ~ x + {random}", frame, weights="w" if weighted else None, reml=reml)
    return model, dense_of(frame, MODELS[random], weighted, reml), gammas_of(model, *MODELS[random])


@pytest.mark.parametrize("seed", range(8))
def test_the_deviance_and_its_gradient_away_from_the_optimum(seed, monkeypatch):
    def maximise(search, inspect):
        points.append(search.profile(np.diag(gammas)))
        points.append((optimum := real(search, inspect)).point.profile)
        return optimum

    points, real, gammas = [], Search.maximise, np.random.default_rng(seed).exponential(size=3)
    gammas[seed % 3] *= seed > 2
    monkeypatch.setattr(Search, "maximise", maximise)
    monkeypatch.setattr(coding, "_MIN_SHARD", 10)
    model, dense, best = fit(seed, "(1|a) + (1|b/c)")
    point, counts = points[0], list(model.design.n_levels.values())
    # The solver has the largest group first and the rest from the smallest up, and scales weights.
    first = int(np.argmax(counts))
    order = np.argsort([first, *(k for k in np.argsort(counts, kind="stable") if k != first)])
    given = gammas[order] / dense.weights.mean()
    assert deviances(point)[0] - deviances(points[1])[0] == pytest.approx(
        dense.deviance(given) - dense.deviance(best), abs=1e-8
    )
    assert_allclose(
        score(point).gradient[order] * dense.weights.mean(),
        np.ravel(dense.gradients(given)),
        rtol=1e-8,
    )


@pytest.mark.parametrize("random", MODELS)
@pytest.mark.parametrize("seed", range(4))
def test_the_fit(seed, random, monkeypatch):
    monkeypatch.setattr(coding, "_MIN_SHARD", 10 if seed else 10**6)
    frame = random_design(seed)
    model, dense, gammas = fit(seed, random, frame)
    inverse, bread, beta, p, sigma2 = dense.solve(gammas)
    assert model.deviance == pytest.approx(dense.deviance(gammas), abs=1e-8)
    assert model.variances["residual"] == pytest.approx(sigma2, rel=1e-9)
    assert_allclose(model.coefficients, beta, rtol=1e-8)
    assert_allclose(model.cov("model"), sigma2 * bread, rtol=1e-8)
    assert_allclose(model.residuals(frame), p @ dense.y / dense.weights, atol=1e-8)
    assert_allclose(model.predict(frame, groups=[]), dense.x @ beta, atol=1e-8)
    (group, *names), (codes, z) = MODELS[random][-1], dense.terms[-1]
    found = model.effects(group, std_errors=True).compute().set_index(["label", "term"])
    label = (
        ":".join(str(frame[name][0]) for name in group.split(":"))
        if ":" in group
        else frame[group][0]
    )
    lines = gammas[-1] @ (z * (codes == 0)[:, None]).T
    ours = found.loc[[(label, name) for name in names]]
    assert_allclose(ours["effect"], lines @ p @ dense.y, atol=1e-8)
    assert_allclose(
        ours["std_error"] ** 2, sigma2 * np.diag(gammas[-1] - lines @ inverse @ lines.T), atol=1e-8
    )


def test_no_general_optimiser_does_better():
    random, gaps, n_singular = list(MODELS)[2:], {}, 0
    for seed in range(200):
        model, dense, gammas = fit(seed, random[seed % len(random)])
        assert model.deviance == pytest.approx(dense.deviance(gammas), abs=1e-7)
        gaps[seed] = model.deviance - dense.least_deviance(np.random.default_rng(seed))
        n_singular += model.convergence.singular
    assert {seed: gap for seed, gap in gaps.items() if gap > 1e-3} == {}
    assert 40 < n_singular < 190


@pytest.mark.parametrize(("shift", "scale"), [(1.7e9, 86_400), (-50, 1), (0, 1e-6), (3, -2)])
def test_shifting_or_rescaling_a_slope_changes_no_fitted_value(shift, scale):
    frame = random_design(5, 200)
    moved = frame.assign(x=shift + scale * frame["x"])
    one, other = (dc.lmer("y ~ x + (x|a) + (x|b)", data) for data in (frame, moved))
    assert_allclose(
        other.predict_frame(moved).astype(float), one.predict_frame(frame).astype(float), atol=1e-5
    )
    assert_allclose(other.shares()["estimate"], one.shares()["estimate"], atol=1e-5)
    assert other.test("x")["p_value"] == pytest.approx(one.test("x")["p_value"], rel=1e-3)


def test_a_better_optimum_on_the_boundary_is_found():
    """From inside, the search reaches a local optimum. lme4's deviance is that of no effects."""
    x = "-12 1 -5 4 3 1 -6 9 1 -1 9 0 21 -10 6 -1 30 "
    x += "-1 -8 -2 -3 19 -8 12 23 4 23 17 9 17 4 10 -11 2"
    y = "-12 12 -6 -14 18 2 -18 -16 -10 22 28 4 -13 4 1 6 49 "
    y += "-11 7 -15 -5 24 3 11 101 8 38 25 -5 39 23 2 -2 -10"
    frame = {
        "g": np.repeat(range(12), [6, 1, 3, 2, 1, 3, 1, 1, 6, 1, 6, 3]),
        "e": list("vvvvvuuuvvuuvvuvvvvuvuuvvuvvuuvvvv"),
        "x": np.array(x.split(), float) / 10,
        "y": np.array(y.split(), float) / 10,
    }
    model = dc.lmer("y ~ x + (1|g/e)", frame, reml=False)
    assert model.deviance == pytest.approx(138.2208, abs=1e-4)
    assert model.variances.tolist()[:2] == [0, 0]
