"""The parts of the spectrum that the user asks about: the named windows, less the excluded bands."""

from dataclasses import dataclass
from math import ceil, log10

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.options import Band, BaseOptions
from spinstop.processing.types import SettingError

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class FrequencyAxis:
    """The axis along which a kind of experiment takes its windows."""

    edge_hz: float
    """The spectrum runs from −`edge_hz` to +`edge_hz`."""
    resolution_hz: float
    symmetric: bool = False
    """Each line stands at both +f and −f, so a band applies to its mirror image too."""


def direct_axis(acquisition: BaseAcquisition) -> FrequencyAxis:
    """The Fourier transform of a transient's last axis."""
    width_hz = 1 / acquisition.dwell_s
    return FrequencyAxis(width_hz / 2, width_hz / acquisition.points, acquisition.real_samples)


@dataclass(frozen=True)
class Window:
    """A band that must show a line."""

    band_hz: Band
    text: str
    """Its edges as the user gave them, such as "165 to 180 ppm". It is empty for the whole spectrum."""


class Bands:
    """Says of any frequency whether a line there counts. On a symmetric axis only positive ones do.

    Args:
        acquisition: Gives the ppm scale.
        options: Holds the windows and the excluded bands.
        axis: The spectrum in which they lie.
        seen: The bands under which the user has already watched this run, if they are being changed.

    Raises:
        SettingError: A window lies outside the spectrum, or wholly in excluded bands.
    """

    def __init__(
        self,
        acquisition: BaseAcquisition,
        options: BaseOptions,
        axis: FrequencyAxis,
        seen: "Bands | None" = None,
    ) -> None:
        self._acquisition, self.axis = acquisition, axis
        self._span = (0.0 if axis.symmetric else -axis.edge_hz, axis.edge_hz)
        self._in_ppm = bool(options.windows_ppm or options.exclude_ppm) or (
            bool(acquisition.carrier_ppm) and not options.windows_hz and not axis.symmetric
        )
        self.excluded = [self._folded(band) for band in options.excluded(acquisition)]
        given = [(band, "Hz") for band in options.windows_hz] + [(b, "ppm") for b in options.windows_ppm]
        self.named = [self._window(band, unit) for band, unit in given]
        self.windows = self.named or [Window(self._span, "")]
        """The named windows or, with none, the whole spectrum."""
        if not all(_without([window.band_hz], self.excluded) for window in self.windows):
            field = "exclude_hz" if options.exclude_hz else "exclude_ppm"
            raise SettingError(field, "the excluded bands leave nothing of a window to search")
        self.searched = _without([window.band_hz for window in self.windows], self.excluded)
        """The windows less the excluded bands."""
        self.charged = self.searched
        """The bands over which the false-stop rate is shared out.

        A window drawn around a bump that the user has seen was chosen from all the places where noise could
        have made a bump. So it keeps the threshold of the bands that were searched before or, if it reaches
        beyond them, gets that of the whole spectrum.
        """
        if seen:
            self.charged = [self._span] if _without(self.searched, seen.charged) else seen.charged

    def wanted(self, frequency_hz: ArrayLike) -> Mask:
        """Whether each frequency lies in a window and in no excluded band."""
        return within(frequency_hz, [window.band_hz for window in self.windows]) & self.allowed(frequency_hz)

    def allowed(self, frequency_hz: ArrayLike) -> Mask:
        """Whether each frequency lies in no excluded band, and is no mirror image."""
        images = [(-np.inf, 0.0)] * self.axis.symmetric
        return ~within(frequency_hz, self.excluded + images)

    def position(self, frequency_hz: float) -> str:
        """A frequency for a sentence, in the unit that the user works in and to the spectrum's resolution."""
        value, step, unit = frequency_hz, self.axis.resolution_hz, "Hz"
        if self._in_ppm:
            value, unit = self._acquisition.ppm(frequency_hz), "ppm"
            step /= self._acquisition.spectrometer_mhz
        return f"{value:z,.{min(max(ceil(-log10(step)), 0), 2)}f} {unit}"

    def _window(self, given: Band, unit: str) -> Window:
        in_ppm, text = unit == "ppm", f"{given[0]:g} to {given[1]:g} {unit}"
        low, high = self._folded(
            (self._acquisition.hz(given[0]), self._acquisition.hz(given[1])) if in_ppm else given
        )
        low, high = max(low, self._span[0]), min(high, self._span[1])
        if low >= high:
            edges = (-self.axis.edge_hz, self.axis.edge_hz)
            first, last = map(self._acquisition.ppm, edges) if in_ppm else edges
            raise SettingError(
                "windows_ppm" if in_ppm else "windows_hz",
                f"{text} lies outside the spectrum, which spans {first:g} to {last:g} {unit}",
            )
        return Window((low, high), text)

    def _folded(self, band: Band) -> Band:
        low, high = band
        return (max(low, -high, 0.0), max(high, -low)) if self.axis.symmetric else band


def within(values: ArrayLike, bands: list[Band], margin: ArrayLike = 0.0) -> Mask:
    """Whether each value lies in any of the bands, once they are widened by `margin` on both sides."""
    values, margin = np.asarray(values), np.asarray(margin)
    inside = np.zeros(values.shape, bool)
    for low, high in bands:
        inside |= (values >= low - margin) & (values <= high + margin)
    return inside


def _without(bands: list[Band], cuts: list[Band]) -> list[Band]:
    """What the cuts leave of the bands."""
    for start, end in cuts:
        pieces = (piece for low, high in bands for piece in ((low, min(high, start)), (max(low, end), high)))
        bands = [(low, high) for low, high in pieces if low < high]
    return bands
