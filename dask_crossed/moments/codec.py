"""Sums, to JSON's values and back. These names are the saved format's."""

from collections.abc import Sequence

import numpy as np

from dask_crossed.moments.sums import Degrees, FirstPass, LeaveOuts, Margin, SecondPass, Sums, Total
from dask_crossed.store.folders import Manifest
from dask_crossed.store.shards import TableFormat


def encode(value: object) -> object:
    """Dataclasses of sums as dictionaries, field by field."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, dict):
        return [list(pair) for pair in sorted(value.items())]
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    if hasattr(value, "__dataclass_fields__"):
        return {name: encode(item) for name, item in vars(value).items()}
    return value


def sums(saved: Manifest) -> Sums:
    """A fit's sums from their saved form."""
    rows, cols = (Margin(**m | {"sizes": dict(m["sizes"])}) for m in saved["first"]["margins"])
    first = FirstPass(Total(**saved["first"]["total"]), (rows, cols))
    second = saved["second"] and _second_pass(saved["second"])
    fields: Manifest = {**saved, "names": tuple(saved["names"]), "first": first, "second": second}
    return Sums(**fields)


def _second_pass(saved: Manifest) -> SecondPass:
    degrees = (
        Degrees(**d | {"leave_outs": _leave_outs(d["leave_outs"])}) for d in saved["degrees"]
    )
    fields: Manifest = {**saved, "degrees": tuple(degrees), "cells": _leave_outs(saved["cells"])}
    return SecondPass(**fields)


def _leave_outs(saved: Manifest) -> LeaveOuts:
    return LeaveOuts(np.array(saved["moments"]), saved["n_singular"])


def table_formats(columns: Sequence[str]) -> list[TableFormat]:
    """The files of the row and column tables."""
    return [TableFormat("rows", columns), TableFormat("cols", columns)]
