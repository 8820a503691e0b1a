"""What every file reader takes and gives, and how it fails."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import isclose
from typing import Any, Literal, NamedTuple

from pydantic import Field, ValidationError, field_validator

from spinstop.processing import Acquisition
from spinstop.processing.kinds import KINDS
from spinstop.processing.records import KindName
from spinstop.processing.types import ComplexArray, Model

# The flag that supplies each fact that a file may lack.
_FLAGS = {
    "dwell_s": ("dwell time", "--dwell SECONDS"),
    "spectrometer_mhz": ("spectrometer frequency", "--spectrometer-mhz MHZ"),
    "echo_spacing_s": ("echo spacing", "--echo-spacing SECONDS"),
    "first_echo_s": ("time of the first echo", "--first-echo SECONDS"),
    "t1_dwell_s": ("t1 increment", "--t1-dwell SECONDS"),
    "delays_s": ("recovery delays", "--delays SECONDS,SECONDS,..."),
}
# `carrier_ppm` changes when the user calibrates a spectrum, and `spectrometer_mhz` is compared on its own.
_FREE_TO_DIFFER = (
    "spectrometer_mhz",
    "carrier_ppm",
    "f1_carrier_ppm",
    "repetition_s",
    "phase_cycle",
    "scans_per_transient",
)
# A Spinsolve's frequency moves by parts in a million over days. 0.001 ppm is less than a line's width.
_LOCK_RANGE, _SAME_PPM = 1e-4, 1e-3
# A pulse that is calibrated anew for each block moves by less than this share. A series takes larger steps.
_SAME_SETTING = 0.03

Settings = tuple[tuple[str, float | str | None], ...]


class FormatError(ValueError):
    """A file cannot be read. The message is one line that names the cause."""


class NoTableError(FormatError):
    """A file is in no binary format that can be read, and holds no table of numbers either."""


class Hints(Model):
    """What the user knows of a file. Each value that is given overrides the file's own."""

    kind: KindName | None = None
    dwell_s: float | None = Field(default=None, gt=0)
    spectrometer_mhz: float | None = Field(default=None, gt=0)
    carrier_ppm: float | None = None
    echo_spacing_s: float | None = Field(default=None, gt=0)
    first_echo_s: float | None = Field(default=None, ge=0)
    t1_dwell_s: float | None = Field(default=None, gt=0)
    mixing_time_s: float | None = Field(default=None, gt=0)
    delays_s: tuple[float, ...] | None = None
    """The delay of each row."""
    phase_cycle: int | None = Field(default=None, ge=1)
    conjugate: bool = False
    """The file's frequencies have the other sign than its format usually has."""
    receiver_phase: Literal["raw", "applied"] | None = None
    """Whether Prospa's single scans still need the receiver phase."""
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    columns: str | None = None
    """What each column of a text file holds, such as `time,real,imag`."""
    time_unit: Literal["s", "ms", "us"] | None = None
    """The unit of a text file's time column."""

    @field_validator("delays_s", mode="before")
    @classmethod
    def _split_delays(cls, value: Any) -> Any:
        """On a command line the delays are one word, with commas between them."""
        return value.split(",") if isinstance(value, str) else value


NO_HINTS = Hints()


class Accumulation(NamedTuple):
    """How the console made each transient of a file from its scans, as far as the file says."""

    scans: int | None = None
    """The number of scans in one transient."""
    stored: Literal["sum", "mean"] | None = None
    scale: float = 1.0
    """The factor that undoes a scaling which the console chose anew for this file."""
    finished: bool = True
    """False where the console has not yet filled all the rows that it planned."""
    settings: Settings = ()
    """The names and values of further parameters that must agree before two files are averaged.

    Numbers, such as pulse lengths, need only be close. Words must be equal, so a gain is given as a word.
    """

    @property
    def to_mean(self) -> float:
        """The factor that turns a stored transient into the mean of its scans."""
        return self.scale / ((self.scans or 1) if self.stored == "sum" else 1)


