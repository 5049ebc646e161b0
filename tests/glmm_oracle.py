"""Generalised mixed models by brute force, on SciPy's distributions. And simulated data."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse, special, stats
from scipy.optimize import minimize

CUTS = np.array([-1.5, 0, 1.2])


def log_density(family, y, eta, own=None):
    """`own` is the shape, or the thresholds."""
    if family == "binomial":
        return special.log_expit((2 * y - 1) * eta)
    if family == "ordinal":
        edges = np.concatenate([[-np.inf], own, [np.inf]])
        return np.log(special.expit(edges[y + 1] - eta) - special.expit(edges[y] - eta) + 1e-300)
    mean = np.exp(eta)
    if family == "poisson":
        return stats.poisson.logpmf(y, mean)
    if family == "gamma":
        return stats.gamma.logpdf(y, own, scale=mean / own)
    return stats.nbinom.logpmf(y, own, own / (own + mean))


def draw(family, eta, rng):
    mean = np.exp(eta)
    return {
        "binomial": lambda: (eta + rng.logistic(size=len(eta)) > 0).astype(int),
        "ordinal": lambda: np.digitize(eta + rng.logistic(size=len(eta)), CUTS),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(mean * rng.gamma(2, 0.5, len(eta))),
        "gamma": lambda: mean * rng.gamma(2, 0.5, len(eta)),
    }[family]()


def simulated(seed, n, n_a, n_b, variances=(1, 0.5), intercept=-1, family="binomial"):
    """Crossed a and b, a covariate x whose coefficient is 0.5, the true eta, and a response y."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.integers(n_a, size=n), "b": rng.integers(n_b, size=n)})
    frame["x"] = rng.normal(size=n)
    frame["eta"] = intercept + 0.5 * frame["x"]
    for name, count, variance in zip("ab", (n_a, n_b), variances, strict=True):
        frame["eta"] += rng.normal(0, variance**0.5, count)[frame[name]]
    return frame.assign(y=draw(family, frame["eta"].to_numpy(), rng))


def grid(dimensions, count):
    """Even steps over a standard normal, which nothing adapts, and their weights' logarithms."""
    nodes = np.array(list(product(np.linspace(-5.5, 5.5, count), repeat=dimensions)))
    logs = -(nodes**2).sum(axis=1) / 2
    return nodes, logs - special.logsumexp(logs)


def level_likelihoods(family, frame, eta, z, root, own=None, count=80):
    """The log-likelihood of each level of a, for each leading entry of `eta`."""
    nodes, log_weights = grid(len(root), count)
    at = np.asarray(eta)[..., None, :] + nodes @ (z @ root).T
    by_level = (
        log_density(family, frame["y"].to_numpy(), at, own) @ pd.get_dummies(frame["a"]).values
    )
    return special.logsumexp(by_level + log_weights[:, None], axis=-2)


def crossed_deviance(family, frame, beta, variances):
    """Of y ~ x + (1 | a) + (1 | b), on a grid over all the few effects of b at once."""

    def log_joint(effects):
        eta = beta[0] + beta[1] * frame["x"].to_numpy() + effects[..., frame["b"]]
        root = np.full((1, 1), variances[0] ** 0.5)
        given_b = level_likelihoods(family, frame, eta, np.ones((len(frame), 1)), root, count=61)
        return given_b.sum(axis=-1) + stats.norm.logpdf(effects, 0, variances[1] ** 0.5).sum(
            axis=-1
        )

    peak = minimize(lambda effects: -log_joint(effects), np.zeros(frame["b"].nunique()))
    root, (nodes, log_weights) = np.linalg.cholesky(peak.hess_inv), grid(len(peak.x), 11)
    log_ratios = log_joint(peak.x + nodes @ root.T) - stats.norm.logpdf(nodes).sum(axis=1)
    return -2 * (special.logsumexp(log_ratios + log_weights) + np.log(np.diag(root)).sum())


