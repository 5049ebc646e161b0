"""A text file, or a range of its bytes, as UTF-8 blocks of whole lines."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import BinaryIO, NamedTuple, Self

from dask.utils import parse_bytes

from dask_crossed.sources.files import File
from dask_crossed.sources.text import encoding as encodings
from dask_crossed.sources.text.options import TextOptions

_SAMPLE_BYTES = 1 << 18
_ENDING_BYTES = 1 << 12


@dataclass(frozen=True)
class Blocks:
    """The lines of one file that start in a range of its bytes."""

    file: File
    compression: str | None
    encoding: str
    start: int = 0
    stop: int | None = None

    def __iter__(self) -> Iterator[bytes]:
        with encodings.open_bytes(self.file, self.compression) as (stream, _):
            yield from encodings.blocks(self._chunks(stream), self.encoding, self.file)

    def ranges(self, blocksize: int | str | None, skip: int) -> list[Self]:
        """Cut into ranges, of which the first holds all of the first `skip` lines."""
        if blocksize is None or (step := max(int(parse_bytes(blocksize)), 1)) >= self.file.size:
            return [self]
        with self.file.blame("text"), self.file.fs.open(self.file.path) as handle:
            head = sum(len(handle.readline()) for _ in range(skip))
        edges = [0, *range(head + step, self.file.size, step), None]
        return [replace(self, start=start or 0, stop=stop) for start, stop in pairwise(edges)]

    def _chunks(self, stream: BinaryIO) -> Iterator[bytes]:
        if self.start:
            stream.seek(self.start - 1)
            stream.readline()
        if self.stop is None:
            yield from iter(partial(stream.read, encodings.BLOCK_BYTES), b"")
            return
        chunk = b"\n"
        while chunk and (left := self.stop - stream.tell()) > 0:
            yield (chunk := stream.read(min(left, encodings.BLOCK_BYTES)))
        if not chunk.endswith(b"\n"):
            yield stream.readline()


class Sample(NamedTuple):
    """A file's first lines, about how many lines it has, and whether it can be entered midway.

    Attributes
    ----------
    ending
        Its last lines, if they can be had without reading it all.
    """

    blocks: Blocks
    text: bytes
    is_whole: bool
    n_lines: int
    can_enter: bool
    ending: bytes


def sample_of(file: File, options: TextOptions) -> Sample:
    """Read the start of a file, and its end if that is cheap."""
    with encodings.open_bytes(file, options.compression) as (stream, raw):
        chunks = [stream.read(_SAMPLE_BYTES)]
        while chunks[-1] and sum(c.count(b"\n") + c.count(b"\r") for c in chunks) < 20:
            chunks.append(stream.read(_SAMPLE_BYTES))
        plain = stream is raw
        if not plain:  # decompressors read ahead, which a short sample would not average out
            chunks.append(stream.read(encodings.BLOCK_BYTES))
        share_read = raw.tell() / file.size
        is_whole = not stream.read(1)
        ending = b""
        if plain and not is_whole:
            raw.seek(max(file.size - _ENDING_BYTES, 0))
            ending = raw.read()
    start = b"".join(chunks)
    given = options.encoding and encodings.canonical(options.encoding)
    encoding = given or encodings.guess_encoding(start, file)
    parts = encodings.blocks(iter([start]), encoding, file)
    sample = b"".join(parts) if is_whole else next(parts, b"")
    n_lines = int(max(sample.count(b"\n"), sample.count(b"\r")) / share_read)
    can_enter = plain and encodings.can_enter(encoding) and b"\n" in start
    ending = sample[-_ENDING_BYTES:] if is_whole else ending if can_enter else b""
    blocks = Blocks(file, options.compression, encoding)
    return Sample(blocks, sample, is_whole, n_lines, can_enter, ending)
