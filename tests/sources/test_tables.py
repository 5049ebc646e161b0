"""Other libraries' tables, and the formats that Arrow reads."""

import json
import sys

import dask.dataframe as dd
import deltalake
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather
import pyarrow.orc
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support import assert_small, split, write

import dask_crossed as dc
from dask_crossed.sources import foreign, reading

FORMULA = "value ~ x + (1|row) + (1|col)"


class Once:
    """Has Arrow's stream and nothing else, and gives it once."""

    def __init__(self, frame):
        self.readers = [pa.table(frame).to_reader(10)]

    def __arrow_c_stream__(self, requested_schema=None):
        return self.readers.pop().__arrow_c_stream__(requested_schema)


def saved(save, name):
    def make(frame, folder):
        save(frame, folder / name)
        return folder / name

    return make


def as_stream(frame, path):
    with pa.ipc.new_stream(path, (table := pa.table(frame)).schema) as writer:
        writer.write_table(table, 20)


def as_delta(frame, path):
    deltalake.write_deltalake(path, frame.assign(value=0.0), partition_by="year")
    deltalake.write_deltalake(path, frame, mode="overwrite")
    return path


def as_lines(frame, path):
    frame.to_json(path, orient="records", lines=True)


def with_strays(frame):
    return pd.concat([frame, frame.assign(year=0)], ignore_index=True)


KINDS = {
    "Polars": lambda frame, _: pl.from_pandas(frame).cast({"row": pl.Categorical}),
    "lazy Polars": lambda frame, _: (
        pl.from_pandas(with_strays(frame)).lazy().filter(pl.col("year") > 0)
    ),
    "DuckDB": lambda frame, _: duckdb.from_df(with_strays(frame)).filter("year > 0"),
    "dataset": lambda frame, at: ds.dataset(write(at, split(frame, 2), row_group_size=20)),
    "filtered dataset": lambda frame, at: ds.dataset(write(at, [with_strays(frame)])).filter(
        ds.field("year") > 0
    ),
    "dataset in memory": lambda frame, _: ds.dataset(pa.table(frame)),
    "scanner": lambda frame, _: ds.dataset(pa.table(frame)).scanner(),
    "stream": lambda frame, _: Once(frame),
    "dict": lambda frame, _: {name: column.to_numpy() for name, column in frame.items()},
    "dict of Arrow": lambda frame, _: {name: pa.array(column) for name, column in frame.items()},
    "Delta": saved(as_delta, "table"),
    "DeltaTable": lambda frame, at: deltalake.DeltaTable(as_delta(frame, at)),
    "Feather": saved(pyarrow.feather.write_feather, "a.feather"),
    "Feather without an ending": saved(pyarrow.feather.write_feather, "a"),
    "Arrow stream": saved(as_stream, "a"),
    "ORC": saved(lambda frame, path: pyarrow.orc.write_table(pa.table(frame), str(path)), "a"),
    "JSON lines": saved(as_lines, "a.jsonl"),
    "compressed JSON lines": saved(as_lines, "a.json.gz"),
}


@pytest.fixture
def records(small):
    return small.assign(x=np.sin(np.arange(107)).round(3), year=2024)


def computed(scores):
    scores = scores.collect() if isinstance(scores, pl.LazyFrame) else scores
    return scores.compute() if isinstance(scores, dd.Series | dd.DataFrame) else scores


@pytest.mark.parametrize("kind", KINDS)
def test_fit_lmer_and_predict(records, model, kind, tmp_path_factory, monkeypatch):
    def data():
        return KINDS[kind](records, tmp_path_factory.mktemp("data"))

    monkeypatch.setattr(foreign, "BATCH_RECORDS", 15)
    assert_small(dc.fit(data(), "row", "col", "value"))
    mixed, expected = (dc.lmer(FORMULA, given, weights="year") for given in (data(), records))
    assert mixed.deviance == pytest.approx(expected.deviance, abs=1e-8)
    assert_allclose(np.ravel(computed(model.predict(data())).to_numpy()), model.predict(records))
    scores = computed(mixed.predict_frame(data(), keep="value"))
    assert_allclose(scores["mse"].to_numpy(), expected.predict_frame(records)["mse"])
    assert_allclose(scores["value"].to_numpy(), records["value"])


