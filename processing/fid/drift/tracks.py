"""Finds a line that shows in no single scan and drifts, by adding the scans along trial tracks.

Drift does not change the phase at the pulse, so the scans add up coherently along the right track. The tracks
are those of a magnet that drifts steadily or settles exponentially. A coarse search builds them from straight
pieces, which many tracks share (after Taylor, Astron. Astrophys. Suppl. 15, 367, 1974). The best are then
refined. Distances are counted in filters of the bank, which lie about half a line width apart.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import ceil, pi, sqrt

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from spinstop.processing.fid.drift.corrections import phasors
from spinstop.processing.fid.drift.history import Segments, in_single_precision
from spinstop.processing.fid.filter_bank import FilterBank, Row
from spinstop.processing.fid.regions import Regions
from spinstop.processing.types import ComplexArray, RealArray

MOST_SETTLING = 5.0
"""The run may last up to so many time constants of the settling."""

_PIECES = 8
# Neighbouring trial tracks differ by about 0.75 filters rms, in their span or in their settling.
_SPAN_STEP, _SETTLING_STEP = 2.6, 28.0
# The coarse search finds about this share of a line's power.
_COARSE = 0.8
_REFINED = 3
# A track is refined only if it may have this share of the power that is needed.
_PROMISING = 0.65
# Longer records are searched over fewer filters and in fewer segments.
_LONG_RECORD = 4096
# The trial sums are made for so many filters at a time, which keeps them in the processor's cache.
_STRIP = 512


@dataclass(frozen=True)
class Track:
    """The frequency of a line over the run."""

    omega: float
    """Its mean, in radians a point."""
    span: float
    """The whole drift of a straight track that is as wide, in radians a point."""
    settling: float
    """The length of the run in time constants. It is 0 for a steady drift."""
    rate: float
    """The line's decay rate."""
    ratio: float
    """The power of the sum along the track, over its noise."""

    def shifts(self, fractions: RealArray) -> RealArray:
        """The frequencies less their mean, at these fractions of the run."""
        return self.span * _shapes(fractions, np.array([self.settling]))[0]


def reach_of(count: int, row: Row, points: int) -> float:
    """The largest span that is searched, in filters. Long records get less: the cost is its square."""
    return min(40.0 if points <= _LONG_RECORD else 18.0, 0.6 * count, row.size / 3)


def track_count(reach: float, ratio: float) -> float:
    """The independent tracks, for a threshold on the power over the noise.

    This is the expected Euler characteristic (Adler and Taylor, Random Fields and Geometry, 2007) of the
    spans and settlings. Tracks that differ by d filters rms correlate at 1 − (0.55·d)² / 2. In that measure
    the tracks cover an area of 0.0104·reach², whose edge is 2 × 0.37·reach long.
    """
    return 1 + 0.37 * reach * sqrt(ratio / pi) + 0.0104 * reach**2 * ratio / pi


