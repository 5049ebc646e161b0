"""A `fit` for each of many segments, against one `fit` of all their records.

Every file holds records of every segment, which is the worst layout. The segments are either the
rows' own, as a user has one country, or drawn for each record, as a user comes in many weeks: then
the models have several times as many levels in all. Each line is measured in a fresh process.
"""

import argparse
import json
import time
import warnings
from contextlib import nullcontext

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from common import (
    LAKES,
    in_fresh_process,
    lake,
    peak_megabytes,
    print_table,
    timed,
    two_workers,
)

import dask_crossed as dc

NAMES = "row", "col", "value"


def segmented_lake(n, n_segments):
    folder = LAKES / f"segments-{n}-{n_segments}"
    if not (folder / "_SUCCESS").exists():
        folder.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(1)
        for file in sorted(lake(n, max(n // 1_000_000, 2)).glob("*.parquet")):
            table = pq.read_table(file)
            table = table.take(rng.permutation(len(table)))
            table = table.append_column("country", pa.array(table["row"].to_numpy() % n_segments))
            table = table.append_column("week", pa.array(rng.integers(n_segments, size=len(table))))
            pq.write_table(table, folder / file.name)
        (folder / "_SUCCESS").touch()
    return folder


def processor_seconds():
    """Of this process and its workers."""
    workers = psutil.Process().children(recursive=True)
    return time.process_time() + sum(sum(worker.cpu_times()[:2]) for worker in workers)


def seconds(function):
    """On the clock, and of the processors."""
    start = processor_seconds()
    elapsed = timed(function)[0]
    return elapsed, processor_seconds() - start


def measure(n, n_segments, by, where, repeats):
    folder = segmented_lake(n, n_segments)
    with two_workers() if where == "cluster" else nullcontext() as client:
        dc.fit(folder, *NAMES)
        segments = dc.fit(folder, *NAMES, by=by)
        assert len(segments) == n_segments
        assert sum(model.design.n for model in segments.values()) == n
        alone = dc.fit(dc.read(folder, *NAMES, filters=[(by, "==", 1)]))
        np.testing.assert_allclose(segments[1].tidy().iloc[:, 1:], alone.tidy().iloc[:, 1:], 1e-8)
        del segments
        runs = [
            [seconds(lambda x=x: dc.fit(folder, *NAMES, by=x)) for x in (None, by)]
            for _ in range(repeats)
        ]
        workers = max(client.run(peak_megabytes).values()) if client else None
    return np.median(runs, axis=0).tolist(), peak_megabytes(), workers


def line(options, by, where):
    sizes = "--records", options.records, "--segments", options.segments
    found = in_fresh_process(__file__, *sizes, "--repeats", options.repeats, "--one", by, where)
    ((whole, whole_cpu), (each, each_cpu)), client, workers = found
    peak = f"{client:,.0f} MB" + (f", and {workers:,.0f} MB in a worker" if workers else "")
    ratios = f"{each / whole:.1f}", f"{each_cpu / whole_cpu:.1f}"
    return where, by, f"{whole:.1f} s", f"{each:.1f} s", *ratios, peak


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=20_000_000)
    parser.add_argument("--segments", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--one", nargs=2, metavar=("BY", "WHERE"), help="Print one line's JSON.")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dc.CrossedWarning)
    segmented_lake(options.records, options.segments)
    if options.one:
        print(json.dumps(measure(options.records, options.segments, *options.one, options.repeats)))
    else:
        header = "on", "by", "one fit", "segments", "ratio", "in processor time", "peak memory"
        cases = [(by, where) for where in ("threads", "cluster") for by in ("country", "week")]
        print_table(header, [line(options, *case) for case in cases])
