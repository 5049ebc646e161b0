"""Estimates, to JSON's values and back."""

from dataclasses import fields, is_dataclass
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from dask_crossed.arrays import Floats


def encode(value: object) -> object:
    """Dataclasses as dictionaries, and arrays with their shapes, which may be empty."""
    if isinstance(value, np.ndarray):
        return {"shape": value.shape, "values": value.ravel().tolist()}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if is_dataclass(value):
        return {field.name: encode(getattr(value, field.name)) for field in fields(value)}
    return value


def decode(kind: Any, saved: Any) -> Any:
    """A value of this type. Only our own types say what is built, never the file."""
    if kind == Floats:
        return np.array(saved["values"], float).reshape(saved["shape"])
    if get_origin(kind) is list:
        return [decode(get_args(kind)[0], item) for item in saved]
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(
            **{name: decode(hint, saved[name]) for name, hint in get_type_hints(kind).items()}
        )
    return saved
