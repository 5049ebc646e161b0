"""feols against pyfixest and decompose against pytwoway, on a simulated labour market.

Each fit runs in a process of its own, once to warm up on a small market and then timed, from the
files to the standard errors. A peer runs only if the Python of an environment that has it is given.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

PERIODS, WORKERS_A_FIRM, MOVES, SORTING, COEFFICIENT = 5, 14, 0.1, 0.3, 0.05
REGRESSION = "value ~ x1 | row + col"


def market(n):
    from common import mixed_lake

    design = {"moves": MOVES, "sorting": SORTING, "variances": (0.08, 0.02, 0.02)}
    n_rows = n // PERIODS
    return mixed_lake(n, n_rows, n_rows // WORKERS_A_FIRM, coefficients=[COEFFICIENT], **design)


def feols(path):
    import dask_crossed as dc

    model = dc.feols(REGRESSION, path, cluster=["row", "col"])
    return [model.design.n, model.coefficients["x1"], model.std_errors()["x1"]]


def pyfixest(path):
    import pandas as pd
    import pyfixest as pf

    data = pd.read_parquet(path, columns=["row", "col", "value", "x1"])
    options = {"demeaner": pf.LsmrDemeaner(), "copy_data": False, "lean": True}
    fit = pf.feols(REGRESSION, data, vcov={"CRV1": "row+col"}, **options)
    return [int(fit._N), fit.coef()["x1"], fit.se()["x1"]]


def decompose(path):
    import dask_crossed as dc

    found = dc.decompose("value ~ 1 | row + col", path)
    assert found.convergence.monte_carlo_error < 0.25
    return [found.design.n, found.components["col"], found.components["covariance"]]


def pytwoway(path):
    import bipartitepandas as bpd
    import pandas as pd
    import pytwoway as tw

    os.chdir(tempfile.gettempdir())  # where it may leave its log files
    names = {"row": "i", "col": "j", "value": "y", "period": "t"}
    data = pd.read_parquet(path, columns=list(names)).rename(columns=names)
    cleaning = {"connectedness": "leave_out_spell", "collapse_at_connectedness_measure": True}
    cleaning |= {"drop_single_stayers": True, "copy": False, "verbose": False}
    frame = bpd.BipartiteDataFrame(data).clean(bpd.clean_params(cleaning))
    options = {"he": True, "ho": False, "ncore": 2, "progress_bars": False, "verbose": False}
    fit = tw.FEEstimator(frame, tw.fe_params(options))
    fit.fit()
    return [int(frame["w"].sum()), fit.res["var(psi)_he"], fit.res["cov(psi, alpha)_he"]]


def measure(name, path, small, memory):
    """In this process. A peer's has none of our modules."""
    warnings.simplefilter("ignore")
    if memory:
        import dask

        dask.config.set({"crossed.memory-per-thread": memory})
    globals()[name](small)
    start = time.perf_counter()
    figures = globals()[name](path)
    seconds = time.perf_counter() - start
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    print(json.dumps({"seconds": seconds, "megabytes": peak, "figures": figures}))


def run(name, n, python=sys.executable, memory=""):
    command = [python, __file__, "--measure", name, str(market(n)), str(market(14_000)), memory]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def compared(ours, peer, python, n, check):
    found = run(ours, n)
    yield [ours, f"{n:,}", f"{found['seconds']:.1f}", f"{found['megabytes']:,.0f}", ""]
    if python:
        theirs = run(peer, n, python)
        check(found["figures"], theirs["figures"])
        ratio = f"{theirs['seconds'] / found['seconds']:.1f}"
        yield [peer, f"{n:,}", f"{theirs['seconds']:.1f}", f"{theirs['megabytes']:,.0f}", ratio]


def same_regression(ours, theirs):
    (n, estimate, error), (their_n, their_estimate, their_error) = ours, theirs
    assert n == their_n, (ours, theirs)
    assert abs(estimate - their_estimate) < 1e-3 * error, (ours, theirs)
    assert abs(error / their_error - 1) < 0.01, (ours, theirs)


def same_components(ours, theirs):
    """Both sides have a Monte Carlo error, and pytwoway leaves out spells where we do cells."""
    assert all(abs(a / b - 1) < 0.03 for a, b in zip(ours, theirs, strict=True)), (ours, theirs)


def growth(sizes):
    for n in sizes:
        found = run("feols", n, memory="1GB")
        _, estimate, error = found["figures"]
        assert abs(estimate - COEFFICIENT) < 4 * error
        yield [
            "feols, 1 GB a thread",
            f"{n:,}",
            f"{found['seconds']:.1f}",
            f"{found['megabytes']:,.0f}",
            "",
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the numbers of records")
    parser.add_argument("--only", nargs="+", choices=["feols", "decompose", "growth"])
    parser.add_argument("--pyfixest", metavar="PYTHON")
    parser.add_argument("--pytwoway", metavar="PYTHON")
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        return measure(*given.measure)
    from common import print_table

    n, most = (int(size * given.scale) for size in (14e6, 100e6))
    parts = {
        "feols": compared("feols", "pyfixest", given.pyfixest, n, same_regression),
        "decompose": compared("decompose", "pytwoway", given.pytwoway, n, same_components),
        "growth": growth([n, most]),
    }
    rows = [row for name in given.only or parts for row in parts[name]]
    return print_table(["fit", "records", "seconds", "peak MB", "times ours"], rows)


if __name__ == "__main__":
    main()
