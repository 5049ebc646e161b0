"""The columns that each kind of prediction makes of looked-up records."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats, Mask
from dask_crossed.errors import CrossedError
from dask_crossed.formula.expressions import Scope
from dask_crossed.formula.matrix import Matrices
from dask_crossed.formula.terms import Group
from dask_crossed.intervals import quantile
from dask_crossed.levels.kernels.probing import NEW
from dask_crossed.mixed.records.inputs import variable_columns
from dask_crossed.mixed.results.effects import layouts
from dask_crossed.mixed.results.estimates import Estimates
from dask_crossed.mixed.uncertainty.level_table import LevelEffects
from dask_crossed.scoring.records import Located, Scores, with_interval
from dask_crossed.sources.columns import Column, Kind

# Student's quantile is nearly linear in 1 / df, so a few exact ones serve for all the records.
_INVERSE_FREEDOMS = np.linspace(0, 1, 65) ** 2


class _Term(NamedTuple):
    """One group's part in some records: its whitened columns, and its levels' figures, 0 if new."""

    z: Floats
    levels: LevelEffects
    is_new: Mask


class _Evaluated(NamedTuple):
    """Of the complete records."""

    complete: Mask
    scope: Scope
    x: Floats
    terms: dict[int, _Term]
    prediction: Floats


@dataclass(frozen=True)
class Predictor:
    """Predicts with some of the groups.

    Attributes
    ----------
    weights
        The column of the records' weights, if they have one.
    """

    estimates: Estimates
    matrices: Matrices
    used: Sequence[int]
    with_response: bool = False
    weights: str | None = None

    @cached_property
    def wanted(self) -> list[Column]:
        """The groups' columns, then the variables."""
        formula, groups = self.matrices.formula, self._groups
        labels = [Column(name, Kind.LABEL) for group in groups for name in group.columns]
        weights = {self.weights: True} if self.weights else {}
        return [*labels, *variable_columns(weights | formula.columns(self.with_response, groups))]

    def predictions(self, found: Located) -> Scores:
        evaluated = self._evaluate(found)
        return {"prediction": _with_gaps(evaluated.complete, evaluated.prediction)}

    def residuals(self, found: Located) -> Scores:
        complete, scope, _, _, prediction = self._evaluate(found)
        response = self.matrices.response(scope) if scope.size else prediction
        return {"residual": _with_gaps(complete, response - prediction)}

    def details(self, level: float, found: Located) -> Scores:
        """The prediction with its error, interval and flags."""
        evaluated = self._evaluate(found)
        mse, freedom = self._uncertainty(evaluated)
        with np.errstate(divide="ignore"):
            quantiles = [quantile(level, df) for df in 1 / _INVERSE_FREEDOMS]
        critical = np.interp(1 / freedom, _INVERSE_FREEDOMS, quantiles)
        figures = with_interval(evaluated.prediction, mse, critical)
        flags = {f"new_{self.estimates.groups[k].name}": found.codes[k] == NEW for k in self.used}
        return {**{name: _with_gaps(evaluated.complete, x) for name, x in figures.items()}, **flags}

    @property
    def _groups(self) -> list[Group]:
        return [self.matrices.formula.groups[k] for k in self.used]

    def _evaluate(self, found: Located) -> _Evaluated:
        matrices, coefficients = self.matrices, self.estimates.coefficients
        columns = found.records.variables(self.wanted)
        complete = ~found.lacks_label()
        for column in columns.values():
            complete &= column.is_valid().to_numpy(zero_copy_only=False)
        size = int(complete.sum())
        if size < len(complete):
            columns = {name: column.filter(complete) for name, column in columns.items()}
        scope = matrices.scope(columns, size)
        values = np.empty((0, matrices.width))
        if size:  # without records, the columns' types mean nothing
            values = matrices.values(scope, with_groups=self._groups)
        x = matrices.fixed(values)[:, coefficients.kept]
        prediction = x @ coefficients.values + (matrices.offset(scope) if size else 0.0)
        terms, shapes = {}, layouts(self.estimates)
        for k in self.used:
            codes, table = found.codes[k][complete], found.tables[k]
            if not len(table):  # every level is new
                table = np.zeros((1, table.shape[1]))
            levels = table.take(codes, 0, mode="clip")
            levels[codes == NEW] = 0
            given = np.hstack([term(values) for term in matrices.random[k]])
            z = given @ self.estimates.groups[k].whitener
            terms[k] = _Term(z, shapes[k].unpacked(levels), codes == NEW)
            prediction += _through(z, terms[k].levels.effects)[:, 0]
        return _Evaluated(complete, scope, x, terms, prediction)

    def _uncertainty(self, evaluated: _Evaluated) -> tuple[Floats, Floats]:
        """The mean squared error against a new response, and its degrees of freedom.

        The coefficients' part and a new level's are exact. Seen levels of different groups are
        taken to err independently, except that a level makes up for the errors of its parents.
        """
        estimates, terms = self.estimates, evaluated.terms
        loads = {k: term.z for k, term in terms.items()}
        fixed = evaluated.x @ estimates.coefficients.root
        for k, (z, levels, _) in terms.items():
            fixed -= _through(z, levels.fixed_loadings)
            loadings = _through(z, levels.parent_loadings)
            for parent in estimates.groups[k].parents:
                taken, loadings = np.split(loadings, [loads[parent].shape[1]], axis=1)
                loads[parent] = loads[parent] - taken
        noise = np.full(len(fixed), estimates.residual) / self._weights(evaluated.scope)
        mse = noise + np.einsum("rp,rp->r", fixed, fixed)
        n_levels = sum(group.n_levels for group in estimates.groups)
        spare = estimates.n - len(estimates.coefficients.kept) - n_levels
        scatter = noise**2 / max(spare, estimates.n / 4)
        for k, (z, levels, is_new) in terms.items():
            group = estimates.groups[k]
            unknown = is_new * np.einsum("ra,ra->r", z @ group.covariance, z)
            mse += unknown + np.einsum("ra,ra->r", _through(loads[k], levels.alone), loads[k])
            scatter += unknown**2 / (group.n_levels - 1)
        return mse, np.maximum(mse**2 / scatter, 1)

    def _weights(self, scope: Scope) -> Floats | float:
        if not self.weights:
            return 1.0
        weights: Floats = scope.columns[self.weights].cast(pa.float64()).to_numpy()
        if weights.min(initial=1) < 0:
            raise CrossedError(f"Column {self.weights!r} holds a negative weight. Correct it.")
        return np.where(weights, weights, np.nan)


def _through(z: Floats, blocks: Floats) -> Floats:
    products: Floats = np.einsum("ra,rab->rb", z, blocks)
    return products


def _with_gaps(complete: Mask, values: Floats) -> Floats:
    out = np.full(len(complete), np.nan)
    out[complete] = values
    return out
