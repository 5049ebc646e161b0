"""Shrinkage and smoothing weights (Gao and Owen, Theorem 5.1 and the supplement).

The paper's H weighs totals, and is ill-conditioned. Here the target less ȳ is regressed on
ȳ_i − ȳ, ȳ_j − ȳ, y_ij − ȳ and last ȳ, so that μ² enters one diagonal entry and cancels nowhere.
"""

from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Codes, Floats, writable
from dask_crossed.engine.jit import inline, kernel
from dask_crossed.engine.machine import AHEAD, prefetch
from dask_crossed.levels.kernels.sums import CELL_SQUARES, COUNT, MEAN
from dask_crossed.moments.sums import TOTAL_DEGREE

# Positions along the first axis of the result.
PREDICTION, MSE, WEIGHT_MEAN, WEIGHT_ROW, WEIGHT_COL = range(5)
_ROUNDING = 1e-13
# A variance that is below 0 by more than this share of the total shows an impossible pair.
_NEGATIVE_SHARE = 1e-9


class Model(NamedTuple):
    """What the weights need from a fit. The mean is `origin + offset`."""

    n: float
    origin: float
    offset: float
    mean_variance: float
    row: float
    col: float
    residual: float


class _Level(NamedTuple):
    """A level's mean: its gap from ȳ, and its covariances. All are 0 for a new level."""

    size: float
    per_record: float
    cell_size: float
    degree: float
    gap: float
    variance: float
    with_mean: float


