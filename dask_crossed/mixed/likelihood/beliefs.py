"""The posteriors of the other groups' levels, as far as they are not Gaussian.

A level's cells are in many shards. So in one round each cell c sends the level a *message*: at each
node of the level's standardised effect ξ, the log of the cell's tilted density over the Gaussian
with the same mean and variance. In the next round the level's *belief* is

    b(ξ) ∝ N(ξ) exp(λξ + Σ_c message_c(ξ))

where λ makes the mean 0, as the working model finds the means. −2 log of the normalising constant
is what integrating the level adds to the deviance (Opper, Paquet and Winther, 2013).
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import interpolate

from dask_crossed.arrays import Codes, Floats, Ints, Mask
from dask_crossed.mixed.likelihood.deviance import Profile
from dask_crossed.mixed.likelihood.families import Family
from dask_crossed.mixed.likelihood.quadrature import gauss_hermite, level_counts
from dask_crossed.solvers.blocks import (
    EffectsLayout,
    Woodbury,
    outer_products,
    times,
    woodbury_by_group,
)
from dask_crossed.symmetric import inverse, square_root

# Taking a level of posterior variance v as Gaussian biases its group's variance Γ by up to v² / 2Γ
# of itself. The level is *wide*, and integrated, if that is above the first share; or above the
# second, with two nested groups.
_BIAS, _NESTED_BIAS = 5e-3, 1e-5
_LOGISTIC = np.pi / np.sqrt(3)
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

    def settled(self, messages: Floats) -> "_Settled":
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
        return _Settled(self, log_ratios, variances, deviance, moves)

    def resumed(self, earlier: "_Settled | None") -> Self:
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


class _Settled(NamedTuple):
    """Log b / N at each node; each level's Var(ξ); and their part of the `Corrections`."""

    beliefs: Beliefs
    log_ratios: Floats
    variances: Floats
    deviance: float
    moves: float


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


class Corrections(NamedTuple):
    """What a round's messages add to the working model's gradient in each Γ_k, and deviance.

    Attributes
    ----------
    variances
        The `Linearisation`'s.
    moves
        The sum of how far each belief has moved, in the units of a round's residual.
    """

    gradients: list[Floats]
    deviance: float
    variances: Floats
    moves: float