def one_group_fit(family, frame, z, start, count):
    """The deviance, β, the covariance and the shape that are best for y ~ x + (z | a).

    `start` has β, the lower triangle of the covariance's root, and any shape's logarithm.
    """
    places = np.tril_indices(z.shape[1])

    def parts(vector):
        root, rest = np.zeros((z.shape[1],) * 2), vector[2 + len(places[0]) :]
        root[places] = vector[2 : 2 + len(places[0])]
        return vector[:2], root, np.exp(rest[0]) if len(rest) else None

    def deviance(vector):
        beta, root, shape = parts(vector)
        eta = beta[0] + beta[1] * frame["x"].to_numpy()
        return -2 * level_likelihoods(family, frame, eta, z, root, shape, count).sum()

    best = minimize(deviance, start, method="BFGS", options={"gtol": 2e-3})
    beta, root, shape = parts(best.x)
    return best.fun, beta, root @ root.T, shape


def variance_errors(family, frame, x, start):
    """The model's and the sandwich's error of the variance of (1 | a), with the fixed columns x.

    `start` has β and the variance. Every derivative is a central difference of the likelihood.
    """
    nodes, log_weights = grid(1, 61)
    y, members = frame["y"].to_numpy(), sparse.csr_array(pd.get_dummies(frame["a"], dtype=float))

    def by_level(vector):
        eta = x @ vector[:-1] + nodes * vector[-1] ** 0.5
        return special.logsumexp(log_density(family, y, eta) @ members + log_weights[:, None], 0)

    def slopes(function, vector):
        steps = 1e-4 * np.eye(len(vector))
        return (
            np.array([function(vector + step) - function(vector - step) for step in steps]) / 2e-4
        )

    def gradient(vector):
        return slopes(by_level, vector).sum(axis=1)

    bread = np.linalg.inv(-slopes(gradient, start))
    best = start + bread @ gradient(start)
    influences = bread[-1] @ slopes(by_level, best)
    return bread[-1, -1] ** 0.5, np.linalg.norm(influences)


def nested_deviance(family, frame, beta, variances, own=None):
    """Of y ~ x + (1 | a) + (1 | b) with a nested in b, on even grids over b and over a plus b."""
    sums, outer = np.linspace(-6, 6, 161) * sum(variances) ** 0.5, grid(1, 61)
    eta = (beta[0] + beta[1] * frame["x"].to_numpy()) + sums[:, None]
    members = sparse.csr_array(pd.get_dummies(frame["a"], dtype=float))
    given_sum = np.exp(log_density(family, frame["y"].to_numpy(), eta, own) @ members)
    gaps = sums - outer[0] * variances[1] ** 0.5
    given_b = special.softmax(-(gaps**2) / (2 * variances[0]), axis=1) @ given_sum
    parents = pd.get_dummies(frame.groupby("a")["b"].first(), dtype=float).to_numpy()
    return -2 * special.logsumexp(np.log(given_b + 1e-300) @ parents + outer[1][:, None], 0).sum()


def propagated_deviance(family, frame, beta, variances):
    """Of y ~ x + (1 | a) + (1 | b) by belief propagation, which is exact if the cells form a tree.

    No cell may have two records.
    """
    nodes, log_prior = grid(1, 23)
    codes = [pd.factorize(frame[name])[0] for name in "ab"]
    members = [sparse.csr_array((np.ones(len(c)), (c, np.arange(len(c))))) for c in codes]
    effects = nodes * variances[0] ** 0.5 + nodes.T * variances[1] ** 0.5
    eta = (beta[0] + beta[1] * frame["x"].to_numpy())[:, None, None] + effects
    table = np.exp(log_density(family, frame["y"].to_numpy()[:, None, None], eta))
    to_a = to_b = np.zeros(table.shape[:2])
    for _ in range(15):
        from_b = special.softmax((members[1] @ to_b)[codes[1]] - to_b + log_prior, axis=1)
        to_a = np.log((table @ from_b[:, :, None])[:, :, 0])
        from_a = special.softmax((members[0] @ to_a)[codes[0]] - to_a + log_prior, axis=1)
        to_b = np.log((from_a[:, None] @ table)[:, 0])
    from_b = special.softmax((members[1] @ to_b)[codes[1]] - to_b + log_prior, axis=1)
    pairs = zip(members, (to_a, to_b), strict=True)
    of_levels = sum(special.logsumexp(m @ sent + log_prior, axis=1).sum() for m, sent in pairs)
    return -2 * (of_levels - np.log((from_b * np.exp(to_b)).sum(axis=1)).sum())
