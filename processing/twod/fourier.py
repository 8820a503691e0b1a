"""The hypercomplex Fourier transform, with t1 extended by linear prediction."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from spinstop.processing.linalg.exponentials import decaying, fit_amplitudes, powers
from spinstop.processing.linalg.gap import noise_threshold
from spinstop.processing.linalg.prediction import joint_prediction_poles
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.twod.hypercomplex import paired
from spinstop.processing.twod.models import HypercomplexAcquisition
from spinstop.processing.twod.peaks import t1_dwell_s
from spinstop.processing.types import ComplexArray, RealArray

# Two signals side by side raise the noise's largest squared singular value by up to this factor.
_PAIR_NOISE = 1.6


@dataclass(frozen=True)
class FourierAxis:
    """How one time axis is transformed."""

    points: int
    size: int
    dead_points: float
    tapered: bool

    @property
    def window(self) -> RealArray:
        """A squared cosine if tapered. The first point counts half, and more after a dead time."""
        window = np.cos(np.arange(self.points) * (np.pi / 2 / self.points) * self.tapered) ** 2
        window[0] *= min(0.5 + self.dead_points, 1)
        return window

    @property
    def omega(self) -> RealArray:
        return 2 * np.pi * fft.fftshift(fft.fftfreq(self.size))

    def transform(self, signals: ComplexArray) -> ComplexArray:
        """By rising frequency, with the phase that the dead time gives taken out."""
        # Turning the signal by half the band does the work of a shift of the spectrum.
        weights = self.window * np.exp(-1j * self.omega[0] * np.arange(self.points))
        spectra = fft.fft(signals * weights.astype(signals.dtype), self.size)
        spectra *= np.exp(-1j * self.omega * self.dead_points).astype(signals.dtype)
        return spectra

    def summing(self, cells: slice) -> ComplexArray:
        """The filter in time that gives the sum of the transform over these cells."""
        times = np.arange(self.points) + self.dead_points
        return self.window * np.exp(-1j * np.outer(times, self.omega[cells])).sum(axis=1)


def phase_turns(spectra: ComplexArray) -> ComplexArray:
    """For each spectrum [..., cells], the factor that brings its tall peaks into absorption."""
    return np.exp(-1j * np.angle(np.sum(spectra * np.abs(spectra) ** 2, axis=-1)))


class HypercomplexTransform:
    """The average's spectrum along t2, ready for t1. Both constant phases are found from the tall peaks."""

    def __init__(
        self,
        average: PassAverage,
        acquisition: HypercomplexAcquisition,
        sizes: tuple[int, int],
        tapered: bool,
    ) -> None:
        increments, _, points = acquisition.shape
        self.t1 = FourierAxis(
            increments, sizes[0], acquisition.t1_dead_time_s / t1_dwell_s(acquisition), tapered
        )
        self.t2 = FourierAxis(points, sizes[1], acquisition.dead_time_s / acquisition.dwell_s, tapered)
        spectra = self.t2.transform(average.mean)
        self._pairs = paired(spectra[:, 0].T, spectra[:, 1].T)
        self._variance = sum(
            (np.mean(np.abs(self.t2.transform(each)) ** 2, axis=1).T for each in average.deviations),
            np.zeros(1),
        )
        both = self.t1.transform(self._pairs.astype(np.complex64))
        sizes_of = np.abs(both).sum(axis=0) / np.sqrt(2)
        self.noise = self.noise_at(increments)
        """The standard deviation of `plain` at each F2."""
        self._heights = sizes_of.max(axis=1) / 2
        self._turns = phase_turns(both[:, sizes_of >= 0.1 * sizes_of.max()])
        self.plain = self._real(both)
        """[F1, F2], zero-filled."""

    def snr(self, columns: NDArray[np.bool_], absorption: bool = False) -> float:
        """The tallest point in these columns along F2, over the noise there.

        It is taken from the magnitude or, to keep out the far tails of other lines, from the `absorption`.
        """
        heights = (np.abs(self.plain).max(axis=0) if absorption else self._heights) * columns
        tallest = int(np.argmax(heights))
        return float(heights[tallest] / self.noise[tallest])

    def noise_at(self, increments: int) -> RealArray:
        """The standard deviation at each F2 that the measured increments leave in `extended`."""
        window = replace(self.t1, points=increments).window[: self.t1.points]
        return np.sqrt(self._variance @ window**2 + 1e-30) / 2

    def extended(self, increments: int, rank: int | None) -> RealArray:
        """As `plain`, after every column is continued to so many increments."""
        measured = self.t1.points
        pairs = np.pad(self._pairs, ((0, 0), (0, 0), (0, increments - measured)))
        if increments > measured:
            floors = np.sqrt(_PAIR_NOISE * self._variance.mean(axis=1)) * noise_threshold(measured)
            for column, floor in enumerate(floors):
                pair = self._pairs[:, column]
                poles = decaying(joint_prediction_poles(pair, rank, floor))
                amplitudes = fit_amplitudes(pair, poles).amplitudes
                pairs[:, column, measured:] = amplitudes @ powers(poles, np.arange(measured, increments))
        return self._real(replace(self.t1, points=increments).transform(pairs))

    def _real(self, both: ComplexArray) -> RealArray:
        return np.tensordot(self._turns, both, 1).real.T / np.sqrt(2)
