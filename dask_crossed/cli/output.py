"""Writing a frame where the command was told to, over nothing that was there."""

from contextlib import suppress
from typing import TextIO

import dask.dataframe as dd
from fsspec.utils import infer_compression

from dask_crossed.engine.graph import constant, no_records
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError
from dask_crossed.sources.files import Options, resolve

_SEPARATORS = {"csv": ",", "tsv": "\t"}


def write(frame: dd.DataFrame, path: str, storage_options: Options) -> None:
    """One text file for .csv or .tsv, compressed or not; otherwise a folder of Parquet files."""
    fs, target = resolve(path, storage_options)
    target = target.rstrip("/")
    existed = fs.exists(target)
    if existed and (not fs.isdir(target) or fs.ls(target)):
        raise CrossedError(
            f"{path} exists already, and is not overwritten. Remove it, or give another."
        )
    compression = infer_compression(target)
    sep = _SEPARATORS.get(target.lower().split(".")[-2 if compression else -1])
    try:
        if sep is None:
            frame.to_parquet(path, write_index=False, storage_options=storage_options)
            return
        fs.makedirs(target.rpartition("/")[0], exist_ok=True)
        with fs.open(target, "wt", compression=compression, encoding="utf-8", newline="") as file:
            _write_text(frame, file, sep)
    except BaseException:
        # Half an output would pass for a whole one.
        with suppress(OSError):
            fs.rm(target, recursive=True)
        raise


def _write_text(frame: dd.DataFrame, file: TextIO, sep: str) -> None:
    """The client writes, in order, so that workers need not share its disk."""
    no_records(frame).to_csv(file, sep=sep, index=False)
    runner = Runner.current()
    parts = frame.to_delayed()
    # Kept first: computed one by one, each partition would repeat a shuffle.
    _, kept = runner.run("", constant("nothing", None), keep=parts, bulky=True)
    for part in kept:
        runner.fetch(part).to_csv(file, sep=sep, index=False, header=False)
