"""Keeps unusable scans out of the average, for every kind of experiment.

A scan is judged by its power alone. Power does not depend on the scan's phase, so the choice of scans cannot
make noise add up to a line.
"""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from math import log, sqrt

import numpy as np
from scipy import fft

from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.types import ComplexArray, RealArray

FAILING_STREAK = 32
"""A run fails after so many unusable scans in a row. Four blocks let a passing disturbance go by."""

# Sound scans of an unshielded Halbach scanner reach 3.8 times the median power.
_LOUD, _QUIET = log(5.0), log(0.05)
# The usual level is the median of so many sound scans: few enough to follow noise that rises by day.
_REFERENCE_SCANS = 16
_REMEMBERED_SCANS = 64
# A change of ln(power) under this much, 0.9 dB, is never taken for a step.
_LEAST_SLACK = 0.2
# The cumulative sum, in units of the slack, at which a step is declared: six scans of a large step.
_STEP_SUM = 12.0
# The receiver is trusted again after so many scans in a row at its usual level.
_RECOVERY_SCANS = 4
# The noise is read from the end of the record, where the signal has decayed. More points would add little.
_NOISE_POINTS = 2048

_KEPT_OUT = "They are left out of the average."
_FAULTS = {
    "receiver_dead": ("scans held no noise", "Check the receiver, its preamplifier and their cables."),
    "receiver_stuck": ("scans repeated an earlier scan", "Check that the console is still acquiring."),
    "receiver_level": (
        "scans were far louder or quieter than those before",
        "Check the receiver's gain, the preamplifier and the transmitter, and look for new interference.",
    ),
    "scan_incomplete": ("scans were incomplete", "Check the pulse program."),
}


@dataclass(frozen=True)
class _Scan:
    values: ComplexArray
    levels: RealArray
    """ln of its whole power, of its median spectral power, and of the same at the end of the record."""


