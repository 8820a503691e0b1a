"""What a remote start may set: listed numbers, within the hardware's limits and the operator's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from spinstop.drivers.formats.prospa_parameters import is_on, number
from spinstop.drivers.formats.recording import FormatError
from spinstop.drivers.kea2.experiment import read_experiment
from spinstop.drivers.kea2.parameters import EXPERT_NAMES, check_obeyed, describe, sequence_s
from spinstop.drivers.kea2.spool import Loaded
from spinstop.drivers.wire.messages import Configure
from spinstop.processing import Acquisition
from spinstop.processing.types import Model, SettingError

_Kind = Literal["fid", "cpmg"]

_CYCLE = 4  # Of the stock experiments. The macro reports the true one with the first scan.
_MOST_SCANS = 16_000_000  # Prospa counts scans in single precision.
_MOST_POINTS = 128 * 1024  # The Kea's memory for one scan.
# What an echo period needs beyond its pulse and its record, as (dwell times, microseconds), without and
# with the flat filter. They follow from the stock CPMG's two timing tests, at the default gate lead of 5 us.
_ECHO_MARGIN = {False: (6, 30.0), True: (12, 55.0)}


@dataclass(frozen=True)
class _Range:
    low: float
    high: float
    unit: str

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high

    def __str__(self) -> str:
        return f"from {self.low:g} to {self.high:g} {self.unit}"


@dataclass(frozen=True)
class _Menu:
    values: Sequence[int]

    def __contains__(self, value: float) -> bool:
        return value in self.values

    def __str__(self) -> str:
        if isinstance(self.values, range):
            return f"a whole number from {self.values[0]} to {self.values[-1]} in steps of {self.values.step}"
        return f"one of {', '.join(map(str, self.values))}"


_COMMON: dict[str, _Range | _Menu] = {
    "b1Freq": _Range(1, 400, "MHz"),
    "nrPnts": _Menu([2**power for power in range(2, 17)]),
    "dwellTime": _Menu([1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000]),
    "rxGain": _Menu(range(-20, 71, 3)),
    "rxPhase": _Range(-360, 360, "degrees"),
}
# The limits that KeaExpert's own interface sets for its 1Pulse and CPMG experiments.
_HARDWARE: dict[str, dict[str, _Range | _Menu]] = {
    "fid": {
        **_COMMON,
        "90Amplitude": _Range(-85, 0, "dB"),
        "pulseLength": _Range(0.5, 1000, "us"),
        "acqDelay": _Range(2, 327_670, "us"),
        "repTime": _Range(1, 1e8, "ms"),
    },
    "cpmg": {
        **_COMMON,
        "90Amplitude": _Range(-85, -6, "dB"),
        "180Amplitude": _Range(-85, 0, "dB"),
        "pulseLength": _Range(1, 500, "us"),
        "echoTime": _Range(2, 327_670, "us"),
        "echoShift": _Range(-20, 20, "us"),
        "nrEchoes": _Menu(range(2, 8193)),
        "dummyEchoes": _Menu(range(101)),
        "dummies": _Menu(range(21)),
        "repTime": _Range(20, 1e8, "ms"),
    },
}
# These may be left to Prospa, as they have no bearing on the power that the probe takes.
_OPTIONAL = ("rxGain", "rxPhase", "acqDelay", "echoShift", "dummies")
_OLD_NAMES = {new: old for old, new in EXPERT_NAMES.items()}


@dataclass(frozen=True)
class Launch:
    """One experiment, checked and ready to start."""

    experiment: str
    settings: dict[str, float]
    acquisition: Acquisition

    def parameter_list(self, scans: int | None) -> list[str]:
        """The settings in KeaExpert's syntax, where `d` marks double precision. They hold no user's text."""
        cycles = -(-min(scans or _MOST_SCANS, _MOST_SCANS) // _CYCLE)
        lines = [
            f"{EXPERT_NAMES.get(name, name)} = {value:.12g}{'d' if name == 'b1Freq' else ''}"
            for name, value in self.settings.items()
        ]
        return [*lines, f"nrScans = {cycles * _CYCLE}", 'accumulate = "yes"', 'usePhaseCycle = "yes"']

    def check_loaded(self, loaded: Loaded, spool: Path) -> None:
        """Raises FormatError unless KeaExpert would run exactly this, and the bridge could stop it."""
        if loaded.experiment.lower() != self.experiment.lower():
            raise FormatError(
                f"KeaExpert still has {loaded.experiment or 'nothing'} loaded: check that all files of "
                f"{self.experiment} are there, and that no Shift or Ctrl key is held down"
            )
        check_obeyed(self.settings, loaded.parameters)
        if self.acquisition.kind == "cpmg":
            shift_us = number(loaded.parameters, "echoShift") or 0.0
            flat_filter = is_on(loaded.parameters, "flatFilter")
            if self.settings["echoTime"] < (
                least_us := _shortest_echo_us(self.settings, shift_us, flat_filter)
            ):
                raise FormatError(
                    f"with its flatFilter and echoShift, echoTime must be {least_us:g} us or more"
                )
        if loaded.folder and (problems := read_experiment(loaded.folder, loaded.experiment).problems(spool)):
            raise FormatError("; ".join(problems))


class RemoteExperiment(Model):
    experiment: str = Field(pattern=r"^[A-Za-z0-9_]{1,64}$")
    """The name of the lab's copy of the experiment, which holds the relay line."""
    parameters: dict[str, float]
    """What a request does not set."""


