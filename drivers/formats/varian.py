"""A Varian or Agilent experiment: `fid` beside `procpar`. Its sign is the opposite of spinstop's."""

import re
import struct
from dataclasses import replace
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats.arrays import NON_UNIFORM, from_rows, without_unfilled
from spinstop.drivers.formats.indirect_axis import with_f1_scale
from spinstop.drivers.formats.limits import MAX_LOADED_BYTES, check_points, check_size, checked_size
from spinstop.drivers.formats.recording import (
    Accumulation,
    FormatError,
    Hints,
    Recording,
    Settings,
    Variation,
)
from spinstop.drivers.formats.text import parse_number, quote, read_text
from spinstop.processing.types import ComplexArray

_Parameters = dict[str, list[str]]

_HEADER = struct.Struct(">6i2hi")
_BLOCK_HEADER_BYTES = 28
_IS_SPECTRUM, _IS_FLOAT = 0x2, 0x8
# A line of name and ten attributes; then the count of values, and numbers or one string a line.
_PARAMETER = re.compile(r'^(\w+)(?: +[\d.e+-]+){10} *\n\s*+\d+ +((?:"(?:[^"\\]|\\.)*+"\s*+)++|.*)', re.M)
# The first attribute is the subtype: 3 for a delay in seconds, 5 for a frequency and 6 for a pulse length.
_DELAY, _FREQUENCY = "3", "5"
_SUBTYPE = re.compile(r"^(\w+) +([356])(?: +[\d.e+-]+){9} *$", re.M)
# These are varied in earnest even if their values are 1, 2, 3 and so on.
_NEVER_COUNTS = re.compile(r"d\d|pw|p1|phase\d?|[td]pwr\w*|gzlvl\w*|gain")
_FREQUENCY_AXIS = ("tof", "sfrq", "sw")
_AXIS_FREQUENCIES = {"d": "dfrq", "1": "dfrq", "2": "dfrq2", "3": "dfrq3"}
_VALUE = re.compile(r'"((?:[^"\\]|\\.)*+)"|(\S+)')
# The sign of the sine rows for each `f1coef` that means States. Without one, VnmrJ assumes the first.
_STATES = {"1 0 0 0 0 0 -1 0": -1, "": -1, "1 0 0 0 0 0 1 0": 1}
# Arrays of the number of scans, and of the wait before them, leave the signal of one scan as it is. They
# are also the usual way to record a time course, and the file does not say which was meant.
_HARMLESS = ("nt", "pad")


def read(path: Path, hints: Hints) -> Recording:
    """Reads `fid` with the `procpar` beside it."""
    text = read_text(path.with_name("procpar"), hints.encoding)
    parameters, subtypes = parse_procpar(text), dict(_SUBTYPE.findall(text))
    if not parameters:
        raise FormatError("procpar holds no Varian parameters")
    stored, counts = _rows(path)
    if _is_sparse(parameters, path.parent, len(stored)):
        raise FormatError(NON_UNIFORM)
    width_hz, mhz = _number(parameters, "sw"), _number(parameters, "sfrq")
    facts: dict[str, Any] = {
        "kind": "fid",
        "dwell_s": 1 / width_hz if width_hz else None,
        "spectrometer_mhz": mhz,
        "carrier_ppm": _carrier_ppm(parameters, width_hz, mhz),
    }
    arrayed = re.findall(r"\w+", " ".join(parameters.get("array", [])))
    sign = _states_sign(parameters, arrayed)
    variation = None
    if sign and hints.kind in (None, "hypercomplex"):
        rows = without_unfilled(stored, 2)
        rows[1::2] *= sign
        t1_width_hz = _number(parameters, "sw1")
        facts |= {"kind": "hypercomplex", "t1_dwell_s": 1 / t1_width_hz if t1_width_hz else None}
    else:
        rows = without_unfilled(stored)
        variation = _variation(parameters, arrayed, subtypes)
    finished = len(rows) >= max(len(stored), _number(parameters, "arraydim") or 0)
    counts = _scan_counts(parameters, counts[: len(rows)], "nt" in arrayed)
    if counts.min() == counts.max():
        scans, notes = int(counts[0]), []
    else:
        planned = parameters.get("nt", ["0"])[-1]
        finished = finished and counts[-1] >= (parse_number(planned) or 0)
        rows, scans, note = _with_equal_scans(rows, counts, are_repeats=not (sign or variation))
        notes = [note]
    counters = [name for name in arrayed if len(parameters.get(name, [])) > 1]
    if counters and len(rows) > 1 and not (sign or variation or hints.delays_s):
        notes.append(
            f"The arrayed parameter {counters[0][:40]} is taken to count repeats, so the rows are averaged. "
            "If they are a time course, amplitudes are means over it."
        )
    settings = _settings(parameters, subtypes)
    accumulation = Accumulation(scans or None, "sum", finished=finished, settings=settings)
    recording = from_rows(rows, facts, hints, variation)
    if recording.acquisition.kind == "hypercomplex":
        f1_mhz = _f1_mhz(parameters)
        f1_ppm = _carrier_ppm(parameters, _number(parameters, "sw1"), f1_mhz, "1")
        recording = with_f1_scale(recording, f1_mhz, f1_ppm)
    return replace(recording, accumulation=accumulation).with_notes(*notes)


