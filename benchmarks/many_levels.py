"""More levels than a worker holds: two small workers, and the client's peak memory."""

import argparse
import json

import dask.dataframe as dd
import numpy as np
from common import (
    CLICKS,
    assert_recovers,
    in_fresh_process,
    mixed_lake,
    peak_megabytes,
    print_table,
    timed,
    two_workers,
)

import dask_crossed as dc

FORMULA = "value ~ x1 + (1 | row) + (1 | col)"
CASES = {"`lmer`": "3GB", "`glmer`": "3GB", "`fit`": "2GB", "`fit`, 30% in one column": "2GB"}


def crowd(part):
    """Move the records of 30% of the rows into one column."""
    return part.assign(col=np.where(part["row"] % 10 < 3, -1, part["col"]))


def lake_for(case, n):
    return mixed_lake(
        n, n // 2, 100_000, coefficients=(1,), **(CLICKS if case == "`glmer`" else {})
    )


def measure(folder, case):
    """In a process of its own, which also runs the scheduler."""
    with two_workers(memory_limit=CASES[case]) as client:
        workers, frame = set(client.nthreads()), dd.read_parquet(folder)
        if case == "`lmer`":
            seconds, model = timed(lambda: dc.lmer(FORMULA, frame))
            assert_recovers(model, [1, 1, 2, 0.5, 1])
        elif case == "`glmer`":
            seconds, model = timed(lambda: dc.glmer(FORMULA, frame))
            assert_recovers(model, [CLICKS["mean"], 1, *CLICKS["variances"]])
        else:
            frame = frame if case == "`fit`" else frame.map_partitions(crowd)
            seconds, model = timed(lambda: dc.fit(frame, "row", "col", "value"))
        return [
            case,
            CASES[case],
            f"{seconds:.0f} s",
            f"{peak_megabytes():.0f} MB",
            f"{max(client.run(peak_megabytes).values()):.0f} MB",
            len(workers - set(client.nthreads())),
        ], model.variances.tolist()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=60_000_000)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(measure(*args.measure)))
        return
    n = args.records
    results = {
        case: in_fresh_process(__file__, "--measure", lake_for(case, n), case) for case in args.only
    }
    if "`fit`" in results:
        whole = dc.fit(lake_for("`fit`", n), "row", "col", "value", strategy="broadcast", passes=1)
        np.testing.assert_allclose(results["`fit`"][1], whole.variances, rtol=1e-9)
    header = ["work", "each worker", "time", "client peak", "worker peak", "workers lost"]
    print_table(header, [line for line, _ in results.values()])


if __name__ == "__main__":
    main()
