"""Clocks, zones and formats, against the standard library and figures from R."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import dask_crossed as dc
from dask_crossed.formula.columns.expressions import OFFSETS, Scope
from dask_crossed.formula.parsing.syntax import parse

NEW_YORK = ZoneInfo("America/New_York")
# With summer time of half an hour, in the southern summer, negative, at midnight, and none.
ZONES = ["America/New_York", "Australia/Lord_Howe", "Europe/Dublin", "America/Santiago", "UTC"]
TWEET = "%a %b %d %H:%M:%S %z %Y"


def values(term, x, state=None):
    column = x if isinstance(x, pa.Array) else pa.array(x)
    return Scope({"x": column}, len(column), state or {}).column(parse(term)).tolist()


def seconds_of(year):
    start = dt.datetime(year, 1, 1, tzinfo=dt.UTC).timestamp()
    return int(start) + 1800 * np.arange(48 * 365)


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("year", [1916, 2024, 2038, 2200])
def test_clocks_follow_zoneinfo_in_both_directions(zone, year):
    seconds = np.append(seconds_of(year), seconds_of(year) - 1)
    times = [dt.datetime.fromtimestamp(second, ZoneInfo(zone)) for second in seconds.tolist()]
    stamps = pa.array(seconds * 10**9).view(pa.timestamp("ns", zone))
    assert values("hour(x)", stamps) == [time.hour for time in times]
    assert values("day(as.Date(x))", stamps) == [time.day for time in times]
    clocks = [time.replace(tzinfo=None) for time in times]
    first = [time.replace(fold=0).timestamp() for time in times]
    assert values(f"as.POSIXct(x, '{zone}')", clocks) == first


@pytest.mark.parametrize(("year", "day"), [(2024, 10), (2040, 11)])
def test_a_time_that_the_clocks_skip_is_the_end_of_the_gap(year, day):
    end = dt.datetime(year, 3, day, 3, tzinfo=NEW_YORK).timestamp()
    assert values("as.POSIXct(x, 'America/New_York')", [f"{year}-03-{day} 02:30"]) == [end]


def test_a_zone_may_be_an_offset():
    assert values("hour(x)", pa.array([1800], pa.timestamp("s", "+05:30"))) == [6]
    assert values("as.POSIXct(x, '-00:30')", ["1970-01-01"]) == [1800]


@pytest.mark.parametrize(
    "format",
    [
        TWEET,
        "%z %d/%m/%Y %H:%M:%S",
        "%Y-%m-%d%z %H:%M:%S",
        "%Y%m%dT%H%M%S%z",
        "[%d/%b/%Y:%H:%M:%S %z]",
        "%b %d %Y %H:%M:%S GMT%z",
        "%Y-%m-%d %H:%M:%S %z",
    ],
)
def test_an_offset_may_stand_anywhere_in_a_format(format):
    times = [dt.datetime.fromtimestamp(int(x), NEW_YORK) for x in seconds_of(2024)[::101]]
    texts = [time.strftime(format) for time in times]
    assert values(f"day(as.Date(x, '{format}'))", texts) == [time.day for time in times]
    assert values(f"as.POSIXct(x, format = '{format}')", texts) == [x.timestamp() for x in times]


def test_a_format_may_place_the_name_of_a_zone():
    texts = [f"Jul 01 23:00 {zone} 1970" for zone in ("UTC", "EST", "America/New_York")]
    assert values("day(as.Date(x, '%b %d %R %Z %Y'))", texts) == [1, 1, 1]
    hours = values("hour(as.POSIXct(x, format = '%b %d %R %Z %Y'))", texts)
    assert hours == [23, 4, 3]


@pytest.fixture(scope="module")
def records():
    rng = np.random.default_rng(0)
    times = pd.Series(pd.date_range("2024-01-01", periods=300, freq="7h", tz="Etc/GMT+5"))
    g = rng.integers(0, 10, 300)
    return pd.DataFrame({"ts": times, "g": g, "y": times.dt.day + g + rng.normal(size=300)})


@pytest.mark.parametrize("terms", ["day({}) + (1 | g)", "(1 | {}) + (1 | g)"])
def test_new_records_are_brought_to_an_offset_that_was_inside_the_text(records, terms, tmp_path):
    def as_text(times):
        return records.assign(ts=times.dt.strftime(TWEET))

    expected = dc.lmer("y ~ " + terms.format("as.Date(ts)"), records).predict(records)
    dc.lmer("y ~ " + terms.format(f"as.Date(ts, '{TWEET}')"), as_text(records["ts"])).save(tmp_path)
    model, in_tokyo = dc.load(tmp_path), records["ts"].dt.tz_convert("Asia/Tokyo")
    for new in (as_text(records["ts"]), as_text(in_tokyo), records.assign(ts=in_tokyo)):
        assert_allclose(model.predict(new), expected)


def test_a_model_that_noted_no_offset_inside_its_text_still_reads_it():
    state = {OFFSETS: {"x": [None]}}
    term = f"as.POSIXct(x, format = '{TWEET}')"
    assert values(term, ["Thu Jan 01 00:00:00 -0500 1970"], state) == [5 * 3600]


@pytest.mark.parametrize(
    ("format", "text", "seconds"),
    [
        ("%F", "1970-01-02", 86400),
        ("%F %T", "1970-01-02 01:02:03", 90123),
        ("%FT%R%z", "1970-01-02T01:02+0100", 86520),
        ("%%F %F", "%F 1970-01-02", 86400),
    ],
)
def test_shorthands_in_a_format(format, text, seconds):
    assert values(f"as.POSIXct(x, format = '{format}')", [text]) == [seconds]


@pytest.mark.parametrize("word", ["today", "now", " now "])
@pytest.mark.parametrize("term", ["year(x)", "as.Date(x, '%F')", "I(x > '2020-01-01')"])
def test_no_text_means_the_time_of_the_run(term, word):
    with pytest.raises(dc.CrossedError, match=f"holds '{word.strip()}', which is not a date"):
        values(term, ["2024-01-31", word])


def test_seconds_since_an_origin_are_as_in_r():
    call = "as.POSIXct(x, origin = '{}', tz = 'America/New_York')".format
    assert values(f"hour({call('1970-01-01')})", [1260759144.5]) == [21]
    assert values(call("1970-01-01"), [1260759144.5, -0.25]) == [1260759144.5, -0.25]
    assert values(call("2000-01-01"), [100]) == [946684900]
    assert values(call("2000-01-01 06:00:00"), ["100"]) == [946706500]
    assert values("as.POSIXct(x / 1000, origin = '1970-01-01')", [1500]) == [1.5]


def test_unix_seconds_in_a_file_fit_as_their_timestamps_do(records, tmp_path):
    unix = records.assign(ts=records["ts"].map(pd.Timestamp.timestamp).astype(int))
    unix.to_csv(tmp_path / "unix.csv", index=False)
    formula = "y ~ hour({0}) + (1 | as.Date({0})) + (1 | g)".format
    expected = dc.lmer(formula("ts"), records).predict(records)
    call = "as.POSIXct(ts, 'Etc/GMT+5', origin = '1970-01-01')"
    model = dc.lmer(formula(call), tmp_path / "unix.csv")
    assert_allclose(model.predict(unix), expected)
    assert_allclose(model.predict(records), expected)


@pytest.mark.parametrize(
    ("term", "x", "message"),
    [
        ("month(x)", 1260759144, "for Unix seconds"),
        ("as.POSIXct(x)", 1260759144, "for Unix seconds"),
        ("month(as.Date(x, origin = '1970-01-01'))", 1260759144, "For Unix seconds write"),
        ("as.POSIXct(x, origin = '1970-01-01')", 1260759144000, "for milliseconds divide"),
        ("as.POSIXct(x, origin = '1970-01-01')", "soon", "needs numbers of seconds"),
        ("as.POSIXct(x, origin = 'then')", 1, "The origin holds 'then'"),
        ("as.Date(x, '%F %Z %R')", "2024-07-01 EDT 10:00", "zone 'EDT' is not known"),
        ("as.Date(x, '%F %z %Z')", "2024-07-01 +0000 UTC", "two zones"),
        ("as.Date(x, '%F %z %R')", "2024-07-01 5 10:00", "not a date of the format"),
    ],
)
def test_what_is_no_time_is_refused_with_a_remedy(term, x, message):
    with pytest.raises(dc.CrossedError, match=message):
        values(term, [x])
