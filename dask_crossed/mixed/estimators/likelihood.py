"""The profiled deviance at one value of Γ, with its gradient and its information.

With G = YᵀV⁻¹Y, and ν = N − p for REML or N for ML:

    β = G_xx⁻¹ G_xy        r = G_yy − G_yx β        σ² = r / ν
    deviance = log |V| + log |G_xx| + ν (1 + log 2πσ²)
    ∂ deviance / ∂Γ_k = Σ_levels (Z_lᵀPZ_l − e_l e_lᵀ / σ²)        e_l = Z_lᵀPy

ML drops log |G_xx|, and has V⁻¹ in place of P in the gradient's first term.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.estimators.parameters import Parameters
from dask_crossed.mixed.solvers.blocks import combined, flat, outer_sums, times
from dask_crossed.mixed.solvers.equations import Equations, System
from dask_crossed.mixed.solvers.shard import Padded, Shard
from dask_crossed.mixed.solvers.symmetric import square_root


@dataclass(frozen=True)
class Likelihood:
    """The whitened model at one value of Γ. Each figure is computed when it is first needed."""

    equations: Equations
    parameters: Parameters
    reml: bool
    covariance: Floats
    system: System
    known_information: Floats | None = None

    @cached_property
    def _lower(self) -> Floats:
        return np.asarray(np.linalg.cholesky((self.system.gram + self.system.gram.T) / 2), float)

    @cached_property
    def _whitener(self) -> Floats:
        """Turns Y into columns that V⁻¹ makes orthonormal. The last is (y − Xβ) / √r."""
        return np.asarray(np.linalg.inv(self._lower).T, float)

    @property
    def freedom(self) -> int:
        """ν."""
        return self.equations.n - self.reml * (len(self._lower) - 1)

    @property
    def residual_variance(self) -> float:
        return float(self._lower[-1, -1] ** 2 / self.freedom)

    @cached_property
    def combinations(self) -> Floats:
        """Turns Y into X G_xx^−½, whose coefficients each have variance σ², and (y − Xβ) / σ."""
        scales = np.append(np.ones(len(self._lower) - 1), np.sqrt(self.freedom))
        return self._whitener * scales

    @cached_property
    def absorbed_root(self) -> Floats:
        return square_root(self.parameters.by_group(self.covariance)[0])

    @cached_property
    def deviances(self) -> Floats:
        """Once for each probe, or just once."""
        fixed = 2 * np.log(np.diag(self._lower)[:-1]).sum() if self.reml else 0.0
        fit = self.freedom * (1 + np.log(2 * np.pi * self.residual_variance))
        deviances: Floats = self.system.log_determinants() + fixed + fit
        return deviances

    @cached_property
    def traces(self) -> Floats:
        """Σ Z_lᵀV⁻¹Z_l for each group, once for each probe or just once."""
        absorbed = self.equations.absorbed_traces(self.absorbed_root, self.system.spread)
        return self.parameters.joined([absorbed, *self.system.traces()])

    @cached_property
    def squares(self) -> Floats:
        """Σ F_l F_lᵀ, where F_l is Z_lᵀV⁻¹ times each of the `combinations`."""
        effects = Padded(self.system.effects @ self.combinations)
        square = partial(_absorbed_squares, self.absorbed_root, self.combinations, effects)
        others = self.equations.stack.split(self.system.sums @ self.combinations)
        absorbed = self.equations.shards.total("squares", square)
        return self.parameters.joined([absorbed, *map(outer_sums, others, others)])

    @property
    def expected(self) -> Floats:
        """What Σ e_l e_lᵀ / σ² should be, once for each probe or just once."""
        return self.traces - self.squares[:-1].sum(axis=0) if self.reml else self.traces

    @cached_property
    def gradients(self) -> Floats:
        """Once for each probe, or just once."""
        return self.parameters.vector(self.expected - self.squares[-1])

    @property
    def gradient(self) -> Floats:
        gradient: Floats = self.gradients.mean(axis=0)
        return gradient

    @cached_property
    def level_precision(self) -> Floats:
        """The mean of `expected` for each term, made positive definite."""
        return self.parameters.by_term(self.expected.mean(axis=0), _positive)

    @cached_property
    def information(self) -> Floats:
        """The Hessian of the deviance in Γ's parameters, and last in log σ².

        It is the average information of Gilmour, Thompson and Cullis, f_sᵀPf_t / σ² with
        f_s = Z E_s e, but with each term's e rescaled to the size that it should have. That
        changes nothing at an inner optimum. Far from it, it makes the step Fisher's, which crosses
        orders of magnitude where the plain one would only double a variance.
        """
        if self.known_information is not None:
            return self.known_information
        parameters, precision = self.parameters, self.level_precision
        half = parameters.by_term(precision, np.sqrt)
        inverse_half = parameters.by_term(precision, lambda values: values**-0.5)
        ratio = inverse_half @ self.squares[-1] @ inverse_half
        inverse_root = parameters.by_term(ratio, lambda x: np.maximum(x, 1e-8) ** -0.5)
        information = self._gram_of(half @ inverse_root @ inverse_half)
        # Where e has no size to rescale, as with fewer levels than effects, levels count as alike.
        lacking = half @ parameters.by_term(ratio, lambda x: 1 - np.clip(x * 1e8, 0, 1)) @ half
        levels = np.take(self.equations.n_levels, parameters.owners)
        information[:-1, :-1] += parameters.congruence(lacking, precision) / levels
        return (information + information.T) / 2

    @property
    def hessian(self) -> Floats:
        """That of the profiled deviance."""
        cross = self.information[-1, :-1]
        hessian: Floats = self.information[:-1, :-1] - np.outer(cross, cross) / self.freedom
        return hessian

    def _gram_of(self, rescale: Floats) -> Floats:
        """Of the f_s and of y, under P / σ²."""
        parameters, system, stack = self.parameters, self.system, self.equations.stack
        own, *others = (
            parameters.of_group(k) @ block for k, block in enumerate(parameters.by_group(rescale))
        )
        residual = self.combinations[:, -1:]
        effects = Padded(system.effects @ residual)
        form = partial(_absorbed_forms, self.absorbed_root, residual, effects, own)
        gram, sums, with_y = self.equations.shards.total("information", form)
        with_y = with_y - system.effects.T @ sums
        if others:
            vectors = np.zeros((stack.size, len(parameters) - len(own)))
            groups = zip(
                others, stack.split(system.sums @ residual), stack.split(vectors), strict=True
            )
            for k, (maps, scores, lines) in enumerate(groups, 1):
                lines[:, :, parameters.owners[len(own) :] == k] = _mapped(maps, scores)
            sums = np.hstack([sums, system.reduced(vectors)])
            lower = vectors.T @ sums
            gram = np.vstack([np.hstack([gram, lower[:, : len(own)].T]), lower])
            with_y = np.hstack([with_y, system.sums.T @ vectors])
        fixed, cross = np.split(self.combinations.T @ with_y, [-1])
        gram = system.remaining(gram, sums) - fixed.T @ fixed
        return np.block([[gram, cross.T], [cross, np.array([[self.freedom]])]])


class _Forms(NamedTuple):
    """fᵀMf, BᵀMf and YᵀMf."""

    gram: Floats
    sums: Floats
    with_y: Floats


def _absorbed_squares(root: Floats, combinations: Floats, effects: Padded, shard: Shard) -> Floats:
    squares = np.zeros((len(combinations), *root.shape))
    for chunk, shrinkage in shard.chunks(root, len(combinations)):
        sums = times(shrinkage.remainders, chunk.net_sums(combinations, effects))
        squares += outer_sums(sums, sums)
    return squares


def _absorbed_forms(
    root: Floats, residual: Floats, effects: Padded, maps: Floats, shard: Shard
) -> _Forms:
    count = len(maps)
    sums = Padded.zeros(len(effects.array), count)
    gram, with_y = np.zeros((count, count)), np.zeros((len(residual), count))
    for chunk, shrinkage in shard.chunks(root, max(count, 4)):
        lines = _mapped(maps, times(shrinkage.remainders, chunk.net_sums(residual, effects)))
        left = times(shrinkage.remainders, lines, transposed=True)
        gram += flat(lines).T @ flat(times(chunk.grams, left))
        with_y += flat(chunk.sums).T @ flat(left)
        chunk.scatter(left, sums)
    return _Forms(gram, sums.vectors, with_y)


def _mapped(maps: Floats, scores: Floats) -> Floats:
    """Each map of each level's one column, as the columns of its lines."""
    count, d, _ = maps.shape
    lines = combined(scores.reshape(-1, 1, d), maps.transpose(2, 1, 0).reshape(d, d * count))
    return lines.reshape(-1, d, count)


def _positive(values: Floats) -> Floats:
    positive: Floats = np.maximum(abs(values), 1e-14 * abs(values).max() + 1e-100)
    return positive
