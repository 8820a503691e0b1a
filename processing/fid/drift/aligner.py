"""Keeps the average aligned, and decides when the scans must be aligned afresh.

Aligning noise manufactures a line. So no scan is changed until a line has been found: in the plain average,
or by one of three searches, each with its own share of the false-stop rate.

- `paths` finds a line that single scans or small groups show, whatever its phase and its movement.
- `cycles` finds a weaker one that a phase cycle cancels.
- `tracks` finds a weaker one that drifts smoothly. Before an absence it also does so under a phase cycle.

The average is then built again from the kept scans, and `follower` corrects the scans that come after.
"""

from dataclasses import replace
from math import ceil, sqrt

import numpy as np
from numpy.typing import NDArray

from spinstop.processing.fid.average import batches
from spinstop.processing.fid.drift.corrections import field_corrections, roughness
from spinstop.processing.fid.drift.cycles import cycle_along, phases_of
from spinstop.processing.fid.drift.follower import POOLED_SCANS, VISIBLE, Follower
from spinstop.processing.fid.drift.motion import Motion
from spinstop.processing.fid.drift.paths import Path, retraced
from spinstop.processing.fid.drift.searches import FASTEST_RATE, SOONEST, Searches
from spinstop.processing.fid.drift.stack import Stack
from spinstop.processing.fid.drift.template import Template, template_of
from spinstop.processing.fid.drift.tracks import Track
from spinstop.processing.fid.noise import from_scans
from spinstop.processing.fid.regions import Regions
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.evidence import power_ratio
from spinstop.processing.types import ComplexArray, RealArray

FEWEST_SEARCHED = 4
"""Under so many scans no search for drift is made."""
# The template is made anew, and the receiver measured again, when the scans have grown by these factors.
_RENEWAL, _SHARP_RENEWAL, _RECEIVER_RENEWAL = 1.2, 2.0, 1.5
# Tracks are sought again when the best so far would reach this share of the threshold, if it were a line, and
# at the latest when the scans have grown by the second factor.
_NEARLY, _LATEST = 0.85, 1.6
# Up to this matched power in the average, a line is better placed by one track than by following it.
_WEAK = 200.0
# From this one on, twice the threshold, each half of a track shows the line by itself.
_SURE_TRACK = 45.0
# From this matched power on, the noise in the template hardly matters.
_SHARP_TEMPLATE = 500.0
# From this matched power in one scan on, no noise peak is taken for the line.
_UNMISTAKABLE = 60.0
# Paths are sought through about so many groups, once there are too many scans to take them singly.
_PATH_GROUPS = 16
# A line that single scans show counts as missing from the average while that has less of its power than this.
_KEPT_POWER = 0.4


