"""What the receiver adds to an FID: a constant offset, and ringing after the pulse."""

import numpy as np
from scipy import signal

from spinstop.processing import Acquisition, hsvd
from spinstop.processing.types import ComplexArray
from spinstop.service.doctor.signal_quality import StepResult

_SIGNIFICANT = 4.0
"""In units of the noise's rms, which noise alone exceeds with a chance of exp(−16)."""
_FITTED_POINTS, _RANK = 256, 8
_RINGING_POINTS = 8.0
"""What falls to 1/e within so many points is taken for ringing. A line that broad fills 4 % of the band."""
_HARMLESS_SHARE = 0.1
"""Ringing below this share of the signal's first point is not worth a warning."""


def judge_offset(scans: ComplexArray, noise: float) -> StepResult:
    """Measures the constant in the last quarter of each FID, and in their mean over whole phase cycles.

    `noise` is the variance of one point. A Hann window keeps out lines that have not decayed.
    """
    window = signal.windows.hann(scans.shape[-1] // 4 + 2)[1:-1]
    window /= window.sum()
    offsets = scans[:, -len(window) :] @ window
    error = float(np.sqrt(noise * (window @ window)))
    each, remaining = float(np.sqrt(np.mean(np.abs(offsets) ** 2))), float(abs(offsets.mean()))
    if remaining > max(_SIGNIFICANT * error / np.sqrt(len(scans)), _HARMLESS_SHARE * each):
        advice = (
            "It grows like a line at 0 Hz, and hides a true one there. Cycle the pulse and receiver phases, "
            "or keep the line off the carrier. If it is the sample's own signal, record for longer."
        )
        return StepResult(
            "offset", "warning", f"a constant of {remaining:.3g} is left in the average", advice
        )
    if each > _SIGNIFICANT * error:
        text = f"{each:.3g} in each scan, which cancels over the phase cycle"
        return StepResult("offset", "ok", text, "It does no harm, as runs end with whole cycles.")
    return StepResult("offset", "ok", f"none shows; it is under {_SIGNIFICANT * error:.2g}")


def judge_ringing(scans: ComplexArray, acquisition: Acquisition, noise: float) -> StepResult:
    """Splits the start of the mean FID into exponentials, and measures those that die within a few points."""
    mean = scans.astype(complex).mean(axis=0)[:_FITTED_POINTS]
    points = np.arange(len(mean))
    ringing = np.zeros(len(mean), complex)
    for line in hsvd(mean, 1.0, min(_RANK, len(mean) // 4)):
        if np.pi * line.width_hz * _RINGING_POINTS > 1:
            rate = 2j * np.pi * line.frequency_hz - np.pi * line.width_hz
            ringing += line.amplitude * np.exp(1j * np.radians(line.phase_deg) + rate * points)
    rest = float(np.abs(mean - ringing)[: int(_RINGING_POINTS)].max())
    level = max(_SIGNIFICANT * np.sqrt(noise / len(scans)), _HARMLESS_SHARE * rest)
    if not (spoiled := np.flatnonzero(np.abs(ringing) > level)).size:
        return StepResult("ringing", "ok", "the first points follow on from the rest")
    count = int(spoiled[-1]) + 1
    where = f"the first {count} points" if count > 1 else "the first point"
    text = f"up to {np.abs(ringing).max():.3g} in {where}, beside a signal of {rest:.3g}"
    advice = (
        "It comes from the probe or the receiver's filter, bends the baseline, and can bias broad lines. "
        f"Wait {1e6 * count * acquisition.dwell_s:.3g} µs longer after the pulse, or record a blank run."
    )
    return StepResult("ringing", "warning", text, advice)
