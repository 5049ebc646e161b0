"""The rankings of `show`, which import their work on use."""

import json
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    import pandas as pd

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
    from dask_crossed.cli import actions, output, questions
    from dask_crossed.engine import graph
    from dask_crossed.report.content import plain

    questions.asked(given)
    n = _SHOWN if given["top"] is None and not given["out"] else given["top"]
    table = actions.mixed_model(path, "--ranking", given).ranking(
        given["ranking"], n, ascending=given["ascending"], term=given["term"] or "Intercept"
    )
    if given["out"]:
        frame = graph.frame("ranking", [graph.constant("ranking", table)], table[:0])
        output.write(frame, given["out"], given["storage_options"], given["exact_labels"])
    elif given["as_json"]:
        click.echo(json.dumps(plain({"ranking": table.to_dict("records")}), indent=2, default=str))
    else:
        click.echo(_text(table, given["ranking"]))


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
