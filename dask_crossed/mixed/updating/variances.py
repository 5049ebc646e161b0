"""The conditional variances of levels that have learnt, which `effects` and `ranking` report.

Each has three parts: the level's `alone`; what an absorbed level inherits from its parents; and the
*rest*, which comes from the errors of other levels. All are (levels, d, 1), on the given columns.
"""

import numpy as np

from dask_crossed.arrays import Codes, Floats
from dask_crossed.mixed.uncertainty.level_table import LevelEffects
from dask_crossed.mixed.updating.held import Held


def revise_variances(
    held: Held, k: int, before: LevelEffects, after: LevelEffects, inherited: Floats | None = None
) -> None:
    """Set those of `after`. `inherited` has the covariances from the parents, before and after.

    The rest fades as the old records' weight does, towards the error that all levels share. Where
    it is owed to nesting, more records of the same levels cannot remove it, so it stays.
    """
    group = held.groups[k]
    was, now = group.given(before.alone), group.given(after.alone)
    had, has = (0, 0) if inherited is None else map(group.given, inherited)
    rest = np.maximum(before.variances - was - had, 0)
    is_outer = k in held.parents or any(k == outer for _, outer in held.nested)
    if not is_outer and (k or held.knows_parents):
        kept = _share(now, was) ** 2
        rest = kept * rest + (1 - kept) * group.shared[:, None]
    after.variances[:] = np.minimum(now + has + rest, group.prior)


def allow_for_nesting(
    held: Held,
    pair: tuple[int, int],
    parents: Codes,
    before: list[LevelEffects],
    after: list[LevelEffects],
) -> None:
    """Widen those of two groups beyond the absorbed one, of which the first is within the second.

    Each one's `alone` takes the other's effects as known, though records tell only of their sum.
    `parents` has each inner level's outer one, and the lists have the inner and the outer levels.
    """
    inner, outer = groups = [held.groups[k] for k in pair]
    was, now = (
        [g.given(x.alone)[:, :, 0] for g, x in zip(groups, when, strict=True)]
        for when in (before, after)
    )
    for name in set(inner.effects) & set(outer.effects):
        i, j = inner.effects.index(name), outer.effects.index(name)
        told = _share(1 - _share(now[0][:, i], was[0][:, i]), was[0][:, i])
        marginal = was[1][:, j] / (1 + was[1][:, j] * np.bincount(parents, told, len(was[1])))
        of_inner, of_outer = after[0].variances[:, i, 0], after[1].variances[:, j, 0]
        of_outer[:] = np.minimum(of_outer + np.maximum(marginal - now[1][:, j], 0), outer.prior[j])
        # An inner level makes up for its parent's error as far as its records go.
        carried = (1 - _share(now[0][:, i], inner.prior[i])) ** 2 * of_outer[parents]
        of_inner[:] = np.clip(now[0][:, i] + carried, of_inner, inner.prior[i])


def _share(part: Floats, whole: Floats) -> Floats:
    """0 of a variance that is 0."""
    return part / np.where(whole > 0, whole, np.inf)
