"""The bias of glmer by each approximation, on data whose levels hold little information.

Every model has a covariate x with the coefficient 0.5. Each group's drawn effects are scaled to a
mean of exactly 0 and exactly their variance, which lowers the simulation's error. The script fails
if a mean estimate by quadrature is further from the truth than 3% and than 2.5 of those errors.
"""

import argparse
import multiprocessing
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
from common import print_table
from scipy import optimize, special

import dask_crossed as dc

SHAPE = 2.0
THRESHOLDS = np.array([-2, -0.5, 0.5, 2])


class Case(NamedTuple):
    """`mean` is that of the response: a rate of clicks, a count or an amount."""

    pattern: str
    n: int
    replicates: int
    family: str = "binomial"
    mean: float = 0.3
    variances: tuple[float, ...] = (1, 0.5)
    slope: float = 0
    with_laplace: bool = True


CASES = {
    "clicks at 30%": Case("sparse", 100_000, 6),
    "clicks at 5%": Case("sparse", 200_000, 6, mean=0.05),
    "clicks at 1%": Case("sparse", 400_000, 6, mean=0.01),
    "sparse counts": Case("sparse", 50_000, 8, "poisson"),
    "3 and 5 records a level": Case("thin", 30_000, 16, mean=0.4, variances=(1.5, 1)),
    "nested": Case("nested", 30_000, 16, mean=0.4, variances=(1.5, 1)),
    "schools": Case("schools", 36_000, 16, mean=0.4, variances=(1.5, 1, 0.5)),
    "a slope on the largest group": Case("sparse", 40_000, 8, slope=0.5),
    "overdispersed counts": Case("sparse", 40_000, 6, "negative_binomial", mean=1),
    "amounts": Case("sparse", 40_000, 4, "gamma", mean=10),
    "ratings": Case("sparse", 40_000, 4, "ordinal"),
    "two sparse groups": Case("thin", 30_000, 8, variances=(1, 9)),
    # Here Laplace's search had not ended after ten minutes.
    "long tails, clicks at 0.5%": Case("tails", 200_000, 12, "binomial", 0.005, (1, 2), 0, False),
    "large nested variances": Case("nested", 15_000, 12, mean=0.4, variances=(20, 10)),
}


