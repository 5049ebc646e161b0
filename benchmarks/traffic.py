"""The bytes that two workers send each other in a pass of `lmer`, as its shards grow in number."""

import argparse

import dask
import numpy as np
from common import print_table, two_workers

import dask_crossed as dc
from dask_crossed.engine.resident import Resident


def sent(dask_worker):
    return dask_worker.transfer_outgoing_bytes_total


def measure(client, records, memory):
    """A line of the table, and the variances. Less memory makes more shards."""
    total, passes = Resident.total, []

    def metered(shards, name, function):
        before = sum(client.run(sent).values())
        result = total(shards, name, function)
        passes.append((len(shards.parts), sum(client.run(sent).values()) - before))
        return result

    Resident.total = metered
    try:
        with dask.config.set({"crossed.memory-per-thread": memory}):
            model = dc.lmer("value ~ (1 | row) + (1 | col)", records, solver="iterative")
    finally:
        Resident.total = total
    counts, sizes = zip(*passes, strict=True)
    return [max(counts), len(passes), f"{np.mean(sizes) / 1e6:.2f} MB"], model.variances


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=2_000_000)
    parser.add_argument("--shards", type=int, nargs="+", default=[2, 8, 32], help="roughly")
    args = parser.parse_args()
    n = args.records
    records = dc.simulate(n // 10, n // 40, n, seed=1, npartitions=2)
    with two_workers() as client:
        # A record takes about 28 bytes, and a shard may have a twelfth of a thread's memory.
        results = [measure(client, records, 12 * 29 * n // count) for count in args.shards]
    for _, variances in results:
        np.testing.assert_allclose(variances, results[0][1], rtol=1e-2)
    print_table(["shards", "passes", "between workers, each pass"], [line for line, _ in results])


if __name__ == "__main__":
    main()
