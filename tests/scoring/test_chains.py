"""Any chain of ordinary Dask operations on lazy scores equals the same in pandas."""

import dask.dataframe as dd
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import random_records, split, write

import dask_crossed as dc


def same(step):
    return step, step


def some(numbers):
    """Until a step regroups them, each record is in the partition of its file."""
    return lambda x: x.partitions[numbers], lambda x: x[x["file"].isin(numbers)]


STEPS = {
    "filter on the score": same(lambda x: x[x["p"] > 2.5]),
    "filter on a column": same(lambda x: x[x["number"] % 3 > 0]),
    "narrow": same(lambda x: x[["number", "file", "p"]]),
    "arithmetic": same(lambda x: x.assign(p=x["p"] * 2 - x["number"] / 1000)),
    "dropna": same(lambda x: x.dropna(subset=["p"])),
    "reset_index": same(lambda x: x.reset_index(drop=True)),
    "map_partitions": (lambda x: x.map_partitions(lambda part: part), lambda x: x),
}
ENDINGS = {
    "all": same(lambda x: x),
    "one partition": some([1]),
    "get_partition": (lambda x: x.get_partition(3), some([3])[1]),
    "several partitions": some([0, 2, 5]),
    "partitions of partitions": (lambda x: x.partitions[1:].partitions[1:3], some([2, 3])[1]),
    "head": (lambda x: x.head(7, compute=False), lambda x: x.head(7)),
    "tail": (lambda x: x.tail(7, compute=False), lambda x: x.tail(7)),
    "repartition": (lambda x: x.repartition(npartitions=2), lambda x: x),
    "persist": (lambda x: x.persist(), lambda x: x),
    "sort": same(lambda x: x.sort_values("number", ascending=False)),
    "groupby": same(lambda x: x.groupby("file")[["number", "p"]].sum()),
}


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    records = random_records(0, 60, 50, 2500, repeats=500)
    records = records.assign(number=np.arange(3000), file=np.arange(3000) // 500)
    wide = records.assign(**dict.fromkeys("abcdefgh", 0))
    return wide, write(tmp_path_factory.mktemp("lake"), split(wide, 6))


@pytest.fixture(scope="module", params=["broadcast", "shuffle", "smooth", "shuffled smooth"])
def scorer(request, lake):
    strategy = "shuffle" if "shuffle" in request.param else "broadcast"
    model = dc.fit(lake[0], "row", "col", "value", strategy=strategy)
    return (lambda x: model.smooth(x)["prediction"]) if "smooth" in request.param else model.predict


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(list(STEPS)), max_size=3),
    st.sampled_from(list(ENDINGS)),
    st.booleans(),
)
@example([], "one partition", True)
@example([], "one partition", False)
@example(["narrow"], "several partitions", False)
def test_chains(lake, scorer, steps, ending, narrow):
    eager, lazy = lake[0], dd.read_parquet(lake[1])
    if narrow:
        eager, lazy = (x[["row", "col", "value", "number", "file"]] for x in (eager, lazy))
    eager, lazy = eager.assign(p=scorer(eager)), lazy.assign(p=scorer(lazy))
    for in_dask, in_pandas in (*map(STEPS.get, steps), ENDINGS[ending]):
        lazy, eager = in_dask(lazy), in_pandas(eager)
    assert_allclose(lazy.compute()[["number", "p"]], eager[["number", "p"]], rtol=1e-9)


def test_a_partition_of_the_scores_alone(lake, scorer):
    scores, expected = scorer(dd.read_parquet(lake[1])), scorer(lake[0])
    assert_allclose(scores.get_partition(3).compute(), expected[1500:2000], rtol=1e-9)