def test_polars_gives_polars(repeated, strategy):
    model, frame = dc.fit(repeated, strategy=strategy), pl.from_pandas(repeated)
    assert isinstance(model.predict(frame), pl.Series)
    assert isinstance(model.predict_frame(frame, keep="row"), pl.DataFrame)
    lazy = model.smooth(frame.lazy()).filter(pl.col("mse") > 0).select("prediction").head(5)
    assert_allclose(lazy.collect()["prediction"], model.smooth(repeated)["prediction"][:5])


@pytest.mark.parametrize("kind", [sparse.coo_array, sparse.csr_matrix, sparse.csc_array])
def test_sparse_matrices(small, kind):
    rows, cols = (pd.factorize(small[name])[0] for name in ("row", "col"))
    assert_small(dc.fit(kind((small["value"], (rows, cols)))))


@pytest.mark.parametrize("ending", ["feather", "orc", "jsonl", "json", "csv"])
def test_keys_and_filters_in_every_format(small, ending, tmp_path):
    savers = {
        "feather": pd.DataFrame.to_feather,
        "orc": pd.DataFrame.to_orc,
        "csv": lambda f, p: f.to_csv(p, index=False),
    }
    both = pd.concat([small.assign(keep=1), small.assign(keep=0)])
    for (year, col), part in pd.concat([both.assign(y=9), both.assign(y=10)]).groupby(["y", "col"]):
        (folder := tmp_path / f"year={year}" / f"col={col}").mkdir(parents=True)
        savers.get(ending, as_lines)(
            part[["row", "value", "keep"]].reset_index(drop=True), folder / f"a.{ending}"
        )
    for filters in (
        [("year", ">", 9), ("keep", "==", 1)],
        (ds.field("year") > 9) & (ds.field("keep") == 1),
    ):
        frame = dc.read(tmp_path, filters=filters)
        assert_small(dc.fit(frame))
        assert_small(dc.fit(frame.compute()))


def test_json_labels_that_look_like_dates_and_numbers_that_gain_fractions(tmp_path):
    lines = [{"row": "2024-01-01", "col": i, "value": 1} for i in range(3000)]
    lines += [{"col": 1, "value": 2.5, "other": [{}]}]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, lines)))
    frame = dc.read(tmp_path, blocksize=20_000).compute()
    assert (frame["row"].iloc[0], frame["row"].count(), frame["value"].sum()) == (
        "2024-01-01",
        3000,
        3002.5,
    )


def test_no_way_round_a_delta_log(records, model, tmp_path, monkeypatch):
    as_delta(records, tmp_path)
    names = "row", "col", "value"
    assert_small(dc.fit(dc.read(tmp_path, filters=[("year", "=", 2024), ("value", "<", 99)])))
    assert_small(dc.fit(deltalake.DeltaTable(tmp_path).file_uris(), *names))
    stale = dd.read_parquet(tmp_path / "year=2024")
    for data in (
        stale,
        stale[stale["value"] < 99],
        f"{tmp_path}/*/*.parquet",
        tmp_path / "year=2024",
        ds.dataset(tmp_path),
    ):
        for use in (lambda data: dc.fit(data, *names), model.predict):
            with pytest.raises(dc.CrossedError, match=r"Delta's format.*path of the whole table"):
                use(data)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(dc.CrossedError, match=r"dask-crossed\[delta\]"):
        dc.fit(tmp_path)


@pytest.mark.parametrize(
    ("protocol", "settings", "cause"),
    [
        (
            {"minReaderVersion": 3, "minWriterVersion": 7}
            | {f"{who}Features": ["deletionVectors"] for who in ("reader", "writer")},
            {},
            "[Dd]elet",
        ),
        (
            {"minReaderVersion": 2, "minWriterVersion": 5},
            {"delta.columnMapping.mode": "name"},
            "[Mm]app",
        ),
    ],
)
def test_delta_tables_whose_files_would_mislead(small, protocol, settings, cause, tmp_path):
    deltalake.write_deltalake(tmp_path, small)
    log = next((tmp_path / "_delta_log").glob("*.json"))
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    for action in actions:
        action.get("protocol", {}).update(protocol)
        action.get("metaData", {}).update(configuration=settings)
    log.write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(dc.CrossedError, match=cause):
        dc.fit(tmp_path)


