"""`update` and `show --ranking`, from the shell."""

import json
import signal
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner
from support import DATA

import dask_crossed as dc
from dask_crossed.cli.commands import main

# Kills itself with the new tables written, as the manifest is about to be replaced.
KILLED = """
import os, signal, sys
from dask_crossed.cli.commands import main
os.replace = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
main(sys.argv[1:])
"""


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def records():
    frame = dc.simulate(100, 30, 1500, seed=0).compute().sample(frac=1, random_state=0)
    return frame.assign(col="=c" + frame["col"].astype(str))


@pytest.fixture(scope="module")
def fitted(records):
    return dc.lmer("value ~ (1 | row) + (1 | col)", records[:1200])


@pytest.fixture
def night(fitted, records, tmp_path):
    """The arguments of an update into the model's own folder."""
    fitted.save(tmp_path / "model", metadata={"owner": "ads"})
    records[1200:].to_csv(tmp_path / "day.csv", index=False)
    return ["update", tmp_path / "model", tmp_path / "day.csv", "--save", tmp_path / "model"]


def test_a_job_that_is_run_again_counts_its_day_once(night, fitted, records):
    assert json.loads(run(*night, "--json").stdout)["design"]["n_updated"] == 300
    again = run(*night)
    assert again.exit_code == 1
    assert "already been given these 300 records" in again.stderr
    saved = dc.load(night[1])
    assert saved.metadata == {"owner": "ads"}
    pd.testing.assert_frame_equal(
        saved.ranking("col"), fitted.update(records[1200:]).ranking("col")
    )


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGKILL")
def test_a_killed_update_leaves_the_saved_model_whole(night, fitted):
    killed = subprocess.run([sys.executable, "-c", KILLED, *map(str, night)], capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert len(list(night[1].glob("levels-*/group0*"))) == 2
    pd.testing.assert_frame_equal(dc.load(night[1]).ranking("row"), fitted.ranking("row"))
    assert "300 records came by 1 update" in run(*night).stdout
    assert len(list(night[1].glob("levels-*"))) == 1


def test_a_refused_update_saves_nothing(night, records):
    dc.glmer("I(value > 1) ~ (1 | col)", records[:1200], link="probit").save(night[1])
    assert "ratios" in run(*night, "--exponentiate").stderr
    assert run(*night[:3]).exit_code == 2
    assert dc.load(night[1]).design.n_updated == 0
    other = run("update", DATA / "format-1" / "broadcast", *night[2:])
    assert "for the models of lmer and glmer" in other.stderr


def test_rankings_are_printed_and_written(night, fitted, tmp_path):
    show, table = ["show", night[1], "--ranking", "col"], fitted.ranking("col", None)
    lines = run(*show).stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["col", *table["label"][:20]]
    found = json.loads(run(*show, "--top", 2, "--ascending", "--json").stdout)["ranking"]
    assert found == table[::-1][:2].to_dict("records")
    run(*show, "-o", tmp_path / "all")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "all"), table, check_dtype=False)
    assert "apostrophe" in run(*show, "--top", 3, "-o", tmp_path / "top.csv").stderr
    assert pd.read_csv(tmp_path / "top.csv")["count"].tolist() == table["count"][:3].tolist()
    assert "exists already" in run(*show, "-o", tmp_path / "top.csv").stderr
    for flags in (["--top", 3], ["--ranking", "col", "--anova"], ["--ranking", "col", "--by", "x"]):
        assert run("show", night[1], *flags).exit_code == 2


def test_an_older_models_ranking_has_no_counts():
    path = DATA / "format-3" / "binomial"
    show = ["show", path, "--ranking", next(iter(dc.load(path).design.n_levels))]
    assert json.loads(run(*show, "--json").stdout)["ranking"][0]["count"] is None
    assert run(*show).stdout.splitlines()[1].split()[1] == "-"


def test_metadata_is_set_beside_what_the_model_has(night):
    assert run(*night, "--metadata", '{"day": 21}').exit_code == 0
    assert dc.load(night[1]).metadata == {"owner": "ads", "day": 21}


def test_another_jobs_save_is_not_lost(night, fitted, monkeypatch):
    update = dc.MixedFit.update

    def overtaken(self, *arguments, **options):
        fitted.save(night[1], metadata={"job": "other"})
        return update(self, *arguments, **options)

    monkeypatch.setattr(dc.MixedFit, "update", overtaken)
    result = run(*night)
    assert result.exit_code == 1
    assert "Another job has saved" in result.output
    assert dc.load(night[1]).metadata == {"job": "other"}
