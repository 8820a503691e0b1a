"""A Bruker experiment: `fid` or `ser` beside `acqus`. Its sign is spinstop's."""

import re
from collections.abc import Iterator
from dataclasses import replace
from math import ceil, isfinite
from pathlib import Path
from typing import Any

import numpy as np

from spinstop.drivers.formats.arrays import NON_UNIFORM, from_rows, without_unfilled
from spinstop.drivers.formats.digital_filter import bruker_delay, remove_delay
from spinstop.drivers.formats.indirect_axis import with_f1_scale
from spinstop.drivers.formats.limits import MAX_LOADED_BYTES, check_points, checked_size
from spinstop.drivers.formats.recording import Accumulation, FormatError, Hints, Recording, Variation
from spinstop.drivers.formats.records import Records, iter_records, number, word
from spinstop.drivers.formats.text import parse_duration_s, parse_number, quote, read_text
from spinstop.processing.types import ComplexArray

_BLOCK_BYTES = 1024
# Values of FnMODE, which says how the indirect dimension is sampled.
_STATES, _STATES_TPPI = 4, 5
_OTHER_MODES = {2: "QSEQ", 3: "TPPI", 6: "echo-antiecho"}
_NON_UNIFORM = 2
"""The value of FnTYPE for non-uniform sampling."""
_OTHER_LISTS = ("vclist", "vplist", "valist", "difflist", "fq1list", "fq2list", "nuslist")
# Parts of the names of Bruker's pulse programs.
_TWO_D_PROGRAM = re.compile("cosy|jres|hmbc|hmqc|hsqc|noesy|roesy|mlev|dipsi|tocsy|inad")
_RECOVERY_PROGRAM = re.compile("t1ir|satrec")
_DIFFUSION_PROGRAM = re.compile("(led|ste)(bp|gp)")
_NEXT_DELAY = re.compile(r"^[^;\n]*\b(ivd|vd\.inc)\b", re.M)
_COMMENT = re.compile(r";.*|^#.*", re.M)
# These statements end a scan or store a row, so what follows them is done once for each row.
_END_OF_SCAN = re.compile(r"\b(go(np|sc|scnp)?|rcyc(np)?|eosc(np)?)\b|\b(if|mc) +#\d")
# These step a delay, a pulse, a loop counter, a gradient or a list. Steps of a phase are a phase cycle.
_STEP = re.compile(
    r"\b(?:[id](?P<timed>d|pu)(?P<index>\d+)|[id]u\d+|iv[cp]|[id]grad|cal(?:del|clc|grad|list)"
    r"|(?![Pp]h|vd\.)\w+\.(?:inc|dec))\b"
)
# The arrays of pulses, delays, powers, gradients, loop counts and constants that a pulse program draws on.
_SEQUENCE_ARRAYS = ("P", "D", "PL", "PLW", "SP", "SPW", "SPOFFS", "GPZ", "L", "CNST")
_LONGEST_ARRAY = 64
# A reference frequency further than this fraction from the carrier is left over from another nucleus.
_SAME_NUCLEUS = 0.02


def read(path: Path, hints: Hints) -> Recording:
    """Reads `fid` or `ser` with the parameters beside it, and removes the digital filter's delay."""
    folder = path.parent
    direct = _records(folder / "acqus", hints) or _records(folder / "acqu", hints)
    if not direct:
        raise FormatError("acqus holds no Bruker parameters")
    processing = _processing(folder, "procs", hints)
    mhz = number(direct, "$SFO1")
    facts: dict[str, Any] = {
        "kind": "fid",
        "dwell_s": dwell_s(direct),
        "spectrometer_mhz": mhz,
        "carrier_ppm": carrier_ppm(mhz, {**direct, **processing}),
    }
    series = path.name.lower() == "ser"
    indirect = _records(folder / "acqu2s", hints) if series else {}
    mode = _indirect_mode(folder, direct, indirect, hints) if series else None
    notes = []
    if mode in (_STATES, _STATES_TPPI):
        facts |= {"kind": "hypercomplex", "t1_dwell_s": _t1_dwell_s(indirect)}
        if not number(indirect, "$FNMODE") and not hints.kind:
            notes.append("The rows are taken for States 2D data, from the pulse program's name and MC2.")
    states = (hints.kind or facts["kind"]) == "hypercomplex"
    stored = _rows(path, direct, series)
    rows = without_unfilled(stored, 2 if states else 1)
    scans = remove_delay(rows, bruker_delay(direct))
    if word(processing, "$REVERSE") == "yes":
        np.conjugate(scans, out=scans)
    if states and mode == _STATES_TPPI:
        scans[2::4] *= -1
        scans[3::4] *= -1
    variation = None if states or len(rows) < 2 else _variation(folder, direct, mode, hints)
    recording = from_rows(scans, facts, hints, variation)
    if states:
        f1_mhz, f1_processing = number(indirect, "$SFO1"), _processing(folder, "proc2s", hints)
        recording = with_f1_scale(recording, f1_mhz, carrier_ppm(f1_mhz, {**indirect, **f1_processing}))
    is_recovery = recording.acquisition.kind == "recovery"
    if is_recovery and not hints.kind and not _RECOVERY_PROGRAM.search(word(direct, "$PULPROG")):
        notes.append("The delays in vdlist are taken for those of a T1 experiment.")
    finished = len(rows) >= max(len(stored), number(indirect, "$TD") or 0)
    return replace(recording, accumulation=accumulation(direct, finished)).with_notes(*notes)


