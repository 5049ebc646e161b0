"""The tests, means and differences of a saved model, from the shell."""

import json

import pandas as pd
import pytest
from click.testing import CliRunner
from support import DATA

import dask_crossed as dc
from dask_crossed.cli.commands import main

OLD = DATA / "format-2" / "whole"


def show(flags, model=OLD):
    return CliRunner().invoke(main, ["show", str(model), *flags.split()], catch_exceptions=False)


def test_the_tables_are_pythons():
    model, at = dc.load(OLD), {"x": [-1.0, 0.5], "u": 0}
    flags = "--anova --means f --differences f --by x --at x -1 --at x 0.5 --at u 0 --method model"
    wanted = {
        "anova": model.anova("model").reset_index(),
        "means": model.means("f", "x", at=at, method="model"),
        "differences": model.differences("f", "x", at=at, adjust=None, method="model"),
    }
    found = json.loads(show(f"{flags} --adjust none --json").stdout)
    for name, table in wanted.items():
        pd.testing.assert_frame_equal(pd.DataFrame(found[name]), table)
    printed = show(flags).stdout.split("\n\n")
    assert [len(text.splitlines()) - 1 for text in printed] == list(map(len, wanted.values()))
    assert f"{wanted['anova']['statistic'][1]:.4g}" in printed[0]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--by f", 2, "needs --means or --differences"),
        ("--anova --exponentiate", 2, "for the summary"),
        ("--means f", 1, "without the mean of x"),
        ("--means g", 1, "not among"),
    ],
)
def test_what_cannot_be_shown(flags, status, message):
    result = show(flags)
    assert (result.exit_code, message in result.stderr) == (status, True)


def test_a_moment_fit_has_no_terms(model, tmp_path):
    model.save(tmp_path)
    result = show("--anova", tmp_path)
    assert (result.exit_code, "--anova" in result.stderr) == (1, True)


def test_a_factor_may_be_called_as_a_figure_is_and_ratios_are_named(tmp_path):
    data = dc.simulate(40, 20, 600, mean=20, seed=1).compute()
    data = data.assign(p=["low", "high"] * 300, n=["a", "b", "b"] * 200)
    model = dc.lmer("log(value) ~ n * p + (1 | row)", data)
    model.save(tmp_path)
    flags = "--differences n --by p --scale response --exponentiate"
    header, high, low, kind = show(flags, tmp_path).stdout.splitlines()
    assert header.split().count("p") == 2
    assert (high.split()[:4], low.split()[3]) == (["b", "/", "a", "high"], "low")
    assert kind == "The estimates are ratios of geometric means of value."
    wanted = model.differences("n", "p", scale="response", exponentiate=True)["estimate"]
    found = json.loads(show(f"{flags} --json", tmp_path).stdout)["differences"]
    assert [row["estimate"] for row in found] == list(wanted)
