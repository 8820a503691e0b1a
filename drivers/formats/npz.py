"""The transient file: `transients`, the fields of the acquisition and, from a run, its `settings` as JSON."""

import json
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats import npy
from spinstop.drivers.formats.archive import data_offset, open_archive, stream_archive
from spinstop.drivers.formats.arrays import from_array
from spinstop.drivers.formats.limits import (
    MAX_LOADED_BYTES,
    MAX_MAPPED_BYTES,
    MAX_PARAMETER_BYTES,
    MIB,
    check_members,
)
from spinstop.drivers.formats.recording import Accumulation, FormatError, Hints, Recording
from spinstop.drivers.formats.text import quote
from spinstop.processing import Acquisition, Options
from spinstop.processing.types import ComplexArray

FORMAT_VERSION = 1

_FACTS = [name for name in Acquisition.model_fields if name != "shape"]
_REFERENCES = ("blank_run", "shape_run")
_LISTS = {name for name in _FACTS if "tuple[" in str(Acquisition.model_fields[name].annotation)}
"""The facts that hold several numbers, such as one for each row."""
_FEW_KEYS = 100


def read(path: Path, hints: Hints) -> Recording:
    """Reads the transients and the facts of any registered kind. Other keys are never loaded.

    A file that has no `transients`, but one complex array and `dwell_s`, is read as that array.
    """
    with open_archive(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if (
            "format_version" in members
            and _fact(archive, members["format_version"], "format_version") != FORMAT_VERSION
        ):
            raise FormatError(f"its format_version is not {FORMAT_VERSION}: a newer spinstop wrote it")
        key = "transients" if "transients" in members else _only_complex_array(archive, members)
        names = (*_FACTS, "settings", "changes")
        facts = {name: _fact(archive, members[name], name) for name in names if name in members}
        references = {
            name: _transients(path, archive, members[name]) for name in _REFERENCES if name in members
        }
        transients = _transients(path, archive, members[key])
    options, changes = _options(facts.pop("settings", "{}")), _changes(facts.pop("changes", "[]"))
    recording = from_array(transients, facts, hints, bare=key != "transients")
    scans = recording.acquisition.scans_per_transient if "scans_per_transient" in facts else None
    accumulation = Accumulation(scans, "mean" if scans else None)
    return replace(
        recording, options=options, changes=changes, references=references, accumulation=accumulation
    )


def _only_complex_array(archive: zipfile.ZipFile, members: dict[str, zipfile.ZipInfo]) -> str:
    found = []
    for name, member in members.items():
        if member.filename.endswith(".npy") and len(members) <= _FEW_KEYS:
            check_members([member], MAX_MAPPED_BYTES)
            with archive.open(member) as stream:
                if npy.read_header(stream)[2].kind == "c":
                    found.append(name)
    if len(found) != 1 or "dwell_s" not in members:
        raise FormatError(f"it has no array 'transients', only {quote(', '.join(members))}")
    return found[0]


def _array(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, limit: int, place: tuple[Path, int] | None = None
) -> NDArray[Any]:
    check_members([member], limit)
    with archive.open(member) as stream:
        try:
            array = npy.read_array(stream, member.file_size, place)
        except FormatError as error:
            raise FormatError(f"{member.filename.removesuffix('.npy')}: {error}") from None
        while stream.read(4 * MIB):  # The checksum is tested at the member's end.
            pass
    return array


def _transients(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    if member.compress_type == zipfile.ZIP_STORED:
        return _array(archive, member, MAX_MAPPED_BYTES, (path, data_offset(path, member)))
    return _array(archive, member, MAX_LOADED_BYTES)


def _fact(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> Any:
    array = _array(archive, member, MAX_PARAMETER_BYTES)
    if name in _LISTS:
        return tuple(array.ravel().tolist())
    if array.size != 1:
        raise FormatError(f"{name} must be one value, and has the shape {list(array.shape)}")
    if array.dtype.kind == "U":
        return array.astype(array.dtype.newbyteorder("<")).tobytes().decode("utf-32-le").rstrip("\0")
    value = array.item()
    return value.decode() if isinstance(value, bytes) else value


def _options(settings: Any) -> dict[str, Any]:
    try:
        return {name: value for name, value in json.loads(settings).items() if name in Options.model_fields}
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise FormatError("its settings are not a JSON object") from None


def _changes(changes: Any) -> tuple[dict[str, Any], ...]:
    try:
        return tuple(dict(change) for change in json.loads(changes))
    except (ValueError, TypeError, RecursionError):
        raise FormatError("its changes are not a JSON list of objects") from None


def encode(
    acquisition: Acquisition,
    count: int,
    chunks: Iterable[ComplexArray],
    references: Mapping[str, tuple[int, Iterable[ComplexArray]]] | None = None,
    **texts: Any,
) -> Iterator[bytes]:
    """Streams a file of `count` transients, which come in chunks [n, *shape] and keep their precision.

    `references` are further sets of transients, each as its count and its chunks. `texts` are further keys,
    such as `settings`.
    """
    facts = {**acquisition.model_dump(include=set(_FACTS), exclude_none=True), **texts}
    facts["format_version"] = FORMAT_VERSION
    arrays = {name: np.asarray(value) for name, value in facts.items()}
    members: list[tuple[str, Iterable[bytes]]] = [
        (f"{name}.npy", [npy.encode_header(array.shape, array.dtype) + array.tobytes()])
        for name, array in arrays.items()
    ]
    for name, (length, pieces) in (references or {}).items():
        members.append((f"{name}.npy", _pieces((length, *acquisition.shape), pieces)))
    return stream_archive([("transients.npy", _pieces((count, *acquisition.shape), chunks)), *members])


def _pieces(shape: tuple[int, ...], chunks: Iterable[ComplexArray]) -> Iterator[bytes]:
    rest = iter(chunks)
    first = next(rest, np.empty((0, *shape[1:]), np.complex64))
    yield npy.encode_header(shape, first.dtype)
    written = 0
    for chunk in chain([first], rest):
        written += len(chunk)
        yield np.asarray(chunk, first.dtype).tobytes()
    if written != shape[0]:
        raise ValueError(f"{shape[0]} transients were announced and {written} came")
