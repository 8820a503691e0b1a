"""Prospa's binary files: `.1d`, `.2d`, `.3d` and `.4d`."""

import struct
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats.limits import MAP_ABOVE_BYTES, MAX_LOADED_BYTES, checked_size
from spinstop.drivers.formats.recording import FormatError
from spinstop.drivers.formats.text import quote

MAGIC = b"SORPATAD"

# The number of sizes in the header of each version. Its four characters are stored backwards.
_SIZES = {b"0.1V": 3, b"1.1V": 4}
# For each type code: the type of the values, and whether a float32 axis comes before them.
_TYPES = {
    500: ("<f4", False),
    501: ("<c8", False),
    502: ("<f8", False),
    503: ("<f4", True),
    504: ("<c8", True),
}


@dataclass(frozen=True)
class ProspaData:
    """A file's numbers as they are stored: in Prospa's sign, and read-only."""

    values: NDArray[Any]
    """In C order, x last, without leading axes of length 1."""
    axis: NDArray[np.float32] | None = None
    """It has no unit and may be wrong: take times from the parameters."""


def decode_binary(data: bytes | memoryview) -> ProspaData:
    """Decodes a file's `data`, of type 500 to 504. Raises FormatError, also for a file not yet whole."""
    if not MAGIC.startswith(bytes(data[:8])):
        raise FormatError("it is not a Prospa data file: it does not begin with SORPATAD")
    version = bytes(data[8:12])
    if len(version) == 4 and version not in _SIZES:
        raise FormatError(f"Prospa format {quote(version[::-1].decode('latin-1'))} is not V1.0 or V1.1")
    count = _SIZES.get(version, 4)
    start = 16 + 4 * count
    if len(data) < start:
        raise FormatError(f"it is truncated: {len(data)} bytes are less than a Prospa header")
    code, *sizes = struct.unpack_from(f"<{count + 1}i", data, 12)
    if code not in _TYPES:
        raise FormatError(f"Prospa data type {code} is unknown: it must be 500 to 504")
    name, has_axis = _TYPES[code]
    total = prod(sizes)
    if min(sizes) < 1 or (has_axis and total != sizes[0]):
        raise FormatError(f"the header is damaged: type {code} cannot have the sizes {sizes}")
    values_start = start + 4 * total * has_axis
    end = values_start + total * np.dtype(name).itemsize
    if len(data) != end:
        fault = "truncated" if len(data) < end else "too long"
        raise FormatError(f"it is {fault}: the header promises {end:,} bytes and there are {len(data):,}")
    while len(sizes) > 1 and sizes[-1] == 1:
        sizes.pop()
    values = np.frombuffer(data, name, total, values_start).reshape(sizes[::-1])
    return ProspaData(values, np.frombuffer(data, "<f4", total, start) if has_axis else None)


def read_binary(path: Path) -> ProspaData:
    """Reads the file at `path`. A large one is mapped, so that a faulty header costs no memory."""
    large = checked_size(path, MAX_LOADED_BYTES) > MAP_ABOVE_BYTES
    try:
        return decode_binary(np.memmap(path, mode="r").data if large else path.read_bytes())
    except FormatError as error:
        raise FormatError(f"{path.name}: {error}") from None


def encode_header(code: int, shape: tuple[int, ...]) -> bytes:
    """The V1.1 header for values of the type `code` and this `shape`, in C order."""
    return MAGIC + b"1.1V" + struct.pack("<5i", code, *(*shape[::-1], 1, 1, 1)[:4])


def encode_binary(values: NDArray[Any], axis: NDArray[Any] | None = None) -> bytes:
    """A whole file of the `values`, with their sign kept: type 500 or 501, or with an `axis` 503 or 504."""
    if not 1 <= values.ndim <= 4 or (axis is not None and (values.ndim != 1 or axis.shape != values.shape)):
        raise ValueError(
            "Prospa stores one to four dimensions, and an axis only beside a vector of its length"
        )
    code = 500 + np.iscomplexobj(values) + 3 * (axis is not None)
    before = b"" if axis is None else axis.astype("<f4").tobytes()
    return encode_header(code, values.shape) + before + values.astype(_TYPES[code][0]).tobytes()
