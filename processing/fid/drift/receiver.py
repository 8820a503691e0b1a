"""What the receiver adds to the scans: an offset, spurs, ringing and interference.

These stay put while the sample's lines move. They must not hold the alignment back, and shifting the scans
must not smear them into something that looks like a line.
"""

from collections import deque
from collections.abc import Iterator
from functools import lru_cache
from math import log, pi

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from spinstop.processing.fid.average import batches
from spinstop.processing.fid.drift.corrections import phasors
from spinstop.processing.fid.noise import running_median
from spinstop.processing.fid.offset import offset_at_the_end
from spinstop.processing.linalg.inversion import hsvd_poles
from spinstop.processing.rule.evidence import evidence
from spinstop.processing.types import ComplexArray, RealArray

_MOST_TONES = 4
# A tone counts as the same in every scan from this evidence on. Interference reaches it one time in 400.
_STEADY = 6.0
# Interference is measured on so many scans, and counts from this power over the noise of one scan on.
_LATEST_SCANS, _STRONG_INTERFERENCE = 8, 8.0
# The noise beside a tone is the median over so many points of the spectrum on each side.
_NEIGHBOURS = 24
_LONGEST_RINGING = 32
# Ringing is fitted over so many points.
RINGING_FIT = 48
# The fit may leave this share of the ringing's energy, beside the noise.
_RINGING_MISFIT = 0.05
# Records longer than this keep 8 sums of scans instead of 16, and 4 scans, to save memory.
_LONG_RECORD = 1 << 15


class Receiver:
    """Sums the scans as they were recorded, by their step in a cycle, and finds the receiver's share."""

    def __init__(self, points: int) -> None:
        steps = 16 if points <= _LONG_RECORD else 8
        self.sums = np.zeros((steps, points), complex)
        """Sum k holds the scans whose transient number leaves the remainder k."""
        self.sizes = np.zeros(steps)
        self.pickup = np.zeros(points, complex)
        """What is the same in every scan, besides the offset: spurs and ringing."""
        self.ringing = 0
        """So many points at the start of a scan hold ringing."""
        self._offsets = np.zeros(4, complex)
        self._interference = np.zeros((0, points), complex)
        self._latest: deque[ComplexArray] = deque(maxlen=_LATEST_SCANS if points <= _LONG_RECORD else 4)

    @property
    def offset(self) -> complex:
        """The offset that is left in a plain sum of whole cycles."""
        return complex(self._offsets.mean())

    def add(self, scans: ComplexArray, numbers: NDArray[np.intp]) -> None:
        for scan, step in zip(scans, numbers % len(self.sizes), strict=True):
            self.sums[step] += scan
            self.sizes[step] += 1
            self._latest.append(scan.copy())

    def means(self, part: slice = slice(None)) -> ComplexArray:
        """`sums` over `sizes`, for this part of the record."""
        means: ComplexArray = np.divide(self.sums[:, part], np.maximum(self.sizes, 1)[:, None])
        return means

    def update(self, aligned: ComplexArray, smear: ComplexArray | None) -> None:
        """Measures everything again. An offset turns with the receiver's phase, so it may have period 4.

        In the plain sum of a run that has drifted far, a line dies as fast as ringing. So no new ringing is
        sought there, and the line is taken out before the known ringing is measured.

        Args:
            aligned: The average of the aligned scans.
            smear: The mean of the phasors that were taken out of the scans, over the first `RINGING_FIT`
                points. It is None while no scan has been shifted.
        """
        steps, sizes = np.arange(len(self.sizes)) % 4, self.sizes.reshape(-1, 4).sum(axis=0)
        mean = self.sums.sum(axis=0) / sizes.sum()
        turns = (-1j) ** np.outer(range(4), steps)
        harmonics = turns / (4 * sizes[steps]) @ self.sums if sizes.all() else mean[None].copy()
        self._offsets = fft.ifft([offset_in(each) for each in harmonics], 4) * 4
        mean -= offset_in(mean)
        self.pickup = _spurs_in(mean, self.sums, self.sizes)
        harmonics[0] -= self.pickup
        latest = np.array(self._latest)
        if smear is None:
            scatter = latest[:, : _LONGEST_RINGING + 6].var(axis=0)
            moving = np.maximum(scatter - 3 * latest[:, -_LONGEST_RINGING:].var(axis=0).mean(), 0)
            self.ringing = max(self.ringing, *(_ringing_in(each, moving) for each in harmonics))
        if self.ringing:
            rest = mean - self.pickup
            if smear is not None:
                lines = aligned - self.pickup
                lines -= offset_in(lines)
                rest[:RINGING_FIT] -= (lines[:RINGING_FIT] - _fast_decays(lines)) * smear
            self.pickup[:RINGING_FIT] += _fast_decays(rest)
        del harmonics
        latest -= latest.mean(axis=0)
        self._interference = _interference_in(latest)

    def without_interference(self, scans: ComplexArray) -> ComplexArray:
        """Takes out each strong tone, as the end of each scan shows it. The average keeps them as noise."""
        for tone in self._interference:
            scans = scans - (scans @ (_windows(len(tone))[2] * tone.conj()))[..., None] * tone
        return scans

    def removed(
        self, scans: ComplexArray, numbers: NDArray[np.intp], part: slice = slice(None)
    ) -> ComplexArray:
        """The scans, or this part of each, without the offset and `pickup`."""
        if not (self._offsets.any() or self.pickup.any()):
            return scans
        removed = scans - self.pickup[part]
        removed -= self._offsets[numbers % 4, None]
        return removed

    def sample_only(self, mean: ComplexArray) -> ComplexArray:
        """An average without `pickup` and its offset, and with zeros where the receiver rings."""
        signal = mean - self.pickup
        signal -= offset_in(signal)
        signal[: self.ringing] = 0
        return signal


