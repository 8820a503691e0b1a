"""What Prospa's files mean: the acquisition, the sign and the receiver phase of a Kea or a Spinsolve."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats.prospa_binary import (
    ProspaData,
    decode_binary,
    encode_binary,
    encode_header,
    read_binary,
)
from spinstop.drivers.formats.prospa_parameters import (
    Parameters,
    count,
    format_parameters,
    is_on,
    number,
    optional_number,
    parse_parameters,
    read_parameters,
)
from spinstop.drivers.formats.recording import NO_HINTS, FormatError, Hints, describe
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray

__all__ = [
    "RECEIVER_STEPS",
    "Parameters",
    "ProspaData",
    "acquisition_from",
    "apply_receiver_phase",
    "decode_binary",
    "dwell_s",
    "echo_times",
    "encode_binary",
    "encode_header",
    "format_parameters",
    "kind_of",
    "parameters_from",
    "parse_parameters",
    "read_binary",
    "read_parameters",
]

RECEIVER_STEPS = {"fid": (0, 1, 2, 3), "cpmg": (2, 0, 2, 0)}
"""The receiver phase of the stock 1Pulse and CPMG experiments, in quarter turns."""

_QUARTER_TURNS = np.array([1, 1j, -1, -1j], np.complex64)


def apply_receiver_phase(scans: NDArray[Any], kind: str, first_scan: int = 0) -> ComplexArray:
    """Multiplies raw `scans` [n, ...] by i^step, with the steps of the stock experiment of this `kind`.

    `first_scan` is the place of the first one in the run, from 0. The result is still in Prospa's sign.
    """
    steps = np.take(RECEIVER_STEPS[kind], first_scan + np.arange(len(scans)), mode="wrap")
    with np.errstate(invalid="ignore"):
        return scans * _QUARTER_TURNS[steps].reshape(-1, *[1] * (scans.ndim - 1))


def kind_of(parameters: Parameters) -> str:
    """Whether the `parameters` describe scans of the kind `cpmg` or `fid`."""
    return "cpmg" if (count(parameters, "nrEchoes") or 0) > 1 else "fid"


def acquisition_from(
    parameters: Parameters, hints: Hints = NO_HINTS, shape: tuple[int, ...] | None = None, **facts: Any
) -> Acquisition:
    """Reads the names of the old Kea macros, of KeaExpert and of Spinsolve. Raises FormatError.

    `shape` is that of one transient, where the data say more than `nrPnts` and `nrEchoes`.
    `facts` are fields of the acquisition that are known better than the parameters know them.
    """
    kind = hints.kind or kind_of(parameters)
    if kind not in RECEIVER_STEPS:
        raise FormatError(f"Prospa's parameters describe fid or cpmg scans, not {kind}")
    if shape is None:
        points = count(parameters, "nrPnts")
        if points is None:
            raise FormatError("the parameters do not give nrPnts")
        shape = (count(parameters, "nrEchoes") or 1, points) if kind == "cpmg" else (points,)
    step_s = hints.dwell_s or dwell_s(parameters)
    mhz = hints.spectrometer_mhz or _spectrometer_mhz(parameters)
    lowest_hz = optional_number(parameters, "lowestFrequency")
    repetition_ms = optional_number(parameters, "repTime")
    found: dict[str, Any] = {
        "dwell_s": step_s,
        "spectrometer_mhz": mhz,
        "phase_cycle": 4 if is_on(parameters, "usePhaseCycle") else count(parameters, "phaseCycleLength"),
        "repetition_s": repetition_ms / 1e3 if repetition_ms and repetition_ms > 0 else None,
    }
    if lowest_hz is not None and step_s and mhz:
        found["carrier_ppm"] = round((lowest_hz + 0.5 / step_s) / mhz, 9)
    if (
        pulse_us := optional_number(parameters, "pulseLengthCh1")
        or optional_number(parameters, "pulseLength")
        or 0
    ) > 0:
        found["bandwidth_hz"] = 0.5e6 / pulse_us  # A rectangular pulse excites 90 % or more within this band.
    if kind == "fid":
        found["dead_time_s"] = max(optional_number(parameters, "acqDelay") or 0, 0) / 1e6
    elif not (hints.echo_spacing_s and hints.first_echo_s):
        found |= echo_times(parameters)
    return describe(hints, **{"kind": kind, "shape": shape, **found, **facts})


def echo_times(parameters: Parameters) -> dict[str, float]:
    """The fields `echo_spacing_s` and `first_echo_s` from the `parameters`, or nothing without echoTime.

    Only every (dummyEchoes + 1)th echo is recorded, and that holds for the first one too.
    """
    echo_us = number(parameters, "echoTime")
    if echo_us is None:
        return {}
    spacing_s = echo_us * ((count(parameters, "dummyEchoes") or 0) + 1.0) / 1e6
    first_us = optional_number(parameters, "firstEchoTime")
    return {"echo_spacing_s": spacing_s, "first_echo_s": spacing_s if first_us is None else first_us / 1e6}


def dwell_s(parameters: Parameters) -> float | None:
    """The dwell time in the `parameters`. `acqTime` is never used, as old macros round it."""
    if dwell := number(parameters, "dwellTime"):
        in_ms = abs(dwell * (optional_number(parameters, "bandwidth") or 0) - 1) < 0.01
        return dwell / (1e3 if in_ms else 1e6)
    bandwidth_khz = number(parameters, "bandwidth")
    return 1e-3 / bandwidth_khz if bandwidth_khz else None


def _spectrometer_mhz(parameters: Parameters) -> float | None:
    observed = f"b1Freq{parameters.get('rxChannel', parameters.get('nucleus', ''))}"
    return number(parameters, "b1Freq", observed, "b1FreqCh1", "b1Freq1H")


def parameters_from(acquisition: Acquisition) -> dict[str, float | str]:
    """The parameters from which `acquisition_from` gives this acquisition back, for finished scans."""
    width_hz = 1 / acquisition.dwell_s
    parameters: dict[str, float | str] = {
        "experiment": {"fid": "1Pulse", "cpmg": "CPMG"}.get(acquisition.kind, acquisition.kind),
        "rxChannel": "X",
        "b1Freq": acquisition.spectrometer_mhz,
        "nrPnts": acquisition.points,
        "dwellTime": acquisition.dwell_s * 1e6,
        "bandwidth": width_hz / 1e3,
        "acqTime": acquisition.points * acquisition.dwell_s * 1e3,
        "acqDelay": acquisition.dead_time_s * 1e6,
        "lowestFrequency": acquisition.carrier_ppm * acquisition.spectrometer_mhz - width_hz / 2,
        "usePhaseCycle": "no",
        "phaseCycleLength": acquisition.phase_cycle,
    }
    if acquisition.repetition_s:
        parameters["repTime"] = acquisition.repetition_s * 1e3
    if acquisition.kind == "cpmg":
        parameters["nrEchoes"] = acquisition.shape[0]
        parameters["echoTime"] = (acquisition.echo_spacing_s or 0) * 1e6
        parameters["firstEchoTime"] = (acquisition.first_echo_s or 0) * 1e6
        parameters["dummyEchoes"] = 0
    if acquisition.real_samples:
        parameters["realSamples"] = "yes"
    if acquisition.kind == "recovery":
        parameters["nrSteps"] = acquisition.shape[0]
        parameters["delayList"] = " ".join(f"{1e3 * delay_s:.15g}" for delay_s in acquisition.delays_s or ())
    if acquisition.t1_dwell_s:
        parameters["t1DwellTime"] = acquisition.t1_dwell_s * 1e6
    return parameters
