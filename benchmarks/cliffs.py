"""Where real data could slow fit down: repeated cells, CSV, compressed text, and starting up."""

import argparse
import subprocess
import sys
from functools import partial
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from common import lake, print_table, timed, two_workers

import dask_crossed as dc


def derived(source, name, write):
    """A folder with `write(table, path)` for each file of a lake."""
    folder = source.with_name(f"{source.name}-{name}")
    if not (folder / "_SUCCESS").exists():
        folder.mkdir(exist_ok=True)
        for path in source.glob("*.parquet"):
            write(pq.read_table(path), folder / path.stem)
        (folder / "_SUCCESS").touch()
    return folder


def with_repeats(table, path):
    """A hundredth of the records take the cells of others."""
    cells, rng = np.arange(len(table)), np.random.default_rng(0)
    moved, targets = rng.choice(cells, (2, len(table) // 100), replace=False)
    cells[moved] = targets
    pq.write_table(table.take(cells).set_column(2, "value", table["value"]), f"{path}.parquet")


def as_csv(table, path):
    pyarrow.csv.write_csv(table, f"{path}.csv")


def read_twice(folder):
    for path in [*folder.glob("*.csv")] * 2:
        pyarrow.csv.read_csv(path)


def compare(name, work, base_name, base, repeats):
    """The two take turns, after one run each to warm up."""
    rounds = [[timed(call)[0] for call in (work, base)] for _ in range(repeats + 1)]
    ours, theirs = map(median, zip(*rounds[1:], strict=True))
    return [name, f"{ours:.2f} s", base_name, f"{theirs:.2f} s", f"{ours / theirs:.2f}"]


def repeats_line(name, folder, repeats):
    fits = (partial(dc.fit, data) for data in (derived(folder, "repeats", with_repeats), folder))
    return compare(
        f"1% of cells repeated, {name}", next(fits), "none repeated", next(fits), repeats
    )


def gzip_line(folder):
    """The frame's partitions are cut from one stream."""
    path = folder.with_name(f"{folder.name}.csv.gz")
    if not path.exists():
        with pa.CompressedOutputStream(path, "gzip") as stream:
            pyarrow.csv.write_csv(pq.read_table(folder), stream)
    work, base = (
        (lambda: dc.read(path)["value"].sum().compute()),
        partial(pyarrow.csv.read_csv, path),
    )
    return compare("one gzip file, in partitions", work, "Arrow reading it once", base, 1)


def python(*arguments):
    return partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=20_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    integers, strings = (lake(args.records, 8, labels=kind) for kind in ("integers", "strings"))
    text = derived(integers, "csv", as_csv)
    np.testing.assert_allclose(dc.fit(text).variances, dc.fit(integers).variances, rtol=1e-9)
    help_, importing = python("-m", "dask_crossed", "--help"), python("-c", "import dask.dataframe")
    lines = [
        repeats_line("integers", integers, args.repeats),
        repeats_line("strings", strings, args.repeats),
        compare(
            "CSV",
            partial(dc.fit, text),
            "Arrow reading twice",
            partial(read_twice, text),
            args.repeats,
        ),
        gzip_line(integers),
        compare("`dask-crossed --help`", help_, "`import dask.dataframe`", importing, args.repeats),
    ]
    with two_workers():
        lines.insert(2, repeats_line("on a cluster", integers, args.repeats))
    print_table(["work", "time", "against", "its time", "ratio"], lines)


if __name__ == "__main__":
    main()
