"""Ways to reach a fixed point in fewer rounds, each by what the earlier ones have shown."""

from collections import deque
from itertools import pairwise

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.likelihood.newton import bfgs
from dask_crossed.symmetric import spectral

_MIXING_DEPTH, _PATH_DEPTH = 5, 4
# Changes of a variance are relative to it, or to this if it is smaller.
_PATH_SCALE = 0.1
# A curvature that is off by less than this factor is left to the mixing.
_MISMATCH = 1.5


class Continuation:
    """Predicts the fixed point at a new θ from those at the last few."""

    def __init__(self) -> None:
        self._points: deque[tuple[Floats, Floats]] = deque(maxlen=_PATH_DEPTH + 1)

    def add(self, theta: Floats, point: Floats) -> None:
        if self._points and np.array_equal(self._points[-1][0], theta):
            self._points.pop()
        self._points.append((theta, point))

    def predicted(self, theta: Floats, start: Floats, point: Floats) -> Floats:
        """`point` is the fixed point at `start`."""
        scales = (np.diag(start) + np.diag(theta) + _PATH_SCALE) ** -0.5
        relative, secants = np.outer(scales, scales), list(pairwise(self._points))
        steps = np.array([(relative * (new[0] - old[0])).ravel() for old, new in secants])
        if not secants:
            return point
        # A long step is the less linear, so a ridge that grows with it prefers the short ones.
        lengths = np.linalg.norm(steps, axis=1)
        gram = steps @ steps.T + np.diag(lengths**2 * (1e-4 + lengths**2 / 4) + 1e-300)
        shares = np.linalg.solve(gram, steps @ (relative * (theta - start)).ravel())
        move = sum(
            share * (new[1] - old[1]) for share, (old, new) in zip(shares, secants, strict=True)
        )
        return np.asarray(point + move)


class Anderson:
    """Anderson's mixing (Walker and Ni, 2011). Its secants outlive a change of θ."""

    def __init__(self) -> None:
        self._secants: deque[tuple[Floats, Floats]] = deque(maxlen=_MIXING_DEPTH)
        self._last: tuple[Floats, Floats] | None = None

    def forget_point(self) -> None:
        self._last = None

    def mix(self, image: Floats, residual: Floats, is_far: bool) -> Floats:
        """The combination of this image and the earlier ones whose residual would be least.

        Far from the fixed point, or where the residual grows, a secant cannot be extended. It
        serves only if the residual has turned round, so that the fixed point lies between its ends.
        """
        last, self._last = self._last, (image, residual)
        is_far |= bool(last and np.linalg.norm(residual) > np.linalg.norm(last[1]))
        if is_far:
            self._secants.clear()
        if last and (not is_far or residual @ last[1] < 0):
            change = residual - last[1]
            if scale := np.linalg.norm(change):
                self._secants.append(((image - last[0]) / scale, change / scale))
        if not self._secants:
            return image
        images, changes = map(np.array, zip(*self._secants, strict=True))
        # The ridge keeps nearly parallel secants from magnifying their errors.
        gram = changes @ changes.T + 1e-3 * np.eye(len(changes))
        return np.asarray(image - np.linalg.solve(gram, changes @ residual) @ images)


class CoefficientHessian:
    """The deviance's Hessian in β over the working model's, as BFGS's updates learn it.

    Laplace's log-determinant makes that as large as 10 where a variance is huge, and plain
    rounds would overshoot for ever.
    """

    def __init__(self, size: int) -> None:
        self._relative = np.eye(size)
        self._last: tuple[Floats, Floats, Floats] | None = None

    def forget_point(self) -> None:
        self._last = None

    def learn(self, coefficients: Floats, step: Floats, root: Floats, is_telling: bool) -> bool:
        """From the working model's step at this β, and its root of Cov(β). Says whether it did."""
        half = np.asarray(np.linalg.inv(root), float)
        score = half.T @ half @ step
        last, self._last = self._last, (coefficients, score, half)
        if not (last and is_telling):
            return False
        half = (half + last[2]) / 2
        moved, change = half @ (coefficients - last[0]), np.linalg.solve(half.T, last[1] - score)
        expected, found = moved @ self._relative @ moved, moved @ change
        is_too_flat = found > _MISMATCH * expected
        is_too_curved = expected > _MISMATCH * max(found, moved @ moved)
        if is_too_flat or is_too_curved:
            updated = bfgs(self._relative, moved, change)
            self._relative = spectral(updated, lambda values: np.maximum(values, 1))
        return bool(is_too_flat or is_too_curved)

    def shortened(self, step: Floats, root: Floats) -> Floats:
        return np.asarray(root @ np.linalg.solve(self._relative, np.linalg.solve(root, step)))
