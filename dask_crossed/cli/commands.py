"""The subcommands and their flags. Each imports its work on use, so that --help is quick."""

import json
import re
from collections.abc import Callable, Sequence
from typing import Any

import click

from dask_crossed import __version__, choices
from dask_crossed.choices import FORMATS, MISSING
from dask_crossed.cli import rankings
from dask_crossed.cli.failures import Commands, logging_stages

_Command = Callable[..., None]
_Decorator = Callable[[_Command], _Command]

_FILTER = re.compile(r"\s*(.+?)\s*(==|!=|<=|>=|=|<|>| not in | in )\s*(.+?)\s*")

_SETTINGS = {"help_option_names": ["-h", "--help"], "show_default": True}


def _filters(
    _: click.Context, __: click.Parameter, texts: Sequence[str]
) -> list[tuple[str, str, str]]:
    terms = []
    for text in texts:
        if not (match := _FILTER.fullmatch(text)):
            raise click.BadParameter(f"{text!r} is not like 'year >= 2020'.")
        terms.append((match[1], match[2].strip(), match[3]))
    return terms


def _json_object(_: click.Context, __: click.Parameter, text: str | None) -> dict[str, Any] | None:
    try:
        return None if text is None else dict(json.loads(text))
    except (ValueError, TypeError):
        raise click.BadParameter('give a JSON object, such as {"anon": true}.') from None


def _verbose(context: click.Context, _: click.Parameter, count: int) -> None:
    if count:
        context.find_root().with_resource(logging_stages(in_detail=count > 1))


def _stack(*options: _Decorator) -> _Decorator:
    def apply(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler to run on.  [default: local threads]"
)
storage_option = click.option(
    "--storage-options", metavar="JSON", callback=_json_object, help="For fsspec URLs."
)
label_options = _stack(
    click.option("--row", help="The column of row labels."),
    click.option("--col", help="The column of column labels."),
)
missing_option = click.option("--missing", type=click.Choice(MISSING), default="drop")
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print JSON in place of the summary."
)
verbose_option = click.option(
    "-v",
    "--verbose",
    count=True,
    show_default=False,
    expose_value=False,
    callback=_verbose,
    help="Log each stage to standard error. Twice, also those within segments.",
)
result_options = _stack(
    click.option(
        "--by",
        multiple=True,
        metavar="COLUMN",
        help="Fit a model for each of its values, or of 'week(COLUMN)'. Repeat it for more.",
    ),
    scheduler_option,
    verbose_option,
    click.option("--progress/--no-progress", default=None, help="[default: in a terminal]"),
    json_option,
    click.option("--save", metavar="FOLDER", help="Save the model there, or each in a subfolder."),
)
summary_options = _stack(
    click.option(
        "--method",
        type=click.Choice(choices.METHODS),
        default="robust",
        help="The errors of a formula's coefficients.",
    ),
    click.option(
        "--exponentiate",
        is_flag=True,
        help="Show a formula's coefficients, or any differences, as ratios.",
    ),
)
weights_option = click.option("--weights", help="The column of weights.")
mixed_options = _stack(
    weights_option,
    missing_option,
    click.option("--solver", type=click.Choice(choices.SOLVERS), default="auto"),
    click.option("--seed", type=click.IntRange(0), default=0, help="For the iterative solver."),
    summary_options,
    result_options,
)
link_option = click.option("--link", help="Such as probit.  [default: the family's usual link]")
input_options = _stack(
    click.option(
        "--filter",
        "filters",
        multiple=True,
        callback=_filters,
        help="Keep matching records, as in 'year >= 2020'. Repeat it for AND.",
    ),
    storage_option,
    click.option("--format", type=click.Choice(FORMATS), help="[default: guessed]"),
    click.option("--sep", help="Text: the separator; ' ' is any run of spaces."),
    click.option(
        "--header/--no-header", default=None, help="Text: whether a line names the columns."
    ),
    click.option("--names", help="Text: names for all the columns, with commas between."),
    click.option("--skiprows", type=click.IntRange(0), help="Text: lines before the table."),
    click.option("--decimal", type=click.Choice([".", ","]), help="Text: the decimal mark."),
    click.option("--encoding", help="Text: for instance cp1252."),
    click.option("--compression", help="Text: gzip, bz2, xz, zstd, lz4, zip or none."),
    click.option("--quotechar", help="Text: the quote character, or none."),
    click.option("--na-values", multiple=True, help="Text: a spelling of a missing number."),
    click.option("--escapechar", help="Text: what comes before a quote within quotes, or none."),
    click.option("--na-labels", multiple=True, help="Text: a spelling of a missing label."),
    click.option(
        "--numeric-labels/--no-numeric-labels",
        default=None,
        help="Text: whether the label 7.0 is 7.",
    ),
    click.option("--blocksize", help="Text: bytes per task, as in 32MiB, or none."),
)


