"""Adaptive Gauss–Hermite quadrature over the effects of some levels of one group.

Under the working model, η_r = m_r + a_rᵀξ + √s_r ε_c. The standard normal ξ is the level's own.
The standard normal ε_c comes from the other groups' effects. It is shared by the records of a
*cell*, and taken as independent from cell to cell. The *tilted* distribution has the true
likelihood in place of the sites:

    π(ξ, ε) ∝ N(ξ) Π_c N(ε_c) Π_{r in c} p(y_r | η_r) / site_r(η_r)

The product is over all the level's cells, or over one cell *alone*, which is expectation
propagation. With g = ∂ log p / ∂η, new sites are the regression of g on η under π:

    w_r = −Cov(g_r, η_r) / Var(η_r)        h_r = E g_r + w_r E η_r

See Pinheiro and Chao (2006), and Cseke and Heskes (2011).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_crossed.arrays import Floats, Ints, Mask
from dask_crossed.mixed.likelihood import kernels
from dask_crossed.mixed.likelihood.families import Family
from dask_crossed.mixed.likelihood.levels import Sites
from dask_crossed.records.coding import level_slices

# The numbers of nodes that a rule may have, each odd so that the mean is among them.
_COUNTS = np.array([3, 5, 7, 9, 13, 17, 23, 31, 43, 61, 91, 141])
# ε needs fewer, as the levels' likelihood does not narrow it: 2 up to the first of these standard
# deviations, in units of the logit's, and 3 up to the second.
_NARROW_NOISE = (0.25, 0.6)
_NOISE_REFINEMENT = 0.6
# Below this standard deviation, a level's skew adds under 10⁻⁴ to the deviance.
_NO_SKEW = 0.025
# The refinement for integrals that need only two digits.
COARSE = 0.6
# How many values of η are worked on at once.
_BATCH_NUMBERS = 1 << 16


class Rule(NamedTuple):
    """Gauss–Hermite nodes (count, directions) for a standard normal, and their weights."""

    nodes: Floats
    weights: Floats

    def spread(self, probabilities: Floats) -> tuple[Floats, Floats]:
        """The means and the covariance, for each row of the nodes' probabilities."""
        nodes, (count, d) = self.nodes, self.nodes.shape
        means = probabilities @ nodes
        squares = probabilities @ (nodes[:, :, None] * nodes[:, None]).reshape(count, d * d)
        return means, squares.reshape(-1, d, d) - means[:, :, None] * means[:, None]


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


def level_counts(deviations: Floats, family: Family, refinement: float = 1.0) -> Ints:
    """The same for a level's ξ, whose skew three nodes would miss."""
    fewest = np.where(deviations * family.sharpness > _NO_SKEW, 5, 3)
    return np.maximum(node_counts(deviations, family, refinement), fewest)


def noise_counts(
    starts: Ints, noise: Floats, weights: Floats, family: Family, refinement: float = 1.0
) -> Ints:
    """The same for the ε of each unit's cells, given their weights. One node serves where it is 0.

    Few nodes miss the likelihood's fourth derivative, which grows with the weight from a click's ¼.
    """
    deviations = kernels.largest(starts, noise * np.sqrt(np.sqrt(np.maximum(4 * weights, 1))))
    counts = np.searchsorted([0, *_NARROW_NOISE], deviations * family.sharpness * refinement) + 1
    wide = np.flatnonzero(counts > len(_NARROW_NOISE) + 1)
    counts[wide] = level_counts(deviations[wide], family, refinement * _NOISE_REFINEMENT)
    return counts


@dataclass(frozen=True)
class Moments:
    """Those of π, with a column for each record.

    Attributes
    ----------
    eta, eta_variance, slope, weights
        E η, Var η, E g and the new w.
    unmatched
        (directions, records): Cov(g + wη, ξ), which one weight for each record cannot match.
    scores
        (parameters, records): E ∂ log p / ∂φ for a weight of 1.
    """

    rows: Floats
    n_directions: int

    @staticmethod
    def room(n_sets: int, n: int, n_directions: int, family: Family) -> Floats:
        """For the rows of so many sets."""
        return np.empty((n_sets, 4 + n_directions + len(family.parameters), n))

    @property
    def eta(self) -> Floats:
        return np.asarray(self.rows[0])

    @property
    def eta_variance(self) -> Floats:
        return np.asarray(self.rows[1])

    @property
    def slope(self) -> Floats:
        return np.asarray(self.rows[2])

    @property
    def weights(self) -> Floats:
        return np.asarray(self.rows[3])

    @property
    def unmatched(self) -> Floats:
        return self.rows[4 : 4 + self.n_directions]

    @property
    def scores(self) -> Floats:
        return self.rows[4 + self.n_directions :]

    @property
    def sites(self) -> Sites:
        copies = np.ones(len(self.eta))  # as the moments allow for the prior weights already
        return Sites(*kernels.tangent_sites(self.eta, self.slope, self.weights, copies))


