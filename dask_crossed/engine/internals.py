"""What Dask offers under private names only.

A later Dask may drop any of them. A shortcut is then not taken, and a feature says that it failed.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial

import dask
import dask.dataframe as dd
import pandas as pd
from dask.core import get_dependencies
from dask.delayed import Delayed
from dask.typing import Key
from distributed import Future
from fsspec import AbstractFileSystem

from dask_crossed.errors import CrossedError, first_line

# A file system, which may also be one of Arrow's, and the paths of some files on it.
StoredFiles = tuple[AbstractFileSystem, list[str]]


def parquet_files(frame: dd.DataFrame, columns: Collection[object]) -> StoredFiles | None:
    """The files of an untouched `dd.read_parquet`, if they store these columns."""
    try:
        expr = frame.expr
        while type(expr).__name__ == "Projection":
            expr = expr.frame
        if type(expr).__name__ != "ReadParquetFSSpec":
            return None
        info = expr._dataset_info
        plain = (
            expr.engine.__name__ == "ArrowDatasetEngine"
            and not expr.filters
            and expr.operand("_partitions") is None
            and set(expr.kwargs) <= {"dtype_backend"}
            and set(columns) <= set(info["physical_schema"].names)
        )
        return (info["fs"], info["ds"].files) if plain and info["ds"].files else None
    except (AttributeError, KeyError, ValueError):
        return None


def parquet_lakes(frame: dd.DataFrame) -> list[StoredFiles]:
    """The files of each `dd.read_parquet` behind the frame, unless it names just one file."""
    found = []
    with suppress(AttributeError, KeyError, ValueError):
        for read in frame.expr.walk():
            if type(read).__name__ == "ReadParquetFSSpec":
                fs, paths = read._dataset_info["fs"], read._dataset_info["ds"].files
            elif type(read).__name__ == "ReadParquetPyarrowFS":
                fs, paths = read.fs, [f.path for f in read._dataset_info["all_files"]]
            else:
                continue
            name = paths[0].rpartition("/")[2] if len(paths) == 1 else None
            if name is None or name not in str(read.path):
                found.append((fs, paths))
    return found


def standalone_calls(parts: Sequence[Delayed]) -> list[Callable[[], pd.DataFrame]] | None:
    """A call that computes each partition, if each is a chain of tasks that shares none.

    Made inside one of our tasks, such calls let it read many partitions with one in memory.
    """
    if len(parts) < 2:
        return None
    graph = dict(parts[0].dask)
    seen: set[Key] = set()
    calls: list[Callable[[], pd.DataFrame]] = []
    for part in parts:
        chain, needs = {}, {part.key}
        while needs:
            key = needs.pop()
            if needs or key in seen or key not in graph or _holds_future(graph[key]):
                return None
            seen.add(key)
            chain[key] = graph[key]
            needs = set(getattr(graph[key], "dependencies", None) or get_dependencies(graph, key))
        # No callbacks: those of the outer computation know nothing of these keys.
        calls.append(partial(dask.get, chain, part.key, callbacks=()))
    return calls


def _holds_future(node: object) -> bool:
    return isinstance(node, Future) or isinstance(getattr(node, "value", None), Future)


def aligned(
    frame: dd.DataFrame, build: Callable[..., dd.DataFrame], meta: pd.DataFrame
) -> dd.DataFrame:
    """What `build` makes of the frame: it keeps each partition's index, but may look at others.

    `build` is called once the optimizer, which may join files, has settled the partitions. It gets
    the frame; those partitions, for a reading of their own; and, if the user picked only some
    partitions, a function that gives all those of the frame they came from, or else None.
    """
    try:
        from dask_crossed.engine.aligned_expression import Plan

        return Plan(frame, build, meta).result()
    except (ImportError, AttributeError) as error:
        raise CrossedError(
            "Lazy scoring with shuffled level tables or repeated cells does not work with Dask "
            f"{dask.__version__}: {first_line(error)}. Upgrade dask_crossed, or install an earlier "
            "Dask."
        ) from error
