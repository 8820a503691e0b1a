"""The time column of a table: its unit, and whether its steps are even, uneven on purpose, or faulty."""

from dataclasses import dataclass

import numpy as np

from spinstop.drivers.formats.recording import FormatError
from spinstop.processing.types import RealArray

UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}

# A step under this is taken for seconds. In milliseconds it would be under 5 µs, which few files have.
_SURELY_SECONDS = 0.005
# Rounding may move a time by this share of a step. A missing row moves some time by half a step or more.
_ROUNDING = 0.3


@dataclass(frozen=True)
class TimeColumn:
    """Finite times, in the file's own unit."""

    times: RealArray
    unit_s: float | None
    """The seconds in that unit, where a heading, the format or the user gives it."""

    @property
    def first(self) -> float:
        return float(self.times[0])

    @property
    def step(self) -> float:
        """The mean step."""
        return float(self.times[-1] - self.times[0]) / max(len(self.times) - 1, 1)

    @property
    def is_even(self) -> bool:
        return is_even(self.times)

    @property
    def is_coarsely_rounded(self) -> bool:
        """Even times that were rounded to about a step have two sizes of step, and stay near a line."""
        steps = np.diff(self.times)
        if self.is_even or self.step <= 0 or steps.min() < 0:
            return False
        shortest, last_digit = np.isclose(steps, steps.min(), atol=1e-3 * self.step), np.ptp(steps)
        if not (shortest | np.isclose(steps, steps.max())).all() or not 0.05 < shortest.mean() < 0.95:
            return False
        return bool(len(steps) > 40 and _distance_from_even(self.times) <= 1.01 * last_digit)

    def check_rows(self, flag: str) -> None:
        """Raises FormatError if a row is missing, repeated or out of place, or if the times are too coarse.

        Steps that change on purpose, as those of some echo trains do, pass. `flag` is what gives the step.
        """
        if self.is_even:
            return
        if self.is_coarsely_rounded:
            raise FormatError(f"its times are rounded too coarsely to give their step: add {flag} SECONDS")
        steps = np.diff(self.times)
        if not len(steps):
            raise FormatError("its table has only one row")
        if (steps <= 0).any():
            row = int((steps <= 0).argmax()) + 2
            raise FormatError(
                f"the time does not rise in row {row:,} of its table: a row is repeated or out of place"
            )
        usual = np.median(steps)
        odd = np.flatnonzero(np.abs(steps / usual - 1) > 2 * _ROUNDING)
        is_rest_even = (
            np.ptp(np.delete(steps, odd)) <= 2 * _ROUNDING * usual if len(odd) < len(steps) else False
        )
        if 0 < len(odd) <= max(len(steps) // 10, 1) and is_rest_even and (np.diff(odd) > 1).all():
            before, after = self.times[odd[0] : odd[0] + 2]
            raise FormatError(
                f"a row is missing or out of place: its times go in steps of {usual:.6g}, but from "
                f"{before:.6g} to {after:.6g} after row {odd[0] + 1:,} of its table"
            )

    def seconds(self, otherwise: str = "") -> RealArray:
        """The times in seconds. Where the unit is in doubt, the FormatError also offers `otherwise`."""
        shortest = self.step if self.is_even else np.abs(np.diff(self.times)).min(initial=np.inf)
        if self.unit_s is None and shortest >= _SURELY_SECONDS:
            raise FormatError(
                f"its time column, with a step of {shortest:.6g}, has no unit: add --time-unit s, ms or us"
                + f", or {otherwise}" * bool(otherwise)
            )
        return self.times * (self.unit_s or 1)

    def first_and_step_s(self, flag: str) -> tuple[float, float]:
        """The first time and the step of an even column. `flag` is the user's other way to give the step."""
        in_seconds = TimeColumn(self.seconds(f"{flag} SECONDS"), 1.0)
        return max(float(f"{in_seconds.first:.12g}"), 0.0), float(f"{in_seconds.step:.12g}")


def is_even(times: RealArray) -> bool:
    """Whether the `times` rise evenly, within what rounding to six figures or to well under a step can do."""
    if len(times) < 2 or not np.isfinite(times).all() or times[-1] <= times[0]:
        return False
    step = (times[-1] - times[0]) / (len(times) - 1)
    return bool(_distance_from_even(times) <= _ROUNDING * step + 1e-5 * abs(times[-1]))


def _distance_from_even(times: RealArray) -> float:
    return float(np.abs(times - np.linspace(times[0], times[-1], len(times))).max())
