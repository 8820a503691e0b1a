"""Finds a line that shows in single scans, or in small groups, however it moves and whatever its phase.

The power in each scan's spectrum is summed along the best path through the scans (Viterbi, IEEE Trans. Inf.
Theory 13, 260, 1967). Each scan adds its log-likelihood ratio for a line, and each step the logarithm of its
chance. The chances of all paths from one start add up to 1, so noise reaches the score s with a chance of
under exp(−s) for each start, however many paths there are.
"""

from dataclasses import dataclass
from itertools import pairwise
from math import ceil, log, pi, sqrt

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import fdtri

from spinstop.processing.fid.drift.history import Segments, in_single_precision
from spinstop.processing.fid.drift.template import Template
from spinstop.processing.fid.filter_bank import Row
from spinstop.processing.fid.regions import Regions
from spinstop.processing.types import ComplexArray, RealArray

# A step is zero, or one filter, or larger with a chance that falls by e over so many filters (five widths).
_STAY, _NEXT, _LEAP, _LEAP_SCALE = log(0.35), log(0.125), log(0.4 / 20), 10.0
# The matched powers over the noise for which the likelihood ratios are made: of a moving line, and of one
# that stays in place.
_MOVING, _STAYING = 6.0, 2.0
# Stronger peaks are scaled down to this, so that a path does not hop between equal lines after their noise.
_TALLEST = 25.0
# So many paths are tried. Each that turns out to be interference is blanked for the next.
_TRIES = 3
# A path is retraced within so many decay rates of where it ran.
_REACH = 50.0


@dataclass(frozen=True)
class Path:
    """The way of a line through the scans or groups."""

    omega: RealArray
    values: ComplexArray
    """The output of the matched filter there, with the phase at the pulse."""
    variance: float
    """The noise in one of the values."""
    rate: float
    decays: bool
    """It is clearly stronger at the start of a scan than at the end, as interference never is."""

    @property
    def power(self) -> float:
        """The line's matched power in one scan or group, without the noise."""
        return float(np.mean(np.abs(self.values) ** 2)) - self.variance

    @property
    def freedom(self) -> float:
        """Roughly the power over the noise that the path gains from noise alone, by its freedom to move."""
        return float(np.mean(np.log1p(2 * np.abs(np.diff(np.unwrap(self.omega))) / self.rate)))

    def is_visible(self, ratio: float) -> bool:
        """Whether the line's power is at least `ratio` times the noise."""
        return self.power >= ratio * self.variance

    def coherence(self, phases: RealArray | float = 0.0) -> float:
        """1 if the phase is the same from each value to the next, less `phases`, and 0 if it is random."""
        values = self.values * np.exp(-1j * phases)
        return float(np.mean(values[1:] * values[:-1].conj()).real / max(self.power, 1e-300))

    @property
    def is_signal(self) -> bool:
        """Whether it decays, or has a steadier phase than interference has in one of 10,000 runs."""
        steadiness = abs(self.values.sum()) ** 2 / np.sum(np.abs(self.values) ** 2)
        return self.decays or steadiness > log(1e4)


def find_path(
    segments: Segments, rows: list[Row], regions: Regions, chance: float, dead_time: float, least: float
) -> Path | None:
    """The path of the strongest line, or None.

    Args:
        segments: Single scans or sums of scans, without the receiver's share.
        rows: The filters to try.
        regions: No path runs through its excluded bands.
        chance: How often noise may give a path.
        dead_time: From the pulse to the first point, in points.
        least: Lines with less matched power than this are of no interest.
    """
    scale = float(np.abs(segments.sums).max())
    if not scale > 0:
        return None
    single = in_single_precision(segments.sums, 1 / (scale * np.sqrt(segments.sizes)[:, None]))
    spectra = [_Spectra(single, row, regions, least / scale**2) for row in rows]
    level = log(2 * sum(row.size for row in rows) / chance)
    for _ in range(_TRIES):
        paths = [path for each in spectra if (path := each.best_path(level, scale, dead_time))]
        if not paths:
            return None
        path = max(paths, key=lambda each: each.power - each.variance * each.freedom)
        if path.is_signal:
            return path
        for each in spectra:
            each.blank(path.omega)
    return None


