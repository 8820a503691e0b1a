"""The labelled records, `##LABEL= value`, of JCAMP-DX files and of Bruker's parameter files."""

import re
from collections.abc import Iterator, Mapping
from math import isfinite

from spinstop.drivers.formats.limits import MAX_RECORDS, check_count
from spinstop.drivers.formats.recording import FormatError
from spinstop.drivers.formats.text import parse_number, quote

Records = Mapping[str, str]

_LABEL = re.compile(r"##([^=\n#]*+)=")
_MOST_INDENT = 80
_COMMENT = re.compile(r"\$\$.*")


def iter_records(text: str) -> Iterator[tuple[str, str]]:
    """Yields the label and the value of each record in `text`.

    Labels are in capitals, without spaces, dashes, slashes or underscores. Values are without comments.
    """
    check_count("records", text.count("##"), MAX_RECORDS)
    labels = [match for match in _LABEL.finditer(text) if _begins_line(text, match.start())]
    for match, following in zip(labels, [*labels[1:], None], strict=False):
        value = text[match.end() : following.start() if following else None]
        yield re.sub(r"[\s/_-]", "", match[1]).upper(), _COMMENT.sub("", value).strip()


def _begins_line(text: str, place: int) -> bool:
    return not text[max(place - _MOST_INDENT, 0) : place].rpartition("\n")[2].strip(" \t")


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
