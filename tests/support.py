"""Data and comparisons that several test files use."""

import json
import time
import uuid
import warnings
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import LocalCluster
from numpy.testing import assert_allclose

import dask_crossed as dc

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
EXPECTED = json.loads((DATA / "expected.json").read_text())


def random_records(seed, n_rows=9, n_cols=7, n=36, repeats=0, singletons=False):
    """A small unbalanced design with responses from the model."""
    rng = np.random.default_rng(seed)
    rows, cols = np.divmod(rng.choice(n_rows * n_cols, n, replace=False), n_cols)
    again = rng.integers(n, size=repeats)
    rows, cols = np.append(rows, rows[again]), np.append(cols, cols[again])
    if singletons:  # a row of one record, a column of one record, and a record alone in both
        rows = np.append(rows, [n_rows, rows[0], n_rows + 1])
        cols = np.append(cols, [cols[1], n_cols, n_cols + 1])
    a, b = rng.normal(size=n_rows + 2), rng.normal(size=n_cols + 2)
    values = 3 + 2 * a[rows] + 1.5 * b[cols] + rng.normal(size=len(rows))
    return pd.DataFrame({"row": rows, "col": cols, "value": values})


def quiet_fit(*args, **kwargs):
    """Random small designs may well give a negative estimate."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*came out negative", dc.CrossedWarning)
        return dc.fit(*args, **kwargs)


def parts(frames):
    """A Dask frame of just these partitions, types and all."""
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(
            _nth,
            range(len(frames)),
            args=[tuple(frames)],
            meta=frames[0][:0],
            enforce_metadata=False,
        )


def _nth(i, frames):
    return frames[i]


def stateful(read, count, meta):
    """A Dask frame of `read(0)`, `read(1)` and so on, where `read` counts its calls.

    Dask takes closures that start alike for the same, and may hand back an earlier test's frame
    with that one's counts. A name of its own prevents that.
    """
    read.__qualname__ = uuid.uuid4().hex
    return dd.from_map(read, range(count), meta=meta)


def split(frame, count):
    return [frame.iloc[at] for at in np.array_split(np.arange(len(frame)), count)]


def write(folder, frames, **options):
    folder.mkdir(parents=True, exist_ok=True)
    for i, frame in enumerate(frames):
        frame.to_parquet(folder / f"part.{i}.parquet", index=False, **options)
    return folder


def assert_same_fit(one, other, rtol=1e-9):
    assert (one.design.n, one.design.n_rows, one.design.n_cols, one.design.has_repeats) == (
        other.design.n,
        other.design.n_rows,
        other.design.n_cols,
        other.design.has_repeats,
    )
    assert_allclose(one.mean, other.mean, rtol=rtol)
    assert_allclose(one.raw_variances, other.raw_variances, rtol=rtol)
    for method in ("jackknife",) if one.design.has_repeats else ("jackknife", "plugin"):
        expected = other.cov(method).to_numpy()
        unit = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        assert_allclose(one.cov(method) / unit, expected / unit, rtol=0, atol=rtol)


def assert_small(model):
    """The model is that of small.csv."""
    expected = EXPECTED["small.csv"]
    assert (model.design.n, model.design.n_rows, model.design.n_cols) == (107, 18, 14)
    assert_allclose(model.raw_variances, expected["raw_variances"], rtol=1e-9)
    assert_allclose(model.cov(), expected["cov_jackknife"], rtol=1e-9)


@contextmanager
def local_cluster(**options):
    # Some time after each death the cluster retires that worker for good if it is absent then.
    # By default that is 15 s, when a later test may just have killed it again.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options) as cluster,
    ):
        yield cluster


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def by_label(levels):
    return levels.compute().set_index("label").sort_index()
