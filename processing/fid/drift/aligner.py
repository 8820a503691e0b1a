"""Keeps the aligned average, and decides when the scans must be aligned afresh.

Aligning noise manufactures a line. So no scan is changed until a line has been found: in the plain average,
or by one of three searches, each with its own share of the false-stop rate.

- `paths` finds a line that single scans or small groups show, whatever its phase and its movement.
- `cycles` finds a weaker one that a phase cycle cancels.
- `tracks` finds a weaker one that drifts smoothly.

The average is then built again from the kept scans, and `follower` corrects the scans that come after.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil, pi, sqrt

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from spinstop.processing.fid.average import Average
from spinstop.processing.fid.drift import cycles, tracks
from spinstop.processing.fid.drift.corrections import corrected, field_corrections, phasors
from spinstop.processing.fid.drift.follower import POOLED_SCANS, VISIBLE, Follower
from spinstop.processing.fid.drift.history import History, Segments
from spinstop.processing.fid.drift.motion import Motion
from spinstop.processing.fid.drift.paths import Path, find_path
from spinstop.processing.fid.drift.receiver import Receiver
from spinstop.processing.fid.drift.record import Record
from spinstop.processing.fid.drift.template import Template, template_of
from spinstop.processing.fid.filter_bank import Row
from spinstop.processing.fid.noise import from_scans
from spinstop.processing.fid.regions import Regions
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.evidence import power_ratio, ratio_evidence, threshold
from spinstop.processing.types import ComplexArray, RealArray

_TRACK_SHARE, _CYCLE_SHARE, _PATH_SHARE = 0.16, 0.02, 0.02
SEARCH_SHARE = _TRACK_SHARE + _CYCLE_SHARE + _PATH_SHARE
"""The share of the false-stop rate that the searches spend. It raises a steady line's threshold by 0.2."""

# A line in the plain average is followed once it crosses the threshold of the analysis. That spends
# nothing more.
_PLAIN_SHARE = 1 - SEARCH_SHARE
_FEWEST_SCANS = 4
# The template is made anew each time that the scans have grown by this factor.
_RENEWAL = 1.1
# The scans grow by between these factors from one search for tracks to the next.
_SOONEST, _LATEST = 1.04, 1.5
# Up to this matched power in the average, a line is better placed by one track than by following it.
_WEAK = 200.0
# A line that the plain average shows is taken to drift if a track raises its power over the noise this much.
_TRACK_GAIN = 8.0
# Paths are sought through at most so many single scans, and through about so many groups.
_PATH_SCANS, _PATH_GROUPS = 64, 16
# Lines that decay within 12 points are not sought: ringing looks like them, and drift does them little harm.
_FASTEST_RATE = 1 / 12


