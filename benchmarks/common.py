"""What the benchmarks share: lakes, timing, peak memory and tables."""

import json
import logging
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from dask.base import tokenize
from distributed import Client, LocalCluster

import dask_crossed as dc

# The Netflix Prize's numbers of customers and films.
N_ROWS, N_COLS = 480_189, 17_770
COEFFICIENTS = (1, -0.5, 0.25, 0)
CLICKS = {"family": "binomial", "mean": -1, "variances": (1, 0.5)}
LAKES = Path(tempfile.gettempdir()) / "dask-crossed-benchmarks"


def lake(n, n_files, *, n_rows=N_ROWS, n_cols=N_COLS, labels="integers", by_row=False, skew=1):
    """A folder of simulated Parquet files, written once and then reused."""
    folder = LAKES / f"{n}-{n_files}-{n_rows}-{n_cols}-{skew}-{labels}{'-sorted' * by_row}"
    if (folder / "_SUCCESS").exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    if labels != "integers" or by_row or n_files > 1000:
        table = pq.read_table(lake(n, 8, n_rows=n_rows, n_cols=n_cols, skew=skew))
        table = table.sort_by("row") if by_row else table
        for i in range(n_files):
            part = table.slice(n * i // n_files, n * (i + 1) // n_files - n * i // n_files)
            pq.write_table(_relabelled(part, labels), folder / f"part.{i}.parquet")
    else:
        records = dc.simulate(n_rows, n_cols, n, seed=1, skew=skew, npartitions=n_files)
        records.to_parquet(folder, write_index=False)
    (folder / "_SUCCESS").touch()
    return folder


def mixed_lake(n, n_rows=N_ROWS, n_cols=N_COLS, *, labels="integers", **design):
    """As `lake`, with four covariates unless the design says otherwise."""
    design = {"coefficients": COEFFICIENTS, "skew": 1, "seed": 1} | design
    folder = LAKES / f"mixed-{n}-{tokenize(n_rows, n_cols, labels, design)[:8]}"
    if not (folder / "_SUCCESS").exists():
        folder.mkdir(parents=True, exist_ok=True)
        records = dc.simulate(n_rows, n_cols, n, npartitions=max(n // 1_000_000, 2), **design)
        for i, part in enumerate(records.partitions):
            table = pa.Table.from_pandas(part.compute(), preserve_index=False)
            pq.write_table(_relabelled(table, labels), folder / f"part.{i}.parquet")
        (folder / "_SUCCESS").touch()
    return folder


def _relabelled(table, labels):
    """Strings look like user-0012345; hashes are integers all over the 64-bit range."""
    for i, word in enumerate(("user", "item")):
        column = table[i]
        if labels == "strings":
            digits = pc.utf8_lpad(column.cast(pa.string()), 7, "0")
            column = pc.binary_join_element_wise(word, digits, "-")
        elif labels == "hashes":
            column = pa.array(pd.util.hash_array(column.to_numpy()))
        table = table.set_column(i, table.column_names[i], column)
    return table


@contextmanager
def two_workers(**options):
    """A client of two worker processes, with one thread each."""
    options |= {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.ERROR,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_recovers(model, truth):
    """Every coefficient, variance and correlation is within four errors of what was simulated."""
    table = model.tidy()
    np.testing.assert_allclose((table["estimate"] - truth) / table["std_error"], 0, atol=4)


def has_r_package(name):
    probe = ["Rscript", "-e", f"library({name})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median_seconds(function, repeats=3):
    """After one run to warm up."""
    function()
    return statistics.median(timed(function)[0] for _ in range(repeats))


def peak_megabytes():
    """The peak resident memory of the calling process."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_fresh_process(script, *arguments, env=None):
    """Run a script that prints JSON."""
    command = [sys.executable, str(script), *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=env).stdout)


def print_table(header, lines):
    for line in [header, ["---"] * len(header), *lines]:
        print("| " + " | ".join(map(str, line)) + " |", flush=True)
