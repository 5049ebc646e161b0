"""The iterative solver, on hard patterns and against the exact one."""

import tracemalloc
from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from mixed_oracle import pupils_and_teachers, with_effects, workers_and_firms
from numpy.testing import assert_allclose

import dask_crossed as dc
from dask_crossed.mixed.likelihood.search import Search
from dask_crossed.mixed.preparing import reading
from dask_crossed.records import coding
from dask_crossed.records import reading as records_reading
from dask_crossed.solvers import conjugate, iterative
from dask_crossed.solvers.iterative import IterativeSolver


def crossed(rng, n=6000):
    return {"a": rng.integers(900, size=n), "b": rng.integers(300, size=n)}


def islands(rng):
    groups, island = crossed(rng), rng.integers(30, size=6000)
    return {"a": island * 30 + groups["a"] % 30, "b": island * 10 + groups["b"] % 10}


def with_few_levels(rng):
    groups = crossed(rng)
    return groups | {"c": groups["b"] % 14, "d": rng.integers(5, size=6000)}


def formula_for(groups, effects="1"):
    return "y ~ x + " + " + ".join(f"({effects}|{name})" for name in groups)


def assert_near(model, exact):
    assert (model.convergence.converged, exact.convergence.converged) == (True, True)
    assert model.convergence.probes > 0
    assert model.convergence.monte_carlo_error < 0.05
    for of in ("coefficients", "variances"):
        gaps = (getattr(model, of) - getattr(exact, of)) / exact.std_errors("model", of=of)
        assert_allclose(gaps, 0, atol=0.1)
    assert abs(model.deviance - exact.deviance) < 4 * model.convergence.deviance_error


def both(formula, frame, **options):
    return (dc.lmer(formula, frame, solver=s, **options) for s in ("iterative", "direct"))


@pytest.mark.parametrize(
    "pattern", [workers_and_firms, pupils_and_teachers, islands, with_few_levels]
)
def test_hard_patterns(pattern):
    groups = pattern(rng := np.random.default_rng(1))
    assert_near(*both(formula_for(groups), with_effects(rng, groups)))


@pytest.mark.parametrize(
    "variances", [(1e6, 1e6), (1e6, 1e-6), (1e-6, 1e6), (1e-6, 1e-6), (1e3, 1e-2)]
)
def test_extreme_ratios(variances):
    groups = crossed(rng := np.random.default_rng(2))
    model, exact = both(formula_for(groups), with_effects(rng, groups, variances))
    assert_near(model, exact)
    truth = np.array([*variances, 1])
    assert_allclose(
        (exact.variances - truth) / exact.std_errors("model", of="variances"), 0, atol=4
    )


@pytest.mark.parametrize("spread", [0, 0.7])
@pytest.mark.parametrize("pattern", [crossed, with_few_levels])
def test_slopes_and_weights(pattern, spread, monkeypatch):
    monkeypatch.setattr(coding, "_MIN_SHARD", 1000)
    groups = pattern(rng := np.random.default_rng(3))
    frame = with_effects(rng, groups).assign(w=rng.uniform(0.5, 2, 6000))
    for name in groups:
        frame["y"] += rng.normal(0, spread, 900)[frame[name]] * frame["x"]
    assert_near(*both(formula_for(groups, "x"), frame, weights="w", reml=False))


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_epoch_seconds_and_a_huge_mean(solver):
    groups = crossed(rng := np.random.default_rng(4))
    frame = with_effects(rng, groups).round({"x": 2, "y": 4})
    moved = frame.assign(x=1.7e9 + 100 * frame["x"], y=frame["y"] + 1e9)
    one, other = (dc.lmer(formula_for(groups), data, solver=solver) for data in (frame, moved))
    assert_allclose(other.variances, one.variances, rtol=1e-6)
    assert other.coefficients["x"] * 100 == pytest.approx(one.coefficients["x"], rel=1e-7)
    assert other.std_errors()["x"] * 100 == pytest.approx(one.std_errors()["x"], rel=1e-6)
    assert_allclose(other.residuals(moved), one.residuals(frame), atol=1e-5)


