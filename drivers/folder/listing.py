"""Which files under the watched folder may be blocks, and whether they have changed."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatch
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

from spinstop.drivers.formats import folders

Stamp = tuple[tuple[int, int], ...]
"""The size and the time of change, in nanoseconds, of a data file and then of its parameter files."""

# The Spinsolve software saves under year/month/day/experiment.
_DEEPEST = 5
_UNFINISHED_NAME = re.compile(r"^[.~]|^pdata$|\.(tmp|temp|part|partial)$", re.I)
# Vendors give these names to the data of one experiment, which they may save in several forms.
_VENDOR_NAME = re.compile(r"fid|ser|(data|fid|nmr_fid)\.\w+", re.I)
_TEXT_SUFFIXES = (".csv", ".tsv", ".dat", ".asc", ".dps", ".txt")
_FINGERPRINT_BYTES = 1 << 16
# Bruker pads a row with up to 1,020 zero bytes.
_EMPTY_END = bytes(1024)


class Source(NamedTuple):
    """One file that may hold a block."""

    key: str
    """It is the same for all forms in which one block is saved, such as `7/data.1d` and `7/data.csv`."""
    name: str
    """The path below the watched folder."""
    path: Path
    parameters: list[Path]
    stamp: Stamp


def list_sources(root: Path, pattern: str) -> list[Source]:
    """The data files under `root` that match `pattern`, in the order of their numbers.

    Raises OSError if `root` itself cannot be listed.
    """
    sources: dict[str, Source] = {}
    for path, parameters in _data_files(root, 0):
        name = path.relative_to(root).as_posix()
        is_experiment = _VENDOR_NAME.fullmatch(path.name) and (parameters or path.parent != root)
        key = name.rpartition("/")[0] + "/" if is_experiment else name.rpartition(".")[0]
        if key not in sources and fnmatch(name, pattern):
            with suppress(OSError):  # It may have been renamed since the folder was listed.
                sources[key] = Source(key, name, path, parameters, stamp_of(path, *parameters))
    return sorted(sources.values(), key=lambda source: folders.natural_order(source.name))


def _data_files(folder: Path, depth: int) -> Iterator[tuple[Path, list[Path]]]:
    """Yields each data file with its parameter files. Within a folder, preferred formats come first."""
    with os.scandir(folder) as scan:
        entries = [entry for entry in scan if not _UNFINISHED_NAME.search(entry.name)]
    parameters = sorted(Path(entry) for entry in entries if entry.name.lower() in folders.PARAMETER_FILES)
    files = [Path(entry) for entry in entries if entry.is_file() and _may_be_data(entry.name)]
    if parameters:  # The other files of an experiment are its exports and its logs.
        files = folders.most_preferred(files)
    for path in sorted(files, key=lambda path: folders.preference(path.name)):
        yield path, parameters
    for entry in entries if depth < _DEEPEST else ():
        with suppress(OSError):
            if entry.is_dir(follow_symlinks=False):
                yield from _data_files(Path(entry), depth + 1)


def _may_be_data(name: str) -> bool:
    return folders.is_data_name(name) or name.lower().endswith(".zip")


def stamp_of(*paths: Path) -> Stamp:
    """The stamp of these files. Raises OSError."""
    return tuple((status.st_size, status.st_mtime_ns) for status in map(os.stat, paths))


def fingerprint(path: Path) -> str:
    """Recognises a copy of the file by its size and its beginning, without decoding it. Raises OSError."""
    with path.open("rb") as stream:
        head = stream.read(_FINGERPRINT_BYTES)
    return f"{path.stat().st_size}:{blake2b(head, digest_size=8).hexdigest()}"


def may_be_cut_short(source: Source) -> bool:
    """Whether the block could be unfinished although it can be read. Raises OSError.

    A table of text does not state its length, and a file that was given its full size first ends in zeros.
    A whole parameter file ends with a line break, and Bruker's with ##END=.
    """
    if source.path.suffix.lower() in _TEXT_SUFFIXES or _end_of(source.path) == _EMPTY_END:
        return True
    ends = {path.name.lower(): _end_of(path) for path in source.parameters}
    return not all(
        b"##END=" in end if name in ("acqus", "acqu2s") else name == "acqu" or end.endswith(b"\n")
        for name, end in ends.items()
    )


def _end_of(path: Path) -> bytes:
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - len(_EMPTY_END), 0))
        return stream.read()
