"""A pickle holds the saved format, and those of earlier releases are migrated."""

import copy
import datetime
import io
import json
import pickle
import pickletools
import zipfile
from importlib import import_module

import cloudpickle
import dask
import dask.dataframe as dd
import fsspec
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from dask.base import tokenize
from numpy.testing import assert_allclose
from support import DATA

import dask_crossed as dc
from dask_crossed.cli.commands import main

# Made by make.py in that folder.
ARCHIVES = {
    release: zipfile.Path(DATA / "pickles" / f"{release}.zip") for release in ("0.2.0", "0.3.0")
}
OLD = {
    f"{release}/{file.name}": file
    for release, archive in ARCHIVES.items()
    for file in archive.iterdir()
    if file.suffix in (".pkl", ".joblib")
}
LITTLE_MEMORY = {"crossed.memory-per-thread": "1kB"}
ADVICE = "Run `dask-crossed migrate FILE FOLDER`"


@pytest.fixture
def memory():
    yield (store := fsspec.filesystem("memory"))
    if store.exists("/saved"):
        store.rm("/saved", recursive=True)


def migrate(data, folder, status=0):
    (folder / "old").write_bytes(data)
    arguments = ["migrate", str(folder / "old"), str(folder / "new")]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def assert_predicts_as_before(model, archive, name):
    new, expected = (
        pd.read_parquet(io.BytesIO((archive / f"{stem}.parquet").read_bytes()))
        for stem in ("new", "predictions")
    )
    assert_allclose(model.predict(new), expected[name], rtol=1e-10, equal_nan=False)


def figures(folder):
    """A key that is left out stands for null."""
    text = (folder / "model.json").read_text()
    manifest = json.loads(text, object_hook=lambda d: {k: x for k, x in d.items() if x is not None})
    return {key: x for key, x in manifest.items() if key not in ("folder", "shards", "sha256")}


@pytest.mark.parametrize("old", OLD)
def test_an_old_pickle_migrates_to_what_its_release_saved(old, tmp_path, memory):
    archive, name = ARCHIVES[old.split("/")[0]], OLD[old].name.split(".")[0]
    for path in archive.root.namelist():
        if ".opened" in old and path.startswith(f"saved/{name}/") and not path.endswith("/"):
            memory.pipe_file(f"/{path}", archive.root.read(path))
    migrate(OLD[old].read_bytes(), tmp_path)
    assert figures(tmp_path / "new") == figures(archive / "saved" / name)
    model = dc.load(tmp_path / "new")
    twin = pickle.loads(pickle.dumps(model))
    assert repr(twin) == repr(model)
    if name != "one-pass":  # which cannot predict
        assert_predicts_as_before(model, archive, name)
        assert_predicts_as_before(twin, archive, name)


def test_neither_migrating_nor_refusing_needs_a_private_class(tmp_path):
    """Here every private module of the old files has gone."""
    data = OLD["0.3.0/slopes.protocol-2.pkl"].read_bytes()  # which has names as lines of text
    for part in (b"levels", b"formula", b"sources", b"mixed.records", b"mixed.results.estimates"):
        name = b"cdask_crossed." + part
        assert name in data
        data = data.replace(name, b"cdask_crossed.gone." + part)
    with pytest.raises(dc.CrossedError, match=ADVICE):
        pickle.loads(data)
    migrate(data, tmp_path)
    assert_predicts_as_before(dc.load(tmp_path / "new"), ARCHIVES["0.3.0"], "slopes")


@pytest.mark.parametrize("old", [old for old in OLD if old.endswith(".pkl") and "-0" not in old])
def test_a_plain_load_of_an_old_pickle_says_to_migrate(old):
    with pytest.raises(dc.CrossedError, match=ADVICE):
        pickle.loads(OLD[old].read_bytes())


@pytest.mark.parametrize("old", [old for old in OLD if "protocol-0" in old])
def test_the_oldest_protocol_gives_no_model_either(old):
    """It runs none of our code before it has looked for every private class."""
    with pytest.raises((dc.CrossedError, ImportError, AttributeError)):
        pickle.loads(OLD[old].read_bytes())


@pytest.mark.parametrize("release", ARCHIVES)
def test_each_of_several_models_gets_a_folder(release, tmp_path):
    output = migrate((ARCHIVES[release] / "several").read_bytes(), tmp_path)
    assert f"Effects at ['others'][1] to {tmp_path / 'new'}/2" in output
    for i, name in enumerate(["slopes", "fit", "effects"]):
        assert_predicts_as_before(dc.load(tmp_path / "new" / str(i)), ARCHIVES[release], name)


