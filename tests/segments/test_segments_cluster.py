"""Segments on a cluster, whose workers may be lost."""

import os
import signal

import dask
import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from support import wait_until, write

import dask_crossed as dc
from dask_crossed.engine.runner import Runner
from dask_crossed.segments import fitting, routing

NAMES = "row", "col", "value"


@pytest.fixture(scope="module")
def records():
    with dask.config.set(scheduler="sync"):
        frame = dc.simulate(300, 40, 6000, seed=1).compute().reset_index(drop=True)
    part = np.where(frame["row"] < 180, "large", (frame["row"] % 4).astype(str))
    return frame.assign(part=part, col=frame["col"].astype(str).mask(frame.index == 3))


@pytest.fixture(scope="module")
def expected(records):
    with pytest.warns(dc.CrossedWarning, match="1 record with"):
        return {label: dc.fit(own, *NAMES).tidy() for label, own in records.groupby("part")}


def holders(client, name):
    return sorted(w for key, at in client.who_has().items() if name in str(key) for w in at)


def kill_holder(client, name):
    """Kill a worker that holds a result so named, and wait until the scheduler knows."""
    wait_until(lambda: holders(client, name))
    doomed = holders(client, name)[0]
    os.kill(client.run(os.getpid, workers=[doomed])[doomed], signal.SIGKILL)
    wait_until(lambda: doomed not in client.nthreads())


def test_a_lost_worker_changes_no_segment(client, records, expected, tmp_path, monkeypatch):
    lake = write(tmp_path, [records[i::3] for i in range(3)])
    receive, losses = fitting._Job._receive, []

    def interrupted(self, outcomes):
        if outcomes and not losses:
            losses.append(kill_holder(client, "crossed-segments-open"))
        receive(self, outcomes)

    monkeypatch.setattr(fitting._Job, "_receive", interrupted)
    monkeypatch.setattr(routing, "_FEWEST_TO_SHARE", 100)
    monkeypatch.setattr(Runner, "is_bulky", lambda *_: True)  # through Dask's shuffle
    with pytest.warns(dc.CrossedWarning, match="1 of 5 segments gave warnings"):
        segments = dc.fit(lake, *NAMES, by="part")
    assert losses
    assert list(segments) == list(expected)
    for label, table in expected.items():
        assert_frame_equal(segments[label].tidy(), table, rtol=1e-9)
    assert not segments["large"]._levels.futures  # so it outlives the cluster
