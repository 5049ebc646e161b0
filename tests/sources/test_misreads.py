"""Layouts in which ratings are really published, each of which can be misread in silence."""

import datetime
import gzip
import re
import uuid
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset as ds
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same_fit, assert_small, quiet_fit, random_records, write

import dask_crossed as dc
from dask_crossed.cli.commands import main
from dask_crossed.sources import source
from dask_crossed.sources.text import blocks


@pytest.fixture
def numbered(small):
    return small.assign(**{name: small[name].str[1:].astype(int) for name in ("row", "col")})


def labels(frame):
    return set(frame.compute()["label"])


def lines(frame, sep):
    return "".join(sep.join(map(str, record)) + "\n" for record in frame.itertuples(index=False))


@pytest.mark.parametrize("sep", ["::", "\x01"])
def test_separators(numbered, sep, tmp_path):
    (tmp_path / "a.dat").write_text(lines(numbered.assign(time=10**9), sep))
    assert_small(dc.fit(tmp_path, "0", "1", "2"))
    assert_small(dc.fit(dc.read(tmp_path, "0", "1", "2", sep=sep).compute()))


def test_matrix_market(numbered, tmp_path):
    head = "%%MatrixMarket matrix coordinate real {}\n% a b c\n\n30 30 107\n"
    (tmp_path / "a.mtx").write_text(head.format("general") + lines(numbered, " "))
    assert_small(dc.fit(tmp_path))
    (tmp_path / "a.mtx").write_text(head.format("symmetric") + lines(numbered, " "))
    with pytest.raises(dc.CrossedError, match="mmread"):
        dc.fit(tmp_path)


@pytest.mark.parametrize(("sep", "note"), [(" ", '""'), ("\t", '""'), (",", "")])
def test_rs_row_names_before_an_empty_last_field(numbered, sep, note, tmp_path):
    records = numbered.assign(note=note).set_axis(range(1, 108)).reset_index()
    (tmp_path / "a").write_text(sep.join(records.columns[1:]) + "\n" + lines(records, sep))
    assert_small(dc.fit(tmp_path))


@pytest.mark.parametrize("column", ["col", "review"])
def test_stray_quotes(small, column, tmp_path):
    records = small.assign(review="fine")
    records.loc[[5, 17], column] = '"open band', 'the 12" band'
    (tmp_path / "a.tsv").write_text("row\tcol\tvalue\treview\n" + lines(records, "\t"))
    with pytest.raises(dc.CrossedError, match="quotechar=None"):
        dc.fit(tmp_path)
    assert_same_fit(dc.fit(dc.read(tmp_path, quotechar=None)), dc.fit(records))
    assert "--quotechar none" in CliRunner().invoke(main, ["fit", str(tmp_path)]).stderr


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"a \"b\" c"', 'a "b" c'),
        (r'"12\""', '12"'),
        (r'"a\\b, \"c"', 'a\\b, "c'),
        ('"C:\\"', "C:\\"),
    ],
)
def test_backslashes(small, written, meant, tmp_path):
    (tmp_path / "a.csv").write_text("row,col,value\n" + lines(small.replace("p2", written), ","))
    model = dc.fit(tmp_path)
    assert_small(model)
    assert meant in labels(model.cols)


