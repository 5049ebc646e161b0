"""Parquet as lakes keep it."""

import datetime

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from support import assert_same_fit, assert_small, random_records, split, write

import dask_crossed as dc
from dask_crossed.levels.tables import TableBuilder
from dask_crossed.sources import opening


def both_routes(path, *names, **options):
    """Straight from the files, and through the frame's pandas partitions."""
    frame = dc.read(path, *names, **options)
    return dc.fit(frame), dc.fit(frame.map_partitions(lambda part: part))


def test_folders_globs_lists_and_urls(small, tmp_path):
    write(tmp_path, split(small, 3))
    files = sorted(tmp_path.iterdir())
    for path in (
        tmp_path,
        f"{tmp_path}/",
        f"{tmp_path}/*.parquet",
        files,
        files * 2,
        tmp_path.as_uri(),
    ):
        assert_small(dc.fit(path))


def test_read_is_lazy_and_takes_three_columns_in_order(small, tmp_path):
    write(tmp_path, split(small.assign(other=1).rename(columns={"row": "user"}), 12))
    frame = dc.read(tmp_path, "user", "col", "value")
    assert isinstance(frame, dd.DataFrame)
    assert frame.compute().to_numpy().tolist() == small.to_numpy().tolist()
    frame["value"] = frame["value"] * 2
    assert dc.fit(frame).mean == pytest.approx(2 * small["value"].mean())


def test_markers_and_empty_files_are_ignored(small, tmp_path):
    write(tmp_path, [pd.DataFrame(), small[:0], *split(small, 2)])
    write(tmp_path / "_temporary", [small])
    (tmp_path / "zero.parquet").touch()
    for name in ("_SUCCESS", ".part.2.parquet.crc", "part.2.parquet.crc", "_metadata", "README.md"):
        (tmp_path / name).write_text("no data")
    for model in both_routes(tmp_path):
        assert_small(model)


def test_files_without_a_suffix(small, tmp_path):
    small.to_parquet(tmp_path / "000000_0")
    assert_small(dc.fit(tmp_path))


def test_types_that_drift(small, tmp_path):
    records = small.assign(row=pd.factorize(small["row"])[0])
    a, b, c, d = split(records, 4)
    c = pd.concat([c, c[:1].assign(row=np.nan)])
    d = d.astype({"row": "uint64", "col": "category"})[["value", "col", "row"]]
    write(tmp_path, [a.astype({"row": "int8"}), b, c, d])
    with pytest.warns(dc.CrossedWarning, match="1 record with"):
        models = *both_routes(tmp_path), dc.fit(dd.read_parquet(tmp_path))
    for model in models:
        assert_small(model)


def test_timestamps_that_drift_in_unit(small, tmp_path):
    times = pd.Series(pd.factorize(small["row"])[0]).astype("datetime64[s]")
    pieces = zip(split(small.assign(row=times), 3), ("ms", "ns", "us"), strict=True)
    write(tmp_path, [piece.astype({"row": f"datetime64[{unit}]"}) for piece, unit in pieces])
    for model in both_routes(tmp_path):
        assert_small(model)


def test_large_integers_beside_a_null_never_become_floats(small, tmp_path):
    labels = pa.array([*(pd.factorize(small["row"])[0] + 2**60).tolist(), None])
    table = pa.table(pd.concat([small, small[:1]], ignore_index=True)).set_column(0, "row", labels)
    pq.write_table(table.replace_schema_metadata(), tmp_path / "a.parquet")
    with pytest.warns(dc.CrossedWarning, match="1 record with"):
        models = *both_routes(tmp_path), dc.fit(dd.read_parquet(tmp_path))
    for model in models:
        assert_small(model)


def test_only_an_untouched_read_parquet_skips_pandas(tmp_path):
    records = random_records(1, 20, 15, 200).assign(day=np.arange(200) % 3)
    write(tmp_path, split(records, 4))
    frame, names = dd.read_parquet(tmp_path), ("row", "col", "value")
    assert opening._files_behind(frame[list(names)], names)
    for narrowed, expected in (
        (frame[frame["day"] > 0], records[records["day"] > 0]),
        (dd.read_parquet(tmp_path, filters=[("day", ">", 0)]), records[records["day"] > 0]),
        (frame.partitions[:3], records[:150]),
        (frame.partitions[:3].optimize(), records[:150]),
        (frame.assign(value=-frame["value"]), records.assign(value=-records["value"])),
    ):
        assert_same_fit(dc.fit(narrowed), dc.fit(expected))


def test_a_stored_index_is_a_column(small, tmp_path):
    small.set_index("row").to_parquet(tmp_path / "a.parquet")
    assert_small(dc.fit(tmp_path))
    assert_small(dc.fit(dd.read_parquet(tmp_path)))


@pytest.mark.parametrize("spell", [str, lambda i: "0" * i + "7", lambda i: f"a/b={i}%"])
def test_a_hive_key_as_a_factor(small, tmp_path, spell):
    labels = [spell(i) for i in pd.factorize(small["col"])[0]]
    small.assign(col=labels).to_parquet(tmp_path, partition_cols=["col"], index=False)
    for model in both_routes(tmp_path):
        assert_small(model)
        assert set(model.cols.compute()["label"].astype(str)) == set(labels)


