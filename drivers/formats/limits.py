"""Limits on the size of files. Each is checked before memory is set aside."""

import stat
import zipfile
from pathlib import Path

from spinstop.drivers.formats.recording import FormatError
from spinstop.processing.rule.acquisition import MAX_POINTS

MIB = 1 << 20
MAX_PARAMETER_BYTES = 4 * MIB
MAX_TEXT_BYTES = 128 * MIB
MAX_LOADED_BYTES = 2048 * MIB
"""Binary data that must be held in memory."""
MAX_MAPPED_BYTES = 65_536 * MIB
"""Uncompressed NumPy arrays, which are read from the disk as they are needed."""
MAP_ABOVE_BYTES = 64 * MIB
MAX_EXPANSION = 100
"""Measured data hardly compress, so a large member that expands more than this is no measurement."""
MAX_FILES = 100_000
MAX_COLUMNS = 2 * MAX_POINTS + 2
MAX_LINES = 2 * MAX_POINTS + 10_000
MAX_RECORDS = 100_000
MAX_TITLE_LINES = 10_000

_SMALL_BYTES = 64 * MIB


def check_size(what: str, size: int, limit: int) -> None:
    """Raises FormatError, which names `what`, if its `size` in bytes is over the `limit`."""
    if size > limit:
        raise FormatError(
            f"{what} takes {-(-size // MIB):,} MiB, which is over the limit of {limit // MIB:,} MiB"
        )


def check_count(what: str, count: int, limit: int) -> None:
    """Raises FormatError if a file's `count` of `what`, such as its lines, is over the `limit`."""
    if count > limit:
        raise FormatError(f"it has more {what} than the limit of {limit:,}")


def check_points(points: int, source: str) -> int:
    """Returns the `points` of one row if they are within the limits. `source` names their parameter."""
    if points < 1:
        raise FormatError(f"the number of points, {source}, is missing or damaged")
    if points > MAX_POINTS:
        raise FormatError(f"{source} gives {points:,} points, which is over the limit of {MAX_POINTS:,}")
    return points


def checked_size(path: Path, limit: int) -> int:
    """The size of an ordinary file within the limit. Devices and pipes may never end, and are refused."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise FormatError(f"{path.name} is not an ordinary file")
    check_size(path.name, status.st_size, limit)
    return status.st_size


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of an ordinary file of at most `limit` bytes."""
    checked_size(path, limit)
    return path.read_bytes()


def check_members(members: list[zipfile.ZipInfo], limit: int) -> None:
    """Refuses archive members that would expand too far. `zipfile` never gives more than they declare."""
    what = members[0].filename if len(members) == 1 else "the archive"
    size = sum(member.file_size for member in members)
    check_size(f"once expanded, {what}", size, limit)
    if size > max(_SMALL_BYTES, MAX_EXPANSION * sum(member.compress_size for member in members)):
        raise FormatError(
            f"{what} expands to {size // MIB:,} MiB, over the limit of {MAX_EXPANSION} times its size"
        )
    for member in members:
        # The other methods decompress without a bound, whatever size the member declares.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise FormatError(f"{member.filename} is compressed by a method other than deflate")
        if member.flag_bits & 1:
            raise FormatError(f"{member.filename} is encrypted")
