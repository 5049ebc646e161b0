"""From labels to consecutive codes, also where they combine columns, as ``batch:cask`` does."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dask_crossed.arrays import Bytes, Codes, Ints, Item, frozen, grown
from dask_crossed.levels.kernels import hashing, probing
from dask_crossed.sources.labels import (
    LabelType,
    from_keys,
    is_bytes,
    is_fraction_key,
    is_text,
    string_buffers,
)

_MIN_CAPACITY = 1024
# Integers below this are always their own slots.
_SMALL = 1 << 21
# Larger ones are too, while that takes no more than this many slots for each level.
_SLOTS_PER_LEVEL = 8

_BYTES = pa.large_binary()
_PART = r"(?:[^:\\]|\\.)*"


class Keys:
    """Labels in key form, with a 64-bit word for each: the integer itself, or a hash."""

    def __init__(self, labels: pa.Array) -> None:
        self.picks: Codes | None = None
        if pa.types.is_dictionary(labels.type):
            self.picks = labels.indices.cast(pa.int32()).to_numpy()
            labels = labels.dictionary
        self.distinct = labels
        self.is_text = labels.type != pa.int64()
        self.words: Ints = _hashes(labels, 0) if self.is_text else labels.to_numpy()

    def each(self, values: NDArray[Item]) -> NDArray[Item]:
        """Spread values for `distinct` over the records."""
        return values if self.picks is None else probing.pick(values, self.picks)

    def record_words(self) -> Ints:
        return frozen(self.each(self.words))

    def used(self) -> "Keys":
        """Without the words of a dictionary that no record has."""
        if self.picks is None:
            return self
        return Keys(self.distinct.filter(np.bincount(self.picks, minlength=len(self.words)) > 0))

    def take(self, positions: Ints) -> pa.Array:
        """The keys of these records."""
        return self.distinct.take(positions if self.picks is None else self.picks[positions])


class _WordIndex:
    """Gives each distinct 64-bit word the next free code.

    While the words are small integers, as most identifiers are, each is its own slot. The first
    one that is not moves them all to a hash table.
    """

    def __init__(self, expected: int) -> None:
        self.size = 0
        self.words = np.empty(_capacity(expected), np.int64)
        self._slots: NDArray[Any] = np.zeros(_MIN_CAPACITY, np.int32)

    def __sizeof__(self) -> int:
        return self.words.nbytes + self._slots.nbytes

    def find(self, words: Ints) -> Codes:
        return (probing.find_small if self._direct else probing.find)(self._slots, words)

    def add(self, words: Ints) -> Codes:
        codes, done = np.empty(len(words), np.int32), 0
        while True:
            insert: Callable[..., tuple[int, int]] = (
                probing.insert_small if self._direct else probing.insert
            )
            done, self.size = insert(self._slots, self.words, self.size, words, done, codes)
            if done == len(words):
                return codes
            self.words = grown(self.words, self.size + 1)
            largest = int(words[done:].view(np.uint64).max())
            if self._direct and largest < max(_SMALL, _SLOTS_PER_LEVEL * len(self.words)):
                self._slots = grown(self._slots, largest + 1)
            else:
                self._rehash()

    @property
    def _direct(self) -> bool:
        return self._slots.ndim == 1

    def _rehash(self) -> None:
        """Start a table that `words` can fill to half at most."""
        known, self.size = frozen(self.words[: self.size].copy()), 0
        self._slots = np.zeros((2 * len(self.words), 2), np.int64)
        self.add(known)


class LabelIndex:
    """Gives each distinct label the next free code.

    Strings are found by their hash and then compared. One whose hash belongs to another string
    is hashed again with the next salt, so two labels never share a code.
    """

    def __init__(self, expected: int = 0) -> None:
        self._words = _WordIndex(expected)
        self._offsets = np.zeros(1, np.int64)
        self._text: Bytes | None = None
        self._positions: Codes | None = None
        self._longest = 0

    @classmethod
    def of(cls, labels: pa.Array) -> Self:
        """An index in which these distinct labels have their positions as codes."""
        index = cls(len(labels))
        codes = index.add(Keys(labels))
        # After a collision of hashes, labels enter out of order.
        if not np.array_equal(codes, np.arange(len(codes))):
            index._positions = np.append(np.argsort(codes), probing.NEW).astype(np.int32)
        return index

    def __len__(self) -> int:
        return self._words.size

    def __sizeof__(self) -> int:
        text = 0 if self._text is None else self._text.nbytes
        return self._words.__sizeof__() + self._offsets.nbytes + text

    def add(self, keys: Keys) -> Codes:
        """The code of each record's label, new or not."""
        return keys.each(self._codes(keys.distinct, keys.words, add=True))

    def find(self, keys: Keys) -> Codes:
        """The code of each record's label, or -1."""
        if keys.is_text != (self._text is not None):
            return keys.each(np.full(len(keys.words), probing.NEW, np.int32))
        codes = self._codes(keys.distinct, keys.words, add=False)
        return keys.each(codes if self._positions is None else self._positions[codes])

    def labels(self) -> pa.Array:
        """The labels, in the order of their codes."""
        if self._text is None:
            return pa.array(self._words.words[: len(self)].copy())
        offsets = self._offsets[: len(self) + 1].copy()
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(self._text[: offsets[-1]].copy())]
        return pa.Array.from_buffers(pa.large_binary(), len(self), buffers)

    def _codes(self, labels: pa.Array, words: Ints, add: bool, salt: int = 0) -> Codes:
        before = len(self)
        codes = self._words.add(words) if add else self._words.find(words)
        if labels.type == pa.int64() or not len(labels):
            return codes
        offsets, data = string_buffers(labels)
        text = np.empty(0, np.uint8) if self._text is None else self._text
        if len(self) > before:
            text = self._text = grown(text, self._offsets[before] + offsets[-1] - offsets[0])
            self._offsets = grown(self._offsets, len(self) + 1)
            probing.keep_new(self._offsets, text, before, offsets, data, codes)
        longest = max(self._longest, int(np.diff(offsets).max()))
        if add:
            self._longest = longest
        if longest <= hashing.UNIQUE_BYTES:
            return codes
        if len(wrong := probing.mismatches(self._offsets, text, offsets, data, codes)):
            again = labels.take(wrong)
            codes[wrong] = self._codes(again, _hashes(again, salt + 1), add, salt + 1)
        return codes


