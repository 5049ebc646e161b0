"""The leave-out estimates of Kline, Saggio and Sølvsten, from a regression's solution."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from dask_crossed.arrays import Floats, slices
from dask_crossed.engine.graph import add_up
from dask_crossed.engine.resident import Resident
from dask_crossed.fixed import movers
from dask_crossed.fixed.least_squares import LeastSquares
from dask_crossed.fixed.mover_cells import N_BINS, CellMaker, CellSums, MoverShard
from dask_crossed.fixed.probes import MoverSums, Probes
from dask_crossed.fixed.regressing import solving
from dask_crossed.fixed.residuals import Residualiser
from dask_crossed.fixed.results.components import (
    MONTE_CARLO_LIMIT,
    Components,
    Losses,
    Probing,
)
from dask_crossed.fixed.selection import Selection
from dask_crossed.fixed.usable import column_group
from dask_crossed.levels.index import Keys
from dask_crossed.solvers.blocks import EffectsLayout

# From the three forms and the residual to Var(a), Var(b), Cov(a, b) and the residual.
_COMPONENTS = np.array([[1.0, -2, 1, 0], [0, 0, 1, 0], [0, 1, -1, 0], [0, 0, 0, 1]])
# What the forms' biases take from each of those four. The residual gains what the first form loses.
_CORRECTION = _COMPONENTS @ np.vstack([np.eye(3), [-1, 0, 0]])
# Of each kind of probe: so many at first, or on small data as many as so many numbers allow.
FEWEST_PROBES, _CHEAP_PROBES, _CHEAP_NUMBERS, _MOST_PROBES = 16, 128, 2_000_000, 1024
# The Monte Carlo error is itself estimated, so added probes aim at this share of its limit.
_AIM_AT = 0.8
# The errors need their solves to this share of what they explain.
_SLOPE_ACCURACY = 1e-4
# The plot of the effects extends so many standard deviations each way.
_REACH = 3.5


def leave_out(records: Selection, solution: LeastSquares, losses: Losses, seed: int) -> Components:
    """Three passes over the records' cells or the movers', besides the solves."""
    coded, n, k = records.coded, records.coded.n, column_group(records.found.raw)
    at = slices(coded.layout.counts)[k]
    counts, effects = records.counts[at].astype(float), solution.effects[at, -1]
    words, of_columns = Keys(records.labels[k]).words, float(counts @ effects**2)
    residuals = Residualiser(
        solution.rows(records, slice(-1, None)), False, solution.effects[:, -1:]
    )
    reaches = [
        _REACH * float(x / n) ** 0.5
        for x in (np.square(records.triangles.fixed.r[1:, -1]).sum(), of_columns)
    ]
    maker = CellMaker(residuals, coded.layout, k, effects, words, n, reaches)
    parts, cells = coded.derive("cells", maker, 60 * n)
    projection = solution.projection
    if len(coded.layout) > 1:
        layout, n_bytes = EffectsLayout((len(counts),), (1,)), 32 * cells.n_mover_cells
        projection = movers.projection(coded, layout, parts, cells.of_movers, n_bytes)
    shards: Resident[MoverShard] = Resident(coded.runner, parts)

    sums = np.column_stack([cells.column_sums, counts * effects])
    # Rounding must not leave them a part along the constant, which has no solution.
    sums -= np.outer(counts / n, sums.sum(axis=0))
    slopes = projection.solve(sums, lambda explained: _SLOPE_ACCURACY * explained)
    probes = Probes(shards, projection, counts, words, seed)
    found, error = _probe(probes, cells, n, lambda: probes.measure(effects, slopes))

    forms = [cells.fitted_squares, cells.column_sums @ effects, of_columns]
    plug_in = _COMPONENTS @ [*forms, solution.residual_squares] / n
    sampling, monte_carlo = _sampling(cells, found, n), sum(_monte_carlo(found, n))
    noise = probes.leading_eigenvalue() * found.variances / cells.n_mover_cells / n
    is_swapped = records.found.raw.places[0] > 0
    order = [1, 0, 2, 3] if is_swapped else [0, 1, 2, 3]
    meetings = cells.meetings.reshape(N_BINS, N_BINS) / n
    return Components(
        plug_in=plug_in[order],
        values=(plug_in - _CORRECTION @ (found.bias + np.array([cells.bias, 0, 0])) / n)[order],
        covariance=(sampling + monte_carlo)[np.ix_(order, order)],
        larger=int(is_swapped),
        n_movers=cells.n_movers,
        n_spare=cells.n_mover_cells - cells.n_movers - len(counts) + 1,
        losses=losses,
        weakest_share=float(2 * noise**2 / (sampling[1, 1] + 1e-300)),
        meetings=meetings.T if is_swapped else meetings,
        reaches=[reaches[j] for j in order[:2]],
        convergence=Probing(
            **vars(solving(*{solution.projection, projection})),
            probes=probes.of_noise.shape[1] + probes.of_signs.shape[1],
            monte_carlo_error=error,
        ),
    )


def _probe(
    probes: Probes, cells: CellSums, n: int, measure: Callable[[], MoverSums]
) -> tuple[MoverSums, float]:
    """Add probes until the Monte Carlo error, which comes back in standard errors, is small."""
    first = np.clip(_CHEAP_NUMBERS // cells.n_mover_cells // 8 * 8, FEWEST_PROBES, _CHEAP_PROBES)
    counts = np.array([first, first])
    while True:
        probes.extend(*counts.tolist())
        found = measure()
        variances = np.diag(_sampling(cells, found, n)) + 1e-300
        shares = np.array([np.diag(part) for part in _monte_carlo(found, n)]) / variances
        worst = shares[:, shares.sum(axis=0).argmax()]
        # Each kind's share falls as 1 / its count, so the cheapest counts go as these roots.
        roots = np.sqrt(worst * counts)
        wanted = np.ceil(roots * roots.sum() / (_AIM_AT * MONTE_CARLO_LIMIT) ** 2 / 8) * 8
        more = np.clip(wanted, counts, _MOST_PROBES).astype(int)
        if (error := math.sqrt(worst.sum())) < MONTE_CARLO_LIMIT or (more == counts).all():
            return found, error
        counts = more


def _sampling(cells: CellSums, found: MoverSums, n: int) -> Floats:
    """The components' covariance through the noise, given the levels and who meets whom."""
    noise = add_up([cells.noise, found.noise]).variance(n)
    of_forms = block_diag((cells.covariance + found.covariance) / n**2, noise)
    return np.asarray(_COMPONENTS @ of_forms @ _COMPONENTS.T)


def _monte_carlo(found: MoverSums, n: int) -> list[Floats]:
    """The same through each kind of probe."""
    return [_CORRECTION @ part @ _CORRECTION.T / n**2 for part in found.monte_carlo_covariances()]
