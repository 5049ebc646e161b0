"""A filter keeps just the records that plain Python would keep of all of them."""

import datetime as dt
import json
import math
import operator
from urllib.parse import quote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pyarrow import feather, orc

import dask_crossed as dc

TIMES = [
    dt.datetime(2026, 11, 29),
    dt.datetime(2026, 11, 29, 0, 0, 0, 999),
    dt.datetime(2026, 11, 29, 10),
    dt.datetime(2026, 11, 29, 10, 30),
    dt.datetime(2026, 11, 30),
]
SPELLINGS = [str, dt.datetime.isoformat, lambda time: str(time).removesuffix(" 00:00:00")]
TEXTS = sorted({spell(time) for time in TIMES for spell in SPELLINGS})
VALUES = {
    "x": [-math.inf, -1.5, -0.0, 0.0, 2.0, math.inf, math.nan],
    "k": [-1, 0, 7],
    "word": ["a", "b", "z" * 70 + "a", "z" * 70 + "b"],
    "time": TIMES,
    "text": TEXTS,
}
TYPES = [pa.float64(), pa.int64(), pa.string(), pa.timestamp("us"), pa.string()]
SCHEMA = pa.schema([("id", pa.int64()), *zip(VALUES, TYPES, strict=True)])
OPERATORS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def records():
    """Files of two records, with every pair of a column's values or nulls in some file."""
    pairs = {
        name: [(a, b) for i, a in enumerate([*values, None]) for b in [*values, None][i:]]
        for name, values in VALUES.items()
    }
    return [
        {"id": 2 * i + j} | {name: some[i % len(some)][j] for name, some in pairs.items()}
        for i in range(len(pairs["x"]))
        for j in range(2)
    ]


RECORDS = records()


def matches(record, name, op, value):
    entry, values = record[name], value if "in" in op else [value]
    if entry is None:
        return op == "not in"
    if name in ("time", "text"):
        entry, values = pd.Timestamp(entry), list(map(pd.Timestamp, values))
    if "in" in op:
        return any(entry == each for each in values) == (op == "in")
    return OPERATORS[op](entry, values[0])


def write_text(table, path):
    lines = [["" if x is None else str(x) for x in r.values()] for r in table.to_pylist()]
    path.write_text("".join(",".join(line) + "\n" for line in [table.column_names, *lines]))


def write_json(table, path):
    path.write_text("".join(json.dumps(r, default=str) + "\n" for r in table.to_pylist()))


WRITERS = {
    "parquet": pq.write_table,
    "arrow": feather.write_feather,
    "orc": orc.write_table,
    "csv": write_text,
    "jsonl": write_json,
}


@pytest.fixture(scope="module", params=[*WRITERS, "row groups", "folders", "delta", "delta keys"])
def lake(request, tmp_path_factory):
    kind, folder = request.param, tmp_path_factory.mktemp("lake")
    table = pa.Table.from_pylist(RECORDS, SCHEMA)
    files = [table[i : i + 2] for i in range(0, len(table), 2)]
    if kind == "row groups":
        pq.write_table(table, folder / "all.parquet", row_group_size=2)
    elif kind == "folders":
        for record in RECORDS:
            keys = {name: record[name] for name in ("k", "word", "text")}
            names = (
                f"{name}={'__HIVE_DEFAULT_PARTITION__' if key is None else quote(str(key))}"
                for name, key in keys.items()
            )
            (inner := folder.joinpath(*names)).mkdir(parents=True, exist_ok=True)
            one = table[record["id"] :][:1].drop_columns(list(keys))
            pq.write_table(one, inner / f"{record['id']}.parquet")
    elif kind == "delta keys":
        pytest.importorskip("deltalake").write_deltalake(folder, table, partition_by=["k", "time"])
    elif kind == "delta":
        for file in files:
            pytest.importorskip("deltalake").write_deltalake(folder, file, mode="append")
    else:
        # In JSON lines, the first file shows the types.
        for i, file in enumerate(files if kind == "parquet" else [table[:40], table[40:]]):
            WRITERS[kind](file, folder / f"{i}.{kind}")
    return folder


@st.composite
def terms(draw):
    name = draw(st.sampled_from(list(VALUES)))
    values = st.sampled_from([x for x in VALUES["text" if name == "time" else name] if x == x])
    op = draw(st.sampled_from([*OPERATORS, "in", "not in"]))
    return name, op, draw(st.lists(values, min_size=1, max_size=3) if "in" in op else values)


