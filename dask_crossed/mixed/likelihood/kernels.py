"""Compiled loops of a generalised model's rounds. The families' formulas run between them.

Level i has the records ``starts[i]:starts[i + 1]``. `z` has the absorbed group's columns, or is
None if they are just 1. Arrays of quadrature have the shape (nodes of ε, nodes of ξ, records), so
that the innermost loops run over the records, in vector instructions.
"""

import numpy as np

from dask_crossed.arrays import Floats, Ints
from dask_crossed.engine import elementary
from dask_crossed.engine.jit import fusing_kernel, inline, kernel

# The rows of the array that describes each record to the quadrature. FIRST is 1 for the first
# record of a cell, and last come the loadings.
Y, PRIOR_WEIGHT, ETA, NOISE, SLOPE, WEIGHT, FIRST, LOADINGS = range(8)
# A product of likelihood ratios is rescaled after so many factors.
_FACTORS = 8
# So many records' sums stay in the nearest cache.
_TILE = 128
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
def over_sites(
    rows: Floats, eta: Floats, noise_weights: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Turn `values` from log p into Π p / site over each record's cell, times ε's weight.

    To stay in range, each record's are divided by their largest at the middle node of ξ. Returns
    their sums over the nodes of ε, and the logarithms of those divisors.
    """
    n_noise, n_nodes, n = eta.shape
    has_repeats = False
    for r in range(n):
        has_repeats |= rows[FIRST, r] == 0
    for e in range(n_noise):
        for u in range(n_nodes):
            own, at = values[e, u], eta[e, u]
            for r in range(n):
                move = at[r] - rows[ETA, r]
                site = move * (rows[SLOPE, r] - 0.5 * rows[WEIGHT, r] * move)
                own[r] = rows[PRIOR_WEIGHT, r] * own[r] - site
            if has_repeats:
                _share_in_cells(rows[FIRST], own)
    peaks, factors = np.empty(n), np.zeros((n_nodes, n))
    for e in range(n_noise):
        own = values[e, n_nodes // 2]
        for r in range(n):
            peaks[r] = max(peaks[r], own[r]) if e else own[r]
    for e in range(n_noise):
        for u in range(n_nodes):
            weight, own, total = noise_weights[e], values[e, u], factors[u]
            for r in range(n):
                own[r] = weight * elementary.exp(own[r] - peaks[r])
                total[r] += own[r]
    return factors, peaks


@inline
def _share_in_cells(firsts: Floats, values: Floats) -> None:
    """Give each record the sum over its cell."""
    for r in range(1, len(values)):
        values[r] += 0.0 if firsts[r] else values[r - 1]
    for r in range(len(values) - 1, 0, -1):
        values[r - 1] = values[r - 1] if firsts[r] else values[r]


@kernel
def tilt(starts: Ints, weights: Floats, factors: Floats) -> tuple[Floats, float]:
    """Each level's probabilities of the nodes, given their weights and its cells' `factors`.

    Returns those, and Σ log of the normalising constants. A level's likelihood is a product, which
    takes no logarithm for each node.
    """
    probabilities, log_constant = np.empty((len(starts) - 1, len(weights))), 0.0
    for i in range(len(probabilities)):
        first, last = starts[i], starts[i + 1]
        for start in range(first, last, _FACTORS):
            total = 0.0
            for u in range(len(weights)):
                product = weights[u] if start == first else probabilities[i, u]
                for r in range(np.uint64(start), np.uint64(min(start + _FACTORS, last))):
                    product *= factors[u, r]
                probabilities[i, u] = product
                total += product
            log_constant += np.log(total)
            for u in range(len(weights)):
                probabilities[i, u] *= 1 / total
    return probabilities, log_constant


@fusing_kernel
def regress(
    rows: Floats,
    eta: Floats,
    slopes: Floats,
    ratios: Floats,
    nodes: Floats,
    shares: Floats,
    records: Ints,
    out: Floats,
) -> None:
    """Write the `Moments` but for the scores to these records' columns of `out`.

    There is a set for each (nodes of ξ, records) of `shares`. A node's probability is its share
    times its ratio, up to a constant for each record.
    """
    n_noise, n_nodes, n = eta.shape
    # Sums of 1, η's move, g, the move's square and g times the move; and of ξ times the first 3.
    given, sums = np.empty((5, _TILE)), np.empty((len(shares), 5 + 3 * nodes.shape[1], _TILE))
    for first in range(0, n, _TILE):
        some, size = slice(first, first + _TILE), min(_TILE, n - first)
        centres, sums[:] = rows[ETA, some], 0.0
        for u in range(n_nodes):
            given[:] = 0.0
            for e in range(n_noise):
                at, slope, ratio = eta[e, u, some], slopes[e, u, some], ratios[e, u, some]
                for r in range(size):
                    move = at[r] - centres[r]
                    given[0, r] += ratio[r]
                    given[1, r] += ratio[r] * move
                    given[2, r] += ratio[r] * slope[r]
                    given[3, r] += ratio[r] * move * move
                    given[4, r] += ratio[r] * move * slope[r]
            for v in range(len(shares)):
                share = shares[v, u, some]
                for j in range(sums.shape[1]):
                    node, part = (1.0, j) if j < 5 else (nodes[u, (j - 5) // 3], (j - 5) % 3)
                    for r in range(size):
                        sums[v, j, r] += node * share[r] * given[part, r]
        for v in range(len(shares)):
            own, found = sums[v], out[v]
            for r in range(size):
                record, copies = np.uint64(records[first + r]), rows[PRIOR_WEIGHT, first + r]
                scale = 1 / own[0, r]
                move, mean = scale * own[1, r], scale * own[2, r]
                variance = max(scale * own[3, r] - move * move, 1e-300)
                weight = (mean * move - scale * own[4, r]) / variance
                found[0, record], found[1, record] = centres[r] + move, variance
                found[2, record], found[3, record] = copies * mean, copies * weight
                for k in range(nodes.shape[1]):
                    with_node = own[7 + 3 * k, r] + weight * own[6 + 3 * k, r]
                    centred = with_node - own[5 + 3 * k, r] * (mean + weight * move)
                    found[4 + k, record] = copies * scale * centred


@kernel
def node_shares(starts: Ints, probabilities: Floats, factors: Floats, out: Floats) -> None:
    """Each record's unit's probabilities of the nodes, over the record's factors."""
    units = np.empty(starts[-1], np.uint64)
    for i in range(len(probabilities)):
        for r in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            units[r] = i
    for u in range(len(factors)):
        for r in range(len(units)):
            out[u, r] = probabilities[units[r], u]
        for r in range(len(units)):
            out[u, r] /= factors[u, r] + 1e-300