def test_no_model_is_overlooked(model, tmp_path):
    """In a file that was dumped to twice; in a frame; in an object of the user's own class."""

    class Wrapper:
        pass

    (wrapper := Wrapper()).model = model
    by_day = {datetime.date(2024, 1, 2): wrapper, "frame": pd.DataFrame({"m": [copy.copy(model)]})}
    output = migrate(OLD["0.2.0/effects.pkl"].read_bytes() + cloudpickle.dumps(by_day), tmp_path)
    assert "CrossedFit at [1][datetime.date(2024, 1, 2)]['model']" in output
    kinds = [type(dc.load(folder)) for folder in sorted((tmp_path / "new").iterdir())]
    assert kinds == [dc.Effects, dc.CrossedFit, dc.CrossedFit]


def test_lz4_is_undone(tmp_path):
    data = pa.compress(OLD["0.2.0/fit.plain.joblib"].read_bytes(), "lz4", asbytes=True)
    migrate(data, tmp_path)
    assert_predicts_as_before(dc.load(tmp_path / "new"), ARCHIVES["0.2.0"], "fit")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "as a pickle or joblib file"),
        (b"row,col,value\n1,2,3\n", "as a pickle or joblib file"),
        (OLD["0.3.0/fit.pkl"].read_bytes()[:-200], "as a pickle or joblib file"),
        (OLD["0.3.0/fit.gzip.joblib"].read_bytes()[:-200], "as a pickle or joblib file"),
        (pickle.dumps(pd.DataFrame({"a": [1.5]})), "holds no model"),
        (OLD["0.2.0/shuffled.opened.pkl"].read_bytes(), "refers to the model at /saved/shuffled"),
    ],
    ids=["empty", "text", "cut", "cut gzip", "frame", "folder gone"],
)
def test_what_cannot_be_migrated_leaves_no_folder(data, message, tmp_path):
    assert message in migrate(data, tmp_path, status=1)
    assert not (tmp_path / "new").exists()


def test_a_pickle_of_today_migrates_too(small, model, tmp_path):
    migrate(pickle.dumps(model), tmp_path)
    assert dc.load(tmp_path / "new").predict(small).equals(model.predict(small))


def test_a_pickle_names_only_the_permanent_function(small, model):
    mixed = dc.lmer("value ~ (1 | row) + (1 | col)", small)
    for each in (model, model.blup(small), mixed):
        steps = pickletools.genops(pickle.dumps(each, 3))
        names = [name for step, name, _ in steps if step.name == "GLOBAL"]
        assert names == ["dask_crossed.loading unpickle"]


@pytest.mark.parametrize("name", ["fit", "effects", "slopes", "ordinal"])
def test_the_permanent_function_opens_the_files_of_a_saved_model(name):
    archive, folder = ARCHIVES["0.3.0"], f"saved/{name}/"
    paths = [path for path in archive.root.namelist() if path.startswith(folder)]
    files = {p.removeprefix(folder): archive.root.read(p) for p in paths if not p.endswith("/")}
    assert_predicts_as_before(import_module("dask_crossed.loading").unpickle(files), archive, name)


def test_equal_models_have_equal_pickles(model):
    """Or Dask could not tell that two graphs share one."""
    with dask.config.set({"tokenize.ensure-deterministic": True}):
        assert tokenize(model) == tokenize(pickle.loads(pickle.dumps(model)))


def test_a_pickle_outlives_the_folder_that_its_model_came_from(small, model, tmp_path):
    dc.fit(small, strategy="shuffle").save(tmp_path)
    data = pickle.dumps(dc.load(tmp_path))
    dc.fit(small.assign(value=-small["value"])).save(tmp_path)
    assert_allclose(pickle.loads(data).predict(small), model.predict(small))


def test_a_saved_model_too_large_to_carry_is_referred_to(small, model, tmp_path):
    dc.fit(small, strategy="shuffle").save(tmp_path)
    with dask.config.set(LITTLE_MEMORY), pytest.warns(dc.CrossedWarning, match="only refers to"):
        data = pickle.dumps(dc.load(tmp_path))
    assert_allclose(pickle.loads(data).predict(small), model.predict(small))
    model.save(tmp_path)
    with pytest.raises(dc.CrossedError, match="replaced or removed"):
        pickle.loads(data)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_the_users_attributes_come_along(model, duplicate):
    model.note = {"trained": "Monday"}
    assert duplicate(model).note == {"trained": "Monday"}


def test_fitting_and_scoring_pickle_no_model(small, monkeypatch):
    monkeypatch.setattr("dask_crossed.store.packing.pack", None)
    frame = dd.from_pandas(small, 2)
    for model in (dc.fit(frame), dc.lmer("value ~ (1 | row) + (1 | col)", frame)):
        assert len(pickle.loads(pickle.dumps(model.predict(frame))).compute()) == len(small)