def test_the_reported_monte_carlo_errors_are_the_actual_ones():
    groups = pupils_and_teachers(rng := np.random.default_rng(5), 60)
    frame, formula = with_effects(rng, groups), formula_for(groups)
    fits = [dc.lmer(formula, frame, solver="iterative", seed=seed) for seed in range(30)]
    exact = dc.lmer(formula, frame, solver="direct")
    gaps = [
        (m.variances - exact.variances) / exact.std_errors("model", of="variances") for m in fits
    ]
    reported = [(m.convergence.monte_carlo_error, m.convergence.deviance_error) for m in fits]
    actual = (
        np.sqrt(np.mean(np.square(gaps), 0)).max(),
        np.sqrt(np.mean([(m.deviance - exact.deviance) ** 2 for m in fits])),
    )
    assert_allclose(np.log(np.mean(reported, 0) / actual), 0, atol=np.log(1.5))


def test_neither_order_nor_partitions_matter(monkeypatch):
    groups = pupils_and_teachers(rng := np.random.default_rng(6), 100)
    frame = with_effects(rng, groups).astype({"teacher": str})
    one = dc.lmer(formula_for(groups), frame, solver="iterative")
    monkeypatch.setattr(coding, "_MIN_SHARD", 500)
    shuffled = dd.from_pandas(frame.sample(frac=1, random_state=0), npartitions=5, sort=False)
    other = dc.lmer(formula_for(groups), shuffled, solver="iterative")
    assert_allclose(
        other.tidy()[["estimate", "std_error"]], one.tidy()[["estimate", "std_error"]], rtol=1e-6
    )
    assert other.deviance == pytest.approx(one.deviance, abs=1e-4)
    assert dc.lmer(
        formula_for(groups), frame, solver="iterative", seed=1
    ).deviance != pytest.approx(one.deviance, abs=1e-4)


def tolerate(monkeypatch, **changes):
    monkeypatch.setattr(Search, "tolerances", replace(Search.tolerances, **changes))


@pytest.mark.parametrize("seed", [1, 3])
def test_the_search_does_not_chase_the_solvers_error(seed, monkeypatch):
    """That error can equal the last step by chance. A solver five times as rough makes it so."""
    solve = IterativeSolver.solve
    monkeypatch.setattr(IterativeSolver, "solve", lambda *given: solve(*given[:3], 5 * given[3]))
    tolerate(monkeypatch, max_iterations=25)
    groups = pupils_and_teachers(rng := np.random.default_rng(seed), 100)
    spreads = zip((0.35, 0.42, 0.14), groups.values(), strict=True)
    y = sum(s * rng.normal(size=g.max() + 1)[g] for s, g in spreads) + rng.normal(size=4500)
    assert_near(*both("y ~ (1 | pupil) + (1 | teacher) + (1 | school)", groups | {"y": y}))


def test_a_fit_that_stops_short_says_why(monkeypatch):
    groups = crossed(rng := np.random.default_rng(7), 2000)
    frame = with_effects(rng, groups)
    additive = frame.assign(y=np.sin(frame["a"]) + np.cos(frame["b"]))
    with pytest.warns(dc.CrossedWarning, match="did not converge"):
        assert not dc.lmer(formula_for(groups), additive).convergence.converged
    tolerate(monkeypatch, max_iterations=1)
    with pytest.warns(dc.CrossedWarning, match="did not converge: it was still moving"):
        assert "did not converge" in str(dc.lmer(formula_for(groups), frame))


@pytest.mark.parametrize("tolerance", ["_ROUGH", "_QUADRATURE"])
def test_every_kind_of_solve_must_converge(tolerance, monkeypatch):
    """Those for the information and for the deviance are given a tolerance that is out of reach."""
    monkeypatch.setattr(iterative, "MAX_STEPS", 12)
    groups = crossed(rng := np.random.default_rng(8))
    frame = with_effects(rng, groups)
    assert dc.lmer(formula_for(groups), frame, solver="iterative").convergence.converged
    monkeypatch.setattr(iterative, tolerance, 0.0)
    with pytest.warns(dc.CrossedWarning, match="the equations were not solved"):
        dc.lmer(formula_for(groups), frame, solver="iterative")