def retraced(scans: ComplexArray, template: Template, corrections: ComplexArray, noise: float) -> RealArray:
    """The likeliest shifts of the scans, now that the signal's shape is known and their phases roughly so.

    This mends the places where a path, or the follower, took a noise peak or a neighbouring line.

    Args:
        scans: Single scans, without the receiver's share.
        template: Made from these scans, aligned with `corrections`.
        corrections: One for each scan.
        noise: The variance of the template's scores.
    """
    size = fft.next_fast_len(max(len(template.filter), ceil(2 * pi / template.rate)))
    step, dead_time = 2 * pi / size, template.time[0]
    reach = min(ceil((np.ptp(corrections.imag) / 2 + _REACH * template.rate) / step), (size - 1) // 2)
    places = round((corrections.imag.min() + corrections.imag.max()) / (2 * step)) + np.arange(
        -reach, reach + 1
    )
    omega = places * step
    match = fft.fft(template.products(scans), size).take(places, axis=1, mode="wrap")
    match *= np.exp(-1j * omega * dead_time)
    # A von Mises prior on the phase at the pulse, as narrow as the phases so far have been.
    usual = np.exp(1j * (corrections.real - corrections.imag * dead_time)).mean()
    pull, weights = usual / (0.15 + 2 * (1 - abs(usual))), 2 / (noise * template.loudness_at(omega))
    scores = np.abs(weights * match + pull) - weights * template.power / 2
    return omega[_viterbi(scores)[1]]


class _Spectra:
    """The scans through one row of filters."""

    def __init__(self, scans: ComplexArray, row: Row, regions: Regions, least: float) -> None:
        self._row, self._omega = row, 2 * pi * fft.fftshift(fft.fftfreq(row.size))
        weights = row.weights.astype(np.float32)
        self._values = fft.fftshift(fft.fft(scans[:, : len(weights)] * weights, row.size), axes=1)
        power = self._values.real**2 + self._values.imag**2
        self._ratios: RealArray | None = None
        if power.max(axis=1).mean() < least:
            return
        # Noise and interference give the same whichever way a filter runs through a scan. A decay does not.
        backward = fft.fftshift(fft.fft(scans[:, -len(weights) :] * weights[::-1], row.size), axes=1)
        self._backward = backward.real**2 + backward.imag**2
        usual = self._backward.mean(axis=0)
        self._floor = _floor(usual) / (1 - 1 / (3 * len(scans))) + 1e-14 * float(power.max()) + 1e-36
        ratios = power / np.where(usual > self._floor * (1 + 3 / sqrt(len(scans))), usual, self._floor)
        loudness = np.median(ratios[:, :: max(row.size // 256, 1)], axis=1) / log(2)
        self._ratios = ratios * regions.allowed(self._omega) / np.maximum(loudness, 1.0)[:, None]

    def blank(self, omega: RealArray) -> None:
        """Takes the surroundings of a path out of the search."""
        if self._ratios is not None:
            places = np.rint(omega * self._row.size / (2 * pi)).astype(np.intp) + self._row.size // 2
            np.put_along_axis(self._ratios, (places[:, None] + np.arange(-6, 7)) % self._row.size, 0, axis=1)

    def best_path(self, level: float, scale: float, dead_time: float) -> Path | None:
        """The best path, moving or in one place, if its score is over `level`."""
        if self._ratios is None:
            return None
        count, usual = len(self._ratios), float(np.median(self._ratios.max(axis=1)))
        # No single scan counts for more than twice the usual peak.
        ratios = np.minimum(self._ratios, 2 * usual) / max(usual / _TALLEST, 1.0)
        score, places = _viterbi(_log_ratios(ratios, _MOVING))
        staying = _log_ratios(ratios, _STAYING).sum(axis=0)
        if staying.max() > score:
            score, places = staying.max(), np.full(count, staying.argmax())
        if score < level:
            return None
        scans, omega, floor = np.arange(count), self._omega[places], float(self._floor[places].mean())
        values = self._values[scans, places] * np.exp(-1j * omega * dead_time)
        ahead, back = np.mean(np.abs(values) ** 2), max(self._backward[scans, places].mean(), floor)
        decays = ahead - floor > 3 * (back - floor) and ahead > fdtri(2 * count, 2 * count, 0.999) * back
        return Path(omega, values * scale, floor * scale**2, self._row.rate, bool(decays))


def _log_ratios(ratios: RealArray, power: float) -> RealArray:
    """The log-likelihood ratio of a filter's power over the noise, for a Gaussian amplitude of this power."""
    return ratios * (power / (1 + power)) - log(1 + power)


def _floor(power: RealArray) -> RealArray:
    """The power without its narrow peaks: medians over 32 stretches, or over 8 filters, joined by lines."""
    length = max(len(power) // 32, min(8, len(power)))
    medians = np.median(power[: len(power) // length * length].reshape(-1, length), axis=1)
    return np.interp(np.arange(len(power)), (np.arange(len(medians)) + 0.5) * length, medians)


def _viterbi(scores: RealArray) -> tuple[float, NDArray[np.intp]]:
    """The highest sum of scores [scans, filters] and of the steps' log-chances, and the path that has it."""
    slope = np.arange(scores.shape[1]) / _LEAP_SCALE
    sums = scores.astype(float)
    for before, now in pairwise(sums):
        upward = np.maximum.accumulate(before + slope) - slope
        downward = np.maximum.accumulate((before - slope)[::-1])[::-1] + slope
        best = np.maximum(np.maximum(upward, downward) + _LEAP, before + _STAY)
        best[1:] = np.maximum(best[1:], before[:-1] + _NEXT)
        best[:-1] = np.maximum(best[:-1], before[1:] + _NEXT)
        now += best
    places = [int(sums[-1].argmax())]
    for before in sums[-2::-1]:
        here = places[-1]
        chances = _LEAP - np.abs(slope - slope[here])
        chances[max(here - 1, 0) : here + 2] = _NEXT
        chances[here] = _STAY
        places.append(int((before + chances).argmax()))
    return float(sums[-1].max()), np.array(places[::-1])