@pytest.mark.parametrize(
    ("log", "name"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/x", "Hudi")]
)
def test_iceberg_and_hudi(small, log, name, tmp_path):
    data = write(tmp_path / ("data" if name == "Iceberg" else "day=1"), [small])
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).write_text("{}")
    for path in (tmp_path, data, data / "*.parquet"):
        with pytest.raises(dc.CrossedError, match=f"{name}.*Arrow stream"):
            dc.fit(path)


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [
        ("a.sav", b"$FL2@(#) SPSS", "SPSS.*read_spss"),
        ("a", b"HEADER RECORD*******LIBRARY", "SAS.*read_sas"),
        ("a.sas7bdat", bytes(12) + b"\xc2\xea\x81\x60", "SAS.*read_sas"),
        ("a.xlsx", b"PK\x03\x04\x14\x00", "Excel.*read_excel"),
        ("a.xls", b"\xd0\xcf\x11\xe0", "Excel.*read_excel"),
        ("a.json", b'[{"row": 1}]', "JSON array.*read_json"),
    ],
)
def test_formats_that_pandas_reads(name, start, message, tmp_path):
    (tmp_path / name).write_bytes(start)
    with pytest.raises(dc.CrossedError, match=message):
        dc.fit(tmp_path / name)


@pytest.mark.parametrize("version", [114, 118])
def test_stata(small, version, tmp_path):
    small.to_stata(tmp_path / "a.dta", version=version)
    with pytest.raises(dc.CrossedError, match=r"Stata.*read_stata"):
        dc.fit(tmp_path / "a.dta")


def test_natural_mistakes(small, model):
    with pytest.raises(dc.CrossedError, match="row must be the name of a column, not a Series"):
        dc.fit(small, small["row"], small["col"], small["value"])
    with pytest.raises(dc.CrossedError, match="one array for each column"):
        dc.fit({"row": [1], "col": [1, 2], "value": [1]})
    with pytest.warns(dc.CrossedWarning, match="cover 5% of the time.*level=0.95"):
        model.conf_int(0.05)
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(
        rng.integers(1, 5, (60, 1)) + rng.integers(0, 3, (60, 3)), columns=["ann", "bo", "cy"]
    )
    with pytest.warns(dc.CrossedWarning, match="wide table.*melt"):
        dc.fit(wide)
    for table in (wide.assign(di=1), wide / 4, wide.assign(ann=range(60))):
        with pytest.raises(dc.CrossedError, match="melt"):
            dc.fit(table)


def test_a_name_that_duckdb_numbered_is_not_taken_for_its_twin(records, tmp_path):
    records.assign(X=np.cos(np.arange(107))).to_parquet(path := tmp_path / "a.parquet")
    with pytest.raises(dc.CrossedError, match="could mean 'x' or 'X_1'"):
        dc.lmer("value ~ X + (1|row)", duckdb.read_parquet(str(path)))
    found = dc.lmer("value ~ X + (1|row)", duckdb.from_df(records.assign(x_1=0)))
    assert found.deviance == pytest.approx(dc.lmer("value ~ x + (1|row)", records).deviance)


def test_duckdb_names_that_differ_by_case(records):
    frame = records.assign(z=np.cos(np.arange(107)), X_1=np.arange(107.0) % 5)
    relation = duckdb.from_df(frame).project('"row", col, value, x, z as X, X_1')
    for name, meant in (("x", "x"), ("X", "z"), ("X_1", "X_1")):
        found = dc.lmer(f"value ~ {name} + (1|row)", relation)
        expected = dc.lmer(f"value ~ {meant} + (1|row)", frame)
        assert_allclose(found.coefficients, expected.coefficients)
        assert_allclose(found.predict(relation).compute(), expected.predict(frame))


