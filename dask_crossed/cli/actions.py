"""What the subcommands do with the files and the columns that their flags mean."""

import ast
import json
import re
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields
from functools import partial
from typing import Any, TypeAlias

import click
import dask.dataframe as dd
from distributed import Client, KilledWorker

import dask_crossed as dc
from dask_crossed.cli import migrating, output, questions, segmented
from dask_crossed.errors import CrossedError, first_line
from dask_crossed.fixed.results.predictions import FixedPredictor
from dask_crossed.mixed.likelihood.families import family_named
from dask_crossed.sources.columns import ROLES, Column, Kind, Wanted, fold, in_roles
from dask_crossed.sources.files import Options, reaching
from dask_crossed.sources.inspecting import as_typed
from dask_crossed.sources.lakes.filters import Digits
from dask_crossed.sources.opening import Files
from dask_crossed.sources.reading import to_frame
from dask_crossed.sources.text.dialect import TextOptions
from dask_crossed.store import folders
from dask_crossed.store.targets import Target

# A subcommand's options, by name.
Given = dict[str, Any]

Fit: TypeAlias = "dc.CrossedFit | dc.MixedFit | dc.FixedFit | dc.Decomposition"

_MIXED_OPTIONS = ("weights", "missing", "solver", "seed", "progress")


def input_files(paths: Sequence[str], given: Given) -> Files:
    """The paths, with the flags that say how to read them."""
    text = {f.name: given[f.name] for f in fields(TextOptions) if given[f.name] is not None}
    for name in ("compression", "quotechar", "escapechar", "blocksize"):
        if text.get(name, "-").lower() in ("none", ""):
            text[name] = None
    text["na_labels"] = text["na_labels"] or None
    if "names" in text:
        text["names"] = text["names"].split(",")
    filters = [(name, op, _value(value)) for name, op, value in given["filters"]]
    return Files(paths, filters, given["storage_options"], given["format"], TextOptions(**text))


def _value(text: str) -> object:
    """A literal of Python's, in which numbers may start with 0; or else a word."""
    if re.fullmatch(r"0[0-9]+", text):
        return Digits(text)
    unquoted = r"(?<![\w.])[0-9]+(-[0-9]+-[0-9]+([ T][0-9:.]+)?)?(?![\w.])"  # a number or a date
    for spelling in (text, re.sub(unquoted, r"'\g<0>'", text)):
        with suppress(ValueError, SyntaxError):
            return ast.literal_eval(spelling)
    return text


def fit(paths: Sequence[str], given: Given) -> None:
    """The method of moments."""
    how = {name: given[name] for name in ("passes", "missing", "repeats", "strategy", "progress")}
    _report(
        partial(dc.fit, input_files(paths, given), *(given[role] for role in ROLES), **how), given
    )


def lmer(formula: str, paths: Sequence[str], given: Given) -> None:
    """A mixed model."""
    how = {name: given[name] for name in ("reml", *_MIXED_OPTIONS)}
    check_printing(given)
    _report(partial(dc.lmer, formula, input_files(paths, given), **how), given)


def glmer(formula: str, paths: Sequence[str], given: Given) -> None:
    """A generalised mixed model."""
    how = {name: given[name] for name in ("family", "link", "approximation", *_MIXED_OPTIONS)}
    check_printing(given)
    family = family_named(given["family"], given["link"])
    if given["exponentiate"] and not family.ratio_name:  # or the summary would fail after the fit
        raise CrossedError(f"The {family.link} link gives no ratios. Leave out --exponentiate.")
    _report(partial(dc.glmer, formula, input_files(paths, given), **how), given)


def feols(formula: str, paths: Sequence[str], given: Given) -> None:
    """Fixed effects."""
    if given["cluster"] and given["no_cluster"]:
        raise click.UsageError("Give --cluster or --no-cluster, not both.")
    how = {name: given[name] for name in ("weights", "missing", "progress")}
    how["cluster"] = [] if given["no_cluster"] else given["cluster"] or None
    check_printing(given)
    _report(partial(dc.feols, formula, input_files(paths, given), **how), given)


def decompose(formula: str, paths: Sequence[str], given: Given) -> None:
    """The leave-out decomposition."""
    how = {name: given[name] for name in ("missing", "seed", "progress")}
    _report(partial(dc.decompose, formula, input_files(paths, given), **how), given)


