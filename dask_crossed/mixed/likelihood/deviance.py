"""The profiled deviance at one value of Γ, with its gradient and its information.

With G = YᵀV⁻¹Y, and ν = N − p for REML or N for ML:

    β = G_xx⁻¹ G_xy        r = G_yy − G_yx β        σ² = r / ν
    deviance = log |V| + log |G_xx| + ν (1 + log 2πσ²)
    ∂ deviance / ∂Γ_k = Σ_levels (Z_lᵀPZ_l − e_l e_lᵀ / σ²)        e_l = Z_lᵀPy

ML drops log |G_xx|, and has V⁻¹ in place of P in the gradient's first term. If the scale is known,
σ is 1. The functions here make passes over the shards; the records that they return make none.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.likelihood.parameters import Parameters
from dask_crossed.solvers.blocks import Woodbury, combined, flat, outer_sums, times
from dask_crossed.solvers.equations import Equations, System
from dask_crossed.solvers.shard import Padded, Shard
from dask_crossed.symmetric import square_root

# Σ e eᵀ has no size to rescale in a direction where it is below this share of what it should be.
_NO_SIZE = 1e-8


@dataclass(frozen=True)
class Profile:
    """The equations solved at one value of Γ, with β and σ² profiled out. All is whitened.

    Attributes
    ----------
    penalised_gram
        With a known scale, what to use in place of G.
    """

    equations: Equations
    parameters: Parameters
    reml: bool
    covariance: Floats
    system: System
    penalised_gram: Floats | None = None

    @cached_property
    def _lower(self) -> Floats:
        """Cholesky's factor of G. A known scale needs no r, so 1 stands in for its root."""
        gram = self.system.gram if self.penalised_gram is None else self.penalised_gram
        gram = (gram + gram.T) / 2
        if not self.equations.is_scale_known:
            return np.asarray(np.linalg.cholesky(gram), float)
        p, lower = self.equations.n_fixed, np.eye(len(gram))
        lower[:p, :p] = np.linalg.cholesky(gram[:p, :p])
        lower[p:, :p] = np.linalg.solve(lower[:p, :p], gram[:p, p:]).T
        return lower

    @property
    def freedom(self) -> int:
        """ν."""
        return self.equations.n - self.reml * self.equations.n_fixed

    @property
    def residual_variance(self) -> float:
        """σ², if it is estimated."""
        return float(self._lower[-1, -1] ** 2 / self.freedom)

    @property
    def fixed_log_determinant(self) -> float:
        """Log |G_xx|."""
        return float(2 * np.log(np.diag(self._lower)[: self.equations.n_fixed]).sum())

    @cached_property
    def combinations(self) -> Floats:
        """Turns Y into X G_xx^−½, whose coefficients each have variance σ², and (y − Xβ) / σ."""
        p, whitener = self.equations.n_fixed, np.asarray(np.linalg.inv(self._lower).T, float)
        if self.equations.is_scale_known:  # any responses but the last are left out
            return whitener.take([*range(p), -1], axis=1)
        return np.asarray(whitener * np.append(np.ones(p), np.sqrt(self.freedom)))

    @cached_property
    def absorbed_root(self) -> Floats:
        return square_root(self.parameters.by_group(self.covariance)[0])


@dataclass(frozen=True)
class Score:
    """The two terms of the gradient, as matrices shaped like Γ.

    Attributes
    ----------
    traces
        Σ Z_lᵀV⁻¹Z_l, once for each probe or just once.
    squares
        Σ F_l F_lᵀ, where F_l is Z_lᵀV⁻¹ times each of the `Profile.combinations`.
    """

    parameters: Parameters
    reml: bool
    traces: Floats
    squares: Floats

    @property
    def expected(self) -> Floats:
        """What Σ e_l e_lᵀ / σ² should be, once for each probe or just once."""
        return self.traces - self.squares[:-1].sum(axis=0) if self.reml else self.traces

    @cached_property
    def gradients(self) -> Floats:
        """In Γ's parameters, once for each probe or just once."""
        return self.parameters.vector(self.expected - self.squares[-1])

    @property
    def gradient(self) -> Floats:
        return np.asarray(self.gradients.mean(axis=0))

    @cached_property
    def level_precision(self) -> Floats:
        """The mean of `expected` for each term, made positive definite."""
        return self.parameters.by_term(self.expected.mean(axis=0), _positive)


def deviances(profile: Profile) -> Floats:
    """The deviance by each probe, or just once. The iterative solver takes a solve for it."""
    fixed = profile.fixed_log_determinant if profile.reml else 0.0
    fit = profile.freedom * (1 + np.log(2 * np.pi * profile.residual_variance))
    return np.asarray(profile.system.log_determinants() + fixed + fit)


def score(profile: Profile, combinations: Floats | None = None) -> Score:
    """Two passes. The squares are of the profile's own combinations, unless others are given."""
    equations, system, parameters = profile.equations, profile.system, profile.parameters
    root = profile.absorbed_root
    combinations = profile.combinations if combinations is None else combinations
    own_traces = equations.absorbed_traces(root, system.propagation())
    effects = Padded(system.effects @ combinations)
    own_squares = equations.shards.total("squares", partial(_squares, root, combinations, effects))
    sums = equations.layout.split(system.sums @ combinations)
    return Score(
        parameters=parameters,
        reml=profile.reml,
        traces=parameters.joined([own_traces, *system.traces()]),
        squares=parameters.joined([own_squares, *map(outer_sums, sums, sums)]),
    )


