"""Labels of any type, as keys of two kinds: 64-bit integers, or bytes."""

from collections.abc import Collection
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.arrays import Bytes, Ints, decoded, entry_type, frozen
from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import WIDE_TABLES

# What R and databases write for a missing number.
MISSING_NUMBER = ("NA", "NULL", "\\N")
UUID = r"^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$"

# Digits stay as they are, so 007 is not 7. pandas writes 7 as 7.0, and R writes 100000 as 1e+05.
_DIGITS = r"^-?[0-9]+$"
_AS_FLOAT = r"^-?(0|[1-9][0-9]*)\.0+$"
_SCIENTIFIC = r"^-?[1-9](\.[0-9]+)?[eE]\+[01][0-9]$"
_HEX = np.frombuffer(b"0123456789abcdef", np.uint8)
_HEX_PLACES = np.delete(np.arange(36), [8, 13, 18, 23])

_INT64 = pa.int64()
_UINT64 = pa.uint64()
_FLOAT = pa.float64()
# The key of a fraction is its bits, which as an integer are at least this far from 0.
_FRACTION_KEYS = 2**53
_BYTES = pa.large_binary()
_TEXT = (pa.string(), pa.large_string(), pa.string_view())
_BINARY = (pa.binary(), _BYTES, pa.binary_view())
# What a text column that was taken for whole numbers turned out to hold: 7.0 or NA, and words.
RESPELT, WORDS = "respelt", "words"


def string_buffers(labels: pa.Array) -> tuple[Ints, Bytes]:
    """The offsets and the bytes of large strings, without a copy."""
    _, offsets, data = labels.buffers()
    if not len(labels):
        return frozen(np.zeros(1, np.int64)), frozen(np.zeros(0, np.uint8))
    return (
        frozen(np.frombuffer(offsets, np.int64, len(labels) + 1, 8 * labels.offset)),
        frozen(np.frombuffer(data or b"", np.uint8)),
    )


def all_within(text: pa.Array, lowest: str, highest: str) -> bool:
    """A quick proof that each string has only bytes in this range, and at least one."""
    if text.type != pa.large_string() or not len(text):
        return False
    edges, data = string_buffers(text)
    if (edges[1:] == edges[:-1]).any():
        return False
    used = data[edges[0] : edges[-1]]
    return bool(ord(lowest) <= used.min() and used.max() <= ord(highest))


def as_whole_numbers(text: pa.Array) -> tuple[pa.Array, bool]:
    """The labels with whole numbers in digits and missing ones null; and whether all are such.

    The same array comes back if there is nothing to change.
    """
    if all_within(text, "0", "9"):
        return text, True
    is_other = pc.invert(pc.match_substring_regex(text, _DIGITS)).fill_null(False)
    others = text.filter(is_other)
    is_missing = pc.is_in(others, pa.array(MISSING_NUMBER, text.type))
    is_float = pc.match_substring_regex(others, _AS_FLOAT)
    is_scientific = pc.match_substring_regex(others, _SCIENTIFIC)
    spelt = others.filter(is_scientific).cast(pa.string()).to_pylist()
    plain = [str(int(x)) if (x := Decimal(each)) == int(x) else each for each in spelt]
    count = is_missing.true_count + is_float.true_count + sum(map(str.__ne__, plain, spelt))
    if count:
        changed = pc.if_else(is_float, pc.replace_substring_regex(others, r"\.0+$", ""), others)
        changed = pc.replace_with_mask(changed, is_scientific, pa.array(plain, text.type))
        text = pc.replace_with_mask(text, is_other, pc.if_else(is_missing, None, changed))
    return text, count == len(others)


def is_uuid(kind: pa.DataType) -> bool:
    """Whether this is Arrow's type for UUIDs."""
    return getattr(kind, "extension_name", None) == "arrow.uuid"


def uuid_text(labels: pa.Array) -> pa.Array:
    """Labels of 16 bytes, as UUIDs are written."""
    filled = labels.cast(pa.binary(16)).fill_null(bytes(16))
    raw = np.frombuffer(filled.buffers()[1] or b"", np.uint8, 16 * len(filled), 16 * filled.offset)
    text = np.full((len(labels), 36), ord("-"), np.uint8)
    text[:, _HEX_PLACES] = _HEX[np.column_stack([raw >> 4, raw & 15])].reshape(-1, 32)
    fixed = pa.Array.from_buffers(pa.binary(36), len(labels), [None, pa.py_buffer(text)])
    spelt = fixed.cast(pa.large_binary()).cast(pa.large_string())
    return pc.if_else(labels.is_valid(), spelt, None)


def uuid_bytes(labels: pa.Array) -> pa.Array:
    """Labels as bytes, with 16 for each that is written as a UUID."""
    labels = labels.cast(pa.large_binary())
    is_one = pc.match_substring_regex(labels, UUID).fill_null(False)
    digits = pc.replace_substring(labels.filter(is_one), "-", "").to_pylist()
    raw = pa.array([bytes.fromhex(each.decode()) for each in digits], labels.type)
    return pc.replace_with_mask(labels, is_one, raw)


