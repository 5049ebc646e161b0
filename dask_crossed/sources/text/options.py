"""What the user says about text files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from dask.utils import parse_bytes

from dask_crossed.errors import CrossedError, check_choice

SPACES = " "
_SEPARATOR = re.compile(r"[\x01-\x7f]|[!#-/:-@^|~]{2,8}")


@dataclass(frozen=True)
class TextOptions:
    """`dask_crossed.read` documents each field."""

    sep: str | None = None
    header: bool | int | str | None = "infer"
    names: Sequence[str] | None = None
    skiprows: int | None = None
    decimal: str | None = None
    encoding: str | None = None
    compression: str | None = "infer"
    quotechar: str | None = '"'
    escapechar: str | None = "infer"
    na_values: Sequence[str] | str = ()
    na_labels: Sequence[str] | str | None = None
    numeric_labels: bool | None = None
    blocksize: int | str | None = "32MiB"

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("numeric_labels", self.numeric_labels, (None, True, False))
        if self.sep is not None and not _SEPARATOR.fullmatch(self.separator or ""):
            raise CrossedError(
                f"sep must be one ASCII character, or a few signs as in '::', not {self.sep!r}."
            )
        marks = {
            "quotechar": self.quotechar,
            "escapechar": self.escapechar != "infer" and self.escapechar,
        }
        for name, mark in marks.items():
            if mark and (len(mark) > 1 or not mark.isascii()):
                raise CrossedError(f"{name} must be one ASCII character, not {mark!r}.")
        try:
            parse_bytes(self.blocksize or 0)
        except ValueError:
            raise CrossedError(f"blocksize must be like '32MiB', not {self.blocksize!r}.") from None
        if isinstance(self.header, str):
            check_choice("header", self.header, ("infer", True, False))

    @property
    def separator(self) -> str | None:
        return {r"\s+": SPACES, r"\t": "\t", "tab": "\t"}.get(self.sep or "", self.sep)

    @property
    def missing(self) -> tuple[str, ...]:
        return _words(self.na_values)

    @property
    def missing_labels(self) -> tuple[str, ...]:
        return _words(self.na_labels or ())


def _words(given: Sequence[str] | str) -> tuple[str, ...]:
    return tuple(map(str, [given] if isinstance(given, str) else given))
