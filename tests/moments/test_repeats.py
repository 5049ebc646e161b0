from dataclasses import replace
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from support import EXPECTED, assert_same_fit, assert_small, parts, quiet_fit

import dask_crossed as dc
from dask_crossed.engine.runner import Runner
from dask_crossed.levels import tally
from dask_crossed.moments.passes import cells
from dask_crossed.sources.columns import in_roles
from dask_crossed.sources.opening import open_source
from dask_crossed.sources.source import Fragment, for_shuffling, most_records


@pytest.mark.parametrize("repeats", ["auto", "replicates"])
def test_replicates_across_partitions(repeated, repeats, strategy):
    again = repeated.duplicated(["row", "col"])
    frame = parts([repeated[~again], repeated[:0], repeated[again]])
    model = dc.fit(frame, repeats=repeats, strategy=strategy)
    assert (model.design.has_repeats, model.design.n) == (True, 152)
    assert_allclose(model.cov(), EXPECTED["small-repeats.csv"]["cov_jackknife"], rtol=1e-8)


@pytest.mark.parametrize("repeats", ["replicates", "mean", "error"])
def test_exact_counting_changes_nothing_without_repeats(small, repeats):
    model = dc.fit(dd.from_pandas(small, npartitions=4), repeats=repeats)
    assert_small(model)
    assert_allclose(model.cov("plugin"), EXPECTED["small.csv"]["cov_plugin"], rtol=1e-8)


def test_mean_averages_each_cell(repeated, strategy):
    means = repeated.groupby(["row", "col"], as_index=False).mean()
    model = dc.fit(dd.from_pandas(repeated, npartitions=4), repeats="mean", strategy=strategy)
    expected = dc.fit(means)
    assert_same_fit(model, expected)
    assert f"152 records make {len(means)} cell means" in str(model)
    assert_allclose(
        model.blup(repeated).predict(means), expected.blup(means).predict(means), rtol=1e-7
    )
    at_records = repeated[["row", "col"]].merge(means, how="left")
    assert_allclose(model.smooth(repeated), expected.smooth(at_records), rtol=1e-9)


def test_error_shows_a_repeated_pair(small):
    frame = parts([small, small[:1]]).rename(columns={"row": "user"})
    with pytest.raises(dc.CrossedError, match="user='u11', col='p4' has 2 records"):
        dc.fit(frame, repeats="error")


def test_the_papers_figures_say_that_they_do_not_apply(repeated):
    model = dc.fit(repeated)
    for figure in (
        lambda: model.cov("plugin"),
        lambda: model.cov("asymptotic"),
        lambda: model.kurtoses,
    ):
        with pytest.raises(dc.CrossedError, match="do not apply to repeated cells"):
            figure()
    assert "replicates" in str(model)
    assert model.tidy()["std_error_plugin"].isna().all()


def test_the_sketch_finds_rare_repeats_and_exact_counting_finds_one():
    records = dc.simulate(20_000, 2_000, 400_000, seed=2).compute()
    assert not dc.fit(records, passes=1).design.has_repeats
    assert dc.fit(parts([records, records[::4000]]), passes=1).design.has_repeats
    assert dc.fit(parts([records, records[:1]]), passes=1, repeats="replicates").design.has_repeats


def test_a_level_with_more_records_than_cells_proves_repeats(small, monkeypatch):
    monkeypatch.setattr(tally.Tally, "_add_cells", lambda *_: None)
    assert not dc.fit(pd.concat([small, small[-1:]])).design.has_repeats  # the sketch is blind
    assert dc.fit(pd.concat([small] + [small[:1]] * 15)).design.has_repeats


def test_missing_records_are_counted_once(repeated):
    holed = pd.concat([repeated, repeated[:3].assign(value=np.nan)])
    with pytest.warns(dc.CrossedWarning, match="3 records"):
        model = dc.fit(parts([holed[:100], holed[100:152], holed[152:]]))
    assert model.design.n_dropped == 3
    assert_same_fit(model, dc.fit(repeated))


@pytest.mark.parametrize("crowded", [0, 100_000])
def test_a_long_log_against_pandas(crowded):
    records = dc.simulate(5000, 400, 300_000, seed=1).compute()
    again = records.sample(3000, random_state=0), records[:1].loc[[0] * crowded]
    log = pd.concat([records, *again]).sample(frac=1, random_state=0)
    log["value"] += np.sin(np.arange(len(log)))
    cells = log.groupby(["row", "col"], as_index=False)["value"].agg(["mean", "size"])
    model = quiet_fit(log)
    squares = (cells["size"] ** 2).groupby(cells["row"]).sum() / log.groupby("row").size()
    assert model.design.moment_matrix.loc["U_a", "col"] == pytest.approx(
        len(log) - squares.sum(), rel=1e-12
    )
    assert_same_fit(dc.fit(log, repeats="mean"), dc.fit(cells, "row", "col", "mean"))


def test_a_shard_of_cells_is_no_larger_than_a_shuffle_can_send(monkeypatch):
    """Pass 1 cannot cut a shard, and one that is too large kills its worker."""
    for module in ("moments.passes.cells", "sources.source"):
        monkeypatch.setattr(f"dask_crossed.{module}.PARTITION_RECORDS", 100)
    records = dc.simulate(900, 300, 12_000, seed=1).compute()
    source = open_source(records, in_roles((None,) * 3))
    tables = pa.Table.from_pandas(records, preserve_index=False).to_batches(100)
    small = [Fragment(partial(list, [pa.table(table)]), 100) for table in tables]
    runner = Runner(None, threads=2, memory=2_000_000)
    kept, counts = cells.count_cells(
        replace(source, fragments=small).records("drop"), runner, False
    )
    assert counts.n_cells == 12_000
    assert kept.fragments[0].n_records <= 1.01 * most_records(runner)


def test_shards_of_cells_are_held_whole_and_read_one_to_a_task(monkeypatch):
    """Small arrays fragment a worker's heap, and a task with two shards takes twice the room."""
    for module in ("moments.passes.cells", "sources.source"):
        monkeypatch.setattr(f"dask_crossed.{module}.PARTITION_RECORDS", 1000)
    records = dc.simulate(900, 300, 8000, seed=1).compute()
    log = pd.concat([records, records[:2000]]).sample(frac=1, random_state=0)
    tables = pa.Table.from_pandas(log, preserve_index=False).to_batches(1000)
    files = [Fragment(partial(list, [pa.table(table)]), 1000) for table in tables]
    source = replace(open_source(log, in_roles((None,) * 3)), fragments=files).records("drop")
    runner = Runner(None, threads=2, memory=2_000_000)
    kept, _ = cells.count_cells(source, runner, False)
    assert [len(runner.fetch(shard).batches) for shard in kept.needs] == [2] * 10
    assert list(map(len, for_shuffling(kept, runner))) == [1] * 10
