"""From the command's flags to the files and the columns that they mean."""

import ast
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any

import dask_crossed as dc
from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import Wanted, in_roles
from dask_crossed.sources.lakes.filters import Digits
from dask_crossed.sources.opening import Files
from dask_crossed.sources.text.options import TextOptions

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
        wanted = model._predictor_for(files).wanted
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
