"""What a decomposition learnt. The fields of `Components` are the saved format's."""

import math
from dataclasses import dataclass

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.fixed.results.estimates import Solving

# The Monte Carlo error that is promised, in standard errors.
MONTE_CARLO_LIMIT = 0.25
# How many times each component counts in the total variance.
_TIMES_COUNTED = np.array([1.0, 1, 2, 1])


@dataclass(frozen=True)
class Probing(Solving):
    """How the equations were solved, and how precise the random probes are.

    Attributes
    ----------
    solver, converged, iterations, reason
        As for a `FixedFit`.
    probes : int
        How many there were.
    monte_carlo_error : float
        The largest error that they give to a component, as a share of its standard error.
    """

    probes: int
    monte_carlo_error: float


@dataclass(frozen=True)
class Losses:
    """The complete records that could not be used, and the two groups' levels among them all.

    Attributes
    ----------
    disconnected, bridged
        Those in levels of the smaller group that no mover links to the levels in use; and in levels
        that hang on them by a single link.
    single
        Those that were left alone in their level of the larger group.
    """

    disconnected: int
    bridged: int
    single: int
    n_levels: list[int]


@dataclass(frozen=True)
class DecompositionDesign:
    """What a decomposition rests on.

    Attributes
    ----------
    n, n_dropped, n_unused : int
        How many records were used; left out as incomplete; and left out as they cannot be used.
    unused : dict
        Those last, by the reason: `disconnected`, `bridged` or `single`.
    n_levels, n_unused_levels : dict
        For each of the two groups, how many levels were used, and how many not.
    n_movers, n_stayers : int
        How many levels of the larger group meet several of the other's, and how many only one.
    """

    n: int
    n_dropped: int
    n_unused: int
    unused: dict[str, int]
    n_levels: dict[str, int]
    n_unused_levels: dict[str, int]
    n_movers: int
    n_stayers: int


@dataclass(frozen=True)
class Components:
    """The two groups' variances in the formula's order, their covariance, and the residual's.

    Attributes
    ----------
    plug_in, values
        Those of the estimated effects, and the leave-out estimates.
    covariance
        That of the `values`, with the Monte Carlo error.
    coefficients_share
        The largest share of a component's squared error that is due to those of the coefficients.
    larger
        Which of the two groups has the movers.
    n_spare
        How many of the movers' cells there are beyond those that the effects take.
    weakest_share
        About how much of the smaller group's squared error is due to the one weakest link.
    meetings, reaches
        The records' shares, in even bins of the two groups' estimated effects about their means;
        and how far those bins extend each way. The outer ones take all beyond.
    """

    plug_in: Floats
    values: Floats
    covariance: Floats
    coefficients_share: float
    larger: int
    n_movers: int
    n_spare: int
    losses: Losses
    weakest_share: float
    meetings: Floats
    reaches: list[float]
    convergence: Probing

    @property
    def total(self) -> float:
        """The variance that is split."""
        return float(_TIMES_COUNTED @ self.plug_in)

    def shares(self, components: Floats) -> Floats:
        """Those of the `values`, or of the `plug_in`."""
        return np.asarray(_TIMES_COUNTED * components / self.total)

    def errors_of(self, gradients: Floats) -> Floats:
        """The standard errors of figures with these gradients in the `values`."""
        variances = np.einsum("ia,ab,ib->i", gradients, self.covariance, gradients)
        return np.asarray(np.sqrt(np.maximum(variances, 0)))

    def share_gradients(self) -> Floats:
        shares = self.shares(self.values)
        return np.asarray((np.eye(4) - shares[:, None]) * _TIMES_COUNTED / self.total)

    def correlation_gradient(self) -> Floats:
        if math.isnan(r := correlation(self.values)):
            return np.full(4, math.nan)
        first, second, *_ = self.values
        return np.array([-r / (2 * first), -r / (2 * second), (first * second) ** -0.5, 0])


def correlation(components: Floats) -> float:
    """NaN unless both variances are positive."""
    first, second, covariance, _ = components
    return float(covariance / math.sqrt(first * second)) if min(first, second) > 0 else math.nan
