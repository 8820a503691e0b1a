"""What every file reader takes and gives, and how it fails."""

from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import Field, ValidationError

from spinstop.processing import Acquisition
from spinstop.processing.records import KindName
from spinstop.processing.types import ComplexArray, Model

# The flag that supplies each fact that a file may lack.
_FLAGS = {
    "dwell_s": ("dwell time", "--dwell SECONDS"),
    "spectrometer_mhz": ("spectrometer frequency", "--spectrometer-mhz MHZ"),
    "echo_spacing_s": ("echo spacing", "--echo-spacing SECONDS"),
    "first_echo_s": ("time of the first echo", "--first-echo SECONDS"),
    "t1_dwell_s": ("t1 increment", "--t1-dwell SECONDS"),
}
_NEEDED = {"cpmg": ("echo_spacing_s", "first_echo_s"), "hypercomplex": ("t1_dwell_s",)}


class FormatError(ValueError):
    """A file cannot be read. The message is one line that names the cause."""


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


NO_HINTS = Hints()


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


def describe(hints: Hints, **facts: Any) -> Acquisition:
    """The acquisition from a file's facts, of which None means unknown, and the user's hints."""
    given = {name: value for name, value in hints if name in Acquisition.model_fields}
    known = {name: value for source in (facts, given) for name, value in source.items() if value is not None}
    if known.get("kind") == "cpmg" and known["shape"][-1] == 1:
        known.setdefault("dwell_s", known.get("echo_spacing_s", 1.0))  # Echo tops have no dwell time.
    needed = ("dwell_s", "spectrometer_mhz", *_NEEDED.get(known.get("kind", ""), ()))
    if missing := [name for name in needed if name not in known]:
        words = " and no ".join(f"{_FLAGS[name][0]} ({name})" for name in missing)
        raise FormatError(f"it gives no {words}: add {' '.join(_FLAGS[name][1] for name in missing)}")
    try:
        return Acquisition(**known)
    except ValidationError as error:
        raise FormatError(first_fault(error)) from None


def first_fault(error: ValidationError) -> str:
    """The first complaint of a validation, as one line."""
    fault = error.errors()[0]
    message = fault["msg"].removeprefix("Value error, ")
    return f"{fault['loc'][0]}: {message}" if fault["loc"] else message
