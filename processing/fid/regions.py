"""The user's windows and excluded bands, laid over the filter bank and over the points of the spectrum."""

from math import pi

import numpy as np
from scipy import fft

from spinstop.processing.fid.filter_bank import FilterBank
from spinstop.processing.rule.bands import Bands, Mask, within
from spinstop.processing.rule.options import Band
from spinstop.processing.types import RealArray


class Regions:
    """`Bands` in radians a point, the unit of frequency in this package."""

    def __init__(self, bands: Bands, bank: FilterBank) -> None:
        self.bands, self._bank = bands, bank
        self.hz_per_radian = bands.axis.edge_hz / pi
        self.windows = [self.in_radians(window.band_hz) for window in bands.windows]
        self.excluded = [self.in_radians(band) for band in bands.excluded]
        self.cells = self.cells_in(self.windows)
        """The cells of the bank that are searched."""
        charged = [self.in_radians(band) for band in bands.charged]
        self.counts = bank.count(self.cells | within(bank.omega, charged))
        """For each row of the bank, the cells over which the false-stop rate is shared out."""
        omega = 2 * pi * fft.fftfreq(bank.points)
        self.bins = within(omega, self.windows, pi / bank.points) & self.allowed(omega)
        """The points of the spectrum that are searched."""

    def in_radians(self, band_hz: Band) -> Band:
        return max(band_hz[0] / self.hz_per_radian, -pi), min(band_hz[1] / self.hz_per_radian, pi)

    def wanted(self, omega: RealArray) -> Mask:
        """Whether each frequency lies in a window and in no excluded band."""
        return within(omega, self.windows) & self.allowed(omega)

    def allowed(self, omega: RealArray) -> Mask:
        """Whether each frequency lies in no excluded band, and is no mirror image."""
        return self.bands.allowed(omega * self.hz_per_radian)

    def cells_in(self, windows: list[Band]) -> Mask:
        """The cells that search these windows.

        Half a step is added at each edge, so that even a narrow window has a cell in every row.
        """
        half_steps = np.array([pi / row.size for row in self._bank.rows])[self._bank.row_of]
        omega = self._bank.omega
        return within(omega, windows, half_steps) & ~within(omega, self.excluded, -half_steps)
