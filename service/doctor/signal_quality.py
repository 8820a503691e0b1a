"""What a few transients say of the instrument that recorded them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft, signal, special

from spinstop.processing import Acquisition
from spinstop.processing.rule.checks.clipping import count_clipped
from spinstop.processing.types import ComplexArray

_STRONG = 30.0  # A line's power over that of the noise beside it.
_STEADY = 0.8  # The share of that power which must keep one phase step from scan to scan.
_UNEVEN = 10.0  # The ratio of powers, between scans or across the band, from which noise is called uneven.
_SEGMENT = 128  # The points in one segment of the noise spectrum.

_STRONG_SAMPLE = "Put in a sample that shows in a single scan, such as doped water, and check the tuning."


@dataclass(frozen=True)
class StepResult:
    """One line of the doctor's report. `advice` says what it means for a run, or what to mend."""

    step: str
    outcome: Literal["ok", "warning", "failed", "skipped"]
    text: str
    advice: str = ""


@dataclass(frozen=True)
class _Peak:
    hz: float
    power: float
    noise: float
    step_deg: float
    steady: bool


class ScanAnalysis:
    """Finds the signal and the noise in at least four transients, which make whole phase cycles.

    Their Fourier transform over the scan number, c_m = (1/k) Σ_n x_n exp(−2πi·m·n/k), puts a signal in
    c_0 if the receiver phase is right, and in one other c_m if that was left out. Noise goes to all alike,
    so the median of their power spectra measures it.
    """

    def __init__(self, scans: ComplexArray, acquisition: Acquisition) -> None:
        self._scans, self._acquisition = scans, acquisition
        points = acquisition.points
        rows = scans.astype(complex).reshape(len(scans), -1, points)
        decays, quiet = [np.inf], slice(None)
        if acquisition.kind != "cpmg":
            decays, quiet = [max(2, points / 4**n) for n in range(1, 5)], slice(points // 2, None)
            rows = rows - rows[..., quiet].mean(axis=-1, keepdims=True)
        self._quiet = rows[..., quiet]
        steps = fft.fft(rows, axis=0) / len(rows)
        size = min(_SEGMENT, self._quiet.shape[-1])
        cycles, spectra = signal.welch(steps[..., quiet], nperseg=size, detrend=False, return_onesided=False)
        self._noise_hz, self._noise = cycles / acquisition.dwell_s, np.median(spectra.mean(axis=1), axis=0)
        # The mean of a few powers has a gamma distribution, whose median lies under its mean.
        segments = rows.shape[1] * (1 + (self._quiet.shape[-1] - size) // (size - size // 2))
        self._noise *= segments / special.gammaincinv(segments, 0.5)
        peaks = [self._peak(steps, decay) for decay in decays]
        strong = [peak for peak in peaks if peak.power > _STRONG * peak.noise]
        clear = [peak for peak in strong if peak.power > 4 * _STRONG * peak.noise] or strong[:1]
        # A long record places the line best. Its first points give the phase, before drift turns that.
        self._peak_hz = strong[0].hz if strong else 0.0
        self._phasing = clear[-1] if clear else None

    def _peak(self, steps: ComplexArray, decay: float) -> _Peak:
        """The tallest point of all c_m, each weighted by exp(−n / decay) along its points n."""
        weight = np.exp(-np.arange(steps.shape[-1]) / decay)
        hz = fft.fftfreq(4 * len(weight), self._acquisition.dwell_s)
        power = (np.abs(fft.fft(steps * weight, len(hz))) ** 2).mean(axis=1)
        step, at = np.unravel_index(power.argmax(), power.shape)
        density = np.interp(hz[at], self._noise_hz, self._noise, period=1 / self._acquisition.dwell_s)
        noise, others = float(density * (weight**2).sum()), len(steps) - 1
        # The other c_m hold noise too. Up to three standard deviations over its mean, that is no signal.
        total = power[:, at].sum() - noise * (others + 3 * np.sqrt(others))
        return _Peak(
            hz=float(hz[at]),
            power=float(power[step, at]),
            noise=noise,
            step_deg=360 * int(step) / len(steps),
            steady=bool(power[step, at] > _STEADY * total),
        )

    @property
    def line_hz(self) -> float | None:
        """The strongest line, if it stands well clear of the noise and adds up from scan to scan."""
        peak = self._phasing
        return self._peak_hz if peak and peak.steady and not peak.step_deg else None

    @property
    def strongest_hz(self) -> float | None:
        """The strongest line, if it stands well clear of the noise, even with an unsteady phase."""
        peak = self._phasing
        return self._peak_hz if peak and not (peak.steady and peak.step_deg) else None

    def variance(self, hz: float | None = None) -> float:
        """The variance of one point of one scan, were all noise as strong as at `hz`, or as its median."""
        period = 1 / self._acquisition.dwell_s
        density = (
            np.median(self._noise)
            if hz is None
            else np.interp(hz, self._noise_hz, self._noise, period=period)
        )
        return float(len(self._scans) * density)

    def signal(self) -> StepResult:
        step, where = "signal", f"at {self._peak_hz:+.0f} Hz"
        if clipped := count_clipped(self._scans, self._acquisition.full_scale):
            text = f"{clipped} of {len(self._scans)} scans reach the receiver's limit"
            return StepResult(step, "failed", text, "Lower the receiver gain.")
        if (peak := self._phasing) is None:
            return StepResult(step, "warning", "no line shows in so few scans", _STRONG_SAMPLE)
        if not peak.steady:
            advice = "If it is the sample, let the magnet settle and compare the pulse and receiver phases."
            return StepResult(
                step, "warning", f"the signal {where} changes its phase from scan to scan", advice
            )
        if peak.step_deg:
            text = f"the signal {where} turns by {peak.step_deg:g}° a scan, and so cancels"
            advice = (
                "The receiver phase is missing, or applied twice. Check pAcq in the relay line, "
                "receiver_phases_deg for bare samples, or what your script sends."
            )
            return StepResult(step, "failed", text, advice)
        return StepResult(step, "ok", f"a line {where} adds up over the phase cycle")

    def noise(self) -> StepResult:
        step, scans = "noise", self._scans
        if any(np.array_equal(scan, other) for n, scan in enumerate(scans) for other in scans[:n]):
            advice = "Send each single scan as it was read, with its noise. Check that the receiver is on."
            return StepResult(step, "failed", "two scans are the same to the last digit", advice)
        text = f"{np.sqrt(len(scans) * self._noise.mean()):.3g} rms a point"
        powers = (np.abs(self._quiet) ** 2).mean(axis=(1, 2))
        if powers.max() > _UNEVEN * powers.min():
            advice = "Look for a loose cable or a machine that switches. Send single scans, not their sum."
            return StepResult(
                step, "warning", f"{text}, but one scan has over ten times another's power", advice
            )
        if (middle := np.median(self._noise)) and (excess := self._noise.max() / middle) > _UNEVEN:
            where = self._noise_hz[self._noise.argmax()]
            advice = (
                "spinstop allows for that. Shielding or grounding that removes it will shorten your runs."
            )
            return StepResult(
                step, "warning", f"{text}; {excess:.0f} times stronger near {where:+.0f} Hz", advice
            )
        return StepResult(step, "ok", text)


def judge_sign(seen_hz: float, true_hz: float, what: str) -> StepResult:
    """Compares a line's place, or its movement, with the truth."""
    text = f"{what} {seen_hz:+.0f} Hz, where {true_hz:+.0f} Hz was expected"
    if abs(seen_hz - true_hz) < abs(true_hz) / 2:
        return StepResult("sign", "ok", text)
    if abs(seen_hz + true_hz) < abs(true_hz) / 2:
        advice = "Spectra are mirrored. Switch `conjugate` (true or false) in the instrument's table."
        return StepResult("sign", "failed", text, advice)
    return StepResult(
        "sign", "warning", text, "That shows neither sign. Try a line further from the carrier."
    )
