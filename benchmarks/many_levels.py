"""More levels than a worker holds: two workers with 2 GB each, and the client's peak memory."""

import argparse
import json

import dask.dataframe as dd
import numpy as np
from common import in_fresh_process, lake, peak_megabytes, print_table, timed
from distributed import Client, LocalCluster

import dask_crossed as dc


def crowd(part):
    """Move the records of 30% of the rows into one column."""
    return part.assign(col=np.where(part["row"] % 10 < 3, -1, part["col"]))


def measure(folder, crowded):
    """In a process of its own, which also runs the scheduler."""
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB", "host": "127.0.0.1"}
    with (
        LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster,
        Client(cluster) as client,
    ):
        workers, frame = set(client.nthreads()), dd.read_parquet(folder)
        seconds, model = timed(lambda: dc.fit(frame.map_partitions(crowd) if crowded else frame))
        return [
            "30% in one column" if crowded else "as simulated",
            f"{model.design.n:,}",
            f"{model.design.n_rows:,}",
            model.strategy,
            f"{seconds:.0f} s",
            f"{peak_megabytes():.0f} MB",
            f"{max(client.run(peak_megabytes).values()):.0f} MB",
            len(workers - set(client.nthreads())),
        ], model.variances.tolist()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=60_000_000)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(measure(args.measure[0], args.measure[1] == "True")))
        return
    n = args.records
    folder = lake(n, max(n // 10**6, 2), n_rows=n // 2, n_cols=100_000)
    (plain, variances), (crowded, _) = (
        in_fresh_process(__file__, "--measure", folder, flag) for flag in (False, True)
    )
    np.testing.assert_allclose(
        variances, dc.fit(folder, strategy="broadcast", passes=1).variances, rtol=1e-9
    )
    header = [
        "data",
        "records",
        "rows",
        "strategy",
        "time",
        "client peak",
        "worker peak",
        "workers lost",
    ]
    print_table(header, [plain, crowded])


if __name__ == "__main__":
    main()
