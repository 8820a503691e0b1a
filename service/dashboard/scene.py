"""What is to be shown, and how the viewer wants to see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from pydantic import Field

from spinstop.processing import Acquisition, Line, Verdict
from spinstop.processing.types import Model, View
from spinstop.service.models import Run
from spinstop.service.present.words import reads_in_ppm

Span = tuple[float, float]
Unit = Literal["ppm", "hz"]


class Zoom(Model):
    """Rising. A frequency is in Hz, whatever the axis reads."""

    x: Span | None = None
    y: Span | None = None


class Choice(Model):
    """One viewer's switches."""

    block: int | None = Field(default=None, ge=1, lt=2**53)
    """An earlier block to look back at."""
    unit: Unit | None = None
    part: Literal["real", "magnitude"] = "real"
    window: int | None = Field(default=None, ge=0)
    central: Literal["removed", "kept"] = "removed"
    transform: Literal["spectrum", "plain"] = "spectrum"
    contour: float | None = Field(default=None, gt=0, lt=100)
    """The lowest contour, in per cent of the tallest point."""
    zoom: dict[str, Zoom] = Field(default_factory=dict, max_length=16)
    """By panel."""


class Scale(NamedTuple):
    """A frequency axis, which reads `offset + slope · Hz`."""

    unit: str
    offset: float
    slope: float

    def of(self, hz: Any) -> Any:
        return self.offset + self.slope * hz

    @property
    def relative(self) -> "Scale":
        """For differences of frequency."""
        return self._replace(offset=0.0)


class Detail(NamedTuple):
    """The most points that are drawn: of a curve, and along each axis of a contour map."""

    curve: int
    contour: int


@dataclass(frozen=True)
class Scene:
    run: Run
    acquisition: Acquisition
    verdict: Verdict
    """The one on show: the latest, or that of the chosen block."""
    view: View
    trend: Sequence[Verdict]
    """Verdicts spread over the whole run, ending with the latest."""
    choice: Choice
    detail: Detail

    @property
    def unit(self) -> Unit:
        return self.choice.unit or ("ppm" if reads_in_ppm(self.acquisition) else "hz")

    @property
    def hertz(self) -> Scale:
        return Scale("MHz", 0.0, 1e-6) if self.acquisition.dwell_s < 1e-7 else Scale("Hz", 0.0, 1.0)

    @property
    def ppm(self) -> Scale:
        return Scale("ppm", self.acquisition.carrier_ppm, 1 / self.acquisition.spectrometer_mhz)

    @property
    def scale(self) -> Scale:
        return self.ppm if self.unit == "ppm" else self.hertz

    @property
    def lines(self) -> list[Line]:
        """As the spectrum shows them, from left to right."""
        falling = self.acquisition.kind != "cpmg"
        return sorted(self.verdict.lines, key=lambda line: line.frequency_hz, reverse=falling)

    def zoom(self, panel: str) -> Zoom:
        return self.choice.zoom.get(panel, Zoom())
