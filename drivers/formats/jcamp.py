"""JCAMP-DX files that hold an FID, or a series of them, as NTUPLES."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from spinstop.drivers.formats import bruker
from spinstop.drivers.formats.arrays import from_rows
from spinstop.drivers.formats.digital_filter import bruker_delay, remove_delay
from spinstop.drivers.formats.jcamp_pages import decode_page
from spinstop.drivers.formats.limits import MAX_TEXT_BYTES, check_points, check_size
from spinstop.drivers.formats.recording import Accumulation, FormatError, Hints, Recording, Variation
from spinstop.drivers.formats.records import Records, iter_records, number, word
from spinstop.drivers.formats.text import parse_number, quote, read_text
from spinstop.processing.types import ComplexArray

_MAGRITEK = re.compile("magritek|spinsolve", re.I)
# Programs sign a file with a comment, on a line of its own or after the format's version.
_SIGNED_BY_MAGRITEK = re.compile(r"^(?:##JCAMP.*)?\$\$\s*(?:magritek|spinsolve)", re.I | re.M)
_HEADER_CHARACTERS = 2000
_UNITS_S = {"s|sec|seconds?|": 1.0, "ms|msec|milliseconds?": 1e-3, "[uµμ]s|usec|microseconds?": 1e-6}
_MAX_EXPANDED_BYTES = 4 * MAX_TEXT_BYTES


@dataclass
class _Block:
    """What lies between ##TITLE and ##END. Of a repeated label the first counts: it is the direct axis's."""

    records: dict[str, str] = field(default_factory=dict)
    tables: list[str] = field(default_factory=list)
    pages: list[str] = field(default_factory=list)
    """What ##PAGE says before each table."""

    @property
    def is_fid(self) -> bool:
        return "fid" in word(self.records, "DATATYPE")

    @property
    def awaits_data(self) -> bool:
        """Some writers embed whole parameter files before the data, each with its own title or end."""
        return self.is_fid and not self.tables


def read(path: Path, hints: Hints) -> Recording:
    """Reads the first FID, or series of FIDs, in the file."""
    text = read_text(path, hints.encoding, MAX_TEXT_BYTES)
    block = _fid_block(text)
    records = block.records
    rows = _rows(block)
    mhz = number(records, ".OBSERVEFREQUENCY") or number(records, "$SFO1")
    dwell_s = hints.dwell_s or _dwell_s(records, rows.shape[1])
    carrier_ppm = _carrier_ppm(records, hints.spectrometer_mhz or mhz, dwell_s, rows.shape[1])
    facts: dict[str, Any] = {"dwell_s": dwell_s, "spectrometer_mhz": mhz, "carrier_ppm": carrier_ppm}
    rows = remove_delay(rows, bruker_delay(records))
    is_mirrored, notes = _sign(records, text[:_HEADER_CHARACTERS])
    if carrier_ppm is None and hints.carrier_ppm is None:
        notes.append("The file has no ppm reference: set one with --carrier-ppm.")
    recording = from_rows(rows.conj() if is_mirrored else rows, facts, hints, _variation(block))
    return replace(recording, accumulation=_accumulation(records)).with_notes(*notes)


def _sign(records: Records, header: str) -> tuple[bool, list[str]]:
    """Whether the file has the opposite of spinstop's sign, with a note wherever a name decides that.

    The Spinsolve software writes Prospa's sign, and only its later versions say so with $REVERSE.
    A title never counts as the name of the instrument.
    """
    if word(records, "$REVERSE") == "yes":
        return True, []
    maker = word(records, "SPECTROMETERDATASYSTEM") or word(records, "ORIGIN")
    if _MAGRITEK.search(maker) if maker else _SIGNED_BY_MAGRITEK.search(header):
        return True, [
            "The file names a Magritek instrument as its origin, so its frequencies are reversed as a "
            "Spinsolve's must be: --conjugate undoes that."
        ]
    if _MAGRITEK.search(header) and not _is_from_bruker(records):
        return False, ["The header mentions Magritek or Spinsolve. If one wrote the file, add --conjugate."]
    return False, []


def _is_from_bruker(records: Records) -> bool:
    """Other makers imitate Bruker's parameters, but not those of its digital filter."""
    return "$DSPFVS" in records or word(records, "ORIGIN").startswith("bruker")


def _accumulation(records: Records) -> Accumulation:
    """Bruker exports the sum of its scans. The standard does not say what others export."""
    if "$NS" in records and _is_from_bruker(records):
        return bruker.accumulation(records)
    scans = parse_number(word(records, ".AVERAGES")) or 0
    return Accumulation(int(scans) if 1 <= scans < 2**31 else None)


def _fid_block(text: str) -> _Block:
    """A compound file may hold a spectrum and a structure too."""
    blocks: list[_Block] = []
    opened: list[_Block] = []
    page = ""
    for label, value in iter_records(text):
        if not opened or (label == "TITLE" and not opened[-1].awaits_data):
            blocks.append(_Block())
            opened.append(blocks[-1])
        if label == "END":
            if not opened[-1].awaits_data:
                opened.pop()
        elif label == "DATATABLE":
            opened[-1].tables.append(value)
            opened[-1].pages.append(page)
        elif label == "PAGE":
            page = value.replace(" ", "").upper()
        else:
            opened[-1].records.setdefault(label, value)
    for block in blocks:
        if block.is_fid:
            return block
    types = [block.records["DATATYPE"] for block in blocks if "DATATYPE" in block.records]
    if not types:
        raise FormatError("it is truncated, or is not JCAMP-DX: it has no ##DATA TYPE")
    raise FormatError(f"it holds {quote(types[-1])}, and an NMR FID is needed")


