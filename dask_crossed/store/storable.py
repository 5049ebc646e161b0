"""What every model shares: it is saved, and pickled, in the saved format."""

from copy import deepcopy
from importlib import import_module
from typing import Any, Self

from dask_crossed.errors import CrossedError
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

    def save(self, path: Path, *, storage_options: Options = None) -> None:
        """Write a folder of JSON and Parquet that `load` opens.

        An interrupted save leaves an earlier model intact.

        Parameters
        ----------
        path : str or path
            A folder or an fsspec URL: new, empty, or holding a model to be replaced.
        storage_options : dict, optional
            For the fsspec file system.
        """
        folders.save(path, storage_options, self._contents())

    def __reduce__(self) -> tuple[object, ...]:
        unpickle = import_module("dask_crossed.loading").unpickle  # which imports every model
        # Attributes that a user has set come along.
        public = {name: x for name, x in vars(self).items() if not name.startswith("_")}
        state = {name: x for name, x in public.items() if not hasattr(type(self), name)}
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
