"""What the instrument records: the shape and the axes of one transient."""

from math import prod
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from spinstop.processing.types import Model

Kind = Literal["fid", "cpmg", "hypercomplex", "vacsy"]

MIN_POINTS = 16
MAX_POINTS = 1 << 19
MAX_ECHOES = 1 << 16
MAX_VALUES = 1 << 22
MAX_MAGNITUDE = 1e30

# For each kind: the axes of one transient, and the fields that it cannot do without.
_LAYOUTS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "fid": (("points",), ()),
    "cpmg": (("echoes", "points"), ("echo_spacing_s", "first_echo_s")),
    "hypercomplex": (("increments", "quadrature halves", "points"), ("t1_dwell_s",)),
    "vacsy": (("angles", "points"), ("angles_deg",)),
}


class Acquisition(Model):
    """The facts of a measurement. They say nothing of how it is analysed."""

    kind: Kind = "fid"
    shape: tuple[int, ...]
    """fid: (points). cpmg: (echoes, points). hypercomplex: (increments, 2, points), the cosine half
    first. vacsy: (angles, points)."""
    dwell_s: float = Field(ge=1e-12, le=1e6)
    spectrometer_mhz: float = Field(ge=1e-6, le=1e7)
    carrier_ppm: float = Field(default=0.0, ge=-1e7, le=1e7)
    phase_cycle: int = Field(default=1, ge=1, le=1024)
    """Transients in one phase cycle."""
    repetition_s: float | None = Field(default=None, ge=0)
    """Time from one transient to the next, where known."""
    dead_time_s: float = Field(default=0.0, ge=0)
    """From the pulse to the first point. Lines are quoted at the first point."""
    full_scale: float | None = Field(default=None, gt=0)
    """The receiver's limit for the real and the imaginary part, where known."""
    echo_spacing_s: float | None = Field(default=None, gt=0)
    first_echo_s: float | None = Field(default=None, ge=0)
    t1_dwell_s: float | None = Field(default=None, gt=0)
    t1_dead_time_s: float = Field(default=0.0, ge=0)
    mixing_time_s: float | None = Field(default=None, gt=0)
    angles_deg: tuple[float, ...] | None = None
    """The rotor axis's angle to the field for each row."""

    @model_validator(mode="after")
    def _check_layout(self) -> Self:
        axes, required = _LAYOUTS[self.kind]
        if len(self.shape) != len(axes) or min(self.shape) < 1:
            raise ValueError(f"a {self.kind} transient is [{', '.join(axes)}], not {list(self.shape)}")
        for name in required:
            if getattr(self, name) is None:
                raise ValueError(f"a {self.kind} experiment needs {name}")
        if self.kind != "cpmg" and self.points < MIN_POINTS:
            raise ValueError(f"{self.points} points are too few: at least {MIN_POINTS} are needed")
        if self.points > MAX_POINTS:
            raise ValueError(f"{self.points:,} points are over the limit of {MAX_POINTS:,}")
        if self.kind == "cpmg" and self.shape[0] > MAX_ECHOES:
            raise ValueError(f"{self.shape[0]:,} echoes are over the limit of {MAX_ECHOES:,}")
        if prod(self.shape) > MAX_VALUES:
            raise ValueError(
                f"a transient of {prod(self.shape):,} values is over the limit of {MAX_VALUES:,}"
            )
        if self.kind == "hypercomplex" and self.shape[1] != 2:
            raise ValueError(f"each increment needs both quadrature halves, and here has {self.shape[1]}")
        if self.kind == "vacsy" and len(self.angles_deg or ()) != self.shape[0]:
            raise ValueError(f"angles_deg must give one angle for each of the {self.shape[0]} rows")
        return self

    @property
    def points(self) -> int:
        return self.shape[-1]

    def ppm(self, frequency_hz: float) -> float:
        return self.carrier_ppm + frequency_hz / self.spectrometer_mhz

    def hz(self, ppm: float) -> float:
        return (ppm - self.carrier_ppm) * self.spectrometer_mhz

    def fault(self, transient: NDArray[Any]) -> str | None:
        """Why this transient must be set aside, or None if it can be used."""
        if transient.shape != self.shape:
            return f"its shape is {list(transient.shape)}, not {list(self.shape)}"
        if np.vdot(transient, transient).real <= MAX_MAGNITUDE:  # The usual case, at an eighth of the cost.
            return None
        if not np.isfinite(transient).all():
            return "it holds NaN or infinity"
        if max(np.abs(transient.real).max(), np.abs(transient.imag).max()) > MAX_MAGNITUDE:
            return f"it holds values over {MAX_MAGNITUDE:g}"
        return None
