"""Functions of one small symmetric matrix."""

from collections.abc import Callable

import numpy as np

from dask_crossed.arrays import Floats


def spectral(matrix: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """A function of a symmetric matrix, by way of its eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    result: Floats = (vectors * function(values)) @ vectors.T
    return result


def square_root(matrix: Floats) -> Floats:
    """The symmetric root, which unlike Cholesky's moves smoothly with a singular matrix."""
    return spectral(matrix, lambda values: np.sqrt(np.maximum(values, 0)))


def inverse(matrix: Floats) -> Floats:
    """Of a positive semi-definite matrix with any scales, with a ridge where it is singular."""
    scales = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    vectors = vectors / scales[:, None]
    result: Floats = (vectors / np.maximum(abs(values), 1e-12)) @ vectors.T
    return result


def at_least(matrix: Floats, floor: Floats) -> Floats:
    """The floor, plus the positive part of the matrix's excess over it."""
    return floor + spectral(matrix - floor, lambda values: np.maximum(values, 0))


def no_less(matrix: Floats, floor: Floats) -> Floats:
    """As `at_least`, in coordinates where the floor is the identity."""
    scales = np.outer(*[np.sqrt(np.diag(floor))] * 2)
    root = spectral(floor / scales, lambda values: np.sqrt(np.maximum(values, 1e-12)))
    unit = inverse(root) @ (matrix / scales) @ inverse(root)
    return root @ at_least(unit, np.eye(len(unit))) @ root * scales
