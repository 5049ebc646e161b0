"""Table formats whose logs say which files are current. Reading all their files would be wrong.

The current version of a Delta table is read through the extra ``delta``.
"""

import os
import re
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from fsspec import AbstractFileSystem
from fsspec.implementations.arrow import ArrowFSWrapper
from fsspec.implementations.local import LocalFileSystem
from pyarrow import fs as arrow_fs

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

_REMEDIES = {
    "Delta": "Pass the path of the whole table, or a deltalake.DeltaTable of any version.",
    "Hudi": "Pass it as an Arrow stream or table, made of HudiTable(path).read_snapshot().",
    "Iceberg": "Pass it as an Arrow stream: PyIceberg's table.scan().to_arrow_batch_reader().",
}
_ICEBERG_LOG = re.compile(r"/metadata/(v\d+|\d+-[0-9a-f-]+)(\.gz)?\.metadata\.json(\.gz)?$")
_ANY_LOG = re.compile(rf"/_delta_log/|/\.hoodie/|{_ICEBERG_LOG.pattern}")
# No table format keeps its records in these.
_OTHER_FILES = re.compile(
    r"\.(csv|tsv|tab|txt|(nd)?jsonl?|arrows?|feather)(\.\w+)?$", re.IGNORECASE
)
# Each look at a remote folder costs a few requests.
_MOST_REMOTE_FOLDERS, _THREADS = 64, 16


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
            return _without_bounds(table.to_pyarrow_dataset(), table.metadata().partition_columns)
        cause = "it may mark rows as deleted" if has_deletions else "its columns are mapped"
    except Exception as error:  # deltalake's own errors have no common public base
        cause = first_line(error)
    raise CrossedError(
        f"Cannot read the Delta table {table.table_uri} from its files: {cause}. Pass it as an "
        "Arrow stream: deltalake.QueryBuilder().register('t', table).execute('select * from t')."
    )


def _without_bounds(dataset: ds.FileSystemDataset, keys: Collection[str]) -> ds.FileSystemDataset:
    """The dataset with only its files' partition values taken from the log.

    Arrow takes the log's least and greatest values for facts. But JSON has no infinity, and
    writers round times and cut text short, so they would rule out files that a filter matches.
    """
    fragments = []
    for file in dataset.get_fragments():
        facts = pc.scalar(True)
        for name, value in ds.get_partition_keys(file.partition_expression).items():
            if name in keys:
                key, column = pa.scalar(value, dataset.schema.field(name).type), pc.field(name)
                facts &= column == key if key.is_valid else column.is_null()
        fragments.append(dataset.format.make_fragment(file.path, dataset.filesystem, facts))
    return ds.FileSystemDataset(fragments, dataset.schema, dataset.format, dataset.filesystem)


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


def refuse_overwritten(
    fs: AbstractFileSystem | arrow_fs.FileSystem, paths: Collection[str], listed: Iterable[str] = ()
) -> None:
    """Fail if any of the files lies in a table, unless its log shows that the file is current.

    Logs are looked for in the folders above the files, and among the names already `listed`.
    """
    if isinstance(fs, arrow_fs.FileSystem):
        _refuse_on_arrows(fs, paths)
        return
    if "http" in fs.protocol:  # a web server has no folders to ask about
        return
    paths = [path for path in paths if not _OTHER_FILES.search(path)]
    folders = _folders_above(paths)
    with reaching("Cannot list the folders of the data"):
        if isinstance(fs, LocalFileSystem):
            kinds = [_kind_at(fs, folder) for folder in folders]
        else:
            seen = {name[: log.start()] for name in listed if (log := _ANY_LOG.search(name))}
            folders = [f for i, f in enumerate(folders) if i < _MOST_REMOTE_FOLDERS or f in seen]
            with ThreadPoolExecutor(_THREADS) as pool:
                kinds = list(pool.map(partial(_kind_at, fs), folders))
    for folder, kind in zip(folders, kinds, strict=True):
        if kind and not (kind == "Delta" and _are_current(fs, folder, paths)):
            raise CrossedError(
                f"{folder} has the files of a table in {kind}'s format, where overwritten records "
                f"may lie beside current ones. {_REMEDIES[kind]}"
            )


def _refuse_on_arrows(fs: arrow_fs.FileSystem, paths: Collection[str]) -> None:
    """Other file systems written in Python, such as deltalake's, serve a table's own files."""
    if isinstance(fs, arrow_fs.SubTreeFileSystem):
        refuse_overwritten(fs.base_fs, [fs.base_path + path for path in paths])
    elif isinstance(fs, arrow_fs.LocalFileSystem):
        absolute = [os.path.abspath(path).replace(os.sep, "/") for path in paths]
        refuse_overwritten(LocalFileSystem(), absolute)
    elif not isinstance(fs, arrow_fs.PyFileSystem):
        refuse_overwritten(ArrowFSWrapper(fs, skip_instance_cache=True), paths)
    elif isinstance(fs.handler, arrow_fs.FSSpecHandler):
        refuse_overwritten(fs.handler.fs, paths)


def _folders_above(paths: Iterable[str]) -> list[str]:
    """Those most likely to be a table's come first: the shallow ones that are no partition."""
    folders: set[str] = set()
    for path in paths:
        while (path := path.rpartition("/")[0]) and path not in folders:
            folders.add(path)
    return sorted(folders, key=lambda name: (name.count("="), name.count("/"), name))


def _kind_at(fs: AbstractFileSystem, folder: str) -> str | None:
    # A user may be allowed to see a partition only.
    with suppress(PermissionError, FileNotFoundError):
        if fs.exists(f"{folder}/_delta_log"):
            return "Delta"
        if fs.exists(f"{folder}/.hoodie"):
            return "Hudi"
        metadata = f"{folder}/metadata"
        if fs.isdir(metadata) and any(map(_ICEBERG_LOG.search, fs.ls(metadata, detail=False))):
            return "Iceberg"
    return None


def _are_current(fs: AbstractFileSystem, folder: str, paths: Iterable[str]) -> bool:
    if isinstance(fs, ArrowFSWrapper):  # it does not give out the settings that reach the log
        return False
    table = table_at(fs.unstrip_protocol(folder), fs.storage_options)
    inside = {path[len(folder) + 1 :] for path in paths if path.startswith(f"{folder}/")}
    return table is not None and inside <= set(current_files(table).files)
