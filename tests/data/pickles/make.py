"""Pickle every kind of model with the installed release, into RELEASE.zip beside this file.

Run it with that release's Python, from outside a checkout. It needs joblib. For each model the
archive has its pickles, its predictions for new.parquet, and the folder that its `save` wrote.
"""

import io
import pickle
import warnings
import zipfile
from pathlib import Path

import dask
import fsspec
import joblib
import numpy as np
import pandas as pd

import dask_crossed as dc

GROUPS = "(1 | user) + (1 | item)"
NAMES = "user", "item", "y"


def made_up(seed, n, n_users):
    rng = np.random.default_rng(seed)
    user, item = np.divmod(rng.choice(n_users * 12, n, replace=False), 12)
    x, arm = rng.normal(size=n), rng.integers(3, size=n)
    a, slope, b = rng.normal(size=n_users), rng.normal(size=n_users), rng.normal(size=12)
    eta = 0.6 * a[user] + 0.4 * b[item] + (0.5 + 0.3 * slope[user]) * x + 0.2 * arm
    start = pd.Timestamp("2024-03-01", tz="Europe/Paris")
    return pd.DataFrame(
        {
            "user": [f"u{i}" for i in user],
            "item": item,
            "day": (pd.Timestamp("2024-01-01") + pd.to_timedelta(item, "D")).date,
            "when": start + pd.to_timedelta(rng.integers(1000, size=n), "h"),
            "x": x,
            "z": rng.uniform(size=n),
            "arm": np.array(["a", "b", "c"])[arm],
            "w": rng.integers(1, 4, size=n),
            "y": 100 + eta + 0.5 * rng.normal(size=n),
            "click": np.where(eta + rng.logistic(size=n) > 0, "yes", "no"),
            "hits": rng.binomial(5, 1 / (1 + np.exp(-eta))),
            "count": rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, size=n)),
            "amount": np.exp(eta) * rng.gamma(4, 1 / 4, size=n),
            "stars": np.digitize(eta + rng.logistic(size=n), [-1, 0.3, 1.5]) + 1,
        }
    )


def moment_models(records):
    fit = dc.fit(records, *NAMES)
    repeated = pd.concat([records, records[:60].assign(y=records["y"][:60] + records["z"][:60])])
    yield "fit", fit
    yield "one-pass", dc.fit(records, *NAMES, passes=1)
    yield "replicates", dc.fit(repeated, *NAMES, repeats="replicates")
    yield "cell-means", dc.fit(repeated, *NAMES, repeats="mean")
    yield "shuffled", dc.fit(records, *NAMES, strategy="shuffle")
    yield "dates", dc.fit(records, "user", "day", "y")
    yield "effects", fit.blup(records)


def linear_models(records):
    yield "lmer", dc.lmer(f"y ~ 1 + {GROUPS}", records)
    yield "slopes", dc.lmer("y ~ x + (1 + x | user) + (1 | item)", records, weights="w")
    yield "factors", dc.lmer("y ~ arm * x + (1 | user) + (1 | user:arm)", records, reml=False)
    curves = "poly(x, 2) + bs(z, knots=c(0.5)) + ns(x * z, knots=c(0))"
    yield "splines", dc.lmer(f"y ~ {curves} + {GROUPS}", records)
    yield "aliased", dc.lmer(f"y ~ x + I(2 * x) + offset(z) + {GROUPS}", records)
    yield "meanings", dc.lmer(f"y ~ x %in% arm + scale(poly(z, 2)) + {GROUPS}", records)
    yield "days", dc.lmer("y ~ x + factor(day) + (1 | user)", records)
    yield "iterative", dc.lmer(f"y ~ x + {GROUPS}", records, solver="iterative")
    with dask.config.set({"crossed.memory-per-thread": "100kB"}):
        sharded = dc.lmer("y ~ x + (1 + x | user) + (1 | item)", made_up(3, 900, 220))
    yield "sharded", sharded


def later_models(records):
    yield "times", dc.lmer(f"y ~ when + hour(when) + {GROUPS}", records)
    right = f"x + arm + {GROUPS}"
    yield "binomial", dc.glmer(f"click ~ {right}", records)
    yield "trials", dc.glmer(f"cbind(hits, 5 - hits) ~ {right}", records, link="probit")
    yield "poisson", dc.glmer(f"count ~ {right}", records, "poisson", approximation="laplace")
    yield "negative_binomial", dc.glmer(f"count ~ {right}", records, "negative_binomial")
    yield "gamma", dc.glmer(f"amount ~ {right}", records, "gamma")
    yield "ordinal", dc.glmer(f"stars ~ {right}", records, "ordinal")


def with_joblib(value, compress):
    joblib.dump(value, file := io.BytesIO(), compress)
    return file.getvalue()


def main():
    warnings.simplefilter("ignore", dc.CrossedWarning)
    records, new = made_up(1, 240, 30), made_up(2, 25, 36)
    new["z"] = new["z"].clip(0.1, 0.9)
    models = dict([*moment_models(records), *linear_models(records)])
    if hasattr(dc, "glmer"):
        models |= later_models(records)
    # In memory, so that the pickle of an opened model names no folder of this machine.
    for name, model in models.items():
        model.save(f"memory://saved/{name}")
    store = fsspec.filesystem("memory")
    files = {path[1:]: store.cat_file(path) for path in store.find("/saved")}
    assert sum(path.endswith("-00001.parquet") for path in files) >= 4, "too few are sharded"
    for name in ("fit", "shuffled", "slopes", "sharded"):
        models[f"{name}.opened"] = dc.load(f"memory://saved/{name}")
    for name, model in models.items():
        files[f"{name}.pkl"] = pickle.dumps(model, 4)
    del models["one-pass"]  # which cannot predict
    predictions = pd.DataFrame({name: model.predict(new) for name, model in models.items()})
    files["predictions.parquet"], files["new.parquet"] = predictions.to_parquet(), new.to_parquet()
    for name in ("fit", "slopes"):  # these have now been used, and so hold more
        models[name].summary()
        for protocol in (0, 2, 5):
            files[f"{name}.protocol-{protocol}.pkl"] = pickle.dumps(models[name], protocol)
        for compress in (0, "zlib", "gzip", "bz2", "xz", "lzma"):
            files[f"{name}.{compress or 'plain'}.joblib"] = with_joblib(models[name], compress)
    several = {"new": new, "best": models["slopes"], "others": [models["fit"], models["effects"]]}
    files["several"] = with_joblib(several, 3)
    path = Path(__file__).with_name(f"{dc.__version__}.zip")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)


if __name__ == "__main__":
    main()
