"""The running average, and the running sums from which its noise is measured."""

import numpy as np
from scipy import fft

from spinstop.processing.fid.filter_bank import bank_for
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.subaverages import SubAverages
from spinstop.processing.types import ComplexArray

# The scatter of so many sub-averages gives an error bar to within a fifth.
_GROUPS = 17


class Average:
    """Its size does not grow with the number of scans."""

    def __init__(self, acquisition: BaseAcquisition) -> None:
        points = acquisition.points
        self.bank = bank_for(points)
        self.count = 0
        self.mean: ComplexArray = np.zeros(points, complex)
        self.cell_scatter = np.zeros(self.bank.size)
        """Σ|y − mean y|² for each cell of the bank."""
        self.bin_scatter = np.zeros(points)
        """The same for each point of the spectrum."""
        self._subaverages = SubAverages(acquisition, _GROUPS)
        self._response: ComplexArray | None = None

    def add(self, scans: ComplexArray) -> None:
        """Welford's update: √((k − 1)/k) times a scan's distance from the mean before it is pure noise."""
        if not len(scans):
            return
        self._subaverages.add(scans)
        noise = np.empty_like(scans)
        for scan, distance in zip(scans, noise, strict=True):
            self.count += 1
            np.subtract(scan, self.mean, out=distance)
            self.mean = self.mean + distance / self.count
            distance *= np.sqrt((self.count - 1) / self.count)
        self.cell_scatter += self.bank.summed_power(noise)
        spectra = fft.fft(noise)
        self.bin_scatter += (spectra.real**2 + spectra.imag**2).sum(axis=0)
        self._response = None

    def response(self) -> ComplexArray:
        """The bank's output for the mean."""
        if self._response is None:
            self._response = self.bank.respond(self.mean)
        return self._response

    def deviations(self) -> ComplexArray:
        """The spectra of `SubAverages.deviations`."""
        return fft.fft(self._subaverages.deviations(), overwrite_x=True)
