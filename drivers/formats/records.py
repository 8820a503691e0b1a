"""The labelled records, `##LABEL= value`, of JCAMP-DX files and of Bruker's parameter files."""

import re
from collections.abc import Iterator, Mapping
from math import isfinite

from spinstop.drivers.formats.limits import MAX_RECORDS, check_count
from spinstop.drivers.formats.recording import FormatError
from spinstop.drivers.formats.text import parse_number, quote

Records = Mapping[str, str]

# A search for the line break is much quicker than one for the start of a line.
_LABEL = re.compile(r"\n[ \t]*+##([^=\n]*+)=")
_COMMENT = re.compile(r"\$\$.*")


def iter_records(text: str) -> Iterator[tuple[str, str]]:
    """Yields the label and the value of each record in `text`.

    Labels are in capitals, without spaces, dashes, slashes or underscores. Values are without comments.
    """
    check_count("records", text.count("##"), MAX_RECORDS)
    text = "\n" + text
    match = _LABEL.search(text)
    while match:
        following = _LABEL.search(text, match.end())
        value = text[match.end() : following.start() if following else None]
        yield re.sub(r"[\s/_-]", "", match[1]).upper(), _COMMENT.sub("", value).strip()
        match = following


def number(records: Records, label: str) -> float | None:
    """The number under this `label`, or None if it is missing or empty. Raises FormatError for a word."""
    word = records.get(label, "").partition("\n")[0]
    if not word:
        return None
    value = parse_number(word, "comma" if "," in word else "point")
    if value is None or not isfinite(value):
        raise FormatError(f"the parameter {label.lstrip('$.')} must be a number, and is {quote(word)}")
    return value


def word(records: Records, label: str) -> str:
    """A record's text in lower case, without Bruker's angle brackets."""
    return records.get(label, "").strip("<> ").lower()
