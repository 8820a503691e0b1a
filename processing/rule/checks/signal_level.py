"""How the signal's amplitude has changed over a run: with no model, in all lines together, and in each."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.checks.course import FEWEST_BINS, Form, TimeBins, find_change
from spinstop.processing.rule.findings import Findings
from spinstop.processing.types import ComplexArray, RealArray

# Rows that are shorter, such as the tops of echoes, are joined into one.
_SHORTEST_ROW = 16
# So many first points of a long FID are left out, as the coil may still ring.
_RINGING_POINTS = 8
_MOST_LINES = 8
# The lines are followed through the run again once it has grown by this factor.
_RETEST = 1.03
# The standard errors by which the lines must stand over zero before a fall, or any other change, is believed.
_FALL_ERRORS, _RISE_ERRORS = 4.0, 12.0
# One line among several is named if it changes by this share of its highest value. Overlap with a neighbour
# that moves or broadens gives smaller changes.
_LEAST_CHANGE_OF_ONE = 0.2
# Its change must also be so many standard errors, since each of up to eight lines is tested many times.
_CHANGE_ERRORS = 7.0
# Following each line costs as much as following all, so it is repeated only after this much growth.
_RETEST_OF_EACH = 1.25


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
        first = _first_point(length) * (len(acquisition.shape) == 1)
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
        fitted, noise = change.smoothed(total)
        clear = 10 if change.form == "approach" else 8 / sqrt(len(total))
        if total.mean() < clear * noise:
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
    """Follows the lines of an FID through the aligned run. It sees a fall that no single scan shows."""

    def __init__(self, acquisition: BaseAcquisition) -> None:
        self._acquisition = acquisition
        self._tested = 0
        self._course: Course | None = None

    def course(self, findings: Findings, count: int) -> Course | None:
        """The change, if the lines of these findings show one after `count` scans."""
        if findings.stretches and count >= _RETEST * self._tested:
            halves = _halves(_fid_of(findings.results.lines, self._acquisition))
            self._tested, self._course = count, _course_of(*findings.stretches(halves).real.T)
        return self._course


class EachLine:
    """Follows the strongest lines of an FID one by one, as a reaction can leave their sum steady."""

    def __init__(self, acquisition: BaseAcquisition) -> None:
        self._acquisition = acquisition
        self._tested = 0
        self._has_found = False

    def courses(self, findings: Findings, count: int) -> list[tuple[Line, Course]]:
        """The lines of these findings that have changed after `count` scans, the strongest first."""
        strongest = _strongest(findings.results.lines)
        lines = [line for line in strongest if line.amplitude >= _CHANGE_ERRORS * (line.amplitude_se or 0.0)]
        is_due = self._has_found or count >= _RETEST_OF_EACH * self._tested
        if not (findings.stretches and is_due and lines and len(strongest) > 1 and count >= FEWEST_BINS):
            return []
        halves = np.concatenate([_halves(_fid_of([line], self._acquisition)) for line in lines])
        outputs = findings.stretches(halves).real.T.reshape(len(lines), 2, -1)
        changed = [
            (line, course)
            for line, (early, late) in zip(lines, outputs, strict=True)
            if (course := _course_of(early, late, _RISE_ERRORS))
            and abs(course.last - course.first) >= _LEAST_CHANGE_OF_ONE * max(course.first, course.last)
            and abs(course.last - course.first) >= _CHANGE_ERRORS * _noise_of_change(early + late)
        ]
        self._tested, self._has_found = count, bool(changed)
        return changed


def _noise_of_change(amplitudes: RealArray) -> float:
    """The standard error, over the mean, of the difference between the ends of a straight line."""
    noise = float(np.diff(amplitudes).std()) / sqrt(2)
    return noise * sqrt(12 / len(amplitudes)) / float(amplitudes.mean())


def _strongest(lines: Sequence[Line]) -> list[Line]:
    damped = (line for line in lines if not line.undamped)
    return sorted(damped, key=lambda line: -line.amplitude)[:_MOST_LINES]


def _slope(values: RealArray, pattern: RealArray) -> float:
    return float(pattern @ values / values.mean())


def _fid_of(lines: Sequence[Line], acquisition: BaseAcquisition) -> ComplexArray:
    """The strongest lines as Lorentzians, with a largest amplitude of 1."""
    strongest = _strongest(lines)
    time_s = np.arange(acquisition.points) * acquisition.dwell_s
    fid = np.zeros(acquisition.points, complex)
    for line in strongest:
        rate = 2j * np.pi * line.frequency_hz - np.pi * max(line.width_hz, 0.0)
        fid += (
            line.amplitude / strongest[0].amplitude * np.exp(1j * np.radians(line.phase_deg) + rate * time_s)
        )
    return fid


def _halves(fid: ComplexArray) -> ComplexArray:
    """Filters for the early and the late half of an FID's energy, which are blind to ringing and offsets."""
    first = _first_point(len(fid))
    energy = np.cumsum(np.abs(fid[first:]) ** 2)
    middle = first + 1 + int(np.searchsorted(energy, energy[-1] / 2))
    halves = np.zeros((2, len(fid)), complex)
    halves[0, first:middle], halves[1, middle:] = fid[first:middle], fid[middle:]
    halves[:, first:] -= halves[:, first:].mean(axis=1, keepdims=True)
    return halves


def _first_point(points: int) -> int:
    return _RINGING_POINTS * (points >= 16 * _RINGING_POINTS)


def _course_of(early: RealArray, late: RealArray, fall_errors: float = _FALL_ERRORS) -> Course | None:
    """From the output of both `_halves` in each stretch of the run."""
    amplitudes = early + late
    if not (change := find_change(amplitudes)) or early.mean() <= 0:
        return None
    fitted, noise = change.smoothed(amplitudes)
    errors = amplitudes.mean() * sqrt(len(amplitudes)) / (noise + 1e-300)
    # A run tends to stop just when noise has helped its line, so a weak line seems to rise.
    is_fall = fitted[-1] < fitted[0] and change.form != "approach"
    if errors < (fall_errors if is_fall else _RISE_ERRORS):
        return None
    # A line that broadens, or is aligned less well, loses its late half first.
    if _slope(early, change.pattern) / _slope(amplitudes, change.pattern) < 0.5:
        return None
    return Course(change.form, *np.maximum(fitted[[0, -1]], 0) / amplitudes.mean())
