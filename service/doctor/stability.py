"""How steady a strong line is in frequency and in phase, and what that means for a run."""

from math import inf

import numpy as np
from scipy import fft, ndimage, stats

from spinstop.drivers.retuning import times_s
from spinstop.processing import Acquisition
from spinstop.processing.rule.band import band_width_hz
from spinstop.processing.types import ComplexArray, RealArray
from spinstop.service.doctor.signal_quality import StepResult

_NIGHT_S = 12 * 3600.0
_CONFIDENCE = 0.99
_LEAST_ENERGY = 50.0
"""Σ|signal|² of one scan over the variance of a point. It gives each scan's phase to about 8°."""
_FEWEST_POINTS = 10
"""A shorter signal may be ringing, and has no frequency to speak of."""
_TOLERATED_LOSS = 0.01
"""The share of the amplitude that phase scatter may cost before it is worth a warning."""


class LineTrack:
    """The frequency and the phase of each scan, against the mean of the aligned scans.

    Scan n is taken to be that mean times exp(i·phase_n + 2πi·hz_n·t), with t counted from the pulse or
    from the top of the strongest echo. Both follow from a least-squares fit, weighted by the signal's power.
    """

    def __init__(self, scans: ComplexArray, acquisition: Acquisition, line_hz: float, noise: float) -> None:
        """`line_hz` is the strongest line, and `noise` the variance of one point at that frequency."""
        self._acquisition, self._line_hz = acquisition, line_hz
        records = scans.astype(complex).reshape(len(scans), -1, acquisition.points)
        rows = records[:, np.abs(records).sum(axis=(0, 2)).argmax()]
        time_s = times_s(acquisition)
        reference = rows[len(rows) // 2]
        for _ in range(3):
            power = np.maximum(ndimage.uniform_filter1d(np.abs(reference) ** 2, 9) - 2 * noise, 0)
            products = rows * reference.conj() * power / (power + noise + np.finfo(float).tiny)
            self.hz, self.phase = _fit(products, power, time_s, acquisition.dwell_s)
            turns = self.phase[:, None] + 2 * np.pi * self.hz[:, None] * time_s
            reference = (rows * np.exp(-1j * turns)).mean(axis=0)
        lasting = np.count_nonzero(power) >= _FEWEST_POINTS
        self.measurable = bool(lasting and power.sum() > _LEAST_ENERGY * noise)
        """Whether each scan shows the line well enough by itself. Otherwise the results mean nothing."""
        self._phase_variance = noise / 2 * np.linalg.pinv(_moments(power, time_s))[0, 0]

    def drift(self, repetition_s: float, retune_range_hz: float) -> StepResult:
        """The line's rate of drift, and how long it stays in the band with this range of retuning."""
        fit = stats.linregress(repetition_s * np.arange(len(self.hz)), self.hz)
        doubt = fit.stderr * stats.t.ppf((1 + _CONFIDENCE) / 2, len(self.hz) - 2)
        over = f"over {_duration(repetition_s * (len(self.hz) - 1))}"
        if abs(fit.slope) <= doubt:
            text = f"none shows {over}; it is under {_figure(60 * (abs(fit.slope) + doubt))} Hz a minute"
            return StepResult("drift", "ok", text, "A run watches for slower drift by itself.")
        text = f"{'+' if fit.slope > 0 else '-'}{_figure(60 * abs(fit.slope))} Hz a minute, {over}"
        band_hz = band_width_hz(self._acquisition)
        left_s = max(0.0, band_hz / 2 + retune_range_hz - np.sign(fit.slope) * self._line_hz) / abs(fit.slope)
        if left_s > _NIGHT_S:
            return StepResult(
                "drift", "ok", text, "Runs correct for it, and the line stays in the band all night."
            )
        advice = (
            f"Runs correct for it once the line shows, but at this rate the line leaves the band in "
            f"{_duration(left_s)}. Let the magnet settle, keep runs shorter, or allow more retune_range_hz."
        )
        return StepResult("drift", "warning", text, advice)

    def phase_stability(self) -> StepResult:
        """The scatter of the phase beyond what the noise explains, and the signal that it would cost."""
        turns, count = np.exp(1j * self.phase), len(self.phase)
        variance = float(np.var(np.angle(turns * turns.mean().conj()), ddof=1))
        explained = self._phase_variance * stats.chi2.ppf(_CONFIDENCE, count - 1) / (count - 1)
        if variance <= explained:
            text = f"steady within the {_figure(np.degrees(np.sqrt(explained)))}° that the noise allows"
            return StepResult("phase", "ok", text)
        variance -= self._phase_variance
        loss = -np.expm1(-variance / 2)
        text = f"it scatters by {_figure(np.degrees(np.sqrt(variance)))}° rms from scan to scan"
        if loss < _TOLERATED_LOSS:
            return StepResult("phase", "ok", text, "That costs a run under 1 % of its signal.")
        advice = (
            f"A sample too weak to show in one scan would lose about {100 * loss:.0f} % of its signal. "
            "Check that transmitter and receiver share one clock, and look for vibration or mains hum."
        )
        return StepResult("phase", "warning", text, advice)


def _fit(
    products: ComplexArray, power: RealArray, time_s: RealArray, dwell_s: float
) -> tuple[RealArray, RealArray]:
    """Each row's frequency and its phase at time zero: from its tallest Fourier point, then refined."""
    size = fft.next_fast_len(8 * len(time_s))
    hz = fft.fftfreq(size, dwell_s)[np.abs(fft.fft(products, size)).argmax(axis=1)]
    centred_s = time_s - np.average(time_s, weights=power + np.finfo(float).tiny)
    for _ in range(4):
        turned = products * np.exp(-2j * np.pi * hz[:, None] * time_s)
        phase = np.angle(turned.sum(axis=1))
        turned = turned * np.exp(-1j * phase[:, None])
        curvature = np.abs(turned) @ centred_s**2
        hz = hz + (turned.imag @ centred_s) / np.where(curvature, curvature, inf) / (2 * np.pi)
    return hz, np.angle((products * np.exp(-2j * np.pi * hz[:, None] * time_s)).sum(axis=1))


def _moments(power: RealArray, time_s: RealArray) -> RealArray:
    """The normal matrix of a straight line in time, fitted with these weights."""
    basis = np.stack([np.ones_like(time_s), time_s / (np.abs(time_s).max() or 1)])
    return (basis * power) @ basis.T


def _figure(value: float) -> str:
    """Two significant figures, without an exponent."""
    return np.format_float_positional(value, precision=2, fractional=False, trim="-")


def _duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{_figure(seconds / size)} {unit}"
    return f"{_figure(seconds)} s"