class Aligner:
    """Takes the scans of one run. Its memory and its cost for each scan do not grow with the run.

    Args:
        acquisition: The facts of the run.
        regions: Nothing in its excluded bands is aligned on.
        rate: The false-stop rate of the run.
    """

    def __init__(self, acquisition: BaseAcquisition, regions: Regions, rate: float) -> None:
        self.stack = Stack(acquisition)
        self.searches = Searches(self.stack, regions, rate)
        self.template: Template | None = None
        self.follower: Follower | None = None
        self.unfollowed: Path | None = None
        """A line that single scans show to be there, but too faintly for them to be aligned on it."""
        self._renewed = self._measured = self._surveyed = self._searched = self._taken_up = 0
        """The scans at the latest template, measure of the receiver, survey, search and `take_up`."""
        self._uncycled = 0
        """The scans at the latest `search_under_cycles`."""
        self._next_search = 2.0 * POOLED_SCANS

    def add(self, scans: ComplexArray, numbers: NDArray[np.intp]) -> None:
        """Takes one or more consecutive sound scans, and their transient numbers."""
        step = min(POOLED_SCANS, batches(*scans.shape)[0].stop)
        for start in range(0, len(scans), step):
            some, their = scans[start : start + step], numbers[start : start + step]
            corrections = np.zeros(len(some), complex)
            if self.follower:
                corrections = self.follower.follow(self._cleaned(some, their), their.astype(float))
            self.stack.add(some, their, corrections)
            count = self.stack.average.count
            survey, search = count >= 2 * self._surveyed, count >= self._next_search
            if count >= FEWEST_SEARCHED and (survey or search or count >= self._renewal * self._renewed):
                self._review(survey, search)

    def search_now(self) -> bool:
        """Brings the searches up to date, as an answer is about to be given. Says whether that changed it."""
        count, rebuilds, unfollowed = self.stack.average.count, self.stack.rebuilds, self.unfollowed
        if count >= FEWEST_SEARCHED and count > min(self._searched, self._surveyed):
            self._review(count > self._surveyed, count > self._searched)
        return self.stack.rebuilds > rebuilds or self.unfollowed is not unfollowed

    def search_under_cycles(self) -> bool:
        """Seeks a line that both drifts and is cancelled by a phase cycle. Says whether it found one.

        This costs nine searches for tracks, so it is made only when a line is about to be called absent.
        """
        stack, count = self.stack, self.stack.average.count
        is_due = count >= max(POOLED_SCANS, SOONEST * self._uncycled)
        if self.template or not (is_due and stack.is_untouched and stack.cycle_history):
            return False
        self._uncycled = count
        if found := self.searches.cycled_track():
            stack.undo_cycle(found[0])
            self._align_along(found[1])
        return bool(found)

    def take_up(self) -> bool:
        """Follows at once a line that the analysis has found. Says whether that changed the average."""
        count, rebuilds = self.stack.average.count, self.stack.rebuilds
        if not self.template and count >= max(FEWEST_SEARCHED, SOONEST * self._taken_up + 1):
            self._taken_up = count
            self._review(False, False, is_found=True)
        return self.stack.rebuilds > rebuilds

    def _review(self, survey: bool, search: bool, is_found: bool = False) -> None:
        """Renews the template. A survey looks for paths, and a search for tracks. Both look for cycles."""
        stack, count, before = self.stack, self.stack.average.count, self.template
        if survey or count >= _RECEIVER_RENEWAL * self._measured or (is_found and count > self._measured):
            stack.measure_receiver()
            self._measured = count
        if survey and stack.cycle and not stack.record.has_moved:
            self._drop_a_wrong_cycle()
        self._renew_template(is_found)
        if self.template and not before and count > self._measured:  # It may be a spur that has just shown.
            self.template = self.follower = None
            self._measured = 0
            self._review(survey, search, is_found)
            return
        self.searches.measure_noise()
        is_due = not _is_visible(before) or (survey and stack.record.has_moved)
        is_settled = _is_visible(before) and stack.is_untouched and count > POOLED_SCANS
        if survey and not is_settled and 0 < len(stack.early) <= stack.history.capacity // 2:
            self.unfollowed = self.searches.path(stack.segments())
        if self.unfollowed and len(self.unfollowed.omega) == count and self.unfollowed.is_visible(VISIBLE):
            self._align_on(self.unfollowed)
        elif _is_visible(self.template) and stack.early and is_due:
            self._follow_again(None)
        promise = 0.0
        if (search and not _is_visible(self.template)) or (survey and stack.early and not is_settled):
            promise = self._seek_cycle()
        if search or (survey and self.unfollowed) or (self.template and not before):
            promise = max(promise, self._seek_track())
            growth = (
                self._renewal if self.template else np.clip(_NEARLY / max(promise, 0.1), SOONEST, _LATEST)
            )
            self._searched, self._next_search = count, count * float(growth)
        if survey:
            self._surveyed = count
            self._seek_path_of_groups()
        if self.unfollowed and self.searches.height() > _KEPT_POWER * self.unfollowed.power:
            self.unfollowed = None

    @property
    def is_track_uncertain(self) -> bool:
        """The line is so weak that a part of its track may be wrong, which looks like a change of signal."""
        power = self.template.power * self.stack.average.count if self.template else 0.0
        return self.stack.record.has_moved and power < _SURE_TRACK

    @property
    def _is_weak(self) -> bool:
        """No line has been found, or the average holds too little of it to follow it well."""
        template = self.template
        return not template or (
            template.power < VISIBLE and template.power * self.stack.average.count < _WEAK
        )

    @property
    def _is_sharp(self) -> bool:
        """Single scans show the line, and the template's own noise hardly matters."""
        template = self.template
        return bool(template and _is_visible(template) and template.power * self._renewed > _SHARP_TEMPLATE)

    @property
    def _renewal(self) -> float:
        return _SHARP_RENEWAL if self._is_sharp else _RENEWAL

    def _cleaned(self, scans: ComplexArray, numbers: NDArray[np.intp]) -> ComplexArray:
        """Recorded scans as the follower should see them."""
        return self.stack.receiver.without_interference(self.stack.uncycled(scans, numbers))

    def _renew_template(self, is_found: bool = True) -> None:
        """`is_found` says that a line is known to be there, so that it needs only to be placed."""
        stack, average = self.stack, self.stack.average
        self._renewed, noise = average.count, from_scans(average)
        level = self.searches.plain_level(noise.samples)
        sure = power_ratio(level, noise.samples)
        ratios = (0.75 * level if is_found or self.follower else sure), min(sure, 2 * level)
        mean = (
            stack.signal() if stack.record.has_moved else stack.receiver.without_interference(stack.signal())
        )
        regions = self.searches.regions
        # A line that a search has found is followed even if it is twice as broad as those that are sought.
        fastest = FASTEST_RATE if stack.is_untouched else 2 * FASTEST_RATE
        template = template_of(
            mean, average.count, noise, average.bank, regions, ratios, stack.dead_time, fastest
        )
        if template and self.follower:
            self.follower.renew(template)
        elif template:
            self._start_following(template, 0.0, 0.0)
        elif not stack.record.has_moved:
            self.follower = None
        self.template = template or (self.template if self.follower else None)

    def _realign(self, corrections: ComplexArray) -> None:
        self.stack.realign(corrections)
        self._renew_template()

    def _start_following(self, template: Template, omega: float, slope: float, error: float = 0.0) -> None:
        """Goes on from a frequency and a slope that are no better known than the end of a fitted parabola."""
        stack = self.stack
        error = max(error, 3 * template.rate / sqrt(template.power * stack.average.count))
        errors = error, 4 * error / (stack.latest - stack.first + 1)
        self.follower = Follower(
            template, Motion(template, stack.latest, np.array([0, omega, slope]), errors)
        )

    def _align_on(self, path: Path) -> None:
        """Aligns the early scans on a path through them."""
        stack, self.unfollowed = self.stack, None
        path = replace(path, values=path.values * np.exp(1j * phases_of(stack.cycle, stack.numbers)))
        cycle = cycle_along(path, stack.numbers)
        stack.cycle, shifts = cycle or 0, np.unwrap(path.omega) - np.unwrap(path.omega).mean()
        phases = np.angle(path.values * path.values[0].conjugate()) if cycle is None else 0.0
        self._realign(phases + field_corrections(shifts, stack.dead_time))
        self._follow_again(shifts)

    def _follow_again(self, guides: RealArray | None) -> None:
        """Follows the early scans from the first, and again with the sharper template that this gives."""
        stack, scatter = self.stack, None
        scans, times = np.array(stack.early), stack.numbers.astype(float)
        for batch in batches(*scans.shape):
            scans[batch] = self._cleaned(scans[batch], stack.numbers[batch])
        sharpenings = 2 if guides is not None else (not stack.record.has_moved) + (not self._is_sharp)
        for sharpest in [True] * sharpenings + [False]:
            if not (template := self.template):
                return
            if stack.record.has_moved:
                so_far = stack.history.track()[2]
                guides = so_far.imag
                if template.power < _UNMISTAKABLE and roughness(guides) > template.rate:
                    noise = float(self.follower.scatter.noise.mean()) if self.follower else 1.0
                    guides = retraced(scans, template, so_far, noise)
            start = np.array([0.0, 0.0 if guides is None else guides[0], 0.0])
            motion = Motion(template, times[0] - 1, start, (3 * template.rate, template.rate))
            self.follower = Follower(template, motion, scatter)
            corrections, scatter = self.follower.follow(scans, times, guides, sharpest), self.follower.scatter
            if not (corrections.any() or stack.record.has_moved):
                return
            self._realign(corrections)
            guides = None

    def _seek_cycle(self) -> float:
        """Undoes a phase cycle if that shows a line. Gives the best evidence over that which is needed."""
        if not self.stack.is_untouched or self.stack.average.count < POOLED_SCANS:
            return 0.0
        cycle, promise = self.searches.cycle()
        if promise < 1:
            return promise
        self.follower = None
        self.stack.undo_cycle(cycle)
        self._renew_template()
        self.searches.measure_noise()
        return 0.0

    def _drop_a_wrong_cycle(self) -> None:
        """Goes back to the plain average if that has come to show more than the cycle's undoing does."""
        receiver = self.stack.receiver
        plain = receiver.sample_only(receiver.sums.sum(axis=0) / receiver.sizes.sum())
        if self.searches.height(plain) > self.searches.height():
            self.template = self.follower = None
            self.stack.undo_cycle(0)

    def _seek_track(self) -> float:
        """Aligns the run on a track that shows a line, or shows it better. Gives what `_seek_cycle` does."""
        stack = self.stack
        if not self._is_weak or stack.average.count < POOLED_SCANS:
            return 0.0
        track, promise = self.searches.track(self.template)
        if track:
            self._align_along(track)
        return promise

    def _align_along(self, track: Track) -> None:
        stack = self.stack
        self._realign(self.searches.corrections_of(track, stack.history.track()[1]))
        if self.template:
            before, now = self.searches.corrections_of(track, stack.latest - np.array([1.0, 0.0])).imag
            self._start_following(self.template, now, now - before)

    def _seek_path_of_groups(self) -> None:
        """Aligns the run on a path through groups of scans, if that shows a line much better."""
        stack = self.stack
        if stack.average.count < 2 * _PATH_GROUPS or not self._is_weak:
            return
        segments = stack.segments()
        groups = segments.merged(ceil(len(segments.sizes) / _PATH_GROUPS))
        path = self.searches.path(groups)
        if not path or not path.is_visible(VISIBLE) or path.coherence() < 0.5:
            return
        times, shifts = segments.times, np.interp(segments.times, groups.times, np.unwrap(path.omega))
        shifts -= np.average(shifts, weights=segments.sizes)
        self._realign(field_corrections(shifts, stack.dead_time))
        if self.template:
            middle = len(times) // 2
            slope = (shifts[-1] - shifts[middle]) / (times[-1] - times[middle])
            self._start_following(self.template, shifts[-1], slope, 2 * path.rate)


def _is_visible(template: Template | None) -> bool:
    return bool(template and template.power >= VISIBLE)
