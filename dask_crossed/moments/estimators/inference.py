"""Everything that follows from a fit's sums, put together from the other estimators."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_crossed import intervals
from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError, check_choice
from dask_crossed.moments.estimators import covariance, moments
from dask_crossed.moments.estimators.design import Design, second_pass
from dask_crossed.moments.estimators.moments import Exact
from dask_crossed.moments.estimators.shrinkage import Model
from dask_crossed.moments.sums import SecondPass, Sums

METHODS = ("jackknife", "plugin", "asymptotic")
# A variance within this share of the total from 0 may be negative by rounding alone.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class MomentInference:
    """Estimates and their uncertainty, as arrays in the order row, col, residual."""

    sums: Sums

    @cached_property
    def _raw(self) -> Exact:
        return moments.raw_variances(self.sums.first)

    @property
    def raw_variances(self) -> Floats:
        return self._raw.astype(float)

    @property
    def variances(self) -> Floats:
        return np.maximum(self.raw_variances, 0.0)

    @property
    def negative(self) -> list[int]:
        """The components that came out below 0 by more than rounding."""
        return np.flatnonzero(self.raw_variances < -_ROUNDING * self.variances.sum()).tolist()

    @property
    def mean_variance(self) -> float:
        return float(self.variances @ moments.mean_weights(self.sums.first))

    @property
    def design(self) -> Design:
        total = float(self.variances.sum())
        return Design(self.sums, total / self.mean_variance if total else self.sums.first.total.n)

    @property
    def raw_kurtoses(self) -> Floats:
        squares = self._squares("kurtoses")
        return np.array(covariance.kurtoses(squares, moments.clipped(self._raw)))

    @property
    def kurtoses(self) -> Floats:
        return np.maximum(self.raw_kurtoses, -2.0)

    @property
    def shrinkage_model(self) -> Model:
        second_pass(self.sums, "predictions")
        total = self.sums.first.total
        scalars = float(total.n), total.origin, total.offset, self.mean_variance
        return Model(*scalars, *self.variances.tolist())

    def covariance(self, method: str, delta0: float | None = None) -> Floats:
        check_choice("method", method, METHODS)
        if delta0 is not None and (method != "plugin" or not delta0 >= 0):
            raise CrossedError("delta0 is a threshold of at least 0, for method='plugin' only.")
        if method == "jackknife":
            return covariance.jackknife(self._jackknife_sums())
        purpose = f"{method} covariances"
        first = self.sums.first
        squares = moments.clipped(self._squares(purpose))
        if method == "asymptotic" or (delta0 is not None and self.design.delta <= delta0):
            return covariance.asymptotic(first, squares).astype(float)
        variances = moments.clipped(self._raw)
        return covariance.plugin(first, self._paper_sums(purpose), variances, squares).astype(float)

    def std_errors(self, method: str) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.covariance(method)), 0.0))

    def conf_int(self, level: float, method: str) -> Floats:
        """The lower and upper end for each component, of shape (3, 2)."""
        variances, errors = self.variances, self.std_errors(method)
        if method != "jackknife":
            margins = intervals.quantile(level) * errors
            return np.column_stack([np.maximum(variances - margins, 0.0), variances + margins])
        return np.array(
            [
                intervals.variance_interval(variance, error, self._support(i, np.eye(3)[i]), level)
                for i, (variance, error) in enumerate(zip(variances, errors, strict=True))
            ]
        )

    @property
    def shares(self) -> Floats:
        total = self.variances.sum()
        return self.variances / total if total else np.full(3, np.nan)

    def share_intervals(self, level: float) -> Floats:
        """The error and both ends for each share, by the delta method."""
        cov = self.covariance("jackknife")
        total = self.variances.sum()
        if not total:
            return np.full((3, 3), np.nan)
        return intervals.share_intervals(self.variances, cov, self._support, level)[:, 1:]

    def _support(self, component: int, direction: Floats) -> intervals.Support:
        """Large levels weigh more, so a component has an effective number of them."""
        second = self._jackknife_sums()
        variance = float(direction @ covariance.jackknife(second) @ direction)
        freedom = covariance.jackknife_freedom(second, direction, variance)
        return intervals.Support(1 / moments.mean_weights(self.sums.first)[component], freedom)

    def _jackknife_sums(self) -> SecondPass:
        second = second_pass(self.sums, "standard errors")
        covariance.check_jackknife(second, self.sums.names)
        return second

    def _paper_sums(self, purpose: str) -> SecondPass:
        if self.sums.replicates:
            raise CrossedError(
                f"The paper's {purpose} do not apply to repeated cells (replicates). Use the "
                "jackknife's errors, or fit with repeats='mean'."
            )
        return second_pass(self.sums, purpose)

    def _squares(self, purpose: str) -> Exact:
        second = self._paper_sums(purpose)
        return covariance.square_variances(self.sums.first, second, moments.clipped(self._raw))
