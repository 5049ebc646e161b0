"""The tests, means and differences that `show` prints of a fitted formula."""

import json
from typing import Any

import click
import pandas as pd

import dask_crossed as dc
from dask_crossed.formula.columns.factors import level_name
from dask_crossed.report.content import plain
from dask_crossed.report.summary import interval, number, number_beside, p_value, text_table

_TABLES = ("anova", "means", "differences")
# Each further flag, and the tables that it is for.
_FLAGS = {
    "by": ("means", "differences"),
    "at": ("means", "differences"),
    "against": ("differences",),
    "adjust": ("differences",),
    "scale": ("means", "differences"),
}


def asked(given: dict[str, Any]) -> list[str]:
    """Which tables. A flag that would do nothing is refused."""
    for flag, tables in _FLAGS.items():
        if given[flag] and not any(given[table] for table in tables):
            raise click.UsageError(f"--{flag} needs {' or '.join(f'--{x}' for x in tables)}.")
    found = [table for table in _TABLES if given[table]]
    if found and given["exponentiate"] and "differences" not in found:
        raise click.UsageError(
            f"--exponentiate is for the summary and --differences, and not for --{found[0]}."
        )
    return found


def answers(model: "dc.MixedFit | dc.FixedFit", given: dict[str, Any]) -> str:
    """Those tables, as text or as JSON."""
    at: dict[str, list[object]] = {}
    for name, text in given["at"]:
        at.setdefault(name, []).append(text)  # which is read in the column's type
    method, adjust, tables = given["method"], given["adjust"] or "tukey", {}
    scale = given["scale"] or "link"
    if given["anova"]:
        tables["anova"] = model.anova(method).reset_index()
    if (of := given["means"]) and isinstance(model, dc.MixedFit):
        tables["means"] = model.means(of, given["by"], at=at, method=method, scale=scale)
    if (of := given["differences"]) and isinstance(model, dc.MixedFit):
        tables["differences"] = model.differences(
            of,
            given["by"],
            at=at,
            against=given["against"],
            adjust=None if adjust == "none" else adjust,
            method=method,
            scale=scale,
            exponentiate=given["exponentiate"],
        )
    if given["as_json"]:
        records = {name: table.to_dict("records") for name, table in tables.items()}
        return json.dumps(plain(records), indent=2, default=str)
    return "\n\n".join(map(_text, tables.values()))


def _text(table: pd.DataFrame) -> str:
    names = list(table.columns)
    labels = names[: names.index("estimate" if "estimate" in names else "statistic")]
    rows = table.to_dict("records")
    figures = {}
    if "estimate" in names:
        figures["estimate"] = [number_beside(row["estimate"], row["std_error"]) for row in rows]
        figures["std. error"] = [number(row["std_error"], 3) for row in rows]
        figures["95% interval"] = [interval(row["lower"], row["upper"]) for row in rows]
    else:
        figures["F"] = [number(row["statistic"]) for row in rows]
        figures["constraints"] = [str(row["n_constraints"]) for row in rows]
    figures["df"] = [number(row["df"], 3) for row in rows]
    if "p_value" in names:
        figures["p"] = [p_value(row["p_value"]) for row in rows]
    # A factor may be called as a figure is.
    columns = [*([level_name(row[name]) for row in rows] for name in labels), *figures.values()]
    lines = text_table([[*labels, *figures], *zip(*columns, strict=True)])
    kind = table.columns.name
    return "\n".join([*lines, *([f"The estimates are {kind}."] if kind else [])])