@inline
def _level(model: Model, table: Floats, code: int, own: float, other: float) -> _Level:
    if code < 0:
        return _Level(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    size, degree = table[code, COUNT], table[code, TOTAL_DEGREE]
    per_record = 1 / size
    cell_size = table[code, CELL_SQUARES] * per_record
    return _Level(
        size,
        per_record,
        cell_size,
        degree,
        table[code, MEAN] - model.offset,
        own + (other * cell_size + model.residual) * per_record,
        (own * size + other * degree * per_record + model.residual) / model.n,
    )


@inline
def _reciprocal(pivot: float, scale: float) -> float:
    """A feature that the earlier ones determine gets no weight."""
    return 1 / pivot if pivot > _ROUNDING * scale else 0.0


@inline
def _weights(
    model: Model, a: _Level, b: _Level, z: float, smoothing: bool
) -> tuple[float, float, float, float, float, bool]:
    """The weights on the four features, and the MSE against μ + a_i + b_j.

    Also whether a cell of `z` records is possible, given its row's and column's sizes and degrees.
    """
    m, signal = model.mean_variance, model.row + model.col
    has_a = 1.0 if a.size else 0.0
    has_b = 1.0 if b.size else 0.0
    has_y = 1.0 if smoothing else 0.0
    # Covariances of the target t with ȳ, ȳ_i and ȳ_j; those of the cell's mean add the residual's.
    t_m = (model.row * a.size + model.col * b.size) / model.n
    t_a = model.row + model.col * z * a.per_record
    t_b = model.col + model.row * z * b.per_record
    y_m = t_m + model.residual / model.n
    shared = model.row * a.size + model.col * b.size + model.residual
    a_b = z * shared * a.per_record * b.per_record
    y_y = signal + model.residual / max(z, 1.0)
    # The same for the differences from ȳ: the Gram matrix g and the right side c.
    u_a, u_b, u_y, u_t = a.with_mean - m, b.with_mean - m, y_m - m, t_m - m
    g00 = has_a * (a.variance - m - 2 * u_a)
    g11 = has_b * (b.variance - m - 2 * u_b)
    g22 = has_y * (y_y - m - 2 * u_y)
    g01 = has_a * has_b * (a_b - m - u_a - u_b)
    g02 = has_y * (t_a + model.residual * a.per_record - m - u_a - u_y)
    g12 = has_y * (t_b + model.residual * b.per_record - m - u_b - u_y)
    g03, g13, g23 = has_a * u_a, has_b * u_b, has_y * u_y
    g33 = m + (model.origin + model.offset) ** 2
    c0 = has_a * (t_a - m - u_a - u_t)
    c1 = has_b * (t_b - m - u_b - u_t)
    c2 = has_y * (signal - m - u_y - u_t)
    # Elimination, written out so that it stays in registers.
    p0 = _reciprocal(g00, a.variance + m)
    l1, l2, l3 = g01 * p0, g02 * p0, g03 * p0
    g11 = g11 - l1 * g01
    g12 = g12 - l1 * g02
    g13 = g13 - l1 * g03
    c1 = c1 - l1 * c0
    p1 = _reciprocal(g11, b.variance + m)
    k2, k3 = g12 * p1, g13 * p1
    g22 = g22 - l2 * g02 - k2 * g12
    g23 = g23 - l2 * g03 - k2 * g13
    c2 = c2 - l2 * c0 - k2 * c1
    p2 = _reciprocal(g22, y_y + m)
    j3 = g23 * p2
    g33 = g33 - l3 * g03 - k3 * g13 - j3 * g23
    c3 = u_t - l3 * c0 - k3 * c1 - j3 * c2
    w3 = c3 * _reciprocal(g33, m)
    w2 = c2 * p2 - j3 * w3
    w1 = c1 * p1 - k2 * w2 - k3 * w3
    w0 = c0 * p0 - l1 * w1 - l2 * w2 - l3 * w3
    mse = signal - m - 2 * u_t - c0 * c0 * p0 - c1 * c1 * p1 - c2 * c2 * p2 - c3 * w3
    crowded = (
        a.cell_size == b.cell_size == 1 and max(a.degree + b.size, b.degree + a.size) > model.n
    )
    possible = not crowded and min(g11, g33, mse) >= -_NEGATIVE_SHARE * (signal + model.residual)
    return w0, w1, w2, w3, max(mse, 0.0), possible


@kernel
def shrink(
    model: Model,
    tables: tuple[Floats, ...],
    codes: tuple[Codes, ...],
    values: Floats | None,
    counts: Floats | None,
    out: Floats,
) -> None:
    """Predict a new response for each pair or, given `values`, smooth them.

    A pair is taken for an empty cell, unless the level tables prove otherwise. `counts` gives the
    cells' sizes where `values` are cell means.
    """
    last = len(codes[0]) - 1
    for k in range(last + 1):
        for side in range(2):
            prefetch(tables[side], codes[side][min(k + AHEAD, last)])
        a = _level(model, tables[0], codes[0][k], model.row, model.col)
        b = _level(model, tables[1], codes[1][k], model.col, model.row)
        if values is None:
            gap, noise = 0.0, model.residual
            w_a, w_b, w_y, w_m, mse, possible = _weights(model, a, b, 0.0, False)
            if not possible:
                z = min(a.cell_size, b.cell_size)
                w_a, w_b, w_y, w_m, mse, _ = _weights(model, a, b, z, False)
        else:
            gap, noise = values[k] - model.origin - model.offset, 0.0
            z = 1.0 if counts is None else counts[k]
            w_a, w_b, w_y, w_m, mse, _ = _weights(model, a, b, z, True)
        change = w_a * a.gap + w_b * b.gap + w_y * gap + w_m * (model.origin + model.offset)
        out[PREDICTION, k] = model.origin + (model.offset + change)
        out[MSE, k] = mse + noise
        if len(out) > WEIGHT_MEAN:
            out[WEIGHT_MEAN, k] = 1 + w_m - w_a - w_b - w_y
            out[WEIGHT_ROW, k], out[WEIGHT_COL, k] = w_a, w_b


def effects(model: Model, table: Floats, side: int) -> Floats:
    """Each level's shrunken effect: what knowing it adds to the prediction for a new pair."""
    known = np.arange(-1, len(table), dtype=np.int32)
    new = np.full(len(table) + 1, -1, np.int32)
    out, table = np.empty((2, len(known))), writable(table)
    shrink(model, (table, table), (new, known) if side else (known, new), None, None, out)
    result: Floats = out[PREDICTION, 1:] - out[PREDICTION, 0]
    return result
