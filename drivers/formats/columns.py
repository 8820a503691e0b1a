"""Text files of columns, with Prospa's parameters beside them or without."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats import prospa, prospa_folder
from spinstop.drivers.formats.arrays import from_array
from spinstop.drivers.formats.column_roles import UNITS_S, Axis, split_columns
from spinstop.drivers.formats.limits import MAX_TEXT_BYTES
from spinstop.drivers.formats.prospa_parameters import Parameters, count, number, parse_parameters
from spinstop.drivers.formats.recording import FormatError, Hints, Recording
from spinstop.drivers.formats.table import Table, parse_table
from spinstop.drivers.formats.text import read_text
from spinstop.processing.rule.acquisition import MIN_POINTS

_TITLE_FACTS = ("dwell_s", "spectrometer_mhz", "carrier_ppm", "echo_spacing_s", "first_echo_s")
_TITLE_FACT = re.compile(r"^\W*(\w+)\s*[:,;=\t]")
_ECHO_WORDS = re.compile(r"cpmg|echo|(?<![a-z])t2(?![\d*])", re.I)
# A step under this is taken for seconds: in any other unit it would be far too short.
_SURELY_SECONDS = 0.005
_MAYBE_PROSPA = (
    "The rows are taken as they are. If Prospa wrote them, put its acqu.par beside them, or add "
    "--receiver-phase raw or --receiver-phase applied: its sign is the other one."
)


def read(path: Path, hints: Hints) -> Recording:
    """A table is in Prospa's sign beside its parameters or with a receiver phase, otherwise in spinstop's."""
    table = parse_table(read_text(path, hints.encoding, MAX_TEXT_BYTES), hints.decimal)
    parameters = prospa_folder.parameters_beside(path, hints)
    matrix = None if hints.columns else _matrix(table, parameters)
    axis, values = split_columns(table, hints) if matrix is None else (None, matrix)
    if not parameters and not hints.receiver_phase:
        recording = _alone(axis, values, path.stem, table.titles, hints)
        return recording if matrix is None else replace(recording, notes=(_MAYBE_PROSPA,))
    echoes = (hints.kind or prospa.kind_of(parameters)) == "cpmg"
    promised = count(parameters, "nrEchoes" if echoes else "nrPnts") or 0
    if matrix is None and values.shape[1] < promised:
        raise FormatError(f"it is truncated: acqu.par promises {promised:,} rows, not {values.shape[1]:,}")
    if axis:
        hints = hints.model_copy(update=_corrections(axis, echoes, parameters, hints))
    return prospa_folder.interpret(values[0] if len(values) == 1 else values, parameters, hints)


def _matrix(table: Table, parameters: Parameters) -> NDArray[Any] | None:
    """Prospa writes a matrix with one scan or echo in each row, real and imaginary parts in turn."""
    rows, width = table.values.shape
    sizes = count(parameters, "nrEchoes"), count(parameters, "nrPnts")
    if width <= 4:
        return None
    if (rows, width) == sizes:
        return table.values
    wide = width % 2 == 0 and width >= 2 * max(rows, MIN_POINTS)
    return table.values.view(np.complex128) if wide or width / 2 in sizes else None


def _corrections(axis: Axis, echoes: bool, parameters: Parameters, hints: Hints) -> dict[str, float]:
    """What the time column adds. A step close to the stated one is that: old macros round the column."""
    name = "echo_spacing_s" if echoes else "dwell_s"
    if getattr(hints, name):
        return {}
    stated = prospa.echo_times(parameters).get(name) if echoes else prospa.dwell_s(parameters)
    fitting = [unit for unit in UNITS_S.values() if stated and abs(axis.step * unit / stated - 1) < 0.02]
    first_s, step_s = _in_seconds(replace(axis, unit_s=fitting[0]) if fitting else axis, echoes)
    first = {"first_echo_s": first_s} if echoes and first_s and hints.first_echo_s is None else {}
    return first if fitting else {**first, name: step_s}


def _in_seconds(axis: Axis, echoes: bool) -> tuple[float, float]:
    """The first time and the step."""
    if axis.unit_s is None and axis.step >= _SURELY_SECONDS:
        what, flag = ("echo spacing", "--echo-spacing") if echoes else ("dwell time", "--dwell")
        raise FormatError(
            f"the {what} is not known, as the time column, in steps of {axis.step:.6g}, has no unit: "
            f"add --time-unit s, ms or us, or {flag} SECONDS"
        )
    first_s, step_s = (float(f"{time * (axis.unit_s or 1):.12g}") for time in (axis.first, axis.step))
    return max(first_s, 0.0), step_s


def _alone(
    axis: Axis | None, values: NDArray[Any], name: str, titles: tuple[str, ...], hints: Hints
) -> Recording:
    stated = parse_parameters("\n".join(_TITLE_FACT.sub(r"\1=", line) for line in titles), hints.decimal)
    facts: dict[str, Any] = {fact: number(stated, fact) for fact in _TITLE_FACTS if fact in stated}
    known = {**facts, **hints.model_dump(exclude_none=True)}
    kind = hints.kind or ("cpmg" if "echo_spacing_s" in known else _likely_kind(axis, values, name, *titles))
    echoes = kind == "cpmg"
    first, step = ("first_echo_s", "echo_spacing_s") if echoes else ("dead_time_s", "dwell_s")
    notes: tuple[str, ...] = ()
    if axis and step not in known:
        facts = dict(zip((first, step), _in_seconds(axis, echoes), strict=True)) | facts
        if axis.unit_s is None:
            notes = ("The time column has no unit and is taken for seconds: --time-unit changes that.",)
    elif echoes and step in known:
        facts.setdefault(first, known[step] * (axis.first / axis.step if axis else 1))
    recording = from_array(values[..., None] if echoes else values, {**facts, "kind": kind}, hints, bare=True)
    return replace(recording, notes=notes)


def _likely_kind(axis: Axis | None, values: NDArray[Any], *titles: str) -> str:
    """Echo tops keep their sign. Complex ones also begin after time zero, and say what they are."""
    start = values[0, : max(values.shape[1] // 8, 4)]
    steady = abs(start.sum()) > 0.5 * np.abs(start).sum()
    if values.dtype.kind == "c":
        late = axis is not None and axis.first > 0
        return "cpmg" if steady and late and _ECHO_WORDS.search(" ".join(titles)) else "fid"
    if not steady:
        raise FormatError("it has no imaginary column, which an FID needs: for echo tops add --kind cpmg")
    return "cpmg"
