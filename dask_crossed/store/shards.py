"""One shard of level tables as Parquet files, one for each factor."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_crossed.errors import CrossedError
from dask_crossed.levels.tables import LevelTable, Tables
from dask_crossed.sources.files import reaching
from dask_crossed.sources.labels import LabelType, from_keys, to_keys
from dask_crossed.store.targets import Location


class Entry(TypedDict):
    """What the manifest says of one file."""

    name: str
    size: int
    sha256: str


class TableFormat(NamedTuple):
    """What a factor's files, and their columns after the label, are called."""

    stem: str
    columns: Sequence[str]


@dataclass(frozen=True)
class ShardFiles:
    """Reads and writes the shards in one folder."""

    folder: Location
    types: Sequence[LabelType]
    formats: Sequence[TableFormat]

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(len(form.columns) for form in self.formats)

    def write(self, number: int, tables: Tables, compress: bool = True) -> list[Entry]:
        """Returns each file's entry for the manifest."""
        quick = {} if compress else {"compression": "none", "write_statistics": False}
        entries: list[Entry] = []
        for (stem, columns), kind, table in zip(self.formats, self.types, tables, strict=True):
            arrays = [from_keys(table.labels, kind.arrow), *table.values.T]
            sink = pa.BufferOutputStream()
            pq.write_table(
                pa.table(arrays, ["label", *columns]), sink, use_dictionary=False, **quick
            )
            data = sink.getvalue().to_pybytes()
            name = f"{stem}-{number:05}.parquet"
            (self.folder / name).write(data)
            entries.append({"name": name, "size": len(data), "sha256": digest(data)})
        return entries

    def read(self, entries: Sequence[Entry], origin: float) -> Tables:
        factors = zip(entries, self.types, self.formats, strict=True)
        return tuple(self._read(entry, kind, form.columns, origin) for entry, kind, form in factors)

    def absent(self, shards: Sequence[Sequence[Entry]]) -> str | None:
        """A file that is not there at its full size, if any."""
        sizes = self.folder.sizes() or {}
        wrong = (e["name"] for shard in shards for e in shard if sizes.get(e["name"]) != e["size"])
        return next(wrong, None)

    def _read(
        self, entry: Entry, kind: LabelType, columns: Sequence[str], origin: float
    ) -> LevelTable:
        path = self.folder / entry["name"]
        with reaching(f"Cannot read {path}"):
            try:
                data = path.read()
            except FileNotFoundError:
                raise CrossedError(
                    f"{path} is missing: the model was replaced or removed since it was loaded, "
                    "or a worker cannot see that path. Load it again, from where every worker can "
                    "read it."
                ) from None
        if digest(data) != entry["sha256"]:
            raise damaged(path, "its checksum is wrong")
        table = pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)
        labels = table["label"].combine_chunks().cast(kind.arrow)
        keys, _ = to_keys(labels, "label", has_fractions=True)
        return LevelTable(keys, np.column_stack([table[c].to_numpy() for c in columns]), origin)


def digest(data: bytes) -> str:
    """The checksum of the saved format."""
    return hashlib.sha256(data).hexdigest()


def damaged(path: Location, how: str) -> CrossedError:
    """The error for a model that is not as it was saved."""
    return CrossedError(f"The saved model at {path} is damaged: {how}. Restore it, or fit again.")
