"""One-dimensional FIDs in JEOL's `.jdf` files, as Delta saves them.

The header is big-endian, and says the byte order of the rest. The places of its fields are those of JEOL's
data format 1.2, as nmrglue's reader gives it. All real parts come before all imaginary parts, and the sign
is the opposite of spinstop's. `x_freq` is the frequency of 0 ppm, and `x_offset` is the carrier's shift.
"""

import struct
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spinstop.drivers.formats.arrays import from_rows
from spinstop.drivers.formats.digital_filter import remove_delay
from spinstop.drivers.formats.limits import MAX_LOADED_BYTES, check_points, read_bytes
from spinstop.drivers.formats.recording import Accumulation, FormatError, Hints, Recording
from spinstop.drivers.formats.text import quote

_HEADER_BYTES = 1360
_LIST_HEADER_BYTES, _PARAMETER_BYTES = 16, 64
# JEOL's codes for the type of an axis, for units, and for the type of a parameter.
_REAL, _COMPLEX, _REAL_COMPLEX = 1, 3, 4
_HERTZ, _SECONDS = 13, 28
_TEXT, _INTEGER, _FLOAT = 0, 1, 2
_SEQUENCE_SETTINGS = ("x_pulse", "x_atn", "relaxation_delay")


class _Parameters(NamedTuple):
    numbers: dict[str, float]
    """In their base units."""
    units: dict[str, int]
    texts: dict[str, str]


def read(path: Path, hints: Hints) -> Recording:
    """Reads one FID, and removes the delay of the digital filter."""
    data = read_bytes(path, MAX_LOADED_BYTES)
    if len(data) < _HEADER_BYTES:
        raise FormatError(f"it is truncated: {len(data):,} bytes are less than a JEOL header")
    order, dimensions, axis_type, axis_unit = "<" if data[8] else ">", data[12], data[24], data[33]
    if axis_unit != _SECONDS:
        raise FormatError("it is a spectrum, and time-domain data are needed")
    if dimensions != 1:
        raise FormatError(f"it has {dimensions} dimensions, and only JEOL's one-dimensional FIDs can be read")
    if axis_type not in (_REAL, _COMPLEX, _REAL_COMPLEX):
        raise FormatError("it was not sampled in simultaneous quadrature")
    points, first, last, start = (struct.unpack_from(">I", data, place)[0] for place in (176, 208, 240, 1284))
    first_time, last_time, base_mhz = (struct.unpack_from(">d", data, place)[0] for place in (272, 336, 1064))
    if not first < last < check_points(points, "Data_Points"):
        raise FormatError("its header is damaged: the valid points do not lie within the data")

    dtype = np.dtype(order + ("f4" if data[14] >> 6 else "f8"))
    parts = 1 if axis_type == _REAL else 2
    if (end := start + parts * points * dtype.itemsize) > len(data):
        raise FormatError(f"it is truncated: the header promises {end:,} bytes and there are {len(data):,}")
    stored = np.frombuffer(data, dtype, parts * points, start).reshape(parts, 1, -1)[..., first : last + 1]
    parameters = _parameters(data, order)
    rows = remove_delay(stored[0] - 1j * stored[1], _filter_delay(parameters)) if parts == 2 else stored[0]

    mhz = parameters.numbers.get("x_freq", 0) / 1e6 or base_mhz or None
    carrier = parameters.numbers.get("x_offset")
    facts = {
        "dwell_s": (last_time - first_time) * _prefix(data[32]) / (last - first),
        "spectrometer_mhz": mhz,
        "carrier_ppm": carrier / mhz
        if carrier and mhz and parameters.units["x_offset"] == _HERTZ
        else carrier,
    }
    scans = parameters.numbers.get("total_scans", 0)
    settings = (
        ("recvr_gain", str(parameters.numbers.get("recvr_gain"))),
        ("experiment", parameters.texts.get("experiment")),
        *((name, parameters.numbers.get(name)) for name in _SEQUENCE_SETTINGS),
    )
    accumulation = Accumulation(int(scans) if 1 <= scans < 2**31 else None, settings=settings)
    return replace(from_rows(rows, facts, hints), accumulation=accumulation)


def _prefix(code: int) -> float:
    """The factor of a unit's SI prefix. It is the signed upper half of the byte: 1 is milli, −1 is kilo."""
    return 1e-3 ** (((code >> 4) ^ 8) - 8)


def _parameters(data: bytes, order: str) -> _Parameters:
    start, length = struct.unpack_from(">2I", data, 1212)
    if start + length > len(data):
        raise FormatError("it is truncated: it ends within its parameters")
    found = _Parameters({}, {}, {})
    for place in range(start + _LIST_HEADER_BYTES, start + length - _PARAMETER_BYTES + 1, _PARAMETER_BYTES):
        power, prefix, unit, value, value_type, raw_name = struct.unpack_from(
            f"{order}4xhBB8x16si28s", data, place
        )
        name = raw_name.decode("latin-1").strip(" \0").lower()
        if value_type == _TEXT:
            found.texts[name] = value.decode("latin-1").strip(" \0")
        elif value_type in (_INTEGER, _FLOAT) and abs(power) < 100:
            (number,) = struct.unpack_from(order + ("i" if value_type == _INTEGER else "d"), value)
            found.numbers[name], found.units[name] = number * 10.0**power * _prefix(prefix), unit
    return found


def _filter_delay(parameters: _Parameters) -> float:
    """The delay in points of a chain of decimating filters.

    `orders` gives the number of stages and then each one's taps, and `factors` each one's decimation.
    A symmetric filter of n taps delays by (n − 1) / 2 samples of its input.
    """
    if parameters.texts.get("digital_filter", "").upper() != "TRUE":
        return 0.0
    orders, factors = (parameters.texts.get(name, "") for name in ("orders", "factors"))
    taps, steps = ([int(word) for word in text.split() if word.isdecimal()] for text in (orders, factors))
    if not steps or not all(steps) or len(taps) != len(steps) + 1:
        raise FormatError(f"the digital filter with the orders {quote(orders)} is unknown")
    return sum((count - 1) / 2 / prod(steps[stage:]) for stage, count in enumerate(taps[1:]))
