"""Quotes that do not follow the rule of doubling: escaped ones, and stray ones."""

import re

# Takes the place of a separator of several characters, for parsers that want one.
STAND_IN = "\x1f"

_USUAL_SEPARATORS = "\t;|, :\x01"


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
