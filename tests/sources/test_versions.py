"""One version of the data is read: not overwritten files, and not those that came later."""

import dask.dataframe as dd
import deltalake
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.fs
import pytest
from fsspec.implementations.local import LocalFileSystem
from support import assert_small, write

import dask_crossed as dc
from dask_crossed.moments import fitting

NAMES = "row", "col", "value"
FORMULA = "value ~ (1 | row) + (1 | col)"


def files(root):
    return sorted(str(path) for path in root.rglob("*.parquet"))


ROUTES = {
    "list": files,
    "glob": lambda root: f"{root}/**/*.parquet",
    "read": lambda root: dc.read(files(root), *NAMES),
    "Dask, list": lambda root: dd.read_parquet(files(root)),
    "Dask, a step": lambda root: dd.read_parquet(files(root)).dropna(),
    "Dask, Arrow's reader": lambda root: dd.read_parquet(
        files(root), filesystem=pyarrow.fs.LocalFileSystem()
    ),
    "dataset": lambda root: ds.dataset(files(root)),
    "scanner": lambda root: ds.dataset(files(root)).scanner(),
    "union": lambda root: ds.dataset([ds.dataset(file) for file in files(root)]),
    "through fsspec": lambda root: ds.dataset(files(root), filesystem=LocalFileSystem()),
    "subtree": lambda root: ds.dataset(
        [file.removeprefix(f"{root}/") for file in files(root)],
        filesystem=pyarrow.fs.SubTreeFileSystem(str(root), pyarrow.fs.LocalFileSystem()),
    ),
}
LOGS = {"Hudi": ".hoodie/hoodie.properties", "Iceberg": "metadata/00001-9f-0a.metadata.json"}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", ["Delta", *LOGS])
def test_every_route_refuses_overwritten_files(small, model, kind, route, tmp_path):
    if kind == "Delta":
        for _ in range(2):
            deltalake.write_deltalake(tmp_path, small, mode="overwrite")
    else:
        write(tmp_path / "data" / "americas" / "brazil", [small, small])
        (tmp_path / LOGS[kind]).parent.mkdir()
        (tmp_path / LOGS[kind]).touch()
    for use in (lambda data: dc.fit(data, *NAMES), model.predict):
        with pytest.raises(dc.CrossedError, match=f"{kind}'s format"):
            use(ROUTES[route](tmp_path))


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_takes_the_current_files_of_a_delta_table(small, route, tmp_path):
    for part in (small[:50], small[50:]):
        table = pa.Table.from_pandas(part.assign(city="São Paulo: 5%"), preserve_index=False)
        deltalake.write_deltalake(tmp_path, table, mode="append", partition_by="city")
    assert_small(dc.fit(ROUTES[route](tmp_path), *NAMES))


def test_one_file_of_a_table_may_be_named(small, tmp_path):
    (tmp_path / ".hoodie").mkdir()
    (file,) = files(write(tmp_path, [small]))
    for data in (file, [file], dd.read_parquet(file)):
        assert_small(dc.fit(data))


@pytest.mark.parametrize("side", ["data/a.parquet.metadata.json", "metadata/run.metadata.json"])
def test_a_side_file_makes_no_iceberg_table(small, side, tmp_path):
    write(tmp_path / "data", [small])
    (tmp_path / side).parent.mkdir(exist_ok=True)
    (tmp_path / side).write_text("{}")
    assert_small(dc.fit(tmp_path))


@pytest.mark.parametrize("kind", ["parquet", "csv", "delta"])
def test_a_frame_keeps_the_files_that_it_was_made_of(small, kind, tmp_path, monkeypatch):
    def save(frame, folder, name):
        folder.mkdir(parents=True, exist_ok=True)
        if kind == "delta":
            deltalake.write_deltalake(folder, frame, mode="overwrite")
        else:
            getattr(frame, f"to_{kind}")(folder / f"{name}.{kind}", index=False)

    monkeypatch.chdir(tmp_path)
    save(small, tmp_path / "lake", "a")
    frame = dc.read("lake", columns=["value", "col", "row"])
    save(small[:60], tmp_path / "lake", "b")
    save(small[:80], tmp_path / "other" / "lake", "a")
    for folder in (tmp_path, tmp_path / "other"):
        monkeypatch.chdir(folder)
        assert_small(dc.fit(frame))
        assert dc.lmer(FORMULA, frame).design.n == len(frame.compute()) == 107


@pytest.mark.parametrize("sizes", [(107, 40), (40, 107)])
def test_a_frame_of_a_rewritten_file_is_refused(small, sizes, tmp_path):
    frame = dc.read(write(tmp_path, [small[: sizes[0]]], row_group_size=20))
    write(tmp_path, [small[: sizes[1]]], row_group_size=20)
    for use in (frame.compute, lambda: dc.fit(frame), lambda: dc.lmer(FORMULA, frame)):
        with pytest.raises(dc.CrossedError, match=r"The data changed: .*part\.0\.parquet"):
            use()


@pytest.mark.parametrize("left", [0, 40])
@pytest.mark.parametrize("kind", ["parquet", "csv", "feather", "json"])
def test_a_file_that_shrinks_between_the_passes(small, kind, left, tmp_path, monkeypatch):
    def save(frame):
        options = {"parquet": {"row_group_size": 20}, "csv": {"index": False}}
        options["json"] = {"orient": "records", "lines": True}
        getattr(frame, f"to_{kind}")(tmp_path / f"a.{kind}", **options.get(kind, {}))

    def late(*arguments, second_pass=fitting.second_pass):
        save(small[:left])
        return second_pass(*arguments)

    save(small)
    monkeypatch.setattr(fitting, "second_pass", late)
    with pytest.raises(dc.CrossedError, match="The data changed"):
        dc.fit(dc.read(tmp_path, blocksize=500))
