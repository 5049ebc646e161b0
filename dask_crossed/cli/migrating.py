"""Reading the models in a pickle or joblib file of release 0.3.0 or earlier.

Those files name private classes, which have since changed or gone. Each is read as an inert
stand-in, and only the fields of the saved format are taken from it.
"""

import bz2
import gzip
import io
import lzma
import math
import pickle
import zlib
from collections.abc import Callable, Iterator
from pkgutil import resolve_name
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa

from dask_crossed import loading
from dask_crossed.errors import CrossedError, first_line
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.places import InProcess
from dask_crossed.levels.tables import LevelTable
from dask_crossed.sources.labels import LabelType
from dask_crossed.store import folders
from dask_crossed.store.codec import encode
from dask_crossed.store.storable import Storable
from dask_crossed.store.targets import Target

# The packages whose values the saved format needs as they are.
_REAL = {"builtins", "__builtin__", "_codecs", "collections", "numpy", "pyarrow"}
_REAL_NAMES = {("datetime", "date"), (loading.__name__, "unpickle")}
_MODELS = "CrossedFit", "Effects", "MixedFit"
# By a file's first bytes: all that joblib writes.
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x78": zlib.decompress,
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
    b"\x5d\x00\x00": lzma.decompress,
    b"\x04\x22\x4d\x18": lambda data: pa.input_stream(pa.py_buffer(data), "lz4").read(),
}


class _StandIn:
    """Takes whatever a pickle does to an object, and keeps its arguments and its fields."""

    _module: ClassVar[str] = ""
    _file: ClassVar[io.BytesIO]
    _arguments: tuple[object, ...]

    def __new__(cls, *arguments: object, **_: object) -> Self:
        made = super().__new__(cls)
        made._arguments = arguments
        return made

    def __setstate__(self, state: object) -> None:
        vars(self).update(state if isinstance(state, dict) else {"_state": state})
        if type(self).__name__ == "NumpyArrayWrapper":
            self._array = _joblib_array(self, self._file)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"

    def __call__(self, *arguments: object) -> "_StandIn":
        return _StandIn(*arguments)

    def __setitem__(self, key: str, value: object) -> None:
        vars(self)[key] = value

    def append(self, item: object) -> None:
        self._arguments += (item,)


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO) -> None:
        self._file = file
        # With no `peek` it does not read ahead, into the arrays that joblib puts between frames.
        super().__init__(SimpleNamespace(read=file.read, readline=file.readline))

    def find_class(self, module: str, name: str) -> Any:
        if name == "_reconstructor":  # how protocols 0 and 1 make an instance
            return lambda cls, *_: cls()
        is_real = module.partition(".")[0] in _REAL and name != "getattr"
        if is_real or (module, name) in _REAL_NAMES:
            return super().find_class(module, name)
        made = type(name, (_StandIn,), {"_module": module, "_file": self._file})
        return (lambda *_: made) if name == "_make_skeleton_class" else made  # cloudpickle's


def models_in(data: bytes, source: str) -> list[tuple[str, Storable]]:
    """Each model in a file, after the keys that lead to it, such as ``['fits'][0]``."""
    try:
        decompress = next((f for at, f in _DECOMPRESSORS.items() if data.startswith(at)), bytes)
        file = io.BytesIO(data := decompress(data))
        dumps = [_Reader(file).load()]
        while file.tell() < len(data):  # one file may have been dumped to several times
            dumps.append(_Reader(file).load())
    except CrossedError:
        raise
    except Exception as error:  # a damaged pickle can raise anything
        raise CrossedError(
            f"Cannot read {source} as a pickle or joblib file: {first_line(error)}. Give the whole "
            "file that pickle.dump or joblib.dump wrote."
        ) from None
    everything = dumps if dumps[1:] else dumps[0]
    found = [(path, x) for path, x in _walk(everything, set()) if _is_model(x)]
    if not found:
        raise CrossedError(f"{source} holds no model of dask_crossed. Give another file.")
    return [(path, x if isinstance(x, Storable) else _model(x, source)) for path, x in found]


def _joblib_array(wrapper: Any, file: io.BytesIO) -> Any:
    """An array's bytes follow its wrapper, after some padding whose first byte gives its length."""
    if wrapper.dtype.hasobject:
        return _Reader(file).load()
    if getattr(wrapper, "numpy_array_alignment_bytes", None):
        file.read(file.read(1)[0])
    data = file.read(math.prod(wrapper.shape) * wrapper.dtype.itemsize)
    return np.ndarray(wrapper.shape, wrapper.dtype, data, order=wrapper.order)


def _walk(value: Any, seen: set[int], path: str = "") -> Iterator[tuple[str, Any]]:
    """All that can be reached from a value, short of what is within a model."""
    is_container = isinstance(value, dict | list | tuple | _StandIn | Storable)
    if id(value) in seen or not (is_container or getattr(value, "dtype", None) == "O"):
        return
    seen.add(id(value))
    yield path, value
    if not _is_model(value):
        inner: Any = vars(value) if isinstance(value, _StandIn) else value
        inner = inner.flat if isinstance(inner, np.ndarray) else inner
        pairs = inner.items() if isinstance(inner, dict) else enumerate(inner)
        for key, item in pairs:
            yield from _walk(item, seen, f"{path}[{key!r}]")


def _is_model(value: object) -> bool:
    is_ours = isinstance(value, _StandIn) and value._module.startswith("dask_crossed.")
    return isinstance(value, Storable) or (is_ours and type(value).__name__ in _MODELS)


def _model(old: Any, source: str) -> Storable:
    if hasattr(old, "_sums"):
        manifest = {"kind": "fit", "sums": _plain(old._sums)}
    elif hasattr(old, "_estimates"):
        manifest = {"kind": "mixed", "estimates": _plain(old._estimates)}
        manifest["coefficient_names"] = getattr(old._inference, "names", None)
    else:
        manifest = {"kind": "effects", **_plain(old)}
    return loading.assemble(folders.Saved(manifest, _levels(old._levels)), f"in {source}")


def _plain(value: Any) -> Any:
    """As the saved format has it. There, fields have the names that they have in these pickles."""
    if isinstance(value, _StandIn) and not hasattr(value, "_array"):
        return {name: _plain(x) for name, x in vars(value).items() if not name.startswith("_")}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return encode(getattr(value, "_array", value), version=2)


def _levels(old: Any) -> Levels:
    tables = old.place.tables if hasattr(old, "place") else old.local
    if tables is None:  # the model was opened from a folder, and left its shards there
        files = next(x for _, x in _walk(old, set()) if type(x).__name__ == "ShardFiles")
        kind, arguments, options = files.folder.fs._arguments
        fs = resolve_name(f"{kind._module}:{kind.__name__}")(*arguments, **options)
        return folders.reopen(Target(fs, files.folder.path)).levels
    place = InProcess(
        tuple(LevelTable(t.labels, getattr(t.values, "_array", t.values), t.origin) for t in tables)
    )
    return Levels(tuple(map(_label_type, old.types)), old.widths, place)


def _label_type(old: Any) -> LabelType:
    return LabelType(old.arrow, old.top_bit, tuple(map(_label_type, old.parts)))