def accumulation(records: Records, finished: bool = True) -> Accumulation:
    """What the `records` of acqus say of the sum: it has NS scans, and is stored in units of 2^NC."""
    scans, exponent = int(number(records, "$NS") or 0), number(records, "$NC") or 0
    finished = finished and number(records, "$NS") != 0
    scale = 2.0 ** min(exponent, 64)
    return Accumulation(scans if scans > 0 else None, "sum", scale, finished, tuple(_settings(records)))


def _settings(records: Records) -> Iterator[tuple[str, float | str | None]]:
    for name in ("PULPROG", "RG", "NUC1"):
        yield name, word(records, f"${name}")
    yield "O2", parse_number(word(records, "$O2"))
    for name in _SEQUENCE_ARRAYS:
        for index, value in enumerate(_array(records, name)):
            if value and isfinite(value):
                yield f"{name}{index}", value


def _array(records: Records, name: str) -> list[float | None]:
    """An array's record is its range, such as (0..63), and then its values."""
    values = records.get(f"${name}", "").partition(")")[2].split(maxsplit=_LONGEST_ARRAY)
    return [parse_number(text) for text in values[:_LONGEST_ARRAY]]


def _records(path: Path, hints: Hints) -> Records:
    if not path.exists():
        return {}
    records = dict(iter_records(read_text(path, hints.encoding)))
    if "$TD" not in records and "END" not in records and path.name.startswith("acqu"):
        raise FormatError(f"{path.name} is truncated, or is not a Bruker parameter file")
    return records


def _processing(folder: Path, name: str, hints: Hints) -> Records:
    """The parameters of the first processing, which hold the user's calibration."""
    found = sorted(folder.glob(f"pdata/*/{name}"), key=lambda path: path.parent.name.zfill(9))
    return _records(found[0], hints) if found else {}