def offset_in(signal: ComplexArray) -> complex:
    """The constant in a signal, or 0 if it shows none. A line at the carrier decays, and is not counted."""
    windows = _windows(len(signal))
    beside = fft.fft(signal * windows[2])[np.arange(-_NEIGHBOURS, _NEIGHBOURS) % len(signal)]
    sigma = (np.median(np.abs(beside) ** 2) / log(2)) ** 0.5
    early, middle, late = windows @ signal
    level = (early + middle + late) / 3
    if abs(early - late) < 0.2 * abs(level) + 3 * sigma:
        return complex(level) if abs(level) > 1.5 * sigma else 0j
    # A broad line near the carrier reaches into the first half of the record only.
    is_level = abs(late) > 5 * sigma and abs(middle - late) < 0.1 * abs(late) + 2.5 * sigma
    if is_level:
        return complex(late)
    offset = offset_at_the_end(signal, sigma**2 / float(windows[2] @ windows[2]))
    return offset.value if offset.is_evident else 0j


def _spurs_in(signal: ComplexArray, sums: ComplexArray, sizes: RealArray) -> ComplexArray:
    """The sum of the tones in an average that stand out of its noise and do not decay.

    They must also be alike in the `sums`, of `sizes` scans each, that make up the average.
    """
    spurs = np.zeros(len(signal), complex)
    for tone, variance in _tones(signal[None], log(len(signal)) + 6):
        early, middle, late = _windows(len(signal)) @ (signal * tone.conj())
        level = (early + middle + late) / 3
        # Each window has 2.45 times the variance of their mean.
        allowed = min(0.2 * abs(level) + 1.5 * (2.45 * variance) ** 0.5, 0.4 * abs(early))
        each = (sums @ (_windows(len(signal)).mean(axis=0) * tone.conj()))[sizes > 0] / sizes[sizes > 0]
        steadiness = evidence(abs(each.mean()) ** 2, len(each) * each.var() + 1e-12 * variance, len(each))
        if abs(abs(early) - abs(late)) < allowed and steadiness > _STEADY:
            spurs += level * tone
    return spurs


def _interference_in(deviations: ComplexArray) -> ComplexArray:
    """[tones, points]: the strong tones of unit size that do not decay, in scans less their mean."""
    tones = []
    for tone, _ in _tones(deviations, _STRONG_INTERFERENCE):
        early, _, late = np.sum(np.abs(deviations @ (_windows(len(tone)) * tone.conj()).T) ** 2, axis=0)
        if early < 2 * late:
            tones.append(tone)
    return np.array(tones).reshape(-1, deviations.shape[1])


