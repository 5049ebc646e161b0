"""What the command does with `--by`: one table, or JSON, and a saved model for each segment."""

import json
from collections.abc import Callable
from hashlib import sha256
from typing import Any
from urllib.parse import quote

import click

from dask_crossed.errors import CrossedError, gathered_warnings, warn
from dask_crossed.report.content import on_dropped
from dask_crossed.report.summary import number
from dask_crossed.segments.notes import named, parts_of
from dask_crossed.segments.results import Segments
from dask_crossed.sources.files import reaching
from dask_crossed.store.targets import Target


def check_folder(given: dict[str, Any]) -> None:
    """Refuse a folder in which the models of an earlier run could pass for this one's."""
    if given["save"]:
        _check_unused(given["save"], given)


def report(fit: Callable[..., Segments[Any]], given: dict[str, Any]) -> None:
    """Fit, save and print. Every segment's warnings are shown, as there is no result to ask."""
    in_short: list[str] = []
    try:
        with gathered_warnings() as messages:
            segments = fit(by=given["by"])
        in_short += segments._notes()
    finally:  # a warning about the files may explain an error
        warn(*(message for message in messages if message not in in_short))
    if given["save"]:  # first, since printing fails if the reader has gone
        _save(segments, given)
    by = segments.by
    warn(
        *on_dropped(segments.n_dropped, f"no {' or no '.join(by)}"),
        *(f"{named(by, label)}: {x}" for label, some in segments.warnings.items() for x in some),
        *(f"{named(by, label)} was not fitted. {x}" for label, x in segments.failures.items()),
    )
    if given["as_json"]:
        click.echo(json.dumps(segments.to_dict(), indent=2))
        return
    how = {name: given[name] for name in ("method", "exponentiate") if name in given}
    table = segments.tidy(**how)
    shown = table.dropna(axis=1, how="all") if len(table) else table
    figures = shown.columns[len(by) :]
    shown = shown.assign(**{name: shown[name].map(_cell) for name in figures})
    click.echo(shown.to_string(index=False) if len(shown) else " ".join(shown.columns))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return number(value)
    return value if isinstance(value, str) else "-"


def _save(segments: Segments[Any], given: dict[str, Any]) -> None:
    """In subfolders as Hive names them, such as country=US/day=2026-01-05."""
    for label, model in segments.items():
        pairs = zip(segments.by, parts_of(label), strict=True)
        keys = (_short("=".join(quote(str(text), safe="()") for text in pair)) for pair in pairs)
        path = "/".join([given["save"].rstrip("/"), *keys])
        _check_unused(path, given)  # some file systems take US and us for one name
        model.save(path, storage_options=given["storage_options"])


def _short(name: str) -> str:
    """File systems take 255 bytes for a name."""
    return name if len(name) <= 255 else f"{name[:200]}-{sha256(name.encode()).hexdigest()[:16]}"


def _check_unused(path: str, given: dict[str, Any]) -> None:
    with reaching(f"Cannot write {path}"):
        target = Target.at(path, given["storage_options"])
        if target.fs.exists(target.path) and target.sizes() != {}:
            raise CrossedError(
                f"{path} exists already. With --by, --save needs a folder that is new or empty."
            )
