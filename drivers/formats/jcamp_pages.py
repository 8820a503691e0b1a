"""Decodes one page of JCAMP-DX data, in the plain form or in any of the standard's compressed forms.

Each line starts with an abscissa, which is not needed. Its values are plain numbers, or numbers whose sign
and first digit are one letter. The letter also says what the number is: a value (SQZ), the difference from
the last value (DIF), or how many times the last number occurs (DUP). After a line that ends in a difference,
the next line repeats the last value as a check. Source: McDonald and Wilks, Appl. Spectrosc. 42, 151 (1988).

The whole page is decoded by array operations, as a loop over its characters takes seconds for a long FID.
"""

import re

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats.recording import FormatError
from spinstop.processing.types import RealArray

_VALUE, _DIFFERENCE, _REPEAT, _SIGN, _DIGIT, _SEPARATOR, _FOREIGN = range(7)
# No writer spends more characters on one value, so a longer page is refused before memory is spent on it.
_MOST_CHARACTERS_A_VALUE = 100
# A number of at most so many digits fits into 64 bits.
_MOST_WHOLE_DIGITS = 18
_COMMA_IN_NUMBER = re.compile(r"(?<=\d),(?=\d)")


def _alphabet() -> tuple[bytes, NDArray[np.bytes_]]:
    """For each byte: its role, and the plain text that stands for it."""
    roles = np.full(256, _FOREIGN, np.uint8)
    plain = np.zeros(256, "S4")
    for role, characters, texts in (
        (_VALUE, "@ABCDEFGHIabcdefghi", [f" {digit}" for digit in (*range(10), *range(-1, -10, -1))]),
        (_DIFFERENCE, "%JKLMNOPQRjklmnopqr", [f" {digit}" for digit in (*range(10), *range(-1, -10, -1))]),
        (_REPEAT, "STUVWXYZs", [f" {digit}" for digit in range(1, 10)]),
        (_SIGN, "+-", [" +", " -"]),
        (_DIGIT, "0123456789.", list("0123456789.")),
        (_SEPARATOR, " \t\n,;", [" "] * 5),
    ):
        codes = list(characters.encode())
        roles[codes], plain[codes] = role, texts
    return roles.tobytes(), plain


_ROLES, _PLAIN = _alphabet()


def decode_page(page: str, points: int) -> RealArray:
    """The values of one `##DATA TABLE`, before they are multiplied by their factor.

    `page` is the record's text, whose first line names the variables, and `points` is the number of values
    that the header promises. A comma separates values, unless only a decimal comma gives that number.
    Raises FormatError.
    """
    if len(page) > _MOST_CHARACTERS_A_VALUE * points + 1000:
        raise _too_many(points)
    lines = "\n" + page.partition("\n")[2]
    try:
        return _decode(lines, points)
    except FormatError:
        if "." in lines or not _COMMA_IN_NUMBER.search(lines):
            raise
    return _decode(_COMMA_IN_NUMBER.sub(".", lines), points)


def _decode(lines: str, points: int) -> RealArray:
    numbers, roles, line_numbers = _numbers(lines)
    is_abscissa = np.diff(line_numbers, prepend=-1) > 0
    opens_line = np.roll(is_abscissa, 1)[~is_abscissa]
    numbers, roles, line_numbers = numbers[~is_abscissa], roles[~is_abscissa], line_numbers[~is_abscissa]
    if not len(numbers) or roles[0] != _VALUE:
        raise _damaged()

    is_repeat = roles == _REPEAT
    counts = np.ones(len(numbers))
    counts[np.flatnonzero(is_repeat) - 1] = numbers[is_repeat]
    numbers, roles, opens_line, line_numbers, counts = (
        each[~is_repeat] for each in (numbers, roles, opens_line, line_numbers, counts)
    )
    if not counts.sum() <= 2 * points + 1:
        raise _too_many(points)
    times = counts.astype(np.intp)
    is_value = roles == _VALUE
    values = _add_differences(np.repeat(numbers, times), np.repeat(is_value, times))
    if len(values) == points:  # Some writers leave out the checks.
        return values

    is_check = opens_line & is_value & np.concatenate([[False], ~is_value[:-1]])
    checks = (np.cumsum(times) - times)[is_check]
    if len(values) - len(checks) != points:
        raise FormatError(
            f"it is truncated or damaged: a page of {points:,} values has {len(values) - len(checks):,}"
        )
    # Writers round differences to whole numbers, and some end the page with a check that is always zero.
    wrong = ~np.isclose(values[checks], values[checks - 1], rtol=1e-6, atol=1) & (checks < len(values) - 1)
    if wrong.any():
        line = line_numbers[is_check][wrong.argmax()]
        raise FormatError(f"it is damaged: line {line:,} of a page does not go on from the line before it")
    return np.delete(values, checks)


def _numbers(lines: str) -> tuple[RealArray, NDArray[np.uint8], NDArray[np.intp]]:
    """Every number as it is written, with its role and the number of its line."""
    text = lines.replace("−", "-").replace("\xa0", " ").encode() + b" "
    codes, roles = np.frombuffer(text, np.uint8), np.frombuffer(bytearray(text.translate(_ROLES)), np.uint8)
    plain = _PLAIN.view(np.uint32).take(codes).view(_PLAIN.dtype)
    if (roles == _FOREIGN).any():
        raise _damaged()
    # E and e are also the compressed digits 5 and -5. They mark an exponent if a sign follows them, or if
    # the page has no other letter.
    marks = np.flatnonzero((codes | 0x20) == ord("e"))
    is_plain = len(marks) == np.count_nonzero(roles <= _REPEAT)
    exponents = marks[(roles[marks - 1] == _DIGIT) & (is_plain | (roles[marks + 1] == _SIGN))]
    exponents = np.concatenate([exponents, exponents[roles[exponents + 1] == _SIGN] + 1])
    roles[exponents], plain[exponents] = _DIGIT, codes[exponents].view("S1")

    follows_separator = np.roll(roles, 1) == _SEPARATOR
    starts = np.flatnonzero((roles <= _SIGN) | ((roles == _DIGIT) & follows_separator))
    words = plain.tobytes().translate(None, b"\0")
    are_whole = not len(exponents) and b"." not in text and _SIGN not in roles[starts]
    if are_whole and len(starts) and np.diff(starts, append=len(codes)).max() <= _MOST_WHOLE_DIGITS:
        numbers = np.fromstring(words, np.int64, sep=" ").astype(float)  # This is ten times as quick.
    else:
        try:
            numbers = np.array(words.split(), float)
        except ValueError:
            raise _damaged() from None
    roles = roles[starts]
    roles[roles > _REPEAT] = _VALUE
    return numbers, roles, np.searchsorted(np.flatnonzero(codes == ord("\n")), starts)


def _add_differences(numbers: RealArray, is_value: NDArray[np.bool_]) -> RealArray:
    """Adds each run of differences to the value that comes before it."""
    totals = np.cumsum(np.where(is_value, 0, numbers))
    last_value = np.maximum.accumulate(np.where(is_value, np.arange(len(numbers)), 0))
    return numbers[last_value] + (totals - totals[last_value])


def _damaged() -> FormatError:
    return FormatError("a page of its data is truncated or damaged")


def _too_many(points: int) -> FormatError:
    return FormatError(f"a page holds far more than the {points:,} values that the header promises")
