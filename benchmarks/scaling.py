"""Time and peak memory of a default fit as the records grow on the same levels."""

import argparse
import json

import dask.dataframe as dd
from common import in_fresh_process, lake, median_seconds, peak_megabytes, print_table

import dask_crossed as dc


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[20, 100, 200])
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        seconds = median_seconds(lambda: dc.fit(dd.read_parquet(args.measure)))
        print(json.dumps([seconds, peak_megabytes()]))
        return
    folders = [lake(m * 10**6, max(m * 2 // 5, 1)) for m in args.millions]
    dc.fit(folders[0])  # fills Numba's cache, so that no peak below is the compiler's
    results = [in_fresh_process(__file__, "--measure", folder) for folder in folders]
    time, memory = results[0]
    print_table(
        ["records", "time", "ratio", "peak memory", "ratio"],
        [
            [f"{m} million", f"{t:.1f} s", f"{t / time:.1f}", f"{mb:.0f} MB", f"{mb / memory:.2f}"]
            for m, (t, mb) in zip(args.millions, results, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
