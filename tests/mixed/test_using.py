"""Predicting with a mixed model, saving it, and seeing it."""

import json
import pickle

import dask.dataframe as dd
import matplotlib
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from mixed_oracle import DenseMixed, gammas_of, with_effects
from numpy.testing import assert_allclose
from support import DATA

import dask_crossed as dc
from dask_crossed.cli.commands import main
from dask_crossed.store import manifests

matplotlib.use("Agg")
FORMULA = "y ~ scale(x) + f + offset(u) + (x|a) + (1|b/c)"


@pytest.fixture(scope="module")
def frame():
    return pd.read_csv(DATA / "mixed.csv")


@pytest.fixture(scope="module")
def mixed(frame):
    return dc.lmer(FORMULA, frame, weights="w")


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_new_levels_and_nulls(mixed, frame):
    new = frame[:1].loc[[0] * 6].set_axis(list("uvwxyz")).drop(columns="y").astype({"a": "Int64"})
    (
        new.loc["v", "a"],
        new.loc["w", "c"],
        new.loc["x", "a"],
        new.loc["y", "x"],
        new.loc["z", "f"],
    ) = 99, 9, None, None, None
    scores = mixed.predict_frame(new)
    assert scores.index.equals(new.index)
    assert scores["prediction"].isna().tolist() == [False] * 3 + [True] * 3
    assert scores[["new_a", "new_b", "new_b:c"]].to_numpy().nonzero()[1].tolist() == [0, 2]
    assert scores.loc["v", "prediction"] == pytest.approx(
        mixed.predict(new.drop(columns="a"), groups=["b", "c:b"])["u"]
    )
    assert (scores.loc[["v", "w"], "mse"] > scores.loc["u", "mse"]).all()
    lighter = mixed.predict_frame(new.drop(columns="w"))["mse"]["u"] - scores["mse"]["u"]
    assert lighter == pytest.approx(mixed.variances["residual"] * (1 - 1 / frame["w"][0]))
    assert mixed.predict(new[:0]).empty
    with pytest.raises(dc.CrossedError, match="f has the level 'other'"):
        mixed.predict(new.assign(f="other"))
    with pytest.raises(dc.CrossedError, match="no group 'd'"):
        mixed.predict(new, groups="d")


def test_labels_of_another_type_match_also_when_combined(mixed, frame):
    as_text = frame.astype({"a": str, "b": str, "c": float})
    assert_allclose(mixed.predict(as_text), mixed.predict(frame))
    assert_allclose(dc.lmer(FORMULA, as_text, weights="w").predict(frame), mixed.predict(frame))
    padded = dc.lmer(FORMULA, frame.assign(b="0" + frame["b"].astype(str)))
    with pytest.raises(dc.CrossedError, match="cannot be matched safely"):
        padded.predict(frame)


def test_lazy_scores_line_up(mixed, frame):
    lazy = dd.from_pandas(frame, 3).reset_index(drop=True)
    scored = lazy.assign(p=mixed.predict(lazy), r=mixed.residuals(lazy)).compute()
    assert_allclose(scored["p"], mixed.predict(frame))
    assert_allclose(scored["p"] + scored["r"], frame["y"])


@pytest.mark.parametrize(("groups", "tolerance"), [("a", 1e-8), ("bc", 1e-8), ("ab", 0.06)])
def test_mean_squared_errors_against_dense_matrices(groups, tolerance):
    rng = np.random.default_rng(1)
    a, b = rng.integers(25, size=400), rng.integers(12, size=400)
    data = with_effects(rng, {"a": a, "b": b, "c": 4 * b + rng.integers(4, size=400)})
    model = dc.lmer("y ~ x + " + " + ".join(f"(1|{g})" for g in groups), data)
    new = pd.concat(
        [data[:9], data[:3].assign(**{groups[-1]: -1}), data[:3].assign(a=-1, b=-1, c=-1)]
    )
    x, gammas = (
        (d.assign(one=1)[["one", "x"]].to_numpy() for d in (data, new)),
        gammas_of(model, *((g, "Intercept") for g in groups)),
    )
    x, x_new = x
    inverse, bread, _, _, sigma2 = DenseMixed(
        data["y"], x, [(data[g], x[:, :1]) for g in groups]
    ).solve(gammas)
    shared = sum(
        gamma * (new[[g]].to_numpy() == data[g].to_numpy())
        for g, gamma in zip(groups, gammas, strict=True)
    )
    left = x_new - shared @ inverse @ x
    expected = 1 + np.sum(gammas) - np.diag(shared @ inverse @ shared.T - left @ bread @ left.T)
    assert_allclose(model.predict_frame(new)["mse"], sigma2 * expected, rtol=tolerance)