def groups_of(pattern, n, rng):
    """Each record's level of each group, from the group with the most levels down."""
    if pattern == "sparse":  # 4 records for each user, and 200 for each item
        return [rng.permutation(n) % (n // 4), rng.integers(max(n // 200, 20), size=n)]
    if pattern == "tails":  # some levels have hundreds of records, and most have a few
        shares = (1 / np.arange(10, n // k) for k in (5, 10))
        drawn = (rng.choice(len(p), n, p=p / p.sum()) for p in shares)
        return [np.unique(levels, return_inverse=True)[1] for levels in drawn]
    first = np.arange(n) // 3
    if pattern == "thin":
        return [first, rng.permutation(n) % (n // 5)]
    if pattern == "nested":
        return [first, first // 5]
    school = first // 15  # whose pupils meet one of its 4 teachers in each of 3 years
    return [first, 4 * school + rng.integers(4, size=n), school]


def effects(count, variance, rng):
    drawn = rng.normal(size=count)
    return (drawn - drawn.mean()) / drawn.std() * variance**0.5


def intercept_for(family, mean, variance):
    """The one that gives this mean response, if all the rest of η has this variance."""
    if family != "binomial":
        return 0.0 if family == "ordinal" else np.log(mean) - variance / 2
    rest = special.ndtri((np.arange(20_000) + 0.5) / 20_000) * variance**0.5
    return round(optimize.brentq(lambda b: special.expit(b + rest).mean() - mean, -20, 20), 2)


def responses(family, eta, rng):
    if family in ("binomial", "ordinal"):
        cuts = THRESHOLDS if family == "ordinal" else [0]
        return np.digitize(eta + rng.logistic(size=len(eta)), cuts)
    mean = np.exp(eta) * (1 if family == "poisson" else rng.gamma(SHAPE, 1 / SHAPE, len(eta)))
    return mean if family == "gamma" else rng.poisson(mean)


def own_truth(family):
    """The family's parameters, in the order of `tidy`."""
    return {"ordinal": [*THRESHOLDS], "gamma": [SHAPE], "negative_binomial": [SHAPE]}.get(
        family, []
    )


def study(name, scale, seed):
    """The truth, a fit's table, the estimates by each approximation, and how many fits failed."""
    case, rng = CASES[name], np.random.default_rng([seed, list(CASES).index(name)])
    n, replicates = int(case.n * min(scale, 1)), max(round(case.replicates * scale), 2)
    intercept = intercept_for(case.family, case.mean, sum(case.variances) + case.slope + 0.25)
    names = "abc"[: len(case.variances)]
    terms = [f"({'x' if case.slope and group == 'a' else 1} | {group})" for group in names]
    tables, n_failed = {key: [] for key in ["quadrature", "laplace"][: 1 + case.with_laplace]}, 0
    for number in range(replicates):
        frame = pd.DataFrame(dict(zip(names, groups_of(case.pattern, n, rng), strict=True)))
        frame["x"] = rng.normal(size=n)
        slopes = 0.5 + effects(frame["a"].max() + 1, case.slope, rng)[frame["a"]]
        eta = intercept + slopes * frame["x"].to_numpy()
        for group, variance in zip(names, case.variances, strict=True):
            eta += effects(frame[group].max() + 1, variance, rng)[frame[group]]
        frame["y"] = responses(case.family, eta, rng)
        for approximation, found in tables.items():
            if approximation == "laplace" and number >= max(replicates // 4, 2):
                continue  # its bias shows in fewer
            with dask.config.set(scheduler="sync"):
                formula, options = f"y ~ x + {' + '.join(terms)}", {"solver": "iterative"}
                model = dc.glmer(
                    formula, frame, case.family, approximation=approximation, **options
                )
            n_failed += not model.convergence.converged
            found.append(model.tidy().query("effect != 'correlation'"))
    first, *others = case.variances
    truth = [intercept] * (case.family != "ordinal") + [
        0.5,
        first,
        *[case.slope] * bool(case.slope),
    ]
    estimates = {key: np.array([t["estimate"] for t in found]) for key, found in tables.items()}
    return (
        np.array([*truth, *others, *own_truth(case.family)]),
        tables["quadrature"][0],
        estimates,
        n_failed,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scale", type=float, default=1, help="of the replicates; below 1, the size"
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--processes", type=int)
    args = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        results = pool.starmap(study, [(name, args.scale, args.seed) for name in args.only], 1)
    lines, misses = [], []
    for name, (truth, table, estimates, n_failed) in zip(args.only, results, strict=True):
        ours = estimates["quadrature"].mean(axis=0)
        laplace = estimates["laplace"].mean(axis=0) if "laplace" in estimates else ours * np.nan
        errors = estimates["quadrature"].std(axis=0, ddof=1) / len(estimates["quadrature"]) ** 0.5
        shown = table["effect"].isin(["variance", "shape"]).to_numpy()
        figures = (
            ", ".join(f"{x:.{d}f}" for x in v[shown]).replace("nan", "–")
            for v, d in ((ours, 2), (errors, 3), (laplace, 2))
        )
        worst = (f"{abs(means / truth - 1)[~shown].max():.1%}" for means in (ours, laplace))
        lines.append(
            [
                name,
                ", ".join(f"{x:g}" for x in truth[shown]),
                *figures,
                ", ".join(worst).replace("nan%", "–"),
            ]
        )
        if (abs(ours - truth) > np.maximum(0.03 * abs(truth), 2.5 * errors)).any():
            misses.append(f"{name}: {ours.round(3)} ± {errors.round(3)} for {truth.round(3)}")
        misses += [f"{name}: {n_failed} fits did not converge"] * bool(n_failed)
    header = ["variances, any shape", "quadrature", "its simulation error", "Laplace"]
    print_table(["data", *header, "worst coefficient: quadrature, Laplace"], lines)
    raise SystemExit("\n".join(misses) or 0)


if __name__ == "__main__":
    main()
