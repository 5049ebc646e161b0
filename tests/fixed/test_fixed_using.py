"""Using a fit of fixed effects: its effects and predictions, saving, the command, and a cluster."""

import json
import pickle
from contextlib import nullcontext

import maketables
import numpy as np
import pandas as pd
import polars as pl
import pytest
from click.testing import CliRunner
from fixed_oracle import without_singletons
from numpy.testing import assert_allclose
from support import DATA, parts, split, wait_until
from test_feols import odd_design

import dask_crossed as dc
from dask_crossed.cli.commands import main
from dask_crossed.engine.resident import Resident
from dask_crossed.records import coding

REGRESSION, DECOMPOSITION = "value ~ x1 | row + col", "value ~ x1 | row + col + period"


def market():
    return dc.simulate(1500, 80, 6000, moves=0.3, sorting=0.3, coefficients=[0.5], seed=2).compute()


def figures(model):
    return model.tidy().select_dtypes("number").to_numpy()


@pytest.mark.parametrize("groups", ["a b", "b a", "c b a"])
def test_effects_are_normalised_as_the_summary_says(groups):
    first, *others = groups = groups.split()
    data = without_singletons(odd_design(3), groups)
    model = dc.feols(f"y ~ x + offset(z) | {' + '.join(groups)}", data, weights="w")
    # c joins the two islands, on each of which a and b can still trade a constant.
    with pytest.warns(dc.CrossedWarning, match="overlap") if "c" in groups else nullcontext():
        tables = {g: model.effects(g).compute().set_index("label") for g in groups}
    effects = pd.DataFrame({g: data[g].map(tables[g]["effect"]) for g in groups})
    sets = data[first].map(tables[first]["set"])
    assert sets.nunique() == model.design.n_sets == (1 if "c" in groups else 2)
    assert sets.value_counts().index[0] == 0
    assert_allclose(effects[others].mul(data["w"], axis=0).groupby(sets).sum(), 0, atol=1e-8)
    linear = model.coefficients["x"] * data["x"] + data["z"]
    assert_allclose(effects.sum(axis=1) + linear, data["y"] - model.residuals(data))
    assert tables[first]["count"].to_dict() == data[first].value_counts().to_dict()
    assert f"those of {first} include the intercept" in " ".join(model.summary().split())


def test_what_the_data_cannot_predict_is_nan():
    data = odd_design(3)
    model = dc.feols("y ~ x | a + b", data)
    known = data[data["a"] == 2].iloc[:1]
    assert model.predict(known).notna().all()
    assert model.predict(known.assign(x=np.nan)).isna().all()
    with pytest.warns(dc.CrossedWarning, match="level of a that was not fitted"):
        assert model.predict(known.assign(a=999)).isna().all()
    with pytest.warns(dc.CrossedWarning, match="disconnected sets"):
        assert model.predict(parts([known.assign(b=1)])).compute().isna().all()


def test_age_period_and_cohort_predict_only_where_they_add_up():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"born": rng.integers(8, size=900), "year": rng.integers(8, size=900)})
    data = data.eval("age = year - born").assign(y=rng.normal(size=900))
    model = dc.feols("y ~ 1 | born + year + age", data)
    assert model.predict(data).notna().all()
    with pytest.warns(dc.CrossedWarning, match="do not tie together"):
        assert model.predict(data.query("age == 0").assign(age=1)).isna().all()
    with pytest.warns(dc.CrossedWarning, match="split among them is arbitrary"):
        model.effects("age")


@pytest.mark.parametrize("estimator", [dc.feols, dc.decompose])
def test_order_partitions_shards_and_sources_change_nothing(estimator, monkeypatch, tmp_path):
    data = market()
    wanted = figures(estimator(DECOMPOSITION, data))
    data.to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr(coding, "_MAX_SHARD", 700)
    shuffled = parts(split(data.sample(frac=1, random_state=0), 4))
    for source in (shuffled, tmp_path, pl.from_pandas(data)):
        assert_allclose(figures(estimator(DECOMPOSITION, source)), wanted, rtol=1e-7)


@pytest.mark.parametrize("estimator", [dc.feols, dc.decompose])
def test_saving_and_pickling_keep_everything(estimator, tmp_path):
    data = market().eval("x2 = x1 * x1")
    model = estimator("value ~ poly(x1, 2) + factor(period) | row + col", data)
    model.save(tmp_path)
    assert json.loads((tmp_path / "model.json").read_text())["format_version"] == 4
    for twin in (dc.load(tmp_path), pickle.loads(pickle.dumps(model))):
        assert (twin.summary(), twin.to_dict()) == (model.summary(), model.to_dict())
        fits = (getattr(x, "regression", x) for x in (twin, model))
        assert_allclose(*(fit.predict(data) for fit in fits))
    json.dumps(model.to_dict(), allow_nan=False)


