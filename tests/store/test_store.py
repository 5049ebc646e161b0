"""Saving and loading."""

import json
import os
import pickle
import shutil

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import DATA, EXPECTED, assert_small, by_label

import dask_crossed as dc
from dask_crossed.store.targets import Target


@pytest.mark.parametrize(("name", "passes"), [("small", 2), ("small", 1), ("repeated", 2)])
def test_a_loaded_fit_answers_as_the_original(name, passes, strategy, request, tmp_path):
    records = request.getfixturevalue(name)
    model = dc.fit(records, passes=passes, strategy=strategy)
    model.save(tmp_path / "new" / "model")
    loaded = dc.load(tmp_path / "new" / "model")
    assert (loaded.to_dict(), str(loaded)) == (model.to_dict(), str(model))
    assert by_label(loaded.cols).equals(by_label(model.cols))
    assert loaded.blup(records).predict(records).equals(model.blup(records).predict(records))
    if passes == 2:
        assert loaded.predict_frame(records).equals(model.predict_frame(records))
        assert loaded.smooth(records).equals(model.smooth(records))
    assert {path.suffix for path in tmp_path.rglob("*") if path.is_file()} == {".json", ".parquet"}


def test_effects_on_another_file_system(small, model):
    effects = model.blup(small)
    effects.save("memory://models/effects")
    loaded = dc.load("memory://models/effects")
    assert (repr(loaded), loaded.mean) == (repr(effects), effects.mean)
    assert loaded.predict(small).equals(effects.predict(small))


@pytest.mark.parametrize("name", ["broadcast", "shuffle", "effects"])
def test_format_1_still_loads(name):
    """These folders are never regenerated: they stand for what users have saved."""
    loaded = dc.load(DATA / "format-1" / name)
    expected = pd.DataFrame(EXPECTED["small.csv"]["predict"])
    column = "blup" if name == "effects" else "prediction"
    assert_allclose(loaded.predict(expected), expected[column], rtol=1e-7)
    if name != "effects":
        assert_small(loaded)
        assert_allclose(loaded.cov("plugin"), EXPECTED["small.csv"]["cov_plugin"], rtol=1e-8)


def test_format_1_finds_every_label_in_its_shard():
    loaded = dc.load(DATA / "format-1" / "sharded-labels")
    pairs = pd.DataFrame({"row": [f"{'é' * i}{i}" for i in range(18)]}).merge(
        pd.DataFrame({"col": [(j - 7) * 10**17 for j in range(14)]}), how="cross"
    )
    assert not loaded.predict_frame(pairs)[["new_row", "new_col"]].any(axis=None)


def test_saving_replaces_a_model_and_keeps_other_files(small, strategy, tmp_path):
    dc.fit(small[:80]).save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    dc.fit(small, strategy=strategy).save(tmp_path)
    loaded = dc.load(tmp_path)
    loaded.save(tmp_path)
    assert_small(dc.load(tmp_path))
    assert len(loaded.rows.compute()) == 18
    assert sorted(path.name[:7] for path in tmp_path.iterdir()) == ["levels-", "model.j", "notes.t"]


@pytest.mark.parametrize("step", ["tables", "manifest"])
@pytest.mark.parametrize("first_save", [False, True])
def test_an_interrupted_save(small, model, step, first_save, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    if not first_save:
        model.save(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(*((Target, "write") if step == "tables" else (os, "replace")), interrupt)
        with pytest.raises(KeyboardInterrupt):
            dc.fit(small[:80]).save(tmp_path)
    if not first_save:
        assert_small(dc.load(tmp_path))
    model.save(tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("name", ["thesis.tex", "model.json"])
def test_other_things_are_never_overwritten(model, name, tmp_path):
    (tmp_path / name).write_text("{}")
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(dc.CrossedError, match=r"not overwrit"):
            model.save(path)
        with pytest.raises(dc.CrossedError, match=r"no saved model|not a model"):
            dc.load(path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "{}")]


def edit(folder, **changes):
    path = folder / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def flip_a_byte(folder):
    path = next(folder.rglob("rows-*"))
    data = bytearray(path.read_bytes())
    data[100] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda folder: edit(folder, format_version=5), "newer format version 5.*Upgrade"),
        (lambda folder: edit(folder, origin=1.0), "damaged"),
        (lambda folder: (folder / "model.json").write_text('{"form'), "damaged"),
        (lambda folder: next(folder.rglob("cols-*")).unlink(), "damaged: cols-0000. ?.parquet"),
        (lambda folder: shutil.rmtree(next(folder.glob("levels-*"))), "damaged"),
        (flip_a_byte, "damaged: its checksum"),
    ],
)
def test_damage_is_reported(small, harm, message, strategy, tmp_path):
    dc.fit(small, strategy=strategy).save(tmp_path)
    harm(tmp_path)
    with pytest.raises(dc.CrossedError, match=message):
        dc.load(tmp_path).predict(small)


def test_a_fit_pickles(small, model):
    assert pickle.loads(pickle.dumps(model)).predict(small).equals(model.predict(small))


@pytest.mark.parametrize("alias", ["link", "other/../model"])
def test_a_loaded_model_saved_onto_itself_by_another_name(small, model, alias, tmp_path):
    dc.fit(small, strategy="shuffle").save(tmp_path / "model")
    (tmp_path / "link").symlink_to(tmp_path / "model")
    (tmp_path / "other").mkdir()
    loaded = dc.load(tmp_path / "model")
    loaded.save(tmp_path / alias)
    for either in (loaded, dc.load(tmp_path / "model")):
        assert_allclose(either.predict(small), model.predict(small))


def test_a_save_removes_nothing_that_it_did_not_write(model, tmp_path):
    for name in ("m1", "m[1]"):
        model.save(tmp_path / name)
    mine = next((tmp_path / "m[1]").glob("levels-*")) / "notes.txt"
    mine.write_text("mine")
    model.save(tmp_path / "m[1]")
    assert list(mine.parent.iterdir()) == [mine]
    assert_small(dc.load(tmp_path / "m1"))
