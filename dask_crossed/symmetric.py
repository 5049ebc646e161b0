"""Functions of small symmetric matrices."""

from collections.abc import Callable

import numpy as np

from dask_crossed.arrays import Floats


def spectral(matrix: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """A function of a symmetric matrix, or of each of several, by way of its eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * function(values)[..., None, :]) @ vectors.mT)


def square_root(matrix: Floats) -> Floats:
    """The symmetric root, which unlike Cholesky's moves smoothly with a singular matrix."""
    return spectral(matrix, lambda values: np.sqrt(np.maximum(values, 0)))


def roots_of(covariances: Floats, floor: float = 0.0) -> Floats:
    """A root of each of several, whose eigenvalues are kept above a share of their largest."""
    if covariances.shape[1] == 1:
        return np.sqrt(np.maximum(covariances, 0))
    values, vectors = np.linalg.eigh(covariances)
    return np.asarray(vectors * np.sqrt(np.maximum(values, floor * abs(values[:, -1:])))[:, None])


def positive_part(matrix: Floats) -> Floats:
    """The symmetric matrix with its negative eigenvalues set to 0."""
    return spectral(matrix, lambda values: np.maximum(values, 0))


def inverse(matrix: Floats) -> Floats:
    """Of a positive semi-definite matrix with any scales, with a ridge where it is singular."""
    scales = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    vectors = vectors / scales[:, None]
    return np.asarray((vectors / np.maximum(abs(values), 1e-12)) @ vectors.T)
