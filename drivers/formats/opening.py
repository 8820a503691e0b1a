"""Finds out what a path holds, and calls its reader."""

import re
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spinstop.drivers.formats import folders
from spinstop.drivers.formats.arrays import other_sign
from spinstop.drivers.formats.limits import MAX_LOADED_BYTES, MAX_MAPPED_BYTES, check_size, checked_size
from spinstop.drivers.formats.recording import NO_HINTS, FormatError, Hints, NoTableError, Recording
from spinstop.drivers.formats.text import looks_like_text, quote


class _Format(NamedTuple):
    module: str
    """It has a function `read(path, hints)`, and is imported on first use."""
    starts: tuple[bytes, ...]
    """What its files begin with."""
    suffixes: tuple[str, ...]


_PROSPA = _Format("prospa_folder", (b"SORPATAD",), (".1d", ".2d", ".3d", ".4d"))
_FORMATS = (
    _PROSPA,
    _Format("npy", (b"\x93NUMPY",), (".npy",)),
    _Format("tecmag", (b"TNT1.",), (".tnt",)),
    _Format("jeol", (b"JEOL.NMR", b"RMN.LOEJ"), (".jdf",)),
    _Format("nmrpipe", (b"\0\0\0\0\xef\xeenO{\x14\x16@", b"\0\0\0\0On\xee\xef@\x16\x14{"), ()),
    _Format("npz", (), (".npz",)),
    _Format("archive", (b"PK\x03\x04", b"PK\x05\x06"), ()),
    _Format("jcamp", (), (".dx", ".jdx", ".jcamp", ".jcm")),
)
_KNOWN = "a transient file, Prospa, Spinsolve, Bruker, Varian, Tecmag, JEOL, JCAMP-DX, NMRPipe, npy or text"
_HEAD_BYTES = 4096
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
"""What an .xls file begins with."""


def read_recording(path: str | Path, hints: Hints = NO_HINTS) -> Recording:
    """Opens `path`: a data file, an experiment's folder, any other file in that folder, or a zip of it.

    `hints` supply or override what the file says. Raises FormatError, whose message names the path.
    """
    path = Path(path)
    try:
        return _read_with(_read_path, path, hints)
    except FormatError as error:
        raise FormatError(f"{path}: {error}") from None
    except OSError as error:
        other = f"{Path(error.filename).name}: " if error.filename not in (None, str(path)) else ""
        raise FormatError(f"{path}: {other}{error.strerror or error}") from None


def read_block(path: Path, hints: Hints) -> Recording:
    """Reads the one data file at `path`, as a part of a series that is still growing.

    Raises OSError, or FormatError with a message that does not name the path.
    """
    if path.suffix.lower() not in _PROSPA.suffixes:
        return _read_with(_read_file, path, hints)
    from spinstop.drivers.formats.prospa_folder import read_numbered

    return _read_with(read_numbered, path, hints)


def _read_with(reader: Callable[[Path, Hints], Recording], path: Path, hints: Hints) -> Recording:
    try:
        with np.errstate(all="ignore"):  # NaN and infinity are judged later, transient by transient.
            recording = reader(path, hints)
        return _conjugated(recording) if hints.conjugate else recording
    except MemoryError:
        raise FormatError("there is not enough memory to read it") from None


def _read_path(path: Path, hints: Hints) -> Recording:
    path.stat()
    experiment = folders.experiment_around(path)
    if path.is_dir():
        return read_folder(
            experiment if experiment and "pdata" in path.absolute().parts[-2:] else path, hints
        )
    if experiment is None or _stands_alone(path):
        return _read_file(path, hints)
    if folders.is_data_name(path.name) and path.parent.samefile(experiment):
        try:
            return _read_file(path, hints)
        except NoTableError:
            if path.stem.lower() == "data":
                raise
    return read_folder(experiment, hints)


def _stands_alone(path: Path) -> bool:
    """Whether the file holds data, whatever else lies in its folder."""
    if path.suffix.lower() in (".zip", ".npz", ".npy", ".tnt", ".jdf"):
        return True
    return not folders.is_spectrum(path.name) and path.is_file() and _head(path).startswith(_PROSPA.starts)


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(_HEAD_BYTES)


