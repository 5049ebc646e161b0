"""Which format some files have, by their names or else by their first bytes."""

import json
import re

from dask_crossed.errors import CrossedError
from dask_crossed.sources.files import File
from dask_crossed.sources.text.encoding import open_bytes

_ENDINGS = {
    "parquet": r"parquet|parq|pq",
    "text": r"(csv|tsv|tab)(\.\w+)?",
    "arrow": r"arrows?|feather|ipc",
    "orc": r"orc",
    "json": r"(jsonl|ndjson)(\.\w+)?",
}
_TITLES = {
    "parquet": "Parquet",
    "text": "text",
    "arrow": "Arrow",
    "orc": "ORC",
    "json": "JSON lines",
}
# ORC's three letters are followed by binary data, which tells them from a line of text.
_STARTS = {rb"PAR1": "parquet", rb"ARROW1\0|\xff{4}": "arrow", rb"(?s)ORC.*[\0-\x08]": "orc"}
# What is not read: its first bytes, or its ending and a NUL; and the function of pandas that does.
_OTHERS = {
    "Stata": (rb"<stata_dta>", r"dta", "read_stata"),
    "SPSS": (rb"\$FL[23]", r"z?sav|por", "read_spss"),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", r"sas7bdat|xpt", "read_sas"),
    "Excel": (rb"\xd0\xcf\x11\xe0", r"xls[xmb]?|ods", "read_excel"),
    "Feather 1": (rb"FEA1", r"fea", "read_feather"),
    "a JSON array": (rb"\s*\[\s*\{", r"json", "read_json"),
}


def format_of(files: list[File], compression: str | None) -> str:
    """One of `choices.FORMATS`."""
    named = {
        name: example
        for name, ending in _ENDINGS.items()
        if (example := next((file for file in files if _ends(file, ending)), None))
    }
    if len(named) > 1:
        first, second, *_ = (f"{_TITLES[name]} ({file.path})" for name, file in named.items())
        raise CrossedError(f"Found both {first} and {second}. Use a glob that picks one kind.")
    if named:
        return next(iter(named))
    with files[0].blame("data"), files[0].fs.open(files[0].path) as handle:
        start = handle.read(512)
    for title, (mark, ending, reader) in _OTHERS.items():
        if re.match(mark, start) or (_ends(files[0], ending) and b"\0" in start):
            raise CrossedError(
                f"{files[0].path} is in the format of {title}. Read it with pandas.{reader}, and "
                "pass the frame."
            )
    found = (name for mark, name in _STARTS.items() if re.match(mark, start))
    return next(found, None) or ("json" if _starts_with_object(files[0], compression) else "text")


def _ends(file: File, ending: str) -> bool:
    return bool(re.search(rf"\.({ending})$", file.path, re.IGNORECASE))


def _starts_with_object(file: File, compression: str | None) -> bool:
    with open_bytes(file, compression) as (stream, _):
        start = stream.read(1 << 16).removeprefix(b"\xef\xbb\xbf").lstrip()
    try:
        return start.startswith(b"{") and isinstance(json.loads(start.partition(b"\n")[0]), dict)
    except ValueError:  # a very long line, or an object that spans lines
        return _ends(file, r"json(\.\w+)?")
