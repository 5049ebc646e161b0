"""Labels that combine several columns, as ``batch:cask`` does.

Such a label is its parts as text, with colons between them. A colon or a backslash within a part
gets a backslash before it, so different parts never give the same label.
"""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.levels.index import Keys
from dask_crossed.sources.labels import LabelType, from_keys, is_bytes, is_text

_BYTES = pa.large_binary()
_PART = r"(?:[^:\\]|\\.)*"


def combined_type(parts: Sequence[LabelType]) -> LabelType:
    """The type of the combined labels."""
    if len(parts) == 1:
        return parts[0]
    has_bytes = any(is_bytes(part.arrow) and not is_text(part.arrow) for part in parts)
    return LabelType(_BYTES if has_bytes else pa.large_string(), parts=tuple(parts))


def combined_keys(keys: Sequence[Keys], types: Sequence[LabelType]) -> Keys:
    """Each record's combined label."""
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
    elif pa.types.is_date(kind) or kind in (pa.bool_(), pa.uint64()):
        text = from_keys(text, kind)
    text = text if keys.is_text else text.cast(pa.large_string()).cast(_BYTES)
    return text if keys.picks is None else text.take(keys.picks)
