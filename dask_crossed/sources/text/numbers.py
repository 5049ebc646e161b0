"""Numbers as text files spell them: with decimal commas, or with marks between thousands."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.errors import CrossedError
from dask_crossed.sources.values import MISSING_TEXT, blank_out, parse_numbers

_SPACES = " '’\u00a0\u202f"
_NUMBER_LIKE = re.compile(rf"[+\-−]?[.,]?\d[\d.,{_SPACES}]*(e[+-]?\d+)?|true|false|-?inf", re.I)


def looks_numeric(field: str) -> bool:
    """Whether a field could be a response in some spelling."""
    return bool(_NUMBER_LIKE.fullmatch(field.strip()))


def guess_decimal(text: pa.Array, sep: str, where: str) -> str | None:
    """The decimal mark that these responses prove, or None if they show none."""
    text = pc.utf8_trim_whitespace(text)
    examples = {}
    for mark, other in (".,", ",."):
        m = re.escape(mark)
        marked = _matching(text, rf"^[+\-−]?[\d{other}{_SPACES}]*{m}\d+([eE][+-]?\d+)?$")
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
    """Responses as float64, given their decimal mark."""
    if decimal == "." and not na_values:
        try:
            return text.cast(pa.float64())
        except pa.ArrowInvalid:
            pass
    text = blank_out(pc.utf8_trim_whitespace(text), (*MISSING_TEXT, *na_values))
    marks = f"[{',' if decimal == '.' else '.'}{_SPACES}]"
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

    Codes such as 007 are text. Many numbers with a few words among them are numbers, so that the
    words are reported and do not quietly make a factor.
    """
    distinct = pc.unique(pc.utf8_trim_whitespace(text)).drop_null()
    fields = set(distinct.to_pylist()) - {*MISSING_TEXT, *na_values}
    if fields and {field.lower() for field in fields} <= {"true", "false"}:
        return pa.bool_()
    numbers = sum(map(looks_numeric, fields))
    is_numeric = numbers == len(fields) or numbers > max(10, 4 * (len(fields) - numbers))
    has_codes = any(re.fullmatch(r"0[0-9]+", field) for field in fields)
    return pa.float64() if is_numeric and not has_codes else pa.large_string()
