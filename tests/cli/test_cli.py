import csv
import json
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from support import DATA, EXPECTED, wait_until

import dask_crossed as dc
from dask_crossed.cli.commands import main

SMALL = DATA / "small.csv"


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_fit_prints_the_summary(model):
    result = run("fit", SMALL)
    assert (result.stdout, result.stderr) == (f"{model}\n", "")


def test_text_options_and_warnings(small, tmp_path):
    small.to_csv(tmp_path / "a", sep="~", header=False, index=False)
    with (tmp_path / "a").open("a") as file:
        file.write("x~y~?\n")
    options = [
        "--sep",
        "~",
        "--no-header",
        "--names",
        "u,p,y",
        "--na-values",
        "?",
        "--quotechar",
        "none",
    ]
    result = run("fit", tmp_path / "a", *options, "--value", "y", "--json")
    assert_allclose(
        [*json.loads(result.stdout)["variances"].values()], EXPECTED["small.csv"]["raw_variances"]
    )
    assert result.stderr == "Warning: 1 record with a missing label or value was dropped.\n"


@pytest.mark.parametrize("out", ["scores", "scores.csv", "scores.tsv.gz"])
def test_save_and_predict(out, strategy, tmp_path):
    expected = pd.DataFrame(EXPECTED["small.csv"]["predict"])
    expected[["col", "row"]].to_csv(tmp_path / "pairs.csv", index=False)
    run("fit", SMALL, "--save", tmp_path / "model", "--strategy", strategy)
    command = "predict", tmp_path / "model", tmp_path / "pairs.csv", "-o", tmp_path / out
    run(*command)
    assert "not overwritten" in run(*command, status=1).stderr
    scores = (
        pd.read_csv(tmp_path / out, sep="[,\t]", engine="python")
        if "." in out
        else pd.read_parquet(tmp_path / out)
    )
    assert (
        scores[["row", "col"]].to_numpy().tolist() == expected[["row", "col"]].to_numpy().tolist()
    )
    assert_allclose(scores[["prediction", "mse"]], expected[["prediction", "mse"]], rtol=1e-7)


def test_predict_from_effects_and_pairs_without_a_header(tmp_path):
    (tmp_path / "pairs").write_text("u11 p2\nnew p2\n")
    command = "predict", DATA / "format-1" / "effects", tmp_path / "pairs", "-o", tmp_path / "a.csv"
    assert "no header" in run(*command, status=1).stderr
    run(*command, "--no-header")
    expected = [pair["blup"] for pair in EXPECTED["small.csv"]["predict"][:2]]
    assert_allclose(pd.read_csv(tmp_path / "a.csv")["prediction"], expected, rtol=1e-7)


def test_a_failed_prediction_leaves_no_output(small, tmp_path):
    small.assign(row=1).to_parquet(tmp_path / "pairs.parquet")
    model = DATA / "format-1" / "broadcast"
    result = run("predict", model, tmp_path / "pairs.parquet", "-o", tmp_path / "out", status=1)
    assert "cannot be matched" in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("out", ["lake", "log.csv"])
def test_simulate(out, tmp_path):
    run(
        "simulate",
        tmp_path / out,
        "--rows",
        50,
        "--cols",
        40,
        "-n",
        900,
        "--seed",
        3,
        "--partitions",
        3,
    )
    assert (
        dc.read(tmp_path / out).compute()["value"].tolist()
        == dc.simulate(50, 40, 900, seed=3).compute()["value"].tolist()
    )


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--family gamma --shape 2", {"family": "gamma", "shape": 2}),
        (
            "--family ordinal --link probit --threshold -1 --threshold 1",
            {"family": "ordinal", "link": "probit", "thresholds": [-1, 1]},
        ),
        (
            "--family binomial --variances 1 2 0 --arm old 0 --arm new -0.5",
            {"family": "binomial", "variances": (1, 2), "arms": {"old": 0, "new": -0.5}},
        ),
    ],
)
def test_simulate_a_family(flags, options, tmp_path):
    run("simulate", tmp_path / "lake", "-n", 200, "--seed", 3, *flags.split())
    expected = dc.simulate(100_000, 5_000, 200, seed=3, **options).compute()
    assert pd.read_parquet(tmp_path / "lake").to_dict("list") == expected.to_dict("list")


