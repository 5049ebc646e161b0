"""The client's part in integrating the other groups: which levels get `Beliefs`, and what they add.

For one level, C is its block of the Schur complement, V = (C + Γ⁻¹)⁻¹ its variance if all the other
levels' effects were known, and R = I − CV.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats, Mask
from dask_crossed.mixed.likelihood.beliefs import Beliefs, Settled
from dask_crossed.mixed.likelihood.deviance import Profile
from dask_crossed.mixed.likelihood.families import Family
from dask_crossed.mixed.likelihood.messages import Messages
from dask_crossed.mixed.likelihood.quadrature import level_counts
from dask_crossed.solvers.blocks import (
    EffectsLayout,
    Woodbury,
    outer_products,
    times,
    woodbury_by_group,
)
from dask_crossed.symmetric import inverse, roots_of, square_root

# Taking a level of posterior variance v as Gaussian biases its group's variance Γ by up to v² / 2Γ
# of itself. The level is *wide*, and integrated, if that is above the first share; or above the
# second, with two nested groups.
_BIAS, _NESTED_BIAS = 5e-3, 1e-5
# The standard deviation of the logit's noise.
_LOGISTIC = np.pi / np.sqrt(3)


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
    _settled: dict[int, Settled] = field(default_factory=dict)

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
        """Take in a round's messages."""
        system, covariances = profile.system, profile.parameters.by_group(profile.covariance)[1:]
        self._grams = system.schur_diagonal
        alone = woodbury_by_group(self._grams, list(map(square_root, covariances)))
        traces = [of_group.mean(axis=0) for of_group in system.traces()]
        scale = _leverage_scale(alone, covariances, traces)
        settled = list(map(Beliefs.settled, beliefs, messages.shapes))
        self._settled = {s.beliefs.group: s for s in settled if s.beliefs.probabilities is not None}
        gradients, variances = [], []
        for k, sent in enumerate(self.layout.blocks(messages.precisions)):
            own, excess = alone[k].variances, _bounded(alone[k], sent)
            variances.append(scale * (own - times(own, times(excess, own))))
            gradients.append(_excess_gradient(alone[k], excess, traces[k]))
            if found := self._settled.get(k):
                # The gradient has −Γ⁻¹VΓ⁻¹, and a belief changes V by axis axisᵀ (Var ξ − 1).
                pulls = scale * _pulls(alone[k], found.beliefs.duals)
                gradients[k] -= (pulls.T * (found.variances - 1)) @ pulls
        deviance = sum(some.deviance for some in settled)
        moves = sum(some.moves for some in settled)
        return Corrections(gradients, deviance, self.layout.banded(variances), moves)


def _leverage_scale(
    alone: list[Woodbury], covariances: list[Floats], traces: list[Floats]
) -> float:
    """What makes Σ tr(VC) the true total of the leverages, Σ tr(Γ ZᵀV⁻¹Z).

    Levels that overlap, as teachers and their school do, would each claim the same information.
    """
    claimed = sum(float(np.vdot(group.variances, group.grams)) for group in alone)
    true = sum(float(np.vdot(*pair)) for pair in zip(covariances, traces, strict=True))
    return min(max(true, 0) / claimed, 1) if claimed > 0 else 1


def _bounded(alone: Woodbury, excess: Floats) -> Floats:
    """Far from the fixed point, an excess of precision can be too large for the first order."""
    sizes = np.linalg.norm(times(alone.variances, excess), axis=(1, 2), keepdims=True)
    return np.asarray(excess / np.maximum(2 * sizes, 1))


def _excess_gradient(alone: Woodbury, excess: Floats, traces: Floats) -> Floats:
    """Σ R excess Rᵀ, shrunk on both sides as the overlap with other groups shrinks Σ RC."""
    makers = alone.residual_makers
    overlap = traces @ inverse(times(makers, alone.grams).sum(axis=0))
    return np.asarray(
        overlap @ outer_products(times(makers, excess), makers).sum(axis=0) @ overlap.T
    )


def directions(variances: Floats, grams: Floats) -> tuple[Floats, Floats]:
    """For each level, a root of V; and the share that the data tell along each column, rising."""
    roots = roots_of(variances)
    told, vectors = np.linalg.eigh(roots.mT @ grams @ roots)
    return roots @ vectors, np.clip(told, 0, 1)


def _pulls(alone: Woodbury, duals: Floats) -> Floats:
    """Γ⁻¹ times the axes, which this gives even if Γ is singular."""
    return times(alone.residual_makers, duals[:, :, None])[:, :, 0]