def show(path: str, given: Given) -> None:
    """A saved model."""
    if not (asked := questions.asked(given)):
        check_printing(given)
    model = dc.load(path, storage_options=given["storage_options"])
    if not isinstance(model, dc.MixedFit | dc.FixedFit):
        _refuse_mixed_flags({f"--{name}": given[name] for name in ("exponentiate", *asked)})
    elif asked:
        if not isinstance(model, dc.MixedFit):
            _refuse_mixed_flags({f"--{name}": given[name] for name in ("means", "differences")})
        click.echo(questions.answers(model, given))
        return
    if isinstance(model, dc.Effects):
        names = ("names", "mean", "iterations", "converged")
        click.echo(json.dumps({n: getattr(model, n) for n in names}) if given["as_json"] else model)
    else:
        print_model(model, given)


def predict(path: str, records: Sequence[str], given: Given) -> None:
    """The columns that were used, and beside them the predictions."""
    if given["groups"] and given["no_groups"]:
        raise click.UsageError("Give --group or --no-groups, not both.")
    if given["interval"] and given["scale"] == "link":
        raise click.UsageError("--scale link gives no interval. Leave out --interval.")
    with connected(given["scheduler"]):
        model = dc.load(path, storage_options=given["storage_options"])
        model = model.regression if isinstance(model, dc.Decomposition) else model
        files = as_typed(input_files(records, given))
        if isinstance(model, dc.MixedFit):
            scores = _mixed_scores(model, files, given)
        elif isinstance(model, dc.FixedFit):
            scores = _fixed_scores(model, files, given)
        else:
            scores = _moment_scores(model, files, given)
        output.write(scores, given["out"], given["storage_options"], given["exact_labels"])


def _mixed_scores(model: "dc.MixedFit", files: Files, given: Given) -> dd.DataFrame:
    groups = [] if given["no_groups"] else list(given["groups"]) or None
    wanted = model._with_weights(model._predictor(groups), files).wanted
    frame = _formula_columns(files, wanted, given)
    if given["scale"] == "link":
        return _beside(frame, model.predict(frame, groups=groups, scale="link"))
    return model.predict_frame(
        frame, given["level"], keep=list(frame.columns), groups=groups, interval=given["interval"]
    )


def _fixed_scores(model: "dc.FixedFit", files: Files, given: Given) -> dd.DataFrame:
    _refuse_mixed_scoring(given, {"--interval": given["interval"]})
    frame = _formula_columns(files, FixedPredictor(model._inference).wanted, given)
    return _beside(frame, model.predict(frame))


def _formula_columns(files: Files, wanted: Wanted, given: Given) -> dd.DataFrame:
    if given["row"] or given["col"]:
        raise CrossedError(
            "--row and --col are for the models of fit. A formula names its columns."
        )
    return _to_score(files, wanted, [str(column.name) for column in wanted], given["keep"])


def _refuse_mixed_scoring(given: Given, more: Given) -> None:
    flags = {"--group": given["groups"], "--no-groups": given["no_groups"]}
    _refuse_mixed_flags(more | {"--scale link": given["scale"] == "link"} | flags)


def _moment_scores(model: "dc.CrossedFit | dc.Effects", files: Files, given: Given) -> dd.DataFrame:
    _refuse_mixed_scoring(given, {"--interval mean": given["interval"] == "mean"})
    names = list(model.names[:2])
    chosen = [given["row"], given["col"]]
    if given["header"] is not False or given["names"]:
        chosen = [name or fitted for name, fitted in zip(chosen, names, strict=True)]
    frame = _to_score(files, in_roles(chosen), names, given["keep"])
    if isinstance(model, dc.Effects):
        return _beside(frame, model.predict(frame))
    return model.predict_frame(frame, given["level"], keep=list(frame.columns))


def _to_score(files: Files, wanted: Wanted, names: list[str], keep: Sequence[str]) -> dd.DataFrame:
    """The wanted columns, under the model's names for them, and then those to keep."""
    taken = {*map(fold, names), *(fold(column.name) for column in wanted)}
    more = [name for name in dict.fromkeys(keep) if fold(name) not in taken]
    if not (wanted or more):
        raise CrossedError("This prediction uses no column. Name one with --keep, such as an id.")
    source = files.open([*wanted, *(Column(name, Kind.COVARIATE) for name in more)])
    renaming = dict(zip(source.names, [*names, *more], strict=True))
    frame: dd.DataFrame = to_frame(source).rename(columns=renaming)
    return frame


