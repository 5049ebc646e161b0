"""Integrating the other groups' levels, as far as one shard's cells can. See `beliefs`."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dask_crossed.arrays import Floats, Ints, frozen
from dask_crossed.mixed.likelihood.beliefs import Beliefs
from dask_crossed.mixed.likelihood.families import Family
from dask_crossed.mixed.likelihood.levels import Sites
from dask_crossed.mixed.likelihood.quadrature import (
    Moments,
    NodeGrid,
    described,
    grids,
    noise_counts,
)
from dask_crossed.mixed.likelihood.surroundings import LEAST_VARIANCE, RecordSets, Surroundings
from dask_crossed.solvers.blocks import EffectsLayout, Woodbury, dots, times
from dask_crossed.solvers.kernels.records import add_to_levels

# Far from the fixed point, a cell's tilted density can fall on a single node.
_LEAST_SPREAD = 0.05


class Messages(NamedTuple):
    """What the shards send to the other groups' levels.

    Attributes
    ----------
    precisions
        Banded: what each level's precision has beyond the working model's, from the integrals of
        the other levels that it meets.
    shapes
        For each `Beliefs`, the sums of the messages.
    """

    precisions: Floats
    shapes: list[Floats]

    @classmethod
    def zeros(cls, layout: EffectsLayout, beliefs: Sequence[Beliefs]) -> Self:
        precisions = np.zeros((layout.size, max(layout.widths, default=0)))
        return cls(precisions, [np.zeros(some.starts[-1]) for some in beliefs])


class Changes(NamedTuple):
    """How some records' moments under their levels' beliefs differ from those of their cells alone.

    Attributes
    ----------
    curvature
        −E g′ − Cov(g, Σ g over the cell), which a level with a Gaussian cavity feels.
    own_columns
        z, less what the absorbed level's other cells make up for.
    """

    records: Ints
    moments: Moments
    curvature: Floats
    own_columns: Floats


def send_messages(
    around: Surroundings, family: Family, beliefs: Beliefs, refinement: float, out: Floats
) -> Changes | None:
    """Add the cells' messages to `out`. Without probabilities there are no changes."""
    levels, group = around.levels, around.groups[beliefs.group]
    records, firsts = group.cells.in_order(np.flatnonzero(beliefs.counts.take(group.levels)))
    if not len(records):
        return None
    starts = np.append(np.flatnonzero(firsts), len(records))
    cells = RecordSets(np.cumsum(firsts, dtype=np.int32) - np.int32(1), len(starts) - 1)
    given = levels.y, levels.prior_weights, around.posterior.eta, *around.sites, around.z
    y, copies, eta, weights, linear, z = (array.take(records, axis=0) for array in given)

    owners = group.levels.take(records)
    moves = dots(group.z.take(records, 0), beliefs.axes.take(owners, 0))
    variances = around.own_variances.take(levels.owners.take(records), axis=0)
    made_up = times(variances, cells.totals(z * (weights * moves)[:, None])[:, :, None])
    loadings, whole = moves - dots(z, made_up[:, :, 0]), cells.totals(weights)
    left = around.shared.eta_variances.take(records) - loadings**2
    shrinkage = around.shrinkage(whole, records)
    noise = np.sqrt(np.maximum(left, LEAST_VARIANCE / (1 + whole))) * shrinkage
    loadings *= shrinkage
    sites = Sites(weights, linear)
    rows = described(y, copies, eta, sites, noise=noise, loadings=loadings[:, None], firsts=firsts)
    receivers = owners.take(starts[:-1])
    counts = [
        beliefs.counts.take(receivers),
        noise_counts(starts, noise, whole, family, refinement),
    ]

    found = Moments.room(2, len(records), 1, family)
    for grid in grids(family, rows, starts, counts):
        some, messages = receivers.take(grid.units), _messages(grid)
        places = frozen(beliefs.starts.take(some).astype(np.int32))
        add_to_levels(places, messages, np.ones((len(some), 1)), out[:, None])
        if beliefs.probabilities is not None:
            grid.regress(beliefs.probabilities[beliefs.places(some)], found)
    if beliefs.probabilities is None:
        return None
    believed, alone = (
        own.weights * (1 - cells.totals(own.weights) * own.eta_variance)
        + loadings * own.unmatched[0] / noise**2
        for own in (Moments(rows, 1) for rows in found)
    )
    own_columns = _own_columns(around, records, cells)
    return Changes(records, Moments(found[0] - found[1], 1), believed - alone, own_columns)


def _messages(grid: NodeGrid) -> Floats:
    """(cells, nodes): log of the tilted density over the Gaussian with its mean and variance."""
    probabilities, _ = grid.tilt()
    means, variances = (array.ravel() for array in grid.rule.spread(probabilities))
    precisions = 1 / np.maximum(variances, _LEAST_SPREAD)
    gaussian = [means**2 * precisions - np.log(precisions), -2 * means * precisions, precisions - 1]
    powers = np.vander(grid.rule.nodes[:, 0], 3, increasing=True).T / 2
    return np.asarray(
        np.log(probabilities / grid.rule.weights + 1e-300) + np.transpose(gaussian) @ powers
    )


def _own_columns(around: Surroundings, records: Ints, cells: RecordSets) -> Floats:
    """A record tells its absorbed level less than its weight, as its other effects are unknown."""
    shared, weights = around.shared, around.sites.weights
    noise = shared.eta_variances - dots(shared.loadings, shared.loadings)
    z, told = around.z.take(records, 0), weights * np.clip(1 - weights * noise, 0, 1)
    own = cells.totals(told[records, None, None] * z[:, :, None] * z[:, None])
    grams = around.levels.grams(told).take(around.levels.owners.take(records), axis=0)
    return times(Woodbury(grams - own, around.root).residual_makers, z[:, :, None])[:, :, 0]
