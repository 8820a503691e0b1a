"""The peak table of a hypercomplex model. Evidence and errors come from the raw average."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spinstop.processing.linalg.exponentials import duals, rate_penalty
from spinstop.processing.linalg.reconstruction import absorption_lines
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.rule.passes.search import evidence_of
from spinstop.processing.twod.envelope import SHAPE_ERROR
from spinstop.processing.twod.hypercomplex import PeakShapes, series
from spinstop.processing.twod.lines import dead_time_gain, in_hz
from spinstop.processing.twod.models import HypercomplexAcquisition, Peak
from spinstop.processing.types import ComplexArray, RealArray


class ScoredPeak(NamedTuple):
    """A peak, and how unlikely it is to be noise."""

    peak: Peak
    evidence: float


class FilterOutputs(NamedTuple):
    """What filters that share one filter along t2 draw from the average."""

    amplitudes: ComplexArray
    """[2, filters]"""
    variance: RealArray
    """[filters], of each of the two."""
    evidence: RealArray


def filter_outputs(average: PassAverage, t2: ComplexArray, t1: list[ComplexArray]) -> Iterator[FilterOutputs]:
    """For each column of `t2` [points, lines], the outputs of its filters in `t1` [increments, filters]."""
    means, deviations = series(average.mean, t2), series(average.deviations, t2)
    for line, filters in enumerate(t1):
        scatter, weights = deviations[:, :, line], np.abs(filters) ** 2
        own = np.sum(np.abs(scatter @ filters) ** 2, axis=(0, 1)) / 2
        pooled = np.sum(np.abs(scatter) ** 2, axis=(0, 1)) @ weights / 2
        rows = weights.sum(axis=0) ** 2 / np.sum(weights**2, axis=0)
        variance, freedom = average.variance(own, pooled, rows, halves=2)
        amplitudes = means[:, line] @ filters
        ratio = np.sum(np.abs(amplitudes) ** 2, axis=0) / variance
        yield FilterOutputs(amplitudes, variance, evidence_of(ratio, freedom, halves=2))


def scored_peaks(
    average: PassAverage, shapes: PeakShapes, acquisition: HypercomplexAcquisition
) -> list[ScoredPeak]:
    """Every peak, with both phases zeroed and traced back through both dead times.

    The volume's error includes those of both widths. That along t2 is shared by the peaks of a line. The
    evidence comes from a fit of Lorentzians, which has the least noise.
    """
    increments, _, points = acquisition.shape
    dwell1, dwell2 = t1_dwell_s(acquisition), acquisition.dwell_s
    dead1, dead2 = dead_points(acquisition)
    lorentzian = [duals(each.poles, each.points) for each in (shapes.t2, *shapes.t1)]
    evidences = [outputs.evidence for outputs in filter_outputs(average, lorentzian[0], lorentzian[1:])]
    outputs = filter_outputs(
        average, shapes.t2.amplitude_filters(dead2), [each.amplitude_filters(dead1) for each in shapes.t1]
    )
    found = []
    for z2, along1, (amplitudes, variance, _), evidence in zip(
        shapes.t2.poles, shapes.t1, outputs, evidences, strict=True
    ):
        t1 = along1.poles
        gains = dead_time_gain(t1, dead1) * dead_time_gain(np.array([z2]), dead2) * average.scale
        sizes = np.abs(amplitudes).sum(axis=0) / np.sqrt(2)
        energies = sizes**2 / variance
        (f1, width1), (f2, width2) = in_hz(t1, dwell1), in_hz(np.array([z2]), dwell2)
        for k in np.flatnonzero(gains * sizes):
            shared = energies[k] / energies.sum() * rate_penalty(z2, points, dead2)
            # A polynomial envelope holds the error of its width already.
            penalty = (
                1
                + rate_penalty(t1[k], increments, dead1) * (not along1.degree)
                + shared * (not shapes.t2.degree)
            )
            peak = Peak(
                f1_hz=f1[k],
                f2_hz=f2[0],
                width1_hz=width1[k],
                width2_hz=width2[0],
                volume=gains[k] * sizes[k],
                volume_se=gains[k]
                * np.hypot(
                    np.sqrt(variance[k] / 2 * penalty),
                    SHAPE_ERROR * sizes[k] * bool(along1.degree or shapes.t2.degree),
                ),
            )
            found.append(ScoredPeak(peak, float(evidence[k])))
    if not shapes.t2.degree:
        return found
    return [each for each in found if not any(_is_tail(each.peak, other.peak) for other in found)]


def _is_tail(peak: Peak, other: Peak) -> bool:
    """Whether `peak` may be what a polynomial envelope leaves of the far tail of `other` along F2."""
    return (
        abs(peak.f1_hz - other.f1_hz) < other.width1_hz / 2 and peak.volume < 1.5 * SHAPE_ERROR * other.volume
    )


def t1_dwell_s(acquisition: HypercomplexAcquisition) -> float:
    """The step of the evolution time, which every hypercomplex acquisition has."""
    assert acquisition.t1_dwell_s is not None
    return acquisition.t1_dwell_s


def dead_points(acquisition: HypercomplexAcquisition) -> tuple[float, float]:
    """The dead times of t1 and of t2, each in its own points."""
    return acquisition.t1_dead_time_s / t1_dwell_s(acquisition), acquisition.dead_time_s / acquisition.dwell_s


def f1_point_hz(acquisition: HypercomplexAcquisition) -> float:
    """The resolution along F1."""
    return 1 / (acquisition.shape[0] * t1_dwell_s(acquisition))


def f1_distance_hz(first_hz: float, second_hz: float, acquisition: HypercomplexAcquisition) -> float:
    """How far apart two frequencies appear along F1, where they fold."""
    span_hz = 1 / t1_dwell_s(acquisition)
    return abs((first_hz - second_hz + span_hz / 2) % span_hz - span_hz / 2)


def near_axis(peak: Peak, acquisition: HypercomplexAcquisition) -> bool:
    """Whether the peak lies within half a point of F1 = 0."""
    return abs(peak.f1_hz) < f1_point_hz(acquisition) / 2


def is_axial(
    peak: Peak, peaks: list[Peak], reject_hz: float | None, acquisition: HypercomplexAcquisition
) -> bool:
    """Whether the narrow reject filter takes this peak.

    With no width given it takes half a point, but spares a peak that is as broad as a line on resonance.
    """
    if reject_hz is not None:
        return abs(peak.f1_hz) < reject_hz
    return near_axis(peak, acquisition) and not any(
        f1_distance_hz(other.f2_hz, 0, acquisition) < f1_point_hz(acquisition)
        and peak.width1_hz > other.width2_hz / 3
        for other in peaks
    )


def has_close_pair(peaks: tuple[Peak, ...], widths: float, acquisition: HypercomplexAcquisition) -> bool:
    """Whether two peaks lie, along both axes, within so many `widths` or points of the spectrum."""
    point2_hz = 1 / (acquisition.points * acquisition.dwell_s)
    return any(
        f1_distance_hz(one.f1_hz, other.f1_hz, acquisition)
        < widths * max(f1_point_hz(acquisition), (one.width1_hz + other.width1_hz) / 2)
        and abs(one.f2_hz - other.f2_hz) < widths * max(point2_hz, (one.width2_hz + other.width2_hz) / 2)
        for one, other in combinations(peaks, 2)
    )


def is_mirrored(peaks: list[Peak], acquisition: HypercomplexAcquisition) -> bool:
    """Whether each of the largest peaks has a twin of about its size at −F1. They come largest first."""
    point1_hz = f1_point_hz(acquisition)
    point2_hz = 1 / (acquisition.points * acquisition.dwell_s)
    sided = [peak for peak in peaks if f1_distance_hz(peak.f1_hz, -peak.f1_hz, acquisition) > 2 * point1_hz]
    return bool(sided) and all(
        any(
            f1_distance_hz(peak.f1_hz, -twin.f1_hz, acquisition) < point1_hz
            and abs(peak.f2_hz - twin.f2_hz) < point2_hz
            and 0.7 < abs(twin.volume / peak.volume) < 1.4
            for twin in sided
        )
        for peak in sided[:6]
    )


def draw(
    peaks: tuple[Peak, ...], sizes: tuple[int, int], acquisition: HypercomplexAcquisition
) -> NDArray[np.float32]:
    """Σ volume · absorption(F1) · absorption(F2), on the scale of an FFT."""
    table = np.array([[p.f1_hz, p.width1_hz, p.f2_hz, p.width2_hz, p.volume] for p in peaks]).reshape(-1, 5).T
    along1, along2 = (
        absorption_lines(np.exp((2j * np.pi * frequency - np.pi * width) * dwell_s), size)
        for frequency, width, dwell_s, size in (
            (table[0], table[1], t1_dwell_s(acquisition), sizes[0]),
            (table[2], table[3], acquisition.dwell_s, sizes[1]),
        )
    )
    return ((along1.T * table[4]) @ along2).astype(np.float32)
