"""Telling a text file's title, its header and its first record apart."""

from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import ROLES, Wanted
from dask_crossed.sources.text.numbers import looks_numeric
from dask_crossed.sources.text.options import TextOptions
from dask_crossed.sources.text.separators import Line, is_word, n_needed, names_all

# How many lines of a title may look like records.
_TITLE_LINES = 2


def top_line(table: list[Line], width: int, wanted: Wanted, options: TextOptions) -> int:
    """Which line is the header or the first record, below any title."""
    full = [i for i, line in enumerate(table) if len(line.fields) == width]
    if options.header in ("infer", True):
        # A label may equal a column's name, so the search for names must not pass many records.
        records = [
            i for i in full if all(table[i].fields) and any(map(looks_numeric, table[i].fields))
        ]
        allowed = _TITLE_LINES if len({column.name for column in wanted} - {None}) != 1 else 0
        for i, line in enumerate(table[: records[allowed] + 1 if len(records) > allowed else None]):
            if names_all(line, wanted) and len(line.fields) >= width - 1:
                return i
    if full[0] and not all(map(is_word, table[full[0]].fields)):
        # Above records, a line that ends in a number is a broken record, to be reported.
        above = table[full[0] - 1].fields
        if len(above) > 1 and looks_numeric(above[-1]):
            return full[0] - 1
    # A spreadsheet pads its title with empty fields, to the table's width.
    for i in full:
        fields = [field for field in table[i].fields if field.strip()]
        above_words = any(all(map(is_word, line.fields)) for line in table[i + 1 : i + 4])
        enough = n_needed(wanted) if above_words else 2
        if len(fields) >= enough or any(map(looks_numeric, fields)):
            return i
    return full[0]


def is_header(top: Line, body: list[Line], wanted: Wanted, options: TextOptions, path: str) -> bool:
    """Whether the top line names the columns. Where that is in doubt, the user must say."""
    if options.header != "infer":
        return options.header is not None and options.header is not False
    if names_all(top, wanted):
        return True
    records = (line.fields for line in body if len(line.fields) == len(top.fields))
    columns = list(zip(top.fields, zip(*records, strict=True), strict=False))
    numeric = [
        field
        for field, column in columns
        if any(map(looks_numeric, column)) and 2 * sum(map(is_word, column)) < len(column)
    ]
    if n_needed(wanted) < len(ROLES) and len(top.fields) < len(ROLES):
        if not options.names and not numeric:
            raise CrossedError(
                f"The first line of {path}, {top.fields}, does not name the columns "
                f"{[column.name for column in wanted]}. Name the columns that it has, or say that "
                "it has no header."
            )
        return any(map(is_word, numeric))
    if not numeric:
        return not any(map(looks_numeric, top.fields))
    over_words = is_word(numeric[-1]) and numeric[-1].strip() not in options.missing
    like_record = any(map(looks_numeric, numeric)) or any(f and f in col for f, col in columns)
    numbered = [field.strip() for field in top.fields] == list(map(str, range(len(top.fields))))
    if numbered or (over_words and like_record):
        raise CrossedError(
            f"The first line of {path}, {top.fields}, may be a record or the column names. Say "
            "which, with header=False or header=True."
        )
    return over_words
