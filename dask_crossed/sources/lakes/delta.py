"""The current version of a Delta table, through the extra ``delta``."""

import os
from typing import Any

import pyarrow.dataset as ds
from fsspec import AbstractFileSystem

from dask_crossed.errors import CrossedError, first_line
from dask_crossed.sources.files import Options, Path, reaching, resolve

# fsspec's names for S3's options, and those of deltalake.
_S3_OPTIONS = {
    "key": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "username": "aws_access_key_id",
    "password": "aws_secret_access_key",
    "token": "aws_session_token",
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
    "anon": "aws_skip_signature",
    "requester_pays": "aws_request_payer",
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
        with reaching(f"Cannot open {path}"):
            options = _for_s3(fs) if "s3" in fs.protocol else _given(storage_options)
        return deltalake.DeltaTable(os.fspath(path), storage_options=_as_text(options))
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


def _for_s3(fs: AbstractFileSystem) -> dict[str, object]:
    """The options by which deltalake reaches what s3fs does, as the same user."""
    given = _given(fs.storage_options)
    for nested in ("config_kwargs", "client_kwargs"):
        given |= _given(fs.storage_options.get(nested))
    options = {_S3_OPTIONS.get(name, name): value for name, value in given.items()}
    if profile := options.pop("profile", None):
        options = _of_profile(fs, str(profile), "aws_access_key_id" in options) | options
    if str(options.get("aws_endpoint_url")).startswith("http://"):
        options["aws_allow_http"] = True
    if options.pop("verify", True) is False:
        options["allow_invalid_certificates"] = True
    return options


def _of_profile(fs: AbstractFileSystem, profile: str, has_keys: bool) -> dict[str, object]:
    """What a profile of AWS's settings stands for. deltalake would use the default in its place."""
    from botocore.session import Session  # it comes with s3fs

    session = Session(profile=profile)
    found = {"aws_region": session.get_config_variable("region")}
    if not (endpoint := fs.s3.meta.endpoint_url).endswith(".amazonaws.com"):
        found["aws_endpoint_url"] = endpoint
    if not has_keys and (credentials := session.get_credentials()):
        names = "aws_access_key_id", "aws_secret_access_key", "aws_session_token"
        found.update(zip(names, credentials.get_frozen_credentials(), strict=False))
    return _given(found)


def _given(options: Options) -> dict[str, object]:
    """Without those that are unset, or that only a library in Python could take."""
    return {name: v for name, v in (options or {}).items() if isinstance(v, str | int | float)}


def _as_text(options: dict[str, object]) -> dict[str, str]:
    return {name: str(v).lower() if isinstance(v, bool) else str(v) for name, v in options.items()}
