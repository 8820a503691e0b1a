"""Failures that the user can mend, each as one line."""

import unicodedata

from spinstop.service.client.errors import ClientError, name_fields


class CommandError(Exception):
    """A command cannot do what was asked. The message is one line that names the cause."""


def plain(text: object) -> str:
    """The text on one line, with control characters spelt out so that a terminal does not obey them."""
    return "".join(_harmless(character) for character in str(text))


def _harmless(character: str) -> str:
    if character in "\t\n\r":
        return " "
    if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in _DIRECTION_MARKS:
        return character.encode("unicode_escape").decode()
    return character


_DIRECTION_MARKS = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


def describe(error: BaseException) -> str | None:
    """One line for a failure of the input or the surroundings. None for a fault in the program."""
    if isinstance(error, CommandError | ClientError):  # Before the slow imports.
        return plain(error)
    from pydantic import ValidationError

    from spinstop.drivers.driver import InstrumentError
    from spinstop.drivers.formats.recording import FormatError
    from spinstop.processing.types import SettingError

    if isinstance(error, ValidationError):
        return plain(name_fields(error.errors()))
    if isinstance(error, OSError) and error.filename and error.strerror:
        return plain(f"{error.filename}: {error.strerror}")
    if isinstance(error, FormatError | SettingError | InstrumentError | OSError):
        return plain(error) or type(error).__name__
    return None
