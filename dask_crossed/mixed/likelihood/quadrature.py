"""Adaptive Gauss–Hermite quadrature over each absorbed level's effects.

Under the working model, η_r = m_r + a_rᵀξ + ε_r. The standard normal ξ is shared by a level's
records. ε_r, of variance s_r, comes from the other groups' effects, and is taken as independent
from record to record. The *tilted* distribution has the level's true likelihood for its sites:

    π(ξ, ε) ∝ N(ξ) Π_r N(ε_r) p(y_r | η_r) / site_r(η_r)

With g = ∂ log p / ∂η, the new sites are the regression of g on η under π:

    w_r = −Cov(g_r, η_r) / Var(η_r)        h_r = E g_r + w_r E η_r

By Stein's identity the working model then has the level's true mean and variance, and so the true
gradient. See Pinheiro and Chao (2006), and Cseke and Heskes (2011).
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_crossed.arrays import Floats, Ints
from dask_crossed.mixed.likelihood import kernels
from dask_crossed.mixed.likelihood.families import Family
from dask_crossed.mixed.likelihood.levels import LevelRecords, Posterior, Sites
from dask_crossed.records.coding import level_slices

# The numbers of nodes that a rule may have, each odd so that the mean is among them.
_COUNTS = np.array([3, 5, 7, 9, 13, 17, 23, 31, 43, 61, 91, 141])
# ε has so many nodes up to each of these standard deviations, in units of the logit's.
_NOISE_COUNTS, _NOISE_LIMITS = np.array([2, 3, 5, 7, 11]), np.array([0.25, 0.7, 1.3, 2.2])
# ξ has a grid in this many directions, those in which η varies most. The rest is left to ε.
MAX_DIRECTIONS = 2
# A regression needs η to vary, even where a variance is 0. This is a share of the variance that
# a level's own records would leave, or of 1 if that is less.
_LEAST_VARIANCE = 1e-8
# How many values of η are worked on at once.
_BATCH_NUMBERS = 1 << 16


class Rule(NamedTuple):
    """Gauss–Hermite nodes (count, directions) for a standard normal, and their weights."""

    nodes: Floats
    weights: Floats


@cache
def gauss_hermite(*counts: int) -> Rule:
    """The grid with so many nodes in each direction."""
    rules = [special.roots_hermitenorm(count) for count in counts]
    nodes = np.array(list(product(*(nodes for nodes, _ in rules))))
    weights = np.prod(list(product(*(weights for _, weights in rules))), axis=1)
    return Rule(nodes, weights / weights.sum())


def node_counts(deviations: Floats, family: Family, refinement: float = 1.0) -> Ints:
    """How many nodes an integral needs where η has these standard deviations.

    Without refinement, the error in its logarithm is about 10⁻⁴ for a narrow posterior, and 10⁻³
    for a wide one.
    """
    scaled = deviations * family.sharpness
    wanted = refinement * (2.2 + scaled * (5.5 + 1.5 * scaled))
    return _COUNTS.take(np.searchsorted(_COUNTS, wanted), mode="clip")


class Tilted(NamedTuple):
    """The moments of π for each record.

    Attributes
    ----------
    eta, eta_variance, slope, weights
        E η, Var η, E g and the new w.
    scores
        E ∂ log p / ∂φ for a weight of 1: (records, parameters).
    unmatched
        With several effects, the coefficients of g + wη in its regression on them: (records, d).
        One weight for each record cannot match these.
    """

    eta: Floats
    eta_variance: Floats
    slope: Floats
    weights: Floats
    scores: Floats
    unmatched: Floats

    @property
    def sites(self) -> Sites:
        copies = np.ones(len(self.eta))  # as the moments allow for the prior weights already
        return Sites(*kernels.tangent_sites(self.eta, self.slope, self.weights, copies))


def integrate(
    levels: LevelRecords,
    family: Family,
    *,
    sites: Sites,
    posterior: Posterior,
    noise_variances: Floats,
    refinement: float,
) -> tuple[Tilted, float]:
    """The tilted moments, and Σ log of π's normalising constants, with sites scaled to 1 at m."""
    axes = _principal_axes(levels, posterior)
    loadings, left_over = np.split(levels.by_record(axes).T, [MAX_DIRECTIONS])
    if len(left_over):
        noise_variances = noise_variances + (left_over**2).sum(axis=0)
    given = levels.y, levels.prior_weights, posterior.eta, np.sqrt(noise_variances)
    rows = np.vstack([*given, sites.slope(posterior.eta), sites.weights, loadings])

    n, log_constant = len(levels.y), 0.0
    moments, scores = np.empty((4, n)), np.empty((n, len(family.parameters)))
    unmatched = np.zeros((n, len(loadings)))
    for some, rule, noise_rule in _batches(levels, family, rows, refinement):
        starts, records, own = kernels.gather_levels(levels.starts, some, rows)
        eta = kernels.place_nodes(own, rule.nodes, noise_rule.nodes[:, 0])
        probabilities, slopes = family.log_density(own[kernels.Y], eta)
        log_constant += kernels.over_sites(own, eta, noise_rule.weights, probabilities)
        of_levels, more = kernels.tilt(starts, rule.weights, probabilities)
        kernels.regress(own, eta, slopes, probabilities, records, moments)
        log_constant += more
        if len(family.parameters):
            by_node = (array.reshape(-1, len(records)) for array in (eta, probabilities))
            scores[records] = family.scores(own[kernels.Y], *by_node)
        if len(loadings) > 1:
            moves = eta - own[kernels.ETA]
            residuals = own[kernels.PRIOR_WEIGHT] * slopes + moments[3, records] * moves
            weighted = np.einsum("eur,eur->ur", probabilities, residuals)
            unmatched[records] = _regression(weighted, rule.nodes, of_levels, np.diff(starts))
    if len(loadings) > 1:  # from coefficients of ξ to those of the effects
        to_effects = np.repeat(np.linalg.inv(axes)[:, : len(loadings)], levels.sizes, axis=0)
        unmatched = np.einsum("rk,rka->ra", unmatched, to_effects)
    means, variances, slopes, weights = moments
    return Tilted(means, variances, slopes, weights, scores, unmatched), log_constant


