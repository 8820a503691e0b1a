"""A table of numbers in text, whatever its separator, decimal mark and title rows."""

import csv
import re
from array import array
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spinstop.drivers.formats.limits import MAX_COLUMNS, MAX_LINES, MAX_TITLE_LINES, check_count
from spinstop.drivers.formats.recording import FormatError, NoTableError
from spinstop.drivers.formats.text import decimal_mark, is_ambiguous, parse_number, quote
from spinstop.processing.types import RealArray

# In the order in which they are preferred. A space stands for any run of white space.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SPACES = re.compile(r'[" \t]+')
_LINE = re.compile(r"^.*", re.M)
# Empty rows, rules and comments. A spreadsheet's error, such as #N/A, is no comment.
_PASSED_OVER = re.compile(r'[\s,;|":=+-]*+|[\s"]*+(?!#[A-Z/0]+[!?]|#N/A)[#%!].*')
_COMPLEX = re.compile(r"\(?(.+?)(?<![e +-]) ?\+?([+-]) ?([^+-]+(?:(?<=e)[+-]\d+)?)[ij]\)?", re.I)
_SEVERAL_NUMBERS = re.compile(r"[\d\s,;.eE+-]*\d\s+[-\d][\d\s,;.eE+-]*")
_LABEL = re.compile(r"\s*(?!(n/?a|null|none)\s*$)[^\W\d](\D*|\w*:?)", re.I)
_ROW_COUNT = re.compile(r"\s*[1-9]\d*\s*")
_UNIT = re.compile(r"[(\[].*[)\]]|[mnuµμ]?(s|sec|V)|a\.?u\.?|units?|-|")
_SAMPLE_LINES = 64
_SAMPLE_CHARACTERS = 1 << 18


@dataclass(frozen=True)
class Table:
    values: RealArray
    """[rows, columns]. A complex cell counts as two columns, and a column of words is NaN."""
    names: tuple[str, ...]
    """The heading of each column, or nothing."""
    titles: tuple[str, ...]
    """The lines above the numbers."""


class _Layout(NamedTuple):
    separator: str
    counts: tuple[int, ...]
    """The numbers in each cell of a row, up to the last that has any: 0, 1, or 2 if it is complex."""


def parse_table(text: str, decimal: str | None = None) -> Table:
    """Finds the table of numbers in `text`. Words below its last row are passed over.

    `decimal` is "point" or "comma" where the user has said so. A FormatError names the line at fault.
    """
    check_count("lines", text.count("\n"), MAX_LINES)
    layout = _layout(_sample(text), decimal)
    separator, width = layout.separator, sum(count or 1 for count in layout.counts)
    decimal = decimal or _decimal(text, separator)
    values, titles = array("d"), deque[str](maxlen=MAX_TITLE_LINES)
    fault = None
    for number, line in enumerate(_lines(text), 1):
        passed_over = _PASSED_OVER.fullmatch(line)
        cells = [] if passed_over else _split(line, separator)
        row = None if passed_over or (not values and _counts_columns(cells)) else _row(cells, layout, decimal)
        if row is not None:
            if fault:
                raise fault
            values.extend(row)
        elif values and not passed_over:
            fault = fault or _fault(number, cells, layout, decimal)
            if _numbers(cells[0], decimal) or _is_spoiled(cells, layout, decimal):
                raise fault
        elif not values and any(map(str.isalnum, line)):
            titles.append(line)
            spoiled = not _counts_columns(cells) and _is_spoiled(cells, layout, decimal)
            fault = _fault(number, cells, layout, decimal) if spoiled else None
    if not values:
        raise fault or _no_table(list(titles))
    return Table(
        np.frombuffer(values).reshape(-1, width), _names(list(titles), separator, width), tuple(titles)
    )


def _no_table(lines: list[str]) -> NoTableError:
    like = next(
        (f" (it has lines such as {quote(line)})" for line in lines[::-1] if re.search(r"\d", line)), ""
    )
    return NoTableError(f"it is text without a table of numbers{like}, and in no other known format")


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _split(line: str, separator: str) -> list[str]:
    """Cells without their quotes. Empty ones at the end are a spreadsheet's margin."""
    if separator == " ":
        cells = _SPACES.split(line.strip('" \t'), MAX_COLUMNS)
        check_count("columns", len(cells), MAX_COLUMNS)
        return cells
    check_count("columns", line.count(separator), MAX_COLUMNS)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except (csv.Error, StopIteration):
        return [line]
    while len(cells) > 1 and not cells[-1].strip():
        cells.pop()
    return cells or [""]


def _numbers(cell: str, decimal: str) -> tuple[float, ...]:
    """What one cell spells: nothing, a number, or the two parts of a complex one."""
    cell = cell.strip()
    if len(cell) > 100:
        return ()
    match = _COMPLEX.fullmatch(cell) if cell.endswith(("i", "j", ")")) else None
    parts = [parse_number(word, decimal) for word in ((match[1], match[2] + match[3]) if match else (cell,))]
    numbers = tuple(part for part in parts if part is not None)
    return numbers if len(numbers) == len(parts) else ()


def _row(cells: list[str], layout: _Layout, decimal: str) -> list[float] | None:
    """None where the cells do not fit the layout. Remarks may follow the last number."""
    counts = layout.counts
    if decimal == "point" and len(cells) == len(counts) == counts.count(1):
        try:
            return list(map(float, cells))
        except ValueError:
            pass
    if len(cells) < len(counts) or any(_numbers(cell, decimal) for cell in cells[len(counts) :]):
        return None
    row: list[float] = []
    for cell, count in zip(cells, counts, strict=False):
        numbers = _numbers(cell, decimal) if count else (np.nan,)
        if len(numbers) != (count or 1):
            return None
        row += numbers
    return row