def test_demo():
    lines = run("demo", "-n", 200_000).stdout.splitlines()[-3:]
    truth, estimates = zip(*(map(float, line.split()[1:3]) for line in lines), strict=True)
    assert truth == (2, 0.5, 1)
    assert_allclose(estimates, truth, rtol=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([DATA / "absent"], "no data files"),
        ([SMALL, "--value", "valu"], "Did you mean 'value'"),
        ([DATA / "small-repeats.csv", "--repeats", "error"], "Cells are repeated"),
        ([SMALL, "--save", DATA], "not a saved model"),
        ([SMALL, "--encoding", "odd"], "Unknown encoding"),
        ([SMALL, "--blocksize", "lots"], "blocksize"),
        ([SMALL, "--quotechar", "ab"], "quotechar"),
        ([SMALL, "--filter", "row > 1"], "Cannot apply the filters"),
    ],
)
def test_errors_take_one_line(arguments, message):
    result = run("fit", *arguments, status=1)
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert message in result.stderr


def test_the_real_process_shows_no_traceback(tmp_path):
    (tmp_path / "a.parquet").write_text("not Parquet")
    command = [sys.executable, "-m", "dask_crossed", "fit", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert "a.parquet" in result.stderr


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zst", "lz4", "zip"])
def test_compressed_output(ending, tmp_path):
    out = tmp_path / f"o.csv.{ending}"
    run("simulate", out, "-n", 50)
    assert not out.read_bytes().startswith(b"row")
    assert len(dc.read(out, format="text").compute()) == 50


@pytest.mark.parametrize("name", ["s.json", "s.xlsx", "s.gz", "s.csv.rar", "s.parquet.gz"])
def test_formats_that_we_do_not_write_are_refused(name, tmp_path):
    assert "Cannot write the format" in run("simulate", tmp_path / name, status=1).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("exact", [False, True])
def test_labels_do_not_become_formulas(exact, tmp_path):
    labels = ["=1+27", "@u7", "-5", "u1", "+cmd", None]
    pd.DataFrame({"row": labels, "col": "p2"}).to_parquet(tmp_path / "pairs.parquet")
    out, flags = tmp_path / "out.csv", ["--exact-labels"] * exact
    model = DATA / "format-1" / "broadcast"
    result = run("predict", model, tmp_path / "pairs.parquet", "-o", out, *flags)
    guarded = ["'=1+27", "'@u7", "-5", "u1", "'+cmd"]
    assert pd.read_csv(out)["row"][:5].tolist() == (labels[:5] if exact else guarded)
    assert result.stderr.count("--exact-labels") == (not exact)


def test_the_model_is_saved_though_nobody_reads_the_summary(tmp_path):
    command = [sys.executable, "-m", "dask_crossed", "fit", SMALL, "--save", tmp_path / "m"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert dc.load(tmp_path / "m").design.n == 107


def test_sigterm_leaves_no_half_output(tmp_path):
    command = [
        sys.executable,
        "-m",
        "dask_crossed",
        "simulate",
        tmp_path / "lake",
        "-n",
        "4" + "0" * 8,
    ]
    with subprocess.Popen(command) as process:
        wait_until(lambda: list(tmp_path.glob("lake/*")))
        process.terminate()
    assert (process.returncode, list(tmp_path.iterdir())) == (143, [])


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "dask_crossed", "glmer", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert imported & {"click", "dask", "numba", "numpy", "pandas", "pyarrow"} == {"click"}


@pytest.mark.parametrize(("ending", "sep"), [("csv", ","), ("tsv", "\t")])
@pytest.mark.parametrize("as_bytes", [False, True])
def test_any_label_stays_one_field_of_text(ending, sep, as_bytes, tmp_path):
    labels = ["a\r=1+1", 'b"\r\n"c', "d\n", "é,\t", "=2"]
    stored = [*(x.encode() for x in labels), b"\xff"] if as_bytes else [*labels, r"\xff"]
    pd.DataFrame({"row": [*stored, None], "col": "p2"}).to_parquet(tmp_path / "pairs.parquet")
    out = tmp_path / f"out.{ending}"
    run("predict", DATA / "format-1" / "broadcast", tmp_path / "pairs.parquet", "-o", out)
    with out.open(newline="", encoding="utf-8") as file:
        written = [line[0] for line in csv.reader(file, delimiter=sep)]
    assert written == ["row", *labels[:-1], "'=2", r"\xff", ""]


@pytest.mark.parametrize(
    ("condition", "days"),
    [
        ("date >= 2024-02-01", [2, 3]),
        ("ts < 2024-02-01 12:00", [0, 1, 2]),
        ("date in (2024-01-30, 2024-02-02)", [0, 3]),
    ],
)
def test_filters_on_dates(small, condition, days, tmp_path):
    day = pd.Series(range(len(small))) % 4
    times = pd.Timestamp("2024-01-30") + pd.to_timedelta(day, "D")
    small.assign(ts=times, date=times.dt.date).to_parquet(tmp_path / "a.parquet")
    result = run("fit", tmp_path / "a.parquet", "--filter", condition, "--json")
    assert json.loads(result.stdout)["design"]["n"] == day.isin(days).sum()
