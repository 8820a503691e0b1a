"""Tables to which other installed packages can add."""

from importlib.metadata import entry_points
from typing import Protocol, TypeVar


class _Named(Protocol):
    @property
    def name(self) -> str: ...


_Entry = TypeVar("_Entry", bound=_Named)


def table(group: str, *built_in: _Entry) -> dict[str, _Entry]:
    """The built-in entries and those of the entry-point `group`, by name.

    Raises ValueError if two have the same name.
    """
    entries: dict[str, _Entry] = {}
    for entry in (*built_in, *(point.load() for point in entry_points(group=group))):
        if entries.setdefault(entry.name, entry) is not entry:
            raise ValueError(f"'{entry.name}' is registered twice in {group}")
    return entries
