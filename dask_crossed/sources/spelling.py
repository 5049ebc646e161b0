"""Labels that can be written in more than one way: whole numbers as text, and UUIDs."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.sources.buffers import all_within

# What R and databases write for a missing number.
MISSING_NUMBER = ("NA", "NULL", "\\N")
UUID = r"^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$"

# Digits stay as they are, so 007 is not 7. pandas writes 7 as 7.0, and R writes 100000 as 1e+05.
_DIGITS = r"^-?[0-9]+$"
_AS_FLOAT = r"^-?(0|[1-9][0-9]*)\.0+$"
_SCIENTIFIC = r"^-?[1-9](\.[0-9]+)?[eE]\+[01][0-9]$"
_HEX = np.frombuffer(b"0123456789abcdef", np.uint8)
_HEX_PLACES = np.delete(np.arange(36), [8, 13, 18, 23])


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
