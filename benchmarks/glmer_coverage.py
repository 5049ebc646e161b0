"""How often glmer's 95% intervals cover, on the patterns and covariates of mixed_coverage.py.

The target is the truth where the model holds, and otherwise the mean estimate over the replicates.
The ideal width is that of the central 95% of the estimates.
"""

import argparse
import multiprocessing
import warnings
from itertools import product
from typing import NamedTuple

import dask
import numpy as np
from common import print_table
from coverage_study import coverage
from glmer_bias import intercept_for, own_truth, responses
from mixed_coverage import PATTERNS, design, groups_of, has_failed

import dask_crossed as dc

COEFFICIENT, SLOPE = 0.3, 0.3
VARIANCES = {"row": 1, "col": 0.5, "school": 0.5}


class Response(NamedTuple):
    """The family that is drawn, its mean, the one that is fitted, and any slope's variance."""

    drawn: str
    mean: float
    fitted: str
    slope: float = 0


RESPONSES = {
    "clicks at 30%": Response("binomial", 0.3, "binomial"),
    "clicks at 2%": Response("binomial", 0.02, "binomial"),
    "counts": Response("poisson", 2, "poisson"),
    "overdispersed, as Poisson": Response("negative_binomial", 2, "poisson"),
    "clicks, omitted slopes": Response("binomial", 0.3, "binomial", SLOPE),
    "negative binomial": Response("negative_binomial", 2, "negative_binomial"),
    "gamma": Response("gamma", 10, "gamma"),
    "ordinal": Response("ordinal", 0, "ordinal"),
}
CASES = [*product(PATTERNS[:3], list(RESPONSES)[:5]), *product(["3 a level"], list(RESPONSES)[5:])]


def intercept_of(pattern_name, response):
    groups = groups_of(design(pattern_name))
    rest = sum(VARIANCES[group] for group in groups) + 3 * COEFFICIENT**2 + 2 * response.slope
    return intercept_for(response.drawn, response.mean, rest)


def replicate(pattern_name, name, seed, number):
    """The estimates, their intervals by each method, and whether the fit gave a warning."""
    frame, response = design(pattern_name), RESPONSES[name]
    rng = np.random.default_rng([seed, CASES.index((pattern_name, name)), number])

    def effect(group, variance):
        return rng.normal(0, variance**0.5, frame[group].max() + 1)[frame[group]]

    eta = intercept_of(pattern_name, response) + COEFFICIENT * frame[["x", "x_row", "x_col"]].sum(
        axis=1
    )
    eta += sum(effect(group, VARIANCES[group]) for group in groups_of(frame))
    eta += (effect("row", response.slope) + effect("col", response.slope)) * frame["x"]
    data = frame.assign(y=responses(response.drawn, eta.to_numpy(), rng))
    formula = f"y ~ x + x_row + x_col + {' + '.join(f'(1 | {g})' for g in groups_of(frame))}"
    with dask.config.set(scheduler="sync"), warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.CrossedWarning)
        model = dc.glmer(formula, data, response.fitted, solver="iterative")
    robust, trusting = (model.tidy(method=method) for method in ("robust", "model"))
    ends = (table[["lower", "upper"]].to_numpy() for table in (robust, trusting))
    return robust["estimate"].to_numpy(), *ends, has_failed(model)


def summarise(pattern_name, name, results):
    """A line of the table, and where the case misses the standard."""
    response, where = RESPONSES[name], f"{pattern_name}, {name}"
    estimates, robust, trusting, failed = map(np.array, zip(*results, strict=True))
    fixed = [intercept_of(pattern_name, response)] * (response.drawn != "ordinal") + [
        COEFFICIENT
    ] * 3
    variances = [VARIANCES[group] for group in groups_of(design(pattern_name))]
    holds = response.drawn == response.fitted and not response.slope
    target = (
        np.array([*fixed, *variances, *own_truth(response.drawn)]) if holds else estimates.mean(0)
    )
    ideal = np.diff(np.quantile(estimates, [0.025, 0.975], axis=0), axis=0)[0]
    widths = np.median(robust[..., 1] - robust[..., 0], axis=0) / ideal
    covered = [np.array(coverage(ends, target)) for ends in (robust, trusting)]
    lowest = [
        f"{x.min():.3f}"
        for part in (0, 1)
        for x in (np.split(c, [len(fixed)])[part] for c in covered)
    ]
    misses = [f"{where}: {failed.sum()} fits gave a warning"] * bool(failed.any())
    misses += [f"{where}: coverage {covered[0].round(3)}"] * bool(covered[0].min() < 0.92)
    misses += [f"{where}: width {widths.round(2)}"] * bool(widths.max() > 1.3)
    return [pattern_name, name, *lowest, f"{widths.max():.2f}"], misses


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool() as pool:
        cases = [
            summarise(
                *case,
                pool.starmap(replicate, [(*case, args.seed, i) for i in range(args.replicates)]),
            )
            for case in CASES
        ]
    header = ["coefficients", "by the model", "other parameters", "by the model", "width / ideal"]
    print_table(["pattern", "response", *header], [line for line, _ in cases])
    raise SystemExit("\n".join(miss for _, misses in cases for miss in misses) or 0)


if __name__ == "__main__":
    main()
