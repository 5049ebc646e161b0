"""The pattern of observations: how near it is to the paper's limit, and what precision it costs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dask_crossed.arrays import Floats, Mask
from dask_crossed.errors import CrossedError
from dask_crossed.moments.estimators.moments import COMPONENTS, moment_matrix
from dask_crossed.moments.sums import FirstPass, SecondPass, Sums

# What a design shows of itself, and gives to `to_dict`.
COUNTS = ("n", "n_rows", "n_cols", "n_dropped", "has_repeats", "effective_sample_size")
# An error below this share of the total variance is too small to matter.
_NEGLIGIBLE_SHARE = 0.01


def second_pass(sums: Sums, purpose: str) -> SecondPass:
    """The sums of pass 2, or an error that says they are needed."""
    if sums.second is None:
        raise CrossedError(
            f"The second pass is needed for {purpose}, and this fit made only one. Fit again with "
            "passes=2."
        )
    return sums.second


@dataclass(frozen=True, repr=False)
class Design:
    """Which cells were observed, in summary.

    Attributes
    ----------
    effective_sample_size : float
        How many independent records would give a mean as precise as this one.
    """

    _sums: Sums
    effective_sample_size: float

    @property
    def n(self) -> int:
        """The number of records fitted, N."""
        return self._sums.first.total.n

    @property
    def n_rows(self) -> int:
        """The number of row levels, R."""
        return self._sums.first.margins[0].n_levels

    @property
    def n_cols(self) -> int:
        """The number of column levels, C."""
        return self._sums.first.margins[1].n_levels

    @property
    def n_dropped(self) -> int:
        """The number of records left out for a missing label or value."""
        return self._sums.n_dropped

    @property
    def has_repeats(self) -> bool:
        """Whether some cell holds several fitted records. False once cells are averaged."""
        return self._sums.replicates

    @property
    def moment_matrix(self) -> pd.DataFrame:
        """M, the expectation of each U statistic per unit of each variance."""
        matrix = moment_matrix(self._sums.first).astype(float)
        return pd.DataFrame(matrix, index=["U_a", "U_b", "U_e"], columns=COMPONENTS)

    @property
    def zn(self) -> dict[tuple[int, int], float]:
        """The six sums ZN^{p,q} = Σ N_i^p N_j^q over the records, keyed by (p, q)."""
        second = second_pass(self._sums, "the ZN sums")
        rows, cols = second.degrees
        return {
            (-1, -1): second.inverse_product,
            (1, -1): cols.ratio,
            (-1, 1): rows.ratio,
            (1, 1): second.product,
            (-1, 2): rows.square_ratio,
            (2, -1): cols.square_ratio,
        }

    @property
    def delta_terms(self) -> pd.Series:
        """The eight ratios that must all be small for the asymptotic covariance to hold."""
        second = second_pass(self._sums, "delta")
        terms: dict[str, float] = {}
        sides = zip(COMPONENTS, self._sums.first.margins, second.degrees, strict=False)
        for name, margin, degrees in sides:
            terms |= {
                f"largest_{name}_share": margin.largest / self.n,
                f"{name}s_per_record": margin.n_levels / self.n,
                f"inverse_{name}_size": self.n / margin.power_sum(2),
                f"{name}_affinity": degrees.ratio / margin.power_sum(2),
            }
        return pd.Series(terms, name="delta")

    @property
    def delta(self) -> float:
        """δ, the largest of `delta_terms`."""
        return float(self.delta_terms.max())

    def __repr__(self) -> str:
        return f"Design({', '.join(f'{name}={getattr(self, name)!r}' for name in COUNTS)})"


def likelihood_errors(sums: FirstPass, variances: Floats) -> Floats:
    """Roughly the standard errors of maximum likelihood, were the data Gaussian.

    A level's mean is then known but for σ²_E / N_i, whatever the other factor.
    """
    errors, residual = [], variances[2]
    for margin, variance in zip(sums.margins, variances, strict=False):
        sizes, levels = np.array(list(margin.sizes.items()), float).T
        spreads = variance + residual / sizes
        errors.append(np.sqrt(2 / (levels / spreads**2).sum()) if spreads.all() else 0.0)
    freedom = max(sums.total.n - sum(margin.n_levels for margin in sums.margins), 1)
    return np.array([*errors, residual * np.sqrt(2 / freedom)])


def barely_determined(variances: Floats, errors: Floats) -> Mask:
    """The error is half the estimate or more, and matters beside the total."""
    return errors > np.maximum(variances / 2, _NEGLIGIBLE_SHARE * float(variances.sum()))


def much_less_precise(sums: FirstPass, variances: Floats, errors: Floats) -> Mask:
    """The error is a tenth of the estimate or more, and three times the likelihood's."""
    floor = np.maximum(variances / 10, _NEGLIGIBLE_SHARE * float(variances.sum()))
    return errors > np.maximum(floor, 3 * likelihood_errors(sums, variances))
