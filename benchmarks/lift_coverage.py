"""How often the 95% interval of average_effect's lift covers the truth, in simulated A/B tests.

Users are put in an arm at random. The true lift is that of the click rate over all users and items.
"""

import argparse
import warnings

import dask
import numpy as np
import pandas as pd
from common import print_table
from scipy import special

import dask_crossed as dc

USERS, ITEMS, RECORDS = 1500, 60, 9000
EFFECT, OF_USERS, OF_ITEMS = 0.2, 1.0, 0.5
# The intercept, and the variance of the new design's effect over items, which the formula omits.
CASES = {
    "clicks at 30%": (-1.1, 0.0),
    "clicks at 3%": (-4.2, 0.0),
    "clicks at 30%, an omitted slope": (-1.1, 0.1),
}


def rate(eta, variance):
    nodes, weights = special.roots_hermitenorm(60)
    return special.expit(eta + variance**0.5 * nodes) @ weights / weights.sum()


def replicate(intercept, slope, rng):
    """The estimate, and both ends of its interval."""
    user, item = rng.integers(USERS, size=RECORDS), rng.integers(ITEMS, size=RECORDS)
    sign = rng.choice([-0.5, 0.5], USERS)[user]
    eta = intercept + EFFECT * (sign > 0) + rng.normal(0, OF_USERS**0.5, USERS)[user]
    eta += rng.normal(0, OF_ITEMS**0.5, ITEMS)[item] + sign * rng.normal(0, slope**0.5, ITEMS)[item]
    data = pd.DataFrame({"user": user, "item": item, "arm": np.where(sign > 0, "new", "control")})
    data["clicked"] = rng.binomial(1, special.expit(eta))
    model = dc.glmer("clicked ~ arm + (1 | user) + (1 | item)", data)
    return model.average_effect("arm", data, relative=True).loc[0, ["estimate", "lower", "upper"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--seed", type=int, default=1)
    given, rows = parser.parse_args(), []
    for k, (name, (intercept, slope)) in enumerate(CASES.items()):
        rng, variance = np.random.default_rng([given.seed, k]), OF_USERS + OF_ITEMS + slope / 4
        truth = rate(intercept + EFFECT, variance) / rate(intercept, variance) - 1
        with dask.config.set(scheduler="sync"), warnings.catch_warnings():
            warnings.simplefilter("ignore", dc.CrossedWarning)
            found = [replicate(intercept, slope, rng) for _ in range(given.replicates)]
        estimates, lower, upper = np.array(found, float).T
        covered = np.mean((lower <= truth) & (truth <= upper))
        rows.append([name, f"{truth:.3f}", f"{estimates.mean():.3f}", f"{covered:.3f}"])
    print_table(["data", "true lift", "mean estimate", "coverage"], rows)
    if min(float(row[-1]) for row in rows) < 0.92:
        raise SystemExit("An interval covers less than 0.92.")


if __name__ == "__main__":
    main()
