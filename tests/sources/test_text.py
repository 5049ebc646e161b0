"""Text files as people and programs write them."""

import bz2
import gzip
import lzma
import re
import zipfile

import pyarrow as pa
import pytest
from support import DATA, assert_same_fit, assert_small

import dask_crossed as dc
from dask_crossed.sources import source
from dask_crossed.sources.text import blocks

CSV = (DATA / "small.csv").read_text()
BODY = CSV.partition("\n")[2]
GERMAN = CSV.replace(",", ";").replace(".", ",")
ACCENTS = CSV.replace("u1", "ü€1")


def quoted(table):
    return re.sub(r"[^,\n]+", r'"\g<0>"', table)


FORMS = {
    "tabs": CSV.replace(",", "\t"),
    "pipes": CSV.replace(",", "|"),
    "no header": BODY,
    "log": BODY.replace(",", " "),
    "aligned log": re.sub(r"(?m)^(?=.)", "  ", BODY.replace(",", "  \t ").replace("\n", " \n")),
    "log of integers": re.sub("[up]", "", BODY.replace(",", " ")),
    "log with quotes": re.sub(r"u(\d+)", r'"user \1"', BODY.replace(",", " ")),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and no header": GERMAN.partition("\n")[2],
    "quoted decimal commas": quoted(CSV).replace(".", ","),
    "Excel's hint": "sep=;\n" + GERMAN,
    "all quoted": quoted(CSV),
    "separators in quotes": re.sub(r"u(\d+)", r'"a, ""b""; \1"', CSV),
    "line ends in quotes": re.sub(r"u(\d+)", '"a\n\\1"', CSV),
    "stray quote": CSV.replace("u1", 'u"1'),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "blank lines": "\n\n" + CSV.replace("\n", "\n\n  \n,,\n"),
    "title": "Ratings, 2024\nexported on 1 May\n\n" + CSV,
    "padded title": "Ratings,,\n,,\nuser,item,stars\n" + BODY,
    "title over other names": "Some fine ratings\nuser,item,stars\n" + BODY,
    "untidy names": " Row ,COL, Value \n" + BODY,
    "spaces after commas": CSV.replace(",", ", "),
    "trailing separator": CSV.replace("\n", ",\n"),
    "saved index": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CSV.splitlines())),
    "R's row names": "row col value\n"
    + "".join(f"{i} {line.replace(',', ' ')}\n" for i, line in enumerate(BODY.splitlines())),
    "zeros kept": re.sub(r"u(\d+)", lambda m: "0" * int(m[1]) + "7", CSV),
    "NA is a label": CSV.replace("u1,", "NA,").replace("u2,", "null,").replace("u3,", "nan,"),
}


@pytest.fixture
def file(tmp_path):
    def write(content, name="data.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("form", FORMS)
def test_forms_whole_and_in_blocks(form, file, monkeypatch):
    path = file(FORMS[form])
    assert_small(dc.fit(path))
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 61)
    assert_small(dc.fit(dc.read(path, blocksize=200).compute()))


@pytest.mark.parametrize(
    "codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode(codec, file, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 61)
    model = dc.fit(file(ACCENTS.encode(codec)))
    assert_small(model)
    assert "ü€1" in set(model.rows.compute()["label"])


@pytest.mark.parametrize("sample_bytes", [1 << 18, 100])
def test_windows_text_is_read_with_a_warning(file, sample_bytes, monkeypatch):
    monkeypatch.setattr(blocks, "_SAMPLE_BYTES", sample_bytes)
    lines = sorted(ACCENTS.splitlines(keepends=True))  # the accents come last
    with pytest.warns(dc.CrossedWarning, match="Windows-1252"):
        model = dc.fit(file("".join(lines).encode("cp1252")))
    assert_small(model)
    assert "ü€1" in set(model.rows.compute()["label"])


def test_a_named_code_page(file):
    path = file(CSV.replace("u1", "я1").encode("cp1251"))
    assert "я1" in set(dc.read(path, encoding="cp1251").compute()["row"])
    with pytest.raises(dc.CrossedError, match="not valid utf-8"):
        dc.read(path, encoding="utf-8")


@pytest.mark.parametrize(
    "compress",
    [gzip.compress, bz2.compress, lzma.compress]
    + [lambda data, c=c: pa.compress(data, c, asbytes=True) for c in ("zstd", "lz4")],
)
def test_compression_is_told_from_the_bytes(compress, file):
    data = compress(CSV.encode())
    assert_small(dc.fit(file(data)))
    with pytest.raises(dc.CrossedError, match=r"Cannot read .*cut\.csv"):
        dc.fit(file(data[:-30], "cut.csv"))


def test_zip(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CSV)
    assert_small(dc.fit(tmp_path / "a.zip"))


def test_a_large_compressed_file_becomes_several_partitions(file, monkeypatch):
    monkeypatch.setattr(source, "PARTITION_RECORDS", 5)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 100)
    frame = dc.read(file(gzip.compress(CSV.encode())))
    assert frame.map_partitions(len).compute().max() <= 20
    assert_small(dc.fit(frame.compute()))


