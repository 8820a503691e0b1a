"""Real single scans of a drifting Kea, under added noise."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import fft

from benchmarks.stop.runs import Effort, table
from spinstop.drivers.formats import read_recording
from spinstop.processing import Acquisition, Line, Options, StopRule
from spinstop.processing.types import ComplexArray

_POWER_RATIO = 12.0
# The scans hold a second line 35 Hz below the main one.
_NEAR_HZ = 10.0


def _lines(scans: ComplexArray, acquisition: Acquisition) -> tuple[Line, ...]:
    return StopRule(acquisition, Options()).analyse(np.split(scans, 2)).lines


def _height(line: Line) -> float:
    return line.amplitude / max(line.width_hz, 1.0)


def _noisy(scans: ComplexArray, acquisition: Acquisition, main: Line, seed: int) -> list[float]:
    """The shift of the main line in hertz, and the factors on its width and its amplitude."""
    time_s = acquisition.dwell_s * np.arange(acquisition.points)
    energy = main.amplitude**2 * np.exp(-2 * np.pi * main.width_hz * time_s).sum()
    own = np.median(np.abs(fft.fft(scans, norm="ortho")) ** 2) / np.log(2)
    noise = np.random.default_rng(seed).normal(size=(*scans.shape, 2)) @ [1, 1j]
    lines = _lines(scans + noise * np.sqrt((energy / _POWER_RATIO - own) / 2), acquisition)
    if not (near := [line for line in lines if abs(line.frequency_hz - main.frequency_hz) < _NEAR_HZ]):
        return [np.nan] * 3
    line = max(near, key=_height)
    return [
        line.frequency_hz - main.frequency_hz,
        line.width_hz / main.width_hz,
        line.amplitude / main.amplitude,
    ]


def under_added_noise(effort: Effort) -> None:
    def rows() -> Iterator[list[str]]:
        for run in "125":
            recording = read_recording(
                Path(os.environ.get("SPINSTOP_DATA", "../shared/data"), "kea-single-scans", run)
            )
            scans, acquisition = np.array(list(recording.transients)), recording.acquisition
            main = max(_lines(scans, acquisition), key=_height)
            changes = np.array(effort.repeat(partial(_noisy, scans, acquisition, main), 20, 0))
            found = changes[~np.isnan(changes[:, 0])]
            spans = (
                f"{middle:.2f} ({low:.2f} to {high:.2f})"
                for low, middle, high in np.quantile(found, [0, 0.5, 1], axis=0).T
            )
            yield [run, f"{len(found)} of {len(changes)}", *spans]

    header = ["Run", "Found", "Shift, Hz", "Width, factor", "Amplitude, factor"]
    table(f"The main line at a power ratio of {_POWER_RATIO:.0f} in one scan: median (range)", header, rows())
