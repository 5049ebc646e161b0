"""The two-way jackknife, from the power sums of its leave-outs."""

from dataclasses import dataclass

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.moments.sums import LeaveOuts, SecondPass


@dataclass(frozen=True)
class Jackknife:
    """Covariances and degrees of freedom for θ̂ and for linear functions of it."""

    sums: SecondPass

    def check(self, names: tuple[str, ...]) -> None:
        """Say why the jackknife does not exist, if it does not."""
        units = (f"a level of {names[0]!r}", f"a level of {names[1]!r}", "a single cell")
        for unit, leave_outs in zip(units, (*self._factors, self.sums.cells), strict=True):
            if leave_outs.n_singular:
                raise CrossedError(
                    f"The jackknife has no standard errors here: leaving out {unit} makes the "
                    "variances unidentified. It needs more levels that recur; without repeated "
                    "cells, method='plugin' still applies."
                )

    def covariance(self) -> Floats:
        """V_row + V_col − V_cell, made no smaller than either one-way variance, and valid."""
        rows, cols = map(_unit_covariance, self._factors)
        both = rows + cols - _unit_covariance(self.sums.cells)
        diagonal = np.max([np.diag(both), np.diag(rows), np.diag(cols), np.zeros(3)], axis=0)
        errors = np.sqrt(diagonal)
        outer = np.outer(errors, errors)
        correlation = np.divide(both, outer, out=np.zeros((3, 3)), where=outer > 0)
        np.fill_diagonal(correlation, 1.0)
        # Clipping the covariance itself would inflate a small component beside a large one.
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < 0:
            correlation = (vectors * np.maximum(values, 0)) @ vectors.T
            correlation /= np.sqrt(np.outer(np.diag(correlation), np.diag(correlation)))
        covariance: Floats = (correlation + correlation.T) / 2 * outer * self.sums.scale**2
        return covariance

    def freedom(self, direction: Floats, variance: float) -> float:
        """Satterthwaite's degrees of freedom for the `variance` of direction · θ̂."""
        size = float(np.abs(direction).max()) or 1.0
        direction = direction / size
        variance = variance / (size * self.sums.scale) ** 2
        scatter = most = 0.0
        for leave_outs in self._factors:
            count = leave_outs.moments[0, 0]
            unit = direction @ _unit_covariance(leave_outs) @ direction
            scatter += _fourth_powers(leave_outs, direction) - unit**2 / count
            most += count
        return float(np.clip(2 * variance**2 / scatter, 1, most)) if scatter > 0 else most

    @property
    def _factors(self) -> list[LeaveOuts]:
        return [side.leave_outs for side in self.sums.degrees]


def _unit_covariance(leave_outs: LeaveOuts) -> Floats:
    count, sums = leave_outs.moments[0, 0], leave_outs.moments[0, 1:4]
    centred = leave_outs.moments[1:4, 1:4] - np.outer(sums, sums) / count
    covariance: Floats = (count - 1) / count * centred
    return covariance


def _fourth_powers(leave_outs: LeaveOuts, direction: Floats) -> float:
    """Σ (x − x̄)⁴ for x = direction · d. The square (x − x̄)² is linear in the features."""
    moments = leave_outs.moments
    mean = direction @ moments[0, 1:4] / moments[0, 0]
    products = np.outer(direction, direction) * (2 - np.eye(3))
    square = np.concatenate([[mean**2], -2 * mean * direction, products[np.triu_indices(3)]])
    return float(square @ moments @ square)