def _beside(frame: dd.DataFrame, predictions: object) -> dd.DataFrame:
    scores: dd.DataFrame = frame.assign(prediction=predictions)
    return scores


def _refuse_mixed_flags(flags: Given) -> None:
    if used := [flag for flag, is_given in flags.items() if is_given]:
        raise CrossedError(f"{used[0]} is for the models of lmer and glmer. Leave it out.")


def migrate(old: str, folder: str, storage_options: Options) -> None:
    """A pickled model as a saved one. Each of several gets a numbered subfolder."""
    with reaching(f"Cannot read {old}", "Give a pickle or joblib file."):
        data = Target.at(old, storage_options).read()
    models = migrating.models_in(data, old)
    paths = [f"{folder}/{i}" for i in range(len(models))] if models[1:] else [folder]
    for path in paths:
        folders.check_target(path, storage_options)
    for path, (place, model) in zip(paths, models, strict=True):
        model.save(path, storage_options=storage_options)
        click.echo(f"Saved the {type(model).__name__}{place and f' at {place}'} to {path}")


def simulate(out: str, storage_options: Options, scheduler: str | None, design: Given) -> None:
    """Made-up records."""
    arms = dict(design["arms"])
    if len(arms) < len(design["arms"]):
        raise click.UsageError("Give each --arm a name of its own.")
    design = design | {"arms": arms or None, "thresholds": design["thresholds"] or None}
    with connected(scheduler):
        output.write(dc.simulate(**design), out, storage_options)


def demo(n: int, seed: int) -> None:
    """A fit beside the truth."""
    truth = (2.0, 0.5, 1.0)
    with tempfile.TemporaryDirectory(prefix="dask-crossed-") as lake:
        click.echo(f"Writing {n:,} simulated ratings to a temporary Parquet lake...")
        records = dc.simulate(n // 30, n // 300 + 200, n, variances=truth, seed=seed, skew=1)
        records = records.rename(columns={"row": "user", "col": "item", "value": "rating"})
        records.to_parquet(lake, write_index=False)
        start = time.perf_counter()
        model = dc.fit(lake)
        click.echo(f"Fitted in {time.perf_counter() - start:.1f} s (a first run also compiles).\n")
    click.echo(f"{model.summary()}\n\n{'':10}{'truth':>8}{'estimate':>10}   95% interval")
    for true, fit in zip(truth, model.tidy().itertuples(), strict=True):
        click.echo(
            f"{fit.term:10}{true:8.3f}{fit.estimate:10.3f}   {fit.lower:.3f} to {fit.upper:.3f}"
        )


def _report(make: Callable[..., Any], given: Given) -> None:
    if given["by"]:
        segmented.check_folder(given)
        with connected(given["scheduler"]):
            segmented.report(make, given)
        return
    if given["save"]:
        folders.check_target(given["save"], given["storage_options"])
    with connected(given["scheduler"]):
        model = make()
        if given["save"]:  # first, since printing fails if the reader has gone
            model.save(given["save"], storage_options=given["storage_options"])
        print_model(model, given)


def mixed_model(path: str, what: str, given: Given) -> "dc.MixedFit":
    """The saved model that `what` is asked of."""
    model = dc.load(path, storage_options=given["storage_options"])
    if not isinstance(model, dc.MixedFit):
        raise CrossedError(
            f"{what} is for the models of lmer and glmer, and {path} holds a "
            f"{type(model).__name__}. Fit the records by one of those."
        )
    return model


def check_printing(given: Given) -> None:
    """Refuse flags that cannot be printed together, before any work."""
    if given["as_json"] and given["exponentiate"]:
        raise click.UsageError("--exponentiate is for the summary, so it cannot go with --json.")


def print_model(model: Fit, given: Given) -> None:
    """Its summary, or its JSON."""
    if given["as_json"]:
        click.echo(json.dumps(model.to_dict(), indent=2))
    elif isinstance(model, dc.MixedFit | dc.FixedFit):
        summary = model.summary(given["method"], exponentiate=given["exponentiate"])
        click.echo(summary.replace("summary(exponentiate=True)", "--exponentiate"))
    else:
        click.echo(model)


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Make the scheduler at this address the active one."""
    if address is None:
        yield
        return
    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise CrossedError(f"Cannot reach a scheduler at {address}: {first_line(error)}.") from None
    with client:
        try:
            yield
        except KilledWorker as error:
            raise CrossedError(first_line(error)) from None
