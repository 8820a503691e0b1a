"""A configuration file: TOML as people type and save it, also with a title, semicolons or decimal commas."""

import os
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from spinstop.drivers.formats.text import decimal_mark, read_settings

_MOST_REPAIRS = 200
_DECIMAL_COMMA = re.compile(r"(?<==)\s*([+-]?\d+,\d+(?:[eE][+-]?\d+)?)(?=\s*(?:[;#].*)?$)")
_SEMICOLON = re.compile(r"""(?P<before>(?:[^;"'#]|"(?:[^"\\]|\\.)*"|'[^']*')*);(?P<after>.*)""")


class ConfigError(OSError):
    """The configuration cannot be followed. The message is one line that names the cause."""


def read_toml(path: Path, model: type[BaseModel]) -> dict[str, Any]:
    """The file's settings for this model, not yet checked. Raises `OSError` or `FormatError`."""
    text = read_settings(path)
    try:
        settings = _parse(text, model.model_fields)
    except ValueError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from None
    anchor_paths(settings, model, path)
    return settings


def anchor_paths(table: Any, model: type[BaseModel], file: Path) -> None:
    """Makes each path in the table start from the folder of the file."""
    for name, field in model.model_fields.items() if isinstance(table, dict) else ():
        value = table.get(name)
        if isinstance(value, str) and Path in (field.annotation, *get_args(field.annotation)):
            if not value.isprintable():
                raise ConfigError(f"{name} = {value!r}: write a Windows path between single quotes")
            table[name] = str(file.absolute().parent / os.path.expanduser(value))


def explain(error: ValidationError) -> str:
    """Never quotes a value, which could be a secret."""
    causes = []
    for fault in error.errors():
        message = fault["msg"].removeprefix("Value error, ")
        message = "there is no such setting" if fault["type"] == "extra_forbidden" else message
        causes.append(f"{'.'.join(map(str, fault['loc']))}: {message}" if fault["loc"] else message)
    return "; ".join(causes)


def _parse(text: str, names: Collection[str]) -> dict[str, Any]:
    """Mends only lines that TOML refuses, and only where they can mean one thing. Raises ValueError.

    A first line that begins with one of the settings' `names` is never taken for a title.
    """
    lines = text.split("\n")
    for _ in range(_MOST_REPAIRS):
        try:
            return tomllib.loads("\n".join(lines) + "\n")
        except RecursionError:
            raise ValueError("its values are nested too deeply") from None
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"\(at line (\d+),", str(error))
            index = int(place[1]) - 1 if place else len(lines)
            mended = _mend(lines, index, names) if index < len(lines) else None
            if mended is None:
                hint = _hint(str(error), "".join(lines[index : index + 1]))
                raise ValueError(f"{error}{hint}") from None
            lines[index] = mended
    raise ValueError(f"more than {_MOST_REPAIRS} of its lines are not TOML")


def _mend(lines: list[str], index: int, names: Collection[str]) -> str | None:
    line = lines[index]
    if number := _DECIMAL_COMMA.search(line):
        if decimal_mark([number[1]]) is None:
            plain, point = number[1].replace(",", ""), number[1].replace(",", ".")
            raise ValueError(f"{number[1]} in line {index + 1} is ambiguous: write {plain} or {point}")
        return line[: number.start(1)] + number[1].replace(",", ".") + line[number.end(1) :]
    if (parts := _SEMICOLON.match(line)) and not (parts["before"].strip() and "=" in parts["after"]):
        return parts["before"]  # It ends a setting or begins a comment, and hides no second setting.
    above_all = all(not earlier.partition("#")[0].strip() for earlier in lines[:index])
    first_word = re.split(r"[\s:]", line.strip().lower())[0]
    return "" if above_all and not re.search(r"[=\[\]]", line) and first_word not in names else None


def _hint(error: str, line: str) -> str:
    if re.search("[Ee]scape|hex value", error):
        return "; write a Windows path between single quotes"
    if error.startswith("Invalid value"):
        return "; use straight quotes" if re.search("[“”„‘’]", line) else "; text goes between quotes"
    return ""
