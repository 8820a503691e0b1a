"""Runs the searches for a line that the plain average hides, each within its share of the false-stop rate."""

from collections.abc import Callable
from functools import partial
from math import ceil, pi

import numpy as np
from scipy import fft

from spinstop.processing.fid.drift import cycles
from spinstop.processing.fid.drift.corrections import corrected, field_corrections, phasors
from spinstop.processing.fid.drift.history import Segments
from spinstop.processing.fid.drift.paths import Path, find_path
from spinstop.processing.fid.drift.stack import Stack
from spinstop.processing.fid.drift.template import Template
from spinstop.processing.fid.drift.tracks import Track, TrackSearch, reach_of, track_count
from spinstop.processing.fid.noise import from_scans
from spinstop.processing.fid.regions import Regions
from spinstop.processing.rule.evidence import power_ratio, ratio_evidence, threshold
from spinstop.processing.types import ComplexArray, RealArray

_TRACK_SHARE, _CYCLE_SHARE, _PATH_SHARE, _CYCLED_TRACK_SHARE = 0.4, 0.02, 0.02, 0.1
SEARCH_SHARE = 0.15
"""The share of the false-stop rate that the plain average gives up to the searches.

A threshold spends 0.6 of the rate that it is given, and keeps the rest in reserve. So the plain average and
the searches together spend 0.6 × (0.85 + 0.44) = 0.77 of the stated rate, or 0.83 before an absence.
"""

SOONEST = 1.04
"""The thresholds allow for a search whenever the scans have grown by 8 and by this factor."""

FASTEST_RATE = 1 / 12
"""Lines that decay faster are not sought: ringing looks like them, and drift does them little harm."""

# Paths are sought whenever the scans have doubled, which happens at most about so many times.
_PATH_SEARCHES = 20
# A path must show its line with this many times the power that the average has.
_PATH_GAIN = 1.3
# A line that the plain average shows is taken to drift if a track raises its power over the noise this much.
# Once it has been aligned, the two parameters of a new track need only earn what noise would give them.
_FIRST_GAIN, _LATER_GAIN = 7.0, 2.0
# The two narrowest rows of the bank hold three quarters of its cells. The third still sees 87 % of the power
# of a line that lasts half the record.
_FIRST_ROW = 2
# Filters of more points than this would take too much memory. Narrower lines are sought with this one.
_LONGEST_FILTER = 1 << 17


