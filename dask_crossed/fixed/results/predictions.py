"""The predictions of fixed effects, which exist only for levels that the data tie together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.engine.cluster import warn_client
from dask_crossed.fixed.results.estimates import EFFECT, NULL_ROUNDING, SET, FixedRegression
from dask_crossed.records.scored import Complete, wanted_columns
from dask_crossed.scoring.records import Located, Scores
from dask_crossed.sources.columns import Column


@dataclass(frozen=True)
class FixedPredictor:
    """Scores records that have the formula's columns, and the response if that is asked for."""

    regression: FixedRegression
    with_response: bool = False

    @cached_property
    def wanted(self) -> list[Column]:
        matrices = self.regression.matrices
        variables = matrices.formula.columns(self.with_response)
        return wanted_columns(matrices, range(len(matrices.formula.groups)), variables)

    def predictions(self, found: Located) -> Scores:
        complete = self._complete(found)
        return {"prediction": complete.with_gaps(self._expected(complete, found))}

    def residuals(self, found: Located) -> Scores:
        return {"residual": self.residuals_and_predictions(found)["residual"]}

    def residuals_and_predictions(self, found: Located) -> Scores:
        complete = self._complete(found)
        expected, scope = self._expected(complete, found), complete.scope
        response = self.regression.matrices.response(scope)[:, 0] if scope.size else expected
        figures = {"residual": response - expected, "prediction": expected}
        return {name: complete.with_gaps(x) for name, x in figures.items()}

    def _complete(self, found: Located) -> Complete:
        return Complete.of(self.regression.matrices, found, self.wanted, ())

    def _expected(self, complete: Complete, found: Located) -> Floats:
        regression, names = self.regression, self.regression.group_names
        each = [complete.entries(found, k) for k in range(len(names))]
        entries, are_new = np.array([x for x, _ in each]), np.array([is_new for _, is_new in each])
        effects, *null_parts = entries[:, :, EFFECT:].sum(axis=0).T
        is_apart = (entries[:, :, SET] != entries[0, :, SET]).any(axis=0)
        for parts in null_parts:
            is_apart |= abs(parts) > NULL_ROUNDING
        is_new = are_new.any(axis=0)
        if new := [name for name, some in zip(names, are_new, strict=True) if some.any()]:
            warn_client(
                f"Some records have a level of {' or '.join(new)} that was not fitted, or was left "
                "out as a singleton. It has no effect, so their predictions are NaN. lmer can "
                "predict for new levels."
            )
        if (is_apart & ~is_new).any():
            warn_client(
                "Some records join levels that the fitted ones do not tie together, as those of "
                "two disconnected sets. The sum of such effects is arbitrary, so their predictions "
                "are NaN. lmer can predict for them."
            )
        x = regression.matrices.fixed(complete.values)[:, regression.whole.kept]
        return np.where(
            is_new | is_apart, np.nan, x @ regression.whole.values + complete.offset + effects
        )