def information(profile: Profile, score: Score) -> Floats:
    """The deviance's Hessian in Γ's parameters, and last in log σ². It takes a pass and a solve.

    It is the average information of Gilmour, Thompson and Cullis, f_sᵀPf_t / σ² with
    f_s = Z E_s e, but with each term's e rescaled to the size that it should have. That changes
    nothing at an inner optimum. Far from it, it makes the step Fisher's, which crosses orders of
    magnitude where the plain one would only double a variance.
    """
    parameters, precision = profile.parameters, score.level_precision
    half = parameters.by_term(precision, np.sqrt)
    inverse_half = parameters.by_term(precision, lambda values: values**-0.5)
    ratio = inverse_half @ score.squares[-1] @ inverse_half
    inverse_root = parameters.by_term(ratio, lambda x: np.maximum(x, _NO_SIZE) ** -0.5)
    matrix = _average_information(profile, half @ inverse_root @ inverse_half)
    # Where e has no size to rescale, as with fewer levels than effects, levels count as alike.
    lacking = parameters.by_term(ratio, lambda x: 1 - np.clip(x * (1 / _NO_SIZE), 0, 1))
    n_levels = np.take(profile.equations.n_levels, parameters.owners)
    matrix[:-1, :-1] += parameters.congruence(half @ lacking @ half, precision) / n_levels
    return (matrix + matrix.T) / 2


def _average_information(profile: Profile, rescale: Floats) -> Floats:
    """The Gram matrix of the f_s and of y, under P / σ²."""
    parameters, system, layout = profile.parameters, profile.system, profile.equations.layout
    own, *others = (
        parameters.of_group(k) @ block for k, block in enumerate(parameters.by_group(rescale))
    )
    residual = profile.combinations[:, -1:]
    effects = Padded(system.effects @ residual)
    of_shard = partial(_products, profile.absorbed_root, residual, effects, own)
    gram, sums, with_y = profile.equations.shards.total("information", of_shard)
    with_y = with_y - system.effects.T @ sums
    if others:
        vectors = np.zeros((layout.size, len(parameters) - len(own)))  # f_s = B vectors
        groups = zip(
            others, layout.split(system.sums @ residual), layout.split(vectors), strict=True
        )
        for k, (maps, level_sums, rows) in enumerate(groups, 1):
            rows[:, :, parameters.owners[len(own) :] == k] = _mapped(maps, level_sums)
        sums = np.hstack([sums, system.schur_product(vectors)])
        lower = vectors.T @ sums
        gram = np.vstack([np.hstack([gram, lower[:, : len(own)].T]), lower])
        with_y = np.hstack([with_y, system.sums.T @ vectors])
    projected = profile.combinations.T @ with_y
    fixed, cross = projected[: profile.equations.n_fixed], projected[-1:]
    gram = system.whole_gram(gram, sums) - fixed.T @ fixed
    return np.block([[gram, cross.T], [cross, np.array([[profile.freedom]])]])


def _squares(root: Floats, combinations: Floats, effects: Padded, shard: Shard) -> Floats:
    squares = np.zeros((combinations.shape[1], *root.shape))
    for chunk, woodbury in shard.chunks(root, len(combinations)):
        sums = times(woodbury.residual_makers, chunk.net_sums(combinations, effects))
        squares += outer_sums(sums, sums)
    return squares


def _products(
    root: Floats, residual: Floats, effects: Padded, maps: Floats, shard: Shard
) -> tuple[Floats, Floats, Floats]:
    """Those of the f_s of the absorbed group."""
    products = AbsorbedProducts(len(effects.array), len(residual), len(maps))
    for chunk, woodbury in shard.chunks(root, max(len(maps), 4)):
        sums = times(woodbury.residual_makers, chunk.net_sums(residual, effects))
        products.add(chunk, woodbury, _mapped(maps, sums))
    return products.totals


class AbsorbedProducts:
    """Sums fᵀMf, BᵀMf and YᵀMf, for `count` columns f = Z_a rows."""

    def __init__(self, n_effects: int, width: int, count: int) -> None:
        self._gram, self._with_y = np.zeros((count, count)), np.zeros((width, count))
        self._sums = Padded.zeros(n_effects, count)

    def add(self, chunk: Shard, woodbury: Woodbury, rows: Floats) -> None:
        left = times(woodbury.residual_makers, rows, transposed=True)
        self._gram += flat(rows).T @ flat(times(chunk.grams, left))
        self._with_y += flat(chunk.sums).T @ flat(left)
        chunk.scatter(left, self._sums)

    @property
    def totals(self) -> tuple[Floats, Floats, Floats]:
        return self._gram, self._sums.vectors, self._with_y


def _mapped(maps: Floats, level_sums: Floats) -> Floats:
    """Each of the (count, d, d) maps applied to each level's one column: (levels, d, count)."""
    count, d, _ = maps.shape
    rows = combined(level_sums.reshape(-1, 1, d), maps.transpose(2, 1, 0).reshape(d, d * count))
    return rows.reshape(-1, d, count)


def _positive(values: Floats) -> Floats:
    return np.asarray(np.maximum(abs(values), 1e-14 * abs(values).max() + 1e-100))
