"""The covariances of the random effects, as one block-diagonal matrix and as a vector."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, combinations_with_replacement

import numpy as np

from dask_crossed.arrays import Floats, slices
from dask_crossed.symmetric import spectral

_SINGULAR = 1e-11


class Parameters:
    """Γ has a block for each term, given the widths of each group's terms.

    Attributes
    ----------
    groups, terms
        Where each is in Γ.
    basis
        Orthonormal symmetric matrices E_s, with Γ = Σ θ_s E_s.
    owners
        The group of each θ_s.
    """

    def __init__(self, widths: Sequence[Sequence[int]]) -> None:
        self.widths = widths
        self.groups = slices(map(sum, widths))
        self.terms = slices(chain(*widths))
        self.size = self.terms[-1].stop
        entries = [
            pair
            for term in self.terms
            for pair in combinations_with_replacement(range(term.start, term.stop), 2)
        ]
        self.basis = np.zeros((len(entries), self.size, self.size))
        for s, (i, j) in enumerate(entries):
            self.basis[s, i, j] = self.basis[s, j, i] = 1 if i == j else 0.5**0.5
        stops = [group.stop for group in self.groups]
        self.owners = np.searchsorted(stops, [i for i, _ in entries], side="right")

    def __len__(self) -> int:
        return len(self.basis)

    def matrix(self, vector: Floats) -> Floats:
        return np.tensordot(vector, self.basis, 1)

    def vector(self, matrix: Floats) -> Floats:
        """The inner product with each E_s, of one matrix or of each of several."""
        return np.tensordot(matrix, self.basis, ((-2, -1), (1, 2)))

    def by_group(self, matrix: Floats) -> list[Floats]:
        return [matrix[group, group] for group in self.groups]

    def of_group(self, k: int) -> Floats:
        """The E_s of one group, cut to its size."""
        return self.basis[self.owners == k, self.groups[k], self.groups[k]]

    def joined(self, blocks: Sequence[Floats]) -> Floats:
        """Several block-diagonal matrices, from each group's blocks: one for each, or for all."""
        out = np.zeros((max(map(len, blocks)), self.size, self.size))
        for group, block in zip(self.groups, blocks, strict=True):
            out[:, group, group] = block
        return out

    def by_term(self, matrix: Floats, function: Callable[[Floats], Floats]) -> Floats:
        """A function of the eigenvalues of each term's block. The rest becomes 0."""
        out = np.zeros(matrix.shape)
        for term in self.terms:
            block = matrix[term, term]
            out[term, term] = function(block[0]) if len(block) == 1 else spectral(block, function)
        return out

    def congruence(self, left: Floats, right: Floats) -> Floats:
        """tr(E_s left E_t right) for every s and t."""
        return self.vector(left @ self.basis @ right).T

    def ranks(self, matrix: Floats) -> list[int]:
        """That of each term's block."""
        spectra = (np.linalg.eigvalsh(matrix[term, term]) for term in self.terms)
        return [int((values > _SINGULAR * abs(values).max()).sum()) for values in spectra]

    def faces(self, matrix: Floats) -> Iterator[Floats]:
        """Its neighbours on the boundary: each term with its least variance made 0, and then 0."""
        ranks = self.ranks(matrix)
        for term, rank in zip(self.terms, ranks, strict=True):
            if rank:
                values, vectors = np.linalg.eigh(matrix[term, term])
                values[: len(values) - rank + 1] = 0
                face = matrix.copy()
                face[term, term] = (vectors * values) @ vectors.T
                yield face
        if sum(ranks) > 1:
            yield np.zeros(matrix.shape)
