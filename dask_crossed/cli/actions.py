"""What the subcommands do with the files and the columns that their flags mean."""

import ast
import json
import re
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields
from typing import Any

import click
from distributed import Client, KilledWorker

import dask_crossed as dc
from dask_crossed.cli import output
from dask_crossed.errors import CrossedError, first_line
from dask_crossed.scoring.frames import as_typed
from dask_crossed.sources.columns import ROLES, Wanted, in_roles
from dask_crossed.sources.files import Options
from dask_crossed.sources.lakes.filters import Digits
from dask_crossed.sources.opening import Files
from dask_crossed.sources.reading import to_frame
from dask_crossed.sources.text.dialect import TextOptions
from dask_crossed.store import folders

# A subcommand's options, by name.
Given = dict[str, Any]


def predictors(
    model: "dc.CrossedFit | dc.Effects | dc.MixedFit", files: Files, given: Given
) -> tuple[Wanted, list[str]]:
    """What to read for predictions, and what the model calls it."""
    if isinstance(model, dc.MixedFit):
        if given["row"] or given["col"]:
            raise CrossedError(
                "--row and --col are for the models of fit. A formula names its columns."
            )
        wanted = model._with_weights(model._predictor(), files).wanted
        return wanted, [str(column.name) for column in wanted]
    names = list(model.names[:2])
    chosen = [given["row"], given["col"]]
    if given["header"] is not False or given["names"]:
        chosen = [name or fitted for name, fitted in zip(chosen, names, strict=True)]
    return in_roles(chosen), names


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
    for spelling in (text, re.sub(r"(?<![\w.])[0-9]+(?![\w.])", r"'\g<0>'", text)):
        with suppress(ValueError, SyntaxError):
            return ast.literal_eval(spelling)
    return text


def fit(paths: Sequence[str], given: Given) -> None:
    """The method of moments."""
    how = {name: given[name] for name in ("passes", "missing", "repeats", "strategy", "progress")}
    _report(
        lambda: dc.fit(input_files(paths, given), *(given[role] for role in ROLES), **how), given
    )


def lmer(formula: str, paths: Sequence[str], given: Given) -> None:
    """A mixed model."""
    names = ("reml", "weights", "missing", "solver", "seed", "progress")
    how = {name: given[name] for name in names}
    _report(lambda: dc.lmer(formula, input_files(paths, given), **how), given)


def show(path: str, given: Given) -> None:
    """A saved model."""
    model = dc.load(path, storage_options=given["storage_options"])
    if isinstance(model, dc.Effects):
        names = ("names", "mean", "iterations", "converged")
        click.echo(json.dumps({n: getattr(model, n) for n in names}) if given["as_json"] else model)
    else:
        _print(model, given)


def predict(path: str, records: Sequence[str], given: Given) -> None:
    """The columns that were used, and beside them the predictions."""
    with _connected(given["scheduler"]):
        model = dc.load(path, storage_options=given["storage_options"])
        files = as_typed(input_files(records, given))
        wanted, names = predictors(model, files, given)
        source = files.open(wanted)
        frame = to_frame(source).rename(columns=dict(zip(source.names, names, strict=True)))
        if isinstance(model, dc.Effects):
            scores = frame.assign(prediction=model.predict(frame))
        else:
            scores = model.predict_frame(frame, given["level"], keep=list(frame.columns))
        output.write(scores, given["out"], given["storage_options"], given["exact_labels"])


def simulate(out: str, storage_options: Options, scheduler: str | None, design: Given) -> None:
    """Made-up records."""
    with _connected(scheduler):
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


def _report(make: "Callable[[], dc.CrossedFit | dc.MixedFit]", given: Given) -> None:
    if given["save"]:
        folders.check_target(given["save"], given["storage_options"])
    with _connected(given["scheduler"]):
        model = make()
        if given["save"]:  # first, since printing fails if the reader has gone
            model.save(given["save"], storage_options=given["storage_options"])
        _print(model, given)


def _print(model: "dc.CrossedFit | dc.MixedFit", given: Given) -> None:
    if given["as_json"]:
        click.echo(json.dumps(model.to_dict(), indent=2))
    else:
        click.echo(model.summary(given["method"]) if isinstance(model, dc.MixedFit) else model)


@contextmanager
def _connected(address: str | None) -> Iterator[None]:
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
