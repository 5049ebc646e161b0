"""The posteriors of the other groups' levels, as far as they are not Gaussian.

A level's cells are in many shards. So in one round each cell c sends the level a *message*: at each
node of the level's standardised effect ξ, the log of the cell's tilted density over the Gaussian
with the same mean and variance. In the next round the level's *belief* is

    b(ξ) ∝ N(ξ) exp(λξ + Σ_c message_c(ξ))

where λ makes the mean 0, as the working model finds the means. −2 log of the normalising constant
is what integrating the level adds to the deviance (Opper, Paquet and Winther, 2013).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import interpolate

from dask_crossed.arrays import Codes, Floats, Ints
from dask_crossed.mixed.likelihood.quadrature import gauss_hermite

_MEAN_TOLERANCE, _MAX_STEPS = 1e-7, 50


@dataclass(frozen=True)
class Beliefs:
    """Those of some levels of one group. A level's ξ is one direction of its effects.

    Attributes
    ----------
    counts
        For each level of the group, its number of nodes, which is 0 if it is not among these.
    axes, duals
        (levels, d): Cov(effects, ξ); and the weights that make ξ of the effects.
    probabilities
        Those of the nodes, level after level. None if only the messages are wanted.
    """

    group: int
    counts: Ints
    axes: Floats
    duals: Floats
    probabilities: Floats | None = None

    @cached_property
    def starts(self) -> Ints:
        return np.append(0, np.cumsum(self.counts))

    def places(self, levels: Ints | Codes) -> Ints:
        """(levels, nodes): where those of some levels with the same count are."""
        return np.asarray(self.starts[levels, None] + np.arange(self.counts[levels[0]]))

    def alike(self) -> Iterator[Ints]:
        """The levels that have nodes, count by count."""
        for count in np.unique(self.counts[self.counts > 0]):
            yield np.flatnonzero(self.counts == count)

    def settled(self, messages: Floats) -> "Settled":
        """The beliefs that these sums of messages give."""
        log_ratios, variances = np.empty(len(messages)), np.ones(len(self.counts))
        deviance, moves = 0.0, 0.0
        for levels in self.alike():
            at = self.places(levels)
            log_ratios[at], variances[levels], log_constants = _centred(messages[at])
            deviance -= 2 * float(log_constants.sum())
            if self.probabilities is not None:
                before = self.probabilities[at] @ gauss_hermite(at.shape[1]).nodes[:, 0] ** 2
                deviations = np.linalg.norm(self.axes[levels], axis=1)
                moves += float(abs(variances[levels] - before) @ deviations) / 2
        return Settled(self, log_ratios, variances, deviance, moves)

    def resumed(self, earlier: "Settled | None") -> Self:
        """With the probabilities that an earlier round found, on whatever nodes it had."""
        probabilities = np.empty(self.starts[-1])
        for levels in self.alike():
            at = self.places(levels)
            log_ratios = np.zeros(at.shape)
            before = earlier.beliefs.counts[levels] if earlier else np.zeros(1, int)
            for count in np.unique(before[before > 0]):
                assert earlier
                known = earlier.log_ratios[earlier.beliefs.places(levels[before == count])]
                log_ratios[before == count] = known @ _resampling(int(count), at.shape[1])
            probabilities[at] = np.exp(_centred(log_ratios)[0]) * gauss_hermite(at.shape[1]).weights
        return replace(self, probabilities=probabilities)


class Settled(NamedTuple):
    """Log b / N at each node; each level's Var(ξ); and their part of the `Corrections`."""

    beliefs: Beliefs
    log_ratios: Floats
    variances: Floats
    deviance: float
    moves: float


def _centred(log_ratios: Floats) -> tuple[Floats, Floats, Floats]:
    """Add to each row the line that makes it a density's log over N, whose mean is 0.

    Returns those, the variances, and the logarithms of the normalising constants.
    """
    rule = gauss_hermite(log_ratios.shape[1])
    nodes, log_ratios = rule.nodes[:, 0], log_ratios.copy()
    for _ in range(_MAX_STEPS):
        peaks = (log_ratios + np.log(rule.weights)).max(axis=1, keepdims=True)
        ratios = np.exp(log_ratios - peaks)
        totals, means, squares = (ratios @ (rule.weights * nodes**j) for j in range(3))
        means, variances = means / totals, squares / totals - (means / totals) ** 2
        if abs(means).max() < _MEAN_TOLERANCE:
            break
        log_ratios -= np.outer(np.clip(means / (variances + 1e-3), -2, 2), nodes)
    # A row fails only far from the fixed point, where a Gaussian serves better.
    has_failed = ~(abs(means) < _MEAN_TOLERANCE)
    log_constants = np.log(totals) + peaks[:, 0]
    log_ratios[has_failed], variances[has_failed], log_constants[has_failed] = 0, 1, 0
    return log_ratios - log_constants[:, None], variances, log_constants


@cache
def _resampling(count: int, new_count: int) -> Floats:
    """Turns a row of values at the nodes of one rule into those at another's, by a spline."""
    nodes, new_nodes = (gauss_hermite(n).nodes[:, 0] for n in (count, new_count))
    spline = interpolate.CubicSpline(nodes, np.eye(count))
    return np.asarray(spline(np.clip(new_nodes, nodes[0], nodes[-1])).T)
