"""From an averaged FID to the spectrum that is drawn and exported."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import degrees, pi, radians

import numpy as np
from scipy import fft

from spinstop.processing.linalg import reconstruction
from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.spectrum.integrals import Integral, integrate, multiplet_regions
from spinstop.processing.spectrum.phasing import Phase, automatic_phase
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.processing.types import ComplexArray, RealArray, SettingError

# Linear prediction works on a part of a long FID, which keeps its time to a few seconds: on the first points
# to fill the dead time, on the last to extend, and on a longer start to resolve lines for pure absorption.
_FILLING_POINTS, _EXTENDING_POINTS, _ABSORPTION_POINTS = 1024, 1024, 4096
# It fills at most so many points, and extends or redraws no longer FID, which bounds its memory.
_MOST_FILLED, _LONGEST_PREDICTED = 256, 1 << 17
# An extension is trusted while a second one, from other points, differs from it by under this share of its
# energy. Beyond that it drew false spikes of 7 % beside the lines of a real spectrum of coumarin.
_MOST_DISAGREEMENT = 0.1
# A region that was not asked for is listed only if its integral is this many standard errors.
_CLEAR_INTEGRAL = 5


@dataclass(frozen=True)
class Spectrum:
    """A processed spectrum. Intensities are on the scale of an FFT of one transient."""

    frequency_hz: RealArray
    """Rising."""
    phased: ComplexArray
    curve: RealArray
    """What `SpectrumSettings.mode` asks for."""
    denoised: RealArray | None
    """The denoised FID, processed alike. Pure absorption has none."""
    noise: RealArray
    """The standard deviation of the real part."""
    phase0_deg: float
    phase1_deg: float
    delay_s: float
    """The time from the pulse to the first point that `phase1_deg` stands for."""
    filled_points: int
    integrals: list[Integral]
    """Of the phased real part, from left to right, which is by falling frequency."""


def process(
    fid: ComplexArray,
    acquisition: BaseAcquisition,
    settings: SpectrumSettings,
    lines: Sequence[Line],
    noise: RealArray,
    denoised_fid: ComplexArray | None = None,
) -> Spectrum:
    """Predicts, broadens, zero-fills twofold, transforms, phases and integrates.

    Args:
        fid: The averaged signal.
        acquisition: Gives the axes and the declared dead time.
        settings: What to do.
        lines: The fitted lines, which help the phasing and give the regions to integrate.
        noise: The standard deviation of the real part of the FID's FFT, by rising frequency.
        denoised_fid: A second signal, to be processed in the same way.

    Raises:
        SettingError: The FID is too long for the linear prediction that is asked for.
    """
    if len(fid) > _LONGEST_PREDICTED and (settings.extend or settings.mode == "absorption"):
        field = "extend" if settings.extend else "mode"
        raise SettingError(field, f"linear prediction takes at most {_LONGEST_PREDICTED:,} points")
    fid, dwell_s, points = np.asarray(fid, complex), acquisition.dwell_s, len(fid)
    phase = _phase(fid, acquisition, settings, lines, noise)
    missing = (
        int(np.clip(round(phase.delay_s / dwell_s), 0, min(points // 4, _MOST_FILLED)))
        if settings.fill_dead_time
        else 0
    )
    size = 2 * fft.next_fast_len(points * (1 + settings.extend) + missing)
    hz = fft.fftshift(fft.fftfreq(size, dwell_s))
    rest = phase._replace(delay_s=phase.delay_s - missing * dwell_s)
    window = np.exp(-pi * settings.line_broadening_hz * dwell_s * np.arange(size))
    # The first point stands for the time from the pulse to halfway to the second point.
    window[0] = np.clip(0.5 + rest.delay_s / dwell_s, 0, 1)

    before, after = _predicted(fid.tobytes(), missing, settings.extend)

    def transformed(signal: ComplexArray) -> ComplexArray:
        whole = np.concatenate([before, signal, after])
        return fft.fftshift(fft.fft(whole * window[: len(whole)], size)) * np.exp(-1j * rest.at(hz))

    part = np.abs if settings.mode == "magnitude" else np.real
    phased = transformed(fid)
    if settings.mode == "absorption":
        curve, denoised = (
            _pure_absorption(fid, dwell_s, phase.delay_s, size, settings.line_broadening_hz),
            None,
        )
    else:
        curve, denoised = part(phased), None if denoised_fid is None else part(transformed(denoised_fid))
    sigma = np.interp(hz, np.linspace(hz[0], hz[-1], len(noise)), noise)
    integrals = _integrals(hz, phased.real, sigma, acquisition, settings, lines)
    shown = slice(size // 2 if acquisition.real_samples else 0, None)
    return Spectrum(
        hz[shown],
        phased[shown],
        curve[shown],
        None if denoised is None else denoised[shown],
        sigma[shown] * np.sqrt(np.mean(window[:points] ** 2)),
        degrees(phase.zero_rad),
        360 * phase.delay_s / dwell_s,
        phase.delay_s,
        missing,
        integrals,
    )


def _phase(
    fid: ComplexArray,
    acquisition: BaseAcquisition,
    settings: SpectrumSettings,
    lines: Sequence[Line],
    noise: RealArray,
) -> Phase:
    delay_s, dwell_s = acquisition.dead_time_s, acquisition.dwell_s
    if settings.phase1_deg is not None:
        delay_s = settings.phase1_deg / 360 * dwell_s
    given, real = settings.phase1_deg is not None, acquisition.real_samples
    found = automatic_phase(fid, dwell_s, noise, lines, delay_s, keep_delay=given, positive_only=real)
    return found if settings.phase0_deg is None else found._replace(zero_rad=radians(settings.phase0_deg))


# The page asks again at every zoom, so the latest predictions are kept. Their signals come as bytes for that.
@lru_cache(maxsize=4)
def _predicted(signal: bytes, missing: int, extend: bool) -> tuple[ComplexArray, ComplexArray]:
    """The points that go before the signal, and those that go after it."""
    fid = np.frombuffer(signal, complex)
    start = fid[:_FILLING_POINTS]
    before = reconstruction.fill_dead_time(start, missing)[:missing] if missing else ()
    return np.asarray(before, complex), np.asarray(_extension(fid) if extend else (), complex)


def _extension(fid: ComplexArray) -> ComplexArray:
    """As many points again. Far beyond the stretch that predicts them, they fade out if they are unsure."""
    points, stretch = len(fid), _EXTENDING_POINTS
    last = np.asarray(reconstruction.extend(fid[-stretch:], min(stretch, points) + points)[-points:], complex)
    if points < 2 * stretch:
        return last
    other = reconstruction.extend(fid[-2 * stretch : -stretch], 2 * stretch + points)[-points:]
    is_unsure = np.cumsum(np.abs(last - other) ** 2) > _MOST_DISAGREEMENT * np.cumsum(np.abs(last) ** 2)
    if not is_unsure[stretch:].any():
        return last
    fading = 2 * (stretch + int(is_unsure[stretch:].argmax()))
    return last * np.cos(pi / 2 * np.minimum(np.arange(points) / fading, 1)) ** 2


@lru_cache(maxsize=2)
def _absorption_lines(signal: bytes, dwell_s: float, delay_s: float, size: int) -> RealArray:
    start = np.frombuffer(signal, complex)[:_ABSORPTION_POINTS]
    return reconstruction.pure_absorption(start, dwell_s, dead_time_s=max(delay_s, 0), points=size)[1]


def _pure_absorption(
    fid: ComplexArray, dwell_s: float, delay_s: float, size: int, added_hz: float
) -> RealArray:
    spectrum = _absorption_lines(fid.tobytes(), dwell_s, delay_s, size)
    window = np.exp(-pi * added_hz * dwell_s * np.arange(size // 2 + 1))
    return fft.irfft(fft.rfft(spectrum) * window, size)


def _integrals(
    hz: RealArray,
    real: RealArray,
    sigma: RealArray,
    acquisition: BaseAcquisition,
    settings: SpectrumSettings,
    lines: Sequence[Line],
) -> list[Integral]:
    step_hz = 1 / (acquisition.dwell_s * acquisition.points)
    shift_ppm = settings.referencing_ppm(lines, acquisition)
    asked = [
        (acquisition.hz(a - shift_ppm), acquisition.hz(b - shift_ppm)) for a, b in settings.integrals_ppm
    ]
    asked += settings.integrals_hz
    resonances = [line for line in lines if not line.undamped]
    regions = sorted(asked) or multiplet_regions(resonances, settings.line_broadening_hz + step_hz / 2)
    found = integrate(hz, real, sigma, regions, step_hz)[::-1]
    clear = [each for each in found if abs(each.value) > _CLEAR_INTEGRAL * each.error]
    # Where most regions are too noisy, the few that pass are those that the noise has raised.
    return found if asked else clear if 2 * len(clear) >= len(found) else []
