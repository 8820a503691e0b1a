"""The sample that stands for a class of experiment: one described line, or the lines of a measurement."""

from dataclasses import replace
from math import sqrt
from typing import Any

import numpy as np

from spinstop.drivers.formats import Recording
from spinstop.processing import Acquisition, Line, Options
from spinstop.processing.types import SettingError
from spinstop.service.calibration import KIND
from spinstop.service.offline.recordings import analyse_recording
from spinstop.simulator.fid import FidSample, resonance, synthesise

# By default, the record lasts this many times the line's T2.
_DECAY_TIMES = 3.0
_BANDS = ("windows_hz", "windows_ppm", "exclude_hz", "exclude_ppm")


def described_sample(acquisition: Acquisition, width_hz: float | None, options: Options) -> FidSample:
    """One line of S/N 1, in the middle of the first window, or else off centre and off the Fourier grid."""
    band_hz = 1 / acquisition.dwell_s
    if width_hz is None:
        width_hz = _DECAY_TIMES * band_hz / (np.pi * acquisition.points)
    if not 0 < width_hz <= band_hz / 4:
        raise SettingError("width", f"must be over 0 and at most a quarter of the band, {band_hz / 4:g} Hz")
    windows = options.windows(acquisition)
    frequency_hz = (
        float(np.clip(windows[0], -band_hz / 2, band_hz / 2).mean()) if windows else 0.123 * band_hz
    )
    sample = FidSample(acquisition, (resonance(acquisition, frequency_hz, width_hz, 1.0),))
    return scaled(sample, 1 / single_scan_snr(sample, sample.lines[0]))


def measured_sample(recording: Recording, given: dict[str, Any]) -> FidSample:
    """The lines of a recording, in white noise as strong as its own is at the weakest wanted line."""
    acquisition = recording.acquisition
    if acquisition.kind != KIND:
        raise SettingError(
            "path", f"only FIDs can be calibrated, and this is a {acquisition.kind} experiment"
        )
    run = analyse_recording("", recording, {name: given.get(name, ()) for name in _BANDS})
    if not run.result.lines:
        raise SettingError("path", "no line is found in it: calibrate from a measurement that has converged")
    sample, view = FidSample(acquisition, run.result.lines), run.view()
    weakest = weakest_line(sample, sample.lines)
    deviation = np.interp(weakest.frequency_hz, view["frequency_hz"], view["noise"])
    scans = run.result.transients - run.result.rejected
    return replace(sample, noise_rms=float(deviation) * sqrt(2 * scans / acquisition.points))


def wanted_lines(sample: FidSample, options: Options) -> tuple[Line, ...]:
    """The lines that lie in a window, if there are windows, and in no excluded band."""
    windows, excluded = options.windows(sample.acquisition), options.excluded(sample.acquisition)

    def inside(line: Line, bands: list[tuple[float, float]]) -> bool:
        return any(low <= line.frequency_hz <= high for low, high in bands)

    return tuple(x for x in sample.lines if (inside(x, windows) or not windows) and not inside(x, excluded))


def weakest_line(sample: FidSample, lines: tuple[Line, ...]) -> Line:
    """The line with the least energy, which is the last to be found."""
    return min(lines, key=lambda line: float(np.linalg.norm(synthesise([line], sample.acquisition))))


def single_scan_snr(sample: FidSample, line: Line) -> float:
    """The line's height in the spectrum of one scan, over the standard deviation of the noise's real part."""
    height = np.abs(synthesise([line], sample.acquisition)).sum()
    return float(height / (sample.noise_rms * sqrt(sample.acquisition.points / 2)))


def scaled(sample: FidSample, factor: float) -> FidSample:
    """The sample with every line this many times as strong. A factor of 0 leaves only noise."""
    lines = (line.model_copy(update={"amplitude": line.amplitude * factor}) for line in sample.lines)
    return replace(sample, lines=tuple(lines) if factor else ())
