"""Sorts the scans of one run into sound and unusable ones."""

from collections import deque
from collections.abc import Callable
from itertools import count
from math import log
from typing import NamedTuple

import numpy as np

from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.screening.levels import NOISE, POWER, has_noise, levels_of, median, spectra_of
from spinstop.processing.rule.screening.noise_history import NoiseHistory
from spinstop.processing.rule.screening.rejections import FAILING_STREAK, Rejections
from spinstop.processing.rule.screening.steps import SIDE, Step, find_step
from spinstop.processing.types import ComplexArray, RealArray

# Sound scans of an unshielded Halbach scanner reach 3.8 times the median power.
_LOUD, _QUIET = log(5.0), log(0.05)
# The median spectral power of fewer values scatters too much to judge one scan by.
_FEWEST_VALUES = 64
# The receiver is trusted again after so many scans in a row at its old level.
_RECOVERY_SCANS = 4
_REMEMBERED_SCANS = 64
# The levels of a copy agree to this, even after single precision and the receiver phase have rounded it.
_COPY_TOLERANCE = 1e-4


class _Scan(NamedTuple):
    values: ComplexArray
    levels: RealArray
    number: int


class Screen:
    """Leaves out the scans of a receiver that is dead, stuck or at another gain, and spoiled scans.

    - A scan that is constant, or repeats an earlier one, comes from a receiver that is dead or stuck.
    - A scan whose power or noise is over 5 times the usual, or whose power is under a twentieth, is spoiled.
    - After a step of gain, scans are left out until the old level returns.

    Only sound scans set what is usual, so a lasting fault never becomes normal.

    Args:
        by_level: Whether to judge the scans' power and noise. If not, only `scan_fault` is asked.
        scan_fault: Says why a scan is unusable, for reasons that only its kind of experiment knows.
    """

    def __init__(
        self, by_level: bool = True, scan_fault: Callable[[ComplexArray], str | None] | None = None
    ) -> None:
        self.noise = NoiseHistory()
        self.numbers = np.empty(0, np.intp)
        """The places in the run, from 0, of the scans that `keep` or `release` gave last."""
        self._count = 0
        self._by_level, self._scan_fault = by_level, scan_fault
        self._rejections = Rejections()
        self._sound = np.empty((0, 2))
        """ln(power) and ln(noise) of the latest sound scans."""
        self._is_whole = True
        """They still start with the run's first sound scan."""
        self._seen: deque[RealArray] = deque(maxlen=_REMEMBERED_SCANS)
        self._held: list[_Scan] = []
        self._step: Step | None = None

    @property
    def rejected(self) -> int:
        """The scans that were left out so far."""
        return self._rejections.count

    def keep(self, block: ComplexArray) -> ComplexArray:
        """The sound scans among this block and those that were held back, in their order."""
        scans = list(map(_Scan, block, levels_of(block, spectra_of(block)), count(self._count)))
        self._count += len(block)
        kept: list[_Scan] = []
        for scan in scans:
            if fault := self._fault(scan):
                kept += self._sort_held()
                self._rejections.add(*fault)
            else:
                self._held.append(scan)
        kept += self._sort_held()
        self._held = [scan._replace(values=scan.values.copy()) for scan in self._held]
        is_whole = len(kept) == len(scans) and all(a is b for a, b in zip(kept, scans, strict=True))
        return self._passed(kept, block if is_whole else None)

    def release(self) -> ComplexArray:
        """At the end of a recording: the scans that are held back, unless they look like a step."""
        held, self._held = self._held, []
        if self._step or len(held) > 2:
            for _ in held:
                self._rejections.add("receiver_level", is_lasting=True)
            held = []
        return self._passed(self._accept(held))

    def failed(self) -> list[FailedCheck]:
        """A check for each fault that lasted. A few spoiled scans are normal, and fail none."""
        return [*self._rejections.failed(), *filter(None, [self.noise.failed()])]

    def failure(self, streak: int = FAILING_STREAK) -> str | None:
        """Why the run must end, if the latest `streak` scans were all unusable."""
        return self._rejections.failure(streak)

    def _passed(self, kept: list[_Scan], values: ComplexArray | None = None) -> ComplexArray:
        values = np.array([scan.values for scan in kept], complex) if values is None else values
        self.numbers = np.array([scan.number for scan in kept], np.intp)
        if kept:
            self.noise.add(values, np.array([scan.levels[NOISE] for scan in kept]))
        return values

    def _fault(self, scan: _Scan) -> tuple[str, str] | None:
        """The code and the detail of a fault that shows in this scan alone."""
        if self._scan_fault and (cause := self._scan_fault(scan.values)):
            return "scan_incomplete", cause
        if not self._by_level:
            return None
        if (scan.values == scan.values.flat[0]).all():
            return "receiver_dead", ""
        is_copy = bool(self._seen) and np.abs(self._seen - scan.levels).max(axis=1).min() < _COPY_TOLERANCE
        if is_copy and has_noise(scan.values):
            return "receiver_stuck", ""
        self._seen.append(scan.levels)
        return None

    def _sort_held(self) -> list[_Scan]:
        """The held scans that are now found sound. Those that cannot be judged yet stay held."""
        waiting, self._held = self._held, []
        kept: list[_Scan] = []
        while waiting:
            if self._step:
                waiting = self._await_recovery(waiting, self._step)
                continue
            levels = np.vstack([self._sound, *(scan.levels[:2] for scan in waiting)])
            step = find_step(levels, waiting[0].values.size, self._is_whole) if self._by_level else None
            if step is None:
                return kept + self._accept(waiting)
            sound_before = max(step.start - len(self._sound), 0)
            self._sound = self._sound[: step.start]
            kept += self._accept(waiting[:sound_before])
            waiting = waiting[sound_before:]
            if not step.is_certain:
                self._held = waiting
                break
            self._step = step
            self._reject_stepped(1, step)
            waiting = waiting[1:]
        return kept

    def _await_recovery(self, waiting: list[_Scan], step: Step) -> list[_Scan]:
        """Rejects scans until the old level returns, and gives those from then on."""
        first_good = 0
        for index, scan in enumerate(waiting):
            if step.holds_for(scan.levels):
                self._reject_stepped(index + 1 - first_good, step)
                first_good = index + 1
            elif index + 1 - first_good >= _RECOVERY_SCANS:
                self._step = None
                return waiting[first_good:]
        self._held = waiting[first_good:]
        return []

    def _reject_stepped(self, scans: int, step: Step) -> None:
        for _ in range(scans):
            self._rejections.add("receiver_level", _in_decibels(min(step.change, key=abs)))

    def _accept(self, scans: list[_Scan]) -> list[_Scan]:
        """Those of the scans that are not spoiled. The first scans of a run are judged among themselves."""
        if not scans:
            return []
        levels = np.array([scan.levels[:2] for scan in scans])
        known = self._sound[-SIDE:] if len(self._sound) >= 3 else np.vstack([self._sound, levels[:SIDE]])
        usual, kept = median(known), []
        latest = self._sound[-1] if len(self._sound) else usual
        for scan, own in zip(scans, levels, strict=True):
            # A signal that grows or decays leaves the usual level behind, but stays near the latest scan.
            rise, fall = own - np.maximum(usual, latest), own - np.minimum(usual, latest)
            is_loud = rise[POWER] > _LOUD or (rise[NOISE] > _LOUD and scan.values.size >= _FEWEST_VALUES)
            if self._by_level and len(known) >= 3 and (is_loud or fall[POWER] < _QUIET):
                self._rejections.add("receiver_level", _in_decibels(max(own - usual, key=abs)))
            else:
                self._rejections.end_streak()
                kept.append(scan)
                latest = own
        self._is_whole &= len(self._sound) + len(kept) <= _REMEMBERED_SCANS
        self._sound = np.vstack([self._sound, *(scan.levels[:2] for scan in kept)])[-_REMEMBERED_SCANS:]
        return kept


def _in_decibels(change: float) -> str:
    return f"{abs(10 * change / log(10)):.0f} dB {'louder' if change > 0 else 'quieter'}"
