"""The nine samplers of the paper's section 2, for a complete R by C table.

A state is (μ, σ²_A, σ²_B, σ²_E, a, b). The prior is flat in μ and in the three variances, as the
posterior in the paper's appendix implies. Each sampler takes a posterior, a start and a random
generator, and yields states without end; each step goes over the whole table.
"""

import numpy as np
from scipy import linalg


class Posterior:
    def __init__(self, y):
        self.y, (self.n_rows, self.n_cols) = y, y.shape
        self.counts = np.array([*y.shape, y.size])
        # The posterior's narrowest directions have a spread of about 1/√N.
        self.step = y.size**-0.5

    def start(self):
        mean = self.y.mean()
        return np.concatenate([[mean, 1, 1, 1], self.y.mean(1) - mean, self.y.mean(0) - mean])

    def split(self, state):
        """Views of the variances and the effects."""
        return state[1:4], state[4 : 4 + self.n_rows], state[4 + self.n_rows :]

    def residuals(self, state):
        _, a, b = self.split(state)
        return self.y - (state[0] + a)[:, None] - b

    def squares(self, state, residuals):
        _, a, b = self.split(state)
        return np.array([a @ a, b @ b, np.einsum("ij,ij", residuals, residuals)])

    def log_density(self, state):
        variances = state[1:4]
        if variances.min() <= 0:
            return -np.inf
        squares = self.squares(state, self.residuals(state))
        return -(self.counts @ np.log(variances) + (squares / variances).sum()) / 2

    def gradient(self, state):
        (v, a, b), e = self.split(state), self.residuals(state)
        by_variance = (self.squares(state, e) / v - self.counts) / (2 * v)
        by_effect = e.sum(1) / v[2] - a / v[0], e.sum(0) / v[2] - b / v[1]
        return np.concatenate([[e.sum() / v[2]], by_variance, *by_effect])


def draw_effects(p, state, rng):
    """The rows given the columns, then the columns given the rows."""
    v, *effects = p.split(state)
    for side, own in enumerate(effects):
        count = p.counts[1 - side]
        precision = count / v[2] + 1 / v[side]
        totals = p.residuals(state).sum(1 - side) + count * own
        own[:] = totals / v[2] / precision + rng.normal(size=len(own)) / np.sqrt(precision)


def _draw_effects_together(p, state, rng):
    v, e = state[1:4], p.y - state[0]
    precision = np.diag(np.repeat(p.counts[1::-1] / v[2] + 1 / v[:2], p.counts[:2]))
    precision[p.n_rows :, : p.n_rows] = 1 / v[2]
    root = linalg.cholesky(precision, lower=True)
    half = linalg.solve_triangular(root, np.append(e.sum(1), e.sum(0)) / v[2], lower=True)
    state[4:] = linalg.solve_triangular(root.T, half + rng.normal(size=len(half)))


def _draw_variances(p, state, rng):
    state[1:4] = p.squares(state, p.residuals(state)) / rng.chisquare(p.counts - 2)


def _draw_scales(p, state, rng):
    """With effects σ·u and u held, σ is a regression coefficient. Its prior is ∝ σ."""
    v, *effects = p.split(state)
    for side, own in enumerate(effects):
        information = p.counts[1 - side] * own @ own
        slope = 1 + own @ p.residuals(state).sum(1 - side) / information
        factor = rng.normal(slope, np.sqrt(v[2] / information))
        if rng.random() < factor:
            own *= factor
            v[side] *= factor**2
    v[2] = p.squares(state, p.residuals(state))[2] / rng.chisquare(p.y.size - 2)


def _gibbs_with(effects, variances):
    def sampler(p, state, rng):
        while True:
            state[0] += rng.normal(p.residuals(state).mean(), np.sqrt(state[3] / p.y.size))
            effects(p, state, rng)
            variances(p, state, rng)
            yield state

    return sampler


def _drifted(p, state):
    return state + p.step**2 / 2 * p.gradient(state)


def langevin(p, state, rng):
    """With h = 1/N. A variance that steps below 0 is reflected."""
    while True:
        state = _drifted(p, state) + p.step * rng.normal(size=len(state))
        state[1:4] = abs(state[1:4])
        yield state


def _metropolis_with(propose):
    """`propose` gives a state and the log of the proposal's backward over forward density."""

    def sampler(p, state, rng):
        density = p.log_density(state)
        while True:
            proposal, correction = propose(p, state, rng)
            proposed = p.log_density(proposal)
            if -rng.exponential() < proposed - density + correction:
                state, density = proposal, proposed
            yield state

    return sampler


def _mala(p, state, rng):
    noise = rng.normal(size=len(state))
    proposal = _drifted(p, state) + p.step * noise
    back = (state - _drifted(p, proposal)) / p.step
    return proposal, (noise @ noise - back @ back) / 2


def _independent(p, state, rng):
    def log_proposal(x):
        return -((x[0] - 1) ** 2 + x[4:] @ x[4:]) / 2 - (2 * np.log(x[1:4]) + 1 / x[1:4]).sum()

    proposal = rng.normal(size=len(state))
    proposal[0] += 1
    proposal[1:4] = 1 / rng.exponential(size=3)
    return proposal, log_proposal(state) - log_proposal(proposal)


def _walk(p, state, rng):
    return state + p.step * rng.normal(size=len(state)), 0


def _subsampled_walk(p, state, rng):
    """Each coordinate moves with probability 0.1, by a step √10 times as long."""
    moves = rng.random(len(state)) < 0.1
    return state + moves * np.sqrt(10) * p.step * rng.normal(size=len(state)), 0


def _pcn(p, state, rng):
    proposal = np.sqrt(1 - p.step**2) * state + p.step * rng.normal(size=len(state))
    return proposal, (proposal @ proposal - state @ state) / 2


SAMPLERS = {
    "Gibbs": _gibbs_with(draw_effects, _draw_variances),
    "Block": _gibbs_with(_draw_effects_together, _draw_variances),
    "Reparam.": _gibbs_with(draw_effects, _draw_scales),
    "Langevin": langevin,
    "MALA": _metropolis_with(_mala),
    "Indep.": _metropolis_with(_independent),
    "RWM": _metropolis_with(_walk),
    "RWM sub.": _metropolis_with(_subsampled_walk),
    "pCN": _metropolis_with(_pcn),
}
