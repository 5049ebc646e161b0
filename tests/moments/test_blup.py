from collections import Counter

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Dense
from support import by_label, quiet_fit, random_records, split

import dask_crossed as dc
from dask_crossed.engine.runner import Runner
from dask_crossed.records import coding


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("repeats", [0, 25])
@pytest.mark.parametrize("flat_columns", [False, True])
def test_against_dense_matrices(seed, repeats, flat_columns, strategy):
    records = random_records(seed, 14, 11, 120, repeats=repeats, singletons=True)
    if flat_columns:
        records["value"] -= records.groupby("col")["value"].transform("mean") - 3
    model, dense = quiet_fit(records, strategy=strategy), Dense(records)
    theta = model.variances.to_numpy()
    assert (theta[1] == 0) == flat_columns
    effects = model.blup(dd.from_pandas(records, npartitions=3), tol=1e-11)
    mean, blup = dense.blup(theta)
    assert effects.mean == pytest.approx(mean, rel=1e-9)
    rows, cols = by_label(effects.rows)["effect"], by_label(effects.cols)["effect"]
    assert_allclose(rows, [blup(i, -1) - mean for i in rows.index], atol=1e-8)
    assert_allclose(cols, [blup(-1, j) - mean for j in cols.index], atol=1e-8)
    expected = [blup(*pair) for pair in records[["row", "col"]].to_numpy()]
    assert_allclose(effects.predict(dd.from_pandas(records, 2)).compute(), expected, atol=1e-8)


def test_a_large_mean_shifts_only_the_mean(small, model):
    shifted = small.assign(value=small["value"] + 1e9)
    effects = dc.fit(shifted).blup(shifted)
    assert_allclose(effects.predict(small) - 1e9, model.blup(small).predict(small), atol=2e-6)


def test_without_residual_variance_it_interpolates():
    records = dc.simulate(12, 9, 108, variances=(2, 1, 0), seed=1).compute()
    assert_allclose(dc.fit(records).blup(records).predict(records), records["value"], atol=1e-7)


def test_the_data_are_read_once_even_when_the_codes_spill(small, model, monkeypatch):
    pieces, reads = split(small, 4), Counter()
    frame = dd.from_map(lambda i: reads.update([i]) or pieces[i], range(4), meta=small[:0])
    expected = model.blup(small).predict(small)
    monkeypatch.setattr(Runner, "is_bulky", lambda *_: True)
    monkeypatch.setattr(coding, "_MIN_SHARD", 10)
    effects = model.blup(frame)
    assert reads == dict.fromkeys(range(4), 1)
    assert effects.converged
    assert effects.iterations > 3
    assert_allclose(effects.predict(small), expected, rtol=1e-7)


def test_stopping_short_warns(small, model):
    with pytest.warns(dc.CrossedWarning, match="stopped after 2 iterations"):
        assert not model.blup(small, max_iter=2).converged


def test_too_little_memory_is_refused(small, model):
    with (
        dask.config.set({"crossed.memory-per-thread": "1kB"}),
        pytest.raises(dc.CrossedError, match=r"needs about .* for 32 levels"),
    ):
        model.blup(small)


def test_other_data_are_refused(small, model):
    for other in (small[1:], small.assign(value=-small["value"]), small.replace("u1", "new")):
        with pytest.raises(dc.CrossedError, match="data that the model was fitted to"):
            model.blup(other)


def test_a_null_label_predicts_null(small, model):
    assert np.isnan(model.blup(small).predict(small.assign(col=None))).all()
