"""A Kea's parameters: their two generations of names, and what they say of a transient."""

from math import isclose

from spinstop.drivers.formats import prospa
from spinstop.drivers.formats.prospa_parameters import Parameters, count
from spinstop.drivers.formats.recording import FormatError, Hints
from spinstop.processing import Acquisition
from spinstop.processing.records import KindName

EXPERT_NAMES = {name: f"{name}Ch1" for name in ("b1Freq", "90Amplitude", "180Amplitude", "pulseLength")}
"""KeaExpert's name for each parameter that the older Kea macros name differently."""


def with_old_names(parameters: Parameters) -> dict[str, float | str]:
    """The parameters under their old names. KeaExpert's lists hold those too, but with stale defaults."""
    return {**parameters, **{old: parameters[new] for old, new in EXPERT_NAMES.items() if new in parameters}}


def describe(parameters: Parameters, points: int, cycle: int, wanted: KindName | None) -> Acquisition:
    """The acquisition of a run whose scans hold `points` complex values. Raises FormatError."""
    parameters = with_old_names(parameters)
    echoes, each = count(parameters, "nrEchoes") or 1, count(parameters, "nrPnts")
    shape: tuple[int, ...]
    if echoes > 1 and each and points == echoes * each:
        shape = (echoes, each)
    elif echoes > 1 and points == echoes and (points != each or wanted == "cpmg"):
        shape = (echoes, 1)  # The console has integrated each echo.
    elif points == each:
        shape = (points,)
    else:
        raise FormatError(f"a scan has {points} points, which does not fit nrPnts and nrEchoes")
    kind: KindName = "fid" if len(shape) == 1 else "cpmg"
    if wanted not in (None, kind):
        raise FormatError(f"the run asked for {wanted}, and Prospa is running {kind}")
    facts = {}
    if isinstance(gap_ms := parameters.get("ieTime"), float):
        facts["repetition_s"] = gap_ms / 1e3 + sequence_s(parameters, kind)
    return prospa.acquisition_from(parameters, Hints(kind=kind), shape, phase_cycle=cycle, **facts)


def repetition_s(parameters: Parameters) -> float | None:
    """`repTime` in seconds, if the parameters give a usable one."""
    milliseconds = parameters.get("repTime")
    return milliseconds / 1e3 if isinstance(milliseconds, float) and 0 < milliseconds <= 1e8 else None


def sequence_s(parameters: Parameters, kind: KindName) -> float:
    """The time from the first pulse of a scan to its last sample."""

    def value(name: str) -> float:
        found = parameters.get(name)
        return found if isinstance(found, int | float) else 0.0

    record_us = value("nrPnts") * value("dwellTime")
    if kind == "cpmg":
        return (value("nrEchoes") * (value("dummyEchoes") + 1) * value("echoTime") + record_us / 2) / 1e6
    return (value("pulseLength") + value("acqDelay") + record_us) / 1e6


def check_obeyed(settings: dict[str, float], parameters: Parameters) -> None:
    """Raises FormatError unless Prospa runs with these settings, to the six figures that it prints."""
    actual = with_old_names(parameters)
    for name, value in settings.items():
        found = actual.get(name)
        if not (isinstance(found, float) and isclose(found, value, rel_tol=1e-5, abs_tol=1e-9)):
            raise FormatError(f"{name} was set to {value:g}, and Prospa has {found!r}")
