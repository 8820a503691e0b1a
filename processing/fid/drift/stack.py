"""The scans of a run as they are now aligned, and enough of them as recorded to align them differently."""

import numpy as np
from numpy.typing import NDArray

from spinstop.processing.fid.average import Average, batches
from spinstop.processing.fid.drift.corrections import corrected, phasors
from spinstop.processing.fid.drift.cycles import SHORT_CYCLES, phases_of
from spinstop.processing.fid.drift.history import CycleHistory, History, Segments
from spinstop.processing.fid.drift.receiver import RINGING_FIT, Receiver
from spinstop.processing.fid.drift.record import Record
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.types import ComplexArray, RealArray

# A history by the steps of a cycle has a quarter of the segments. Fewer than this would blur a drift.
_FEWEST_CYCLE_SEGMENTS = 16


class Stack:
    """Its memory does not grow with the run.

    A scan that needs no correction goes into the average untouched. Any other first loses the receiver's
    offset, spurs and ringing. The last two are put back after the shift, so that they stay what they were.
    """

    def __init__(self, acquisition: BaseAcquisition) -> None:
        self._acquisition = acquisition
        self.dead_time = acquisition.dead_time_s / acquisition.dwell_s
        """From the pulse to the first point, in points."""
        self.receiver = Receiver(acquisition.points)
        self.average = Average(acquisition)
        """It is made anew whenever the scans are aligned afresh, as are `history` and `record`."""
        self.rebuilds = 0
        """So often that has happened."""
        self.history = History(acquisition.points)
        segments = self.history.capacity // 8 * 2
        self.cycle_history = (
            CycleHistory(acquisition.points, segments) if segments >= _FEWEST_CYCLE_SEGMENTS else None
        )
        """It is given up once a scan has been shifted."""
        self.record = Record()
        self._smear: ComplexArray = np.zeros(min(RINGING_FIT, acquisition.points), complex)
        """The sum of the phasors that were taken out of the scans, over the points that may ring."""
        self.cycle = 0
        """The phase cycle that is being undone, as an index of `CYCLES`."""
        self.early: list[ComplexArray] = []
        """All scans as they were recorded. It is emptied for good once there are too many."""
        self.numbers: NDArray[np.intp] = np.zeros(0, np.intp)
        """Their transient numbers."""
        self.first = self.latest = 0
        """The transient numbers of the first scan and of the latest."""

    @property
    def is_untouched(self) -> bool:
        return not (self.cycle or self.record.has_moved)

    def add(self, scans: ComplexArray, numbers: NDArray[np.intp], corrections: ComplexArray) -> None:
        """Takes consecutive scans as they were recorded, their transient numbers, and their corrections."""
        if not self.average.count:
            self.first = int(numbers[0])
        self.latest = int(numbers[-1])
        self.receiver.add(scans, numbers)
        if self.record.has_moved:
            self.cycle_history = None
        elif self.cycle_history:
            self.cycle_history.add(scans, numbers)
        if self.average.count + len(scans) <= self.history.capacity:
            self.early.extend(scans.copy())
            self.numbers = np.append(self.numbers, numbers)
        else:
            self.early = []
        self._store(scans, numbers, corrections)

    def measure_receiver(self) -> None:
        """Brings `receiver` up to date."""
        smear = np.divide(self._smear, self.average.count) if self.record.has_moved else None
        self.receiver.update(self.average.mean, smear)

    def uncycled(self, scans: ComplexArray, numbers: NDArray[np.intp]) -> ComplexArray:
        """Recorded scans without the receiver's share, and with the phase cycle undone."""
        scans = self.receiver.removed(scans, numbers)
        return scans * np.exp(-1j * phases_of(self.cycle, numbers))[:, None] if self.cycle else scans

    def signal(self) -> ComplexArray:
        """The average without the receiver's share."""
        return self.receiver.sample_only(self.average.mean)

    def fractions(self, times: RealArray) -> RealArray:
        """Transient numbers as fractions of the run so far."""
        return (times - self.first) / max(self.latest - self.first, 1)

    def segments(self) -> Segments:
        """The run as `uncycled` gives it, with zeros where the receiver rings."""
        segments = self._segments()
        segments.sums[:, : self.receiver.ringing] = 0
        return segments

    def segments_without(self, cycle: int) -> Segments:
        """What `segments` would give if one of the `SHORT_CYCLES` were undone. It needs `cycle_history`."""
        segments = self._uncycled_history(cycle)
        segments.sums[:, : self.receiver.ringing] = 0
        return segments

    def realign(self, corrections: ComplexArray) -> None:
        """Builds the average again, with one correction for each of `segments`."""
        if self.early:
            self._clear()
            for batch in batches(len(self.early), self._acquisition.points):
                self._store(np.array(self.early[batch]), self.numbers[batch], corrections[batch])
        else:
            segments = self._segments().aligned(corrections)
            self._replace(segments, self.record.realigned(segments))

    def undo_cycle(self, cycle: int) -> None:
        """Builds the average again with this phase cycle undone, or none. No scan may have been shifted."""
        self.cycle, count = cycle, self.average.count
        if self.early:
            self.realign(np.zeros(count, complex))
            return
        record = Record()
        record.add(np.zeros(count, complex), phases_of(cycle, np.arange(count)))
        if self.cycle_history and cycle in SHORT_CYCLES:
            self._replace(self._uncycled_history(cycle), record)
            return
        # The signal has cancelled in the history, but not in the receiver's sums over each step of the cycle.
        steps, sizes = np.flatnonzero(self.receiver.sizes), self.receiver.sizes[self.receiver.sizes > 0]
        sums = self.uncycled(self.receiver.means()[steps], steps) * sizes[:, None]
        times = (self.first + self.latest) / 2 + steps - steps.mean()
        self._replace(Segments(sums, sizes, times, np.zeros(len(steps), complex)), record)

    def _uncycled_history(self, cycle: int) -> Segments:
        assert self.cycle_history
        steps = np.arange(4)
        background = -self.receiver.removed(np.zeros((4, self._acquisition.points), complex), steps)
        return self.cycle_history.segments(phases_of(cycle, steps), background)

    def _store(self, scans: ComplexArray, numbers: NDArray[np.intp], corrections: ComplexArray) -> None:
        if self.cycle or corrections.any():
            scans = corrected(self.uncycled(scans, numbers), corrections) + self.receiver.pickup
        self.average.add(scans)
        self.history.add(Segments(scans, np.ones(len(scans)), numbers.astype(float), corrections))
        self.record.add(corrections, cycle := phases_of(self.cycle, numbers))
        self._add_smear(corrections, np.exp(1j * cycle))

    def _add_smear(self, corrections: ComplexArray, weights: ComplexArray | RealArray) -> None:
        self._smear += weights * np.exp(1j * corrections.real) @ phasors(corrections.imag, len(self._smear))

    def _segments(self) -> Segments:
        if count := len(self.early):
            sums = self.uncycled(np.array(self.early), self.numbers)
            return Segments(sums, np.ones(count), self.numbers.astype(float), np.zeros(count, complex))
        segments = self.history.segments()
        is_untouched = (segments.corrections == 0) & (not self.cycle)
        offset, pickup = self.receiver.offset, self.receiver.pickup
        if offset or pickup.any():
            for values, size, has_offset in zip(segments.sums, segments.sizes, is_untouched, strict=True):
                values -= size * (pickup + offset * has_offset)
        return segments.as_recorded()

    def _clear(self) -> None:
        self.average, self.history = Average(self._acquisition), History(self._acquisition.points)
        self.record, self._smear = Record(), np.zeros_like(self._smear)
        self.rebuilds += 1

    def _replace(self, segments: Segments, record: Record) -> None:
        self._clear()
        for batch in batches(*segments.sums.shape):
            segments.sums[batch] += np.outer(segments.sizes[batch], self.receiver.pickup)
            self.average.add(segments.sums[batch] / segments.sizes[batch, None], segments.sizes[batch])
        self.history.add(segments)
        self.record = record
        # A phase cycle that is being undone cancels the lines in the plain sum.
        self._add_smear(segments.corrections, segments.sizes * (not self.cycle))
