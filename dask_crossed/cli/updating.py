"""The subcommand `update`, and the rankings of `show`. Both import their work on use."""

import json
from typing import TYPE_CHECKING, Any

import click

from dask_crossed.errors import CrossedError

if TYPE_CHECKING:
    import pandas as pd

    import dask_crossed as dc

_SHOWN = 20
_NOT_WITH_RANKING = ("anova", "means", "differences", "exponentiate")

# Those that `show` gains. A ranking's further flags do nothing without it.
RANKING_OPTIONS = (
    click.option("--ranking", metavar="GROUP", help="Print its levels with the highest effects."),
    click.option(
        "--top",
        type=click.IntRange(0),
        metavar="N",
        help=f"How many levels to rank.  [default: {_SHOWN}, or all with -o]",
    ),
    click.option("--ascending", is_flag=True, help="Rank from the lowest effect."),
    click.option("--term", help="Rank by this slope.  [default: Intercept]"),
    click.option(
        "-o", "--output", "out", help="Write the ranking: a .csv or .tsv file, or a Parquet folder."
    ),
    click.option(
        "--exact-labels",
        is_flag=True,
        help="In text, do not guard labels such as =1+2 from spreadsheets.",
    ),
)


# `commands` makes it a subcommand, with the options that it shares with the fits.
@click.argument("model")
@click.argument("paths", nargs=-1, required=True)
@click.option(
    "--save", metavar="FOLDER", required=True, help="Save the new model there. It may be MODEL."
)
@click.option("--progress/--no-progress", default=None, help="[default: in a terminal]")
def update(model: str, paths: tuple[str, ...], **given: Any) -> None:
    """Let a saved MODEL of lmer or glmer learn from the new records in PATHS.

    Records that it has had before are refused, so a job may safely be run again.
    """
    from dask_crossed.cli import actions
    from dask_crossed.store import folders

    options = given["storage_options"]
    actions._check_printing(given)
    with actions._connected(given["scheduler"]):
        old = _mixed(model, "update", given)
        folders.check_target(given["save"], options)
        if given["exponentiate"]:  # a refusal after the save would pass for a failed update
            old.summary(exponentiate=True)
        new = old.update(actions.input_files(paths, given), progress=given["progress"])
        new.save(given["save"], storage_options=options)
        actions._print(new, given)


def wants_ranking(given: dict[str, Any]) -> bool:
    """Whether `show` is asked for one. A flag that would do nothing is refused."""
    flags = {"--top": given["top"] is not None, "--ascending": given["ascending"]}
    flags |= {"--term": given["term"], "-o": given["out"], "--exact-labels": given["exact_labels"]}
    if given["ranking"] is None:
        if used := [flag for flag, is_given in flags.items() if is_given]:
            raise click.UsageError(f"{used[0]} needs --ranking.")
        return False
    if others := [name for name in _NOT_WITH_RANKING if given[name]]:
        raise click.UsageError(f"Give --ranking or --{others[0]}, not both.")
    if given["out"] and given["as_json"]:
        raise click.UsageError("Give -o or --json, not both.")
    return True


def show_ranking(path: str, given: dict[str, Any]) -> None:
    """Print it, or write it."""
    from dask_crossed.cli import output, questions
    from dask_crossed.engine import graph
    from dask_crossed.report.content import plain

    questions.asked(given)
    n = _SHOWN if given["top"] is None and not given["out"] else given["top"]
    table = _mixed(path, "--ranking", given).ranking(
        given["ranking"], n, ascending=given["ascending"], term=given["term"] or "Intercept"
    )
    if given["out"]:
        frame = graph.frame("ranking", [graph.constant("ranking", table)], table[:0])
        output.write(frame, given["out"], given["storage_options"], given["exact_labels"])
    elif given["as_json"]:
        click.echo(json.dumps(plain({"ranking": table.to_dict("records")}), indent=2, default=str))
    else:
        click.echo(_text(table, given["ranking"]))


def _mixed(path: str, what: str, given: dict[str, Any]) -> "dc.MixedFit":
    import dask_crossed as dc

    model = dc.load(path, storage_options=given["storage_options"])
    if not isinstance(model, dc.MixedFit):
        raise CrossedError(
            f"{what} is for the models of lmer and glmer, and {path} holds a "
            f"{type(model).__name__}. Fit the records by one of those."
        )
    return model


def _text(table: "pd.DataFrame", group: str) -> str:
    from dask_crossed.formula.columns.factors import level_name
    from dask_crossed.report.summary import interval, number, text_table

    rows = [
        [
            level_name(row["label"]),
            "-" if row["count"] is None else f"{row['count']:,}",
            number(row["effect"]),
            interval(row["lower"], row["upper"]),
            f"{row['reliability']:.2f}",
        ]
        for row in table.to_dict("records")
    ]
    return "\n".join(text_table([[group, "count", "effect", "95% interval", "reliability"], *rows]))
