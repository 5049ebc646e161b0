"""Figures of a mixed fit's groups, drawn from small summaries."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from dask_crossed.formula.matrix import INTERCEPT
from dask_crossed.intervals import quantile
from dask_crossed.mixed.results.inference import LATENT_NOISE, Inference
from dask_crossed.questions.plots import on_scale
from dask_crossed.report.figures import draw_components, draw_intervals, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 30


def components(inference: Inference, ax: "Axes | None") -> "Figure":
    """Each group's variance. A slope's is in other units, so it counts for what it adds to η."""
    table = pd.DataFrame(inference.total_intervals(0.95), columns=["estimate", "lower", "upper"])
    has_slopes = [group.effects != [INTERCEPT] for group in inference.estimates.groups]
    names = zip(inference.share_names, [*has_slopes, False], strict=True)
    table["term"] = [name + ", with slopes" * sloped for name, sloped in names]
    table["share"] = inference.shares
    if inference.family:
        table.loc[len(table) - 1, "term"] = LATENT_NOISE
    response = str(inference.matrices.formula.response)
    return draw_components(ax, table, response, on_scale(inference))


def effects(
    inference: Inference,
    ranked: pd.DataFrame,
    ends: pd.DataFrame,
    group: str,
    term: str,
    ax: "Axes | None",
) -> "Figure":
    """In rank order: each with its interval, or if they were binned as a curve in a band.

    Where there are too many to name, those at the `ends` are named.
    """
    margin = quantile(0.95) * ranked["std_error"]
    lower, upper = ranked["effect"] - margin, ranked["effect"] + margin
    is_named = "label" in ranked and len(ranked) <= _MOST_NAMED
    figure, (axes,) = panels(ax, 1, 6.4, 1.5 + 0.2 * len(ranked) if is_named else 4)
    what = _effect_name(term) + on_scale(inference)
    if is_named:
        table = ranked.assign(estimate=ranked["effect"], lower=lower, upper=upper)[::-1]
        draw_intervals(axes, list(map(str, table["label"])), table)
        axes.axvline(0, color="grey", linewidth=0.8)
        axes.set_xlabel(f"{what}, with 95% interval")
    else:
        if "label" in ranked:
            axes.vlines(ranked["rank"], lower, upper, alpha=0.4)
        else:
            axes.fill_between(ranked["rank"], lower, upper, alpha=0.25, linewidth=0)
        axes.plot(ranked["rank"], ranked["effect"], "." if "label" in ranked else "-")
        axes.axhline(0, color="grey", linewidth=0.8)
        interval = "95% interval" if "label" in ranked else "a typical level's 95% interval"
        axes.set(xlabel="rank", ylabel=f"{what},\nwith {interval}")
        lines = [f"{literal(str(row.label)[:30])}: {row.effect:+#.3g}" for row in ends.itertuples()]
        half, style = len(lines) // 2, {"transform": axes.transAxes, "fontsize": "small"}
        axes.text(0.03, 0.98, "\n".join(["Highest", *lines[half:][::-1]]), style, va="top")
        axes.text(0.98, 0.03, "\n".join(["Lowest", *lines[:half]]), style, ha="right")
    axes.set_title(f"The levels of {literal(group)}")
    return figure


def qq(ranked: pd.DataFrame, group: str, term: str, ax: "Axes | None") -> "Figure":
    """The standardised effects against a normal's quantiles, and their quartiles' line."""
    figure, (axes,) = panels(ax, 1, 5.2, 4.4)
    scores = special.ndtri((ranked["rank"].to_numpy() - 0.5) / ranked["count"].sum())
    axes.plot(scores, ranked["effect"], ".")
    quartiles = special.ndtri([0.25, 0.75])
    through = zip(quartiles, np.interp(quartiles, scores, ranked["effect"]), strict=True)
    axes.axline(*through, color="grey", linewidth=0.8)
    axes.set(xlabel="normal quantile", ylabel=f"{_effect_name(term)}, in its standard deviations")
    axes.set_title(f"The levels of {literal(group)} against a normal")
    return figure


def _effect_name(term: str) -> str:
    return "effect" if term == INTERCEPT else f"slope of {literal(term)}"