@dataclass
class OtherLevels:
    """Keeps the beliefs from one round to the next."""

    layout: EffectsLayout
    nested: Collection[tuple[int, int]]
    _grams: list[Floats] = field(default_factory=list)
    _settled: dict[int, _Settled] = field(default_factory=dict)

    @property
    def is_nested(self) -> bool:
        """Whether there is one other group, and the absorbed one is nested in it."""
        return len(self.layout) == 1 and (0, 1) in self.nested

    def beliefs(
        self, variances: Floats, roots: Sequence[Floats], family: Family, is_final: bool
    ) -> list[Beliefs]:
        """Those of the wide levels, given the banded V, and the roots of all the groups' Γ.

        A final round has the narrow ones too.
        """
        found, (absorbed_root, *roots) = [], roots
        # Nested levels blur the likelihood as its own noise does, so parents need fewer nodes.
        blur = self.is_nested * np.linalg.eigvalsh(absorbed_root)[0] * family.sharpness / _LOGISTIC
        groups = zip(self.layout.blocks(variances), self._grams, roots, strict=True)
        for k, (blocks, grams, root) in enumerate(groups):
            axes, duals = self._axes(k, blocks, grams)
            widths, pulls = (axes**2).sum(axis=1), _pulls(Woodbury(grams, root), duals)
            bias = widths * (pulls * axes).sum(axis=1) * family.sharpness**2 / 2
            counts = level_counts(
                np.sqrt(widths / (1 + blur**2)), family, 1.5 if self.is_nested else 1
            )
            is_wide: Mask = (bias > (_NESTED_BIAS if self.is_nested else _BIAS)) & (counts > 3)
            if is_wide.any():
                wide = Beliefs(k, counts * is_wide, axes, duals)
                found.append(wide.resumed(self._settled.get(k)))
            if is_final and (is_narrow := ~is_wide & (counts > 3)).any():
                found.append(Beliefs(k, counts * is_narrow, axes, duals))
        return found

    def _axes(self, k: int, variances: Floats, grams: Floats) -> tuple[Floats, Floats]:
        """The axis along which each level's records tell most, and its dual."""
        if variances.shape[1] == 1:
            axes = np.sqrt(np.maximum(variances[:, 0], 0))
            return axes, np.divide(1, axes, out=np.zeros(axes.shape), where=axes > 0)
        axes, told = (array[..., -1] for array in directions(variances, grams))
        axes, told = axes * (told[:, None] > 1e-12), np.maximum(told[:, None], 1e-12)
        if earlier := self._settled.get(k):  # whose skew must keep its sign
            axes *= np.where((axes * earlier.beliefs.duals).sum(axis=1, keepdims=True) < 0, -1, 1)
        return axes, (grams @ axes[:, :, None])[:, :, 0] / told

    def corrections(
        self, profile: Profile, beliefs: Sequence[Beliefs], messages: Messages
    ) -> Corrections:
        """Take in a round's messages.

        Levels that overlap, as teachers and their school do, would each claim the same information.
        So their variances alone are scaled to give the true total of their leverages.
        """
        system, covariances = profile.system, profile.parameters.by_group(profile.covariance)[1:]
        self._grams = system.schur_diagonal
        alone = woodbury_by_group(self._grams, list(map(square_root, covariances)))
        traces = [of_group.mean(axis=0) for of_group in system.traces()]
        claimed = sum(float(np.vdot(group.variances, group.grams)) for group in alone)
        true = sum(float(np.vdot(*pair)) for pair in zip(covariances, traces, strict=True))
        scale = min(max(true, 0) / claimed, 1) if claimed > 0 else 1

        settled = list(map(Beliefs.settled, beliefs, messages.shapes))
        self._settled = {s.beliefs.group: s for s in settled if s.beliefs.probabilities is not None}
        gradients, variances = [], []
        for k, excess in enumerate(self.layout.blocks(messages.precisions)):
            makers, own = alone[k].residual_makers, alone[k].variances
            # Far from the fixed point the excess can be too large to be taken to first order.
            excess /= np.maximum(2 * np.linalg.norm(times(own, excess), axis=(1, 2)), 1)[
                :, None, None
            ]
            variances.append(scale * (own - times(own, times(excess, own))))
            overlap = traces[k] @ inverse(times(makers, self._grams[k]).sum(axis=0))
            gradient = (
                overlap @ outer_products(times(makers, excess), makers).sum(axis=0) @ overlap.T
            )
            if found := self._settled.get(k):
                pulls = scale * _pulls(alone[k], found.beliefs.duals)
                gradient -= (pulls.T * (found.variances - 1)) @ pulls
            gradients.append(gradient)
        deviance = sum(some.deviance for some in settled)
        moves = sum(some.moves for some in settled)
        return Corrections(gradients, deviance, self.layout.banded(variances), moves)


def directions(variances: Floats, grams: Floats) -> tuple[Floats, Floats]:
    """For each level, a root of V; and the share that the data tell along each column, rising."""
    values, vectors = np.linalg.eigh(variances)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    told, vectors = np.linalg.eigh(roots.mT @ grams @ roots)
    return roots @ vectors, np.clip(told, 0, 1)


def _pulls(alone: Woodbury, duals: Floats) -> Floats:
    """Γ⁻¹ times the axes, which this gives even if Γ is singular."""
    return times(alone.residual_makers, duals[:, :, None])[:, :, 0]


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
    else:  # only far from the fixed point, where a Gaussian serves better
        return 0 * log_ratios, np.ones(len(means)), np.zeros(len(means))
    log_constants = np.log(totals) + peaks[:, 0]
    return log_ratios - log_constants[:, None], variances, log_constants


@cache
def _resampling(count: int, new_count: int) -> Floats:
    """Turns a row of values at the nodes of one rule into those at another's, by a spline."""
    nodes, new_nodes = (gauss_hermite(n).nodes[:, 0] for n in (count, new_count))
    spline = interpolate.CubicSpline(nodes, np.eye(count))
    return np.asarray(spline(np.clip(new_nodes, nodes[0], nodes[-1])).T)
