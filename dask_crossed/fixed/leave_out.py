"""The leave-out estimates of Kline, Saggio and Sølvsten, from a regression's solution."""

import math

import numpy as np
from scipy.linalg import block_diag

from dask_crossed.arrays import Floats, slices
from dask_crossed.engine.graph import add_up
from dask_crossed.engine.resident import Resident
from dask_crossed.fixed import movers
from dask_crossed.fixed.covariate_errors import covariance_by_coefficients
from dask_crossed.fixed.least_squares import LeastSquares
from dask_crossed.fixed.mover_cells import CELL_BYTES, N_BINS, CellMaker, CellSums
from dask_crossed.fixed.probes import ColumnFigures, MoverSums, Probes
from dask_crossed.fixed.regressing import solving
from dask_crossed.fixed.residuals import Residualiser
from dask_crossed.fixed.results.components import (
    MONTE_CARLO_LIMIT,
    Components,
    Losses,
    Probing,
)
from dask_crossed.fixed.results.estimates import COUNT, EFFECT
from dask_crossed.fixed.results.model import FixedFit
from dask_crossed.fixed.selection import FitRecords
from dask_crossed.fixed.usable import column_group
from dask_crossed.levels.index import Keys
from dask_crossed.levels.tables import Tables
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.solvers.iterative import least_bytes
from dask_crossed.solvers.projection import Projection

# From the three forms and the residual to Var(a), Var(b), Cov(a, b) and the residual.
_COMPONENTS = np.array([[1.0, -2, 1, 0], [0, 0, 1, 0], [0, 1, -1, 0], [0, 0, 0, 1]])
# What the forms' biases take from each of those four. The residual gains what the first form loses.
_CORRECTION = _COMPONENTS @ np.vstack([np.eye(3), [-1, 0, 0]])
# Of each kind of probe: so many at first, or on small data as many as so many numbers allow.
FEWEST_PROBES, _CHEAP_PROBES, _CHEAP_NUMBERS, _MOST_PROBES = 16, 128, 2_000_000, 1024
# Probes come in blocks, each of which fills a cache line.
_BLOCK = 8
# The Monte Carlo error is itself estimated, so added probes aim at this share of its limit.
_AIM_AT = 0.8
# The errors need their solves to this share of what they explain.
_GRADIENT_ACCURACY = 1e-4
# The plot of the effects extends so many standard deviations each way.
_REACH = 3.5


