"""A text file, compressed or not, or a range of its bytes, as UTF-8 blocks of whole lines."""

import codecs
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import IO, BinaryIO, NamedTuple, Self

import pyarrow as pa
from dask.utils import parse_bytes

from dask_crossed.errors import CrossedError, check_choice, warn
from dask_crossed.sources.files import File
from dask_crossed.sources.text.dialect import TextOptions

BLOCK_BYTES = 4 << 20
# All that was seen is ASCII, so the rest may be UTF-8 or a code page.
UNDECIDED = "undecided"
# Code page 1252 as Windows reads it, with its five unused bytes kept, so no two labels merge.
WINDOWS = "windows"

_WINDOWS_TABLE = "".join(bytes([i]).decode("cp1252", "ignore") or chr(i) for i in range(256))
_MAGIC = {
    b"\x1f\x8b": "gzip",
    b"BZh91AY": "bz2",
    b"\xfd7zXZ\x00": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"PK\x03\x04": "zip",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

_SAMPLE_BYTES = 1 << 18
_ENDING_BYTES = 1 << 12
# A sample grows until it has this many line ends.
_MIN_SAMPLE_LINES = 20
# In UTF-16 at least one byte in 16 is NUL, and NULs keep to odd or to even places by 4 to 1.
_BYTES_PER_NUL, _NUL_MAJORITY = 16, 4
# A file is UTF-8 if at least one in this many of its lines beyond ASCII is valid UTF-8.
_LINES_PER_UTF8 = 5


@contextmanager
def open_bytes(file: File, compression: str | None) -> Iterator[tuple[BinaryIO, BinaryIO]]:
    """The decompressed stream and the raw one, which are the same for a plain file."""
    check_choice("compression", compression, ("infer", None, *_MAGIC.values()))
    failures = (lzma.LZMAError, zipfile.BadZipFile, zlib.error, pa.ArrowException)
    with file.blame("text", *failures), ExitStack() as stack:
        raw = stream = stack.enter_context(file.fs.open(file.path))
        if compression == "infer":
            start = raw.read(8)
            start = b"BZh9" + start[4:] if start.startswith(b"BZh") else start  # any level
            compression = next((c for magic, c in _MAGIC.items() if start.startswith(magic)), None)
            raw.seek(0)
        if compression == "xz":
            stream = stack.enter_context(lzma.open(raw))
        elif compression == "zip":
            stream = stack.enter_context(_only_member(zipfile.ZipFile(raw), file))
        elif compression:
            stream = stack.enter_context(pa.CompressedInputStream(raw, compression))
        yield stream, raw


def guess_encoding(sample: bytes, file: File) -> str:
    """The encoding that the first bytes show."""
    for mark, encoding in _MARKS.items():
        if sample.startswith(mark):
            return encoding
    if b"\x00" in sample:
        even, odd = sample[::2].count(0), sample[1::2].count(0)
        fewer, more = sorted((even, odd))
        if more < len(sample) // _BYTES_PER_NUL or fewer > more // _NUL_MAJORITY:
            raise CrossedError(
                f"{file.path} is neither Parquet nor text: it has NULs. Leave it out."
            )
        return "utf-16-be" if even > odd else "utf-16-le"
    whole = sample.rstrip(bytes(range(128, 256)))  # the sample may end inside a character
    lines = [line for line in whole.splitlines() if not line.isascii()]
    if not lines:
        return UNDECIDED
    # If a file that is partly UTF-8 were read as a code page, equal labels could differ.
    if _LINES_PER_UTF8 * sum(map(_is_utf8, lines)) >= len(lines):
        return "utf-8"
    _warn_of_guess()
    return WINDOWS


def _is_utf8(line: bytes) -> bool:
    return line.decode(errors="ignore").encode() == line


def canonical(encoding: str) -> str:
    """Python's name for an encoding that the user gave."""
    try:
        return codecs.lookup(encoding).name.removesuffix("-sig")
    except LookupError:
        raise CrossedError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None


def can_enter(encoding: str) -> bool:
    """Whether reading can start after any newline byte."""
    return not encoding.startswith(("utf-16", "utf-32", "iso2022"))


def _utf8_blocks(chunks: Iterator[bytes], encoding: str, file: File) -> Iterator[bytes]:
    """Recode a stream, and cut it after line ends."""
    try:
        if encoding == WINDOWS:
            chunks = map(_from_windows, chunks)
        elif encoding not in ("utf-8", UNDECIDED):
            chunks = (text.encode() for text in codecs.iterdecode(chunks, encoding))
        for block in _whole_lines(chunks):
            yield block if block.isascii() else _checked(block, encoding)
    except UnicodeError as error:
        raise CrossedError(
            f"{file.path} is not valid {getattr(error, 'encoding', encoding)} throughout. Give its "
            "encoding, for instance encoding='cp1252', or save it as UTF-8."
        ) from None


def _whole_lines(chunks: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        rest += chunk
        # A last \r may be half of \r\n.
        if cut := (rest.rfind(b"\n") + 1 or rest.rfind(b"\r", 0, -1) + 1):
            yield rest[:cut]
            rest = rest[cut:]
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield rest + b"\n"


def _checked(block: bytes, encoding: str) -> bytes:
    try:
        block.decode()
    except UnicodeDecodeError:
        if encoding != UNDECIDED or not block.decode(errors="ignore").isascii():
            raise
        _warn_of_guess()
        return _from_windows(block)
    return block.removeprefix(codecs.BOM_UTF8)


def _from_windows(data: bytes) -> bytes:
    return codecs.charmap_decode(data, "strict", _WINDOWS_TABLE)[0].encode()


def _warn_of_guess() -> None:
    warn(
        "The text is not UTF-8 and was read as Windows-1252. The estimates do not depend on that, "
        "but the labels' spelling does: give encoding= to confirm or change it."
    )


def _only_member(archive: zipfile.ZipFile, file: File) -> IO[bytes]:
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if len(names) != 1:
        raise CrossedError(
            f"{file.path} is an archive or workbook of {len(names)} files. Unpack it, or save the "
            "sheet as CSV."
        )
    return archive.open(names[0])


@dataclass(frozen=True)
class Blocks:
    """The lines of one file that start in a range of its bytes."""

    file: File
    compression: str | None
    encoding: str
    start: int = 0
    stop: int | None = None

    def __iter__(self) -> Iterator[bytes]:
        with open_bytes(self.file, self.compression) as (stream, _):
            yield from _utf8_blocks(self._chunks(stream), self.encoding, self.file)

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
            yield from iter(partial(stream.read, BLOCK_BYTES), b"")
            return
        chunk = b"\n"
        while chunk and (left := self.stop - stream.tell()) > 0:
            yield (chunk := stream.read(min(left, BLOCK_BYTES)))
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
    with open_bytes(file, options.compression) as (stream, raw):
        chunks = [stream.read(_SAMPLE_BYTES)]
        while (
            chunks[-1] and sum(c.count(b"\n") + c.count(b"\r") for c in chunks) < _MIN_SAMPLE_LINES
        ):
            chunks.append(stream.read(_SAMPLE_BYTES))
        plain = stream is raw
        if not plain:  # decompressors read ahead, which a short sample would not average out
            chunks.append(stream.read(BLOCK_BYTES))
        share_read = raw.tell() / file.size
        is_whole = not stream.read(1)
        ending = b""
        if plain and not is_whole:
            raw.seek(max(file.size - _ENDING_BYTES, 0))
            ending = raw.read()
    start = b"".join(chunks)
    given = options.encoding and canonical(options.encoding)
    encoding = given or guess_encoding(start, file)
    parts = _utf8_blocks(iter([start]), encoding, file)
    sample = b"".join(parts) if is_whole else next(parts, b"")
    n_lines = int(max(sample.count(b"\n"), sample.count(b"\r")) / share_read)
    is_enterable = plain and can_enter(encoding) and b"\n" in start
    ending = sample[-_ENDING_BYTES:] if is_whole else ending if is_enterable else b""
    blocks = Blocks(file, options.compression, encoding)
    return Sample(
        blocks=blocks,
        text=sample,
        is_whole=is_whole,
        n_lines=n_lines,
        can_enter=is_enterable,
        ending=ending,
    )
