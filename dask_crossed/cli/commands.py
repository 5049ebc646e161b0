"""The subcommands and their flags. Each imports its work on use, so that --help is quick."""

from typing import Any

import click

from dask_crossed import __version__, choices
from dask_crossed.cli import options
from dask_crossed.cli.failures import Commands

_SETTINGS = {"help_option_names": ["-h", "--help"], "show_default": True}
_method_option = click.option(
    "--method", type=click.Choice(choices.METHODS), default="robust", help="A mixed model's errors."
)


@click.group(cls=Commands, context_settings=_SETTINGS)
@click.version_option(__version__)
def main() -> None:
    """Split the variation in crossed data among its factors, and predict unseen cells."""


@main.command()
@click.argument("paths", nargs=-1, required=True)
@options.label_options
@click.option("--value", help="The column of responses.")
@options.input_options
@click.option("--passes", type=click.IntRange(1, 2), default=2, help="1 gives no standard errors.")
@options.missing_option
@click.option("--repeats", type=click.Choice(choices.REPEATS), default="auto")
@click.option("--strategy", type=click.Choice(choices.STRATEGIES), default="auto")
@options.result_options
def fit(paths: tuple[str, ...], **given: Any) -> None:
    """Fit two factors by the method of moments, from files, folders, globs or URLs."""
    from dask_crossed.cli import actions

    actions.fit(paths, given)


@main.command()
@click.argument("formula")
@click.argument("paths", nargs=-1, required=True)
@options.input_options
@click.option("--reml/--ml", " /--no-reml", default=True, help="Which likelihood to maximise.")
@click.option("--weights", help="The column of weights.")
@options.missing_option
@click.option("--solver", type=click.Choice(choices.SOLVERS), default="auto")
@click.option("--seed", type=click.IntRange(0), default=0, help="For the iterative solver.")
@_method_option
@options.result_options
def lmer(formula: str, paths: tuple[str, ...], **given: Any) -> None:
    """Fit a mixed model with lme4's FORMULA, such as 'y ~ x + (1 | a) + (1 | b)'."""
    from dask_crossed.cli import actions

    actions.lmer(formula, paths, given)


@main.command()
@click.argument("model")
@_method_option
@options.json_option
@options.storage_option
def show(model: str, **given: Any) -> None:
    """Print the summary of a saved MODEL."""
    from dask_crossed.cli import actions

    actions.show(model, given)


@main.command()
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
@options.label_options
@options.input_options
@options.scheduler_option
def predict(model: str, pairs: tuple[str, ...], **given: Any) -> None:
    """Predict each record of PAIRS from a saved MODEL, in order."""
    from dask_crossed.cli import actions

    actions.predict(model, pairs, given)


@main.command()
@click.argument("out")
@click.option("--rows", "n_rows", default=100_000, help="Row levels to draw from.")
@click.option("--cols", "n_cols", default=5_000, help="Column levels to draw from.")
@click.option("-n", "--records", "n", default=1_000_000, help="Distinct cells to observe.")
@click.option("--variances", nargs=3, type=float, default=(2, 0.5, 1), help="Row, col, residual.")
@click.option("--mean", default=1.0)
@click.option("--skew", default=0.0, help="The spread of the levels' log popularity.")
@click.option("--distribution", type=click.Choice(choices.DISTRIBUTIONS), default="normal")
@click.option(
    "--coefficient",
    "coefficients",
    type=float,
    multiple=True,
    help="Adds a covariate. Repeat it for more.",
)
@click.option("--seed", type=int)
@click.option("--partitions", "npartitions", type=int, help="[default: a million records each]")
@options.storage_option
@options.scheduler_option
def simulate(
    out: str, storage_options: dict[str, Any] | None, scheduler: str | None, **design: Any
) -> None:
    """Write simulated records to OUT: a Parquet folder, or a .csv or .tsv file."""
    from dask_crossed.cli import actions

    actions.simulate(out, storage_options, scheduler, design)


@main.command()
@click.option("-n", "--records", "n", type=click.IntRange(10_000), default=3_000_000)
@click.option("--seed", default=1)
def demo(n: int, seed: int) -> None:
    """Simulate a Parquet lake in a temporary folder, fit it, and compare with the truth."""
    from dask_crossed.cli import actions

    actions.demo(n, seed)
