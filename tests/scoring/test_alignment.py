"""Lazy scores line up with their frame, whatever Dask's optimizer does to it."""

import itertools
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import split, stateful, write

import dask_crossed as dc


@pytest.fixture
def records(repeated):
    """With a number for each record, and the scores that pandas gets."""
    model = dc.fit(repeated)
    return repeated.assign(
        number=np.arange(len(repeated)),
        predicted=model.predict(repeated),
        smoothed=model.smooth(repeated)["prediction"],
    )


@pytest.fixture
def lake(records, tmp_path):
    """Every partition has an index that starts at 0."""
    wide = records.assign(a=0, b=0, c=0, d=0, e=0, f=0)
    return dd.read_parquet(write(tmp_path, split(wide, 6)))


@pytest.fixture
def model(repeated, strategy):
    return dc.fit(repeated, strategy=strategy)


BEFORE = {
    "plain": lambda lake: lake,
    "narrow": lambda lake: lake[["row", "col", "value", "number"]],
    "merged": lambda lake: lake.merge(lake[["number", "a"]], on="number", broadcast=False),
    "known divisions": lambda lake: lake.set_index("number", drop=False),
    "one partition": lambda lake: lake.repartition(npartitions=1),
}


@pytest.mark.parametrize("before", BEFORE)
def test_assigned_scores_reach_their_own_records(model, lake, records, before):
    frame = BEFORE[before](lake)
    scored = frame.assign(p=model.predict(frame), s=model.smooth(frame)["prediction"])
    # Dask joins files when it reads few of their columns.
    for result in (scored.compute(), scored[["number", "p", "s"]].compute()):
        assert sorted(result["number"]) == records["number"].tolist()
        expected = records[["predicted", "smoothed"]].iloc[result["number"]]
        assert_allclose(result[["p", "s"]], expected, rtol=1e-9)


def test_residuals_and_masks(model, lake, records):
    predicted = model.predict(lake)
    residuals = records["value"] - records["predicted"]
    assert_allclose((lake["value"] - predicted).compute(), residuals, rtol=1e-9)
    above = lake[lake["value"] > predicted]["number"].compute()
    assert above.tolist() == records["number"][residuals > 0].tolist()


def test_a_lake_of_just_the_three_columns(model, records, tmp_path):
    lake = dd.read_parquet(write(tmp_path, split(records[["row", "col", "value"]], 6)))
    for scores, name in (
        (model.predict(lake), "predicted"),
        (model.smooth(lake)["prediction"], "smoothed"),
    ):
        assert_allclose((lake["value"] - scores).compute(), records["value"] - records[name])


def test_part_of_the_result_still_pools_whole_cells(model, records):
    frame = dd.from_pandas(records, npartitions=4)
    smoothed, expected = model.smooth(frame)["prediction"], records["smoothed"]
    assert smoothed.divisions == frame.divisions
    for some in (smoothed.head(20), smoothed.partitions[2].compute(), smoothed.tail(20)):
        assert len(some) >= 20
        assert_allclose(some, expected[some.index], rtol=1e-9)


def test_other_ways_to_compute(model, lake, records):
    predicted = model.predict(lake)
    for result in (
        predicted.persist().compute(),
        np.concatenate(dask.compute(*predicted.to_delayed(optimize_graph=False))),
        predicted.to_dask_array().compute(),
        pickle.loads(pickle.dumps(predicted)).compute(),
    ):
        assert_allclose(result, records["predicted"], rtol=1e-9)


def test_frames_turn_into_arrays(model, repeated, tmp_path):
    assert model.rows["count"].to_dask_array().compute().sum() == len(repeated)
    repeated.to_parquet(tmp_path / "a.parquet")
    assert dc.read(tmp_path)["value"].to_dask_array().compute().tolist() == list(repeated["value"])


def reread(records, change):
    """A frame of three partitions, each changed when it is read again, and a log of the changes."""
    pieces, reads, changed = split(records, 3), [itertools.count() for _ in range(3)], []

    def read(i):
        if not next(reads[i]):
            return pieces[i]
        changed.append(i)
        return change(pieces[i])

    return stateful(read, 3, records[:0]), changed


def test_records_may_come_in_another_order_the_second_time(model, records):
    frame, changed = reread(records, lambda part: part[::-1])
    smoothed = model.smooth(frame).compute()
    assert len(changed) == 3
    assert_allclose(smoothed["prediction"].sort_index(), records["smoothed"], rtol=1e-9)


def test_other_records_the_second_time_are_refused(model, records):
    frame, _ = reread(records, lambda part: part.assign(row=part["row"].to_numpy()[::-1]))
    with pytest.raises(dc.CrossedError, match="data changed"):
        model.smooth(frame).compute()
