"""Tecmag's `.tnt` files, as TNMR saves them.

The file is a row of sections, each with a tag, a flag and a length. The places of the fields are those of
TNMR's file format, as nmrglue's and pytnt's readers give it. TNMR's frequency axis is −(f + `ref_freq`) for
a component exp(2πi·f·t), so its sign is the opposite of spinstop's. Its receiver leaves no filter delay.
"""

import re
import struct
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from spinstop.drivers.formats.arrays import from_rows, without_unfilled
from spinstop.drivers.formats.limits import MAX_LOADED_BYTES, check_points, read_bytes
from spinstop.drivers.formats.recording import Accumulation, FormatError, Hints, Recording, Variation
from spinstop.drivers.formats.text import parse_duration_s

_VERSION_BYTES = 8
_SECTION = struct.Struct("<4sII")
_PARAMETER_BYTES = 1024
_TRANSFORMED_AT = 828
"""The place in the section TMG2 of the flag that says that the rows are spectra."""
# A table of the pulse sequence is its name and its values, each after a length of four bytes.
_TABLE = re.compile(rb"([\x01-\x1f])\0\0\0([A-Za-z_][ -~]{0,30}?)(..)\0\0(?=[ \d.+-])", re.S)


def read(path: Path, hints: Hints) -> Recording:
    """Reads one file. Its rows are repeats, unless a table of the pulse sequence steps through them."""
    sections, sequence = _sections(read_bytes(path, MAX_LOADED_BYTES))
    header = sections[b"TMAG"]
    planned, stored = struct.unpack_from("<4i", header, 0), struct.unpack_from("<4i", header, 16)
    (window_points,) = struct.unpack_from("<i", header, 32)
    (scans,) = struct.unpack_from("<i", header, 56)
    (zero_hz,) = struct.unpack_from("<d", header, 180)
    (channel,) = struct.unpack_from("<h", header, 196)
    (dwell_s,) = struct.unpack_from("<d", header, 272)
    (gain,) = struct.unpack_from("<h", header, 370)
    mhz = struct.unpack_from("<4d", header, 84)[channel - 1 if 1 <= channel <= 4 else 0]

    if any(sections[b"TMG2"][_TRANSFORMED_AT : _TRANSFORMED_AT + 2]):
        raise FormatError("it is a spectrum, and time-domain data are needed")
    points = check_points(stored[0], "Points 1D")
    if min(stored) < 1 or 8 * prod(stored) != len(sections[b"DATA"]):
        raise FormatError(f"it is damaged: its data do not have the sizes {list(stored)} of its header")
    if prod(stored[2:]) > 1:
        raise FormatError("it has three or more dimensions, and at most two can be read")
    rows = without_unfilled(np.frombuffer(sections[b"DATA"], "<c8").reshape(-1, points).conj())
    facts: dict[str, Any] = {
        "dwell_s": dwell_s or None,
        "spectrometer_mhz": mhz or None,
        "carrier_ppm": -zero_hz / mhz if mhz and zero_hz else None,
    }
    if 0 < window_points < points and points % window_points == 0 and hints.kind != "fid":
        rows = rows.reshape(len(rows), -1, window_points)
        facts["kind"] = "cpmg"
    recording = from_rows(rows, facts, hints, _variation(sequence, len(rows)))
    settings = (("Receiver Gain", str(gain)),)
    accumulation = Accumulation(scans or None, "sum", finished=len(rows) >= planned[1], settings=settings)
    return replace(recording, accumulation=accumulation)


def _sections(data: bytes) -> tuple[dict[bytes, memoryview], bytes]:
    """The parameters, the data and the display settings by their tags, and the pulse sequence after them."""
    sections, place = {}, _VERSION_BYTES
    for wanted in (b"TMAG", b"DATA", b"TMG2"):
        if place + _SECTION.size > len(data):
            raise FormatError(f"it is truncated: it ends before its section {wanted.decode()}")
        tag, _, length = _SECTION.unpack_from(data, place)
        place += _SECTION.size + length
        if tag != wanted or (tag == b"TMAG" and length != _PARAMETER_BYTES):
            raise FormatError(f"it is not a Tecmag file, or its section {wanted.decode()} is damaged")
        if place > len(data):
            raise FormatError(f"it is truncated: it promises {place:,} bytes and there are {len(data):,}")
        sections[tag] = memoryview(data)[place - length : place]
    return sections, data[place:]


def _variation(sequence: bytes, rows: int) -> Variation | None:
    """The tables whose values differ from row to row.

    TNMR keeps old tables in the file. One that is in use is named twice: in its event and with its values.
    Tables named "ph…" are phase cycles, which step from scan to scan. A name that ends in ":2" is that of a
    table of the second dimension, which steps from row to row.
    """
    tables = {}
    for match in _TABLE.finditer(sequence):
        name, length = match[2].decode(), int.from_bytes(match[3], "little")
        if len(name) != match[1][0] or (name.startswith("ph") and not name.endswith(":2")):
            continue
        values = sequence[match.end() : match.end() + length].decode("latin-1").split()[:rows]
        if len(set(values)) > 1 and sequence.count(match[0][: 4 + len(name)]) > 1:
            tables[name] = values
    if not tables:
        return None
    (name, values), *others = tables.items()
    delays_s = [delay_s for value in values if (delay_s := parse_duration_s(value)) is not None]
    is_delay = not others and name.startswith("de") and len(delays_s) == len(values)
    return Variation(f"they follow the table {name}", delays_s if is_delay else None)