@pytest.mark.parametrize("name", ["fixed", "decomposition"])
def test_format_4_opens(name):
    model, wanted = (
        dc.load(DATA / "format-4" / name),
        json.loads((DATA / "format-4" / "expected.json").read_text())[name],
    )
    assert_allclose(figures(model), np.array(wanted["tidy"], float), rtol=1e-9)
    fit = getattr(model, "regression", model)
    assert_allclose(fit.predict(pd.DataFrame(wanted["records"])), wanted["predictions"], rtol=1e-9)


def test_plots_and_tables():
    data = market()
    model, split_up = dc.feols(REGRESSION, data), dc.decompose(REGRESSION, data)
    assert_allclose(model.plot().axes[0].lines[0].get_xdata(), model.coefficients)
    effects = model.plot("effects", group="col").axes[0].lines[0].get_ydata()
    assert_allclose(
        effects[[0, -1]], model.effects("col").compute()["effect"].agg(["min", "max"]), atol=0.01
    )
    assert "6,000 records" in model.plot("residuals", data=data).axes[0].get_title()
    shares, sorting = split_up.plot().axes
    assert_allclose(shares.lines[0].get_xdata(), 100 * split_up.shares()["estimate"])
    x, y = sorting.lines[0].get_data()
    assert np.corrcoef(x[:-1], y[:-1])[0, 1] == pytest.approx(split_up.correlation)
    assert f"{model.coefficients['x1']:.3f}" in maketables.ETable([model]).df.to_string()


def test_the_commands(tmp_path):
    def run(*arguments, status=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    lake, saved, scores = tmp_path / "market.csv", tmp_path / "model", tmp_path / "scores.csv"
    run(
        "simulate",
        lake,
        *[
            "--rows",
            "600",
            "--cols",
            "60",
            "-n",
            "2400",
            "--moves",
            "0.4",
            "--sorting",
            "0.3",
            "--coefficient",
            "1",
            "--seed",
            "1",
        ],
    )
    model = dc.feols(REGRESSION, lake, cluster=["col", "period"])
    printed = run(
        "feols", REGRESSION, lake, "--cluster", "col", "--cluster", "period", "--save", saved
    )
    assert printed.strip() == run("show", saved).strip() == model.summary()
    assert "not clustered" in run("feols", REGRESSION, lake, "--no-cluster")
    assert "x1" in run("show", saved, "--anova")
    assert "for the models of lmer" in run("show", saved, "--means", "x1", status=1)
    run("predict", saved, lake, "-o", scores)
    assert_allclose(pd.read_csv(scores)["prediction"], model.predict(lake).compute())
    found = json.loads(run("decompose", REGRESSION, lake, "--seed", 3, "--json", "--save", saved))
    assert found == dc.decompose(REGRESSION, lake, seed=3).to_dict()
    assert "Leave-out decomposition" in run("show", saved)


@pytest.fixture(scope="module")
def expected():
    data = market()
    return (
        data,
        figures(dc.feols(REGRESSION, data, cluster=["col", "period"])),
        figures(dc.decompose(DECOMPOSITION, data)),
    )


@pytest.mark.parametrize("stage", ["multiply", "residuals", "leave-out"])
def test_a_lost_worker_changes_nothing(client, expected, monkeypatch, stage):
    data, regression, decomposition = expected
    total, lost = Resident.total, []

    def with_a_loss(self, name, function):
        if name == stage and not lost:
            held = client.has_what()
            lost.append(max(held, key=lambda worker: len(held[worker])))
            client.restart_workers(lost)
            wait_until(lambda: len(client.nthreads()) == 2)
        return total(self, name, function)

    monkeypatch.setattr(coding, "_MAX_SHARD", 2000)
    monkeypatch.setattr(Resident, "total", with_a_loss)
    source = parts(split(data, 3))
    if stage == "leave-out":
        assert_allclose(figures(dc.decompose(DECOMPOSITION, source)), decomposition, rtol=1e-7)
    else:
        model = dc.feols(REGRESSION, source, cluster=["col", "period"])
        assert_allclose(figures(model), regression, rtol=1e-7)
    assert lost
