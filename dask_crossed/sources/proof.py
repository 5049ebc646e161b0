"""The proof that a task which runs again has read the same records.

When a worker is lost, Dask computes its results anew, which leads back to the tasks that read the
source. Each of these leaves a fingerprint of its records with the scheduler, and fails if an
earlier run left another. So whatever is derived from a reading, by however many steps, is either
what it was before or an error.

The fingerprint follows the order of the records, because a recomputed result is matched by position
with those that survived.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from dask_crossed.engine.cluster import agrees_with_earlier_runs, current_task
from dask_crossed.engine.graph import new_token
from dask_crossed.errors import run_error
from dask_crossed.sources.batches import Batch, RawBatch
from dask_crossed.sources.labels import is_bytes, string_buffers


@dataclass(frozen=True)
class Proven:
    """A function of a stream of batches, which must get the same stream whenever it runs.

    Attributes
    ----------
    caller
        The cluster's task that built the graph, if any. A graph that runs within that task, or on a
        local scheduler, loses no result and needs no proof.
    """

    function: Callable[..., object]
    token: str = field(default_factory=new_token)
    caller: object = field(default_factory=current_task)

    def __call__(self, batches: Iterable[Batch | RawBatch], *more: object) -> object:
        if current_task() == self.caller:
            return self.function(batches, *more)
        fingerprint = 0

        def watched() -> Iterator[Batch | RawBatch]:
            nonlocal fingerprint
            for batch in batches:
                fingerprint = _extended(fingerprint, batch)
                yield batch

        result = self.function(watched(), *more)
        if not agrees_with_earlier_runs(self.token, str(fingerprint)):
            raise run_error(
                "The data changed: a worker was lost, and the records that were read again in its "
                "place are not the same, or not in the same order. Files were rewritten, or a step "
                "upstream is random. Fit again from a stable copy, and save the model to keep it."
            )
        return result


def _extended(crc: int, batch: Batch | RawBatch) -> int:
    """The CRC-32 of the earlier batches and this one."""
    if isinstance(batch, RawBatch):
        n_dropped, columns = 0, [chunk for column in batch.table.columns for chunk in column.chunks]
    else:
        n_dropped = batch.n_dropped
        columns = [*batch.labels, *map(pa.array, batch.numbers), *batch.covariates]
    crc = zlib.crc32(repr((len(batch), n_dropped)).encode(), crc)
    for column in columns:
        crc = zlib.crc32(str(column.type).encode(), crc)
        for values in _contents(column):
            crc = zlib.crc32(values.view(np.uint8).data, crc)
    return crc


def _contents(column: pa.Array) -> list[np.ndarray]:
    """The entries of a column. Its buffers may also hold other slices, and anything at a null."""
    kind = column.type
    if column.null_count == len(column) or pa.types.is_nested(kind):  # no fit takes the latter
        return []
    if isinstance(kind, pa.BaseExtensionType):
        return _contents(column.storage)
    if pa.types.is_dictionary(kind):
        return [*_contents(column.indices), *_contents(column.dictionary)]
    if is_bytes(kind) and kind not in (pa.large_string(), pa.large_binary()):
        return _contents(column.cast(pa.large_binary()))
    if column.null_count:
        return [*_contents(column.is_valid()), *_contents(column.drop_null())]
    if is_bytes(kind):
        offsets, data = string_buffers(column)
        return [np.diff(offsets).astype(np.uint32), data[offsets[0] : offsets[-1]]]
    if pa.types.is_boolean(kind):
        return [column.to_numpy(zero_copy_only=False)]
    size = kind.byte_width
    return [np.frombuffer(column.buffers()[1], np.uint8, size * len(column), size * column.offset)]
