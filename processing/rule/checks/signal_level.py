"""Two measures of how the signal's amplitude has changed over a run. One suits strong signals, one weak."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.checks.course import Form, TimeBins, find_change
from spinstop.processing.rule.verdict import Results
from spinstop.processing.types import ComplexArray, RealArray

# Rows that are shorter, such as the tops of echoes, are joined into one.
_SHORTEST_ROW = 16
# So many first points of a long FID are left out, as the coil may still ring.
_RINGING_POINTS = 8
_MOST_LINES = 8


class Course(NamedTuple):
    """The amplitude at the start and at the end of the run, each over its mean."""

    form: Form
    first: float
    last: float


class SignalPower:
    """Follows the power by which the signal's part of each row exceeds the quietest part.

    Drift and phase do not change that excess, and steady noise, interference and offsets cancel in it.
    """

    def __init__(self, acquisition: BaseAcquisition) -> None:
        is_short = acquisition.points < _SHORTEST_ROW
        self._length = length = int(np.prod(acquisition.shape)) if is_short else acquisition.points
        first = _RINGING_POINTS * (len(acquisition.shape) == 1 and length >= 16 * _RINGING_POINTS)
        edges = np.append(np.linspace(first, length, 13), first + np.geomspace(1, length / 12, 7)[2:-1])
        self._edges = np.unique(edges.astype(np.intp))
        self._bins = TimeBins(64)

    def add(self, scans: ComplexArray) -> None:
        rows = scans.reshape(len(scans), -1, self._length).view(float)
        power = np.einsum("ijk,ijk->ik", rows, rows)
        self._bins.add(np.add.reduceat(power, 2 * self._edges[:-1], axis=1))

    def course(self) -> Course | None:
        """The change, if the scans show one."""
        sizes = np.diff(self._edges)
        levels = np.array(self._bins.full()) / sizes
        mean = levels.mean(axis=0)
        quiet = np.argsort(mean)[: max(len(mean) // 4, 1)]
        floor = levels[:, quiet] @ sizes[quiet] / sizes[quiet].sum()
        excess = np.maximum(mean - floor.mean(), 0)
        # The variance of a point's power is noise · (noise + 2·signal).
        parts = (levels - floor[:, None]) * sizes * excess / (floor.mean() + 2 * excess + 1e-300)
        total = parts.sum(axis=1)
        if not (change := find_change(total)):
            return None
        fitted = change.fitted(total)
        clear = 10 if change.form == "approach" else 8 / sqrt(len(total))
        if total.mean() < clear * (total - fitted).std():
            return None
        # A change of amplitude shows all through the signal. A burst or a change of width shows in a part.
        is_early = np.cumsum(parts.mean(axis=0)) - parts.mean(axis=0) / 2 < total.mean() / 2
        halves = [parts[:, half].sum(axis=1) for half in (is_early, ~is_early) if parts[:, half].sum() > 0]
        whole = _slope(total, change.pattern)
        if any(_slope(half, change.pattern) / whole < 0.5 for half in halves):
            return None
        amplitudes = np.sqrt(np.maximum(fitted, 0))
        return Course(change.form, *amplitudes[[0, -1]] / amplitudes.mean())


class LineAmplitude:
    """Follows the lines of an FID in sums of consecutive scans. It sees a fall that no single scan shows.

    The scans are summed as they came, so this holds only while the lines stay in place.
    """

    def __init__(self, acquisition: BaseAcquisition) -> None:
        self._acquisition = acquisition
        self._bins = TimeBins(32 if acquisition.points <= 1 << 16 else 12)
        self._has_drifted = len(acquisition.shape) > 1
        self._tested_bins = (0, 0)
        self._course: Course | None = None

    def add(self, scans: ComplexArray) -> None:
        if not self._has_drifted:
            self._bins.add(scans.astype(np.complex64))

    def course(self, results: Results) -> Course | None:
        """The fall, if the lines of these results show one."""
        if self._has_drifted:
            return None
        narrowest_hz = min(line.width_hz for line in results.lines)
        if abs(results.drift_hz) > narrowest_hz / 2 or abs(results.drift_deg) > 30:
            self._has_drifted, self._bins = True, TimeBins(2)
            return None
        sums = self._bins.full()
        if self._tested_bins != (len(sums), self._bins.width):
            self._tested_bins = len(sums), self._bins.width
            matched = _fid_of(results.lines, self._acquisition).astype(np.complex64)
            self._course = _fall(np.array([np.vdot(matched, each).real for each in sums], float))
        return self._course


def _slope(values: RealArray, pattern: RealArray) -> float:
    return float(pattern @ values / values.mean())


def _fid_of(lines: Sequence[Line], acquisition: BaseAcquisition) -> ComplexArray:
    """The strongest lines as Lorentzians, with a largest amplitude of 1."""
    strongest = sorted((line for line in lines if not line.undamped), key=lambda line: -line.amplitude)[
        :_MOST_LINES
    ]
    time_s = np.arange(acquisition.points) * acquisition.dwell_s
    fid = np.zeros(acquisition.points, complex)
    for line in strongest:
        rate = 2j * np.pi * line.frequency_hz - np.pi * max(line.width_hz, 0.0)
        fid += (
            line.amplitude / strongest[0].amplitude * np.exp(1j * np.radians(line.phase_deg) + rate * time_s)
        )
    return fid


def _fall(amplitudes: RealArray) -> Course | None:
    """A rise is not reported: a run tends to stop just when noise has helped its line."""
    if not (change := find_change(amplitudes)):
        return None
    fitted = change.fitted(amplitudes)
    is_clear = amplitudes.mean() * sqrt(len(amplitudes)) > 4 * (amplitudes - fitted).std()
    if not is_clear or fitted[-1] > fitted[0] or change.form == "approach":
        return None
    return Course(change.form, *np.maximum(fitted[[0, -1]], 0) / amplitudes.mean())
