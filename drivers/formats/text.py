"""Users' text as people, Windows and spreadsheets save it."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from math import isfinite
from pathlib import Path

from spinstop.drivers.formats.limits import MAX_PARAMETER_BYTES, read_bytes
from spinstop.drivers.formats.recording import FormatError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")
# Outside comments: more accents in a row than Western words have, or UTF-8's letters among them.
_NOT_WESTERN = re.compile(r"^[^#;\n]*?(?:[^\x00-\x7f]{4}|[ÂÃ][\x80-\xbf]|\ufffd)", re.M)
_BEFORE_VALUE = re.compile(r"^[\w. \t\xa0-]*+(?:=[ \t\xa0]*+)?", re.M)
_FENCE = re.compile(r"^```\w*$", re.M)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[., '’])\d{3}(?:(?P=mark)\d{3})*(?!\d)", re.A)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.A)


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with `\\n` line ends and no byte-order mark.

    A mark decides the encoding. Otherwise it is `encoding`, UTF-16 where every other byte is zero,
    UTF-8 where the bytes allow that, and lastly the Western Windows code page.
    """
    name = _stated_encoding(data, encoding)
    try:
        text = data.decode(name or "utf-8")
    except LookupError:
        raise FormatError(f"{name!r} is not a known text encoding") from None
    except ValueError:
        if name:
            raise FormatError(f"the text is damaged, or is not {name}") from None
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if _BINARY.search(text):
        raise FormatError("it is binary, where text was expected")
    return re.sub(r"\r+\n?", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n").replace("\r", "\n")


def looks_like_text(head: bytes, encoding: str | None = None) -> bool:
    """Whether `head`, the first bytes of a file, is text. It always is if an `encoding` is given."""
    if _stated_encoding(head, encoding):
        return True
    return any(head) and not _BINARY.search(head.rstrip(b"\0").decode("latin-1"))


def _stated_encoding(data: bytes, encoding: str | None = None) -> str | None:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    return marked or encoding or _unmarked_utf16(data)


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:512]
    for name, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if 2 * high.count(0) > len(high) and 8 * low.count(0) < len(low):
            return name
    return None


def read_text(path: Path, encoding: str | None = None, limit: int = MAX_PARAMETER_BYTES) -> str:
    """A file's text, as `decode` gives it. Raises FormatError or OSError."""
    data = read_bytes(path, limit)
    try:
        return decode(data, encoding)
    except FormatError as error:
        raise FormatError(f"{path.name}: {error}") from None


def read_settings(path: Path) -> str:
    """The text of a file that a person typed, and whose names and paths must come out right.

    The Western code page would garble those of another, so they are refused. No-break spaces before a
    value and a Markdown fence, which come with text that is copied from a page, are passed over.
    """
    text = read_text(path)
    garbled = _NOT_WESTERN.search(text)
    if garbled and _is_in_a_code_page(path.read_bytes()):
        number = text.count("\n", 0, garbled.start()) + 1
        raise FormatError(f"{path.name}: line {number} is in an unknown code page: save the file as UTF-8")
    return _BEFORE_VALUE.sub(lambda match: match[0].replace("\xa0", " "), _FENCE.sub("", text))


def _is_in_a_code_page(data: bytes) -> bool:
    return not _stated_encoding(data) and data.decode(errors="ignore").encode() != data


def parse_number(word: str, decimal: str = "point") -> float | None:
    """The number that a word spells with this decimal mark, or None. Thousands may be grouped."""
    mark, other = (",", ".") if decimal == "comma" else (".", ",")
    word = unicodedata.normalize("NFKC", word).strip().replace("−", "-")
    if (grouped := _GROUPED.match(word)) and grouped["mark"] != mark:
        word = grouped[0].replace(grouped["mark"], "") + word[grouped.end() :]
    if other in word:
        return None
    word = word.replace(mark, ".")
    return float(word) if _NUMBER.fullmatch(word) else None


def parse_duration_s(word: str) -> float | None:
    """The seconds that a `word` of a console's list spells, such as 20m, 5u or 1.5s, or None."""
    match = re.fullmatch(r"(.*?)\s*([mnuµμ]?)s?", word.strip(), re.S)
    value = parse_number(match[1], "comma" if "," in word else "point") if match else None
    if match is None or value is None or not isfinite(value):
        return None
    return float(f"{value * {'': 1, 'm': 1e-3, 'n': 1e-9}.get(match[2], 1e-6):.12g}")


def is_ambiguous(word: str) -> bool:
    """Whether its one mark could be a decimal one, or could group thousands."""
    return bool(_EITHER.fullmatch(word.strip()))


def decimal_mark(words: Iterable[str]) -> str | None:
    """`point` or `comma`, by the first word that can be read one way only.

    None says that words such as 1,234 are all there is to go by. A word such as 1.234 is taken to have
    a decimal point, as that is what instruments write.
    """
    doubt = False
    for word in words:
        if "," not in word and "." not in word:
            continue
        if is_ambiguous(word):
            doubt = doubt or "," in word
            continue
        fits = [mark for mark in ("point", "comma") if parse_number(word, mark) is not None]
        if len(fits) == 1:
            return fits[0]
    return None if doubt else "point"


def quote(word: object) -> str:
    """A piece of a file, short and safe enough for a one-line message."""
    text = str(word)
    return repr(text if len(text) <= 40 else text[:37] + "...")
