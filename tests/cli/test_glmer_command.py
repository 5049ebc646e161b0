"""From records to a saved generalised model to scores, in the shell."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit
from support import DATA, local_cluster, split, write

import dask_crossed as dc
from dask_crossed.cli.commands import main
from dask_crossed.mixed.likelihood.families import FAMILIES

TERMS = "~ x + (1 | user) + (1 | item)"
CLICKS = f"binomial {TERMS}"


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(scope="module")
def records():
    """Each response is named for its family."""
    rng, n = np.random.default_rng(1), 600
    user, item, x = rng.integers(40, size=n), rng.integers(12, size=n), rng.normal(size=n)
    eta = 0.5 * x + rng.normal(0, 0.8, 40)[user] + rng.normal(0, 0.6, 12)[item]
    responses = {
        "binomial": rng.binomial(1, expit(eta)),
        "poisson": rng.poisson(np.exp(eta)),
        "negative_binomial": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, n)),
        "gamma": np.exp(eta) * rng.gamma(2, 0.5, n),
        "ordinal": 1 + np.digitize(eta + rng.logistic(size=n), [-1, 1]),
    }
    return pd.DataFrame({"id": np.arange(n), "user": user, "item": item, "x": x, **responses})


@pytest.fixture(scope="module")
def lake(records, tmp_path_factory):
    return write(tmp_path_factory.mktemp("lake"), split(records, 3))


@pytest.fixture(scope="module")
def clicks(records):
    return dc.glmer(CLICKS, records)


@pytest.fixture(scope="module")
def saved(clicks, tmp_path_factory):
    clicks.save(folder := tmp_path_factory.mktemp("clicks"))
    return folder


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gamma", "ordinal"])
def test_from_a_lake_to_a_saved_model_to_scores(family, records, lake, tmp_path):
    formula, folder, out = f"{family} {TERMS}", tmp_path / "model", tmp_path / "scores.csv"
    printed = run("glmer", formula, lake, "--family", family, "--save", folder).stdout
    assert run("show", folder).stdout == printed
    run("predict", folder, lake, "-o", out, "--keep", "id")
    scores = pd.read_csv(out)
    expected = dc.glmer(formula, records, family).predict_frame(
        records, keep=["user", "item", "x", "id"]
    )
    assert_frame_equal(scores, expected, check_dtype=False, rtol=1e-5)
    assert ({"p_1", "p_2", "p_3"} <= set(scores)) == (family == "ordinal")


def test_on_a_cluster(records, lake, clicks, tmp_path):
    with local_cluster(n_workers=2, threads_per_worker=1, processes=False, protocol="tcp") as c:
        there = "--scheduler", c.scheduler_address
        run("glmer", CLICKS, lake, "--save", tmp_path / "model", *there)
        n_fitting = c.scheduler.n_tasks
        run("predict", tmp_path / "model", lake, "-o", tmp_path / "scores", *there)
        assert c.scheduler.n_tasks > n_fitting > 0
    scores = pd.read_parquet(tmp_path / "scores")
    assert_allclose(scores["prediction"], clicks.predict(records), rtol=1e-5)


@pytest.mark.parametrize("words", [("no", "yes"), ("FALSE", "TRUE")])
def test_a_response_in_words(words, records, clicks, tmp_path):
    records.assign(binomial=np.take(words, records["binomial"])).to_csv(tmp_path / "log.csv")
    run("glmer", CLICKS, tmp_path / "log.csv", "--save", tmp_path / "model")
    assert_allclose(dc.load(tmp_path / "model").coefficients, clicks.coefficients, rtol=1e-5)


def test_the_options_reach_the_fit(records, lake):
    options = {"link": "probit", "approximation": "laplace", "weights": "ordinal"}
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    found = json.loads(run("glmer", CLICKS, lake, *flags, "--json").stdout)
    assert found["deviance"] == pytest.approx(dc.glmer(CLICKS, records, **options).deviance)


def test_ratios(clicks, saved, lake):
    assert "--exponentiate gives odds ratios" in " ".join(run("show", saved).stdout.split())
    ratios = run("show", saved, "--exponentiate").stdout
    assert ratios == f"{clicks.summary(exponentiate=True)}\n"
    assert "odds ratio " in run("glmer", CLICKS, lake, "--exponentiate").stdout


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--interval", "response", "--level", 0.5], {"interval": "response", "level": 0.5}),
        (["--group", "item"], {"groups": ["item"]}),
        (["--no-groups"], {"groups": []}),
    ],
)
def test_the_options_reach_the_prediction(flags, options, records, lake, clicks, saved, tmp_path):
    run("predict", saved, lake, "-o", tmp_path / "scores", *flags)
    expected = clicks.predict_frame(records, **options)
    assert_frame_equal(pd.read_parquet(tmp_path / "scores")[expected.columns], expected)


def test_the_linear_predictor(records, lake, clicks, saved, tmp_path):
    run("predict", saved, lake, "-o", tmp_path / "scores", "--scale", "link", "--no-groups")
    intercept, slope = clicks.coefficients
    scores = pd.read_parquet(tmp_path / "scores")
    assert_allclose(scores["prediction"], intercept + slope * records["x"])


def test_kept_columns_are_copied_as_they_are(tmp_path):
    (tmp_path / "pairs.csv").write_text("id,row,col,y\n007,u11,p2,0.5\n12,new,p2,\n")
    model, out = DATA / "format-1" / "broadcast", tmp_path / "scores.csv"
    keep = "--keep", "id", "--keep", "y", "--keep", "row"
    run("predict", model, tmp_path / "pairs.csv", "-o", out, *keep)
    lines = [line.split(",")[:4] for line in out.read_text().splitlines()]
    assert lines == [
        ["row", "col", "id", "y"],
        ["u11", "p2", "007", "0.5"],
        ["new", "p2", "12", ""],
    ]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (["--family", "beta"], 1, f"--family must be one of {', '.join(map(repr, FAMILIES))}"),
        (["--family", "negative_binomial", "--link", "logit"], 1, "binomial, --link must be one"),
        (["--link", "probit", "--exponentiate"], 1, "gives no ratios"),
        (["--json", "--exponentiate"], 2, "cannot go with --json"),
    ],
)
def test_bad_options_are_refused_before_any_reading(flags, status, message):
    assert message in run("glmer", CLICKS, DATA / "absent", *flags, status=status).stderr


def test_flags_that_do_not_suit_the_model(saved, lake, tmp_path):
    moments, out = DATA / "format-1" / "broadcast", ("-o", tmp_path / "scores")
    assert "lmer and glmer" in run("show", moments, "--exponentiate", status=1).stderr
    assert "lmer and glmer" in run("predict", moments, lake, *out, "--no-groups", status=1).stderr
    assert "no group 'x'" in run("predict", saved, lake, *out, "--group", "x", status=1).stderr
    both = "--group", "user", "--no-groups"
    assert "not both" in run("predict", saved, lake, *out, *both, status=2).stderr
