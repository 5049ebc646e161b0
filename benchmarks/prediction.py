"""The rate of predict, and the time of blup as a multiple of that of fit."""

import argparse

import dask.dataframe as dd
from common import lake, median_seconds, print_table

import dask_crossed as dc


def measure(records, labels):
    frame = dd.read_parquet(lake(records, 8, labels=labels))
    model, pairs = dc.fit(frame), frame[["row", "col"]].compute()
    calls = (lambda: model.predict(pairs), lambda: model.predict(frame).sum().compute())
    rates = [f"{records / median_seconds(call) / 1e6:.1f} million/s" for call in calls]
    fit, blup = median_seconds(lambda: dc.fit(frame)), median_seconds(lambda: model.blup(frame))
    return [labels, *rates, f"{blup:.1f} s", model.blup(frame).iterations, f"{blup / fit:.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=20_000_000)
    records = parser.parse_args().records
    print_table(
        [
            "labels",
            "`predict`, pandas",
            "`predict`, from Parquet",
            "`blup`",
            "iterations",
            "`blup` / `fit`",
        ],
        [measure(records, labels) for labels in ("integers", "strings")],
    )


if __name__ == "__main__":
    main()
