"""The units in which frequencies are shown."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from spinstop.processing import Acquisition

Unit = Literal["ppm", "hz"]

# Under this frequency, a spectrum with no reference is read in Hz.
_HIGH_FIELD_MHZ = 20
# A spectrum that is wider than this, or sampled faster, is one of electron spins.
_WIDEST_PPM, _SHORTEST_DWELL_S = 2000, 1e-7


class Scale(NamedTuple):
    """A frequency axis, which reads `offset + slope · Hz`."""

    unit: str
    offset: float
    slope: float

    def of(self, hz: Any) -> Any:
        return self.offset + self.slope * hz

    @property
    def relative(self) -> "Scale":
        """The scale for differences of frequency."""
        return self._replace(offset=0.0)


@dataclass(frozen=True)
class Units:
    """The frequency scales of one result."""

    acquisition: Acquisition
    chosen: Unit | None = None
    """The user's choice. By default it is ppm, but for ESR and for low field with no reference."""
    referencing_ppm: float = 0.0
    """What referencing adds to every shift."""

    @property
    def unit(self) -> Unit:
        acquisition, mhz = self.acquisition, self.acquisition.spectrometer_mhz
        referenced = bool(acquisition.carrier_ppm or self.referencing_ppm) or mhz >= _HIGH_FIELD_MHZ
        return self.chosen or ("ppm" if referenced and 1 / acquisition.dwell_s / mhz < _WIDEST_PPM else "hz")

    @property
    def hertz(self) -> Scale:
        is_esr = self.acquisition.dwell_s < _SHORTEST_DWELL_S
        return Scale("MHz", 0.0, 1e-6) if is_esr else Scale("Hz", 0.0, 1.0)

    @property
    def ppm(self) -> Scale:
        acquisition = self.acquisition
        return Scale("ppm", acquisition.carrier_ppm + self.referencing_ppm, 1 / acquisition.spectrometer_mhz)

    @property
    def scale(self) -> Scale:
        """That of `unit`."""
        return self.ppm if self.unit == "ppm" else self.hertz

    @property
    def f1_scale(self) -> Scale:
        """That of `unit` along the indirect axis of a 2D spectrum."""
        mhz = self.acquisition.f1_mhz
        return (
            Scale("ppm", self.acquisition.f1_carrier_ppm, 1 / mhz)
            if mhz and self.unit == "ppm"
            else self.scale
        )

    def position(self, hz: float, scale: Scale | None = None, extra_places: int = 0) -> str:
        """A frequency without its unit, to the spacing of the spectrum's points or `extra_places` finer."""
        scale = scale or self.scale
        spacing = scale.slope / (self.acquisition.dwell_s * self.acquisition.points)
        places = extra_places - int(f"{spacing:e}".partition("e")[2])
        return f"{scale.of(hz):z.{max(places, 0)}f}"
