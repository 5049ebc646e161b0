"""Compiled loops of a generalised model's rounds. The families' formulas run between them.

Level i has the records ``starts[i]:starts[i + 1]``. `z` has the absorbed group's columns, or is
None if they are just 1. Arrays of quadrature have the shape (nodes of ε, nodes of ξ, records), so
that the innermost loops run over the records, in vector instructions.
"""

import numpy as np

from dask_crossed.arrays import Floats, Ints
from dask_crossed.engine import elementary
from dask_crossed.engine.jit import fusing_kernel, inline, kernel

# The rows of the array that describes each record to the quadrature. Last come its loadings.
Y, PRIOR_WEIGHT, ETA, NOISE, SLOPE, WEIGHT, LOADINGS = range(7)
# A product of likelihood ratios is rescaled after so many factors.
_FACTORS = 8
# The working model divides by the root of a weight.
_LEAST_WEIGHT = 1e-14


@kernel
def tangent_sites(
    eta: Floats, slopes: Floats, weights: Floats, copies: Floats
) -> tuple[Floats, Floats]:
    """The sites (w, h) for so many copies of a log-likelihood with these slopes and weights."""
    own, linear = np.empty(len(eta)), np.empty(len(eta))
    for r in range(len(eta)):
        own[r] = max(copies[r] * weights[r], _LEAST_WEIGHT)
        linear[r] = copies[r] * slopes[r] + own[r] * eta[r]
    return own, linear


@kernel
def site_sums(
    starts: Ints, z: Floats | None, weights: Floats, linear: Floats, offset: Floats
) -> tuple[Floats, Floats]:
    """Z_iᵀWZ_i and Z_iᵀ(h − W offset) for each level."""
    d = 1 if z is None else z.shape[1]
    grams, sums = np.empty((len(starts) - 1, d, d)), np.empty((len(starts) - 1, d, 1))
    for i in range(len(grams)):
        for a in range(d):
            for b in range(a + 1):
                gram, total = 0.0, 0.0
                for r in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                    scale = 1.0 if z is None else z[r, a]
                    gram += scale * weights[r] * (1.0 if z is None else z[r, b])
                    total += scale * (linear[r] - weights[r] * offset[r])
                grams[i, a, b] = grams[i, b, a] = gram
                sums[i, a, 0] = total
    return grams, sums


@kernel
def damped_step(
    starts: Ints,
    z: Floats | None,
    effects: Floats,
    offset: Floats,
    tolerance: float,
    moves: Floats,
    eta: Floats,
) -> None:
    """Move `eta` towards offset + Z effects, in the levels whose last move was above the tolerance.

    A level's largest move m goes to `moves`, and is cut to about log(1 + m).
    """
    steps = np.empty(len(eta))
    for i in range(len(moves)):
        if moves[i] <= tolerance:
            continue
        first, last, move = np.uint64(starts[i]), np.uint64(starts[i + 1]), 0.0
        for r in range(first, last):
            step = offset[r] - eta[r]
            for a in range(1 if z is None else z.shape[1]):
                step += effects[i, a, 0] * (1.0 if z is None else z[r, a])
            steps[r], move = step, max(move, abs(step))
        moves[i] = move
        if move > 1:
            share = (1 + np.log(move)) / move
            for r in range(first, last):
                steps[r] *= share
        for r in range(first, last):
            eta[r] += steps[r]


@kernel
def largest(starts: Ints, values: Floats) -> Floats:
    """Each level's largest absolute value."""
    out = np.empty(len(starts) - 1)
    for i in range(len(out)):
        most = 0.0
        for r in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            most = max(most, abs(values[r]))
        out[i] = most
    return out


@kernel
def gather_levels(starts: Ints, levels: Ints, rows: Floats) -> tuple[Ints, Ints, Floats]:
    """For some levels: their own starts, where their records are, and those columns of `rows`."""
    own = np.zeros(len(levels) + 1, np.int64)
    for k, i in enumerate(levels):
        own[k + 1] = own[k] + starts[i + 1] - starts[i]
    records = np.empty(own[-1], np.int64)
    for k, i in enumerate(levels):
        for r in range(starts[i + 1] - starts[i]):
            records[np.uint64(own[k] + r)] = starts[i] + r
    out = np.empty((len(rows), len(records)))
    for j in range(len(rows)):
        for r in range(len(records)):
            out[j, r] = rows[j, np.uint64(records[r])]
    return own, records, out