def _holds(table: str, symbol: str) -> bool:
    return f"({symbol}..{symbol})" in table[:40].replace(" ", "").upper()


def _rows(block: _Block) -> ComplexArray:
    records = block.records
    real, imaginary = ([table for table in block.tables if _holds(table, part)] for part in "RI")
    if not real or len(real) != len(imaginary):
        raise FormatError(
            f"it is truncated, or not complex: it has {len(real)} real and {len(imaginary)} imaginary pages"
        )
    points = check_points(int(_attribute(records, "VARDIM", _time_symbol(records)) or 0), "VAR_DIM")
    check_size("once expanded, the data", 16 * points * len(real), _MAX_EXPANDED_BYTES)
    rows = np.empty((len(real), points), np.complex128)
    for part, tables, symbol in ((rows.real, real, "R"), (rows.imag, imaginary, "I")):
        factor = _attribute(records, "FACTOR", symbol) or 1.0
        for row, table in zip(part, tables, strict=True):
            row[:] = factor * decode_page(table, points)
    return rows


def _cells(records: Records, label: str) -> list[str]:
    """A list's items. Where a space follows each comma between them, any other comma is a decimal one."""
    text = records.get(label, "").strip("() ")
    spaced = re.split(r";|,(?=\s|$)", text)
    cells = [cell.strip() for cell in (spaced if len(spaced) >= 3 else text.split(","))]
    if label in ("FIRST", "LAST", "FACTOR") and sum(map(bool, cells)) > max(
        len(_cells(records, "SYMBOL")), 4
    ):
        raise FormatError(
            f"{label} = {quote(text)} has decimal commas that cannot be told from those between its numbers: "
            "export the file with decimal points"
        )
    return cells


def _time_symbol(records: Records) -> str:
    return "T2" if "T2" in _cells(records, "SYMBOL") else "X"


def _cell(records: Records, label: str, symbol: str) -> str:
    """NTUPLES list each attribute once for every variable, in the order of their symbols."""
    symbols = _cells(records, "SYMBOL") if "SYMBOL" in records else ["X", "R", "I"]
    return dict(zip(symbols, _cells(records, label), strict=False)).get(symbol, "")


def _attribute(records: Records, label: str, symbol: str) -> float | None:
    return number({label: _cell(records, label, symbol)}, label)


def _unit_s(records: Records, symbol: str) -> float:
    unit = _cell(records, "UNITS", symbol)
    for forms, seconds in _UNITS_S.items():
        if re.fullmatch(forms, unit, re.I):
            return seconds
    raise FormatError(f"its axis {symbol} is in {quote(unit)}, which is not a known unit of time")


def _dwell_s(records: Records, points: int) -> float | None:
    symbol = _time_symbol(records)
    first, last = (_attribute(records, label, symbol) or 0.0 for label in ("FIRST", "LAST"))
    from_axis = (last - first) * _unit_s(records, symbol) / max(points - 1, 1)
    stated = bruker.dwell_s(records)
    # Some writers give the acquisition time, a point too long, as the last time.
    return (
        stated
        if stated and (from_axis <= 0 or abs(stated / from_axis - 1) < 2 / points)
        else from_axis or None
    )


def _carrier_ppm(records: Records, mhz: float | None, dwell_s: float | None, points: int) -> float | None:
    calibrated = bruker.carrier_ppm(number(records, "$SFO1") or mhz, records)
    if calibrated or not mhz or not dwell_s:
        return calibrated
    width_ppm = 1 / dwell_s / mhz
    if (zero_hz := number(records, "$REFERENCEPOINT")) is not None:  # From the right edge to 0 ppm.
        return width_ppm / 2 - zero_hz / mhz
    # A point of the spectrum, counted from 1 at the left edge, and its shift.
    compound, *numbers = ["", "", "", *_cells(records, ".SHIFTREFERENCE")][-3:]
    point, ppm = map(_number_or_none, numbers)
    if point is not None and ppm is not None and (compound or ppm):  # No compound at 0 ppm is a placeholder.
        return ppm - width_ppm * (0.5 - max(point - 1, 0) / points)
    left_ppm = number(records, "$OFFSET")
    return calibrated if left_ppm is None else left_ppm - width_ppm / 2


def _variation(block: _Block) -> Variation | None:
    """Pages may follow a second time, T1. That is the standard's name for any indirect time axis."""
    records = block.records
    if _attribute(records, "FIRST", "T1") == _attribute(records, "LAST", "T1"):
        return None
    if word(records, ".ACQUISITIONSCHEME") == "states":
        return Variation("for States data add --kind hypercomplex --t1-dwell SECONDS")
    times = [
        _number_or_none(page.removeprefix("T1="))
        for page, table in zip(block.pages, block.tables, strict=True)
        if _holds(table, "R")
    ]
    delays_s = [time * _unit_s(records, "T1") for time in times if time is not None]
    return Variation("they follow a second time axis", delays_s if len(delays_s) == len(times) else None)


def _number_or_none(text: str) -> float | None:
    return parse_number(text, "comma" if "," in text else "point")