class Aligner:
    """Takes the scans of one run. Its memory and its cost for each scan do not grow with the run.

    Args:
        acquisition: The facts of the run.
        regions: Nothing in its excluded bands is aligned on.
        rate: The false-stop rate of the run.
    """

    def __init__(self, acquisition: BaseAcquisition, regions: Regions, rate: float) -> None:
        self.regions = regions
        self.average = Average(acquisition)
        """It is replaced by a new one whenever the scans are aligned afresh."""
        self.history = History(acquisition.points)
        self.template: Template | None = None
        self.follower: Follower | None = None
        self.unfollowed: Path | None = None
        """A line that single scans show to be there, but too faintly for them to be aligned on it."""
        self.record = Record()
        self.searched = 0
        """The scans at the latest search for tracks."""
        self._acquisition, self._rate = acquisition, rate
        self._dead_time = acquisition.dead_time_s / acquisition.dwell_s
        bank = self.average.bank
        self.rows = [row for row in bank.rows[1:] if row.rate <= _FASTEST_RATE] or bank.rows[:1]
        self._receiver = Receiver(acquisition.points)
        self._early: list[ComplexArray] | None = []
        """The scans as they were recorded, while there is room for them."""
        self._numbers = np.zeros(0, np.intp)
        self._first = self._latest = 0
        self._cycle = 0
        self._is_found = False
        """A search has found a line."""
        self._variances: RealArray = np.zeros(0)
        self._renewed = self._surveyed = self._taken_up = 0
        self._next_search = 2.0 * POOLED_SCANS

    def add(self, scans: ComplexArray, numbers: NDArray[np.intp]) -> None:
        """Takes consecutive sound scans, and their transient numbers."""
        if not self.average.count:
            self._first = int(numbers[0])
        for start in range(0, len(scans), POOLED_SCANS):
            self._take(scans[start : start + POOLED_SCANS], numbers[start : start + POOLED_SCANS])
            count = self.average.count
            if count >= max(_FEWEST_SCANS, min(_RENEWAL * self._renewed, self._next_search)):
                self._review(count >= 2 * self._surveyed, count >= self._next_search)

    def search_now(self) -> bool:
        """Brings all searches up to date, as an answer is about to be given. Says whether any was behind."""
        count = self.average.count
        is_behind = count >= _FEWEST_SCANS and count > min(self.searched, self._surveyed)
        if is_behind:
            self._review(count > self._surveyed, count > self.searched)
        return is_behind

    def take_up(self) -> bool:
        """The evidence that a track needs among these counts of cells, and its samples of noise."""
        average = self.average
        if not self.template and average.count >= _FEWEST_SCANS and average.count > _SOONEST * self._taken_up:
            self._taken_up, self._is_found = average.count, True
            self._review(False, False)
            self._is_found = self.record.has_moved or bool(self._cycle)
        return self.average is not average

    def track_level(self, counts: list[int]) -> tuple[float, int]:
        """The evidence that a track needs among so many cells a row, and its samples of noise."""
        bank, count = self.average.bank, max(self.average.count, 2)

        def tests(ratio: float) -> float:
            return sum(
                bank.tests(
                    [cells * (each is row) for each, cells in zip(bank.rows, counts, strict=True)], ratio
                )
                * tracks.track_count(self.reach(row), ratio)
                for row in self.rows
            )

        # The noise along a track is measured in several filters, and so on more values than there are scans.
        return self._level(_TRACK_SHARE, tests, 2 * count), 2 * count

    def reach(self, row: Row) -> float:
        return tracks.reach_of(self.average.count, row, self._acquisition.points)

    def _level(self, share: float, tests: Callable[[float], float], samples: int | None = None) -> float:
        count = max(self.average.count, 2)
        before = max(min(count - POOLED_SCANS, int(count / _SOONEST)), 0)
        return threshold(self._rate * share, before, count, tests, samples)

    def _take(self, scans: ComplexArray, numbers: NDArray[np.intp]) -> None:
        self._latest = int(numbers[-1])
        self._receiver.add(scans, numbers)
        if self._early is not None and len(self._early) + len(scans) <= self.history.capacity:
            self._early.extend(scans.copy())
            self._numbers = np.append(self._numbers, numbers)
        else:
            self._early = None
        corrections = np.zeros(len(scans), complex)
        if self.follower:
            corrections = self.follower.follow(self._cleaned(scans, numbers), numbers.astype(float))
        self._store(scans, numbers, corrections)

    def _uncycled(self, scans: ComplexArray, numbers: NDArray[np.intp]) -> ComplexArray:
        """The scans without the receiver's offset and spurs, and with the phase cycle undone."""
        scans = self._receiver.removed(scans, numbers)
        return scans * np.exp(-1j * cycles.phases_of(self._cycle, numbers))[:, None] if self._cycle else scans

    def _cleaned(self, scans: ComplexArray, numbers: NDArray[np.intp]) -> ComplexArray:
        """The scans as the follower should see them."""
        return self._receiver.without_interference(self._uncycled(scans, numbers))

    def _store(self, scans: ComplexArray, numbers: NDArray[np.intp], corrections: ComplexArray) -> None:
        """Adds scans as they were recorded. A spur is put back after the shift, so that it stays one line."""
        if self._cycle or corrections.any():
            scans = corrected(self._uncycled(scans, numbers), corrections) + self._receiver.spurs
        self.average.add(scans)
        self.history.add(Segments(scans, np.ones(len(scans)), numbers.astype(float), corrections))
        self.record.add(corrections, cycles.phases_of(self._cycle, numbers))

    def _start_again(self) -> None:
        self.average, self.history = Average(self._acquisition), History(self._acquisition.points)
        self.record = Record()

    def _rebuild(self, corrections: ComplexArray) -> None:
        """Builds the average again, with one correction for each early scan or else for each segment."""
        segments = None if self._early else self._recorded_segments(keep_ringing=True).aligned(corrections)
        record = self.record
        self._start_again()
        if segments:
            self._store_segments(segments)
            self.record = record.realigned(segments)
        else:
            self._store(np.array(self._early), self._numbers, corrections)
        self._renew_template()

    def _store_segments(self, segments: Segments) -> None:
        segments = replace(segments, sums=segments.sums + np.outer(segments.sizes, self._receiver.spurs))
        self.average.add(segments.sums / segments.sizes[:, None], segments.sizes)
        self.history.add(segments)

    def _recorded_segments(self, keep_ringing: bool = False) -> Segments:
        """The run as it was recorded, with the phase cycle undone, and without the receiver's share."""
        if self._early:
            sums, count = self._uncycled(np.array(self._early), self._numbers), len(self._early)
            segments = Segments(sums, np.ones(count), self._numbers.astype(float), np.zeros(count, complex))
        else:
            segments = self.history.segments()
            is_plain = (segments.corrections == 0) & (not self._cycle)
            static = self._receiver.spurs + self._receiver.offset * is_plain[:, None]
            segments = replace(segments, sums=segments.sums - segments.sizes[:, None] * static).as_recorded()
        if not keep_ringing:
            segments.sums[:, : self._receiver.ringing] = 0
        return segments

    def _review(self, survey: bool, search: bool) -> None:
        """Renews the template. A survey looks for paths, and a search for tracks. Both look for cycles."""
        count = self.average.count
        self._receiver.update()
        was_visible, had_line = self._is_visible, bool(self.template)
        self._renew_template()
        search |= bool(self.template) and not had_line
        if not self.record.has_moved:
            self._variances = from_scans(self.average).cells * count
        path = self._path_of_scans() if survey else None
        if path and path.power >= VISIBLE * path.variance:
            self._align_on(path)
            path = None
        elif self._is_visible and self._early and (not was_visible or (survey and self.record.has_moved)):
            self._follow_again(None)
        promise = 0.0
        if (search and not self.template) or (survey and self._early):
            promise = self._seek_cycle()
        if search or (survey and path):
            promise = max(promise, self._seek_track())
            growth = 1.2 if self.template else np.clip(0.85 / max(promise, 0.1), _SOONEST, _LATEST)
            self.searched, self._next_search = count, count * float(growth)
        if survey:
            self._surveyed = count
            self._seek_path_of_groups()
            self.unfollowed = path or (None if self._early and count <= _PATH_SCANS else self.unfollowed)
        if self.unfollowed and self._height() > 0.4 * self.unfollowed.power:
            self.unfollowed = None

    @property
    def _is_visible(self) -> bool:
        return bool(self.template and self.template.power >= VISIBLE)

    @property
    def _is_weak(self) -> bool:
        return not self.template or (
            not self._is_visible and self.template.power * self.average.count < _WEAK
        )

    def _renew_template(self) -> None:
        average, bank = self.average, self.average.bank
        self._renewed, noise = average.count, from_scans(average)
        level = self._level(_PLAIN_SHARE, partial(bank.tests, [row.size for row in bank.rows]), noise.samples)
        # A line that has been found needs only to be placed.
        ratio = power_ratio(level, noise.samples)
        ratio = min(ratio, 0.75 * level) if self._is_found or self.follower else ratio
        mean = self._receiver.sample_only(average.mean)
        mean = mean if self.record.has_moved else self._receiver.without_interference(mean)
        template = template_of(mean, average.count, noise, bank, self.regions, ratio, self._dead_time)
        if template and self.follower:
            self.follower.renew(template)
        elif template:
            self._start_following(template, 0.0, 0.0)
        elif not self.record.has_moved:
            self.follower = None
        self.template = template or (self.template if self.follower else None)

    def _start_following(self, template: Template, omega: float, slope: float) -> None:
        """Goes on from a frequency and a slope that are as well known as the end of a fitted parabola."""
        count = self._latest - self._first + 1
        error = 3 * template.rate / sqrt(template.power * self.average.count)
        motion = Motion(template, self._latest, np.array([0.0, omega, slope]), (error, 4 * error / count))
        self.follower = Follower(template, motion)

    def _height(self) -> float:
        """The highest matched power of the average, in the units of one scan."""
        bank = self.average.bank
        response = np.abs(bank.respond(self._receiver.sample_only(self.average.mean)))
        return float(np.max(response * self.regions.allowed(bank.omega))) ** 2

    def _path(self, segments: Segments, size: float) -> Path | None:
        """A path through segments of about `size` scans, if it shows a line much better than the average."""
        least, scans = 1.3 * size * self._height(), segments.sums / np.sqrt(segments.sizes)[:, None]
        # The run's share is spread over 20 surveys, as the scans double from one to the next.
        path = find_path(
            scans, self.rows, self.regions, self._rate * _PATH_SHARE / 20, self._dead_time, least
        )
        return path if path and path.power > least + path.variance * path.freedom else None

    def _path_of_scans(self) -> Path | None:
        if not self._early or len(self._early) > _PATH_SCANS:
            return None
        return self._path(self._recorded_segments(), 1.0)

    def _align_on(self, path: Path) -> None:
        """Aligns the early scans on a path through them."""
        values = path.values * np.exp(1j * cycles.phases_of(self._cycle, self._numbers))
        path = replace(path, values=values)
        cycle = cycles.cycle_along(path, self._numbers)
        self._cycle, self._is_found = cycle or 0, True
        turns = values * np.exp(-1j * cycles.phases_of(self._cycle, self._numbers))
        shifts = np.unwrap(path.omega) - np.unwrap(path.omega).mean()
        phases = np.angle(turns / turns[0]) if cycle is None else 0.0
        self._rebuild(phases + field_corrections(shifts, self._dead_time))
        self._follow_again(shifts)

    def _follow_again(self, guides: RealArray | None) -> None:
        """Follows the early scans from the first, and again with the sharper template that this gives."""
        assert self._early
        scans, times = self._cleaned(np.array(self._early), self._numbers), self._numbers.astype(float)
        scatter = None
        for sharpest in (True, True, False):
            if not (template := self.template):
                return
            if guides is None and self.record.has_moved:
                guides = self.history.track()[2].imag
            start = np.array([0.0, 0.0 if guides is None else guides[0], 0.0])
            motion = Motion(template, times[0] - 1, start, (3 * template.rate, template.rate))
            self.follower = Follower(template, motion, scatter)
            corrections, scatter = self.follower.follow(scans, times, guides, sharpest), self.follower.scatter
            if not (corrections.any() or self.record.has_moved):
                return
            self._rebuild(corrections)
            guides = None

    def _seek_cycle(self) -> float:
        """Undoes a phase cycle if that shows a line. Gives the best evidence over that which is needed."""
        if self._cycle or self.record.has_moved or self.average.count < POOLED_SCANS:
            return 0.0
        bank = self.average.bank
        counts = [row.size * any(row is each for each in self.rows) for row in bank.rows]
        level = self._level(_CYCLE_SHARE / (len(cycles.CYCLES) - 1), partial(bank.tests, counts))
        best = cycles.best_cycle(self._receiver, self.average, self.rows, self.regions)
        if best.evidence < level:
            return best.evidence / level
        self._cycle, self._is_found, self.follower = best.cycle, True, None
        if self._early:
            self._rebuild(np.zeros(len(self._early), complex))
        else:
            steps = np.flatnonzero(self._receiver.sizes)
            sizes = self._receiver.sizes[steps]
            sums = self._uncycled(self._receiver.means()[steps], steps) * sizes[:, None]
            times = (self._first + self._latest) / 2 + steps - steps.mean()
            self._start_again()
            self._store_segments(Segments(sums, sizes, times, np.zeros(len(steps), complex)))
            self.record.add(
                np.zeros(self.average.count, complex),
                cycles.phases_of(best.cycle, np.arange(self.average.count)),
            )
            self._renew_template()
        self._variances = from_scans(self.average).cells * self.average.count
        return 0.0

    def _seek_track(self) -> float:
        """Aligns the run on a track that shows a line, or shows it better. Gives what `_seek_cycle` does."""
        if not self._is_weak or self.average.count < POOLED_SCANS or not len(self._variances):
            return 0.0
        bank, template, span = self.average.bank, self.template, self._latest - self._first
        segments = self._recorded_segments()
        searched = segments.merged(ceil(len(segments.sizes) / 64))
        search = tracks.TrackSearch(
            searched, (searched.times - self._first) / span, bank, self._variances, self._dead_time
        )
        near = template.omega + self.record.mean.imag if template else None
        rows = [row for row in self.rows if not template or row.rate < 4 * template.rate] or self.rows[:1]
        candidates = search.candidates(rows, self.regions, near)
        if template:
            track = max(candidates, key=lambda each: each.ratio, default=None)
            if not track or not self._is_better(track, segments):
                return 0.0
        else:
            levels = [
                self.track_level(counts) for counts in ([row.size for row in bank.rows], self.regions.counts)
            ]
            promises = [
                ratio_evidence(each.ratio, levels[0][1])
                / levels[bool(self.regions.wanted(np.array(each.omega)))][0]
                for each in candidates
            ]
            if max(promises, default=0.0) < 1:
                return max(promises, default=0.0)
            track = candidates[int(np.argmax(promises))]
            if not self._is_better(track, segments):
                return 0.0
        self._is_found = True
        self._rebuild(self._corrections_of(track, segments))
        if self.template:
            before, now = track.shifts(np.array([1 - 1 / span, 1]))
            self._start_following(self.template, now, now - before)
        return 0.0

    def _corrections_of(self, track: tracks.Track, segments: Segments) -> ComplexArray:
        fractions = (segments.times - self._first) / (self._latest - self._first)
        return field_corrections(track.shifts(fractions), self._dead_time)

    def _is_better(self, track: tracks.Track, segments: Segments) -> bool:
        """Whether the average along a track shows the line clearly better than the present one does."""
        count = self.average.count
        mean = segments.aligned(self._corrections_of(track, segments)).sums.sum(axis=0) / count
        now = self._receiver.sample_only(self.average.mean)
        heights = [
            _top(signal, omega, track.rate, abs(track.span))
            for signal, omega in ((mean, track.omega), (now, track.omega - self.record.mean.imag))
        ]
        gain = track.ratio * (1 - heights[1] / heights[0])
        return gain > (2.0 if self.record.has_moved else _TRACK_GAIN)

    def _seek_path_of_groups(self) -> None:
        """Aligns the run on a path through groups of scans, if that shows a line much better."""
        count = self.average.count
        if count < 2 * _PATH_GROUPS or not self._is_weak:
            return
        segments = self._recorded_segments()
        groups = segments.merged(ceil(len(segments.sizes) / _PATH_GROUPS))
        path = self._path(groups, count / len(groups.sizes))
        if path and path.power >= VISIBLE * path.variance and path.coherence() > 0.5:
            shifts = np.interp(segments.times, groups.times, np.unwrap(path.omega))
            shifts -= shifts @ segments.sizes / count
            self._is_found = True
            self._rebuild(field_corrections(shifts, self._dead_time))
            if self.template:
                slope = (shifts[-1] - shifts[len(shifts) // 2]) / (
                    segments.times[-1] - segments.times[len(shifts) // 2]
                )
                motion = Motion(
                    self.template,
                    self._latest,
                    np.array([0.0, shifts[-1], slope]),
                    (2 * path.rate, abs(slope)),
                )
                self.follower = Follower(self.template, motion)


def _top(signal: ComplexArray, omega: float, rate: float, reach: float) -> float:
    """The highest matched power of any line within `reach` of `omega`, and up to eight times as broad."""
    time = np.arange(min(len(signal), ceil(8 / rate)))
    weights = np.exp(-np.outer(rate * np.geomspace(0.7, 8, 8), time))
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    size = fft.next_fast_len(max(len(time), ceil(20 / rate)))
    centred = signal[: len(time)] * phasors(np.array([-omega]), len(time))[0]
    near = np.abs(2 * pi * fft.fftfreq(size)) <= reach + 3 * rate
    return float(np.abs(fft.fft(weights * centred, size)[:, near]).max() ** 2)