def _tones(signals: ComplexArray, ratio: float) -> Iterator[tuple[ComplexArray, float]]:
    """For the clearest peaks in the signals' power over `ratio` times the noise: exp(iωn), and the noise."""
    points = signals.shape[1]
    window, time = _windows(points).mean(axis=0), np.arange(points) - (points - 1) / 2
    power, scale = np.zeros(2 * points), float(np.abs(signals[0]).max()) or 1.0
    for batch in batches(len(signals), 2 * points):
        spectra = fft.fft((signals[batch] * (window / scale)).astype(np.complex64), 2 * points)
        power += (spectra.real**2 + spectra.imag**2).sum(axis=0)
    power *= scale**2 / len(signals)
    left = power / (running_median(power) + 1e-12 * power.max() + 1e-300)
    for _ in range(_MOST_TONES):
        if left[place := int(left.argmax())] <= ratio / 2:
            return
        left.put(place + np.arange(-6, 7), 0, mode="wrap")
        noise = np.median(power.take(place + np.arange(-2 * _NEIGHBOURS, 2 * _NEIGHBOURS), mode="wrap"))
        noise /= 1 - (1 - log(2)) / len(signals)  # From the median to the mean.
        if power[place] <= ratio * noise:
            continue
        omega = place * pi / points
        for _ in range(3):  # Newton's method on the height of the peak.
            turns = window * phasors(np.array([-omega]), points)[0]
            values, slopes = signals @ turns, signals @ (turns * time)
            step = np.vdot(values, slopes).imag / (np.vdot(values, values).real * (window @ time**2))
            omega += float(np.clip(step, -1 / points, 1 / points))
        yield phasors(np.array([omega]), points)[0], float(noise)


def _ringing_in(signal: ComplexArray, moving: RealArray) -> int:
    """The leading points over which the power falls faster than that of any line that can be followed.

    `moving` is the power in those points that is missing from `signal` because it changes between scans.
    """
    longest = min(_LONGEST_RINGING, len(signal) // 8)
    power = np.abs(signal[: longest + 6] - signal[len(signal) // 2 :].mean()) ** 2
    later = np.convolve((power + moving[: len(power)])[2:], np.full(4, 0.25), "valid")[:longest]
    falling = np.append(power[:longest] > 3 * later + 5 * _step_power(signal), False)
    if not falling[:3].any():
        return 0
    first = int(falling.argmax())
    return min(first + int(falling[first:].argmin()) + 2, longest)


def _step_power(signal: ComplexArray) -> float:
    """The power of a step between late points, which is twice that of white noise."""
    return float(np.median(np.abs(np.diff(signal[len(signal) // 2 :][:256])) ** 2) / log(2))


def _fast_decays(signal: ComplexArray) -> ComplexArray:
    """The part of the first points that dies within 6 points. The rest is the sample's.

    Many lines that start in phase also cancel within a few points. They are told from ringing by their later
    beats, which a few exponentials cannot follow. The result is then zero.
    """
    start = signal[:RINGING_FIT]
    poles = hsvd_poles(start, min(4, len(start) // 4))
    shapes = np.vander(poles / np.maximum(np.abs(poles), 1), len(start), increasing=True).T
    amplitudes = np.linalg.lstsq(shapes, start)[0]
    fast = np.dot(shapes, amplitudes * (np.abs(poles) < np.exp(-1 / 6)))
    misfit = np.sum(np.abs(start - shapes @ amplitudes) ** 2) - len(start) * _step_power(signal)
    return fast * (misfit < _RINGING_MISFIT * np.vdot(fast, fast).real)


@lru_cache(maxsize=4)
def _windows(points: int) -> RealArray:
    """Hann windows of unit sum over the first, the middle and the last half of a record."""
    hann = np.hanning(points // 2 + 2)[1:-1]
    windows = np.zeros((3, points))
    for window, start in zip(windows, (0, points // 4, points - len(hann)), strict=True):
        window[start : start + len(hann)] = hann / hann.sum()
    return windows