def _rows(path: Path, direct: Records, series: bool) -> ComplexArray:
    """Each row is padded to whole blocks of 1,024 bytes, except in some converted files."""
    if number(direct, "$AQMOD") in (0, 2):
        raise FormatError("it was not sampled in simultaneous quadrature (AQ_mod is qf or qseq)")
    code = number(direct, "$DTYPA") or 0
    if code not in (0, 2):
        raise FormatError(f"the data type DTYPA = {code:g} is unknown")
    dtype = np.dtype((">" if number(direct, "$BYTORDA") else "<") + ("f8" if code else "i4"))
    points = check_points(int(number(direct, "$TD") or 0) // 2, "TD")
    size = checked_size(path, MAX_LOADED_BYTES * dtype.itemsize // 8)
    used = 2 * points * dtype.itemsize
    padded = ceil(used / _BLOCK_BYTES) * _BLOCK_BYTES
    stride = next((each for each in (padded, used) if size % each == 0), None) if series else size
    if size < used or not stride:
        raise FormatError(f"{path.name} is truncated: a row takes {used:,} bytes and there are {size:,}")
    if stride >= 2 * padded:
        raise FormatError(f"{path.name} is too long: TD promises {used:,} bytes and there are {size:,}")
    values = np.fromfile(path, dtype).reshape(size // stride, -1)[:, : 2 * points]
    return np.ascontiguousarray(values, np.float64).view(np.complex128)


def _indirect_mode(folder: Path, direct: Records, indirect: Records, hints: Hints) -> float | None:
    """Gives FnMODE. Old pulse programs leave it undefined, and the processing parameter MC2 then says it."""
    if (folder / "acqu3s").exists():
        raise FormatError("it has three or more dimensions, and at most two can be read")
    # TopSpin may leave a nuslist beside uniform data, so that file decides only where FnTYPE is missing.
    sampling = number(direct, "$FNTYPE")
    if sampling == _NON_UNIFORM or (sampling is None and (folder / "nuslist").exists()):
        raise FormatError(NON_UNIFORM)
    mode = number(indirect, "$FNMODE")
    if not mode and _TWO_D_PROGRAM.search(word(direct, "$PULPROG")):
        return (number(_processing(folder, "proc2s", hints), "$MC2") or 0) + 1
    return mode


def _variation(folder: Path, direct: Records, mode: float | None, hints: Hints) -> Variation | None:
    if mode in _OTHER_MODES:
        return Variation(f"it is {_OTHER_MODES[int(mode)]} 2D data, and only States can be read")
    if mode and _TWO_D_PROGRAM.search(word(direct, "$PULPROG")):
        return Variation(
            "by its pulse program's name it is 2D data, and its second quadrature half is missing"
        )
    for path in (folder / name for name in _OTHER_LISTS):
        if path.is_file() and len(set(read_text(path, hints.encoding).split())) > 1:
            return Variation(f"they follow {path.name}", moves_lines=path.name == "fq1list")
    delays_s = _delays_s(folder / "vdlist", hints)
    if len(set(delays_s)) > 1:
        return Variation("they follow vdlist", delays_s, is_recovery=True)
    source, name = folder / "pulseprogram", word(direct, "$PULPROG")
    program = read_text(source, hints.encoding) if source.is_file() else ""
    if not delays_s and (
        _NEXT_DELAY.search(program) or (folder / "vdlist").exists() or name.startswith("t1ir")
    ):
        return Variation("they follow a vdlist that is missing or empty; --delays can give it")
    if step := _step_between_rows(program, direct):
        return Variation(f"the pulse program changes the sequence between them with {step[:40]}")
    if not program and _DIFFUSION_PROGRAM.search(name):
        return Variation("by its pulse program's name it is a diffusion experiment")
    return None


def _step_between_rows(program: str, direct: Records) -> str | None:
    """The first statement of the pulse `program` that makes one row differ from the next, or None.

    `id3` adds IN3 to a delay and `ipu3` adds INP3 to a pulse, so they change nothing where that is zero.
    """
    program = _COMMENT.sub("", program)
    end = _END_OF_SCAN.search(program)
    for step in _STEP.finditer(program, end.start()) if end else ():
        if not step["timed"]:
            return step[0]
        increments = _array(direct, "IN" if step["timed"] == "d" else "INP")
        if step["index"] not in [str(index) for index, value in enumerate(increments) if value == 0]:
            return step[0]
    return None


def _delays_s(path: Path, hints: Hints) -> list[float]:
    """One delay a line, in seconds or with the suffix m or u. There are none if the file is missing."""
    if not path.is_file() or hints.delays_s:
        return []
    delays_s = []
    for index, line in enumerate(read_text(path, hints.encoding).split("\n"), 1):
        if entry := re.split("[;#]", line)[0].strip(' \t\xa0",'):
            if (delay_s := parse_duration_s(entry)) is None:
                raise FormatError(f"line {index} of vdlist, {quote(entry)}, is not a delay")
            delays_s.append(delay_s)
    return delays_s


def dwell_s(records: Records) -> float | None:
    """The time between complex points, from the spectral width in the `records`, or None."""
    width_hz = number(records, "$SWH")
    return 1 / width_hz if width_hz else _t1_dwell_s(records)


def _t1_dwell_s(records: Records) -> float | None:
    """Uses the width in ppm, because SW_h in acqu2s is often left over from another experiment."""
    width_hz = (number(records, "$SW") or 0) * (number(records, "$SFO1") or 0)
    return 1 / width_hz if width_hz else None


def carrier_ppm(carrier_mhz: float | None, records: Records) -> float | None:
    """The shift of `carrier_mhz`. In the `records`, 0 ppm is at SF, or before any calibration at BF1."""
    for label in ("$SF", "$BF1"):
        zero_mhz = number(records, label)
        if carrier_mhz and zero_mhz and abs(carrier_mhz / zero_mhz - 1) < _SAME_NUCLEUS:
            return round((carrier_mhz / zero_mhz - 1) * 1e6, 8)
    return None
