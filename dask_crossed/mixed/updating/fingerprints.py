"""Marks by which a model knows records that it has been given before. They are saved."""

import hashlib
from collections.abc import Collection, Mapping
from functools import reduce

from dask_crossed.errors import CrossedError
from dask_crossed.levels.copies import Fingerprint

# What stands for the path of records that are from no file.
NO_FILE = ""
# Two files with fewer records may be alike by chance, so such a file is known by its path too.
_FEWEST_RECORDS = 30


def _file_marks(files: Mapping[str, Fingerprint]) -> dict[str, str]:
    """The path of each file, by its mark."""
    return {
        _mark(found, path if found.n < _FEWEST_RECORDS else ""): path
        for path, found in sorted(files.items())
        if path != NO_FILE
    }


def marks_of(files: Mapping[str, Fingerprint]) -> list[str]:
    """Those of some records: of the whole first, and then of each file."""
    whole = _mark(reduce(Fingerprint.plus, files.values()))
    return list(dict.fromkeys([whole, *_file_marks(files)]))


def new_marks(files: Mapping[str, Fingerprint], known: Collection[str]) -> list[str]:
    """The same, but the records are refused if a mark is known."""
    marks, of_files = marks_of(files), _file_marks(files)
    if copies := sorted(files.keys() - {NO_FILE, *of_files.values()}):
        raise CrossedError(
            f"{copies[0]} has the same records as another of these files, so they would count "
            "twice. Remove one of them."
        )
    again = [path for mark, path in of_files.items() if mark in known]
    if marks[0] in known or (again and len(again) == len(of_files)):
        raise given_before(sum(found.n for found in files.values()))
    if again:
        more = f" and {len(again) - 1:,} more" if again[1:] else ""
        raise CrossedError(
            f"The model has already been given the records of {again[0]}{more} of these "
            f"{len(of_files):,} files, and would count them twice. Give only the new files."
        )
    return marks


def given_before(n: int) -> CrossedError:
    """The error for records that have all been counted."""
    return CrossedError(
        f"The model has already been given these {n:,} records, and would count them twice. If "
        "this job ran before, there is nothing left to do. Otherwise give only the new records."
    )


def _mark(found: Fingerprint, path: str = "") -> str:
    text = f"{found.n} {found.cells} {found.records} {path}"
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
