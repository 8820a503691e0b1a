"""The significant part of an FID's blank run.

Subtracting a whole blank would put its noise under the whole spectrum, and no run could then be more
sensitive than its blank. So only the components that the blank shows are subtracted, and its noise is counted
only where they lie. Each is a damped wave times a polynomial in time, which fits a spur, an offset, ringing
or a line of any shape.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil, degrees, hypot, log, pi

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from spinstop.processing.fid.filter_bank import bank_for
from spinstop.processing.fid.noise import Noise
from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.bands import Bands
from spinstop.processing.rule.evidence import ErrorBudget
from spinstop.processing.types import ComplexArray, RealArray

# Noise alone gives a component in about this share of blanks, which only costs sensitivity in one place.
_CHANCE = 0.05
# A polynomial is long enough once two terms in a row have less than this power ratio. They are kept.
_USEFUL_RATIO = 2.0
_MOST_TERMS = 12
# A blank that needs more terms in all is subtracted whole.
_MOST_DIMENSIONS = 96
# The error of a fitted term is the same in neighbouring points, which the noise of single points understates.
# These margins on its share of a filter and of a point make up for that.
_CELL_MARGIN, _BIN_MARGIN = 1.5, 4.0


class FidBackground:
    """See `Background`. The arguments are those of `Kind.background`."""

    def __init__(self, acquisition: BaseAcquisition, mean: ComplexArray, deviations: ComplexArray) -> None:
        self._points, self._dwell_s = acquisition.points, acquisition.dwell_s
        self._widened_by = 0
        self._errors = np.empty((0, self._points), complex)
        """Each fitted term at the size of its standard error."""
        bank, variance = bank_for(self._points), _variance(mean, deviations)
        # The rule doubles the scans of a receiver that has one channel.
        scale = 2 if acquisition.real_samples else 1
        self._variance, basis = scale**2 * variance, _basis(mean, variance)
        if basis is None:
            self.values, self._cells, self._bins = mean, np.ones(bank.size), np.ones(self._points)
        else:
            self.values = (basis.conj() @ mean) @ basis
            powers = np.abs(fft.fft(basis)) ** 2 / self._points
            # A broad term carries noise from the loud part of the spectrum into the quiet part.
            carried = powers @ variance
            in_cells = variance[np.rint(bank.omega / (2 * pi) * self._points).astype(int)]
            errors = basis * np.sqrt(carried)[:, None]
            self._errors, self._cells = scale * errors, _CELL_MARGIN * bank.summed_power(errors) / in_cells
            self._cells = np.maximum(self._cells, np.minimum(_CELL_MARGIN * bank.summed_power(basis), 1))
            shares = carried @ powers / variance
            self._bins = np.maximum(shares, np.minimum(_BIN_MARGIN * shares, 1))
        if acquisition.real_samples:
            self.values = self.values.real + 0j

    def follow(self, drift_hz: float) -> None:
        """Alignment moves the blank's error with each scan, so it is counted over the whole drift."""
        more = int(abs(drift_hz) * self._dwell_s * self._points) - self._widened_by
        if more > 0:
            self._widened_by += more
            self._bins = maximum_filter1d(self._bins, 2 * more + 1, mode="wrap")
            for row in bank_for(self._points).rows:
                reach = 2 * ceil(more * row.size / self._points) + 1
                self._cells[row.cells] = maximum_filter1d(self._cells[row.cells], reach, mode="wrap")

    def share_at(self, frequency_hz: float) -> float:
        return float(self._bins[round(frequency_hz * self._dwell_s * self._points) % self._points])

    def added_to(self, noise: Noise, factor: float) -> Noise:
        """The noise of the average, with its variance raised by up to `factor` where the background lies."""
        cells, bins = (1 + (factor - 1) * shares for shares in (self._cells, self._bins))
        return replace(noise, cells=noise.cells * cells, rough_bins=noise.bins * bins, smoothing=1)

    def widened(self, line: Line) -> Line:
        """The line with the errors that the subtracted terms bring into a fit of its free envelope."""
        wave, time_s = self._wave(line), np.arange(self._points) * self._dwell_s
        span_s = float(np.average(time_s, weights=np.abs(wave) ** 2))
        design = wave * (time_s / span_s) ** np.arange(3)[:, None]
        moves = np.linalg.lstsq(design.T, self._errors.T)[0]
        size, slope, _ = np.sqrt((np.abs(moves) ** 2).sum(axis=1) / 2) / line.amplitude
        more = {
            "amplitude_se": size * line.amplitude,
            "phase_deg_se": degrees(size),
            "frequency_hz_se": slope / (2 * pi * span_s),
            "width_hz_se": slope / (pi * span_s),
        }
        return line.model_copy(update={name: hypot(getattr(line, name) or 0.0, more[name]) for name in more})

    def would_show(self, line: Line) -> bool:
        """Whether the blank was long enough to show this line, had it been part of the background."""
        place = round(line.frequency_hz * self._dwell_s * self._points) % self._points
        energy = line.amplitude**2 * np.sum(np.abs(self._wave(line)) ** 2)
        return bool(energy > 2 * _threshold(self._points) * self._variance[place] or self._bins[place] >= 1)

    def _wave(self, line: Line) -> ComplexArray:
        rate = 2j * pi * line.frequency_hz - pi * max(line.width_hz, 0.0)
        return np.exp(rate * self._dwell_s * np.arange(self._points))


