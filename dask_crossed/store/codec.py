"""Dataclasses of figures, to JSON's values and back. Their fields' names are the saved format's."""

from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from dask_crossed.arrays import Floats


def encode(value: object, version: int) -> object:
    """From format version 2 on, an array has its shape beside it, since it may be empty."""
    if isinstance(value, np.ndarray):
        if version == 1:
            return value.tolist()
        return {"shape": value.shape, "values": value.ravel().tolist()}
    if isinstance(value, dict) and any(isinstance(key, int) for key in value):
        return sorted(map(list, value.items()))  # JSON's keys are text
    if isinstance(value, list | tuple):
        return [encode(item, version) for item in value]
    if is_dataclass(value):
        # A field that a later version brought has the default None, and is left out while it is.
        items = ((field, getattr(value, field.name)) for field in fields(value))
        return {
            f.name: encode(x, version) for f, x in items if not (x is None and f.default is None)
        }
    return value


def decode(kind: Any, saved: Any) -> Any:
    """A value of this type. Only our own types say what is built, never the file."""
    container, parts = get_origin(kind), get_args(kind)
    if kind == Floats:
        is_shaped = isinstance(saved, dict)
        return np.array(np.reshape(saved["values"], saved["shape"]) if is_shaped else saved, float)
    if container is UnionType:  # with None
        return None if saved is None else decode(parts[0], saved)
    if container in (list, tuple):
        return container(decode(parts[0], item) for item in saved)
    if container is dict:
        return dict(saved)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(
            **{name: decode(hint, saved[name]) for name, hint in hints.items() if name in saved}
        )
    return saved
