"""A linear mixed model by dense matrices: V is built and inverted. And seeded designs for it."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize


class DenseMixed:
    """`terms` are pairs of a label for each record and that term's columns."""

    def __init__(self, y, x, terms, weights=None, reml=True):
        self.y, self.x, self.reml = np.asarray(y, float), np.asarray(x, float), reml
        self.terms = [(pd.factorize(np.asarray(g))[0], np.asarray(z, float)) for g, z in terms]
        self.weights = np.ones(len(y)) if weights is None else np.asarray(weights, float)
        self.freedom = len(y) - reml * self.x.shape[1]

    def part(self, k, gamma):
        codes, z = self.terms[k]
        return (codes[:, None] == codes) * (z @ np.atleast_2d(gamma) @ z.T)

    def v(self, gammas):
        return np.diag(1 / self.weights) + sum(self.part(k, g) for k, g in enumerate(gammas))

    def solve(self, gammas):
        """V⁻¹, Cov(β) / σ², β, P and σ²."""
        inverse = np.linalg.inv(self.v(gammas))
        bread = np.linalg.inv(self.x.T @ inverse @ self.x)
        p = inverse - inverse @ self.x @ bread @ self.x.T @ inverse
        return (
            inverse,
            bread,
            bread @ self.x.T @ inverse @ self.y,
            p,
            self.y @ p @ self.y / self.freedom,
        )

    def deviance(self, gammas):
        inverse, bread, _, _, sigma2 = self.solve(gammas)
        logs = np.linalg.slogdet(inverse)[1] + self.reml * np.linalg.slogdet(bread)[1]
        return self.freedom * (1 + np.log(2 * np.pi * sigma2)) - logs

    def gradients(self, gammas):
        """The derivative in each term's Γ."""
        inverse, _, _, p, sigma2 = self.solve(gammas)
        middle = (p if self.reml else inverse) - np.outer(p @ self.y, p @ self.y) / sigma2
        return [z.T @ ((codes[:, None] == codes) * middle) @ z for codes, z in self.terms]

    def least_deviance(self, rng, n_starts=4):
        """By a general optimiser on Cholesky factors, from several starts."""
        places = [np.tril_indices(z.shape[1]) for _, z in self.terms]
        edges = np.cumsum([len(rows) for rows, _ in places])

        def objective(vector):
            roots = [np.zeros((z.shape[1],) * 2) for _, z in self.terms]
            for root, at, values in zip(roots, places, np.split(vector, edges[:-1]), strict=True):
                root[at] = values
            gammas = [root @ root.T for root in roots]
            slopes = zip(self.gradients(gammas), roots, places, strict=True)
            return self.deviance(gammas), np.concatenate([2 * (g @ r)[at] for g, r, at in slopes])

        starts = [rng.normal(size=edges[-1]) * scale for scale in np.geomspace(0.2, 3, n_starts)]
        bounds = [(-300, 300)] * edges[-1]
        return min(minimize(objective, x, jac=True, bounds=bounds).fun for x in starts)


def gammas_of(model, *terms):
    """Γ for each term, which is a group's name followed by its effects' names."""
    blocks = (model.covariances[group].loc[effects, effects] for group, *effects in terms)
    return [block.to_numpy() / model.variances["residual"] for block in blocks]


def random_design(seed, n=None):
    """Crossed a and b with repeated cells, c nested in b, weights, and effects that may be 0."""
    rng = np.random.default_rng(seed)
    n = n or int(rng.integers(50, 90))
    a, b = rng.integers(rng.integers(6, 15), size=n), rng.integers(rng.integers(4, 8), size=n)
    frame = pd.DataFrame({"a": a, "b": b, "c": rng.integers(2, size=n)})
    frame["x"], frame["u"] = rng.normal(size=(2, n)) + np.array([[rng.normal()], [0]])
    frame["w"] = rng.uniform(0.3, 3, size=n)
    parts = [
        (a, 1),
        (b, 1),
        (2 * b + frame["c"], 1),
        (a, frame["x"]),
        (b, frame["x"]),
        (a, frame["u"]),
    ]
    effects = sum(rng.choice([0, 0.3, 1.5]) * rng.normal(size=20)[g] * z for g, z in parts)
    return frame.assign(y=2 + frame["x"] + effects + rng.normal(size=n) / np.sqrt(frame["w"]))


def dense_of(frame, terms, weighted=False, reml=True):
    """The model y ~ x with these terms, named as for `gammas_of`."""
    columns = frame.assign(Intercept=1.0, **{"b:c": 2 * frame["b"] + frame["c"]})
    pairs = [(columns[group], columns[effects]) for group, *effects in terms]
    weights = frame["w"] if weighted else None
    return DenseMixed(frame["y"], columns[["Intercept", "x"]], pairs, weights, reml)


def with_effects(rng, groups, variances=None):
    """A frame of these columns of codes, with a covariate x and a response y."""
    frame = pd.DataFrame(groups)
    frame["x"] = rng.normal(size=len(frame))
    frame["y"] = 1 + frame["x"] + rng.normal(size=len(frame))
    for name, variance in zip(groups, variances or [1] * len(groups), strict=True):
        frame["y"] += rng.normal(0, variance**0.5, frame[name].max() + 1)[frame[name]]
    return frame


def workers_and_firms(rng, n_workers=4000, n_firms=400, years=6):
    """4% move each year, within one of ten regions."""
    size = n_firms // 10
    region, firm = rng.integers(10, size=n_workers), rng.integers(size, size=n_workers)
    firms = []
    for _ in range(years):
        firm = np.where(rng.random(n_workers) < 0.04, rng.integers(size, size=n_workers), firm)
        firms.append(region * size + firm)
    return {"worker": np.tile(np.arange(n_workers), years), "firm": np.concatenate(firms)}


def pupils_and_teachers(rng, n_schools=200, pupils=15, teachers=4, years=3):
    """Each pupil has one of the school's teachers each year."""
    pupil = np.repeat(np.arange(n_schools * pupils), years)
    school = pupil // pupils
    teacher = school * teachers + rng.integers(teachers, size=len(pupil))
    return {"pupil": pupil, "teacher": teacher, "school": school}
