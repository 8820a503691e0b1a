"""The running average, and the running sums from which its noise is measured."""

from copy import copy

import numpy as np
from scipy import fft

from spinstop.processing.fid.filter_bank import bank_for
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.subaverages import SubAverages
from spinstop.processing.types import ComplexArray, RealArray

# The scatter of so many sub-averages gives an error bar to within a fifth.
_GROUPS = 17
# The scans of long records are worked on a few at a time, within 16 MB.
_BATCH_VALUES = 1 << 20


def batches(count: int, points: int) -> list[slice]:
    """Divides so many rows of so many points into runs that take little memory."""
    size = max(_BATCH_VALUES // points, 1)
    return [slice(start, start + size) for start in range(0, count, size)]


class Average:
    """Its size does not grow with the number of scans."""

    def __init__(self, acquisition: BaseAcquisition) -> None:
        points = acquisition.points
        self.bank = bank_for(points)
        self.count = 0
        self.samples = 0
        """The independent values behind the scatter. They are fewer than the scans if sums were added."""
        self.mean: ComplexArray = np.zeros(points, complex)
        self.cell_scatter = np.zeros(self.bank.size)
        """Σ|y − mean y|² for each cell of the bank."""
        self.bin_scatter = np.zeros(points)
        """The same for each point of the spectrum."""
        self._subaverages = SubAverages(acquisition, _GROUPS)
        self._response: ComplexArray | None = None

    def add(self, scans: ComplexArray, sizes: RealArray | None = None) -> None:
        """Takes single scans, or the means of `sizes` scans each.

        This is Welford's update: √((k − 1)/k) times a scan's distance from the mean before it is pure noise.
        """
        for batch in batches(*scans.shape):
            self._add(scans[batch], None if sizes is None else sizes[batch])

    def _add(self, scans: ComplexArray, sizes: RealArray | None) -> None:
        self._subaverages.add(scans, sizes)
        noise = np.empty_like(scans)
        for index, (scan, distance) in enumerate(zip(scans, noise, strict=True)):
            size = 1 if sizes is None else round(sizes[index])
            self.count += size
            np.subtract(scan, self.mean, out=distance)
            self.mean = self.mean + distance * (size / self.count)
            distance *= np.sqrt(size * (self.count - size) / self.count)
        self.samples += len(scans)
        self.cell_scatter += self.bank.summed_power(noise)
        spectra = fft.fft(noise)
        self.bin_scatter += (spectra.real**2 + spectra.imag**2).sum(axis=0)
        self._response = None

    def less(self, offset: complex) -> "Average":
        """The average as it is now, with a constant taken from every scan. No scan may be added to it."""
        other = copy(self)
        other.mean, other._response = self.mean - offset, None
        return other

    def response(self) -> ComplexArray:
        """The bank's output for the mean."""
        if self._response is None:
            self._response = self.bank.respond(self.mean)
        return self._response

    def deviations(self) -> ComplexArray:
        """The spectra of `SubAverages.deviations`."""
        return fft.fft(self._subaverages.deviations(), overwrite_x=True)