def test_backslashes_that_start_late_are_asked_about(small, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_SAMPLE_BYTES", 100)
    (tmp_path / "a.csv").write_text(lines(small, ",") + r'u1,"a \"b\" c",1' + "\n")
    with pytest.raises(dc.CrossedError, match="escapechar="):
        dc.fit(tmp_path)
    assert 'a "b" c' in labels(dc.fit(dc.read(tmp_path, escapechar="\\")).cols)


def test_whole_numbers_in_any_spelling(numbered, tmp_path):
    records = numbered.assign(
        row=numbered["row"].replace({1: 100_000}),
        col=numbered["col"].astype(str).replace("3", "002"),
    )
    records[:50].to_csv(tmp_path / "a.csv", index=False)
    other = records[50:].astype({"row": float}).astype({"row": str}).replace("100000.0", "1e+05")
    (tmp_path / "b.csv").write_text(
        "row,col,value\n" + lines(other, ",") + "NA,1,1\n7,NULL,1\n\\N,1,1\n"
    )
    with pytest.warns(dc.CrossedWarning, match="3 records"):
        model = dc.fit(tmp_path)
    assert_small(model)
    assert {"100000", "7"} < labels(model.rows)
    assert {"002", "2"} < labels(model.cols)
    scores = model.predict_frame(tmp_path / "b.csv").compute()
    assert (scores["prediction"].isna().sum(), scores["new_row"].sum()) == (3, 0)
    assert_allclose(
        dc.fit(numbered).predict(numbered.astype(float).astype(str)), model.predict(records)
    )


def test_models_of_labels_as_typed_go_on_matching(numbered, tmp_path):
    typed = (
        numbered.astype(float)
        .astype({"row": str, "col": str})
        .replace({"col": {"1.0": "NA", "2.0": "3"}})
    )
    model = dc.fit(typed)
    typed.to_csv(tmp_path / "a.csv", index=False)
    assert_allclose(model.predict(tmp_path).compute(), model.predict(typed))
    plain = ~typed["col"].isin(["NA", "3.0"])
    assert_allclose(model.predict(dc.read(tmp_path)).compute()[plain], model.predict(typed)[plain])


@pytest.mark.parametrize("blocksize", [None, 300])
def test_a_guess_of_numbers_that_proves_wrong(numbered, blocksize, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_SAMPLE_BYTES", 100)
    body = "row,col,value\n" + lines(numbered, ",")
    (tmp_path / "a.csv").write_text(body + "word,1,1\n")
    assert dc.fit(dc.read(tmp_path, blocksize=blocksize)).design.n == 108
    (tmp_path / "a.csv").write_text(body.replace("\n", "\nNA,1,1\n", 1) + "word,1,1\n")
    with pytest.raises(dc.CrossedError, match="numeric_labels=False"):
        dc.fit(dc.read(tmp_path, blocksize=blocksize))
    assert dc.fit(dc.read(tmp_path, numeric_labels=False)).design.n == 109


def test_na_labels(small, numbered, tmp_path):
    (tmp_path / "a.csv").write_text(lines(small, ",") + "NA,p1,1\n")
    with pytest.warns(dc.CrossedWarning, match="1 record"):
        assert_small(dc.fit(dc.read(tmp_path, na_labels=["NA"])))
    (tmp_path / "a.csv").write_text("row,col,value\n" + lines(numbered, ",") + "NA,1,1\n")
    assert dc.fit(dc.read(tmp_path, na_labels=[])).design.n == 108


@pytest.mark.parametrize("twins", [("u1", " u1"), ("z ", " z")])
def test_labels_that_differ_by_spaces(small, twins, strategy):
    records = small.replace(dict(zip(("u1", "u2"), twins, strict=True)))
    for fit in (
        lambda: dc.fit(records, strategy=strategy),
        lambda: dc.lmer("value ~ (1|row)", records),
    ):
        with pytest.warns(dc.CrossedWarning, match=f"only by the spaces.*{twins[1]!r}") as caught:
            fit()
        assert len(caught) == 1
    assert_small(dc.fit(small.replace("u1", " z ")))


def test_a_large_compressed_file_is_read_once_in_any_order(small, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "PARTITION_RECORDS", 3)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 100)
    (tmp_path / "a.gz").write_bytes(gzip.compress(small.to_csv(index=False).encode()))
    frame, opened, real = dc.read(tmp_path), [], blocks.Blocks.__iter__
    monkeypatch.setattr(blocks.Blocks, "__iter__", lambda self: opened.append(1) or real(self))
    for readings in (1, 2):
        parts = [part.compute() for part in frame.to_delayed()[::-1]]
        assert (len(parts) > 5, len(opened)) == (True, readings)
        assert pd.concat(parts[::-1])["value"].tolist() == small["value"].tolist()


def test_uuids_match_their_text_and_their_bytes(small, model, tmp_path):
    ids = [uuid.uuid5(uuid.NAMESPACE_DNS, name) for name in small["row"]]
    as_text, as_bytes = (
        small.assign(row=list(map(str, ids))),
        small.assign(row=[x.bytes for x in ids]),
    )
    table = pa.table(small).set_column(0, "row", pa.array(as_bytes["row"], pa.uuid()))
    pq.write_table(table.replace_schema_metadata(), tmp_path / "a.parquet")
    assert labels(dc.fit(tmp_path).rows) == set(as_text["row"])
    for fitted in (dc.fit(tmp_path), dc.fit(as_bytes)):
        assert_allclose(fitted.predict(tmp_path).compute(), model.predict(small))
        for pairs in (as_text, as_bytes, table):
            assert_allclose(fitted.predict(pairs), model.predict(small))


@pytest.mark.skipif(not hasattr(pa, "decimal32"), reason="needs pyarrow 19")
def test_narrow_decimals(numbered):
    column = pa.array(map(Decimal, numbered["row"]), pa.decimal32(6, 1))
    assert_small(dc.fit(pa.table(numbered).set_column(0, "row", column)))


@pytest.mark.parametrize("code", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY", "PLAIN"])
def test_string_encodings(code, tmp_path):
    records = random_records(1, 9, 300, 2000).sort_values("row").astype({"row": str})
    write(tmp_path, [records], use_dictionary=False, column_encoding={"row": code})
    assert_same_fit(dc.fit(tmp_path), dc.fit(records))


def test_sparks_timestamps(numbered, tmp_path):
    last = datetime.datetime(9999, 1, 1)
    for times in (
        pa.array([last - datetime.timedelta(i) for i in numbered["col"] - numbered["col"].min()]),
        pa.array(numbered["col"].to_numpy().astype("datetime64[ns]")),
    ):
        table = pa.table({"row": numbered["row"], "col": times, "value": numbered["value"]})
        pq.write_table(
            table, tmp_path / "a", use_deprecated_int96_timestamps=True, store_schema=False
        )
        assert labels(dc.fit(tmp_path).cols) == set(times.to_pandas())


def test_bytes_are_no_response(small):
    with pytest.raises(dc.CrossedError, match="'value' holds bytes"):
        dc.fit(small.assign(value=b"\xff"))


def test_filters_beside_string_views(small, tmp_path):
    frame = pl.from_pandas(pd.concat([small.assign(tag="a"), small.assign(tag="b")]))
    pa.feather.write_feather(pa.table(frame), tmp_path / "a.arrow")
    frame.write_parquet(tmp_path / "a.parquet")
    for path in tmp_path.iterdir():
        assert_small(dc.fit(dc.read(path, filters=[("tag", "==", "a")])))


@pytest.mark.parametrize(
    "kept", [[("x", "!=", 1.0)], [("x", "not in", [1.0])], ~(ds.field("x") < 2)]
)
def test_statistics_do_not_drop_nan(small, kept, tmp_path):
    x = pa.array([np.nan] * 107 + [1.0] * 107)
    pq.write_table(
        pa.table(pd.concat([small, small], ignore_index=True)).append_column("x", x),
        tmp_path / "a.parquet",
    )
    assert_small(dc.fit(dc.read(tmp_path, filters=kept)))
    assert dc.fit(dc.read(tmp_path, filters=[("x", "<", 2)])).design.n == 107


def test_folders_above_the_root_hide_no_column(small, tmp_path):
    lake = write(
        tmp_path / "year=2024" / "day=3" / "lake",
        [pd.concat([small.assign(year=y) for y in (1, 2)])],
    )
    (lake / "part.0.parquet.metadata").write_bytes(b"\0Athena")
    assert_small(dc.fit(dc.read(lake, filters=[("year", "==", 2), ("day", "==", 3)])))


@pytest.mark.parametrize("spell", ["{:02}", "{}"])
@pytest.mark.parametrize("where", ["key", "text", "number"])
def test_the_commands_filters_compare_numbers(small, spell, where, tmp_path):
    for month, part in ((8, small), (9, small[:50]), (10, small[50:])):
        stored = {"text": {"month": spell.format(month)}, "number": {"month": month}}.get(where, {})
        write(
            tmp_path / f"{'month' if where == 'key' else 'm'}={spell.format(month)}",
            [part.assign(**stored)],
        )
    for test in ("month >= 09", "month in (09, 10)")[: 1 + (where != "text" or spell != "{}")]:
        assert (
            "107 records"
            in CliRunner().invoke(main, ["fit", str(tmp_path), "--filter", test]).stdout
        )


def test_missing_and_respelt_keys(numbered, tmp_path):
    for col, part in numbered.groupby("col"):
        write(tmp_path / f"col={col}.0", [part.drop(columns="col")])
    write(tmp_path / "col=NA", [numbered[:2].drop(columns="col")])
    with pytest.warns(dc.CrossedWarning, match="2 records"):
        assert_small(dc.fit(tmp_path))


@pytest.mark.parametrize(
    ("arguments", "flags"),
    [
        ([], "Name them with --row, --col, --value."),
        (["--skiprows", "0", "--names", "a,b"], "Check --names, --sep and --skiprows."),
    ],
)
def test_the_commands_errors_name_its_flags(small, arguments, flags, tmp_path):
    small.assign(x=1).set_axis(list("abcd"), axis=1).to_csv(tmp_path / "a.csv", index=False)
    assert flags in CliRunner().invoke(main, ["fit", str(tmp_path), *arguments]).stderr


def by_duckdb(options):
    return lambda frame, path: duckdb.from_df(frame).query("t", f"COPY t TO '{path}' ({options})")


WRITERS = [
    lambda f, p: f.to_csv(p),
    lambda f, p: f.to_csv(p, index=False, sep="\t", na_rep="NA"),
    lambda f, p: f.to_csv(p, index=False, sep=";", decimal=",", quoting=2),
    lambda f, p: f.to_csv(
        p, index=False, compression="gzip", encoding="utf-8-sig", lineterminator="\r\n"
    ),
    lambda f, p: f.to_parquet(p, compression="zstd", row_group_size=17),
    lambda f, p: f.to_parquet(p, partition_cols=["col"]),
    lambda f, p: f.to_json(p, orient="records", lines=True, double_precision=15),
    lambda f, p: f.to_feather(p),
    lambda f, p: pl.from_pandas(f).write_csv(p),
    lambda f, p: pl.from_pandas(f).write_csv(p, separator="|", quote_style="always"),
    lambda f, p: pl.from_pandas(f).write_parquet(p),
    lambda f, p: pl.from_pandas(f).write_ipc(p),
    lambda f, p: pl.from_pandas(f).write_ndjson(p),
    lambda f, p: pyarrow.csv.write_csv(pa.table(f), str(p)),
    lambda f, p: pq.write_table(pa.table(f), p, data_page_version="2.0", use_dictionary=False),
    *map(
        by_duckdb,
        (
            "FORMAT csv",
            "FORMAT json",
            "FORMAT parquet, PARQUET_VERSION v2",
            "FORMAT parquet, PARTITION_BY (row)",
        ),
    ),
]
LABELS = [
    lambda k: k + 1,
    lambda k: k * 10**17,
    lambda k: k.astype(float) * 1e5,
    lambda k: "0" + k.astype(str),
    lambda k: k.map(
        lambda i: ["NA", "null", "a,b", 'say "x"', "é;ü", "a\\", "x|y", "1.5", "a b"][i]
    ),
    lambda k: k.map(lambda i: f"line\n{i}"),
    lambda k: k.map(lambda i: datetime.date(2024, 1, 1 + i).isoformat()),
]


@settings(max_examples=250)
@given(
    st.integers(0, 99),
    st.sampled_from(WRITERS),
    st.sampled_from(LABELS),
    st.sampled_from(LABELS),
    st.booleans(),
)
def round_trip(folders, outcomes, seed, writer, rows, cols, has_hole):
    clean = random_records(seed, n=50).round(6)
    records = clean.assign(row=rows(clean["row"]), col=cols(clean["col"]))
    if has_hole:
        records = pd.concat([records, records[:1].assign(value=np.nan)], ignore_index=True)
    writer(records, path := folders.mktemp("trip") / "data")
    try:
        model = quiet_fit(path, "row", "col", "value")
    except dc.CrossedError as error:
        outcomes.append(re.sub(r"\S*/\S*", "", str(error)))
        return
    assert_same_fit(model, quiet_fit(clean))
    outcomes.append(None)


@pytest.mark.filterwarnings("ignore:1 record with")
def test_what_the_usual_writers_write_gives_the_clean_answer_or_an_error(tmp_path_factory):
    outcomes = []
    round_trip(tmp_path_factory, outcomes)
    assert outcomes.count(None) > 0.95 * len(outcomes), set(outcomes)


@pytest.mark.parametrize("sample_bytes", [100, 1 << 18])
def test_a_line_of_totals(small, sample_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_SAMPLE_BYTES", sample_bytes)
    path = tmp_path / "sheet.csv"
    path.write_text(small.to_csv(index=False) + '"Grand Total",All,512.5\r\n,,\r\n')
    with pytest.warns(dc.CrossedWarning, match="'Grand Total,All,512.5', looks like a total"):
        assert len(dc.read(path)) == len(small) + 1
    assert_small(dc.fit(dc.read(path, filters=[("col", "!=", "All")])))
    # A level that is called Total has other records too.
    named = small.sort_values("row").replace({"row": {small["row"].max(): "Total"}})
    named.to_csv(path, index=False)
    assert_small(dc.fit(path))


def test_a_covariate_of_quoted_numbers(tmp_path):
    records = dc.simulate(40, 40, 1200, coefficients=[1], seed=1).compute()
    records.astype({"x1": str}).to_json(tmp_path / "a.jsonl", orient="records", lines=True)
    with pytest.raises(dc.CrossedError, match=r"numbers as text, write as.numeric\(x1\)"):
        dc.lmer("value ~ x1 + (1 | row)", tmp_path)
    mended = dc.lmer("value ~ as.numeric(x1) + (1 | row)", tmp_path)
    assert_allclose(mended.coefficients, dc.lmer("value ~ x1 + (1 | row)", records).coefficients)
