"""Refusing a model whose variances the data cannot tell apart."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.formula.matrix import INTERCEPT
from dask_crossed.formula.terms import MAX_EFFECTS
from dask_crossed.records.columns import GroupNames
from dask_crossed.solvers.equations import Equations
from dask_crossed.solvers.shard import Shard

MAX_PARAMETERS = 300
_NOTHING, _NOTHING_LEFT = 1e-9, 1e-7


def check_size(names: Sequence[GroupNames], widths: Sequence[Sequence[int]]) -> None:
    """Each level has a matrix as wide as its group, and each parameter a column in a solve."""
    for group, effects in names:
        if len(effects) > MAX_EFFECTS:
            raise CrossedError(
                f"Each level of {group} would have {len(effects)} effects, and the limit is "
                f"{MAX_EFFECTS}. For a slope on a factor f with many levels, use (1 | {group}) + "
                f"(1 | {group}:f)."
            )
    if (count := sum(d * (d + 1) // 2 for terms in widths for d in terms)) > MAX_PARAMETERS:
        raise CrossedError(
            f"The random terms have {count} variances and covariances, and the limit is "
            f"{MAX_PARAMETERS}. Use fewer slopes, or || for uncorrelated ones."
        )


def check_levels(
    names: Sequence[GroupNames],
    widths: Sequence[Sequence[int]],
    n_levels: Sequence[int],
    n: int,
    has_residual: bool,
) -> None:
    """Each group needs two levels, and a record for each of a term's effects: more if σ is free."""
    for (group, _), terms, count in zip(names, widths, n_levels, strict=True):
        if count == 1:
            raise CrossedError(
                f"{group} has only one level, so its variance cannot be estimated. Leave that "
                "term out, or use data with more levels."
            )
        if count == n and has_residual:
            raise CrossedError(
                f"Every level of {group} has only one record, so its variance cannot be told from "
                "the residual. Leave that term out, or group by a column whose levels recur."
            )
        if count * max(terms) + has_residual > n:
            raise CrossedError(
                f"A term gives {max(terms)} effects to each of the {count:,} levels of {group}, "
                f"and there are only {n:,} records, so it cannot be told from the residual. Use "
                "fewer slopes."
            )


def check_replicated(
    names: Sequence[GroupNames], widths: Sequence[Sequence[int]], n_levels: Sequence[int], n: float
) -> None:
    """One draw of a category cannot tell an effect of its own from the latent noise."""
    for (group, _), terms, count in zip(names, widths, n_levels, strict=True):
        if count >= n:
            raise CrossedError(
                f"Every level of {group} has only one record, whose response is one category, so "
                "its variance cannot be estimated. Leave that term out. A level for each record "
                "suits counts, and successes in several trials."
            )
        if count * max(terms) >= n:
            raise CrossedError(
                f"A term gives {max(terms)} effects to each of the {count:,} levels of {group}, "
                "which is one for each record. A response that is one category cannot tell those "
                "from its noise. Use fewer slopes."
            )


def check_terms(
    names: Sequence[GroupNames],
    equations: Equations,
    bases: Sequence[Floats],
    nested: Collection[tuple[int, int]],
) -> None:
    """From the levels' Gram matrices alone. `bases` span each group's covariance matrices."""
    for j, k in nested:
        alike = equations.n_levels[j] == equations.n_levels[k]
        if alike and set(names[j].effects) & set(names[k].effects):
            raise CrossedError(
                f"{names[j].group} and {names[k].group} group the records alike, so their "
                "variances cannot be told apart. Leave one of them out."
            )
    for k, (_, effects) in enumerate(names):
        if len(effects) == 1:
            continue
        anchor = effects.index(INTERCEPT) if INTERCEPT in effects else None
        summarise = partial(_GramSums.of, bases[k], anchor)
        if k:
            sums = summarise(equations.products.grams[k - 1])
        else:
            sums = equations.shards.total("identify", partial(_of_shard, summarise))
        values = np.linalg.eigvalsh(sums.information)
        if values[0] < _NOTHING * values[-1]:
            raise _unidentified(names[k], sums.within / equations.n)


def _unidentified(names: GroupNames, within: Floats) -> CrossedError:
    """Why some change of a group's covariance matrix leaves the likelihood as it is."""
    group, effects = names
    start = f"The variances of {', '.join(effects)} in {group} cannot be identified"
    if len(set(effects)) < len(effects):
        return CrossedError(f"{start}: an effect is listed twice. Keep it in one random term.")
    for j, name in enumerate(effects):
        # Whitening mixes a column with earlier ones only, so the first to fail is at fault.
        if INTERCEPT in effects and name != INTERCEPT and within[j, j] < _NOTHING:
            return CrossedError(
                f"{start}: {name} does not vary within any level of {group}, and has too few "
                "values for so many variances and covariances. Keep it among the fixed terms only. "
                f"Or, for a variance in each arm of a factor f, write {_by_arm(group)}."
            )
    return CrossedError(
        f"{start}: one term repeats what others span, or no level of {group} has some pair of "
        "these effects. Use a simpler random term. If a factor f is constant within each level, "
        f"its arms have no covariance; for a variance in each, write {_by_arm(group)}."
    )


def _by_arm(group: str) -> str:
    return f"(0 + as.numeric(f == 'a') + as.numeric(f == 'b') || {group})"


def check_against_fixed(
    names: Sequence[GroupNames], whole: Sequence[Floats], explained: Sequence[Floats]
) -> None:
    """The fixed terms must leave something of each random term.

    For each group, `whole` is Σ Z_lᵀV⁻¹Z_l, and `explained` the part of it that lies along X.
    """
    for (group, _), total, taken in zip(names, whole, explained, strict=True):
        if (np.diag(total - taken) / abs(np.diag(total))).min() < _NOTHING_LEFT:
            raise CrossedError(
                f"The fixed terms already give each level of {group} an effect of its own, so its "
                f"variance cannot be estimated. Make {group} either fixed or random."
            )


class _GramSums(NamedTuple):
    """Over some levels with the Gram matrices N.

    Attributes
    ----------
    information
        tr(E_s N E_t N), with each N scaled to a trace of 1.
    within
        What is left of N after the intercept.
    """

    information: Floats
    within: Floats

    @classmethod
    def of(cls, basis: Floats, anchor: int | None, grams: Floats) -> "_GramSums":
        d = basis.shape[1]
        unit = grams / np.maximum(np.trace(grams, axis1=1, axis2=2), 1e-300)[:, None, None]
        products = (unit.reshape(-1, d * d).T @ unit.reshape(-1, d * d)).reshape(d, d, d, d)
        information = np.einsum("sab,bcda,tcd->st", basis, products, basis, optimize=True)
        within = grams.sum(axis=0)
        if anchor is not None:
            within -= (grams[:, anchor] / grams[:, anchor, anchor, None]).T @ grams[:, anchor]
        return cls(information, within)


def _of_shard(summarise: "partial[_GramSums]", shard: Shard) -> _GramSums:
    return summarise(shard.grams)