def leave_out(
    records: FitRecords, solution: LeastSquares, regression: FixedFit, losses: Losses, seed: int
) -> Components:
    """Three passes over the records' cells or the movers', besides the solves."""
    coded, n, place = records.coded, records.coded.n, column_group(records.found.raw)
    at = slices(coded.layout.counts)[place]
    counts, effects = records.counts[at].astype(float), solution.effects[at, -1]
    words = Keys(records.labels[place]).words
    # Here the rows come first, and in the result the formula's first group.
    is_swapped = records.found.raw.places[0] > 0
    order = [1, 0, 2, 3] if is_swapped else [0, 1, 2, 3]
    reaches = _reaches(regression)

    rows, last = solution.rows(records, slice(-1, None)), solution.effects[:, -1:]
    residuals = Residualiser(rows, False, last)
    maker = CellMaker(residuals, coded.layout, place, effects, words, n, reaches[order[:2]])
    parts, cells = coded.derive("cells", maker, CELL_BYTES * n)
    projection = solution.projection
    if len(coded.layout) > 1:
        layout = EffectsLayout((len(counts),), (1,))
        n_bytes = 2 * movers.ENTRY_BYTES * cells.n_mover_cells
        projection = movers.projection(coded, layout, parts, cells.of_movers, n_bytes)

    n_spare = cells.n_mover_cells - cells.n_movers - len(counts) + 1
    gradients = _gradients(projection, cells, counts, effects)
    columns = ColumnFigures(counts, effects, words, gradients, cells.n_mover_cells / n_spare)
    probes = Probes(Resident(coded.runner, parts), projection, columns, seed)
    room = int(coded.runner.memory // least_bytes(len(counts), n_columns=0, n_probes=2))
    most = max(min(room, _MOST_PROBES), FEWEST_PROBES)
    found, error = _probe(probes, cells, n, most)

    forms = [cells.fitted_squares, cells.column_sums @ effects, counts @ effects**2]
    plug_in = _COMPONENTS @ [*forms, solution.residual_squares] / n
    sampling, monte_carlo = _sampling(cells, found, n), sum(_monte_carlo(found, n))
    by_beta = covariance_by_coefficients(records, solution, place, regression._inference.estimates)
    covariance = sampling + monte_carlo + by_beta
    meetings = cells.meetings.reshape(N_BINS, N_BINS) / n
    return Components(
        plug_in=plug_in[order],
        values=(plug_in - _CORRECTION @ (found.bias + np.array([cells.bias, 0, 0])) / n)[order],
        covariance=covariance[np.ix_(order, order)],
        coefficients_share=float((np.diag(by_beta) / (np.diag(covariance) + 1e-300)).max()),
        larger=int(is_swapped),
        n_movers=cells.n_movers,
        n_spare=n_spare,
        losses=losses,
        weakest_share=_weakest_share(probes, found.variances / cells.n_mover_cells, sampling, n),
        meetings=meetings.T if is_swapped else meetings,
        reaches=reaches.tolist(),
        convergence=Probing(
            **vars(solving(*{solution.projection, projection})),
            probes=probes.of_noise.shape[1] + probes.of_signs.shape[1],
            monte_carlo_error=error,
        ),
    )


def _reaches(regression: FixedFit) -> Floats:
    """How far the plot extends about the mean of each of the first two groups' effects."""
    total, first, second = regression._levels.reduce("spread", _moments).T
    return np.asarray(_REACH * np.sqrt(np.maximum(second / total - (first / total) ** 2, 0)))


def _moments(tables: Tables) -> Floats:
    counts_and_effects = (table.values[:, [COUNT, EFFECT]].T for table in tables[:2])
    return np.array([[n.sum(), n @ x, n @ x**2] for n, x in counts_and_effects])


def _gradients(projection: Projection, cells: CellSums, counts: Floats, effects: Floats) -> Floats:
    """The columns' effects whose fitted values are in the gradients of the last two forms in y."""
    sums = np.column_stack([cells.column_sums, counts * effects])
    # Rounding must not leave them a part along the constant, which has no solution.
    sums -= np.outer(counts / counts.sum(), sums.sum(axis=0))
    return projection.solve(sums, lambda explained: _GRADIENT_ACCURACY * explained)


def _weakest_share(probes: Probes, noise: float, sampling: Floats, n: int) -> float:
    """The share of Var(b)'s squared error that comes from its form's leading eigenvector.

    With the eigenvalue λ and noise of the variance σ², that part is λσ²χ², of variance 2(λσ²)².
    """
    return float(2 * (probes.leading_eigenvalue() / n * noise) ** 2 / (sampling[1, 1] + 1e-300))


def _probe(probes: Probes, cells: CellSums, n: int, most: int) -> tuple[MoverSums, float]:
    """Add probes until the Monte Carlo error, which comes back in standard errors, is small."""
    cheap = min(_CHEAP_NUMBERS // cells.n_mover_cells // _BLOCK * _BLOCK, _CHEAP_PROBES, most)
    counts = np.full(2, max(cheap, FEWEST_PROBES))
    while True:
        probes.extend(*counts.tolist())
        found = probes.measure()
        variances = np.diag(_sampling(cells, found, n)) + 1e-300
        shares = np.array([np.diag(part) for part in _monte_carlo(found, n)]) / variances
        worst = shares[:, shares.sum(axis=0).argmax()]
        # Each kind's share falls as 1 / its count, so the cheapest counts go as these roots.
        roots = np.sqrt(worst * counts)
        wanted = roots * roots.sum() / (_AIM_AT * MONTE_CARLO_LIMIT) ** 2
        more = np.clip(np.ceil(wanted / _BLOCK) * _BLOCK, counts, most).astype(int)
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