def read_folder(folder: Path, hints: Hints) -> Recording:
    """Reads the one recording in a `folder`, or its series of them. Errors do not name the folder."""
    files = folders.data_files(folder)
    if not files:
        raise FormatError(f"the folder holds no time-domain data: {_KNOWN}")
    return _read_file(files[0], hints) if len(files) == 1 else _read_series(folder, files, hints)


def _read_series(folder: Path, files: list[Path], hints: Hints) -> Recording:
    """Reads numbered files or experiments, each of which is one transient: the mean of its scans."""
    names = [str(file.relative_to(folder)) for file in files]
    several = f"it holds several recordings ({quote(', '.join(names))})"
    if len({re.sub(r"\d+", "", name) for name in names}) > 1:
        raise FormatError(f"{several}: name one of them")
    if files[0].suffix.lower() in _PROSPA.suffixes and files[0].parent == files[-1].parent:
        from spinstop.drivers.formats.prospa_folder import read_scans

        return read_scans(files, hints)
    if steps := _count_of_steps(files, hints):
        raise FormatError(f"{several} that are the steps of one experiment ({steps}): name one of them")
    parts: list[Recording] = []
    for name, file in zip(names, files, strict=True):
        try:
            parts.append(_read_file(file, hints))
        except FormatError as error:
            raise FormatError(f"{name}: {error}") from None
        first, last = parts[0], parts[-1]
        if len(last.transients) > 1:
            raise FormatError(f"{several}, and {quote(name)} is a series itself: name one of them")
        if difference := first.difference_from(last):
            raise FormatError(f"{several} that differ in their {difference}: name one of them")
        check_size("the series", len(files) * first.transients.nbytes, MAX_LOADED_BYTES // 2)
    counts = [part.accumulation.scans or 1 for part in parts]
    if len(counts) > 2 and all(fewer < more for fewer, more in pairwise(counts)):
        raise FormatError(f"{several} with ever more scans, which may be one growing sum: name the last")
    scans, most = min(counts), max(counts)
    each = f"{scans:,} to {most:,}" if scans < most else f"{scans:,}"
    each = f"{each} scans each, and amplitudes are those of one scan" if most > 1 else "one scan"
    series = replace(
        first,
        acquisition=first.acquisition.model_copy(update={"scans_per_transient": scans}),
        transients=np.concatenate([part.transients * part.accumulation.to_mean for part in parts]),
        accumulation=first.accumulation._replace(stored="mean", scale=1.0),
    )
    return series.with_notes(f"The folder's {len(files):,} recordings are taken for repeats of {each}.")


def _count_of_steps(files: list[Path], hints: Hints) -> str | None:
    """Prospa can save each step of an experiment in a folder of its own, all with the same parameters."""
    from spinstop.drivers.formats import prospa_folder

    return prospa_folder.count_of_steps(len(files), prospa_folder.parameters_beside(files[0], hints))


def _read_file(path: Path, hints: Hints) -> Recording:
    if not checked_size(path, MAX_MAPPED_BYTES):
        raise FormatError(f"{path.name} is empty")
    module = import_module(f"{__package__}.{_module(path, _head(path), hints)}")
    recording: Recording = module.read(path, hints)
    return recording


def _module(path: Path, head: bytes, hints: Hints) -> str:
    """The content decides. Where it is not known, the name says whose complaint is the most helpful."""
    for known in _FORMATS:
        if head.startswith(known.starts):
            return known.module
    if path.name.lower() in ("fid", "ser"):
        return _vendor(path)
    for known in _FORMATS:
        if path.suffix.lower() in known.suffixes:
            return known.module
    if head.startswith(_OLD_OFFICE):
        raise NoTableError("it is an office document: save the sheet as CSV")
    if not looks_like_text(head, hints.encoding):
        raise NoTableError(f"it is in no known format: {_KNOWN}")
    return "jcamp" if re.search(rb"(?im)^\W*##\s*(jcamp|data.?type)", head.replace(b"\0", b"")) else "columns"


def _vendor(path: Path) -> str:
    if path.with_name("procpar").exists():
        return "varian"
    if path.with_name("acqus").exists() or path.with_name("acqu").exists():
        return "bruker"
    raise FormatError(f"{path.name} needs its parameters beside it: Bruker's acqus or Varian's procpar")


def _conjugated(recording: Recording) -> Recording:
    check_size("to be conjugated, the data", recording.transients.nbytes, MAX_LOADED_BYTES)
    return replace(recording, transients=other_sign(recording.transients, recording.acquisition.kind))