def _sample(text: str) -> list[str]:
    """Some lines from well below any title, by which the layout is judged."""
    lines = deque[str](maxlen=_SAMPLE_LINES)
    characters = 0
    for number, line in enumerate(_lines(text)):
        if number > MAX_TITLE_LINES or (characters > _SAMPLE_CHARACTERS and len(lines) > 2):
            break
        characters += len(line)
        if not _PASSED_OVER.fullmatch(line):
            lines.append(line)
    return list(lines)


def _layout(sample: list[str], decimal: str | None) -> _Layout:
    """Finds the separator that makes most lines alike. Commas and spaces, which numbers hold, come last."""
    layouts = Counter(
        _Layout(separator, counts)
        for separator in _SEPARATORS
        for line in sample
        if (counts := _counts(line, separator, decimal))
    )
    most = max(layouts.values(), default=0)

    def merit(layout: _Layout) -> tuple[int, ...]:
        numbers = sum(layout.counts)
        return layout.separator not in ", " and numbers > 1, layouts[layout], -layout.counts.count(0), numbers

    best = max((layout for layout, lines in layouts.items() if 2 * lines > most), key=merit, default=None)
    if best is None or 4 * layouts[best] < len(sample) or (0 in best.counts and layouts[best] < 8):
        raise _no_table(sample)
    if best == _Layout(",", (1, 1)) and not decimal:
        _check_not_one_column(sample, layouts[best])
    return best


def _check_not_one_column(sample: list[str], rows: int) -> None:
    """Rows such as 1,52 are two columns only if the first one rises, as time does."""
    pairs = [match for line in sample if (match := re.fullmatch(r"\s*(-?\d+),\d+\s*", line))]
    if len(pairs) == rows and not all(float(a[1]) < float(b[1]) for a, b in pairwise(pairs)):
        raise _ambiguous(pairs[0][0], "or be two columns")


def _counts(line: str, separator: str, decimal: str | None) -> tuple[int, ...]:
    """How many numbers each cell holds. It is empty for prose, and for a separator that does not fit."""
    if separator == "," and decimal == "comma" and '"' not in line and ", " not in line:
        return ()
    cells = _split(line, separator)
    counts = [len(_numbers(cell, decimal or "point") or _numbers(cell, decimal or "comma")) for cell in cells]
    words = [cell[:100] for cell, count in zip(cells, counts, strict=True) if not count]
    if words and (separator == " " or any(map(_SEVERAL_NUMBERS.fullmatch, words))):
        return ()
    while counts and not counts[-1]:
        counts.pop()
    return tuple(counts)


def _decimal(text: str, separator: str) -> str:
    if "," not in text or (separator == "," and '"' not in text):
        return "point"

    def words() -> Iterator[str]:
        for line in _lines(text):
            if not _PASSED_OVER.fullmatch(line):
                yield from (cell.strip() for cell in _split(line, separator))

    mark = decimal_mark(words())
    if mark is None:
        raise _ambiguous(
            next(word for word in words() if "," in word and is_ambiguous(word)), "or group thousands"
        )
    return mark


def _ambiguous(word: str, otherwise: str) -> FormatError:
    return FormatError(
        f"{quote(word.strip())} may have a decimal comma {otherwise}: add --decimal comma or --decimal point"
    )


def _counts_columns(cells: list[str]) -> bool:
    """pandas heads unnamed columns 0, 1, 2 and so on."""
    return len(cells) > 2 and all(cell == str(index) for index, cell in enumerate(cells))


def _is_spoiled(cells: list[str], layout: _Layout, decimal: str) -> bool:
    """A row with a bad cell must not pass for a title or a footer, though a label with its value may."""
    numeric = sum(bool(_numbers(cell, decimal)) for cell in cells)
    wanted = len(layout.counts) - layout.counts.count(0)
    if not numeric or numeric < wanted - 1 or _LABEL.fullmatch(cells[0][:100]):
        return False
    return len(cells) > 1 or not _ROW_COUNT.fullmatch(cells[0])


def _fault(number: int, cells: list[str], layout: _Layout, decimal: str) -> FormatError:
    for cell, count in zip(cells, layout.counts, strict=False):
        if count and len(_numbers(cell, decimal)) != count:
            return FormatError(f"line {number}: {quote(cell.strip())} is not a number")
    if len(cells) > len(layout.counts):
        return FormatError(
            f"line {number} has a number in column {len(cells):,}, where most lines have none: "
            "numbers must be plain, without brackets or units"
        )
    return FormatError(
        f"line {number} has {len(cells):,} of {len(layout.counts):,} columns: it is truncated or damaged"
    )


def _names(titles: list[str], separator: str, width: int) -> tuple[str, ...]:
    """The headings, from the title row nearest to the numbers. A row of units may stand under them."""
    if not titles:
        return ()
    names = _headings(titles[-1], separator, width)
    if len(titles) > 1 and all(_UNIT.fullmatch(name) for name in names or _split(titles[-1], separator)):
        units = [*(names or _split(titles[-1], separator)), *[""] * width]
        above = _headings(titles[-2], separator, width)
        return tuple(f"{name} {unit}" for name, unit in zip(above, units, strict=False))
    return names


def _headings(line: str, separator: str, width: int) -> tuple[str, ...]:
    line = re.sub(r" +(?=[(\[/])|(?<=/) +", "", line[:_SAMPLE_CHARACTERS].lstrip("#%! "))
    for mark in (separator, ",", " "):
        cells = _split(line, mark)
        if len(cells) == width or (len(cells) > width and mark != " "):
            return tuple(cell.strip() for cell in cells[:width])
    return ()
