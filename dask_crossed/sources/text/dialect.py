"""How a text file writes its fields: the user's options, its numbers and its quotes."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
from dask.utils import parse_bytes

from dask_crossed.errors import CrossedError, check_choice
from dask_crossed.formula.times.texts import looks_like_date
from dask_crossed.sources.batches import MISSING_TEXT, blank_out, parse_numbers

SPACES = " "
_SEPARATOR = re.compile(r"[\x01-\x7f]|[!#-/:-@^|~]{2,8}")

_THOUSANDS_MARKS = " '’\u00a0\u202f"
_NUMBER_LIKE = re.compile(
    rf"[+\-−]?[.,]?\d[\d.,{_THOUSANDS_MARKS}]*(e[+-]?\d+)?|true|false|-?inf", re.I
)

# Takes the place of a separator of several characters, for parsers that want one.
STAND_IN = "\x1f"

_USUAL_SEPARATORS = "\t;|, :\x01"
# A column with words in it is numeric if it has more numbers than this, in all and for each word.
_MIN_NUMBERS, _NUMBERS_PER_WORD = 10, 4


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


def looks_numeric(field: str) -> bool:
    """Whether a field could be a number in some spelling."""
    return bool(_NUMBER_LIKE.fullmatch(field.strip()))


def guess_decimal(text: pa.Array, sep: str, where: str) -> str | None:
    """The decimal mark that these numbers prove, or None if they show none."""
    text = pc.utf8_trim_whitespace(text)
    examples = {}
    for mark, other in (".,", ",."):
        m = re.escape(mark)
        marked = _matching(text, rf"^[+\-−]?[\d{other}{_THOUSANDS_MARKS}]*{m}\d+([eE][+-]?\d+)?$")
        if len(marked) > len(_matching(marked, rf"^[+\-−]?[1-9]\d{{0,2}}{m}\d{{3}}$")):
            return mark
        if len(marked):
            examples[mark] = marked[0].as_py()
    # What is left looks like 1,234 or 1.234.
    for mark, other in (".,", ",."):
        if len(_matching(text, rf"^[+\-−]?\d+({re.escape(mark)}\d{{3}}){{2,}}$")):
            return other
    if not examples:
        return None
    if list(examples) == [","] and sep == ";":
        return ","
    if list(examples) == ["."] and (sep != ";" or not len(_matching(text, r"^[+\-−]?\d+$"))):
        return "."
    raise CrossedError(
        f"Cannot tell whether {next(iter(examples.values()))!r}{where} has a decimal mark or a "
        "thousands mark. Say which mark is the decimal one, with decimal=',' or decimal='.'."
    )


def read_numbers(
    text: pa.Array, name: str, where: str, decimal: str, na_values: tuple[str, ...]
) -> pa.Array:
    """Fields of numbers as float64, given their decimal mark."""
    if decimal == "." and not na_values:
        with suppress(pa.ArrowInvalid):
            return text.cast(pa.float64())
    text = blank_out(pc.utf8_trim_whitespace(text), (*MISSING_TEXT, *na_values))
    marks = f"[{',' if decimal == '.' else '.'}{_THOUSANDS_MARKS}]"
    grouped = rf"^[+\-−]?[1-9]\d{{0,2}}({marks}\d{{3}})+({re.escape(decimal)}\d*)?$"
    text = pc.if_else(
        pc.match_substring_regex(text, grouped), pc.replace_substring_regex(text, marks, ""), text
    )
    if decimal == ",":
        if len(stray := _matching(text, r"^[+\-−]?\d*\.\d+$")):
            raise CrossedError(
                f"Column {name!r}{where} is read with decimal commas, but holds "
                f"{stray[0].as_py()!r}. Use one decimal mark throughout, and name it with decimal=."
            )
        text = pc.replace_substring_regex(text, r"^([+\-−]?\d*),(\d*([eE][+-]?\d+)?)$", r"\1.\2")
    return parse_numbers(text, name, where)


def _matching(text: pa.Array, pattern: str) -> pa.Array:
    return text.filter(pc.match_substring_regex(text, pattern))


def covariate_type(text: pa.Array, na_values: tuple[str, ...]) -> pa.DataType:
    """What a column of a text file holds, from its first fields.

    Codes such as 007 are text, as is 31.01.2024. Many numbers with a few words among them are
    numbers, so that the words are reported and do not quietly make a factor.
    """
    distinct = pc.unique(pc.utf8_trim_whitespace(text)).drop_null()
    fields = set(distinct.to_pylist()) - {*MISSING_TEXT, *na_values}
    if fields and {field.lower() for field in fields} <= {"true", "false"}:
        return pa.bool_()
    numbers = sum(looks_numeric(field) and not looks_like_date(field) for field in fields)
    words = len(fields) - numbers
    is_numeric = not words or numbers > max(_MIN_NUMBERS, _NUMBERS_PER_WORD * words)
    has_codes = any(re.fullmatch(r"0[0-9]+", field) for field in fields)
    return pa.float64() if is_numeric and not has_codes else pa.large_string()


def has_escapes(block: bytes, quote: str | None, sep: str | None) -> bool:
    """Whether some quoted field makes sense only if a backslash escapes its quotes."""
    if not quote or b"\\" + quote.encode() not in block:
        return False
    q = re.escape(quote).encode()
    ends = re.escape(sep or _USUAL_SEPARATORS).encode() + rb"\r\n"
    start, stop = rb"(?<![^%b])%b" % (ends, q), rb"%b(?![^%b])" % (q, ends)
    doubled = re.compile(start + rb"(?:[^%b\n]|%b%b)*+" % (q, q, q) + stop)
    escaped = re.compile(start + rb"(?:[^%b\\\n]|\\.)*+" % q + stop)
    # A field that ends in a backslash, as a Windows folder may, is whole by the usual rule.
    return any(
        b"\\" + quote.encode() in found[0][:-1] and not doubled.match(block, found.start())
        for found in escaped.finditer(block)
    )


def unescaped(block: bytes, quote: str, escape: str) -> bytes:
    r"""With the quotes within quoted fields doubled. Elsewhere the mark stays, as in \N."""
    q, e = re.escape(quote).encode(), re.escape(escape).encode()
    pair = re.compile(e + rb"([%b%b])" % (q, e))
    mark = quote.encode()

    def plain(field: re.Match[bytes]) -> bytes:
        return pair.sub(lambda found: found[1] * (1 + (found[1] == mark)), field[0])

    if escape == quote or escape.encode() not in block:
        return block
    return re.sub(rb"(?s)%b(?:[^%b%b]|%b.)*+%b" % (q, q, e, e, q), plain, block)


def swallowed_line(block: bytes, n_records: int, sep: str, quote: str, width: int) -> bytes | None:
    """A whole record that lies within what was read as a quoted field, if there is one.

    That happens when one stray quote opens a field and another, lines later, closes it.
    """
    if quote.encode() not in block or block.count(b"\n") <= n_records:
        return None
    q, s = re.escape(quote).encode(), re.escape(sep).encode()
    for field in re.finditer(rb"(?<![^%b\n])%b(?:[^%b]|%b%b)*+%b" % (s, q, q, q, q, q), block):
        if b"\n" in field[0]:
            start = block.rfind(b"\n", 0, field.start()) + 1
            stop = block.find(b"\n", field.end())
            lines = block[start : stop if stop >= 0 else None].splitlines()
            if all(line.count(sep.encode()) == width - 1 for line in lines):
                return lines[0]
    return None