@kernel
def place_nodes(rows: Floats, nodes: Floats, noise_nodes: Floats) -> Floats:
    """η at every node."""
    n = rows.shape[1]
    eta, shared = np.empty((len(noise_nodes), len(nodes), n)), np.empty(n)
    for u in range(len(nodes)):
        for r in range(n):
            shared[r] = rows[ETA, r]
        for k in range(nodes.shape[1]):
            node = nodes[u, k]
            for r in range(n):
                shared[r] += node * rows[LOADINGS + k, r]
        for e in range(len(noise_nodes)):
            node = noise_nodes[e]
            for r in range(n):
                eta[e, u, r] = shared[r] + node * rows[NOISE, r]
    return eta


@fusing_kernel
def over_sites(rows: Floats, eta: Floats, noise_weights: Floats, values: Floats) -> float:
    """Turn `values` from log p into p over the site, times the weight of ε's node.

    To stay in range, each record's are divided by their largest at the middle node of ξ. Returns
    the sum of the logarithms of those divisors.
    """
    n_noise, n_nodes, n = eta.shape
    peaks, middle = np.empty(n), n_nodes // 2
    for e in range(n_noise):
        for r in range(n):
            ratio = _log_ratio(rows, r, eta[e, middle, r], values[e, middle, r])
            peaks[r] = max(peaks[r], ratio) if e else ratio
    for e in range(n_noise):
        for u in range(n_nodes):
            weight, own, at = noise_weights[e], values[e, u], eta[e, u]
            for r in range(n):
                own[r] = weight * elementary.exp(_log_ratio(rows, r, at[r], own[r]) - peaks[r])
    return float(peaks.sum())


@inline
def _log_ratio(rows: Floats, r: int, eta: float, log_density: float) -> float:
    move = eta - rows[ETA, r]
    site = move * (rows[SLOPE, r] - 0.5 * rows[WEIGHT, r] * move)
    return float(rows[PRIOR_WEIGHT, r] * log_density - site)


@kernel
def tilt(starts: Ints, weights: Floats, ratios: Floats) -> tuple[Floats, float]:
    """Turn `ratios` into each record's probabilities under π, given the weights of ξ's nodes.

    Returns each level's probabilities of those nodes, and Σ log of the normalising constants. A
    level's likelihood is a product over its records, which takes no logarithm for each node.
    """
    n_noise, n_nodes, n = ratios.shape
    factors = np.zeros((n_nodes, n))
    for e in range(n_noise):
        for u in range(n_nodes):
            for r in range(n):
                factors[u, r] += ratios[e, u, r]
    probabilities, log_constant = np.empty((len(starts) - 1, n_nodes)), 0.0
    for i in range(len(probabilities)):
        first, last = starts[i], starts[i + 1]
        for start in range(first, last, _FACTORS):
            total = 0.0
            for u in range(n_nodes):
                product = weights[u] if start == first else probabilities[i, u]
                for r in range(np.uint64(start), np.uint64(min(start + _FACTORS, last))):
                    product *= factors[u, r]
                probabilities[i, u] = product
                total += product
            log_constant += np.log(total)
            for u in range(n_nodes):
                probabilities[i, u] *= 1 / total
    levels = np.empty(n, np.int64)
    for i in range(len(probabilities)):
        levels[starts[i] : starts[i + 1]] = i
    shares = np.empty(n)
    for u in range(n_nodes):
        for r in range(n):
            shares[r] = probabilities[np.uint64(levels[r]), u]
        for r in range(n):
            shares[r] /= factors[u, r] + 1e-300
        for e in range(n_noise):
            for r in range(n):
                ratios[e, u, r] *= shares[r]
    return probabilities, log_constant


@kernel
def regress(
    rows: Floats, eta: Floats, slopes: Floats, probabilities: Floats, records: Ints, out: Floats
) -> None:
    """Write E η, Var η, E g and −Cov(g, η) / Var η to these records' columns of `out`."""
    n_noise, n_nodes, n = eta.shape
    moves, squares, means, products = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    for e in range(n_noise):
        for u in range(n_nodes):
            at, slope, probability = eta[e, u], slopes[e, u], probabilities[e, u]
            for r in range(n):
                move = at[r] - rows[ETA, r]
                moves[r] += probability[r] * move
                squares[r] += probability[r] * move * move
            for r in range(n):
                means[r] += probability[r] * slope[r]
                products[r] += probability[r] * slope[r] * (at[r] - rows[ETA, r])
    for r in range(n):
        record, weight = np.uint64(records[r]), rows[PRIOR_WEIGHT, r]
        variance = max(squares[r] - moves[r] ** 2, 1e-300)
        out[0, record], out[1, record] = rows[ETA, r] + moves[r], variance
        out[2, record] = weight * means[r]
        out[3, record] = weight * (means[r] * moves[r] - products[r]) / variance
