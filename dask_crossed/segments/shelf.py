"""Where the segments' models wait: the first ones in memory, and the rest in temporary files."""

import io
import pickle
from functools import cached_property
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from dask_crossed.arrays import Bytes
from dask_crossed.engine.runner import Runner
from dask_crossed.engine.scratch import Address, Scratch
from dask_crossed.store.storable import Storable

Model = TypeVar("Model", bound=Storable)


def frozen_model(model: Storable) -> Bytes:
    """For this release alone, and several times as quick as a pickle in the saved format."""
    stream = io.BytesIO()
    _Freezer(stream, pickle.HIGHEST_PROTOCOL).dump(model)
    return np.frombuffer(stream.getbuffer(), np.uint8)  # which Dask sends without a copy


class _Freezer(pickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        is_model = isinstance(value, Storable)
        return (_thawed, (type(value), vars(value))) if is_model else NotImplemented


def _thawed(kind: type[Storable], state: dict[str, object]) -> Storable:
    model = object.__new__(kind)
    vars(model).update(state)
    return model


class Shelf(Generic[Model]):
    """Models by number. One that is on disk is in memory too only while somebody holds it."""

    def __init__(self) -> None:
        self._places: dict[int, Model | Address] = {}
        self._in_use: WeakValueDictionary[int, Model] = WeakValueDictionary()
        self._n_bytes, self._is_bulky = 0, Runner.on(None).is_bulky

    def put(self, number: int, model: Model | Bytes) -> None:
        """A model stays as it is. A frozen one goes to disk if there is no more room."""
        if not isinstance(model, np.ndarray):
            self._places[number] = model
        elif not self._is_bulky(self._n_bytes + len(model)):
            self._n_bytes += len(model)
            self._places[number] = pickle.loads(model.data)
        else:
            self._places[number] = self._scratch.put_pickled(model.data)

    def get(self, number: int) -> Model:
        if not isinstance(place := self._places[number], Address):
            return place
        if (model := self._in_use.get(number)) is None:
            model = self._in_use[number] = place.read()
        return model

    @cached_property
    def _scratch(self) -> Scratch:
        return Scratch()
