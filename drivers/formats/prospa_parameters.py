"""Prospa's parameter lists, such as `acqu.par`: one `name = value` a line. Nothing is evaluated."""

import re
from collections.abc import Mapping
from math import isfinite
from pathlib import Path

from spinstop.drivers.formats.recording import NO_HINTS, FormatError, Hints
from spinstop.drivers.formats.text import decimal_mark, is_ambiguous, parse_number, quote, read_text

Parameters = Mapping[str, float | str]

# A spreadsheet turns the equals sign into a separator of its own, or sets one on each side of it.
_LINE = re.compile(r'"?(\w+)"?(?:[\s;]*+=[\s;]*+| *+[;\t]\s*+)(.*)')
_STRING = re.compile(r'["“](.*)["”]')


def parse_parameters(text: str, decimal: str | None = None) -> dict[str, float | str]:
    """The values in `text`: numbers as floats, strings without quotes, and expressions as they are written.

    Other lines are passed over. Of a repeated name the last value counts, as it does in Prospa.
    """
    words = {}
    for line in text.split("\n"):
        line = line.strip().rstrip(";,\t ")
        if line.startswith('"') and line.endswith('"') and "=" in line.split('"')[1]:
            line = line[1:-1].replace('""', '"')
        if match := _LINE.fullmatch(line):
            value = match[2]
            words[match[1]] = value if _STRING.fullmatch(value) else value.split("#")[0].rstrip("; \t")
    likely = decimal_mark(word.removesuffix("d") for word in words.values())
    return {name: _value(word, decimal, likely) for name, word in words.items()}


def _value(word: str, decimal: str | None, likely: str | None) -> float | str:
    """Prospa never groups thousands, so only the user can say that 1,024 does."""
    if string := _STRING.fullmatch(word):
        return string[1]
    digits = word.removesuffix("d")
    if not decimal and is_ambiguous(digits):
        if "," in digits and likely != "comma":
            return word
        return float(digits.replace(",", "."))
    for mark in (decimal or likely or "point", "point", "comma"):
        if (value := parse_number(digits, mark)) is not None:
            return value
    return word


def read_parameters(path: Path, hints: Hints = NO_HINTS) -> dict[str, float | str]:
    """The parameters in the file at `path`. The `hints` may give its encoding and its decimal mark."""
    return parse_parameters(read_text(path, hints.encoding), hints.decimal)


def format_parameters(parameters: Parameters) -> bytes:
    """The `parameters` as a file with Windows line ends.

    In strings, any character that Prospa would act on, such as a quote or a dollar sign, is replaced.
    """
    return "".join(f"{name} = {_word(value)}\r\n" for name, value in parameters.items()).encode("ascii")


def _word(value: float | str) -> str:
    return '"' + re.sub(r'[^ -~]|["$\\]', "_", value) + '"' if isinstance(value, str) else f"{value:.15g}"


def number(parameters: Parameters, *names: str) -> float | None:
    """The value of the first of these names that is there. Raises FormatError if that is no number."""
    for name in names:
        if name not in parameters:
            continue
        value = parameters[name]
        if isinstance(value, str) and "," in value and parse_number(value.removesuffix("d")) is not None:
            raise FormatError(
                f"{name} = {quote(value)} may have a decimal comma or a thousands separator: "
                "add --decimal comma or --decimal point"
            )
        found = parse_number(value.removesuffix("d")) if isinstance(value, str) else value
        if found is None or not isfinite(found):
            raise FormatError(f"the parameter {name} must be a number, and is {quote(value)}")
        return found
    return None


def optional_number(parameters: Parameters, name: str) -> float | None:
    """As `number`, for a value that the analysis can do without, so that a word in its place does no harm."""
    try:
        return number(parameters, name)
    except FormatError:
        return None


def count(parameters: Parameters, *names: str) -> int | None:
    """As `number`, for a value that must be a whole number and not negative."""
    value = number(parameters, *names)
    if value is not None and (value < 0 or value != int(value)):
        raise FormatError(f"the parameter {names[0]} must be a whole number, and is {value:g}")
    return None if value is None else int(value)


def is_on(parameters: Parameters, name: str) -> bool:
    """Whether the switch of this `name` is there, and is on."""
    return str(parameters.get(name, "")).strip().lower() in ("yes", "true", "on", "1.0", "1")
