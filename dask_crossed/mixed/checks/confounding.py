"""Mundlak's test of whether a covariate goes with a group's effects, at the fitted variances.

It adds m = Za as a column, where a has the covariate's mean in each level. Its statistic is
mᵀPy / σ√(mᵀPm), where σ²V is the covariance of y and P is V⁻¹ less its part along X. The
denominator takes a solve, so every pair of a covariate and a group is first screened with a rough
statistic that is about as large or larger. Y is the whitened [X y], and ξ its coefficients.
"""

from collections import Counter
from functools import partial

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.formula.matrix import INTERCEPT
from dask_crossed.mixed.likelihood.deviance import AbsorbedProducts, Profile
from dask_crossed.mixed.preparing.reading import ModelRecords
from dask_crossed.mixed.results.estimates import CoefficientEstimates, Confounding
from dask_crossed.solvers.blocks import Woodbury, times
from dask_crossed.solvers.shard import Padded, Shard
from dask_crossed.symmetric import square_root

# So many columns are screened, from the terms that have no more than that.
_MOST_COLUMNS = 16
# The pairs whose rough statistic is above the first are tested, but no more than the second.
_SUSPECT, _MOST_TESTS = 3.0, 4
# A covariate with less than this share of its variance within the levels cannot be tested.
_NOTHING_WITHIN = 1e-6


def measure_confounding(
    records: ModelRecords, profile: Profile, coefficients: CoefficientEstimates
) -> list[Confounding]:
    """It takes one pass; and if any pair is suspect, two more and a solve."""
    raw, kept = records.columns.raw, coefficients.kept
    terms = [raw.matrices.fixed.terms[j] for j in kept]
    sizes = Counter(terms)
    narrow = [i for i, x in enumerate(terms) if x != INTERCEPT and sizes[x] <= _MOST_COLUMNS]
    if not (screened := narrow[:_MOST_COLUMNS]):
        return []
    coordinates = records.columns.coordinates(records.triangles, records.coded.n)
    covariates = coordinates[:, np.take(kept, screened)]
    covariates[-1] = 0  # where X spans no constant, centring must not bring in y
    covariates /= np.linalg.norm(covariates, axis=0) + 1e-300
    rough = _rough_statistics(profile, covariates)
    rough[[effects[0] != INTERCEPT for _, effects in raw.names]] = 0
    groups, columns = np.unravel_index(np.argsort(-rough, axis=None)[:_MOST_TESTS], rough.shape)
    is_suspect = rough[groups, columns] > _SUSPECT
    if not is_suspect.any():
        return []
    groups, columns = groups[is_suspect], columns[is_suspect]
    statistics, moves = _tested(profile, covariates[:, columns], groups)
    return [
        Confounding(
            screened[j], raw.order[k], float(z), float(coefficients.root[screened[j]] @ move)
        )
        for k, j, z, move in zip(groups, columns, statistics, moves.T, strict=True)
    ]


def _means(grams: Floats, sums: Floats, covariates: Floats) -> Floats:
    """Each level's a, given its Z_lᵀZ_l and Z_lᵀY. Its intercept comes first."""
    return np.asarray(sums[:, 0] @ covariates / (grams[:, 0, :1] + 1e-300))


def _screened(means: Floats, own: Woodbury, residuals: Floats) -> Floats:
    """Over some levels, whose Z_lᵀPy / σ are the `residuals`: mᵀPy / σ, mᵀm, and about mᵀV⁻¹m."""
    precisions = times(own.residual_makers, own.grams)
    return np.vstack(
        [residuals[:, 0, 0] @ means, np.array([own.grams[:, 0, 0], precisions[:, 0, 0]]) @ means**2]
    )


def _rough_statistics(profile: Profile, covariates: Floats) -> Floats:
    """(groups, covariates). With w = x − m, 1 / mᵀPm is at least about 1 / mᵀV⁻¹m + 1 / wᵀw."""
    equations, system, residual = profile.equations, profile.system, profile.combinations[:, -1:]
    of_shard = partial(
        _screen_shard,
        profile.absorbed_root,
        residual,
        Padded(system.effects @ residual),
        covariates,
    )
    sums, split = [equations.shards.total("screen", of_shard)], equations.layout.split
    for grams, with_y, residuals, covariance in zip(
        equations.products.grams,
        split(equations.products.sums),
        split(system.sums @ residual),
        profile.parameters.by_group(profile.covariance)[1:],
        strict=True,
    ):
        sums.append(
            _screened(
                _means(grams, with_y, covariates),
                Woodbury(grams, square_root(covariance)),
                residuals,
            )
        )
    scores, between, weighted = np.stack(sums, axis=1)
    within = np.maximum(equations.n - between, 1e-300)
    is_testable = np.minimum(within, between) > _NOTHING_WITHIN * equations.n
    return np.asarray(is_testable * abs(scores) * np.sqrt(1 / (weighted + 1e-300) + 1 / within))


def _screen_shard(
    root: Floats, residual: Floats, effects: Padded, covariates: Floats, shard: Shard
) -> Floats:
    sums = np.zeros((3, covariates.shape[1]))
    for chunk, own in shard.chunks(root, len(covariates)):
        residuals = times(own.residual_makers, chunk.net_sums(residual, effects))
        sums += _screened(_means(chunk.grams, chunk.sums, covariates), own, residuals)
    return sums


def _tested(profile: Profile, covariates: Floats, groups: np.ndarray) -> tuple[Floats, Floats]:
    """For each column and its group, the statistic; and how far m would move ξ, a column each."""
    equations, system, layout = profile.equations, profile.system, profile.equations.layout
    of_shard = partial(
        _absorbed_products, profile.absorbed_root, layout.size, covariates * (groups == 0)
    )
    gram, sums, with_y = equations.shards.total("confounding", of_shard)
    with_y = with_y - system.effects.T @ sums
    if groups.any():
        vectors = np.zeros((layout.size, len(groups)))  # m = B vectors
        each = zip(
            layout.split(vectors),
            equations.products.grams,
            layout.split(equations.products.sums),
            strict=True,
        )
        for k, (rows, grams, level_sums) in enumerate(each, 1):
            rows[:, 0] = _means(grams, level_sums, covariates * (groups == k))
        through = system.schur_product(vectors)
        gram = gram + vectors.T @ (through + sums) + sums.T @ vectors
        sums, with_y = sums + through, with_y + system.sums.T @ vectors
    projected = profile.combinations.T @ with_y
    fixed, scores = projected[:-1], projected[-1]
    left = np.maximum(np.diag(system.whole_gram(gram, sums)) - (fixed**2).sum(axis=0), 1e-300)
    return scores / np.sqrt(left), -fixed * scores / left


def _absorbed_products(
    root: Floats, size: int, covariates: Floats, shard: Shard
) -> tuple[Floats, Floats, Floats]:
    products = AbsorbedProducts(size, len(covariates), covariates.shape[1])
    for chunk, own in shard.chunks(root, len(covariates)):
        rows = np.zeros((*chunk.grams.shape[:2], covariates.shape[1]))
        rows[:, 0] = _means(chunk.grams, chunk.sums, covariates)
        products.add(chunk, own, rows)
    return products.totals