class NodeGrid:
    """The nodes of some *units*, which are whole levels or single cells, all with the same rules.

    Attributes
    ----------
    units, records
        Which they are, of those given to `grids`.
    factors
        (nodes of ξ, records): the mean over ε of Π p / site in the record's cell, up to a constant.
    """

    def __init__(
        self, family: Family, rows: Floats, starts: Ints, units: Ints, counts: Sequence[int]
    ) -> None:
        self.units, self.rule, self._family = units, gauss_hermite(*counts[:-1]), family
        noise = gauss_hermite(counts[-1])
        self._starts, self.records, self._rows = kernels.gather_levels(starts, units, rows)
        self._eta = kernels.place_nodes(self._rows, self.rule.nodes, noise.nodes[:, 0])
        self._ratios, self._slopes = family.log_density(self._rows[kernels.Y], self._eta)
        self.factors, self._peaks = kernels.over_sites(
            self._rows, self._eta, noise.weights, self._ratios
        )

    def tilt(self) -> tuple[Floats, float]:
        """Each unit's probabilities of ξ's nodes; and Σ log of π's normalising constants.

        In those the sites are scaled to 1 at m.
        """
        starts, factors, firsts = self._starts, self.factors, self._rows[kernels.FIRST]
        if not firsts.all():
            cells = np.flatnonzero(firsts)
            starts, factors = np.searchsorted(cells, starts), factors.take(cells, axis=1)
        probabilities, log_constant = kernels.tilt(starts, self.rule.weights, factors)
        return probabilities, log_constant + float(self._peaks @ firsts)

    def regress(self, probabilities: Floats, out: Floats) -> None:
        """Write the rows of `Moments` where the units' ξ have these probabilities.

        If `out` has room for a second set, that is for the cells alone.
        """
        shares, given = np.empty((len(out), *self.factors.shape)), (self._eta, self._slopes)
        kernels.node_shares(self._starts, probabilities, self.factors, shares[0])
        shares[1:] = self.rule.weights[:, None]
        kernels.regress(
            self._rows, *given, self._ratios, self.rule.nodes, shares, self.records, out
        )
        if count := len(self._family.parameters):
            out[:, -count:, self.records] = [self._scores(share).T for share in shares]

    def _scores(self, shares: Floats) -> Floats:
        probabilities = self._ratios * (shares / (shares * self.factors).sum(axis=0))
        by_node = (array.reshape(-1, len(self.records)) for array in (self._eta, probabilities))
        return self._family.scores(self._rows[kernels.Y], *by_node)


def described(
    y: Floats,
    copies: Floats,
    eta: Floats,
    sites: Sites,
    *,
    noise: Floats,
    loadings: Floats,
    firsts: Mask,
) -> Floats:
    """The rows that `kernels` names, from each record's m, √s and (records, directions) a."""
    return np.vstack([y, copies, eta, noise, sites.slope(eta), sites.weights, firsts, loadings.T])


def grids(family: Family, rows: Floats, starts: Ints, counts: Sequence[Ints]) -> Iterator[NodeGrid]:
    """All the units, as many at a time as stay in cache.

    `rows` are the records, `described`, with each cell's together. `counts` has each unit's
    number of nodes for each direction of ξ, and last for ε.
    """
    shape, sizes = [_COUNTS[-1] + 1] * len(counts), np.diff(starts)
    kinds = np.ravel_multi_index(counts, shape)
    for kind in np.flatnonzero(np.bincount(kinds)):
        own = list(map(int, np.unravel_index(kind, shape)))
        alike = np.flatnonzero(kinds == kind)
        ends = np.append(0, np.cumsum(sizes[alike]))
        for some in level_slices(ends, max(_BATCH_NUMBERS // int(np.prod(own)), 1)):
            yield NodeGrid(family, rows, starts, alike[some], own)
