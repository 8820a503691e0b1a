"""Zip archives: opened with one kind of error, and written as a stream."""

import io
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from spinstop.drivers.formats.limits import (
    MAX_FILES,
    MAX_LOADED_BYTES,
    MAX_MAPPED_BYTES,
    check_count,
    check_members,
    checked_size,
)
from spinstop.drivers.formats.recording import FormatError, Hints, Recording


def read(path: Path, hints: Hints) -> Recording:
    """Reads a zipped folder, or a transient file under any name."""
    from spinstop.drivers.formats import npz, opening  # Both of them use this module.

    with open_archive(path) as archive:
        is_transient_file = path.suffix.lower() == ".npz" or "transients.npy" in archive.namelist()
    if is_transient_file:
        return npz.read(path, hints)
    with TemporaryDirectory(prefix="spinstop-", ignore_cleanup_errors=True) as folder:
        _extract(path, Path(folder))
        return opening.read_folder(Path(folder), hints)


@contextmanager
def open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    """Opens the zip at `path`. Damage raises FormatError, also where it shows only while a member is read."""
    checked_size(path, MAX_MAPPED_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except FormatError:
        raise
    except (zipfile.BadZipFile, zlib.error, struct.error, EOFError, NotImplementedError, ValueError) as error:
        raise FormatError(f"the archive is truncated or damaged ({error})") from None


def _extract(path: Path, folder: Path) -> None:
    """Unpacks the archive within the limits on size, and never outside the folder."""
    with open_archive(path) as archive:
        members = archive.infolist()
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise FormatError("it is an office document: save the sheet as CSV")
        check_count("files", len(members), MAX_FILES)
        check_members(members, MAX_LOADED_BYTES)
        archive.extractall(folder)


def data_offset(path: Path, member: zipfile.ZipInfo) -> int:
    """The place in `path` at which a `member`'s bytes begin, after its local header of variable length."""
    with path.open("rb") as stream:
        stream.seek(member.header_offset + 26)
        return member.header_offset + 30 + sum(struct.unpack("<2H", stream.read(4)))


class _Collector(io.RawIOBase):
    """A file that cannot seek, and keeps what was written to it until that is drained."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: Any) -> int:
        self._pieces.append(bytes(data))
        return len(self._pieces[-1])

    def drain(self) -> list[bytes]:
        pieces, self._pieces = self._pieces, []
        return [piece for piece in pieces if piece]


def stream_archive(members: Iterable[tuple[str, Iterable[bytes]]]) -> Iterator[bytes]:
    """Yields an uncompressed zip of the `members`, each a name and its pieces, one piece at a time."""
    collector = _Collector()
    with zipfile.ZipFile(collector, "w") as archive:
        for name, pieces in members:
            member = zipfile.ZipInfo(name)
            member.external_attr = 0o644 << 16
            with archive.open(member, "w", force_zip64=True) as stream:
                for piece in pieces:
                    stream.write(piece)
                    yield from collector.drain()
    yield b"".join(collector.drain())
