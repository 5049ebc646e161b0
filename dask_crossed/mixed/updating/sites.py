"""Gaussian stand-ins for the likelihoods of new records, by expectation propagation.

A record's *site* has the log-density slope · (η − at) − weight · (η − at)² / 2. With q the normal
posterior of η that the sites give, the *tilted* distribution has the true likelihood in the site's
place: π(η) ∝ q(η) p(y | η) / site(η). With g = ∂ log p / ∂η, the next site is

    at = E η        slope = E g        weight = −Cov(g, η) / Var η

under π. Once the sites stop moving, q has the mean and the variance of π, by Stein's identity.
See Minka (2001). Unlike a fit's `Sites`, these last from round to round, and so are kept about a
point near the mean, where a huge weight costs no digits.
"""

from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.likelihood.families import Family, Unbounded
from dask_crossed.mixed.likelihood.quadrature import gauss_hermite, node_counts

# A working response is divided by the root of its weight.
_LEAST_WEIGHT = 1e-12
# A regression needs η to vary, even where every group's variance is 0.
_LEAST_VARIANCE = 1e-14
_BATCH_NUMBERS = 1 << 16


class RecordSites(NamedTuple):
    """One for each record. The slopes and weights allow for the prior weights."""

    at: Floats
    slopes: Floats
    weights: Floats

    def towards(self, other: "RecordSites", share: float) -> "RecordSites":
        """Part of the way to the other sites, in their natural parameters."""
        slopes = self.slopes - self.weights * (other.at - self.at)
        weights = self.weights + share * (other.weights - self.weights)
        return RecordSites(other.at, slopes + share * (other.slopes - slopes), weights)


def tangent_sites(family: Family, y: Floats, copies: Floats, eta: Floats) -> RecordSites:
    """Those of Newton's method, which lead to the mode."""
    slopes, weights = family.newton(y, eta)
    return RecordSites(eta, copies * slopes, np.maximum(copies * weights, _LEAST_WEIGHT))


def tilted_sites(
    family: Family, y: Floats, copies: Floats, sites: RecordSites, eta: Floats, variances: Floats
) -> tuple[RecordSites, Floats]:
    """The next sites, given q's means and variances; and Pearson's sums.

    Those are Σ c, Σ c t and Σ c t² for counts and amounts, where c is a record's copies and t its
    E (y − μ)² / Var(y | η). Under the model, t is 1 on average.
    """
    deviations = np.sqrt(np.maximum(variances, _LEAST_VARIANCE / (1 + sites.weights)))
    # π has the prior's tail on one side, which is longer than q's.
    counts = node_counts(deviations, family, refinement=1.5)
    found, pearson = np.empty((3, len(y))), np.zeros(3)
    for count in np.unique(counts).tolist():
        nodes, node_weights = gauss_hermite(count)
        alike, step = np.flatnonzero(counts == count), _BATCH_NUMBERS // count
        for some in np.split(alike, range(step, len(alike), step)):
            moves = nodes * deviations[some]
            log_density, g = family.log_density(y[some], eta[some] + moves)
            gap = eta[some] - sites.at[some] + moves
            logs = copies[some] * log_density
            logs -= gap * (sites.slopes[some] - sites.weights[some] * gap / 2)
            shares = node_weights[:, None] * np.exp(logs - logs.max(axis=0))
            shares /= shares.sum(axis=0)
            mean, slope = (shares * moves).sum(axis=0), (shares * g).sum(axis=0)
            spread = shares * (moves - mean)
            variance = np.maximum((spread * (moves - mean)).sum(axis=0), 1e-300)
            weight = -(spread * (g - slope)).sum(axis=0) / variance
            found[:, some] = eta[some] + mean, copies[some] * slope, copies[some] * weight
            if isinstance(family, Unbounded):
                at = eta[some] + moves
                t = (shares * (y[some] - family.mean(at)) ** 2 / family.variance(at)).sum(axis=0)
                pearson += np.array([t**0, t, t * t]) @ copies[some]
    return RecordSites(found[0], found[1], np.maximum(found[2], _LEAST_WEIGHT)), pearson