@dataclass(frozen=True)
class LabelType:
    """The type that a factor's keys stand for.

    Attributes
    ----------
    top_bit
        Whether some key is negative. That means a negative label, or a uint64 from 2⁶³ up;
        a factor that held both would confuse them.
    parts
        For labels that combine several columns, the type of each.
    guesses
        For a text column that was taken for whole numbers: RESPELT, WORDS, or neither.
    """

    arrow: pa.DataType = field(default_factory=pa.null)
    top_bit: bool = False
    parts: tuple["LabelType", ...] = ()
    guesses: frozenset[str] = frozenset()

    def merge(self, other: Self, name: str) -> Self:
        """The type of a column that has this type in one place and `other` in another."""
        if self == other:
            return self
        top_bit = self.top_bit or other.top_bit
        guesses = self.guesses | other.guesses
        check_guesses(guesses, name)
        unsigned, signed = (self, other) if self.arrow == _UINT64 else (other, self)
        if unsigned.arrow == _UINT64 and pa.types.is_signed_integer(signed.arrow):
            if unsigned.top_bit and signed.top_bit:
                raise CrossedError(
                    f"Column {name!r} holds both negative labels and labels from 2**63 up, and no "
                    "integer type holds both. Cast it to strings."
                )
            return type(self)(_UINT64 if unsigned.top_bit else _INT64, top_bit)
        return type(self)(common_type(self.arrow, other.arrow, name), top_bit, (), guesses)


def check_guesses(guesses: Collection[str], name: str) -> None:
    """Labels such as 7.0 or NA may be changed only if no label anywhere is a word."""
    if {RESPELT, WORDS} <= set(guesses):
        raise CrossedError(
            f"Column {name!r} starts with whole numbers, among which 7.0 is 7 and NA is missing, "
            "but further on it has other labels. Say which is meant: numeric_labels=False takes "
            "every label as it is typed, and numeric_labels=True respells the numbers."
        )


def is_text(kind: pa.DataType) -> bool:
    """Whether this is one of Arrow's string types."""
    return kind in _TEXT


def is_bytes(kind: pa.DataType) -> bool:
    """Whether labels of this type are keyed by their bytes."""
    return kind in _TEXT or kind in _BINARY or pa.types.is_fixed_size_binary(kind)