@click.group(cls=Commands, context_settings=_SETTINGS)
@click.version_option(__version__)
def main() -> None:
    """Split the variation in crossed data among its factors, and predict unseen cells."""


@main.command()
@click.argument("paths", nargs=-1, required=True)
@label_options
@click.option("--value", help="The column of responses.")
@input_options
@click.option("--passes", type=click.IntRange(1, 2), default=2, help="1 gives no standard errors.")
@missing_option
@click.option("--repeats", type=click.Choice(choices.REPEATS), default="auto")
@click.option("--strategy", type=click.Choice(choices.STRATEGIES), default="auto")
@result_options
def fit(paths: tuple[str, ...], **given: Any) -> None:
    """Fit two factors by the method of moments, from files, folders, globs or URLs."""
    from dask_crossed.cli import actions

    actions.fit(paths, given)


@main.command()
@click.argument("formula")
@click.argument("paths", nargs=-1, required=True)
@input_options
@click.option("--reml/--ml", " /--no-reml", default=True, help="Which likelihood to maximise.")
@mixed_options
def lmer(formula: str, paths: tuple[str, ...], **given: Any) -> None:
    """Fit a mixed model with lme4's FORMULA, such as 'y ~ x + (1 | a) + (1 | b)'."""
    from dask_crossed.cli import actions

    actions.lmer(formula, paths, given)


@main.command()
@click.argument("formula")
@click.argument("paths", nargs=-1, required=True)
@click.option(
    "--family",
    default="binomial",
    help="The response's distribution, such as poisson or ordinal. A wrong name lists them all.",
)
@link_option
@click.option(
    "--approximation",
    type=click.Choice(choices.APPROXIMATIONS),
    default="quadrature",
    help="laplace gives lme4's answer.",
)
@input_options
@mixed_options
def glmer(formula: str, paths: tuple[str, ...], **given: Any) -> None:
    """Fit a mixed model of clicks, counts, amounts or ratings, with a FORMULA as for lmer."""
    from dask_crossed.cli import actions

    actions.glmer(formula, paths, given)


@main.command()
@click.argument("formula")
@click.argument("paths", nargs=-1, required=True)
@input_options
@weights_option
@click.option(
    "--cluster",
    multiple=True,
    metavar="COLUMN",
    help="Cluster the errors by it. Repeat it for two.  [default: the first two large groups]",
)
@click.option("--no-cluster", is_flag=True, help="Allow for uneven noise alone.")
@missing_option
@summary_options
@result_options
def feols(formula: str, paths: tuple[str, ...], **given: Any) -> None:
    """Fit fixed effects with fixest's FORMULA, such as 'y ~ x | a + b'."""
    from dask_crossed.cli import actions

    actions.feols(formula, paths, given)


@main.command()
@click.argument("formula")
@click.argument("paths", nargs=-1, required=True)
@input_options
@missing_option
@click.option("--seed", type=click.IntRange(0), default=0, help="For the random probes.")
@result_options
def decompose(formula: str, paths: tuple[str, ...], **given: Any) -> None:
    """Split the variance between groups that choose each other, by a FORMULA as for feols."""
    from dask_crossed.cli import actions

    actions.decompose(formula, paths, given)


@main.command()
@click.argument("model")
@summary_options
@click.option("--anova", is_flag=True, help="Print the type III test of each term.")
@click.option("--means", multiple=True, metavar="COLUMN", help="Print its levels' adjusted means.")
@click.option("--differences", multiple=True, metavar="COLUMN", help="Compare its levels in pairs.")
@click.option("--by", multiple=True, metavar="COLUMN", help="Do so within each of its levels.")
@click.option(
    "--at",
    multiple=True,
    type=(str, str),
    metavar="COLUMN VALUE",
    help="Hold a column there. Repeat it for more columns or values.",
)
@click.option("--against", metavar="LEVEL", help="Compare each other level with this one.")
@click.option(
    "--adjust",
    type=click.Choice([name or "none" for name in choices.ADJUSTMENTS]),
    help="For the number of differences.  [default: tukey, or holm with --against]",
)
@click.option(
    "--scale",
    type=click.Choice(choices.SCALES),
    help="Of the means and differences.  [default: link]",
)
@_stack(*rankings.RANKING_OPTIONS)
@json_option
@storage_option
def show(model: str, **given: Any) -> None:
    """Print the summary of a saved MODEL, or a mixed model's tests, means or a ranking."""
    from dask_crossed.cli import actions

    (rankings.show_ranking if rankings.wants_ranking(given) else actions.show)(model, given)