def test_a_loaded_model_answers_as_the_original(mixed, frame, tmp_path):
    mixed.save(tmp_path)
    for twin in (dc.load(tmp_path), pickle.loads(pickle.dumps(mixed))):
        assert (str(twin), twin.to_dict()) == (str(mixed), mixed.to_dict())
        assert twin.predict_frame(frame).equals(mixed.predict_frame(frame))
        assert (
            twin.effects("a", std_errors=True)
            .compute()
            .equals(mixed.effects("a", std_errors=True).compute())
        )
        assert dc.compare(twin, mixed)["statistic"][1] == 0
    assert {path.suffix for path in tmp_path.rglob("*") if path.is_file()} == {".json", ".parquet"}


@pytest.mark.parametrize("name", ["whole", "sharded"])
def test_format_2_still_loads(name, frame):
    """These folders are never regenerated: they stand for what users have saved."""
    loaded, lme4 = (
        dc.load(DATA / "format-2" / name),
        json.loads((DATA / "mixed-lme4.json").read_text()),
    )
    assert loaded.deviance == pytest.approx(lme4["deviance"], abs=1e-4)
    assert_allclose(loaded.std_errors("model"), lme4["std_errors"], rtol=1e-3)
    assert_allclose(loaded.predict_frame(frame)["prediction"], lme4["fitted"], atol=1e-3)
    assert "b:c" in str(loaded)


def test_a_saved_formula_cannot_run_code(mixed, tmp_path):
    mixed.save(tmp_path)
    manifest = json.loads((tmp_path / "model.json").read_text())
    manifest["estimates"]["formula"] = f"y ~ open('{tmp_path}/ran', 'w') + (1|a)"
    del manifest["sha256"]
    (tmp_path / "model.json").write_text(
        json.dumps(manifest | {"sha256": manifests._checksum(manifest)})
    )
    with pytest.raises(dc.CrossedError, match="cannot call open"):
        dc.load(tmp_path)


def test_the_summary(mixed, frame):
    lines = str(mixed).splitlines()
    assert lines[0] == f"Linear mixed model by REML: {FORMULA}"
    slope = next(line for line in lines if line.startswith("x | a")).split()
    covariance = mixed.covariances["a"].to_numpy()
    deviations = np.sqrt(np.diag(covariance))
    assert_allclose(
        np.array(slope[-2:], float),
        [deviations[1], covariance[0, 1] / deviations.prod()],
        atol=0.006,
    )
    assert (
        json.loads(json.dumps(mixed.to_dict(), allow_nan=False))["variances"]
        == mixed.variances.to_dict()
    )
    assert (
        " ".join(mixed.tidy().columns)
        == "effect group term estimate std_error df statistic p_value lower upper"
    )
    html = dc.lmer(
        "y ~ f + (1|`<b>`)", frame.assign(f="<i>" + frame["f"], **{"<b>": frame["a"]})
    )._repr_html_()
    assert ("<b>" in html, "<i>" in html, "&lt;b&gt;" in html) == (False, False, True)


def test_plots(mixed):
    _, ax = pyplot.subplots()
    assert mixed.plot("coefficients", ax=ax) is ax.figure
    assert_allclose(ax.lines[0].get_xdata(), mixed.coefficients[1:])
    drawn = mixed.plot("components").axes[0].lines[0].get_xdata()
    assert_allclose(drawn / drawn.sum(), mixed.shares()["estimate"])
    assert_allclose(drawn[1:], mixed.variances[2:])
    slopes = mixed.effects("a").compute().query("term == 'x'")["effect"]
    assert_allclose(
        mixed.plot("effects", term="x").axes[0].lines[0].get_xdata(), np.sort(slopes)[::-1]
    )
    many = dc.lmer("value ~ (1|row)", dc.simulate(5000, 20, 20_000, seed=1))
    ranks, effects = many.plot("effects").axes[0].lines[0].get_data()
    assert len(ranks) <= 1000
    assert_allclose(
        effects, np.sort(many.effects("row")["effect"].compute())[ranks.astype(int) - 1], atol=0.02
    )
    pyplot.close("all")


def test_the_command(mixed, frame, tmp_path):
    model, out = tmp_path / "model", tmp_path / "scores.csv"
    assert (
        run("lmer", FORMULA, DATA / "mixed.csv", "--weights", "w", "--save", model).stdout
        == f"{mixed}\n"
    )
    assert run("show", model, "--method", "model").stdout == f"{mixed.summary('model')}\n"
    assert json.loads(run("show", model, "--json").stdout)["deviance"] == pytest.approx(
        mixed.deviance
    )
    assert not json.loads(run("lmer", "y ~ (1|a)", DATA / "mixed.csv", "--ml", "--json").stdout)[
        "reml"
    ]
    run("predict", model, DATA / "mixed.csv", "-o", out)
    expected = mixed.predict_frame(frame, keep=["a", "x"])
    assert_allclose(pd.read_csv(out)[expected.columns].astype(float), expected.astype(float))
    for name, start in (("broadcast", "Crossed random effects"), ("effects", "Effects of row")):
        assert run("show", DATA / "format-1" / name).stdout.startswith(start)
