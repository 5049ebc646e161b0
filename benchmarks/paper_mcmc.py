"""Section 2 of the paper: how nine samplers mix on complete tables, and the Gibbs rate."""

import argparse
import time
from itertools import islice

import numpy as np
import pandas as pd
from samplers import SAMPLERS, Posterior, draw_effects

TRUTH = {"μ": 1, "σ²_A": 2, "σ²_B": 0.5, "σ²_E": 1}


def posterior(n_rows, n_cols, rng):
    mean, *variances = TRUTH.values()
    shapes = (n_rows, 1), n_cols, (n_rows, n_cols)
    terms = (rng.normal(0, v**0.5, shape) for v, shape in zip(variances, shapes, strict=True))
    return Posterior(mean + sum(terms))


def half_life(chain):
    """The first lag at which the autocorrelation is below 0.5; infinite if the chain is stuck."""
    if np.ptp(chain) == 0:
        return np.inf
    spectrum = np.fft.rfft(chain - chain.mean(), 2 * len(chain))
    covariances = np.fft.irfft(abs(spectrum) ** 2)[: len(chain)]
    return int(np.argmax(covariances < covariances[0] / 2))


def run(sizes=(10, 30, 100), iterations=20_000, runs=3):
    """Medians over the runs, from the second half of each chain."""
    lines = []
    for size in sizes:
        for seed in range(runs):
            p = posterior(size, size, np.random.default_rng([size, seed]))
            for name, sampler in SAMPLERS.items():
                states, start = (
                    sampler(p, p.start(), np.random.default_rng(seed)),
                    time.perf_counter(),
                )
                chain = np.array([state[:4].copy() for state in islice(states, iterations)])
                line = {"R = C": size, "sampler": name, "seconds": time.perf_counter() - start}
                kept = dict(zip(TRUTH, chain[iterations // 2 :].T, strict=True))
                line |= {key: np.median(draws) for key, draws in kept.items()}
                lines.append(line | {f"lag {key}": half_life(draws) for key, draws in kept.items()})
    return pd.DataFrame(lines).groupby(["R = C", "sampler"], sort=False).median()


def gibbs_rates(shapes=((3, 3), (10, 10), (10, 50), (50, 50)), iterations=100_000):
    """Theorem 2.1 against the lag-1 autocorrelation of the mean row effect, the slowest mode."""
    rates, (_, a, b, e) = {}, TRUTH.values()
    for n_rows, n_cols in shapes:
        rng = np.random.default_rng([n_rows, n_cols])
        p = posterior(n_rows, n_cols, rng)
        state, chain = p.start(), np.empty(iterations)
        state[:4] = list(TRUTH.values())
        for i in range(iterations):
            draw_effects(p, state, rng)
            chain[i] = p.split(state)[1].mean()
        rates[f"{n_rows} × {n_cols}"] = {
            "Theorem 2.1": b / (b + e / n_rows) * a / (a + e / n_cols),
            "measured": np.corrcoef(chain[:-1], chain[1:])[0, 1],
        }
    return pd.DataFrame(rates).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=(10, 30, 100))
    parser.add_argument("--iterations", type=int, default=20_000)
    parser.add_argument("--runs", type=int, default=3)
    args = parser.parse_args()
    print(run(args.sizes, args.iterations, args.runs).round(2).to_string(), end="\n\n")
    print(gibbs_rates(iterations=5 * args.iterations).round(4).to_string())