def _settings(parameters: _Parameters, subtypes: dict[str, str]) -> Settings:
    """The sequence and the gain, with the transmitter's power and every delay and pulse length."""
    words = [(name, " ".join(parameters.get(name, []))) for name in ("seqfil", "gain", "tn")]
    timed = [name for name, subtype in subtypes.items() if subtype != _FREQUENCY and name not in _HARMLESS]
    return *words, *((name, parse_number((parameters.get(name) or [""])[0])) for name in ("tpwr", *timed))


def _scan_counts(parameters: _Parameters, completed: NDArray[Any], nt_is_arrayed: bool) -> NDArray[Any]:
    """The scans in each row, or zeros. Converted files give no true count in their block headers."""
    if (completed > 1).any() and (completed > 0).all():
        return completed
    planned = np.array([parse_number(value) or 0 for value in parameters.get("nt", [])])
    if nt_is_arrayed and len(planned) >= len(completed) and ((planned >= 1) & (planned < 2**31)).all():
        return planned[: len(completed)].astype(int)
    return completed if (completed > 0).all() else np.zeros_like(completed)


def _with_equal_scans(
    rows: ComplexArray, counts: NDArray[Any], are_repeats: bool
) -> tuple[ComplexArray, int, str]:
    """Rows that are sums of unequal numbers of scans differ in signal and in noise, so they are no repeats.

    Gives rows that can be compared, the scans in each, and a sentence that says what was done.
    """
    fewest, most = int(counts.min()), int(counts.max())
    if not are_repeats:
        note = (
            f"The rows hold {fewest:,} to {most:,} scans. Each is scaled to {most:,}, so their noise differs."
        )
        return rows * (most / counts[:, None]), most, note
    if len(rows) > 2 and (counts[:-1] == most).all():
        return rows[:-1], most, f"The last row is left out, as it holds only {fewest:,} of {most:,} scans."
    total = int(counts.sum())
    note = (
        f"The rows hold {fewest:,} to {most:,} scans (nt), so they are not equal repeats. They are added up "
        f"to one transient of {total:,} scans, and amplitudes are those of that sum."
    )
    return rows.sum(axis=0, keepdims=True), total, note


def parse_procpar(text: str) -> _Parameters:
    """The values of each parameter in the `text` of a procpar, as they are written."""
    return {
        name: [string or word for string, word in _VALUE.findall(values)]
        for name, values in _PARAMETER.findall(text)
    }


def _number(parameters: _Parameters, name: str) -> float | None:
    if not parameters.get(name):
        return None
    value = parse_number(parameters[name][0])
    if value is None or not isfinite(value):
        raise FormatError(f"the parameter {name} must be a number, and is {quote(parameters[name][0])}")
    return value


