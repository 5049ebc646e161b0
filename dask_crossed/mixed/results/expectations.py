"""A generalised model's predictions, for records whose η is Gaussian with a known variance.

Plugging the mean of η into the inverse link would miss a quarter of all rare clicks. So everything
here is averaged over η.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from dask_crossed.arrays import Floats
from dask_crossed.mixed.likelihood.families import Categorical, Family, Ordinal, Unbounded
from dask_crossed.mixed.likelihood.quadrature import gauss_hermite, node_counts

_REFINEMENT = 2.0
_OUTER_NODES = 12
_BATCH_NUMBERS = 1 << 15
# The ways to share a tail between η and the noise, from all to η to all to the noise.
_ANGLES = np.linspace(0, np.pi / 2, 7)


def averaged(
    family: Family, function: Callable[[Floats], Floats], eta: Floats, variances: Floats
) -> Floats:
    """The mean of a function of η, by quadrature. It may add axes before the records'."""
    deviations = np.sqrt(np.maximum(variances, 0))
    counts = node_counts(deviations, family, _REFINEMENT)
    means = np.empty((*function(eta[:0]).shape[:-1], len(eta)))
    for count in np.unique(counts):
        nodes, weights = gauss_hermite(int(count))
        records = np.flatnonzero(counts == count)
        for at in np.array_split(records, len(records) * count // _BATCH_NUMBERS + 1):
            means[..., at] = weights @ function(eta[at] + nodes * deviations[at])
    return means


def mean_variance(
    family: Family, eta: Floats, variances: Floats, over: Floats | None = None
) -> Floats:
    """The variance of E(y | η), which may first be averaged `over` a further variance of η."""
    if over is None or not over.any():
        first = averaged(family, family.mean, eta, variances)
        second = averaged(family, lambda x: family.mean(x) ** 2, eta, variances)
    else:
        nodes, weights = gauss_hermite(_OUTER_NODES)
        means = np.array(
            [averaged(family, family.mean, x, over) for x in eta + nodes * variances**0.5]
        )
        first, second = weights @ means, weights @ means**2
    return np.asarray(np.maximum(second - first**2, 0))


def category_probabilities(family: Ordinal, eta: Floats, variances: Floats) -> Floats:
    """(categories, records)."""
    return np.diff(averaged(family, family.cumulative, eta, variances), axis=0, prepend=0, append=1)


def response_quantile(family: Family, p: float, eta: Floats, variances: Floats) -> Floats:
    """That of a new response of weight 1.

    For counts and amounts it is by the first-order reliability method: the furthest response that
    η and the noise give together, where their normal scores have the length of p's.
    """
    if isinstance(family, Categorical):
        below = averaged(family, family.cumulative, eta, variances) < p
        return np.asarray(family.values.take(below.sum(axis=0)))
    assert isinstance(family, Unbounded)
    score, deviations = float(special.ndtri(p)), np.sqrt(variances)
    responses = [
        family.quantile(special.ndtr(score * np.sin(a)), eta + score * np.cos(a) * deviations)
        for a in _ANGLES
    ]
    return np.asarray((np.max if p > 0.5 else np.min)(responses, axis=0))
