"""What every model shares: it is saved, and pickled, in the saved format."""

import json
from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from importlib import import_module
from typing import Any, Self

import numpy as np

from dask_crossed.errors import CrossedError, first_line, warn
from dask_crossed.sources.files import Options, Path
from dask_crossed.store import folders, packing
from dask_crossed.store.folders import Contents

_OLD_PICKLE = (
    "This model was pickled by dask_crossed 0.3.0 or earlier. Run `dask-crossed migrate FILE "
    "FOLDER` on the pickle or joblib file, and open that folder with dask_crossed.load."
)


class Storable:
    """A model. A subclass gives its `_contents`, and `loading.assemble` builds it of those."""

    def _contents(self) -> Contents:
        raise NotImplementedError

    @cached_property
    def metadata(self) -> dict[str, Any]:
        """Your own JSON values: those that the model was saved with, or else an empty dict.

        They may be changed, and they come along when the model is saved, pickled or updated.
        """
        return {}

    def save(
        self,
        path: Path,
        *,
        metadata: Mapping[str, Any] | None = None,
        storage_options: Options = None,
    ) -> None:
        """Write a folder of JSON and Parquet that `load` opens.

        An interrupted save leaves an earlier model intact.

        Parameters
        ----------
        path : str or path
            A folder or an fsspec URL: new, empty, or holding a model to be replaced.
        metadata : dict, optional
            JSON values to save in place of the model's `metadata`, such as the last day it has had.
        storage_options : dict, optional
            For the fsspec file system.
        """
        try:
            saved = _as_json(self.metadata if metadata is None else metadata)
        except CrossedError as error:
            if metadata is not None:
                raise
            # A program may have kept anything under this name before it had a meaning.
            warn(f"The model is saved without its metadata. {error}")
            saved = {}
        contents = self._contents()
        model = contents.model | ({"metadata": saved} if saved else {})
        folders.save(path, storage_options, contents._replace(model=model))

    def __reduce__(self) -> tuple[object, ...]:
        unpickle = import_module("dask_crossed.loading").unpickle  # which imports every model
        # Attributes that a user has set come along.
        public = {name: x for name, x in vars(self).items() if not name.startswith("_")}
        state = {name: x for name, x in public.items() if not hasattr(type(self), name)}
        if not isinstance(self.metadata, dict) or self.metadata:
            state["metadata"] = self.metadata
        return unpickle, packing.pack(self._contents()), state or None

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        # Only an old pickle gives no arguments. It does so before it names any private class.
        if not (args or kwargs):
            raise CrossedError(_OLD_PICKLE)
        return super().__new__(cls)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_levels" in state:  # pickle's protocols 0 and 1 go round __new__
            raise CrossedError(_OLD_PICKLE)
        vars(self).update(state)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(deepcopy(vars(self), memo))
        return twin


def _as_json(metadata: object) -> dict[str, Any]:
    """As `load` will give it back. NumPy's numbers become Python's, and tuples lists."""
    if not isinstance(metadata, Mapping):
        raise CrossedError(
            f"metadata must be a dict, not a {type(metadata).__name__}. Give each value a name."
        )
    try:
        text = json.dumps(dict(metadata), allow_nan=False, default=_plain_number)
        _check_keys(metadata)
    except (TypeError, ValueError) as error:
        raise CrossedError(
            f"metadata must be JSON values: {first_line(error)}. Use text, finite numbers, truth "
            "values, None, lists, and dicts whose keys are text. Write a date as text."
        ) from None
    return dict(json.loads(text))


def _plain_number(value: object) -> object:
    if isinstance(value, np.integer | np.floating | np.bool_):
        return value.item()
    raise TypeError(f"a {type(value).__name__} is none")


def _check_keys(value: object) -> None:
    """JSON would turn them into text, and say nothing."""
    if isinstance(value, Mapping):
        if others := [key for key in value if not isinstance(key, str)]:
            raise TypeError(f"the key {others[0]!r} is no text")
        value = list(value.values())
    for item in value if isinstance(value, list | tuple) else ():
        _check_keys(item)