class Variation(NamedTuple):
    """What the console changed from one row of a file to the next."""

    cause: str
    """A clause for the user, such as "they follow vdlist"."""
    delays_s: Sequence[float] | None = None
    """The values, where the thing that changed is one delay."""
    is_recovery: bool = False
    """The format says that this delay is that of a T1 experiment."""
    moves_lines: bool = False
    """The rows may differ in their frequency axis, so that not even the frequencies of their mean hold."""


@dataclass(frozen=True)
class Recording:
    """Transients in spinstop's sign, with the receiver phase applied."""

    acquisition: Acquisition
    transients: ComplexArray
    """[n, *acquisition.shape], not yet checked for NaN. It may be read-only."""
    options: dict[str, Any] = field(default_factory=dict)
    """The options of the run, where the file is a run's export."""
    notes: tuple[str, ...] = ()
    """What the reader had to assume, as sentences for the user."""
    has_field: bool = True
    """False where the spectrometer frequency is not known, and the acquisition holds 1 MHz in its place."""
    changes: tuple[dict[str, Any], ...] = ()
    """In a run's export: how its settings were changed on the way to `options`."""
    references: dict[str, ComplexArray] = field(default_factory=dict)
    """In a run's export: the transients of its `blank_run` and its `shape_run`, by those names."""
    accumulation: Accumulation = field(default_factory=Accumulation)

    def with_notes(self, *notes: str) -> "Recording":
        """A copy that also has these sentences among its notes."""
        return replace(self, notes=(*self.notes, *notes))

    def difference_from(self, other: "Recording") -> str | None:
        """The first setting that forbids averaging this recording with the `other`, or None."""
        ours, theirs = self.acquisition, other.acquisition
        for name, value in ours:
            if name not in _FREE_TO_DIFFER and value != getattr(theirs, name):
                return name
        # A locked magnet is followed by the carrier, so the frequency may creep while the shifts stay put.
        is_locked = isclose(ours.spectrometer_mhz, theirs.spectrometer_mhz, rel_tol=_LOCK_RANGE)
        if ours.spectrometer_mhz != theirs.spectrometer_mhz and not (
            is_locked
            and ours.carrier_ppm
            and isclose(ours.carrier_ppm, theirs.carrier_ppm, abs_tol=_SAME_PPM)
        ):
            return "spectrometer_mhz"
        changed = _changed_setting(self.accumulation.settings, other.accumulation.settings)
        return changed and f"sequence or receiver gain ({changed[:40]})"


def _changed_setting(ours: Settings, theirs: Settings) -> str | None:
    """The name of the first setting that differs. One that is missing counts as zero."""
    left, right = dict(ours), dict(theirs)
    for name in left | right:
        one, other = left.get(name) or 0.0, right.get(name) or 0.0
        if one != other and (
            isinstance(one, str) or isinstance(other, str) or not isclose(one, other, rel_tol=_SAME_SETTING)
        ):
            return name
    return None


def describe(hints: Hints, **facts: Any) -> Acquisition:
    """Builds the acquisition from a file's `facts`, in which None means unknown, and the user's `hints`.

    Raises FormatError, which names the flag for each fact that neither of them gives.
    """
    given = {name: value for name, value in hints if name in Acquisition.model_fields}
    known = {name: value for source in (facts, given) for name, value in source.items() if value is not None}
    kind = KINDS[known.get("kind", "fid")]
    if known["shape"][-1] == 1:  # One point of an echo or of a recovery curve has no dwell time.
        known.setdefault("dwell_s", known.get("echo_spacing_s", 1.0))
    if missing := [name for name in ("dwell_s", "spectrometer_mhz", *kind.required) if name not in known]:
        words = " and no ".join(f"{_FLAGS[name][0]} ({name})" if name in _FLAGS else name for name in missing)
        flags = " ".join(_FLAGS[name][1] for name in missing if name in _FLAGS)
        raise FormatError(f"it gives no {words}" + f": add {flags}" * bool(flags))
    try:
        return Acquisition(**known)
    except ValidationError as error:
        raise FormatError(first_fault(error)) from None


def first_fault(error: ValidationError) -> str:
    """The first complaint in a validation's `error`, as one line."""
    fault = error.errors()[0]
    message = fault["msg"].removeprefix("Value error, ")
    return f"{fault['loc'][0]}: {message}" if fault["loc"] else message