def route(words: Ints, count: int) -> list[Ints]:
    """For each of `count` shards, the positions of the words that it owns."""
    order, starts = hashing.destinations(frozen(words), count)
    return np.split(order, starts[1:-1])


def cell_words(keys: Sequence[Keys]) -> Ints:
    """A hash of each record's cell, which is its combination of labels."""
    return joint_words([factor.record_words() for factor in keys])


def joint_words(columns: Sequence[Ints]) -> Ints:
    """A hash of each record, given its word in each column."""
    words, *others = map(frozen, columns)
    for other in others or [words]:
        words = frozen(hashing.hash_cells(words, other))
    return words


def cell_codes(keys: Sequence[Keys]) -> tuple[Codes, int]:
    """A code for each record's cell, exactly, and how many cells there are."""
    cells = LabelIndex()
    codes = cells.add(keys[0])
    for factor in keys[1:]:
        pairs = codes.astype(np.int64) << 32 | LabelIndex().add(factor)
        cells = LabelIndex(len(pairs))
        codes = cells.add(Keys(pa.array(pairs)))
    return codes, len(cells)


def _capacity(size: int) -> int:
    return 1 << (max(size, _MIN_CAPACITY) - 1).bit_length()


def _hashes(labels: pa.Array, salt: int) -> Ints:
    return frozen(hashing.hash_bytes(*string_buffers(labels), salt))


def combined_type(parts: Sequence[LabelType]) -> LabelType:
    """The type of the combined labels."""
    if len(parts) == 1:
        return parts[0]
    has_bytes = any(is_bytes(part.arrow) and not is_text(part.arrow) for part in parts)
    return LabelType(_BYTES if has_bytes else pa.large_string(), parts=tuple(parts))


def combined_keys(keys: Sequence[Keys], types: Sequence[LabelType]) -> Keys:
    """Each record's combined label: its parts as text, with colons between them.

    A colon or a backslash within a part gets a backslash before it, so different parts never give
    the same label.
    """
    if len(keys) == 1:
        return keys[0]
    texts = map(_text, keys, (kind.arrow for kind in types))
    return Keys(pc.binary_join_element_wise(*texts, pa.scalar(b":", _BYTES)))


def part_of(labels: pa.Array, position: int) -> pa.Array:
    """One part of each combined label, as it is spelt there."""
    pattern = rf"(?s)^(?:{_PART}:){{{position}}}(?P<part>{_PART})"
    return pc.extract_regex(labels, pattern).field("part") if len(labels) else labels


def _text(keys: Keys, kind: pa.DataType) -> pa.Array:
    text = keys.distinct
    if keys.is_text:
        text = pc.replace_substring(pc.replace_substring(text, "\\", "\\\\"), ":", "\\:")
    elif pa.types.is_timestamp(kind):  # without its zone, which may differ between files
        text = text.view(pa.timestamp(kind.unit)).cast(pa.string())
        text = pc.replace_substring(text, ":", "\\:")
    elif kind == pa.float64():  # whole numbers as in a batch that has no fraction
        spelt = text.view(kind).cast(pa.string())
        text = pc.if_else(is_fraction_key(text), spelt, text.cast(pa.string()))
    elif pa.types.is_date(kind) or kind in (pa.bool_(), pa.uint64()):
        text = from_keys(text, kind)
    text = text if keys.is_text else text.cast(pa.large_string()).cast(_BYTES)
    return text if keys.picks is None else text.take(keys.picks)