@pytest.mark.parametrize("lazy", [False, True])
def test_polars_integers_of_128_bits(records, lazy):
    records = records.assign(row=pd.factorize(records["row"])[0], x=np.arange(107) % 7)
    huge = pl.Series([2**127 - 1] * 107, dtype=pl.Int128)
    frame = pl.from_pandas(records).cast({"row": pl.Int128, "x": pl.Int128})
    frame = frame.with_columns(id=huge, several=pl.concat_list("row", "x"))
    frame = frame.lazy() if lazy else frame
    assert_small(dc.fit(frame))
    found, expected = (dc.lmer(FORMULA, data, weights="year") for data in (frame, records))
    assert_allclose(found.coefficients, expected.coefficients)
    scores = computed(found.predict_frame(frame, keep="id"))
    assert_allclose(scores["mse"], expected.predict_frame(records)["mse"])
    assert scores["id"].equals(huge)
    for name, message in (("id", "38 digits"), ("several", "cannot serve")):
        with pytest.raises(dc.CrossedError, match=message):
            dc.fit(frame, name, "col", "value")


def test_polars_predictions_that_need_no_column(small):
    model = dc.lmer("value ~ (1|row)", small)
    scores = model.predict(pl.from_pandas(small), groups=[])
    assert_allclose(scores, np.full(107, model.coefficients.iloc[0]))


def test_a_used_up_stream(small, model):
    scanner = ds.Scanner.from_batches(pa.table(small).to_reader())
    for stream in (pa.table(small).to_reader(), scanner):
        assert_small(dc.fit(stream))
        for use in (dc.fit, model.predict):
            with pytest.raises(dc.CrossedError, match="has been read before"):
                use(stream)


def contrasts(data):
    return list(dc.lmer("value ~ f + (1|row)", data).coefficients.index[1:])


def test_the_baseline_of_polars_is_the_one_that_it_sorts_first(small, tmp_path):
    frame = pl.from_pandas(small.assign(f=np.resize(["mid", "low", "high"], 107)))
    for kind, expected in (
        (pl.Categorical, ["f[T.low]", "f[T.mid]"]),
        (pl.Enum(["low", "mid", "high"]), ["f[T.mid]", "f[T.high]"]),
    ):
        typed = frame.cast({"f": kind})
        typed.write_parquet(path := tmp_path / "a.parquet")
        typed.write_ipc(ipc := tmp_path / "a.arrow")
        stepped = dc.read(path, columns=["value", "f", "row"]).dropna()
        for data in (typed, typed.reverse(), typed.lazy(), pa.table(typed), path, ipc, stepped):
            assert contrasts(data) == expected


@pytest.mark.parametrize(
    ("kind", "orders", "expected"),
    [
        ("parquet", [["low", "mid", "high"]] * 2, ["f[T.mid]", "f[T.high]"]),
        ("parquet", [["low", "high"], ["low", "mid", "high"]], ["f[T.mid]", "f[T.high]"]),
        ("parquet", [["low", "mid", "high"], ["mid", "low"]], ["f[T.low]", "f[T.mid]"]),
        ("feather", [[30, 10, 20]] * 2, ["f[T.10]", "f[T.20]"]),
    ],
)
@pytest.mark.parametrize("n_partitions", [1, 16])
def test_a_step_keeps_the_stored_categories(
    small, kind, orders, expected, n_partitions, tmp_path, monkeypatch
):
    monkeypatch.setattr(reading, "_MIN_PARTITIONS", n_partitions)
    parts = [
        part.assign(f=pd.Categorical(np.resize(order[::-1], len(part)), order))
        for part, order in zip(split(small, 2), orders, strict=True)
    ]
    for i, part in enumerate(parts):
        getattr(part.reset_index(drop=True), f"to_{kind}")(tmp_path / f"{i}.{kind}")
    frame = dc.read(tmp_path, columns=["value", "f", "row"])
    assert contrasts(frame) == contrasts(frame[frame["value"] > -99]) == expected
    assert frame["f"].compute().tolist() == [x for part in parts for x in part["f"]]