class Remote(Model):
    """The `[remote]` table of the bridge's configuration."""

    max_amplitude_db: float = Field(ge=-85, le=0)
    """The strongest pulse that a remote start may ask for."""
    max_pulse_us: float = Field(default=1000, gt=0)
    """The longest one."""
    max_sequence_duty: float = Field(default=0.2, gt=0, le=1)
    """The share of an echo train for which the transmitter may be on."""
    max_duty: float = Field(default=0.1, gt=0, le=1)
    """The same, over the whole repetition time."""
    fid: RemoteExperiment | None = None
    """The experiment that gives an FID."""
    cpmg: RemoteExperiment | None = None
    """The experiment that gives an echo train."""

    @model_validator(mode="after")
    def _check_defaults(self) -> Self:
        if not self._offered:
            raise ValueError("give [remote.fid], [remote.cpmg] or both")
        for kind in self._offered:
            try:
                self.launch(Configure(kind=kind))
            except SettingError as error:
                raise ValueError(f"{kind}.{error}") from None
        return self

    @property
    def _offered(self) -> list[_Kind]:
        kinds: list[_Kind] = ["fid", "cpmg"]
        return [kind for kind in kinds if getattr(self, kind)]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple({name: None for kind in self._offered for name in _HARDWARE[kind]})

    def launch(self, request: Configure) -> Launch:
        """Completes a request with the defaults and checks it. Raises SettingError, naming the field."""
        kind = next((kind for kind in self._offered if request.kind in (None, kind)), None)
        if kind is None:
            raise SettingError(
                "kind", f"this bridge starts {' and '.join(self._offered)}, not {request.kind}"
            )
        offer: RemoteExperiment = getattr(self, kind)
        asked = _listed(request.parameters, kind)
        if request.repetition_s is not None:
            if "repTime" in asked:
                raise SettingError("repetition_s", "give it or the parameter repTime, not both")
            if (milliseconds := 1e3 * request.repetition_s) not in (limit := _HARDWARE[kind]["repTime"]):
                raise SettingError("repetition_s", f"must be {limit}, not {milliseconds:g} ms")
            asked["repTime"] = milliseconds
        settings = _listed(offer.parameters, kind) | asked
        if missing := [name for name in _HARDWARE[kind] if name not in (*settings, *_OPTIONAL)]:
            raise SettingError("parameters", f"a remote start needs {', '.join(missing)}")
        _check_timing(settings, kind)
        self._check_power(settings, kind)
        try:
            points = int(settings["nrPnts"] * settings.get("nrEchoes", 1))
            return Launch(offer.experiment, settings, describe(settings, points, _CYCLE, kind))
        except FormatError as error:
            raise SettingError("parameters", str(error)) from None

    def _check_power(self, settings: dict[str, float], kind: _Kind) -> None:
        pulse_us = settings["pulseLength"]
        pulses = 1 + settings.get("nrEchoes", 0) * (settings.get("dummyEchoes", 0) + 1)
        in_train = pulse_us / settings["echoTime"] if kind == "cpmg" else 0.0
        for name, what, value, limit in (
            ("90Amplitude", "an amplitude", settings["90Amplitude"], "max_amplitude_db"),
            ("180Amplitude", "an amplitude", settings.get("180Amplitude", -85), "max_amplitude_db"),
            ("pulseLength", "a length", pulse_us, "max_pulse_us"),
            ("echoTime", "a duty cycle", in_train, "max_sequence_duty"),
            ("repTime", "a duty cycle", pulses * pulse_us / 1e3 / settings["repTime"], "max_duty"),
        ):
            if value > (most := getattr(self, limit)):
                why = f"{what} of {value:.4g} is over the operator's limit, {limit} = {most:g}"
                raise SettingError(f"parameters.{name}", why)


def _listed(given: Mapping[str, float], kind: _Kind) -> dict[str, float]:
    """The settings under their old names. Raises SettingError if one is outside the hardware's limits."""
    limits, settings = _HARDWARE[kind], {}
    for written, value in given.items():
        name, field = _OLD_NAMES.get(written, written), f"parameters.{written[:100]}"
        if name not in limits:
            raise SettingError(field, f"it cannot be set; {kind} takes {', '.join(limits)}")
        if name in settings:
            raise SettingError(field, f"{name} and {EXPERT_NAMES[name]} are the same parameter")
        if value not in limits[name]:
            raise SettingError(field, f"must be {limits[name]}, not {value:g}")
        settings[name] = value
    return settings


def _check_timing(settings: dict[str, float], kind: _Kind) -> None:
    """Prospa would refuse these with a message box that nobody is there to close."""
    if kind == "cpmg":
        if settings["nrEchoes"] * settings["nrPnts"] > _MOST_POINTS:
            raise SettingError("parameters.nrEchoes", f"nrEchoes x nrPnts may be at most {_MOST_POINTS}")
        least_us = _shortest_echo_us(settings, settings.get("echoShift", 0), flat_filter=False)
        if settings["echoTime"] < least_us:
            raise SettingError("parameters.echoTime", f"a pulse and an echo's record need {least_us:g} us")
    if settings["repTime"] < (least_ms := 1e3 * sequence_s(settings, kind)):
        raise SettingError("parameters.repTime", f"the sequence alone takes {least_ms:g} ms")


def _shortest_echo_us(settings: dict[str, float], shift_us: float, flat_filter: bool) -> float:
    dwells, switching_us = _ECHO_MARGIN[flat_filter]
    record_us = (settings["nrPnts"] + dwells) * settings["dwellTime"]
    return record_us + 2 * abs(shift_us) + settings["pulseLength"] + switching_us
