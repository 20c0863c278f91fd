"""Read a protocol's file, as people's editors save it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from perrmodels._errors import DataError
from perrmodels.files._encoding import as_utf8

_NAME = 'Put a name that has spaces or accents in quotes, as in "Kidney injury" = ...'
# How to correct the errors whose cause the parser's own words show.
_BY_ERROR = {
    "Unescaped|hex value|Escaped": "In a path, write / in place of each backslash, or put the "
    "path in single quotes.",
    "Cannot (overwrite|declare)|Duplicate": "A key or a section may be given only once.",
}
# For other errors: what the line may look like, and the advice. The first that fits is given.
_BY_LINE = {
    "[\u2018\u2019\u201c\u201d\u201e]": "Use straight quotes, not those of a word processor.",
    "[\u00a0\u202f\u200b]": "It has a non-breaking space. Type an ordinary one.",
    r"""(^|[{,])\s*([^\s"'={,]+\s+[^\s="'{,]+|[^"'={,]*[^\x00-\x7f])[^="'{,]*=""": _NAME,
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"=\s*\d+[/.]\d+[/.]\d+": "Write a date as 2010-01-31.",
    r"=\s*\d+,\d": "Write a number with a decimal point, and with no separator of thousands.",
    r"[=\[,]\s*(?!true\b|false\b)([A-Za-z]|0\d)[^=]*$": "Put text and codes in quotes.",
}


def read_toml(path: Path) -> dict[str, Any]:
    """Parse the file, or say which line is at fault."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no protocol file {path}.")
    try:
        lines = re.split(r"\r\n?|\n", as_utf8(path.read_bytes(), None, path.name).decode())
    except DataError:
        raise DataError(f"{path.name} cannot be read as text. Save it again as UTF-8.") from None
    try:
        return tomllib.loads("\n".join(lines))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        fault = f"{path.name} is not valid TOML: {error}."
        if place := re.search(r"line (\d+)", str(error)):
            line = lines[int(place[1]) - 1].strip()
            advice = [words for form, words in _BY_ERROR.items() if re.search(form, str(error))]
            advice += [words for form, words in _BY_LINE.items() if re.search(form, line)]
            fault = "\n".join([f"{fault} The line is:", line[:200], *advice[:1]])
        raise DataError(fault) from None
