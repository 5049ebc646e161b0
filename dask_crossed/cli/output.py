"""Writing a frame where the command was told to, over nothing that was there."""

import lzma
import os
import re
import zipfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, NamedTuple

import dask
import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dask_crossed.engine.graph import constant, no_records, task
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError, warn
from dask_crossed.sources.files import Options, reaching
from dask_crossed.store.targets import Target

_SEPARATORS = {"csv": ",", "tsv": "\t"}
_CODECS = {"gz": "gzip", "bz2": "bz2", "zst": "zstd", "lz4": "lz4", "xz": "xz", "zip": "zip"}
_CODECS |= {"gzip": "gzip", "zstd": "zstd", "lzma": "xz"}
_OTHER_ENDINGS = re.compile(
    r"jsonl?|ndjson|txt|tab|psv|dat|xls[xm]?|ods|feather|arrow|ipc|orc|avro|h(df)?5|pkl|pickle|"
    r"np[yz]|dta|sav|rds|db|sqlite3?|duckdb|html?|xml|tar|tgz|7z|br|sz|snappy"
)
# How a spreadsheet knows a formula, and the signed numbers that are none.
_FORMULA = r"\s*[=+\-@]|[\t\r]"
_NUMBER = r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"


class _TextFormat(NamedTuple):
    sep: str
    codec: str | None


def write(frame: dd.DataFrame, path: str, storage_options: Options, exact: bool = False) -> None:
    """One text file for .csv or .tsv, compressed or not; otherwise a folder of Parquet files.

    Unless the text is to be `exact`, labels are kept from becoming spreadsheet formulas.
    """
    target = Target.at(path, storage_options)
    text = _text_format(target.name)
    with reaching(f"Cannot write {path}"):
        existed = target.fs.exists(target.path)
        if existed and (text or target.sizes() != {}):
            raise CrossedError(
                f"{path} exists already, and is not overwritten. Remove it, or give another."
            )
        parts, runner = frame.to_delayed(), Runner.current()
        folder = target.parent if text else target
        names = [target.name] if text else [f"part.{i}.parquet" for i in range(len(parts))]
        folder.make_folder()
        try:
            # A pool of our own, so that no task is still writing when we clear up.
            with ThreadPoolExecutor(runner.threads) as pool, dask.config.set(pool=pool):
                if text:
                    # Kept first: computed one by one, each partition would repeat a shuffle.
                    kept = runner.run("", constant("nothing", None), keep=parts, bulky=True).kept
                    _write_text(no_records(frame), map(runner.fetch, kept), target, text, exact)
                else:
                    files = zip(names, parts, strict=True)
                    done = [task("write", partial(_write_parquet, folder / n), p) for n, p in files]
                    runner.fetch(task("written", list, done))
        except BaseException:
            folder.discard(names)  # half an output would pass for a whole one
            if not (text or existed):
                folder.discard_if_empty()
            raise


def _text_format(name: str) -> _TextFormat | None:
    """None for Parquet, which is what a name means unless it ends like another format."""
    _, *endings = name.lower().split(".")
    codec = _CODECS[endings.pop()] if endings and endings[-1] in _CODECS else None
    ending = endings[-1] if endings else ""
    if ending in _SEPARATORS:
        return _TextFormat(_SEPARATORS[ending], codec)
    if codec or _OTHER_ENDINGS.fullmatch(ending) or _SEPARATORS.keys() & set(endings[-2:]):
        raise CrossedError(
            f"Cannot write the format of {name}. End the name in .csv or .tsv, followed or not by "
            ".gz, .bz2, .xz, .zst, .lz4 or .zip; or name a folder for Parquet files."
        )
    return None


def _write_parquet(file: Target, part: pd.DataFrame) -> None:
    with file.fs.open(file.path, "wb") as stream:
        pq.write_table(pa.Table.from_pandas(part, preserve_index=False), stream)


def _write_text(
    header: pd.DataFrame, parts: Iterator[pd.DataFrame], file: Target, how: _TextFormat, exact: bool
) -> None:
    """The client writes, in order, so that workers need not share its disk."""
    guard = _Guard()
    with _compressed(file, how.codec) as stream:
        names = header.columns.to_series().astype(str)
        header = header.set_axis(names if exact else guard(names), axis=1)
        stream.write(_lines(header, how.sep, header=True))
        for part in parts:
            columns = (_decoded(column) for _, column in part.items())
            shown = pd.concat(columns if exact else map(guard, columns), axis=1)
            stream.write(_lines(shown, how.sep, header=False))
    if guard.example:
        warn(
            f"Labels such as {guard.example!r} were written with an apostrophe in front, or a "
            "spreadsheet would run them as formulas. --exact-labels writes them as they are."
        )


def _lines(frame: pd.DataFrame, sep: str, header: bool) -> bytes:
    """Python quotes only the line ends that it writes itself, so it is told to write both."""
    pieces = frame.to_csv(sep=sep, index=False, header=header, lineterminator="\r\n").split('"')
    pieces[::2] = [unquoted.replace("\r\n", os.linesep) for unquoted in pieces[::2]]
    return '"'.join(pieces).encode()


def _decoded(column: pd.Series) -> pd.Series:
    """Bytes as the text that they spell, with an escape for each byte that is not UTF-8."""
    if pd.api.types.infer_dtype(column) != "bytes":
        return column
    decode = partial(bytes.decode, errors="backslashreplace")
    return column.astype(object).map(decode, na_action="ignore").astype("string")


class _Guard:
    """Puts an apostrophe before text that a spreadsheet would take for a formula."""

    example: str | None = None

    def __call__(self, column: pd.Series) -> pd.Series:
        if pd.api.types.infer_dtype(column) != "string":
            return column
        risky = (column.str.match(f"({_FORMULA})") & ~column.str.fullmatch(_NUMBER)).fillna(False)
        if not risky.any():
            return column
        self.example = self.example or column[risky].iloc[0]
        return column.mask(risky, "'" + column)


@contextmanager
def _compressed(file: Target, codec: str | None) -> Iterator[IO[bytes]]:
    with ExitStack() as stack:
        stream = stack.enter_context(file.fs.open(file.path, "wb"))
        if codec == "zip":
            archive = stack.enter_context(zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED))
            member = file.name.rpartition(".")[0]
            stream = stack.enter_context(archive.open(member, "w", force_zip64=True))
        elif codec == "xz":
            stream = stack.enter_context(lzma.open(stream, "wb"))
        elif codec:
            stream = stack.enter_context(pa.CompressedOutputStream(stream, codec))
        yield stream