def test_batches_of_columns_and_records_on_disk_change_nothing(monkeypatch, tmp_path):
    """As with millions of effects."""
    monkeypatch.setattr(coding, "_MIN_SHARD", 1000)
    monkeypatch.setattr(reading, "_MORE_PROBES", 20)
    groups = with_few_levels(rng := np.random.default_rng(9))
    frame, formula = with_effects(rng, groups), formula_for(groups)
    whole = dc.lmer(formula, frame, solver="iterative")
    monkeypatch.setattr(conjugate, "_BATCH_NUMBERS", 1)
    monkeypatch.setattr(coding, "_CROWDED", 0)
    with dask.config.set({"temporary-directory": str(tmp_path / "scratch"), "num_workers": 2}):
        batched = dc.lmer(formula, frame, solver="iterative")
    assert (tmp_path / "scratch").exists()
    assert batched.convergence.passes > 1.5 * whole.convergence.passes
    columns = ["estimate", "std_error"]
    assert_allclose(batched.tidy()[columns], whole.tidy()[columns], rtol=1e-7)
    assert batched.deviance == pytest.approx(whole.deviance, abs=1e-6)


def test_a_search_that_finds_no_descent_ends_where_it_stood(monkeypatch):
    tolerate(monkeypatch, max_halvings=0)
    groups = crossed(rng := np.random.default_rng(10), 2000)
    with pytest.warns(dc.CrossedWarning, match="no step lowers the deviance"):
        models = list(both(formula_for(groups), with_effects(rng, groups)))
    for model in models:  # at Γ = I
        assert_allclose(model.variances / model.variances.iloc[-1], 1)
    assert_allclose(models[0].variances, models[1].variances, rtol=1e-4)


@pytest.fixture
def two_large_groups(monkeypatch):
    """5,000 effects, solved as millions are."""
    monkeypatch.setattr(reading, "_FEW_RECORDS", 0)
    monkeypatch.setattr(conjugate, "_BATCH_NUMBERS", 1)
    rng = np.random.default_rng(11)
    groups = {"a": rng.integers(6000, size=20_000), "b": np.arange(20_000) % 5000}
    return with_effects(rng, groups)


def test_a_solve_holds_no_less_than_is_checked_and_not_much_more(two_large_groups, monkeypatch):
    def traced(*given):
        tracemalloc.start()
        try:
            system = solve(*given)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
        return system

    dc.lmer(formula_for("ab"), two_large_groups)  # which loads the kernels
    solve, peaks = IterativeSolver.solve, []
    monkeypatch.setattr(IterativeSolver, "solve", traced)
    probes = dc.lmer(formula_for("ab"), two_large_groups).convergence.probes
    assert 1 < max(peaks) / iterative.least_bytes(5000, 3, probes) < 2


@pytest.mark.parametrize("fit", [dc.lmer, dc.glmer])
def test_what_cannot_fit_on_the_client_is_refused(fit, two_large_groups, monkeypatch):
    frame = two_large_groups.assign(y=lambda records: 1 * (records["y"] > records["y"].median()))
    message = r"5,000 effects of b, with 2 fixed columns and 6 probes, need over 2.06 MiB .* has "
    monkeypatch.setattr(reading, "prepare", None)
    monkeypatch.setattr(records_reading, "MEMORY_LIMIT", 2 << 20)
    with pytest.raises(dc.CrossedError, match=message + "2.00 MiB"):
        fit(formula_for("ab"), frame)
    monkeypatch.setattr(records_reading, "shard_records", None)
    monkeypatch.setattr(records_reading, "MEMORY_LIMIT", 1 << 20)
    with pytest.raises(dc.CrossedError, match=message + "1.00 MiB"):
        fit(formula_for("ab"), frame)


def test_aliased_columns_take_no_room(two_large_groups, monkeypatch):
    monkeypatch.setattr(records_reading, "MEMORY_LIMIT", iterative.least_bytes(5000, 3, 6))
    with pytest.warns(dc.CrossedWarning, match="twice"):
        model = dc.lmer(formula_for("ab") + " + twice", two_large_groups.eval("twice = 2 * x"))
    assert model.convergence.converged
