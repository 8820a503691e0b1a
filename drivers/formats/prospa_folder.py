"""An experiment as Prospa or the Spinsolve software saves it: `acqu.par` beside the data."""

import re
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats import prospa, terranova
from spinstop.drivers.formats.arrays import (
    ONE_CHANNEL,
    as_complex,
    check_repeats,
    from_array,
    from_rows,
    other_sign,
    without_unfilled,
)
from spinstop.drivers.formats.folders import is_spectrum, sibling
from spinstop.drivers.formats.limits import MAX_LOADED_BYTES, check_count, check_size
from spinstop.drivers.formats.prospa_parameters import Parameters, count, is_on, number, optional_number
from spinstop.drivers.formats.recording import Accumulation, FormatError, Hints, Recording, Variation
from spinstop.drivers.formats.text import parse_number, quote
from spinstop.processing.rule.acquisition import MAX_POINTS, MIN_POINTS
from spinstop.processing.types import ComplexArray

# Each of these counts the steps of an experiment whose rows are not repeats.
_STEP_COUNTS = ("nrSteps", "tauSteps", "delaySteps", "nPhase1")
_SEQUENCE_SETTING = re.compile(r"(90|180)?amplitude\w*|pulse\w+|tau\w*|grad\w+", re.I)
_AS_FID = {"kind": "fid", "delays_s": None}


def read(path: Path, hints: Hints) -> Recording:
    """Reads one binary file, with the parameters that lie beside it."""
    if is_spectrum(path.name):
        raise FormatError(f"{path.name} is a spectrum, and time-domain data are needed")
    return interpret(prospa.read_binary(path).values, parameters_beside(path, hints), hints)