class TrackSearch:
    """One search of the run so far.

    Args:
        segments: The run as it was recorded, without the receiver's share.
        fractions: The time of each segment, from 0 at the first scan to 1 at the latest.
        bank: The filters.
        variances: The noise of one scan in each of its cells.
        dead_time: From the pulse to the first point, in points.
    """

    def __init__(
        self,
        segments: Segments,
        fractions: RealArray,
        bank: FilterBank,
        variances: RealArray,
        dead_time: float,
    ) -> None:
        self._bank, self._dead_time, self._count = bank, dead_time, int(segments.sizes.sum())
        scale = sqrt(float(variances.max()))
        self._variances = variances / scale**2
        self._sums = in_single_precision(segments.sums, 1 / (scale * sqrt(self._count)))
        self._fractions = fractions
        factor = ceil(len(fractions) / (64 if bank.points <= _LONG_RECORD else 32))
        self._merged = replace(segments, sums=self._sums, times=fractions).merged(factor)
        """The coarse search takes fewer segments."""

    def candidates(
        self, rows: list[Row], regions: Regions, needed: float, near: float | None = None
    ) -> list[Track]:
        """The best few tracks.

        Args:
            rows: The filters to try.
            regions: The best track in its windows is among the few, and none in its excluded bands.
            needed: Tracks with far less power over the noise than this are only roughly measured.
            near: Only lines that pass close to this frequency are sought.
        """
        coarse = [track for row in rows for track in self._coarse(row, regions, near)]
        coarse.sort(key=lambda each: -each[0].ratio)
        best = [each for each in coarse[:_REFINED] if each[0].ratio > _COARSE * coarse[0][0].ratio]
        if wanted := [each for each in coarse if regions.wanted(np.array(each[0].omega))]:
            best += [] if wanted[0] in best else wanted[:1]
        return [
            self._refined(track, row, row is rows[0])
            if track.ratio > _COARSE * _PROMISING * needed
            else replace(track, ratio=track.ratio / sqrt(_COARSE))
            for track, row in best
        ]

    def _factors(self, rate: float, omega: RealArray) -> ComplexArray:
        """They bring the outputs of these filters to the phase at the pulse, and to units of the noise."""
        rows = self._bank.rows
        place = float(np.interp(np.log(rate), np.log([row.rate for row in rows]), np.arange(len(rows))))
        slower, faster = (
            self._variances[row.cells].take(np.rint(omega * row.size / (2 * pi)).astype(np.intp), mode="wrap")
            for row in (rows[int(place)], rows[ceil(place)])
        )
        variances = slower + (faster - slower) * (place % 1)
        return (np.exp(-1j * omega * self._dead_time) / np.sqrt(variances)).astype(np.complex64)

    def _coarse(self, row: Row, regions: Regions, near: float | None) -> list[tuple[Track, Row]]:
        """The best track of this row anywhere, and the best in the windows."""
        reach, step = reach_of(self._count, row, self._bank.points), 2 * pi / row.size
        spans, settlings = _trials(round(reach))
        tracks = spans[:, None] * _shapes(self._merged.times, settlings)
        first, width = (0, row.size) if near is None else (round(near / step - reach), 2 * round(reach) + 1)
        margin = int(np.abs(tracks).max() * 1.5) + 4
        columns = np.arange(first - margin, first + width + margin)
        spectra = fft.fft(self._merged.sums[:, : len(row.weights)] * row.weights.astype(np.float32), row.size)
        spectra = spectra.take(columns, axis=1, mode="wrap")
        spectra *= self._factors(row.rate, 2 * pi * fft.fftfreq(row.size)[columns % row.size])
        power, trial = _sum_along(spectra, tracks, margin, width)
        omega = 2 * pi * fft.fftfreq(row.size)[np.arange(first, first + width) % row.size]
        places = {int((power * mask).argmax()) for mask in (regions.allowed(omega), regions.wanted(omega))}
        return [
            (Track(omega[k], spans[trial[k]] * step, settlings[trial[k]], row.rate, float(power[k])), row)
            for k in sorted(places)
            if regions.allowed(omega[k])
        ]

    def _refined(self, track: Track, row: Row, is_narrowest: bool) -> Track:
        """The best of a finer grid about a track, in its span, settling, frequency and decay rate."""
        spacing, around = 2 * pi / row.size, np.linspace(-1, 1, 7)
        spans, step = track.span + _SPAN_STEP * spacing * around, spacing / 4
        settlings = track.settling + _SETTLING_STEP / max(abs(track.span) / spacing, 6) * around
        settlings = np.unique(settlings.clip(0, MOST_SETTLING))
        shifts = np.rint(spans[:, None, None] * _shapes(self._fractions, settlings) / step).astype(np.intp)
        margin = int(np.abs(shifts).max()) + 4
        offsets, rates = step * np.arange(-margin, margin + 1), row.rate * np.array([0.7, 1, 1.4, 0.45])
        # Only a narrow band is needed, so neighbouring points are added up first.
        run = max(int(0.5 / offsets[-1]), 1)
        length = min(self._bank.points, ceil(8 / row.rate)) // run * run
        centred = self._sums[:, :length] * phasors(np.array([-track.omega]), length).astype(np.complex64)
        points, time = (
            centred.reshape(len(centred), -1, run).sum(axis=2),
            np.arange(0, length, run) + (run - 1) / 2,
        )
        turns, segments, refined = np.exp(-1j * np.outer(time, offsets)), np.arange(len(points)), []
        for rate in rates if is_narrowest else rates[:3]:
            weights = np.exp(-rate * time)
            spectra = (points * (weights / sqrt(run * weights @ weights))) @ turns
            spectra *= self._factors(rate, track.omega + offsets)
            sums = sliding_window_view(spectra, 9, axis=1)[segments, shifts + margin - 4].sum(axis=2)
            one, other, place = best = np.unravel_index(np.abs(sums).argmax(), sums.shape)
            omega = float(track.omega + (place - 4) * step + pi) % (2 * pi) - pi
            span, settling, ratio = float(spans[one]), float(settlings[other]), float(abs(sums[best]) ** 2)
            refined.append(Track(omega, span, settling, rate, ratio))
        return max(refined, key=lambda each: each.ratio)