def with_blank(noise: Noise, budget: ErrorBudget) -> Noise:
    """The noise of the average, and that of a subtracted blank run if there is one."""
    if isinstance(budget.background, FidBackground):
        return budget.background.added_to(noise, budget.noise_factor)
    return noise.scaled(budget.noise_factor)


def with_blank_errors(lines: tuple[Line, ...], budget: ErrorBudget) -> tuple[Line, ...]:
    """The lines, with their errors widened by what was subtracted near them."""
    background = budget.background
    return tuple(map(background.widened, lines)) if isinstance(background, FidBackground) else lines


def blank_remarks(lines: tuple[Line, ...], budget: ErrorBudget, bands: Bands) -> list[str]:
    """Names the first line for which the blank cannot vouch."""
    background = budget.background
    weak = [
        line for line in lines if isinstance(background, FidBackground) and not background.would_show(line)
    ]
    return [
        "The blank run is too short to have shown a line as weak as that at "
        f"{bands.position(line.frequency_hz)}. To be sure that it comes from the sample, record a blank as "
        "long as this run."
        for line in weak[:1]
    ]


def _threshold(points: int) -> float:
    """The power ratio of a significant component. The filters make about three tests for each point."""
    return log(3 * points / _CHANCE)


def _variance(mean: ComplexArray, deviations: ComplexArray) -> RealArray:
    """The noise of the blank's mean at each frequency, as the variance of a filter of unit energy."""
    points = len(mean)
    if len(deviations) > 1:
        power = (np.abs(fft.fft(deviations)) ** 2).sum(axis=0)
        smooth = uniform_filter1d(power, min(ceil(128 / (len(deviations) - 1)), points), mode="wrap")
    else:
        power = np.abs(fft.fft(mean * np.hanning(points))) ** 2 / (0.375 * log(2))
        smooth = median_filter(power, min(points // 2, 256) | 1, mode="wrap")
    return np.maximum(smooth / points, 1e-14 * np.vdot(mean, mean).real / points + 1e-300)


def _basis(mean: ComplexArray, variance: RealArray) -> ComplexArray | None:
    """Orthonormal rows that hold all that is significant in the mean, or None if they would be too many."""
    points = len(mean)
    time, basis = np.arange(points), np.empty((0, points), complex)
    # From a spur that does not decay to ringing that dies in one point. Each filter has its own noise.
    rates = np.append(0, np.geomspace(1.5 / points, 1, ceil(log(points, 2.5))))
    filters = np.exp(-np.outer(rates, time))
    filters /= np.linalg.norm(filters, axis=1, keepdims=True)
    passbands = np.abs(fft.fft(filters)) ** 2 / points
    noise = np.repeat(fft.irfft(fft.rfft(variance) * fft.rfft(passbands), points), 2, axis=1)
    noise = np.maximum(noise, variance.min())
    residual = mean
    while True:
        ratios = np.abs(fft.fft(filters * residual, 2 * points)) ** 2 / noise
        row, place = np.unravel_index(ratios.argmax(), ratios.shape)
        if ratios[row, place] < _threshold(points):
            return basis
        wave, useless, before = filters[row] * np.exp(1j * pi * place * time / points), 0, len(basis)
        for term in _terms(wave):
            for _ in range(2):  # The second pass removes what rounding has left.
                term = term - (basis.conj() @ term) @ basis
            if (size := np.linalg.norm(term)) > 1e-6:
                basis = np.vstack([basis, term / size])
                coefficient = np.vdot(basis[-1], residual)
                residual = residual - coefficient * basis[-1]
                useless = useless + 1 if abs(coefficient) ** 2 < _USEFUL_RATIO * noise[row, place] else 0
            if useless == 2:
                break
        if len(basis) == before or len(basis) > min(_MOST_DIMENSIONS, points // 3):
            return None


def _terms(wave: ComplexArray) -> Iterator[ComplexArray]:
    """The wave times the polynomials that are orthonormal under its power, by their three-term recurrence."""
    time = np.arange(len(wave))
    earlier, term = np.zeros_like(wave), wave
    for _ in range(_MOST_TERMS):
        yield term
        higher = time * term
        higher = higher - np.vdot(term, higher) * term - np.vdot(earlier, higher) * earlier
        earlier, term = term, higher / np.linalg.norm(higher)