def read_scans(paths: list[Path], hints: Hints) -> Recording:
    """Reads binary files of one scan each, which share their parameters."""
    check_size("the series", sum(path.stat().st_size for path in paths), MAX_LOADED_BYTES // 2)
    scans = [prospa.read_binary(path).values for path in paths]
    for path, scan in zip(paths, scans, strict=True):
        if scan.shape != scans[0].shape:
            raise FormatError(f"{path.name} has another shape than {paths[0].name}: name one of them")
    return interpret(np.stack(scans), parameters_beside(paths[0], hints), hints)


def read_numbered(path: Path, hints: Hints) -> Recording:
    """Reads one file of a series that is still growing, such as `scan7.1d`.

    If it is a raw single scan, the number in its name is its place in the phase cycle.
    """
    recording, parameters = read(path, hints), parameters_beside(path, hints)
    cycled = is_on(parameters, "usePhaseCycle") and not is_on(parameters, "accumulate")
    raw = hints.receiver_phase == "raw" if hints.receiver_phase else cycled
    place, kind = re.search(r"(\d+)\D*$", path.stem), recording.acquisition.kind
    if not (raw and place and len(recording.transients) == 1 and kind in prospa.RECEIVER_STEPS):
        return recording
    return replace(
        recording,
        acquisition=recording.acquisition.model_copy(update={"phase_cycle": 4}),
        transients=prospa.apply_receiver_phase(recording.transients.conj(), kind, int(place[1]) % 4).conj(),
        accumulation=recording.accumulation._replace(scans=1, scale=1.0),
    )


def parameters_beside(path: Path, hints: Hints) -> Parameters:
    """The parameters in the folder of `path`, under the Kea's names. They are empty if it has none."""
    found = sibling(path.parent, "acqu.par") or sibling(path.parent, "acq.par")
    if found is None:
        return {}
    if not (parameters := prospa.read_parameters(found, hints)):
        raise FormatError(f"{found.name} holds no parameters")
    is_terranova = terranova.FREQUENCY in parameters and "b1Freq" not in parameters
    return terranova.in_kea_terms(parameters) if is_terranova else parameters


def interpret(values: NDArray[Any], parameters: Parameters, hints: Hints) -> Recording:
    """Cuts stored `values` into transients, applies the receiver phase to single scans, and conjugates.

    `parameters` are those of acqu.par, and may be empty if the `hints` give the axes. Raises FormatError.
    """
    kind = hints.kind or _stated_kind(values, parameters, hints)
    if kind == "vacsy":
        raise FormatError("Prospa files do not give the angles of a VACSY experiment: use a transient file")
    if not parameters and not hints.dwell_s:
        raise FormatError(
            "no acqu.par beside it gives the dwell time: add --dwell SECONDS --spectrometer-mhz MHZ"
        )
    if (
        not hints.kind
        and kind != "recovery"
        and values.ndim == 1
        and (steps := curve_steps(values, parameters))
    ):
        raise FormatError(
            f"its values are the {len(values):,} steps of an experiment ({steps}), and no FID: "
            + advice_on_steps(parameters, "--delays SECONDS,SECONDS,...")
        )
    if kind not in prospa.RECEIVER_STEPS:
        recording = _stepped(values, kind, parameters, hints)
        return replace(recording, accumulation=_accumulation(parameters, len(recording.transients) > 1))
    shape = _echo_shape(values.shape, parameters) if kind == "cpmg" else values.shape[-1:]
    stored = values.reshape(-1, *shape)
    variation = None if hints.receiver_phase or len(stored) == 1 else _variation(len(stored), parameters)
    notes = check_repeats(len(stored), variation, hints, kind)
    raw = len(stored) > 1 and not variation and _are_raw(len(stored), parameters, hints)
    facts: dict[str, Any] = {"phase_cycle": 4 if raw else 1} if raw or len(stored) == 1 else {}
    is_direct = terranova.FREQUENCY in parameters and not values.imag.any()
    if kind == "fid" and (values.dtype.kind != "c" or is_direct or is_on(parameters, "realSamples")):
        facts["real_samples"] = True
        if is_direct:
            facts["carrier_ppm"] = -1e6  # Nothing is mixed down, so 0 ppm lies at b1freq and not at 0 Hz.
        elif values.dtype.kind != "c":
            notes += (ONE_CHANNEL,)
    acquisition = prospa.acquisition_from(parameters, hints, shape, **facts)
    scans = as_complex(without_unfilled(stored))
    notes += () if hints.receiver_phase else _doubt(scans[:16], kind, raw)
    scans = prospa.apply_receiver_phase(scans, kind) if raw else scans
    accumulation = _accumulation(parameters, raw or len(stored) > 1)._replace(
        finished=len(scans) == len(stored)
    )
    return Recording(acquisition, scans.conj(), notes=notes, accumulation=accumulation)


def _stated_kind(values: NDArray[Any], parameters: Parameters, hints: Hints) -> str:
    """spinstop's own exports name the kinds that Prospa lacks. Otherwise the numeric parameters decide."""
    if (exported := parameters.get("experiment")) in ("hypercomplex", "vacsy", "recovery"):
        return str(exported)
    kind = prospa.kind_of(parameters)
    has_delays = hints.delays_s or {"minDelay", "maxDelay", "nrSteps"} <= parameters.keys()
    if not has_delays:
        return kind
    steps = len(hints.delays_s) if hints.delays_s else count(parameters, "nrSteps")
    one_row_a_delay = values.shape[-2:-1] == (steps,) and values.shape[-1] == count(parameters, "nrPnts")
    if one_row_a_delay or values.shape == (steps,):
        return "recovery"
    return "recovery" if kind == "fid" and values.ndim > 1 else kind


def _accumulation(parameters: Parameters, several_rows: bool) -> Accumulation:
    """Prospa stores the mean of nrScans scans, or only the last scan where it does not accumulate."""
    planned = optional_number(parameters, "nrScans") or 0
    scans = int(planned) if 1 <= planned < 2**31 else None
    settings = (
        ("experiment", parameters.get("experiment")),
        ("rxGain", str(optional_number(parameters, "rxGain"))),
        *(
            (name, optional_number(parameters, name))
            for name in filter(_SEQUENCE_SETTING.fullmatch, parameters)
        ),
    )
    if several_rows:
        return Accumulation(settings=settings)
    if "accumulate" in parameters and not is_on(parameters, "accumulate"):
        return Accumulation(1, "mean", settings=settings)
    return Accumulation(scans, "mean", settings=settings)


def _stepped(values: NDArray[Any], kind: str, parameters: Parameters, hints: Hints) -> Recording:
    """Rows that are finished averages: one for each recovery delay, or cosine and sine in turn."""
    points = (max(values.shape[-1], MIN_POINTS),)
    direct = prospa.acquisition_from(parameters, hints.model_copy(update=_AS_FID), points)
    facts = direct.model_dump(include={"dwell_s", "spectrometer_mhz", "carrier_ppm", "dead_time_s"})
    if kind == "recovery":
        rows = values[:, None] if values.ndim == 1 else without_unfilled(values.reshape(-1, values.shape[-1]))
        delays_s = None if hints.delays_s else _delays_s(parameters)
        stored = from_rows(rows, facts, hints.model_copy(update={"kind": kind}), Variation("", delays_s))
    else:
        facts["t1_dwell_s"] = (number(parameters, "t1DwellTime") or 0) / 1e6 or None
        stored = from_array(values, {**facts, "kind": kind}, hints)
    return replace(stored, transients=other_sign(stored.transients, kind))


def _delays_s(parameters: Parameters) -> list[float] | None:
    """Prospa's T1 experiments take `nrSteps` delays from `minDelay` to `maxDelay`, both in milliseconds."""
    if "delayList" in parameters:  # spinstop's exports list the delays, which may have any spacing.
        listed = [parse_number(word) for word in str(parameters["delayList"]).split()]
        return [delay_ms / 1e3 for delay_ms in listed if delay_ms is not None]
    first_ms, last_ms = number(parameters, "minDelay"), number(parameters, "maxDelay")
    steps = count(parameters, "nrSteps")
    if first_ms is None or last_ms is None or not steps:
        return None
    check_count("delays", steps, MAX_POINTS)
    spacing = str(parameters.get("delaySpacing", "")).strip().lower()
    if spacing == "lin":
        return (np.linspace(first_ms, last_ms, steps) / 1e3).tolist()
    if spacing == "log" and min(first_ms, last_ms) > 0:
        return (np.geomspace(first_ms, last_ms, steps) / 1e3).tolist()
    raise FormatError(
        f"delaySpacing = {quote(spacing)} does not say how the delays from {first_ms:g} to {last_ms:g} ms "
        "are spaced: add --delays SECONDS,SECONDS,..."
    )


def _echo_shape(stored: tuple[int, ...], parameters: Parameters) -> tuple[int, ...]:
    echoes, points = count(parameters, "nrEchoes"), count(parameters, "nrPnts")
    if not echoes:
        return stored[-2:] if len(stored) > 1 else (stored[0], 1)
    if len(stored) > 1 and stored[-2] == echoes and (stored[-1] == points or stored[-1] != echoes):
        return stored[-2:]
    if points and stored[-1] == echoes * points:
        return (echoes, points)
    if stored[-1] == echoes:
        return (echoes, 1)
    if points and stored[-1] == points and prod(stored[:-1]) % echoes == 0:
        return (echoes, points)
    if stored == (points,):
        raise FormatError(
            "it holds the sum of all echoes, not the train: add --kind fid to analyse that echo"
        )
    raise FormatError(f"data of shape {list(stored)} do not fit nrEchoes = {echoes} and nrPnts = {points}")


def _doubt(scans: ComplexArray, kind: str, raw: bool) -> tuple[str, ...]:
    """A note for the user where neighbouring scans agree far better with the other choice of `raw`.

    The choice is not changed, because an artefact that the cycle cancels also agrees best unturned.
    """
    stored = scans.astype(np.complex128)
    turned = prospa.apply_receiver_phase(stored, kind)
    chosen, other = (
        np.vdot(each[:-1], each[1:]).real for each in ((turned, stored) if raw else (stored, turned))
    )
    if not other > 0.3 * np.vdot(stored[1:], stored[1:]).real + max(chosen, 0):
        return ()
    how, flag = ("without", "applied") if raw else ("with", "raw")
    return (f"The scans add up far better {how} the receiver phase: try --receiver-phase {flag}.",)


def count_of_steps(rows: int, parameters: Parameters) -> str | None:
    """The one of the `parameters` that counts so many `rows` as the steps of an experiment, or None."""
    return next((name for name in _STEP_COUNTS if optional_number(parameters, name) == rows), None)


def curve_steps(values: NDArray[Any], parameters: Parameters) -> str | None:
    """The one of the `parameters` that counts the last axis of `values`, if that is no FID and no train.

    Prospa saves the curve that it has integrated from a series beside that series. The curve is real, which
    tells it from an FID where nrPnts happens to be the number of steps.
    """
    length = values.shape[-1]
    may_be_fid = values.dtype.kind == "c" or terranova.FREQUENCY in parameters
    if length == count(parameters, "nrEchoes") or (may_be_fid and length == count(parameters, "nrPnts")):
        return None
    return count_of_steps(length, parameters)


def advice_on_steps(parameters: Parameters, flag: str) -> str:
    """What can be done with a curve over the steps of an experiment. `flag` makes a T1 recovery of it."""
    if "gradMax" in parameters and "bDelta" in parameters:
        return "they follow a gradient (gradMax), and diffusion is not analysed"
    return f"acqu.par does not say what was varied, so add {flag} if it was the delay of a T1 experiment"


def _variation(rows: int, parameters: Parameters) -> Variation | None:
    """A count of steps may be left over from another experiment, so a count of scans that fits prevails."""
    for name in _STEP_COUNTS:
        steps = optional_number(parameters, name) or 0
        if steps > 1 and (steps == rows or count(parameters, "nrScans") != rows):
            return Variation(f"{name} is {steps:g}")
    return None


def _are_raw(rows: int, parameters: Parameters, hints: Hints) -> bool:
    """Whether the rows are single scans that still need the receiver phase."""
    if hints.receiver_phase:
        return hints.receiver_phase == "raw"
    scans = count(parameters, "nrScans")
    if not is_on(parameters, "usePhaseCycle"):
        return False
    if scans in (rows, None) or not is_on(parameters, "accumulate"):
        return scans != 1
    if scans == 1:
        return False
    raise FormatError(
        f"its {rows} rows may be single scans or finished averages, as nrScans is {scans}: "
        "add --receiver-phase raw or --receiver-phase applied"
    )
