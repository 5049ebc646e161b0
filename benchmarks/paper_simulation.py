"""Section 6.1 of the paper: time and accuracy against maximum likelihood, as the data grow.

R = C, a quarter of the cells are observed, and θ = (2, 0.5, 1). lme4 runs if Rscript can load it,
and GPBoost if it is installed. All methods see the same data sets, the slower ones only the first.
"""

import argparse
import importlib.util
import io
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import has_r_package, timed
from matplotlib import pyplot as plt

import dask_crossed as dc

THETA = {"row": 2, "col": 0.5, "residual": 1}
SIZES = (10, 20, 50, 100, 200, 300, 500)
LME4 = """
suppressMessages(library(lme4))
for (path in commandArgs(TRUE)) {
  d <- read.csv(path)
  start <- Sys.time()
  m <- suppressMessages(suppressWarnings(lmer(value ~ (1 | row) + (1 | col), d, REML = FALSE)))
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  cat(sprintf("%.12g", c(seconds, VarCorr(m)$row, VarCorr(m)$col, sigma(m)^2)), "\\n")
}
"""


def moments(datasets, passes):
    def fit(records):
        model = dc.fit(records, passes=passes)
        if passes == 2:
            model.cov("plugin")
        return model.variances.tolist()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.CrossedWarning)  # tiny designs give negative estimates
        return _each(fit, datasets)


def lmer(datasets):
    def fit(records):
        return dc.lmer("value ~ (1 | row) + (1 | col)", records, reml=False).variances.tolist()

    return _each(fit, datasets)


def lme4(datasets):
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "fit.R")
        script.write_text(LME4)
        paths = [Path(folder, f"{i}.csv") for i in range(len(datasets))]
        for records, path in zip(datasets, paths, strict=True):
            records.to_csv(path, index=False)
        # The first fit loads R's methods, and is left out.
        output = subprocess.check_output(["Rscript", script, paths[0], *paths], text=True)
    return np.loadtxt(io.StringIO(output))[1:]


def gpboost(datasets):
    from gpboost import GPModel

    def fit(records):
        model = GPModel(group_data=records[["row", "col"]].to_numpy(), likelihood="gaussian")
        model.fit(y=records["value"].to_numpy(), X=np.ones((len(records), 1)))
        residual, row, col = np.atleast_2d(model.get_cov_pars())[0]
        return row, col, residual

    return _each(fit, datasets)


def _each(fit, datasets):
    fit(datasets[0])
    runs = (timed(partial(fit, records)) for records in datasets)
    return [[seconds, *estimates] for seconds, estimates in runs]


def methods():
    """Each method that is at hand, with the largest R that it is run on."""
    found = {
        f"moments, {n} pass{'es' * (n - 1)}": (partial(moments, passes=n), np.inf) for n in (1, 2)
    }
    found["lmer"] = lmer, np.inf
    if has_r_package("lme4"):
        found["lme4"] = lme4, 300
    if importlib.util.find_spec("gpboost"):
        found["GPBoost"] = gpboost, np.inf
    return found


def run(sizes=SIZES, replicates=100):
    """A line for each method, size and replicate: its time and its squared errors."""
    tables, available = [], methods()
    for size in sizes:
        seeds = range(1000 * size, 1000 * size + replicates)
        datasets = [dc.simulate(size, size, size**2 // 4, seed=seed).compute() for seed in seeds]
        for name, (method, largest) in available.items():
            if size > largest:
                continue
            slow = size > 100 and not name.startswith("moments")
            table = pd.DataFrame(
                method(datasets[: 30 if slow else None]), columns=["seconds", *THETA]
            )
            table[list(THETA)] = (table[list(THETA)] - list(THETA.values())) ** 2
            tables.append(table.assign(method=name, n=size**2 // 4, replicate=table.index))
    return pd.concat(tables, ignore_index=True)


def means(results):
    return results.groupby(["method", "n"], sort=False)[["seconds", *THETA]].mean()


def slopes(results):
    """Of each logarithm against log N."""

    def slope(table):
        n = table.index.get_level_values("n")
        return pd.Series(np.polyfit(np.log(n), np.log(table), 1)[0], table.columns)

    return means(results).groupby("method", sort=False).apply(slope)


def relative_errors(results):
    """The moment estimates' MSE over each other method's, on the data sets that both fitted."""
    table = results.set_index(["method", "n", "replicate"])[list(THETA)].sort_index()
    ours, ratios = table.loc["moments, 1 pass"], {}
    for name in results["method"].unique()[2:]:
        theirs = table.loc[name]
        ratios[name] = ours.loc[theirs.index].groupby("n").mean() / theirs.groupby("n").mean()
    return pd.concat(ratios, axis=1) if ratios else pd.DataFrame()


def plot(results):
    figure, panels = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
    fitted = slopes(results)
    for axes, column in zip(panels.flat, fitted.columns, strict=True):
        for i, (name, table) in enumerate(means(results).groupby("method", sort=False)):
            if column == "seconds" or i != 1:  # the second pass leaves the estimates as they are
                label = f"{name}: slope {fitted.loc[name, column]:.2f}"
                axes.loglog(table.loc[name][column], "o-", color=f"C{i}", markersize=4, label=label)
        axes.set(
            xlabel="N", title="seconds" if column == "seconds" else f"MSE of the {column} variance"
        )
        axes.legend(frameon=False, fontsize="small")
    plt.close(figure)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--figure", help="write the picture there")
    args = parser.parse_args()
    results = run(args.sizes, args.replicates)
    for table in (means(results), slopes(results), relative_errors(results)):
        print(table.to_string(float_format="{:.3g}".format), end="\n\n")
    if args.figure:
        plot(results).savefig(args.figure)
