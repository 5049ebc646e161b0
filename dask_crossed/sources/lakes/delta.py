"""The current version of a Delta table, through the extra ``delta``."""

import os
from typing import Any

import pyarrow.dataset as ds

from dask_crossed.errors import CrossedError, first_line
from dask_crossed.sources.files import Options, Path, reaching, resolve

# fsspec's names for S3's options, and those of deltalake.
_S3_OPTIONS = {
    "key": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "token": "aws_session_token",
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
    "anon": "aws_skip_signature",
}


def table_at(path: Path, storage_options: Options) -> Any:
    """The `deltalake.DeltaTable` that this folder is, or None."""
    with reaching(f"Cannot list {path}"):
        fs, inner = resolve(path, storage_options)
        if not fs.isdir(f"{inner.rstrip('/')}/_delta_log"):
            return None
    try:
        import deltalake
    except ImportError:
        raise CrossedError(
            f"{path} is a Delta table, which needs the extra 'delta': install dask-crossed[delta], "
            "or run pip install deltalake."
        ) from None
    is_remote = "://" in os.fspath(path) and "file" not in fs.protocol
    try:
        if not is_remote:
            return deltalake.DeltaTable(inner)
        return deltalake.DeltaTable(os.fspath(path), storage_options=_translated(storage_options))
    except (deltalake.exceptions.DeltaError, OSError) as error:
        raise CrossedError(f"Cannot read the Delta table {path}: {first_line(error)}.") from None


def current_files(table: Any) -> ds.FileSystemDataset:
    """A `deltalake.DeltaTable` as a dataset, unless its files alone would mislead."""
    mapping = table.metadata().configuration.get("delta.columnMapping.mode", "none")
    has_deletions = "deletionVectors" in (table.protocol().reader_features or ())
    try:
        if mapping == "none" and not has_deletions:
            return table.to_pyarrow_dataset()
        cause = "it may mark rows as deleted" if has_deletions else "its columns are mapped"
    except Exception as error:  # deltalake's own errors have no common public base
        cause = first_line(error)
    raise CrossedError(
        f"Cannot read the Delta table {table.table_uri} from its files: {cause}. Pass it as an "
        "Arrow stream: deltalake.QueryBuilder().register('t', table).execute('select * from t')."
    )


def _translated(storage_options: Options) -> dict[str, str]:
    given = dict(storage_options or {})
    given |= given.pop("client_kwargs", {})
    options = {_S3_OPTIONS.get(name, name): value for name, value in given.items()}
    if str(options.get("aws_endpoint_url")).startswith("http://"):
        options["aws_allow_http"] = True
    return {name: str(v).lower() if isinstance(v, bool) else str(v) for name, v in options.items()}