_shared = _stack(input_options, summary_options, scheduler_option, json_option, verbose_option)


@main.command()
@_shared
@click.argument("model")
@click.argument("paths", nargs=-1, required=True)
@click.option(
    "--save", metavar="FOLDER", required=True, help="Save the new model there. It may be MODEL."
)
@click.option(
    "--metadata", metavar="JSON", callback=_json_object, help="Values to set in its metadata."
)
@click.option("--progress/--no-progress", default=None, help="[default: in a terminal]")
def update(model: str, paths: tuple[str, ...], **given: Any) -> None:
    """Let a saved MODEL of lmer or glmer learn from the new records in PATHS.

    Records that it has had before are refused, so a job may safely be run again.
    """
    from dask_crossed.cli import updating

    updating.update(model, paths, given)


@main.command()
@click.argument("model")
@click.argument("pairs", nargs=-1, required=True)
@click.option(
    "-o", "--output", "out", required=True, help="A .csv or .tsv file, or a Parquet folder."
)
@click.option("--level", default=0.95, help="The coverage of the prediction intervals.")
@click.option(
    "--interval",
    type=click.Choice(choices.INTERVALS),
    help="For a new response, or for its mean.  [default: mean for glmer, otherwise response]",
)
@click.option(
    "--scale",
    type=click.Choice(choices.SCALES),
    default="response",
    help="link gives a mixed model's linear predictor alone.",
)
@click.option(
    "--group",
    "groups",
    multiple=True,
    help="Use this group's effects, and average over the other groups. Repeat it for more.",
)
@click.option("--no-groups", is_flag=True, help="Average over every group of a mixed model.")
@click.option("--keep", multiple=True, help="A further column to copy. Repeat it for more.")
@click.option(
    "--exact-labels",
    is_flag=True,
    help="In text, do not guard labels such as =1+2 from spreadsheets.",
)
@label_options
@input_options
@scheduler_option
def predict(model: str, pairs: tuple[str, ...], **given: Any) -> None:
    """Predict each record of PAIRS from a saved MODEL, in order."""
    from dask_crossed.cli import actions

    actions.predict(model, pairs, given)


@main.command()
@click.argument("old")
@click.argument("folder")
@storage_option
def migrate(old: str, folder: str, storage_options: dict[str, Any] | None) -> None:
    """Save the model in OLD, a pickle or joblib file of any release, to FOLDER.

    Unpickling can run any code, so give only a file that you trust.
    """
    from dask_crossed.cli import actions

    actions.migrate(old, folder, storage_options)


@main.command()
@click.argument("out")
@click.option("--rows", "n_rows", default=100_000, help="Row levels to draw from.")
@click.option("--cols", "n_cols", default=5_000, help="Column levels to draw from.")
@click.option("-n", "--records", "n", default=1_000_000, help="Distinct cells to observe.")
@click.option(
    "--variances",
    nargs=3,
    type=float,
    default=(2, 0.5, 1),
    help="Row, col, residual. For a family of glmer, give 0 as the residual.",
)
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
@click.option(
    "--arm",
    "arms",
    type=(str, float),
    multiple=True,
    metavar="NAME EFFECT",
    help="Adds an arm of an experiment, to which rows are assigned. Repeat it for more.",
)
@click.option("--moves", type=float, help="Makes a market: the chance that a row changes column.")
@click.option("--sorting", default=0.0, help="In a market, the correlation of the two effects.")
@click.option("--family", default="gaussian", help="Or one of glmer's, such as binomial.")
@link_option
@click.option("--shape", type=float, help="For the negative binomial and gamma families.")
@click.option(
    "--threshold",
    "thresholds",
    type=float,
    multiple=True,
    help="For the ordinal family. Repeat it, from the lowest up.",
)
@click.option("--seed", type=int)
@click.option("--partitions", "npartitions", type=int, help="[default: a million records each]")
@storage_option
@scheduler_option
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