def _rows(path: Path) -> tuple[ComplexArray, NDArray[Any]]:
    """Every trace, in spinstop's sign and with its scaling undone, and the scans in each (ctcount)."""
    size = checked_size(path, MAX_LOADED_BYTES)
    with path.open("rb") as stream:
        head = stream.read(_HEADER.size)
    if len(head) < _HEADER.size:
        raise FormatError(f"fid is truncated: {size} bytes are less than a Varian header")
    blocks, traces, values, width, _, block_bytes, _, status, headers = _HEADER.unpack(head)
    start = _BLOCK_HEADER_BYTES * (headers & 0xFFFF)
    if (
        min(blocks, traces, values) < 1
        or width not in (2, 4)
        or block_bytes != start + traces * values * width
    ):
        raise FormatError("fid is not a Varian file, or its header is damaged")
    if status & _IS_SPECTRUM:
        raise FormatError("it is a spectrum, and time-domain data are needed")
    points = check_points(values // 2, "np")
    if size < (end := _HEADER.size + blocks * block_bytes):
        raise FormatError(f"fid is truncated: the header promises {end:,} bytes and there are {size:,}")
    check_size("as complex numbers, the data", 8 * blocks * traces * values, MAX_LOADED_BYTES)
    data = np.fromfile(path, np.uint8, end - _HEADER.size, offset=_HEADER.size).reshape(blocks, -1)
    stored = data[:, start:].view(">f4" if status & _IS_FLOAT and width == 4 else f">i{width}")
    numbers = stored.astype(np.float64)
    counts = np.zeros(blocks, int)
    if start:
        numbers *= 2.0 ** data[:, :2].view(">i2").clip(-64, 64)
        counts[:] = data[:, 8:12].view(">i4")[:, 0]
    rows = np.ascontiguousarray(numbers.reshape(-1, values)[:, : 2 * points]).view(np.complex128)
    return np.conjugate(rows, out=rows), counts.repeat(traces)


def _f1_mhz(parameters: _Parameters) -> float | None:
    """`refsource1` names the frequency of F1. In older files the second letter of `axis` does."""
    letter = "".join(parameters.get("axis", []))[1:2]
    (source, *_) = parameters.get("refsource1") or [""]
    return _number(parameters, source or _AXIS_FREQUENCIES.get(letter, "sfrq"))


def _carrier_ppm(
    parameters: _Parameters, width_hz: float | None, mhz: float | None, suffix: str = ""
) -> float | None:
    """The reference line lies `rfl` Hz from the right edge, and is assigned `rfp` Hz.

    The names of F1's parameters have the `suffix` "1".
    """
    line_hz, assigned_hz = _number(parameters, f"rfl{suffix}"), _number(parameters, f"rfp{suffix}")
    zero_mhz = _number(parameters, f"reffrq{suffix}") or mhz
    if line_hz is None or not width_hz or not zero_mhz:
        return None
    return (width_hz / 2 - line_hz + (assigned_hz or 0)) / zero_mhz


def _is_sparse(parameters: _Parameters, folder: Path, rows: int) -> bool:
    """Whether the increments follow a schedule. VnmrJ says so in `sampling`, and BioPack in `SPARSE`.

    A schedule in the folder may be left over, so it counts only where rows are missing from the whole grid.
    """
    increments = _number(parameters, "ni") or 0
    if increments < 2 or rows < 2:
        return False
    if parameters.get("sampling") == ["sparse"]:
        return True
    if ["y"] in (parameters.get("SPARSE"), parameters.get("sparse")):
        return True
    return (folder / "sampling.sch").exists() and rows < increments * len(parameters.get("phase") or [""])


def _states_sign(parameters: _Parameters, arrayed: list[str]) -> int | None:
    if arrayed != ["phase"] or parameters.get("phase") != ["1", "2"] or (_number(parameters, "ni2") or 0) > 1:
        return None
    return _STATES.get(" ".join(" ".join(parameters.get("f1coef", [])).split()))


def _differs(parameters: _Parameters, name: str) -> bool:
    return name not in _HARMLESS and len(set(parameters.get(name, []))) > 1


def _counts_rows(name: str, values: list[str], subtypes: dict[str, str]) -> bool:
    """Whether a parameter merely numbers the rows. A delay, a pulse or a frequency never does."""
    if name in subtypes or _NEVER_COUNTS.fullmatch(name):
        return False
    return any(values == list(map(str, range(first, first + len(values)))) for first in (0, 1))


def _variation(parameters: _Parameters, arrayed: list[str], subtypes: dict[str, str]) -> Variation | None:
    if (_number(parameters, "ni2") or 0) > 1:
        return Variation("ni2 counts the increments of a second indirect dimension")
    if (_number(parameters, "ni") or 0) > 1 and (parameters.get("phase") or parameters.get("sw1")):
        if parameters.get("phase") == ["1", "2"] and "phase" in arrayed:
            if other := next((name for name in arrayed if name != "phase"), None):
                return Variation(f"it is a series of 2D planes, between which {other[:40]} is arrayed")
            if not _states_sign(parameters, arrayed):
                return Variation("by f1coef it is 2D data of another kind than States, such as echo-antiecho")
            return Variation("it is States 2D data")
        return Variation("it is 2D data without both quadrature halves as States has them, phase = 1, 2")
    varied = [
        name
        for name in arrayed
        if _differs(parameters, name) and not _counts_rows(name, parameters[name], subtypes)
    ]
    if not varied:
        return None
    name = varied[0]
    cause = f"{name[:40]} is arrayed"
    alone = all(len(parameters.get(other, [])) < 2 for other in arrayed if other not in (name, "nt"))
    if not (alone and (name == "d2" or subtypes.get(name) == _DELAY)):
        return Variation(cause, moves_lines=any(each in _FREQUENCY_AXIS for each in varied))
    # VnmrJ's own T1 experiment is the two-pulse sequence s2pul, with the pulse p1 and then the delay d2.
    is_recovery = name == "d2" and parameters.get("seqfil") == ["s2pul"] and bool(_number(parameters, "p1"))
    return Variation(
        cause, [_number({name: [value]}, name) or 0.0 for value in parameters[name]], is_recovery
    )
