"""--by and --verbose."""

import json
import logging

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import dask_crossed as dc
from dask_crossed.cli.commands import main

FORMULA = "value ~ x1 | row"


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(scope="module")
def records():
    frame = dc.simulate(60, 30, 900, coefficients=[0.5], seed=1).compute().reset_index(drop=True)
    shop = np.where(frame.index == 0, "tiny", np.where(frame["row"] % 2, "a/b", "c"))
    return frame.assign(shop=shop, day="2026-12-24")


@pytest.fixture(scope="module")
def path(records, tmp_path_factory):
    records.to_csv(path := tmp_path_factory.mktemp("by") / "records.csv", index=False)
    return path


def test_it_prints_one_table_and_names_the_failures(path, records):
    result = run("feols", FORMULA, path, "--by", "shop")
    header, first, second = (line.split() for line in result.stdout.splitlines())
    alone = dc.feols(FORMULA, records[records["shop"] == "c"])
    assert (header[0], first[0], second[0]) == ("shop", "a/b", "c")
    assert_allclose(float(second[header.index("estimate")]), alone.coefficients["x1"], atol=1e-4)
    assert result.stderr.startswith("Warning: shop='tiny' was not fitted.")
    assert len(result.stderr.splitlines()) == 1


def test_it_prints_json_and_saves_each_model(path, records, tmp_path):
    by = "--by", "shop", "--by", "week(day)"
    command = "fit", path, *by, "--json", "--save", tmp_path
    found = json.loads(run(*command).stdout)
    assert found["segments"][0]["label"] == {"shop": "a/b", "week(day)": "2026-12-21"}
    assert [failure["label"]["shop"] for failure in found["failures"]] == ["tiny"]
    saved = dc.load(tmp_path / "shop=a%2Fb" / "week(day)=2026-12-21")
    assert saved.to_dict() == found["segments"][0]["model"]
    assert_allclose(saved.variances, dc.fit(records[records["shop"] == "a/b"]).variances)
    assert "new or empty" in run(*command, status=1).stderr


def test_verbose_logs_the_stages_to_standard_error(path):
    quiet, loud = run("feols", FORMULA, path), run("feols", FORMULA, path, "--verbose")
    assert (quiet.stderr, quiet.stdout) == ("", loud.stdout)
    assert [": 900 records, " in line for line in loud.stderr.splitlines()] == [True] * 5
    assert not logging.getLogger("dask_crossed").handlers
    assert "shop='c': survey" not in run("feols", FORMULA, path, "--by", "shop", "-v").stderr
    assert "shop='c': survey" in run("feols", FORMULA, path, "--by", "shop", "-vv").stderr