def kept(lake, filters):
    return sorted(dc.read(lake, columns=["id"], filters=filters).compute()["id"])


@settings(max_examples=12, deadline=None, derandomize=True)
@given(filters=st.lists(st.lists(terms(), min_size=1, max_size=2), min_size=1, max_size=2))
@example(filters=[[("x", "<", 1e9)]])
@example(filters=[[("x", "in", [0.0])]])
@example(filters=[[("k", "not in", [7])]])
@example(filters=[[("text", ">=", "2026-11-29 00:00:00")]])
def test_filtering_equals_reading_all_and_filtering_afterwards(lake, filters):
    expected = [
        record["id"]
        for record in RECORDS
        if any(all(matches(record, *term) for term in terms) for terms in filters)
    ]
    assert kept(lake, filters) == expected


def test_times_as_categories(tmp_path):
    days = pa.array(["2026-11-28", "2026-11-29", None, "2026-11-30"]).dictionary_encode()
    pq.write_table(pa.table({"id": range(4), "day": days}), tmp_path / "a.parquet")
    assert kept(tmp_path, [("day", ">=", "2026-11-29T00:00")]) == [1, 3]


def test_expressions_see_nulls(lake):
    assert kept(lake, pc.field("k").is_null()) == [r["id"] for r in RECORDS if r["k"] is None]


@pytest.mark.parametrize(
    ("op", "value", "expected"),
    [
        (">=", "2026-11-29T00:00:00Z", [0, 1, 3]),
        (">=", "2026-11-29 00:00", [0, 1, 2]),
        ("in", ["2026-11-29T04:00Z", "2026-11-29 00:30"], [2, 3]),
        ("not in", ["2026-11-29T04:00Z", "2026-11-29 00:30"], [0, 1, 4]),
    ],
)
def test_texts_with_offsets_are_instants_if_both_sides_have_one(op, value, expected, tmp_path):
    times = ["2026-11-29", "2026-11-29T00:00Z", "2026-11-29 00:30+01:00", "2026-11-28T23:00-05:00"]
    pq.write_table(pa.table({"id": range(5), "at": [*times, None]}), tmp_path / "a.parquet")
    assert kept(tmp_path, [("at", op, value)]) == expected


@pytest.mark.filterwarnings("ignore:The filter on")
@pytest.mark.parametrize("value", ["2024-3-1", "2024/03/01", "20240301", "2024-03-11 9:00"])
def test_a_date_that_is_spelt_otherwise_than_its_column_of_text_is_refused(tmp_path, value):
    data = pd.DataFrame(
        {"row": 1, "col": [1, 2], "value": 0.5, "day": ["2024-02-01", "2024-04-01"]}
    )
    data.to_parquet(tmp_path / "folders", partition_cols=["day"], index=False)
    data.to_csv(tmp_path / "days.csv", index=False)
    for path in ("folders", "days.csv"):
        with pytest.raises(dc.CrossedError, match="spelt otherwise"):
            dc.read(tmp_path / path, "row", "col", "value", filters=[("day", "<", value)]).compute()
        month = dc.read(tmp_path / path, "row", "col", "value", filters=[("day", "<", "2024-03")])
        assert list(month.compute()["col"].astype(int)) == [1]


def test_values_are_taken_as_pandas_takes_them(tmp_path):
    data = pd.DataFrame({"row": 1, "col": [1, 2, 3], "value": np.float32([0.1, 0.3, 0.5])})
    data.assign(at=pd.date_range("2024-01-01", periods=3)).to_parquet(
        path := tmp_path / "a.parquet"
    )

    def kept(*term):
        return list(dc.read(path, "row", "col", "value", filters=[term]).compute()["col"])

    assert (kept("value", "<=", 0.3), kept("value", "==", 0.1)) == ([1, 2], [1])
    assert kept("at", ">", np.datetime64("2024-01-02T12")) == [3]
    with pytest.raises(dc.CrossedError, match="takes a list"):
        kept("row", "in", "US")


def test_a_factor_in_a_text_file_is_ordered_as_numbers(tmp_path):
    (path := tmp_path / "years.csv").write_text("row,col,value\na,9,1\nb,10,2\nc,11,3\n")
    assert dc.read(path, filters=[("col", ">=", 10)]).compute()["value"].tolist() == [2, 3]
