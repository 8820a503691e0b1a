"""What the instrument records: the shape and the axes of one transient."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator

from spinstop.processing.types import Model

MIN_POINTS = 16
"""A shorter FID cannot show a line beside its noise."""
MAX_POINTS = 1 << 19
"""The longest FID, chosen to bound the worker's memory."""
MAX_VALUES = 1 << 22
"""The most complex values in one transient of any kind, for the same reason."""
MAX_MAGNITUDE = 1e30
"""Larger values would overflow single precision when they are summed."""


def omitted_if(default: Any, **constraints: Any) -> Any:
    """A field that is left out of JSON while it has its default.

    Peers of wire protocol 1 refuse an acquisition with a field that they do not know, so every field that
    their release lacks is declared in this way. `constraints` are those of `pydantic.Field`.
    """
    return Field(default=default, exclude_if=lambda value: value == default, **constraints)


class BaseAcquisition(Model):
    """The facts that every measurement has. A kind of experiment adds its own in a subclass."""

    kind: str = "fid"
    shape: tuple[int, ...]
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
    real_samples: bool = omitted_if(False)
    """The receiver has one channel, so the imaginary parts are zero. Each line is then listed once, at a
    positive frequency, with the amplitude of its cosine."""
    scans_per_transient: int = omitted_if(1, ge=1, le=1 << 24)
    """Each transient is the mean of so many scans, which the console has added up."""
    bandwidth_hz: float | None = omitted_if(None, gt=0)
    """The full width of the band about the carrier in which a line keeps 90 % of its amplitude, if known."""
    retune_range_hz: float | None = omitted_if(None, gt=0)
    """The carrier follows the drift by up to this much either way. Transients stay in one frame."""

    @field_validator("shape", mode="before")
    @classmethod
    def _shape_as_list(cls, shape: Any) -> Any:
        """MATLAB writes a list of one number as the bare number."""
        return (shape,) if isinstance(shape, int | float) else shape

    @property
    def points(self) -> int:
        """The length of a transient's last axis, along which samples are `dwell_s` apart."""
        return self.shape[-1]

    def ppm(self, frequency_hz: float) -> float:
        """The chemical shift at this distance from the carrier."""
        return self.carrier_ppm + frequency_hz / self.spectrometer_mhz

    def hz(self, ppm: float) -> float:
        """The distance of this chemical shift from the carrier."""
        return (ppm - self.carrier_ppm) * self.spectrometer_mhz

    def fault(self, transient: NDArray[Any]) -> str | None:
        """Why this transient must be set aside, or None if it can be stored and analysed."""
        if transient.shape != self.shape:
            return f"its shape is {list(transient.shape)}, not {list(self.shape)}"
        if np.vdot(transient, transient).real <= MAX_MAGNITUDE:  # The usual case, at an eighth of the cost.
            return None
        if not np.isfinite(transient).all():
            return "it holds NaN or infinity"
        if max(np.abs(transient.real).max(), np.abs(transient.imag).max()) > MAX_MAGNITUDE:
            return f"it holds values over {MAX_MAGNITUDE:g}"
        return None
