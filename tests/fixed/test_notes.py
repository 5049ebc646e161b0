"""fit and lmer say when their assumptions fail, and name the call that does without them."""

import re

import fixed_oracle as oracle
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import quiet_fit

import dask_crossed as dc
from dask_crossed.mixed.checks import sorting

MIXED = " + (1 | worker) + (1 | `the firm`)"


def market(correlation, n_rows=3000, moves=0.3):
    def draw(*variances):
        return dc.simulate(
            n_rows,
            n_rows // 15,
            4 * n_rows,
            moves=moves,
            sorting=correlation,
            variances=variances,
            seed=1,
        ).compute()

    data = draw(2, 1, 1).rename(columns={"row": "worker", "col": "the firm", "value": "y"})
    x = np.random.default_rng(0).normal(size=len(data))
    return data.assign(x=x, skill=x + draw(2, 0, 0)["value"], size=x + draw(0, 1, 0)["value"])


def by_hand(data, y):
    data = data.assign(y=y - y.mean())
    cells = data.groupby(["worker", "the firm"])["y"].agg(["sum", "size"])
    rests = [cells.groupby(level).transform("sum") - cells for level in cells.index.names]
    r, s = (rest["sum"] / rest["size"].where(rest["size"] > 0) for rest in rests)
    products = (r * s).dropna()
    squares = sum((products.groupby(level).sum() ** 2).sum() for level in cells.index.names)
    error = (2 * (squares - (products**2).sum())) ** 0.5 / len(products)
    return np.array([r[products.index].cov(s[products.index], ddof=0), error]) / y.var(ddof=0)


def calls(model):
    return re.findall(r"dc\.(?:decompose|feols)\(.*data.*\)", model.summary())


@pytest.mark.parametrize("moves", [0.3, 1])
def test_the_figures_of_sorting_are_those_of_a_direct_calculation(moves, strategy):
    data = market(0.5, moves=moves)
    data = data.drop_duplicates(["worker", "the firm"]) if moves == 1 else data
    found = quiet_fit(data, "worker", "the firm", "y", strategy=strategy).to_dict()["sorting"]
    assert_allclose([found["share"], found["std_error"]], by_hand(data, data["y"]))
    model = dc.lmer(f"y ~ x{MIXED} + (1 | period)", data.eval("y = y + period"))
    found = model.to_dict()["sorting"]
    left = data["y"] + data["period"] - model.predict(data, groups="period")
    assert_allclose([found["share"], found["std_error"]], by_hand(data, left), rtol=1e-5)


def test_the_notes_name_calls_that_run(monkeypatch):
    data = market(0.5)
    moments, mixed = dc.fit(data, "worker", "the firm", "y"), dc.lmer(f"y ~ skill{MIXED}", data)
    assert calls(moments) == ['dc.decompose("y ~ 1 | worker + `the firm`", data)']
    assert eval(calls(moments)[0]).correlation == pytest.approx(0.5, abs=0.07)
    fixed = eval(calls(mixed)[0])
    assert (
        abs(fixed.coefficients["skill"])
        < 3 * fixed.std_errors()["skill"]
        < mixed.coefficients["skill"] / 5
    )
    monkeypatch.setattr(sorting, "_FEWEST_RECORDS", 6000)
    assert calls(dc.lmer(f"y ~ x{MIXED}", data)) == [
        'dc.decompose("y ~ x | worker + `the firm`", data)'
    ]


def test_the_call_keeps_the_further_groups_that_cross():
    data = market(0.5).eval("y = y + 2 * period").assign(region=lambda d: d["the firm"] % 7, w=2.0)
    model = dc.lmer(f"y ~ (1 | period) + (1 | region){MIXED}", data, weights="w")
    assert model.to_dict()["sorting"]["groups"] == ["worker", "the firm"]
    assert calls(model) == ['dc.decompose("y ~ 1 | worker + `the firm` + period", data)']
    assert eval(calls(model)[0]).correlation == pytest.approx(0.5, abs=0.07)
    assert "It takes no weights." in " ".join(model.summary().split())


def test_confounding_is_found_however_the_constant_is_written():
    data = market(0, 1200)
    fits = (dc.lmer(f"y ~ {x} + skill + factor(period){MIXED}", data) for x in (0, 1))
    without, given = (fit.to_dict()["confounding"][0] for fit in fits)
    for found in (without, given):
        assert (found.pop("coefficient"), found.pop("group")) == ("skill", "worker")
    assert without == pytest.approx(given, rel=1e-4)


def test_there_is_no_note_where_the_model_holds():
    data = market(0)
    assert not calls(dc.fit(data, "worker", "the firm", "y"))
    assert not calls(dc.lmer(f"y ~ x + factor(period){MIXED}", data))


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(("covariate", "group"), [("skill", "worker"), ("size", "the firm")])
def test_mundlaks_test_is_that_of_dense_matrices(covariate, group, solver):
    data = market(0, 1200, moves=0.8)[::3].assign(
        w=lambda d: 1 + d.index % 4, z=lambda d: np.sin(d.index)
    )
    model = dc.lmer(f"y ~ z + {covariate}{MIXED}", data, weights="w", solver=solver)
    z = {name: oracle.dummies(data, [name]) for name in ("worker", "the firm")}
    v = np.diag(model.variances["residual"] / data["w"]) + sum(
        model.variances[g] * z[g] @ z[g].T for g in z
    )
    means = z[group] @ (z[group].T @ (data["w"] * data[covariate]) / (z[group].T @ data["w"]))
    x = np.column_stack([np.ones(len(data)), data["z"], data[covariate], means])
    covariance = np.linalg.inv(x.T @ (weighted := np.linalg.solve(v, x)))
    beta = covariance @ weighted.T @ data["y"]
    (found,) = (
        t
        for t in model.to_dict()["confounding"]
        if (t["coefficient"], t["group"]) == (covariate, group)
    )
    wanted = beta[3] / covariance[3, 3] ** 0.5, beta[2] - model.coefficients[covariate]
    assert_allclose([found["statistic"], found["shift"]], wanted, rtol=0.01)