def test_files_that_differ_in_layout(file, tmp_path):
    lines = BODY.splitlines()
    file("row,col,value\n" + "\n".join(lines[:50]), "a.csv")
    file("VALUE;col;row\n" + "\n".join(";".join(x.split(",")[::-1]) for x in lines[50:]), "b.csv")
    file("row,col,value\n", "c.csv")
    file("\n", "d.csv")
    assert_small(dc.fit(tmp_path))


def test_a_line_with_other_columns_filled_is_a_record(file):
    with pytest.warns(dc.CrossedWarning, match="1 record with"):
        assert_small(dc.fit(file(CSV.replace("\n", ",note\n") + ",,,\n,,,note\n")))


def test_a_first_record_without_a_value_is_no_title(file):
    with pytest.warns(dc.CrossedWarning, match="1 record with"):
        assert_small(dc.fit(file("a,b,\n" + BODY)))


def test_empty_fields_are_missing(file):
    with pytest.warns(dc.CrossedWarning, match="5 records"):
        assert_small(
            dc.fit(dc.read(file(CSV + ',a,1\na,"",1\na,b,\na,b,NA\na,b,?\n'), na_values="?"))
        )


@pytest.mark.parametrize(("sep", "marks"), [(";", ",."), ("\t", ".,"), (";", ", ")])
def test_thousands_marks(small, file, sep, marks):
    records = small.assign(value=(small["value"] * 1000.5).round(2))
    swap = str.maketrans(".,", marks)
    written = records.assign(value=[f"{x:,.2f}".translate(swap) for x in records["value"]])
    assert_same_fit(dc.fit(file(written.to_csv(sep=sep, index=False))), dc.fit(records))


def test_options_override_the_guesses(file):
    path = file("a,b,c\n" + BODY.replace(",", "~").replace("u1", '"u1').replace(".", ","))
    options = {"sep": "~", "skiprows": 1, "header": False, "quotechar": None, "decimal": ","}
    model = dc.fit(dc.read(path, "u", "p", "y", names=["u", "p", "y"], format="text", **options))
    assert_small(model)
    assert model.names == ("u", "p", "y")
    assert_small(dc.fit(dc.read(file("1,2,3\n" + BODY), header=True)))
    assert dc.read(file("a\tb\t1,234\n"), decimal=".").compute()["value"].item() == 1234
    assert_small(dc.fit(dc.read(file(CSV + "a,b,99\n"), filters=[("value", "<", 99)])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV + "a,b,five\n", "'value' of .* holds 'five'"),
        (CSV + "a,b,inf\n", "holds the value inf"),
        (CSV + "a,b\n", "3 fields a line, but 2 in 'a,b'"),
        (CSV + "a,b,1,5\n", "3 fields a line, but 4"),
        ("a,5\n" + BODY, "3 fields a line, but 2"),
        (BODY.replace(",", " ") + "a b 1 2\n", "3 fields a line, but 4"),
        (CSV + 'a,b,"1\nc,d,2\n', "quote .* is never closed"),
        (CSV + '"a,b,1\nc,d,2\n', "quote .* is never closed"),
        (ACCENTS.encode() + "ü€1,a,1\n".encode("cp1252"), "not valid utf-8 throughout"),
        (BODY + CSV, "holds 'value'"),
        (CSV + CSV, "holds 'value'"),
        ("a\tb\t1,234\nc\td\t567\n", "Cannot tell whether '1,234'"),
        ("a;b;1.234\nc;d;567\n", "Cannot tell whether '1.234'"),
        (GERMAN + "a;b;1.5\n", "'1.5'|not a number"),
        ("0,1,2\n" + BODY, "may be a record or the column names"),
        ("u1,p2,five\n" + BODY, "may be a record or the column names"),
        (quoted(CSV).replace(",", ", "), "no column|not a number"),
        ("a,b\n1,2\n", "2 field.* where 3 are needed"),
        ("a,b,c,d\n1,2,3,4\n", "among 'a', 'b', 'c', 'd'"),
        ("row,col,value\n", "no records"),
        ("", "no records"),
        (bytes(range(256)) * 4, "neither Parquet nor text"),
    ],
    ids=lambda given: repr(given[-24:]),
)
def test_ambiguous_or_broken_files(content, message, file):
    with pytest.raises(dc.CrossedError, match=message):
        dc.fit(file(content))
