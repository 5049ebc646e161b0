"""Sums and label types, to JSON's values and back. These names are the saved format's."""

from typing import Any

import numpy as np
import pyarrow as pa

from dask_crossed.sources.labels import LabelType
from dask_crossed.sums import Degrees, FirstPass, LeaveOuts, Margin, SecondPass, Sums, Total


def encode(value: Any) -> Any:
    """Dataclasses of sums as dictionaries, field by field."""
    if isinstance(value, LabelType):
        zone = getattr(value.arrow, "tz", None)
        plain = pa.timestamp(value.arrow.unit) if zone else value.arrow
        return {"type": str(plain), "zone": zone, "top_bit": value.top_bit}
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, dict):
        return [list(pair) for pair in sorted(value.items())]
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    if hasattr(value, "__dataclass_fields__"):
        return {name: encode(item) for name, item in vars(value).items()}
    return value


def label_type(saved: dict[str, Any]) -> LabelType:
    """A label type from its saved form."""
    kind = pa.type_for_alias(saved["type"])
    zoned = pa.timestamp(kind.unit, saved["zone"]) if saved["zone"] else kind
    return LabelType(zoned, saved["top_bit"])


def sums(saved: dict[str, Any]) -> Sums:
    """A fit's sums from their saved form."""
    rows, cols = (Margin(**m | {"sizes": dict(m["sizes"])}) for m in saved["first"]["margins"])
    first = FirstPass(Total(**saved["first"]["total"]), (rows, cols))
    second = saved["second"] and _second_pass(saved["second"])
    return Sums(**saved | {"names": tuple(saved["names"]), "first": first, "second": second})


def _second_pass(saved: dict[str, Any]) -> SecondPass:
    degrees = (
        Degrees(**d | {"leave_outs": _leave_outs(d["leave_outs"])}) for d in saved["degrees"]
    )
    return SecondPass(**saved | {"degrees": tuple(degrees), "cells": _leave_outs(saved["cells"])})


def _leave_outs(saved: dict[str, Any]) -> LeaveOuts:
    return LeaveOuts(np.array(saved["moments"]), saved["n_singular"])
