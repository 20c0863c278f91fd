"""Settle a text file's encoding, and give its content in UTF-8."""

import codecs
import re
from itertools import islice

from perrmodels._errors import DataError, warn

_CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257)]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The accented letters of French, German, Spanish, Portuguese, Italian and the Nordic languages.
_WESTERN = ("àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíñóúü¿¡", "áàâãçéêíóôõúº", "àèéìòù", "åäæéöø")
_SIGNS = "\u00a0\u00ad°µ§£€«»®©™±²½·•…‰†‡\u2013\u2014\u2018\u2019\u201c\u201d\u201e"
# These bytes are letters in other code pages. They count as symbols after a unit, or when no letter
# is next to them.
_LONE_SIGNS = re.compile(
    rb"(?<=[m\d])[\xb3\xb9](?![a-z])|(?<![A-Za-z])[\xbc\xbe\xd7\xf7](?![A-Za-z])"
)
_BLOCK = 1 << 20


def as_utf8(raw: bytes, encoding: str | None, name: str) -> bytes:
    """Return the text without any byte-order mark, and refuse what is not text."""
    if encoding is None:
        encoding = next((found for mark, found in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and not _is_utf8(raw):
        encoding = _code_page(raw, name)
    if encoding is not None:
        try:
            raw = raw.decode(known_encoding(encoding)).encode()
        except UnicodeError as error:
            raise DataError(f"{name} is not {encoding} text: {error}. Check encoding=.") from error
    if b"\0" in raw:
        raise DataError(f"{name} is not a text file. Give it the extension of its real format.")
    while raw.startswith(codecs.BOM_UTF8):
        raw = raw[3:]
    return raw.removesuffix(b"\x1a")


def known_encoding(encoding: str) -> str:
    """Return an encoding's standard name."""
    try:
        b"a".decode(encoding, "ignore")
        return codecs.lookup(encoding).name
    except (LookupError, TypeError) as error:
        raise DataError(f"encoding={encoding!r} is not one that Python knows.") from error


def _is_utf8(raw: bytes) -> bool:
    if raw.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for first in range(0, len(raw), _BLOCK):
            decoder.decode(raw[first : first + _BLOCK], final=first + _BLOCK >= len(raw))
    except UnicodeError:
        return False
    return True


def _code_page(raw: bytes, name: str) -> str:
    runs = list(islice(re.finditer(rb"[\x80-\xff]+", raw), 2000))
    marks = [run[0] for run in runs if len(run[0]) > 1 or not _LONE_SIGNS.match(raw, run.start())]
    page = "cp1252" if _is_western(marks) else None
    if page is None:
        from charset_normalizer import from_bytes

        around = b" ".join(raw[max(run.start() - 20, 0) : run.end() + 20] for run in runs)
        sample = raw if len(raw) < _BLOCK else around
        guesses = list(from_bytes(sample, cp_isolation=_CODE_PAGES, preemptive_behaviour=False))
        # A few accented letters fit many code pages equally; the Western one is the likeliest.
        least = min((guess.chaos for guess in guesses), default=0)
        best = [p for guess in guesses if guess.chaos <= least for p in guess.could_be_from_charset]
        page = "cp1252" if "cp1252" in best else next(iter(best), None)
    if page is None and _are_legible(marks):
        # charset_normalizer finds no encoding for a table that is full of symbols.
        page = "cp1252"
    if page is None or b"\0" in raw:
        raise DataError(f"{name} is not UTF-8 or Windows text. If it is text, give encoding=.")
    warn(f"{name} is not UTF-8, and was read as {page}. If letters look wrong, give encoding=.")
    return page


def _are_legible(runs: list[bytes]) -> bool:
    """Tell whether these could be Western letters and signs, which come a few at a time."""
    return all(len(run) <= 3 and "\ufffd" not in run.decode("cp1252", "replace") for run in runs)


def _is_western(runs: list[bytes]) -> bool:
    """Tell whether these are one Western language's accents, which detection often misses."""
    letters = set(b"".join(runs).decode("cp1252", "replace").lower()) - set(_SIGNS)
    return _are_legible(runs) and any(letters <= set(alphabet) for alphabet in _WESTERN)
