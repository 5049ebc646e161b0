"""The columns that each kind of prediction makes of looked-up records."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats, Mask
from dask_crossed.errors import CrossedError
from dask_crossed.formula.columns.expressions import Scope
from dask_crossed.formula.terms import Group
from dask_crossed.intervals import quantile
from dask_crossed.levels.kernels.probing import NEW
from dask_crossed.mixed.likelihood.families import Binomial, Family, Ordinal
from dask_crossed.mixed.results import expectations
from dask_crossed.mixed.results.effects import layouts
from dask_crossed.mixed.results.inference import Inference
from dask_crossed.mixed.results.population import whitened_columns
from dask_crossed.mixed.uncertainty.level_table import LevelEffects, through
from dask_crossed.records.counts import new_counts
from dask_crossed.records.scored import Complete, wanted_columns
from dask_crossed.scoring.records import Located, Scores, with_interval
from dask_crossed.sources.columns import Column

# Student's quantile is nearly linear in 1 / df, so a few exact ones serve for all the records.
_INVERSE_FREEDOMS = np.linspace(0, 1, 65) ** 2


class _Term(NamedTuple):
    """One group's part in some records: its whitened columns, and its levels' figures, 0 if new."""

    z: Floats
    levels: LevelEffects
    is_new: Mask


class _Evaluated(NamedTuple):
    """What the model makes of the records that are `complete`.

    Attributes
    ----------
    by_left_out
        For each group that is averaged over, the variance of η over its levels.
    """

    complete: Complete
    x: Floats
    terms: dict[int, _Term]
    eta: Floats
    by_left_out: dict[int, Floats]

    @property
    def left_out(self) -> Floats:
        return sum(self.by_left_out.values(), np.zeros(len(self.eta)))


class _Errors(NamedTuple):
    """The variance of η's error, by its source.

    Attributes
    ----------
    loadings
        How the error moves with the coefficients' ξ.
    scatter
        Satterthwaite's sum of each estimated variance's square over its degrees of freedom.
    """

    loadings: Floats
    of_effects: Floats
    scatter: Floats

    @property
    def of_coefficients(self) -> Floats:
        return np.asarray(np.einsum("rp,rp->r", self.loadings, self.loadings))


@dataclass(frozen=True)
class Predictor:
    """Predicts with the effects of some groups.

    Attributes
    ----------
    used, averaged
        The groups whose levels' effects are added, and those whose variance counts without them.
    weights
        The column of the records' weights, if they have one.
    """

    inference: Inference
    used: Sequence[int]
    averaged: Sequence[int] = ()
    with_response: bool = False
    weights: str | None = None

    @cached_property
    def wanted(self) -> list[Column]:
        """The groups' columns, then the variables."""
        matrices, weights = self.inference.matrices, {self.weights: True} if self.weights else {}
        variables = weights | matrices.formula.columns(self.with_response, self._groups)
        return wanted_columns(matrices, self.used, variables)

    def predictions(self, found: Located) -> Scores:
        evaluated = self._evaluate(found)
        return {"prediction": evaluated.complete.with_gaps(self._expected(evaluated))}

    def linear_predictors(self, found: Located) -> Scores:
        """Without an ordinal model's intercept, which users see in its thresholds."""
        evaluated = self._evaluate(found)
        eta = evaluated.eta
        if isinstance(self.inference.family, Ordinal):
            eta = eta - self.inference.estimates.coefficients.values[0]
        return {"prediction": evaluated.complete.with_gaps(eta)}

    def residuals(self, found: Located) -> Scores:
        return {"residual": self.residuals_and_predictions(found)["residual"]}

    def residuals_and_predictions(self, found: Located) -> Scores:
        evaluated = self._evaluate(found)
        scope = evaluated.complete.scope
        response = self._response(scope) if scope.size else evaluated.eta
        expected = self._expected(evaluated)
        figures = {"residual": response - expected, "prediction": expected}
        if isinstance(self.inference.family, Binomial):
            figures["within"] = response * (1 - response)
        figures["n"] = self._counts(scope)
        return {name: evaluated.complete.with_gaps(x) for name, x in figures.items()}

    def details(self, level: float, interval: str, found: Located) -> Scores:
        """The prediction with its error, its interval for the response or its mean, and flags."""
        evaluated = self._evaluate(found)
        if family := self.inference.family:
            figures = self._generalised_details(family, evaluated, level, interval)
        else:
            figures = self._linear_details(evaluated, level, interval)
        groups = self.inference.estimates.groups
        flags = {f"new_{groups[k].name}": found.codes[k] == NEW for k in self.used}
        return {**{name: evaluated.complete.with_gaps(x) for name, x in figures.items()}, **flags}

    @property
    def _groups(self) -> list[Group]:
        return [self.inference.matrices.formula.groups[k] for k in (*self.used, *self.averaged)]

    def _evaluate(self, found: Located) -> _Evaluated:
        inference = self.inference
        matrices, coefficients = inference.matrices, inference.estimates.coefficients
        complete = Complete.of(matrices, found, self.wanted, self._groups)
        values = complete.values
        x = matrices.fixed(values)[:, coefficients.kept]
        eta = x @ coefficients.values + complete.offset
        z_of = partial(whitened_columns, inference.estimates, matrices)
        terms, shapes = {}, layouts(inference.estimates)
        for k in self.used:
            z, (entries, is_new) = z_of(k, values), complete.entries(found, k)
            terms[k] = _Term(z, shapes[k].unpacked(entries), is_new)
            eta += through(z, terms[k].levels.effects)[:, 0]
        left_out = {k: self._prior(k, z_of(k, values)) for k in self.averaged}
        return _Evaluated(complete, x, terms, eta, left_out)

    def _prior(self, k: int, z: Floats) -> Floats:
        """The variance of a new level's part in η."""
        covariance = self.inference.estimates.groups[k].covariance
        return np.asarray(np.einsum("ra,ra->r", z @ covariance, z))

    def _expected(self, evaluated: _Evaluated) -> Floats:
        if not (family := self.inference.family):
            return evaluated.eta
        variances = self._errors(evaluated).of_effects + evaluated.left_out
        return expectations.averaged(family, family.mean, evaluated.eta, variances)

    def _response(self, scope: Scope) -> Floats:
        given = self.inference.matrices.response(scope)
        if isinstance(family := self.inference.family, Ordinal):
            return family.ratings.take(given[:, 0].astype(np.intp))
        if given.shape[1] == 1:
            return given[:, 0]
        trials = given.sum(axis=1)
        return given[:, 0] / np.where(trials, trials, np.nan)

    def _errors(self, evaluated: _Evaluated) -> _Errors:
        """The coefficients' part and a new level's are exact.

        Seen levels of different groups are taken to err independently, except that a level makes
        up for the errors of its parents.
        """
        estimates, terms = self.inference.estimates, evaluated.terms
        loads = {k: term.z for k, term in terms.items()}
        fixed = evaluated.x @ estimates.coefficients.root
        for k, (z, levels, _) in terms.items():
            fixed -= through(z, levels.fixed_loadings)
            loadings = through(z, levels.parent_loadings)
            for parent in estimates.groups[k].parents:
                width = len(estimates.groups[parent].effects)
                taken, loadings = np.split(loadings, [width], axis=1)
                if parent in loads:
                    loads[parent] = loads[parent] - taken
        of_effects, scatter = np.zeros((2, len(fixed)))
        for k, (z, levels, is_new) in terms.items():
            unknown = is_new * self._prior(k, z)
            of_seen = np.einsum("ra,ra->r", through(loads[k], levels.alone), loads[k])
            of_effects += unknown + of_seen
            scatter += unknown**2 / (estimates.groups[k].n_levels - 1)
        return _Errors(fixed, of_effects, scatter)

    def _linear_details(
        self, evaluated: _Evaluated, level: float, interval: str
    ) -> dict[str, Floats]:
        estimates, errors = self.inference.estimates, self._errors(evaluated)
        mse, scatter = errors.of_coefficients + errors.of_effects, errors.scatter
        if interval == "response":
            noise = estimates.residual / self._weights(evaluated.complete.scope)
            n_levels = sum(group.n_levels for group in estimates.groups)
            spare = estimates.n - len(estimates.coefficients.kept) - n_levels
            mse = mse + noise + evaluated.left_out
            scatter = scatter + noise**2 / max(spare, estimates.n / 4)
            for k, variances in evaluated.by_left_out.items():
                scatter += variances**2 / (estimates.groups[k].n_levels - 1)
        else:
            freedoms = self.inference.freedoms(errors.loadings, "model")
            scatter = scatter + np.nan_to_num(errors.of_coefficients**2 / freedoms)
        with np.errstate(divide="ignore"):
            quantiles = [quantile(level, df) for df in 1 / _INVERSE_FREEDOMS]
        critical = np.interp(scatter / np.maximum(mse**2, 1e-300), _INVERSE_FREEDOMS, quantiles)
        return with_interval(evaluated.eta, mse, critical)

    def _generalised_details(
        self, family: Family, evaluated: _Evaluated, level: float, interval: str
    ) -> dict[str, Floats]:
        eta, left_out, errors = evaluated.eta, evaluated.left_out, self._errors(evaluated)
        of_effects = errors.of_effects + left_out
        unsure = errors.of_effects + errors.of_coefficients
        prediction = expectations.averaged(family, family.mean, eta, of_effects)
        if interval == "response":
            total = unsure + left_out
            mse = expectations.mean_variance(family, eta, total)
            mse += expectations.averaged(family, family.variance, eta, total)
            tails = (1 - level) / 2, (1 + level) / 2
            lower, upper = (expectations.response_quantile(family, p, eta, total) for p in tails)
        else:
            mse = expectations.mean_variance(family, eta, unsure, over=left_out)
            margin = quantile(level) * np.sqrt(unsure)
            ends = eta - margin, eta + margin
            lower, upper = (expectations.averaged(family, family.mean, x, left_out) for x in ends)
        figures = {"prediction": prediction, "mse": mse, "lower": lower, "upper": upper}
        if isinstance(family, Ordinal):
            names = (f"p_{category}" for category in self.inference.matrices.categories)
            probabilities = expectations.category_probabilities(family, eta, of_effects)
            figures |= dict(zip(names, probabilities, strict=True))
        return figures

    def _counts(self, scope: Scope) -> Floats:
        """How many records each row stands for."""
        if not (self.inference.family and scope.size):
            return np.ones(scope.size)
        return new_counts(self.inference.matrices.formula.response, scope, self.weights)

    def _weights(self, scope: Scope) -> Floats | float:
        if not self.weights:
            return 1.0
        weights: Floats = scope.columns[self.weights].cast(pa.float64()).to_numpy()
        if weights.min(initial=1) < 0:
            raise CrossedError(f"Column {self.weights!r} holds a negative weight. Correct it.")
        return np.where(weights, weights, np.nan)
