"""What the train shows with no basis set: the gap, the J-spectra and their lines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinstop.processing.cpmg.basis_set import modulation
from spinstop.processing.cpmg.noise import TrainNoise
from spinstop.processing.cpmg.spectrum import HANKEL_ECHOES, central_peak, j_spectrum
from spinstop.processing.linalg.denoise import cadzow
from spinstop.processing.linalg.gap import Gap, measure_gaps
from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.bands import Bands, within
from spinstop.processing.types import RealArray, View

# A line under this share of the whole signal is within the error of the pulses' model.
_LEAST_LINE = 0.001
# The table lists the tallest lines up to this number.
_MOST_LINES = 16
# A train has dozens of lines. The rank for Cadzow leaves room for the smooth ones, which the gap ignores.
_MOST_RANK, _SMOOTH_RANK = 40, 5


@dataclass(frozen=True)
class JSpectra:
    """An evenly spaced train and its fit, from which both the plots and the table of lines follow."""

    times: RealArray
    tops: RealArray
    model: RealArray
    modulated: RealArray
    """The compounds' part of the model."""
    unmodulated: RealArray
    """The decay that the sample would have with no J-modulation."""
    variance: RealArray
    """The variance of each top."""
    fits: bool
    """The model leaves nothing but noise."""
    reference: RealArray
    """The tops of a J-refocused run. It may be empty."""
    method: str
    """The harmonic inversion that finds the central peak."""

    @property
    def noise(self) -> float:
        """The standard deviation of the real part of a J-spectrum."""
        return float(np.sqrt(self.variance.sum() / 2))

    @cached_property
    def gap(self) -> Gap:
        """The Hankel gap of the train's modulation, so that water alone does not open it."""
        return self._gap(12)

    @cached_property
    def central(self) -> RealArray:
        """The part of the train that gives the central peak."""
        if self.reference.any():
            first = int(np.abs(self.reference).argmax())
            return self.reference / self.reference[first] * self.unmodulated[first]
        # Under the water, an inversion of the noisy train would also take part of the nearest lines.
        rest = self.modulated if self.fits else self._beside_singlet
        return self.model - self.modulated + central_peak(rest, self.method)

    def signal_to_noise(self, bands: Bands) -> float:
        """The tallest point of the J-spectrum outside the excluded bands, over its noise.

        An excluded central peak takes its tails with it, as the fitted singlet is then subtracted.
        """
        hz, spectrum = j_spectrum(
            self._beside_singlet if within(0, bands.excluded) else self.tops, self.times
        )
        return float(np.abs(spectrum.real)[~within(np.abs(hz), bands.excluded)].max(initial=0) / self.noise)

    def lines(self, noise: TrainNoise, threshold: float, bands: Bands) -> tuple[Line, ...]:
        """The peaks above 0 Hz of the spectrum with its central peak removed. Each has a mirror image at −f.

        A peak is listed if it rises from the valleys on both sides by more than the noise would, at the
        evidence `threshold`. Imperfect pulses make water alternate from echo to echo, so the edge of the
        spectrum does not count.
        """
        if not self.gap.rank:
            return ()
        train = self.tops - self.central
        hz, spectrum = j_spectrum(train, self.times)
        least = np.sqrt(2 * threshold) * self.noise
        hz, heights = hz[hz >= 0], spectrum.real[hz >= 0]
        peaks = [peak for peak in _peaks(heights, least) if 2 < peak < len(hz) - 2]
        peaks = sorted(sorted(peaks, key=lambda peak: -heights[peak])[:_MOST_LINES])
        found = _fit_lines(train, self.times, hz, heights, peaks, noise) if peaks else []
        weakest = _LEAST_LINE * np.abs(self.model).max()
        return tuple(
            line
            for line in found
            if line.amplitude > max(weakest, 3 * (line.amplitude_se or 0))
            and bands.allowed(line.frequency_hz)
        )

    def view(self) -> View:
        """The J-spectra, with and without the central peak, and the singular values."""
        hz, average = j_spectrum(self.tops, self.times)
        trains = {
            "denoised": self._denoised(),
            "fit": self.model,
            "notched": self.tops - self.central,
            "notched_fit": self.model - self.central,
        }
        return {
            "frequency_hz": hz,
            "average": average,
            **{name: j_spectrum(train, self.times)[1] for name, train in trains.items()},
            "noise": np.full(len(hz), self.noise),
            "phase_deg": np.array(0.0),
            "singular_values": self.gap.singular_values[None],
            "gap_threshold": np.array([self.gap.threshold]),
            "gap_rank": np.array([self.gap.rank]),
            "window_hz": np.array([[hz[0], -hz[0]]]),
        }

    @property
    def _beside_singlet(self) -> RealArray:
        return self.tops - self.model + self.modulated

    def _gap(self, count: int) -> Gap:
        signal = modulation(self._beside_singlet)[:HANKEL_ECHOES] / np.sqrt(
            self.variance[:HANKEL_ECHOES].mean()
        )
        return measure_gaps(signal[None].astype(complex), count)[0]

    def _denoised(self) -> RealArray:
        """The fitted singlet, and Cadzow's approximation of the rest."""
        rank = self._gap(_MOST_RANK).rank if self.gap.rank else 0
        if not rank:
            return self.tops - modulation(self._beside_singlet)
        rest, denoised = self._beside_singlet[:HANKEL_ECHOES], self.model.copy()
        rank = min(rank + _SMOOTH_RANK, max(len(rest) // 3, 1))
        denoised[:HANKEL_ECHOES] += cadzow(rest, rank).real - self.modulated[:HANKEL_ECHOES]
        return denoised


def _peaks(heights: RealArray, least: float) -> list[int]:
    """The local maxima whose height and prominence both exceed `least`.

    `scipy.signal.find_peaks` does the same, but importing it takes longer than a whole analysis.
    """
    inner = heights[1:-1]
    tops = 1 + np.flatnonzero((inner > heights[:-2]) & (inner >= heights[2:]) & (inner > least))
    return [top for top in tops.tolist() if heights[top] - _base(heights, top) > least]


def _base(heights: RealArray, peak: int) -> float:
    """The higher of the two valleys that part a peak from higher ground."""
    sides = heights[peak:], heights[peak::-1]
    return max(float(side[np.maximum.accumulate(side) <= side[0]].min()) for side in sides)


def _fit_lines(
    train: RealArray, times: RealArray, hz: RealArray, heights: RealArray, peaks: list[int], noise: TrainNoise
) -> list[Line]:
    """Fits Σ 2a·cos(2πft)·exp(−π·width·t), with each frequency within a point of its plotted peak."""
    from scipy.optimize import least_squares

    step, scale, elapsed = hz[1], np.abs(train).max(), times - times[0]
    # The first echo only raises the whole spectrum, as do lines too broad to make a peak. It is left out.
    used = elapsed > 0

    def jacobian(values: RealArray) -> RealArray:
        amplitudes, frequencies, widths = values.reshape(3, -1, 1)
        waves = 2 * used * np.exp(2j * np.pi * frequencies * times - np.pi * widths * elapsed)
        by_shape = np.pi * amplitudes * waves
        return np.vstack([waves.real, -2 * times * by_shape.imag, -elapsed * by_shape.real]).T

    def residual(values: RealArray) -> RealArray:
        return jacobian(values)[:, : len(peaks)] @ values[: len(peaks)] - used * train / scale

    ones = np.ones(len(peaks))
    # Zero-filling puts two points in the width that the train can resolve.
    widths = np.array([max(_width(heights, peak), 3) for peak in peaks]) * step
    start = np.concatenate(
        [heights[peaks] / scale * np.pi * widths * (times[1] - times[0]), hz[peaks], widths]
    )
    lowest = np.concatenate([0 * ones, hz[peaks] - step, widths / 20])
    highest = np.concatenate([np.inf * ones, hz[peaks] + step, widths * 2])
    bounds = lowest, highest
    values = least_squares(residual, start, jacobian, bounds, x_scale="jac", ftol=1e-3, max_nfev=12).x
    errors = np.array([noise.se_of_noise(h) for h in np.linalg.pinv(jacobian(values)) / scale])
    # A peak that presses on a bound is a blend of lines, which noise alone does not describe.
    margin = 0.02 * np.concatenate([0 * ones, step * ones, widths])
    is_blend = ((values < lowest + margin) | (values > highest - margin)).reshape(3, -1).any(axis=0)
    return [
        Line(
            frequency_hz=frequency,
            frequency_hz_se=frequency_se,
            width_hz=width,
            width_hz_se=width_se,
            amplitude=amplitude * scale,
            amplitude_se=amplitude_se * scale,
            phase_deg=(360 * frequency * times[0] + 180) % 360 - 180,
            unresolved=bool(blend),
        )
        for (amplitude, frequency, width), (amplitude_se, frequency_se, width_se), blend in zip(
            values.reshape(3, -1).T, errors.reshape(3, -1).T, is_blend, strict=True
        )
    ]


def _width(heights: RealArray, peak: int) -> float:
    """The rough width of a peak in points: twice the distance to half height on its steeper side."""
    half = (heights[peak] + max(_base(heights, peak), 0)) / 2
    sides = (np.append(side, -np.inf) < half for side in (heights[peak:], heights[peak::-1]))
    return 2.0 * min(int(side.argmax()) for side in sides) - 1
