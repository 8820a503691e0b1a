"""Text files of columns, with Prospa's parameters beside them or without."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats import prospa, prospa_folder
from spinstop.drivers.formats.arrays import from_array
from spinstop.drivers.formats.column_kind import likely_kind, oscillates
from spinstop.drivers.formats.column_roles import split_columns
from spinstop.drivers.formats.limits import MAX_TEXT_BYTES
from spinstop.drivers.formats.prospa_parameters import Parameters, count, number, parse_parameters
from spinstop.drivers.formats.recording import FormatError, Hints, Recording, describe
from spinstop.drivers.formats.table import Table, parse_table
from spinstop.drivers.formats.text import read_text
from spinstop.drivers.formats.time_column import UNITS_S, TimeColumn
from spinstop.processing.rule.acquisition import MIN_POINTS

_TITLE_FACTS = ("dwell_s", "spectrometer_mhz", "carrier_ppm", "echo_spacing_s", "first_echo_s")
_TITLE_FACT = re.compile(r"^\W*(\w+)\s*[:,;=\t]")
_SECONDS = "The time column has no unit and is taken for seconds: --time-unit changes that."
_MINISPEC = (
    "The times are taken for milliseconds, as in a Bruker minispec's .dps file: --time-unit changes that."
)
_BEFORE_TRIGGER = "The {rows:,} rows before time zero are left out, as they come before the pulse."
_MAYBE_PROSPA = (
    "The rows are taken as they are. If Prospa wrote them, put its acqu.par beside them, or add "
    "--receiver-phase raw or --receiver-phase applied: its sign is the other one."
)


def read(path: Path, hints: Hints) -> Recording:
    """Reads a table. It has spinstop's sign, or Prospa's beside an acqu.par or with a receiver phase."""
    table = parse_table(read_text(path, hints.encoding, MAX_TEXT_BYTES), hints.decimal)
    parameters = prospa_folder.parameters_beside(path, hints)
    matrix = None if hints.columns else _matrix(table, parameters)
    time, values = split_columns(table, hints) if matrix is None else (None, matrix)
    if parameters or hints.receiver_phase:
        if matrix is not None:
            return prospa_folder.interpret(values[0] if len(values) == 1 else values, parameters, hints)
        if not (steps := prospa_folder.curve_steps(values, parameters)):
            return _beside_parameters(time, values, parameters, hints)
        if "minDelay" in parameters and len(values) == 1:
            return prospa_folder.interpret(values[0], parameters, hints)
        if not hints.kind:
            raise FormatError(
                f"its rows are the {values.shape[1]:,} steps of an experiment ({steps}): "
                + prospa_folder.advice_on_steps(parameters, "--kind recovery")
            )
    notes = (_MAYBE_PROSPA,) * (matrix is not None)
    if matrix is not None and not (hints.dwell_s or hints.echo_spacing_s or table.titles):
        raise FormatError(
            f"it is a matrix of {len(matrix):,} rows with no parameters: add --dwell SECONDS only if each "
            "row is a repeat of one FID, with real and imaginary parts in turn"
        )
    if time and time.unit_s is None and path.suffix.lower() == ".dps":
        time, notes = replace(time, unit_s=1e-3), (_MINISPEC,)
    return _alone(time, values, path.name, table.titles, hints).with_notes(*notes)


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


def _beside_parameters(
    time: TimeColumn | None, values: NDArray[Any], parameters: Parameters, hints: Hints
) -> Recording:
    echoes = (hints.kind or prospa.kind_of(parameters)) == "cpmg"
    if time and time.first < 0 and abs(time.first + time.times[-1]) < 2 * time.step:
        raise FormatError(
            "its axis is symmetric about zero, so it is a spectrum, and time-domain data are needed"
        )
    promised = count(parameters, "nrEchoes" if echoes else "nrPnts") or 0
    if values.shape[1] < promised:
        raise FormatError(f"it is truncated: acqu.par promises {promised:,} rows, not {values.shape[1]:,}")
    name = "echo_spacing_s" if echoes else "dwell_s"
    stated = prospa.echo_times(parameters).get(name) if echoes else prospa.dwell_s(parameters)
    facts: dict[str, Any] = {}
    if time and not (time.is_coarsely_rounded and stated):
        # Old macros round the column, so a step that is close to the stated one is taken to be that.
        fitting = [unit for unit in UNITS_S.values() if stated and abs(time.step * unit / stated - 1) < 0.02]
        facts = _timing(replace(time, unit_s=fitting[0]) if fitting else time, echoes, getattr(hints, name))
        if fitting:
            facts.pop(name, None)
    timing = {key: facts[key] for key in (name, "first_echo_s") if facts.get(key) and not getattr(hints, key)}
    hints = hints.model_copy(update=timing)
    recording = prospa_folder.interpret(values[0] if len(values) == 1 else values, parameters, hints)
    if "echo_times_s" not in facts:
        return recording
    return replace(recording, acquisition=describe(hints, **{**dict(recording.acquisition), **facts}))


def _timing(time: TimeColumn, echoes: bool, given_step_s: float | None) -> dict[str, Any]:
    """The facts that the time column gives. A step from the user replaces that of an even column only."""
    first, step, flag = (
        ("first_echo_s", "echo_spacing_s", "--echo-spacing")
        if echoes
        else ("dead_time_s", "dwell_s", "--dwell")
    )
    if given_step_s and (time.is_even or time.is_coarsely_rounded):
        return {first: given_step_s * max(time.first / time.step, 0)} if echoes else {}
    time.check_rows(flag)
    if time.is_even:
        return dict(zip((first, step), time.first_and_step_s(flag), strict=True))
    if not echoes:
        raise FormatError("its times are unevenly spaced, and the points of an FID must be evenly spaced")
    if given_step_s:
        raise FormatError(
            "its echoes are unevenly spaced, so one spacing would give a wrong T2: leave it out"
        )
    times_s = time.seconds()
    return {"echo_times_s": times_s.tolist(), first: times_s[0], step: TimeColumn(times_s, 1.0).step}


def _alone(
    time: TimeColumn | None, values: NDArray[Any], name: str, titles: tuple[str, ...], hints: Hints
) -> Recording:
    """A table with no parameter file. Its titles may give facts, in lines such as `# dwell_s = 0.0001`."""
    stated = parse_parameters("\n".join(_TITLE_FACT.sub(r"\1=", line) for line in titles), hints.decimal)
    facts: dict[str, Any] = {fact: number(stated, fact) for fact in _TITLE_FACTS if fact in stated}
    known = {**facts, **hints.model_dump(exclude_none=True)}
    notes: tuple[str, ...] = ()
    # Some programs write a column of zeros for the channel that the receiver lacks.
    if not values.imag.any() and hints.kind in (None, "fid") and oscillates(values[0].real):
        values = values.real
    is_scope = time is not None and time.is_even and values.dtype.kind != "c"
    if time and is_scope and 0 < (early := int((time.times < -time.step / 2).sum())) < len(time.times) - 1:
        time, values = replace(time, times=time.times[early:]), values[:, early:]
        notes = (_BEFORE_TRIGGER.format(rows=early),)
    kind = hints.kind or ("cpmg" if "echo_spacing_s" in known else "recovery" if hints.delays_s else None)
    if kind is None:
        kind, guess = likely_kind(time, values[0], " ".join((name, *titles)))
        notes += guess
    echoes = kind == "cpmg"
    given = hints.delays_s if kind == "recovery" else known.get("echo_spacing_s" if echoes else "dwell_s")
    if time and kind == "recovery":
        facts["delays_s"] = given or tuple(time.seconds().tolist())
    elif time:
        facts = _timing(time, echoes, given) | facts  # type: ignore[arg-type]
    elif echoes and given:
        facts.setdefault("first_echo_s", given)
    notes += (_SECONDS,) * bool(time and time.unit_s is None and not given)
    values = values[..., None] if kind in ("cpmg", "recovery") else values
    return from_array(values, {**facts, "kind": kind}, hints, bare=True).with_notes(*notes)
