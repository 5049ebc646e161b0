"""The subcommands."""

import json
import tempfile
import time
from typing import Any

import click

import dask_crossed as dc
from dask_crossed.cli import options, output
from dask_crossed.moments import fitting
from dask_crossed.simulation.frames import DISTRIBUTIONS
from dask_crossed.sources.columns import ROLES, in_roles
from dask_crossed.sources.files import Options
from dask_crossed.sources.reading import to_frame
from dask_crossed.store import folders


@click.group(cls=options.Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(dc.__version__)
def main() -> None:
    """Split the variation in crossed data into row, column and residual parts."""


@main.command(context_settings={"show_default": True})
@click.argument("paths", nargs=-1, required=True)
@click.option("--value", help="The column of responses.")
@options.input_options
@click.option("--passes", type=click.IntRange(1, 2), default=2, help="1 gives no standard errors.")
@click.option("--missing", type=click.Choice(fitting.MISSING), default="drop")
@click.option("--repeats", type=click.Choice(fitting.REPEATS), default="auto")
@click.option("--strategy", type=click.Choice(fitting.STRATEGIES), default="auto")
@options.scheduler_option
@click.option("--progress/--no-progress", default=None, help="[default: in a terminal]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the summary.")
@click.option("--save", metavar="FOLDER", help="Save the model there.")
def fit(paths: tuple[str, ...], as_json: bool, save: str | None, **given: Any) -> None:
    """Fit Parquet or text files, folders, globs or URLs."""
    if save:
        folders.check_target(save, given["storage_options"])
    how = {name: given[name] for name in ("passes", "missing", "repeats", "strategy", "progress")}
    with options.connected(given["scheduler"]):
        source = options.open_input(paths, in_roles([given[role] for role in ROLES]), given)
        model = dc.fit(source, **how)
        if save:  # first, since printing fails if the reader has gone
            model.save(save, storage_options=given["storage_options"])
        click.echo(json.dumps(model.to_dict(), indent=2) if as_json else model.summary())


@main.command(context_settings={"show_default": True})
@click.argument("model")
@click.argument("pairs", nargs=-1, required=True)
@click.option(
    "-o", "--output", "out", required=True, help="A .csv or .tsv file, or a Parquet folder."
)
@click.option("--level", default=0.95, help="The coverage of the prediction intervals.")
@click.option(
    "--exact-labels",
    is_flag=True,
    help="In text, do not guard labels such as =1+2 from spreadsheets.",
)
@options.input_options
@options.scheduler_option
def predict(model: str, pairs: tuple[str, ...], out: str, level: float, **given: Any) -> None:
    """Predict each of PAIRS from a saved MODEL, in order."""
    with options.connected(given["scheduler"]):
        loaded = dc.load(model, storage_options=given["storage_options"])
        names = list(loaded.names[:2])
        wanted = given["row"] or names[0], given["col"] or names[1]
        if given["header"] is False and not given["names"]:
            wanted = given["row"], given["col"]
        source = options.open_input(pairs, in_roles(wanted), given)
        frame = to_frame(source).rename(columns=dict(zip(source.names, names, strict=True)))
        if isinstance(loaded, dc.Effects):
            scores = frame.assign(prediction=loaded.predict(frame))
        else:
            scores = loaded.predict_frame(frame, level, keep=names)
        output.write(scores, out, given["storage_options"], given["exact_labels"])


@main.command(context_settings={"show_default": True})
@click.argument("out")
@click.option("--rows", "n_rows", default=100_000, help="Row levels to draw from.")
@click.option("--cols", "n_cols", default=5_000, help="Column levels to draw from.")
@click.option("-n", "--records", "n", default=1_000_000, help="Distinct cells to observe.")
@click.option("--variances", nargs=3, type=float, default=(2, 0.5, 1), help="Row, col, residual.")
@click.option("--mean", default=1.0)
@click.option("--skew", default=0.0, help="The spread of the levels' log popularity.")
@click.option("--distribution", type=click.Choice(list(DISTRIBUTIONS)), default="normal")
@click.option("--seed", type=int)
@click.option("--partitions", "npartitions", type=int, help="[default: a million records each]")
@options.storage_option
@options.scheduler_option
def simulate(out: str, storage_options: Options, scheduler: str | None, **design: Any) -> None:
    """Write simulated records to OUT: a Parquet folder, or a .csv or .tsv file."""
    with options.connected(scheduler):
        output.write(dc.simulate(**design), out, storage_options)


@main.command(context_settings={"show_default": True})
@click.option("-n", "--records", "n", type=click.IntRange(10_000), default=3_000_000)
@click.option("--seed", default=1)
def demo(n: int, seed: int) -> None:
    """Simulate a Parquet lake in a temporary folder, fit it, and compare with the truth."""
    truth = (2.0, 0.5, 1.0)
    with tempfile.TemporaryDirectory(prefix="dask-crossed-") as lake:
        click.echo(f"Writing {n:,} simulated ratings to a temporary Parquet lake...")
        records = dc.simulate(n // 30, n // 300 + 200, n, variances=truth, seed=seed, skew=1)
        records.rename(columns={"row": "user", "col": "item", "value": "rating"}).to_parquet(
            lake, write_index=False
        )
        start = time.perf_counter()
        model = dc.fit(lake)
        click.echo(f"Fitted in {time.perf_counter() - start:.1f} s (a first run also compiles).\n")
    click.echo(f"{model.summary()}\n\n{'':10}{'truth':>8}{'estimate':>10}   95% interval")
    for true, line in zip(truth, model.tidy().itertuples(), strict=True):
        click.echo(
            f"{line.term:10}{true:8.3f}{line.estimate:10.3f}   {line.lower:.3f} to {line.upper:.3f}"
        )