def is_float_or_decimal(kind: pa.DataType) -> bool:
    """Whether this is a type of numbers other than the integers."""
    return bool(pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def shown_type(kind: pa.DataType) -> pa.DataType:
    """The type in which labels stored as `kind` are given back."""
    if pa.types.is_dictionary(kind):
        return shown_type(kind.value_type)
    if is_uuid(kind):
        return pa.large_string()
    if isinstance(kind, pa.BaseExtensionType):
        return shown_type(kind.storage_type)
    if is_bytes(kind):
        return pa.large_string() if is_text(kind) else _BYTES
    if is_float_or_decimal(kind):
        return _INT64
    return pa.date32() if pa.types.is_date(kind) else kind


def common_type(one: pa.DataType, other: pa.DataType, name: str) -> pa.DataType:
    """The shown type that holds the keys of two others, unchanged."""
    if one == other or pa.types.is_null(other):
        return one
    if pa.types.is_null(one):
        return other
    if pa.types.is_integer(one) and pa.types.is_integer(other):
        wide = np.promote_types(one.to_pandas_dtype(), other.to_pandas_dtype())
        return _UINT64 if wide.kind == "f" else pa.from_numpy_dtype(wide)
    if {one, other} == {_INT64, _FLOAT}:
        return _FLOAT
    if is_bytes(one) and is_bytes(other):
        return _BYTES
    both_times = pa.types.is_timestamp(one) and pa.types.is_timestamp(other)
    if both_times and one.unit == other.unit and one.tz and other.tz:
        return one
    raise CrossedError(
        f"Column {name!r} holds {one} labels in one part of the data and {other} labels in "
        "another, so equal labels cannot be recognised. Cast it to one type."
    )


def to_keys(labels: pa.Array, name: str, has_fractions: bool = False) -> tuple[pa.Array, LabelType]:
    """Labels as int64 or large_binary, or a dictionary of the latter. Nulls stay null."""
    if has_fractions and (keys := _fraction_keys(labels, name)) is not None:
        return keys, LabelType(_FLOAT)
    if pa.types.is_dictionary(labels.type):
        words = labels.dictionary
        if is_bytes(words.type) and not words.null_count and 0 < len(words) <= len(labels) // 2:
            keys = pa.DictionaryArray.from_arrays(labels.indices, words.cast(_BYTES), safe=False)
            return keys, LabelType(shown_type(words.type))
    labels = plain_labels(labels, name)
    if labels.null_count == len(labels):
        return pa.nulls(len(labels), _INT64), LabelType()
    shown = shown_type(labels.type)
    if is_bytes(shown):
        return labels.cast(_BYTES), LabelType(shown)
    if pa.types.is_temporal(shown) and not pa.types.is_interval(shown):
        labels = labels.cast(shown, safe=False).view(_storage(shown))
    elif not (pa.types.is_integer(shown) or pa.types.is_boolean(shown)):
        raise CrossedError(
            f"Column {name!r} has type {labels.type}, which cannot serve as labels. Cast it to "
            "integers or strings."
        )
    keys = labels.view(_INT64) if shown == _UINT64 else labels.cast(_INT64)
    bits = np.bitwise_or.reduce((keys.drop_null() if keys.null_count else keys).to_numpy())
    return keys, LabelType(shown, bool(bits < 0))


def may_be_fractional(kind: pa.DataType) -> bool:
    """Whether this type can hold numbers that are not whole."""
    kind = entry_type(kind)
    return bool(pa.types.is_floating(kind) or (pa.types.is_decimal(kind) and kind.scale > 0))


def _fraction_keys(labels: pa.Array, name: str) -> pa.Array | None:
    """None without a fraction. Whole numbers keep their own keys, so all batches agree."""
    if not may_be_fractional(labels.type):
        return None
    labels = decoded(labels)
    # Arrow rounds decimals correctly by way of text only.
    exact = labels.cast(pa.string()) if pa.types.is_decimal(labels.type) else labels
    floats = exact.cast(_FLOAT).to_numpy(zero_copy_only=False)
    is_fraction = np.floor(floats) < floats
    if not is_fraction.any():
        return None
    whole = _whole_numbers(pa.array(np.where(is_fraction, 0, floats)), name)
    return pc.if_else(is_fraction, floats.view(np.int64), whole)


def is_fraction_key(keys: pa.Array) -> pa.Array:
    """Among the keys of labels that are floats."""
    return pc.or_(pc.greater_equal(keys, _FRACTION_KEYS), pc.less_equal(keys, -_FRACTION_KEYS))


def from_keys(keys: pa.Array, shown: pa.DataType) -> pa.Array:
    """The labels that these keys stand for."""
    if not len(keys):
        return pa.array([], shown)
    if pa.types.is_temporal(shown):
        return keys.cast(_storage(shown)).view(shown)
    if shown == _FLOAT:
        return pc.if_else(is_fraction_key(keys), keys.view(shown), keys.cast(shown, safe=False))
    return keys.view(shown) if shown == _UINT64 else keys.cast(shown)


def plain_labels(labels: pa.Array, name: str) -> pa.Array:
    """UUIDs as text, and as integers those that a null made floats or a database made decimals."""
    if pa.types.is_dictionary(labels.type):
        words = labels.dictionary  # Arrow cannot take from string views
        words = words.cast(shown_type(words.type)) if is_bytes(words.type) else words
        labels = words.take(labels.indices)
    if isinstance(labels.type, pa.BaseExtensionType):
        labels = uuid_text(labels.storage) if is_uuid(labels.type) else labels.storage
    return _whole_numbers(labels, name) if is_float_or_decimal(labels.type) else labels


def _whole_numbers(labels: pa.Array, name: str) -> pa.Array:
    if pa.types.is_floating(labels.type):
        floats = labels.to_numpy(zero_copy_only=False)
        exact_below = 2.0 ** (np.finfo(floats.dtype).nmant + 1)
        if (large := floats[np.abs(floats) >= exact_below]).size:
            raise CrossedError(
                f"Column {name!r} holds floats such as {large[0]}, too large to tell neighbouring "
                "integer labels apart. Store the labels as nullable integers or strings."
            )
        labels = pa.array(floats.astype(np.float64), from_pandas=True)
    elif labels.type.bit_width < 128:  # Arrow casts only the wide decimals to integers
        labels = labels.cast(pa.decimal128(38, labels.type.scale))
    try:
        return labels.cast(_INT64)
    except pa.ArrowInvalid:
        odd = next(x for x in labels.drop_null().to_pylist() if x % 1 or abs(x) >= 2**63)
        raise CrossedError(
            f"Column {name!r} holds numbers such as {odd}, which are not integer labels. If it is "
            f"the response, name it as value; if it is a factor, cast it to strings, or in a "
            f"formula write factor({name}). {WIDE_TABLES}"
        ) from None


def to_pandas(labels: pa.Array | pa.ChunkedArray, *, nullable: bool = False) -> pd.Series:
    """A Series of labels whose dtype depends on their type alone, and loses nothing."""
    kind = labels.type
    plain = pa.types.is_integer(kind) or pa.types.is_boolean(kind) or kind == _FLOAT
    if pa.types.is_timestamp(kind) or (plain and not nullable):
        return labels.to_pandas()
    if is_text(kind):
        return pd.Series(labels, dtype=pd.StringDtype("pyarrow"))
    return pd.Series(pd.arrays.ArrowExtensionArray(labels))


def _storage(temporal: pa.DataType) -> pa.DataType:
    return pa.int32() if temporal.bit_width == 32 else _INT64
