"""Files as a lazy Dask frame."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from functools import partial

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dask.dataframe.utils import clear_known_categories

from dask_crossed.engine import graph
from dask_crossed.engine.cluster import check_active_cluster
from dask_crossed.errors import CrossedError
from dask_crossed.sources.batches import to_floats
from dask_crossed.sources.columns import Column, Kind, UnnamedColumnsError, in_roles
from dask_crossed.sources.files import Options, Paths
from dask_crossed.sources.labels import plain_labels, to_pandas
from dask_crossed.sources.lakes.filters import Filters
from dask_crossed.sources.lakes.selection import CATEGORICAL
from dask_crossed.sources.opening import Files, Snapshot, is_paths, remember
from dask_crossed.sources.source import Source
from dask_crossed.sources.text.dialect import TextOptions

_MIN_PARTITIONS = 16


def read(
    path: Paths,
    row: Hashable | None = None,
    col: Hashable | None = None,
    value: Hashable | None = None,
    *,
    columns: Sequence[str] | None = None,
    filters: Filters = None,
    storage_options: Options = None,
    format: str | None = None,
    sep: str | None = None,
    header: bool | int | str | None = "infer",
    names: Sequence[str] | None = None,
    skiprows: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    compression: str | None = "infer",
    quotechar: str | None = '"',
    escapechar: str | None = "infer",
    na_values: Sequence[str] | str = (),
    na_labels: Sequence[str] | str | None = None,
    numeric_labels: bool | None = None,
    blocksize: int | str | None = "32MiB",
) -> dd.DataFrame:
    r"""Open files or a Delta table as a lazy frame.

    Parameters
    ----------
    path : str, path or list of them
        A file, folder, glob or fsspec URL.
    row, col, value : str, optional
        The columns to take. By default those called row, col and value, or else the only three, or
        else all. If none is named, `lmer` and `glmer` read just those that their formula uses.
    columns : list of str, optional
        In place of those three, any columns.
    filters : list or pyarrow.compute.Expression, optional
        Which records to keep, as ``[("year", ">=", 2020), ...]``; a list of such lists is an OR.
    storage_options : dict, optional
        For the fsspec file system.
    format : {"parquet", "text", "arrow", "orc", "json"}, optional
        By default, told from the files. The remaining options are for text.
    sep : str, optional
        The separator; ``" "`` means any run of spaces and tabs. Guessed by default.
    header : bool, int or None, default "infer"
        Whether a line names the columns, or that line's number from 0.
    names : list of str, optional
        Names for all the file's columns.
    skiprows : int, optional
        How many lines come before the header or the first record. Guessed by default.
    decimal : {".", ","}, optional
        The decimal mark. Guessed by default.
    encoding : str, optional
        By default UTF-8, UTF-16 or UTF-32 as the bytes show, or else Windows-1252 with a warning.
    compression : {"infer", "gzip", "bz2", "xz", "zstd", "lz4", "zip", None}, default "infer"
        Inferred from the first bytes.
    quotechar : str or None, default '"'
        None takes quotes as ordinary characters.
    escapechar : str or None, default "infer"
        What comes before a quote within quotes, if not another quote. A backslash is guessed.
    na_values : list of str, optional
        Further spellings of a missing number, in the response or any other column of numbers. They
        do not apply to labels or to text.
    na_labels : list of str, optional
        The spellings of a missing label. By default an empty field is, and among whole numbers so
        are NA, NULL and \N.
    numeric_labels : bool, optional
        Whether labels are whole numbers, so that 7.0 is 7. By default they are if the first lines
        of every file have no other labels.
    blocksize : int, str or None, default "32MiB"
        How much of a plain file one task reads. None keeps files whole.

    Returns
    -------
    dask.dataframe.DataFrame
        The row labels, the column labels and the float64 response, under their own names.
        Labels from text are strings. With `columns`, those of text files that hold
        numbers are float64, and those stored as categoricals keep their categories.

    Raises
    ------
    CrossedError
        If the files are missing, damaged or ambiguous.

    Examples
    --------
    >>> dc.simulate(300, 200, 6000, seed=0).to_parquet("lake")
    >>> data = dc.read("lake", filters=[("row", "<", 100)])
    >>> dc.fit(data).design.n_rows
    100
    """
    if not is_paths(path):
        raise CrossedError(
            f"read takes a path, a URL or a list of them, not {type(path).__name__}. Pass a frame "
            "straight to fit."
        )
    text = TextOptions(
        sep=sep,
        header=header,
        names=names,
        skiprows=skiprows,
        decimal=decimal,
        encoding=encoding,
        compression=compression,
        quotechar=quotechar,
        escapechar=escapechar,
        na_values=na_values,
        na_labels=na_labels,
        numeric_labels=numeric_labels,
        blocksize=blocksize,
    )
    wanted = in_roles((row, col, value))
    if columns is not None:
        if isinstance(columns, str) or not columns or (row, col, value) != (None,) * 3:
            raise CrossedError("Give either row, col and value, or a list of names as columns.")
        wanted = [Column(name, Kind.COVARIATE) for name in dict.fromkeys(columns)]
    snapshot = Files(path, filters, storage_options, format, text).snapshot()
    is_open = columns is None and all(name is None for name in (row, col, value))
    try:
        source = snapshot(wanted)
    except UnnamedColumnsError as error:
        if not is_open:
            raise
        source = _every_column(snapshot, error.names)
    frame = to_frame(source, keep_categories=True)
    remember(frame, source, snapshot, is_open)
    return frame


def _every_column(snapshot: Snapshot, names: Sequence[Hashable]) -> Source:
    """A column that cannot be read must not stop a fit that does not use it, so it is left out."""

    def opened(some: Sequence[Hashable]) -> Source:
        source = snapshot([Column(name, Kind.COVARIATE) for name in some])
        source.schema()
        return source

    with suppress(CrossedError):
        return opened(names)
    readable: list[str] = []
    for name in names:
        with suppress(CrossedError):
            readable += opened([name]).names
    return opened(readable or names)


def to_frame(source: Source, keep_categories: bool = False) -> dd.DataFrame:
    """A source of files as a Dask frame with the same types in every partition."""
    check_active_cluster()
    schema = source.schema()
    categorical = [f.name for f in schema if keep_categories and CATEGORICAL in (f.metadata or ())]
    gather = partial(_gather, schema=schema, categorical=categorical)
    calls = [source.call(gather, part) for part in source.bounded_partitions(_MIN_PARTITIONS)]
    meta = clear_known_categories(gather([]), categorical, index=False)
    return graph.frame_of_calls("read", calls, meta)


def _gather(tables: Iterable[pa.Table], schema: pa.Schema, categorical: list[str]) -> pd.DataFrame:
    tables = list(tables)
    columns = {}
    for i, field in enumerate(schema):
        is_label = field.type != pa.float64()
        chunks = [chunk for table in tables for chunk in table[i].chunks]
        convert = partial(_labels, kind=field.type) if is_label else to_floats
        column = pa.chunked_array([convert(chunk, field.name) for chunk in chunks], field.type)
        if field.name in categorical:
            orders = [convert(chunk.dictionary, field.name) for chunk in chunks]
            columns[field.name] = _as_categorical(column, orders)
        else:
            columns[field.name] = (
                to_pandas(column, nullable=True) if is_label else column.to_numpy()
            )
    return pd.DataFrame(columns, copy=False)


def _as_categorical(column: pa.ChunkedArray, orders: Sequence[pa.Array]) -> pd.Series:
    """The categories are in the stored order if all the chunks agree on one, and else sorted."""
    none = pa.array([], column.type)
    categories = max(orders, key=len, default=none).drop_null().unique()
    for order in orders:
        ranks = pc.index_in(order.drop_null(), categories)
        if ranks.null_count or not ranks.equals(ranks.sort()):
            categories = pa.concat_arrays(orders).drop_null().unique().sort()
            break
    codes = pc.index_in(column, categories).fill_null(-1).to_numpy()
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(to_pandas(categories))))


def _labels(labels: pa.Array, name: str, kind: pa.DataType) -> pa.Array:
    labels = plain_labels(labels, name)
    try:
        return labels.cast(kind)
    except pa.ArrowInvalid:
        raise CrossedError(
            f"Column {name!r} is {kind} in some files, but others hold {labels.type} labels that "
            "do not fit that type. Cast it to one type."
        ) from None
