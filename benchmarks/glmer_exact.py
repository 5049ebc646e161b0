"""What glmer's quadrature leaves where it is not exact, and whether its summary owns up to that.

Each model is fitted alone, and with one more group that has the most levels and no variance. The
second fit should give the first's answer, but it has to integrate the model's own groups by the
rougher rules. The script fails if a gap is above what that fit reckons its error to be.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import print_table
from glmer_bias import effects, groups_of, intercept_for, responses

import dask_crossed as dc

# The pattern, the terms, the rate of clicks, the groups' variances, and that of a slope on b.
CASES = {
    "one group": ("thin", "(1 | b)", 0.3, (0, 9), 0),
    "one group, rare clicks": ("thin", "(1 | b)", 0.03, (0, 4), 0),
    "a slope": ("thin", "(x | b)", 0.3, (0, 1), 1),
    "a large slope": ("thin", "(x | b)", 0.3, (0, 4), 4),
    "two sparse groups": ("thin", "(1 | a) + (1 | b)", 0.3, (1, 4), 0),
    "two nested groups": ("nested", "(1 | a) + (1 | b)", 0.3, (1.5, 1), 0),
}
# The search and its probes add up to this, in standard errors and in the deviance.
SEARCH_ERROR = 0.1


def idle_pairs(residuals):
    """Levels of two records whose residuals cancel, so that their variance is estimated as 0."""
    ranks = np.argsort(np.argsort(residuals))
    return np.minimum(ranks, len(ranks) - 1 - ranks)


def study(name, n, seed):
    pattern, terms, mean, variances, slope = CASES[name]
    rng = np.random.default_rng([seed, list(CASES).index(name)])
    a, b = groups_of(pattern, n, rng)
    x = rng.normal(size=n)
    eta = intercept_for("binomial", mean, sum(variances) + slope + 0.25) + 0.5 * x
    eta += effects(a.max() + 1, variances[0], rng)[a] + effects(b.max() + 1, variances[1], rng)[b]
    eta += effects(b.max() + 1, slope, rng)[b] * x
    frame = pd.DataFrame({"a": a, "b": b, "x": x, "y": responses("binomial", eta, rng)})
    alone = dc.glmer(f"y ~ x + {terms}", frame, solver="iterative")
    frame["idle"] = idle_pairs((frame["y"] - alone.predict(frame)).to_numpy())
    beside = dc.glmer(f"y ~ x + {terms} + (1 | idle)", frame, solver="iterative")
    assert beside.variances["idle"] == 0
    errors = alone.std_errors("model", of="variances")
    gap = abs((beside.variances - alone.variances) / errors).max()
    reckoned = sum(beside._inference.estimates.family.variance_errors)
    return gap, reckoned, beside.deviance - alone.deviance, beside.convergence.deviance_error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=6000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore", dc.CrossedWarning)
    found = {name: study(name, args.records, args.seed) for name in CASES}
    header = ["model", "gap in standard errors", "reckoned", "gap in the deviance", "reckoned"]
    print_table(header, [[name, *(f"{x:.2f}" for x in row)] for name, row in found.items()])
    misses = [
        name
        for name, (gap, reckoned, excess, error) in found.items()
        if gap > reckoned + SEARCH_ERROR or abs(excess) > 2 * error + SEARCH_ERROR
    ]
    raise SystemExit(f"Beyond the reckoned error: {', '.join(misses)}" if misses else 0)


if __name__ == "__main__":
    main()
