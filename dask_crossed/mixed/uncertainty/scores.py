"""The scores of records and of levels, of which the sandwich is made.

Everything is in the likelihood's `combinations`, where the coefficients' bread is the identity and
their model-based covariance is too. A score has a coefficients' part ψ and a variances' part t:

    record r:   ψ = x̃ ε            t = ε² − h_r, for the residual
    level l:    ψ = F_xᵀ Γ e       t = eᵀE_s e − tr(E_s h_l), for each of its group's parameters

Here x̃ and ε are the record's rows of V⁻¹X and Py, F_x and e their sums over the level, and h is
what the square should be. A level's vector is its own score, plus those of its records and of the
levels nested in it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.solvers.blocks import outer_products, times


class LevelSums(NamedTuple):
    """Sums over a group's levels.

    Attributes
    ----------
    outer
        The outer product of each level's vector with itself.
    fourth
        The fourth powers of each level's influence on each reported variance.
    expected
        What the model expects of ttᵀ, for the group's own parameters.
    slopes
        F_xᵀE_sF_x for each of those, by which the coefficients' covariance grows with it.
    """

    outer: Floats
    fourth: Floats
    expected: Floats
    slopes: Floats


@dataclass(frozen=True)
class LevelScorer:
    """Forms the scores of one group's levels.

    Attributes
    ----------
    covariance
        The group's Γ.
    basis, places
        The group's E_s, and where their t are in a vector.
    influence
        Turns the t of a vector into changes of the reported variances.
    coefficient_jacobian
        J = ∂β / ∂θ, in a generalised model, whose β moves with the parameters θ. The score with β
        profiled out is then t + 2Jᵀψ, as t is on the scale of the deviance.
    """

    covariance: Floats
    basis: Floats
    places: np.ndarray
    influence: Floats
    reml: bool
    coefficient_jacobian: Floats | None

    @property
    def n_parameters(self) -> int:
        return int(self.influence.shape[1])

    def expected(self, sums: Floats, precision: Floats) -> Floats:
        """h_l, from [F_x e] and Z_lᵀV⁻¹Z_l."""
        fixed = sums[:, :, :-1]
        return precision - outer_products(fixed, fixed) if self.reml else precision

    def own_scores(self, sums: Floats, precision: Floats) -> Floats:
        """Each level's [ψ t], without those of its records."""
        fixed, residual = sums[:, :, :-1], sums[:, :, -1:]
        scores = np.zeros((len(sums), fixed.shape[2] + self.n_parameters))
        scores[:, : fixed.shape[2]] = (fixed * times(self.covariance, residual)).sum(axis=1)
        excess = outer_products(residual, residual) - self.expected(sums, precision)
        scores[:, fixed.shape[2] + self.places] = np.tensordot(excess, self.basis, ((1, 2), (1, 2)))
        return scores

    def level_sums(self, vectors: Floats, sums: Floats, precision: Floats) -> LevelSums:
        (n, d, p), basis = sums[:, :, :-1].shape, self.basis
        if self.coefficient_jacobian is not None:
            through_beta = 2 * vectors[:, :p] @ self.coefficient_jacobian
            vectors = np.hstack([vectors[:, :p], vectors[:, p:] + through_beta])
        squares = (vectors[:, p:] @ self.influence.T) ** 2
        h = self.expected(sums, precision).reshape(n, d * d)
        fixed = sums[:, :, :-1].reshape(n, d * p)
        products = (h.T @ h).reshape(d, d, d, d)
        return LevelSums(
            outer=vectors.T @ vectors,
            fourth=(squares * squares).sum(axis=0),
            expected=2 * np.einsum("sab,bcda,tcd->st", basis, products, basis, optimize=d > 2),
            slopes=np.tensordot(basis, (fixed.T @ fixed).reshape(d, p, d, p), ((1, 2), (0, 2))),
        )


def with_records(own: Floats, of_records: Floats, n_fixed: int) -> Floats:
    """Add the sums of the records' scores, in place. Any t of theirs come last in a vector."""
    own[:, :n_fixed] += of_records[:, :n_fixed]
    own[:, own.shape[1] - of_records.shape[1] + n_fixed :] += of_records[:, n_fixed:]
    return own
