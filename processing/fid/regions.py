"""The parts of the spectrum that the user asks about."""

from math import pi

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from spinstop.processing.fid.bank import Bank
from spinstop.processing.rule.acquisition import Acquisition
from spinstop.processing.rule.options import Options
from spinstop.processing.types import RealArray, SettingError

Band = tuple[float, float]
Mask = NDArray[np.bool_]


class Regions:
    """The named windows less the excluded bands, in radians a point. With no window, the whole spectrum."""

    def __init__(self, acquisition: Acquisition, options: Options, bank: Bank) -> None:
        self._bank = bank
        self.hz_per_radian = 1 / (2 * pi * acquisition.dwell_s)
        self.named_hz = options.windows(acquisition)
        self.excluded = [self._radians(band) for band in options.excluded(acquisition)]
        self.windows = [self._radians(band) for band in self.named_hz] or [(-pi, pi)]
        for index, window in enumerate(self.windows):
            field = "windows_hz" if index < len(options.windows_hz) else "windows_ppm"
            if window[0] >= window[1]:
                raise SettingError(field, _outside(acquisition, self.named_hz[index], field))
            if self._covered(window):
                field = "exclude_hz" if options.exclude_hz else "exclude_ppm"
                raise SettingError(field, "the excluded bands leave nothing of a window to search")
        self.cells = self._cells(self.windows)
        """The cells of the bank that are searched."""
        self.counts = bank.count(self.cells)
        omega = 2 * pi * fft.fftfreq(bank.points)
        self.bins = _within(omega, self.windows, pi / bank.points) & ~_within(omega, self.excluded)
        """The same for the points of the spectrum."""

    def wanted(self, omega: RealArray) -> Mask:
        return _within(omega, self.windows) & self.allowed(omega)

    def allowed(self, omega: RealArray) -> Mask:
        return ~_within(omega, self.excluded)

    def cells_in(self, window: Band) -> Mask:
        return self.cells if len(self.windows) == 1 else self._cells([window])

    def _cells(self, windows: list[Band]) -> Mask:
        """Half a step is added at each edge, so that even a narrow window has a cell in every row."""
        half_steps = np.array([pi / row.size for row in self._bank.rows])[self._bank.row_of]
        omega = self._bank.omega
        return _within(omega, windows, half_steps) & ~_within(omega, self.excluded, -half_steps)

    def _radians(self, band_hz: Band) -> Band:
        return max(band_hz[0] / self.hz_per_radian, -pi), min(band_hz[1] / self.hz_per_radian, pi)

    def _covered(self, window: Band) -> bool:
        reached = window[0]
        for low, high in sorted(self.excluded):
            if low <= reached:
                reached = max(reached, high)
        return reached >= window[1]


def _within(omega: RealArray, bands: list[Band], margin: RealArray | float = 0.0) -> Mask:
    inside = np.zeros(omega.shape, bool)
    for low, high in bands:
        inside |= (omega >= low - margin) & (omega <= high + margin)
    return inside


def _outside(acquisition: Acquisition, band_hz: Band, field: str) -> str:
    edges = [*band_hz, -0.5 / acquisition.dwell_s, 0.5 / acquisition.dwell_s]
    unit = "Hz" if field == "windows_hz" else "ppm"
    low, high, first, last = edges if unit == "Hz" else map(acquisition.ppm, edges)
    return f"{low:g} to {high:g} {unit} lies outside the spectrum, which spans {first:g} to {last:g} {unit}"
