"""What a fitted model keeps for each level of a group: its effects, and how they may err."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats, Ints, slices
from dask_crossed.solvers.blocks import LevelVariances, combined, times

# The names of the fields of `LevelEffects` in the saved format.
_SAVED_NAMES = "effects", "variances", "alone", "carried", "inherited", "count", "parents"


class LevelEffects(NamedTuple):
    """For some levels, in the units of η. All but `variances` are for the whitened columns.

    Attributes
    ----------
    effects
        (levels, d, 1).
    variances
        (levels, d, 1): those of the effects on the given columns, given the coefficients.
    alone
        (levels, d, d): the effects' covariance, were the other levels' known.
    fixed_loadings
        (levels, d, p): how far the effects make up for an error in each whitened coefficient.
    parent_loadings
        (levels, d, m): the same for the effects of the groups in which this one is nested.
    counts
        (levels, 1, 1): how many records each has.
    parents
        (levels, groups, 2): its level in each of those groups, as `halves` of the label's word.
    """

    effects: Floats
    variances: Floats
    alone: Floats
    fixed_loadings: Floats
    parent_loadings: Floats
    counts: Floats
    parents: Floats

    def packed(self) -> Floats:
        """A row of numbers for each level."""
        return np.hstack([part.reshape(len(part), part.shape[1] * part.shape[2]) for part in self])


def through(z: Floats, blocks: Floats) -> Floats:
    """Each record's columns times its level's block."""
    return np.asarray(np.einsum("ra,rab->rb", z, blocks))


def halves(words: Ints) -> Floats:
    """The upper and lower 32 bits of each word, which floats hold exactly, in a last axis."""
    return np.stack([words >> 32, words & 0xFFFFFFFF], axis=-1).astype(float)


def whole_words(both: Floats) -> Ints:
    """The reverse of `halves`."""
    return np.asarray(both[..., 0].astype(np.int64) << 32 | both[..., 1].astype(np.int64))


@dataclass(frozen=True)
class TableLayout:
    """The d, p and m of a group's table.

    Attributes
    ----------
    n_parents, has_counts
        A model that 0.3.0 or an earlier release fitted has neither `parents` nor `counts`.
    """

    width: int
    n_fixed: int
    n_parent_effects: int
    n_parents: int
    has_counts: bool = True

    @property
    def _shapes(self) -> list[tuple[int, int]]:
        sizes = 1, 1, self.width, self.n_fixed, self.n_parent_effects
        return [*((self.width, size) for size in sizes), (+self.has_counts, 1), (self.n_parents, 2)]

    @property
    def names(self) -> list[str]:
        fields = zip(_SAVED_NAMES, self._shapes, strict=True)
        return [f"{name}_{i}" for name, (a, b) in fields for i in range(a * b)]

    def unpacked(self, table: Floats) -> LevelEffects:
        """Views of the table."""
        places = zip(slices(a * b for a, b in self._shapes), self._shapes, strict=True)
        return LevelEffects(*(table[:, at].reshape(len(table), *shape) for at, shape in places))


@dataclass(frozen=True)
class Tabulator:
    """Makes a group's table, given its Γ, what whitens its columns, and σ.

    Attributes
    ----------
    coefficient_root
        A root of the coefficients' covariance, where this model alone would make it the identity.
    """

    covariance: Floats
    whitener: Floats
    sigma: float
    coefficient_root: Floats | None

    def table(
        self,
        sums: Floats,
        variances: LevelVariances,
        counts: Ints,
        parent_loadings: Floats,
        parent_words: Ints,
    ) -> Floats:
        """`sums` are each level's [F_x e], as in `scores`."""
        effects = times(self.sigma * self.covariance, sums)
        given = (times(self.whitener, variances.conditional) * self.whitener).sum(2, keepdims=True)
        # Rounding and probes must not give a variance to an effect that is exactly 0.
        prior = np.diag(self.whitener @ self.covariance @ self.whitener.T)[:, None]
        loadings = effects[:, :, :-1]
        if self.coefficient_root is not None:
            loadings = combined(loadings, self.coefficient_root)
        return LevelEffects(
            effects=effects[:, :, -1:],
            variances=self.sigma**2 * np.clip(given, 0, prior),
            alone=self.sigma**2 * variances.alone,
            fixed_loadings=loadings,
            parent_loadings=parent_loadings,
            counts=counts[:, None, None].astype(float),
            parents=halves(parent_words),
        ).packed()