class Searches:
    """They change nothing in `stack`. `rate` is the false-stop rate of the run."""

    def __init__(self, stack: Stack, regions: Regions, rate: float) -> None:
        self.regions = regions
        self._stack, self._rate, self._bank = stack, rate, stack.average.bank
        slow = [row for row in self._bank.rows if row.rate <= FASTEST_RATE] or self._bank.rows[:1]
        self.rows = [row for row in slow[_FIRST_ROW:] if len(row.weights) <= _LONGEST_FILTER] or slow[-1:]
        """The filters that are searched."""
        self._is_searched = [any(row is each for each in self.rows) for row in self._bank.rows]
        self._everywhere = [row.size for row in self._bank.rows]
        self._variances: RealArray = np.zeros(0)

    def measure_noise(self) -> None:
        """Keeps the noise of one scan in each filter. Shifting the scans would move it from its place."""
        if not self._stack.record.has_moved:
            self._variances = from_scans(self._stack.average).cells * self._stack.average.count

    def plain_level(self, samples: int) -> float:
        """The evidence with which the analysis finds a line anywhere in the plain average."""
        return self._level(1 - SEARCH_SHARE, partial(self._bank.tests, self._everywhere), samples)

    def track_ratio(self, counts: list[int], share: float = _TRACK_SHARE) -> float:
        """The power over the noise that a track needs, among so many cells of each row of the bank."""
        bank, count = self._bank, self._stack.average.count
        reaches = [reach_of(count, row, bank.points) for row in bank.rows]

        def tests(ratio: float) -> float:
            each = zip(counts, self._is_searched, reaches, strict=True)
            return bank.tests([round(n * used * track_count(reach, ratio)) for n, used, reach in each], ratio)

        return power_ratio(self._level(share, tests, self._track_samples), self._track_samples)

    def height(self, signal: ComplexArray | None = None) -> float:
        """The highest matched power of a signal, which by default is the average."""
        response = np.abs(self._bank.respond(self._stack.signal() if signal is None else signal))
        return float(np.max(response * self.regions.allowed(self._bank.omega))) ** 2

    def path(self, segments: Segments) -> Path | None:
        """A path through single scans or groups that shows a line much better than the average does."""
        least = _PATH_GAIN * float(segments.sizes.mean()) * self.height()
        chance = self._rate * _PATH_SHARE / _PATH_SEARCHES
        path = find_path(segments, self.rows, self.regions, chance, self._stack.dead_time, least)
        return path if path and path.power > least + path.variance * path.freedom else None

    def cycle(self) -> tuple[int, float]:
        """The phase cycle whose undoing shows a line best, and its evidence over that which is needed."""
        counts = [size * used for size, used in zip(self._everywhere, self._is_searched, strict=True)]
        level = self._level(_CYCLE_SHARE / (len(cycles.CYCLES) - 1), partial(self._bank.tests, counts))
        best = cycles.best_cycle(self._stack.receiver, self._stack.average, self.rows, self.regions)
        return best.cycle, best.evidence / level

    def track(self, template: Template | None) -> tuple[Track | None, float]:
        """A track on which the run should be aligned, and the best evidence over that which is needed.

        With a `template` the line is known to be there, and a track need only show it better.
        """
        stack, segments = self._stack, self._stack.segments()
        search = self._track_search(segments)
        if template:
            rows = [row for row in self.rows if row.rate < 3 * template.rate] or self.rows[:1]
            near = search.candidates(rows, self.regions, 0.0, template.omega + stack.record.mean.imag)
            best, promise = max(near, key=lambda each: each.ratio, default=None), 1.0
        else:
            # A line outside the windows stops no run, but it serves to align those inside.
            outside, inside = self.track_ratio(self._everywhere), self.track_ratio(self.regions.counts)
            best, promise = None, 0.0
            for each in search.candidates(self.rows, self.regions, inside):
                needed = inside if self.regions.wanted(np.array(each.omega)) else outside
                share = ratio_evidence(each.ratio, self._track_samples) / ratio_evidence(
                    needed, self._track_samples
                )
                best, promise = (each, share) if share > promise else (best, promise)
        if best is None or promise < 1:
            return None, promise
        gain = self._gain(best, segments, stack.signal() * stack.average.count)
        return (best if gain > (_LATER_GAIN if stack.record.has_moved else _FIRST_GAIN) else None), 0.0

    def cycled_track(self) -> tuple[int, Track] | None:
        """A short phase cycle whose undoing shows a drifting line in the windows, and that line's track.

        What does not drift is left to `cycle`, which tells a line from what an applied cycle cancels.
        """
        needed = self.track_ratio(self.regions.counts, _CYCLED_TRACK_SHARE / len(cycles.SHORT_CYCLES))
        found = [
            (cycle, track)
            for cycle in cycles.SHORT_CYCLES
            for track in self._track_search(self._stack.segments_without(cycle)).candidates(
                self.rows, self.regions, needed
            )
            if track.ratio > needed and self.regions.wanted(np.array(track.omega))
        ]
        if not found:
            return None
        cycle, track = max(found, key=lambda each: each[1].ratio)
        segments = self._stack.segments_without(cycle)
        return (
            (cycle, track) if self._gain(track, segments, segments.sums.sum(axis=0)) > _FIRST_GAIN else None
        )

    def corrections_of(self, track: Track, times: RealArray) -> ComplexArray:
        return field_corrections(track.shifts(self._stack.fractions(times)), self._stack.dead_time)

    @property
    def _track_samples(self) -> int:
        """The noise along a track is measured in several filters, and so on more values than the scans."""
        return 2 * max(self._stack.average.samples, 2)

    def _level(self, share: float, tests: Callable[[float], float], samples: int | None = None) -> float:
        count = max(self._stack.average.count, 2)
        before = max(min(count - 8, int(count / SOONEST)), 0)
        return threshold(self._rate * share, before, count, tests, samples)

    def _track_search(self, segments: Segments) -> TrackSearch:
        stack = self._stack
        return TrackSearch(
            segments, stack.fractions(segments.times), self._bank, self._variances, stack.dead_time
        )

    def _gain(self, track: Track, segments: Segments, present: ComplexArray) -> float:
        """By how much a track raises its line's power over the noise, against the `present` sum of scans."""
        corrections, length = self.corrections_of(track, segments.times), ceil(8 / track.rate)
        along = corrected(segments.sums[:, :length], corrections).sum(axis=0)
        now = _top(present, track.omega - self._stack.record.mean.imag, track)
        return track.ratio * (1 - now / _top(along, track.omega, track))


def _top(signal: ComplexArray, omega: float, track: Track) -> float:
    """The highest matched power of any line within the track's span of `omega`, up to 8 times as broad."""
    time = np.arange(min(len(signal), ceil(8 / track.rate)))
    weights = np.exp(-np.outer(track.rate * np.geomspace(0.7, 8, 8), time))
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    size = fft.next_fast_len(max(len(time), ceil(20 / track.rate)))
    centred = signal[: len(time)] * phasors(np.array([-omega]), len(time))[0]
    near = np.abs(2 * pi * fft.fftfreq(size)) <= abs(track.span) + 3 * track.rate
    return float(np.abs(fft.fft(weights * centred, size)[:, near]).max() ** 2)
