"""Tell quotes that enclose fields from quotes that are only text, in a file's bytes."""

import re

import numpy as np

LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_QUOTE = ord('"')
_BLOCK = 1 << 22


def quoted_spans(raw: bytes, start: int, sep: str) -> list[tuple[int, int]] | None:
    """Return the quoted fields that hold a line break, or None if any quote is out of place."""
    edges = [*sep.encode()[-1:], *b'"\r\n']
    spans: list[tuple[int, int]] = []
    if raw.find(b'"', start) < 0:
        return spans
    data, opened = np.frombuffer(raw, np.uint8), np.zeros(0, dtype=np.intp)
    for first in range(start, len(raw), _BLOCK):
        block = data[first : first + _BLOCK]
        quotes = np.append(opened, first + np.flatnonzero(block == _QUOTE))
        quotes, opened = np.split(quotes, [len(quotes) // 2 * 2])
        opens, closes = quotes[::2], quotes[1::2]
        beside = np.append(data[opens - 1], data[np.minimum(closes + 1, len(raw) - 1)])
        if not np.isin(beside, edges).all():
            return None
        breaks = first + np.flatnonzero((block == 10) | (block == 13))
        inside = quotes.searchsorted(breaks)
        crossing = np.union1d(inside[inside % 2 == 1] // 2, np.flatnonzero(opens < first))
        spans += zip(opens[crossing].tolist(), closes[crossing].tolist(), strict=True)
    return None if len(opened) else spans


def hides_rows(raw: bytes, sep: str, width: int, spans: list[tuple[int, int]]) -> bool:
    """Tell whether two stray quotes, such as ditto marks, would join two rows into one."""
    for begin, end in spans:
        starts = (
            max(raw.rfind(brk, max(at - 10_000, 0), at) for brk in (b"\n", b"\r")) + 1
            for at in (begin, end)
        )
        lines = [LINE.match(raw, start) for start in starts]
        rows = [line[0].split(sep.encode()) for line in lines if line]
        kinds = {re.sub(rb"[A-Za-z]+", b"a", re.sub(rb"\d+", b"9", row[0])) for row in rows}
        if len(kinds) == 1 and b"9" in kinds.pop() and all(len(row) >= width > 1 for row in rows):
            return True
    return False


def uses_quotes(raw: bytes, separator: str) -> bool:
    """Tell whether quotes seem meant: half the rows have a quoted field, or one is left open."""
    sep = re.escape(separator.encode())
    inside = rb'(?:^|%s)"[^"\r\n%s]+' % (sep, sep)
    closed = len(re.findall(inside + rb'(?:""[^"\r\n]*)*"(?=%s|\r|$)' % sep, raw, re.MULTILINE))
    # Files with tabs or bars are often written with no quoting at all, and others seldom are.
    left_open = separator in ",; " and re.search(inside + rb"(?=%s|\r|$)" % sep, raw, re.MULTILINE)
    return bool(left_open) or 2 * closed >= len(raw.splitlines())