def _principal_axes(levels: LevelRecords, posterior: Posterior) -> Floats:
    """A root of each level's A, with the directions that move its records' η most coming first."""
    variances, grams = posterior.woodbury.variances, posterior.woodbury.grams
    if variances.shape[1] == 1:
        return np.sqrt(variances + _LEAST_VARIANCE / (1 + grams))
    rounding = 1e-14 * np.einsum("laa->l", variances)
    least = _LEAST_VARIANCE / (1 + np.einsum("laa->l", grams)) + rounding
    roots = np.linalg.cholesky(variances + least[:, None, None] * np.eye(variances.shape[1]))
    _, vectors = np.linalg.eigh(roots.mT @ levels.grams(np.ones(len(levels.y))) @ roots)
    return np.asarray(roots @ vectors[:, :, ::-1])


def _batches(
    levels: LevelRecords, family: Family, rows: Floats, refinement: float
) -> Iterator[tuple[Ints, Rule, Rule]]:
    """Levels that take the same rules for ξ and for ε, as many at a time as stay in cache."""
    counts = [
        node_counts(levels.largest(row), family, refinement) for row in rows[kernels.LOADINGS :]
    ]
    noise = levels.largest(rows[kernels.NOISE]) * family.sharpness
    counts.append(np.where(noise > 0, _NOISE_COUNTS[np.searchsorted(_NOISE_LIMITS, noise)], 1))
    shape = [_COUNTS[-1] + 1] * len(counts)
    kinds = np.ravel_multi_index(counts, shape)
    for kind in np.unique(kinds):
        *shared, own = map(int, np.unravel_index(kind, shape))
        rule, noise_rule = gauss_hermite(*shared), gauss_hermite(own)
        alike = np.flatnonzero(kinds == kind)
        starts = np.append(0, np.cumsum(levels.sizes[alike]))
        for some in level_slices(starts, max(_BATCH_NUMBERS // (own * len(rule.nodes)), 1)):
            yield alike[some], rule, noise_rule


def _regression(weighted: Floats, nodes: Floats, probabilities: Floats, sizes: Ints) -> Floats:
    """Each record's coefficients on ξ, given its values times their nodes' probabilities."""
    means = probabilities @ nodes
    squares = np.tensordot(probabilities, nodes[:, :, None] * nodes[:, None], 1)
    covariances = squares - means[:, :, None] * means[:, None] + 1e-12 * np.eye(nodes.shape[1])
    record_means = np.repeat(means, sizes, axis=0)
    with_nodes = weighted.T @ nodes - weighted.sum(axis=0)[:, None] * record_means
    precisions = np.repeat(np.linalg.inv(covariances), sizes, axis=0)
    return np.asarray(np.einsum("rab,rb->ra", precisions, with_nodes))
