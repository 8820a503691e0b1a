"""What is to be plotted, and how the viewer wants to see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from pydantic import Field

from spinstop.processing import Acquisition, Verdict
from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.options import Band
from spinstop.processing.rule.presentation import Presentation
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.processing.spectrum.transform import Spectrum
from spinstop.processing.types import Model, View
from spinstop.service.models import Run
from spinstop.service.present.processed import processed_spectrum, units_for
from spinstop.service.present.units import Unit, Units


class Zoom(Model):
    """The visible part of each axis. A frequency is in Hz, whatever the axis reads."""

    x: Band | None = None
    y: Band | None = None


class ViewerChoices(Model):
    """The switches of one viewer. They change nothing in the run."""

    block: int | None = Field(default=None, ge=1, lt=2**53)
    """An earlier block to look back at."""
    unit: Unit | None = None
    spectrum: SpectrumSettings = SpectrumSettings()
    window: int | None = Field(default=None, ge=0)
    """The window whose singular values are shown."""
    central: Literal["removed", "kept"] = "removed"
    """The central peak of a J-spectrum."""
    transform: Literal["spectrum", "plain"] = "spectrum"
    """A 2D spectrum is drawn after linear prediction, or by plain Fourier transform."""
    contour: float | None = Field(default=None, gt=0, lt=100)
    """The lowest contour, in per cent of the tallest point."""
    heights: Literal["measured", "equal", "stacked"] = "measured"
    """How the curves of an overlay are scaled."""
    width_px: int | None = Field(default=None, ge=200, le=10_000)
    """The width of a wide plot with its margins, where that is less than on an A4 page."""
    zoom: dict[str, Zoom] = Field(default_factory=dict, max_length=16)
    """By the id of the plot."""


class Resolution(NamedTuple):
    """The most points that are drawn: of a curve, and along each axis of a contour map."""

    curve: int
    contour: int


@dataclass(frozen=True)
class PlotContext:
    """All that the plots of one run are made from."""

    run: Run
    acquisition: Acquisition
    verdict: Verdict
    """The verdict to which `view` belongs. It is older than the latest where the viewer looks back, and where
    the worker has had no time to store a later view."""
    view: View
    trend: Sequence[Verdict]
    """Verdicts spread over the whole run, ending with the latest."""
    choices: ViewerChoices
    resolution: Resolution

    @property
    def presentation(self) -> Presentation:
        return KINDS[self.acquisition.kind].presentation

    @cached_property
    def units(self) -> Units:
        choices = self.choices
        return units_for(self.verdict, self.acquisition, self.run.settings, choices.spectrum, choices.unit)

    @cached_property
    def spectrum(self) -> Spectrum | None:
        return processed_spectrum(self.verdict, self.acquisition, self.view, self.choices.spectrum)

    def zoom(self, plot: str) -> Zoom:
        return self.choices.zoom.get(plot, Zoom())
