"""Whether glmer's predictions of held-out clicks add up, for known users and for new ones.

Four clicks of each user are fitted. It fails if a predicted total is over 2% from the observed one,
or a tenth of the predictions is over 3.5 standard errors from its own.
"""

import argparse

import numpy as np
import pandas as pd
from common import print_table
from glmer_bias import effects, intercept_for, responses
from scipy import special

import dask_crossed as dc


def study(rate, n_users, rng):
    """A line for the known users, and one for as many new ones."""
    users, items = effects(n_users, 1, rng), effects(n_users // 50, 0.5, rng)
    users = np.append(users, effects(n_users, 1, rng))

    def draw(user):
        frame = pd.DataFrame({"user": user, "item": rng.integers(len(items), size=len(user))})
        frame["x"] = rng.normal(size=len(user))
        eta = intercept_for("binomial", rate, 1.75) + users[user] + items[frame["item"]]
        return frame.assign(y=responses("binomial", eta + 0.5 * frame["x"].to_numpy(), rng))

    model = dc.glmer("y ~ x + (1 | user) + (1 | item)", draw(np.arange(4 * n_users) // 4))
    for name, first in (("known", 0), ("new", n_users)):
        new = draw(first + np.arange(8 * n_users) // 8)
        new["p"], plugged_in = model.predict(new), special.expit(model.predict(new, scale="link"))
        # A user's records share an effect, so the noise is that of the users' sums. The fitted
        # records, which are half as many, have their own, with twice that variance.
        gaps = (
            (new["y"] - new["p"]).groupby([pd.qcut(new["p"], 10, labels=False), new["user"]]).sum()
        )
        worst = gaps.groupby(level=0).apply(lambda x: abs(x.sum()) / np.sqrt(3 * x @ x)).max()
        yield (
            f"{rate:.0%}",
            name,
            new["p"].sum() / new["y"].sum(),
            worst,
            plugged_in.sum() / new["y"].sum(),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=200_000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    lines = [line for rate in (0.3, 0.05) for line in study(rate, args.users, rng)]
    header = ["predicted / observed", "worst tenth, in standard errors", "with effects plugged in"]
    print_table(
        ["rate", "users", *header],
        [[*x[:2], f"{x[2]:.3f}", f"{x[3]:.1f}", f"{x[4]:.3f}"] for x in lines],
    )
    raise SystemExit(any(abs(ratio - 1) > 0.02 or worst > 3.5 for _, _, ratio, worst, _ in lines))


if __name__ == "__main__":
    main()
