"""Case-deletion scores, which show how a level moves the variances of the groups that it crosses.

With clicks or counts, films differ more for a keen user than for an idle one, which is Tukey's
non-additivity. And a noisy user who rates rare films makes those seem to differ. So the films'
variance depends on which users were drawn, and no film's score shows it. Each record therefore gets
the score of its likelihood given its film's other records, with the other groups' effects taken as
known. In the terms of `scores` and of `Woodbury`:

    d = 1 − zᵀAz        c = Rz / d        ẽ = e − cε, the level's e without the record

    t = ε² − 1 / (1 + Σ_groups (1 / d − 1)), as each group's error in predicting the record adds

    u_s = 2ε cᵀE_s ẽ + cᵀE_s c t        u_σ = t / d − Σ_s θ_s u_s

Its deletion score is the efficient score: u_s less its regression on u_σ. Summed over a user's
records, it is that user's pull on the films' variance. These scores come last in every vector.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from dask_crossed.arrays import Codes, Floats, writable
from dask_crossed.mixed.likelihood.deviance import Profile, Score
from dask_crossed.mixed.uncertainty.sandwich import variance_breads
from dask_crossed.mixed.uncertainty.shard_scores import RecordScores, ResidualScores
from dask_crossed.records.coding import RecordChunk
from dask_crossed.solvers.blocks import Woodbury, flat, woodbury_by_group
from dask_crossed.solvers.kernels.records import add_to_levels, take_from_records
from dask_crossed.symmetric import square_root


@dataclass(frozen=True)
class Deletion:
    """Which parameters of a linear model have deletion scores, and how those move the estimates.

    Attributes
    ----------
    information
        The deviance's Hessian in the parameters of σ²Γ and in σ², each over σ².
    crossed
        The groups' `crossing`.
    """

    profile: Profile
    information: Floats
    crossed: Floats

    @cached_property
    def places(self) -> np.ndarray:
        """The parameters of the groups that cross any other."""
        return np.flatnonzero(self.crossed[self.profile.parameters.owners].any(axis=1))

    @cached_property
    def breads(self) -> Floats:
        """The `variance_breads`, extended: a part has the bread of each group that it crosses."""
        own, count = variance_breads(self.profile.parameters, self.information), len(self.places)
        breads = np.pad(own, ((0, 0), (0, count), (0, count)))
        of_groups, size = own[:-1, self.places][:, :, self.places], len(self.information)
        breads[:-1, size:, size:] = np.tensordot(self.crossed, of_groups, 1)
        return breads

    @property
    def jacobian(self) -> Floats:
        """From a bread times a vector to the parameters. σ² gives way as a variance grows."""
        identity = np.eye(len(self.information))
        moves = identity[:, self.places]
        moves[-1] = -self._regression[self.places]
        return np.hstack([identity, moves])

    @property
    def _regression(self) -> Floats:
        return np.asarray(self.information[:-1, -1] / self.information[-1, -1])

    def record_scores(self, score: Score) -> RecordScores:
        """It takes one pass."""
        profile, parameters = self.profile, self.profile.parameters
        residual = ResidualScores.of(profile, score)
        if not len(self.places):
            return residual
        theta, owners = parameters.vector(profile.covariance), parameters.owners
        roots = list(map(square_root, parameters.by_group(profile.covariance)[1:]))
        others = woodbury_by_group(profile.equations.products.grams, roots)
        return _DeletionScores(
            residual=residual,
            groups=[
                _Group(k, parameters.of_group(k), theta[owners == k], self._regression[owners == k])
                for k in np.unique(owners[self.places]).tolist()
            ],
            residual_makers=profile.equations.layout.banded([g.residual_makers.mT for g in others]),
            sums=profile.system.sums @ profile.combinations[:, -1:],
        )


class _Group(NamedTuple):
    """A group's place, and for each of its parameters E_s, θ_s and the slope of u_s on u_σ."""

    place: int
    basis: Floats
    theta: Floats
    regression: Floats


@dataclass(frozen=True)
class _DeletionScores:
    """Each record's score for σ², and then its deletion scores.

    Attributes
    ----------
    residual_makers, sums
        For the other groups' levels, Rᵀ banded, and e.
    """

    residual: ResidualScores
    groups: Sequence[_Group]
    residual_makers: Floats
    sums: Floats

    @property
    def width(self) -> int:
        return 1 + sum(len(group.basis) for group in self.groups)

    def __call__(
        self, values: Floats, chunk: RecordChunk, woodbury: Woodbury, *, residuals: Floats
    ) -> Floats:
        epsilon, kept = residuals[:, None].copy(), []
        for k, (codes, z) in enumerate(zip(chunk.codes, chunk.z, strict=True)):
            az = _times_z(codes, z, self.residual.variances if k else flat(woodbury.variances))
            leverage = az if z is None else np.einsum("ra,ra->r", az, z)[:, None]
            kept.append(np.maximum(1 - leverage, np.finfo(float).eps))
        # The t of `ResidualScores` errs by more than ε² itself where a leverage is nearly 1.
        t = epsilon * epsilon - 1 / (1 + sum(1 / d - 1 for d in kept))
        own_sums = np.zeros((len(flat(woodbury.variances)), 1))
        add_to_levels(chunk.codes[0], chunk.z[0], epsilon, own_sums)
        absorbed = flat(woodbury.residual_makers.mT), own_sums
        columns = [self.residual(values, chunk, woodbury, residuals=residuals)]
        for k, basis, theta, regression in self.groups:
            residual_makers, sums = (self.residual_makers, self.sums) if k else absorbed
            codes, d = chunk.codes[k], kept[k]
            c = _times_z(codes, chunk.z[k], residual_makers) / d
            e = sums[codes[:, None] + np.arange(c.shape[1]), 0]
            right = 2 * epsilon * (e - c * epsilon) + c * t
            u = np.stack([np.einsum("ra,ra->r", np.dot(c, each), right) for each in basis], axis=1)
            columns.append(u - (t / d - np.dot(u, theta)[:, None]) * regression)
        return np.hstack(columns)

    def meat(self, values: Floats, chunk: RecordChunk, scores: Floats) -> Floats:
        """The deletion scores go by cell, as two records of one cell each count their product."""
        meat, (cells, n_cells) = scores.T @ scores, _cells(chunk.codes)
        if n_cells < len(scores):
            sums, first = np.zeros((n_cells, len(meat))), len(meat) - self.width + 1
            add_to_levels(cells, None, scores, sums)
            meat[first:] = sums[:, first:].T @ sums
            meat[:, first:] = meat[first:].T
        return meat


def _times_z(codes: Codes, z: Floats | None, blocks: Floats) -> Floats:
    """Each record's zᵀ times its level's block."""
    rows = np.zeros((len(codes), 1 if z is None else z.shape[1]))
    take_from_records(codes, z, writable(blocks), rows)
    return -rows


def _cells(codes: Sequence[Codes]) -> tuple[Codes, int]:
    """Number the cells, which are the sets of records that share every level, and count them."""
    cells = codes[0].astype(np.int64)
    for more in codes[1:]:
        cells = pd.factorize(cells * (int(more.max(initial=0)) + 1) + more)[0]
    return cells.astype(np.int32), int(cells.max(initial=-1)) + 1