class Screen:
    """Sorts the scans of one run into sound and unusable ones.

    - A scan that is constant, or repeats an earlier one, comes from a receiver that is dead or stuck.
    - A scan whose power or broadband noise is over 5 times the usual, or whose power is under a twentieth, is
      spoiled. Only sound scans set what is usual, so a lasting fault never becomes normal.
    - A smaller step of gain moves the power and the noise together. It is found by a cumulative sum (Page,
      Biometrika 41, 100, 1954). The scans from its possible start are held back until it is decided.

    Args:
        by_level: Whether to judge the scans' power. If not, only `scan_fault` is asked.
        scan_fault: Says why a scan is unusable, for reasons that only its kind of experiment knows.
    """

    def __init__(
        self, by_level: bool = True, scan_fault: Callable[[ComplexArray], str | None] | None = None
    ) -> None:
        self.rejected = 0
        self._by_level, self._scan_fault = by_level, scan_fault
        self._sound: deque[RealArray] = deque(maxlen=_REMEMBERED_SCANS)
        self._seen: deque[RealArray] = deque(maxlen=_REMEMBERED_SCANS)
        self._held: list[_Scan] = []
        self._sum = 0.0
        """The cumulative sum: positive for a step up, and negative for one down."""
        self._step = 0.0
        """The change of ln(power), while the level stays stepped."""
        self._streak: list[str] = []
        self._lasting: Counter[str] = Counter()
        self._detail: dict[str, str] = {}

    def keep(self, block: ComplexArray) -> ComplexArray:
        """The sound scans among this block and those that were held back, in their order."""
        scans = [_Scan(values, levels) for values, levels in zip(block, _levels(block), strict=True)]
        faults = [self._fault(scan) for scan in scans]
        first = self._first_levels([s.levels for s, fault in zip(scans, faults, strict=True) if not fault])
        kept: list[_Scan] = []
        for scan, fault in zip(scans, faults, strict=True):
            if fault:
                self._reject(fault)
            else:
                kept += self._judge(scan, np.array(self._sound) if first is None else first)
        self._held = [_Scan(scan.values.copy(), scan.levels) for scan in self._held]
        if len(kept) == len(scans) and all(one is other for one, other in zip(kept, scans, strict=True)):
            return block
        return np.array([scan.values for scan in kept]).reshape(-1, *block.shape[1:])

    def release(self) -> list[ComplexArray]:
        """At the end of a recording: the scans that are held back, unless they look like a step."""
        if self._step or abs(self._sum) > _STEP_SUM / 2:
            self._reject_held()
        return [scan.values for scan in self._accept_held()]

    def failed(self) -> list[FailedCheck]:
        """A check for each fault that lasted. A few spoiled scans are normal, and fail none."""
        checks = []
        for code, count in self._lasting.items():
            what, advice = _FAULTS[code]
            cause = f"{count:,} of the {what}{self._detail.get(code, '')}"
            checks.append(FailedCheck(code, cause, f"{_KEPT_OUT} {advice}"))
        return checks

    def failure(self, streak: int = FAILING_STREAK) -> str | None:
        """Why the run must end, if the latest `streak` scans were all unusable."""
        if len(self._streak) < streak:
            return None
        code = Counter(self._streak).most_common(1)[0][0]
        what, advice = _FAULTS[code]
        return f"The last {streak:,} {what}{self._detail.get(code, '')}. {advice}"

    def _fault(self, scan: _Scan) -> str | None:
        if self._scan_fault and (cause := self._scan_fault(scan.values)):
            self._detail["scan_incomplete"] = f": {cause}"
            return "scan_incomplete"
        if not self._by_level:
            return None
        if (scan.values == scan.values.flat[0]).all():
            return "receiver_dead"
        # The powers of a copy agree to rounding, even after the receiver phase has turned it.
        is_copy = bool(self._seen) and np.abs(np.array(self._seen) - scan.levels).max(axis=1).min() < 1e-7
        self._seen.append(scan.levels)
        return "receiver_stuck" if is_copy and _has_noise(scan.values) else None

    def _first_levels(self, levels: list[RealArray]) -> RealArray | None:
        """The levels by which the first block is judged: its own. It is None for later blocks."""
        if len(self._sound) >= 3 or not levels:
            return None
        known = np.array([*self._sound, *levels][:_REFERENCE_SCANS])
        # A receiver that dies after three scans must not set the usual level.
        return known[:3] if known[:3, 2].min() - np.median(known[:, 2]) > _LOUD else known

    def _judge(self, scan: _Scan, known: RealArray) -> list[_Scan]:
        """The scans that are found sound, now that this one has come."""
        if not self._by_level or len(known) < 3:
            self._held.append(scan)
            return self._accept_held()
        usual, size = _median(known[-_REFERENCE_SCANS:]), scan.values.size
        power, broadband, _ = scan.levels - usual
        # The median of a few values scatters too much to judge by.
        if not _QUIET <= power <= _LOUD or (broadband > _LOUD and size >= 64):
            self._reject("receiver_level", power)
            return []
        change, slack = _gain_change(scan.levels - usual), _slack(known, size)
        self._held.append(scan)
        if self._step:
            if change / self._step > 0.5:
                self._reject_held()
            return self._accept_held() if len(self._held) >= _RECOVERY_SCANS else []
        sign = np.sign(self._sum or change)
        self._sum = sign * max(abs(self._sum) + min(sign * change / slack, 3.0) - 1, 0.0)
        if not self._sum:
            return self._accept_held()
        if abs(self._sum) < _STEP_SUM and len(self._held) < _REFERENCE_SCANS:
            return []
        # Noise that rises steadily also builds up the sum, but it makes no jump where the sum began.
        after = np.array([each.levels for each in self._held])
        if abs(_gain_change(_median(after[:6]) - _median(known[-8:]))) < 1.75 * slack:
            return self._accept_held()
        self._step = _gain_change(_median(after) - usual)
        self._reject_held()
        return []

    def _accept_held(self) -> list[_Scan]:
        held, self._held, self._sum = self._held, [], 0.0
        if held:
            self._step, self._streak = 0.0, []
            self._sound.extend(scan.levels for scan in held)
        return held

    def _reject_held(self) -> None:
        held, self._held = self._held, []
        for _ in held:
            self._reject("receiver_level", self._step)

    def _reject(self, code: str, change: float = 0.0) -> None:
        self.rejected += 1
        self._streak = [*self._streak[-FAILING_STREAK:], code]
        if code != "receiver_level":
            self._lasting[code] += 1
        elif len(self._streak) >= _REFERENCE_SCANS // 2:
            self._lasting[code] += len(self._streak) if len(self._streak) == _REFERENCE_SCANS // 2 else 1
            if change:
                self._detail[code] = f" ({10 * change / log(10):+.0f} dB)"


def _levels(block: ComplexArray) -> RealArray:
    """`_Scan.levels` for each scan."""
    flat = block.reshape(len(block), -1)
    whole = _power(fft.fft(block, axis=-1)).reshape(flat.shape)
    end = _power(fft.fft(flat[:, -min(flat.shape[1] // 2 + 1, _NOISE_POINTS) :]))
    mean = whole.mean(axis=1)
    levels = np.stack([mean, _median(whole.T), _median(end.T)], axis=1)
    return np.log(levels + 1e-24 * mean[:, None] + 1e-300)


def _power(spectra: ComplexArray) -> RealArray:
    return spectra.real**2 + spectra.imag**2


def _median(values: RealArray) -> RealArray:
    """Along the first axis. For an even count it is the upper of the middle two, which is quicker to find."""
    return np.partition(values, len(values) // 2, axis=0)[len(values) // 2]


def _gain_change(changes: RealArray) -> float:
    """The change of level that the whole power and the noise have in common."""
    power, noise = float(changes[0]), float(changes[2])
    return min(power, noise, key=abs) if power * noise > 0 else 0.0


def _slack(known: RealArray, size: int) -> float:
    """1.5 standard deviations of ln(power): as measured, and no less than Gaussian noise gives."""
    measured = float(_median(np.abs(np.diff(known[:, 0])))) / 0.954
    return max(_LEAST_SLACK, 1.5 * measured, 1.5 * sqrt(2 / size))


def _has_noise(scan: ComplexArray) -> bool:
    """A calculated signal has no noise, and is rightly the same in every scan."""
    end = scan.ravel()[-(scan.size // 2) :]
    floor = np.quantile(_power(fft.fft(end * np.blackman(len(end)))), 0.25)
    return bool(floor > 1e-11 * np.vdot(scan, scan).real)
