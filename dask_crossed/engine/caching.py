"""Keeping Numba's cache in step with the source.

Numba watches only the file that holds a kernel, though helpers and constants from other files are
compiled into it. So a kernel's name, which names its cache files, carries a hash of them all.
"""

import hashlib
import re
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path

_PACKAGE = __name__.partition(".")[0]
_IMPORT = re.compile(rf"^from ({_PACKAGE}[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_MARK = "_source_"


def cache_name(module: str, name: str) -> str:
    """The name under which to compile a function of this module."""
    return f"{name}{_MARK}{_stamp_and_sweep(module)}"


@cache
def _stamp_and_sweep(module: str) -> str:
    """The module's stamp. What was compiled under other stamps is removed."""
    stamp = _stamp(module)
    *folders, stem = module.split(".")[1:]
    with suppress(OSError):
        for path in Path(str(files(_PACKAGE)), *folders).glob(f"__pycache__/{stem}.*.nb[ci]"):
            if _MARK + stamp not in path.name:
                path.unlink()
    return stamp


@cache
def _stamp(module: str) -> str:
    """A hash of a module and of all that it imports from the package."""
    file = files(_PACKAGE).joinpath("/".join(module.split(".")[1:]) + ".py")
    if not file.is_file():
        return ""
    source = file.read_text(encoding="utf-8")
    imported = [
        name
        for parent, names in _IMPORT.findall(source)
        for name in (parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names)))
    ]
    return hashlib.sha256((source + "".join(map(_stamp, imported))).encode()).hexdigest()[:12]