@pytest.mark.parametrize(
    "filters",
    [
        [("month", "==", 1), ("keep", "==", True)],
        [("month", "in", ["01"]), ("keep", "!=", False)],
        [("day", "<", datetime.date(2024, 2, 1)), ("Keep", "==", True)],
        [[("month", "==", 1), ("keep", "==", True), ("value", op, 4)] for op in ("<", ">=")],
    ],
)
def test_filters_skip_folders(small, tmp_path, filters):
    january = pd.concat([small.assign(keep=True), small.assign(keep=False)])
    write(tmp_path / "month=01" / "day=2024-01-05", [january], row_group_size=50)
    (write(tmp_path / "month=02" / "day=2024-02-05", []) / "a.parquet").write_text("never opened")
    for model in both_routes(tmp_path, filters=filters):
        assert_small(model)


def test_filters_skip_row_groups(small, tmp_path):
    path = write(tmp_path, [pd.concat([small.assign(year=y) for y in (1, 2)])], row_group_size=107)
    path /= "part.0.parquet"
    start = pq.read_metadata(path).row_group(0).column(2).dictionary_page_offset
    data = path.read_bytes()
    path.write_bytes(data[:start] + b"\xff" * 40 + data[start + 40 :])
    for filters in ([("year", "=", 2)], pc.field("year") == 2):
        assert_small(dc.fit(dc.read(path, filters=filters)))
    with pytest.raises(dc.CrossedError, match=r"Cannot read .*part\.0\.parquet"):
        dc.fit(path)


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ([("valu", ">", 1)], "Did you mean 'value'"),
        ([("value", "~", 1)], "Cannot understand"),
        ("value > 1", "Cannot understand"),
        ([("value", ">", "one")], "Cannot apply the filters"),
        ([("value", ">", 1e9)], "no records"),
        ([("year", ">", 3000)], "no records"),
    ],
)
def test_bad_filters(small, tmp_path, filters, message):
    write(tmp_path / "year=2024", [small])
    with pytest.raises(dc.CrossedError, match=message):
        dc.fit(dc.read(tmp_path, filters=filters))


def test_one_file_is_split_by_row_group(small, tmp_path):
    write(tmp_path, [small], row_group_size=10)
    assert dc.read(tmp_path).npartitions == 11
    for model in both_routes(tmp_path):
        assert_small(model)


def test_thousands_of_tiny_files_share_a_few_tables(tmp_path, monkeypatch):
    records = random_records(1, 100, 80, 4000)
    table = pa.table(records)
    for i in range(2000):
        pq.write_table(table.slice(2 * i, 2), tmp_path / f"{i}.parquet")
    expected, built, finish = dc.fit(records), [], TableBuilder.finish
    monkeypatch.setattr(TableBuilder, "finish", lambda self: built.append(1) or finish(self))
    stepped = dd.from_pandas(records, npartitions=500).map_partitions(lambda part: part)
    for data in (tmp_path, dd.read_parquet(tmp_path), stepped):
        built.clear()
        with dask.config.set(num_workers=2):
            assert_same_fit(dc.fit(data), expected)
        assert len(built) < 60


@pytest.mark.parametrize("count", [3, 80])
def test_a_corrupt_file_is_named(small, tmp_path, count):
    path = write(tmp_path, split(small, count)) / "part.2.parquet"
    path.write_bytes(path.read_bytes()[:-20])
    for data in (tmp_path, dd.read_parquet(tmp_path)):
        with pytest.raises(dc.CrossedError, match=r"Cannot read .*part\.2\.parquet as Parquet"):
            dc.fit(data)


def test_a_file_that_lacks_a_column_is_named(small, tmp_path):
    write(tmp_path, [small, small[["row", "col"]]])
    with pytest.raises(dc.CrossedError, match=r"no column 'value' in .*part\.1\.parquet"):
        dc.fit(tmp_path)


def test_paths_that_are_no_lake(small, tmp_path):
    mixed, delta = write(tmp_path / "mixed", [small]), write(tmp_path / "delta", [small])
    small.to_csv(mixed / "a.csv")
    write(delta / "_delta_log", [small])
    for path, message in (
        (tmp_path / "absent", "no data files"),
        (f"{tmp_path}/*.none", "no data files"),
        (mixed, "both Parquet"),
        (delta, "Delta"),
        ("unheard://of", "Cannot open"),
    ):
        with pytest.raises(dc.CrossedError, match=message):
            dc.fit(path)


def test_a_folder_named_like_a_pattern(small, tmp_path, monkeypatch):
    write(tmp_path / "lake1", [small[:80]])
    monkeypatch.chdir(write(tmp_path / "lake[1]", split(small, 2)))
    for path in ("*.parquet", ".", tmp_path / "lake[1]" / "part.[01].parquet"):
        assert_small(dc.fit(path))
    assert dc.fit(tmp_path / "lake[12]" / "*.parquet").design.n == 80
