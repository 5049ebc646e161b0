"""A model's updates: making one of its estimates, and what the reader must know of them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.errors import warn
from dask_crossed.levels.kept import Levels
from dask_crossed.mixed.results.effects import effect_variance, layouts
from dask_crossed.mixed.results.estimates import Estimates, Update
from dask_crossed.mixed.results.inference import Inference
from dask_crossed.mixed.updating import fingerprints
from dask_crossed.mixed.updating.held import Held, HeldGroup
from dask_crossed.mixed.updating.reading import Arrivals
from dask_crossed.mixed.updating.steps import learn
from dask_crossed.mixed.updating.straying import straying
from dask_crossed.report.content import on_incomplete

# A refit is called for by a shift of this share of the noise's standard deviation, which adds 1% to
# a squared error; or by a scatter beyond these, at which a 95% interval covers 99.4% and 92%.
_LARGE_SHIFT, _LEAST_DISPERSION, _MOST_DISPERSION = 0.1, 0.5, 1.25
_REFIT = "An update holds the coefficients and the variances, so fit the model again."


def updated(
    inference: Inference, levels: Levels, data: object, progress: bool | None
) -> tuple[Estimates, Levels]:
    """Those of `MixedFit.update`."""
    estimates, marks = inference.estimates, partial(_marks, inference.estimates)
    found, levels, n_new_levels, solved = learn(_held(inference), levels, data, marks, progress)
    tally = found.tally
    warn(*on_incomplete(tally.n_dropped, estimates.weights, sorted(tally.incomplete)))
    if solved is None:
        warn("There are no records to update with, so the model is as it was. Check the path.")
        return estimates, levels
    expected = max(estimates.family.dispersion, 1) if estimates.family else None
    update = Update(
        n=found.n,
        n_dropped=tally.n_dropped,
        n_new_levels=n_new_levels,
        fingerprints=marks(found),
        **straying(solved, found.n, expected)._asdict(),
    )
    if any(n_new_levels):
        warn(*levels.warnings([group.name for group in estimates.groups]))
    warn(*found.copies.warnings(tally.names), *_on_update(estimates, update, "this update"))
    return replace(estimates, updates=[*(estimates.updates or ()), update]), levels


def _marks(estimates: Estimates, found: Arrivals) -> list[str]:
    """Those of records that the model has not had."""
    checksums = {name: checksum % 2**64 for name, checksum in found.checksums.items()}
    if (found.n, checksums) == (estimates.n, estimates.checksums):
        raise fingerprints.given_before(found.n)
    known = {mark for update in estimates.updates or () for mark in update.fingerprints}
    return fingerprints.new_marks(found.copies.files, known.union(estimates.fingerprints or ()))


def _held(inference: Inference) -> Held:
    estimates, shapes = inference.estimates, layouts(inference.estimates)
    groups, coefficients = estimates.groups, estimates.coefficients
    # The absorbed group is the fit's, whose levels may lean on their parents.
    order = sorted(range(len(groups)), key=lambda k: (not groups[k].parents, -groups[k].n_levels))
    pairs = [(order.index(inner), order.index(outer)) for inner, outer in estimates.nested or ()]
    held = [
        HeldGroup(k, shape, group.effects, group.covariance, group.whitener, _shared(estimates, k))
        for k, (group, shape) in enumerate(zip(groups, shapes, strict=True))
    ]
    return Held(
        matrices=inference.matrices,
        weights=estimates.weights,
        groups=[held[k] for k in order],
        nested=[pair for pair in pairs if 0 not in pair],
        parents=[order.index(k) for k in groups[order[0]].parents],
        kept=coefficients.kept,
        coefficients=coefficients.values,
        root=coefficients.root,
        residual=estimates.residual,
        family=inference.family,
    )


def _shared(estimates: Estimates, k: int) -> Floats:
    """`HeldGroup.shared`. No record tells which of two crossed groups a constant belongs to.

    The mean of a group's effects has the prior variance v = Γ / levels. Given the sum of such means
    over the groups that have the effect, v (1 − v / Σv) is left.
    """
    group, shared = estimates.groups[k], []
    for name in group.effects:
        means = {
            j: effect_variance(other, other.effects.index(name)) / other.n_levels
            for j, other in enumerate(estimates.groups)
            if name in other.effects and j not in estimates.outer_groups(k)
        }
        shared.append(means[k] * (1 - means[k] / (sum(means.values()) or 1)))
    return np.array(shared)


def on_updates(estimates: Estimates) -> Iterator[str]:
    """How many of the records came by them."""
    if updates := estimates.updates:
        how_many = f"{len(updates):,} updates" if updates[1:] else "1 update"
        yield (
            f"{sum(update.n for update in updates):,} records came by {how_many}, and changed only "
            f"the effects. The figures here are those of the {estimates.n:,} that were fitted."
        )


def update_notes(estimates: Estimates) -> list[str]:
    """Those of the latest update that has any."""
    updates = estimates.updates or []
    for number, update in reversed(list(enumerate(updates, 1))):
        if notes := list(_on_update(estimates, update, f"update {number} of {len(updates)}")):
            return notes
    return []


def update_figures(estimates: Estimates) -> list[dict[str, Any]]:
    """For `to_dict`."""
    names = [group.name for group in estimates.groups]
    return [
        {
            "n": update.n,
            "n_dropped": update.n_dropped,
            "n_new_levels": dict(zip(names, update.n_new_levels, strict=True)),
            "shift": update.shift,
            "dispersion": update.dispersion,
            "needs_refit": any(_on_update(estimates, update, "")),
        }
        for update in estimates.updates or ()
    ]


def _on_update(estimates: Estimates, update: Update, name: str) -> Iterator[str]:
    signs = []
    if update.shift > _LARGE_SHIFT * estimates.residual**0.5:
        scale = f" on the {estimates.family.link} scale" if estimates.family else ""
        signs.append(f"its fixed part is off by about {update.shift:.2g}{scale}")
    if not _LEAST_DISPERSION < update.dispersion < _MOST_DISPERSION:
        signs.append(f"they vary {update.dispersion:.2g} times as much as it expects")
    if signs:
        yield f"The records of {name} stray from the model: {', and '.join(signs)}. {_REFIT}"
