"""NumPy's array format, read without pickle and without trusting the size in its header."""

import tokenize
import warnings
from io import BytesIO
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import DTypeLike, NDArray

from spinstop.drivers.formats.arrays import as_complex, from_array
from spinstop.drivers.formats.limits import (
    MAP_ABOVE_BYTES,
    MAX_LOADED_BYTES,
    MAX_MAPPED_BYTES,
    MIB,
    check_size,
    checked_size,
)
from spinstop.drivers.formats.recording import FormatError, Hints, Recording


def read(path: Path, hints: Hints) -> Recording:
    """Reads a bare array in spinstop's sign, whose axes the `hints` give. Pairs of reals are complex."""
    size = checked_size(path, MAX_MAPPED_BYTES)
    with path.open("rb") as stream:
        values = read_array(stream, size, (path, 0))
    echoes = hints.kind == "cpmg" or hints.echo_spacing_s
    if values.dtype.kind in "iuf" and values.ndim > 1 and values.shape[-1] == 2 and not echoes:
        values = as_complex(values) @ np.array([1, 1j], np.complex64)
    return from_array(values, {}, hints, bare=True)


def read_array(stream: IO[bytes], size: int, place: tuple[Path, int] | None = None) -> NDArray[Any]:
    """Reads an array that takes `size` bytes with its header.

    `place` is the file and the offset at which the stream's bytes lie uncompressed. A large array is
    then mapped, not loaded.
    """
    shape, fortran, dtype = read_header(stream)
    if dtype.hasobject:
        raise FormatError("it holds pickled objects, which are never loaded: save plain arrays")
    if dtype.kind not in "biufcUS" or not dtype.itemsize or min(shape, default=0) < 0:
        raise FormatError("it does not hold a plain array of numbers")
    start, length = stream.tell(), prod(shape) * dtype.itemsize
    if start + length > size:
        raise FormatError(
            f"it is truncated: the header promises {length:,} bytes and there are {size - start:,}"
        )
    if len(shape) > 8 or max(shape, default=0) > MAX_MAPPED_BYTES:
        raise FormatError("its NumPy header is damaged: no measurement has such a shape")
    if not length:
        return np.empty((0,) * len(shape), dtype)
    order: Any = "F" if fortran else "C"
    if place and length > MAP_ABOVE_BYTES:
        return np.memmap(place[0], dtype, "r", place[1] + start, shape, order)
    check_size("the array", length, MAX_LOADED_BYTES)
    data = bytearray()
    while len(data) < length and (piece := stream.read(min(4 * MIB, length - len(data)))):
        data += piece
    if len(data) < length:
        raise FormatError(
            f"it is truncated: the header promises {length:,} bytes and there are {len(data):,}"
        )
    return np.frombuffer(data, dtype).reshape(shape, order=order)


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Reads an array's shape, whether it has Fortran order, and its type. `stream` is left at the data."""
    head = BytesIO(stream.read(16_384))
    try:
        with warnings.catch_warnings(action="ignore"):
            old = npy_format.read_magic(head) == (1, 0)
            header = npy_format.read_array_header_1_0(head) if old else npy_format.read_array_header_2_0(head)
    except (ValueError, TypeError, LookupError, SyntaxError, RecursionError, tokenize.TokenError):
        raise FormatError("its NumPy header is damaged or truncated") from None
    stream.seek(head.tell())
    return header


def encode_header(shape: tuple[int, ...], dtype: DTypeLike) -> bytes:
    """The header that comes before the bytes of an array of this `shape` and `dtype` in C order."""
    header = BytesIO()
    description = npy_format.dtype_to_descr(np.dtype(dtype))
    npy_format.write_array_header_1_0(header, {"descr": description, "fortran_order": False, "shape": shape})
    return header.getvalue()