def _shapes(fractions: RealArray, settlings: RealArray) -> RealArray:
    """1 − exp(−settling·fraction) as [settlings, fractions], with the mean and variance of fraction − ½."""
    rates = np.maximum(settlings, 1e-2)[:, None]
    mean, square = -np.expm1(-rates) / rates, -np.expm1(-2 * rates) / (2 * rates)
    return (mean - np.exp(-rates * fractions)) / np.sqrt(12 * (square - mean**2))


@lru_cache(maxsize=64)
def _trials(reach: int) -> tuple[RealArray, RealArray]:
    """The span and the settling of each trial track. A wider track needs more trials of its settling."""
    trials = [(0.0, 0.0)]
    for span in np.arange(_SPAN_STEP, reach + _SPAN_STEP / 2, _SPAN_STEP):
        count = max(round(MOST_SETTLING * span / _SETTLING_STEP * 0.8), 1)
        # The shape changes fastest where the settling is least.
        shares = (np.arange(count) + 0.35) / count
        trials += product((-span, span), MOST_SETTLING * shares * (0.65 + 0.35 * shares) * min(count / 2, 1))
    spans, settlings = np.array(trials).T
    return spans, settlings


def _sum_along(
    spectra: ComplexArray, tracks: RealArray, margin: int, width: int
) -> tuple[RealArray, NDArray[np.intp]]:
    """For each of `width` mean frequencies, the highest power along any track, and the number of that track.

    `spectra` [segments, filters] has `margin` more filters on each side, and `tracks` is [tracks, segments].
    """
    pieces = []
    for members in np.array_split(np.arange(len(spectra)), min(_PIECES, len(spectra))):
        ramp = (members - members.mean()) / len(members)
        slopes = np.rint(tracks[:, members] @ ramp / max(ramp @ ramp, 1e-9) / 1.5) * 1.5
        distinct, which = np.unique(slopes, return_inverse=True)
        shifts = np.rint(distinct[:, None] * ramp + 0.01).astype(np.intp)
        centres = np.rint(tracks[:, members].mean(axis=1) - shifts.mean(axis=1)[which]).astype(np.intp)
        pieces.append((members, shifts, which, centres))
    power, trial = np.empty(width), np.empty(width, np.intp)
    for start in range(0, width, _STRIP):
        length = min(_STRIP, width - start)
        total = np.zeros((len(tracks), length), np.complex64)
        for members, shifts, which, centres in pieces:
            low, high = centres.min(), centres.max()
            windows = sliding_window_view(spectra, length + high - low, axis=1)
            sums = windows[members, margin + start + low + shifts].sum(axis=1)
            total += sliding_window_view(sums, length, axis=1)[which, centres - low]
        heights = np.abs(total)
        trial[start : start + length] = best = heights.argmax(axis=0)
        power[start : start + length] = heights[best, np.arange(length)] ** 2
    return power, trial
