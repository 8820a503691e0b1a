"""The assumptions behind a T1, and what the user is told when the data contradict one."""

from collections.abc import Iterator

import numpy as np

from spinstop.processing.recovery.curve import Delays, T1Fit
from spinstop.processing.rule.checks.course import find_change
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.passes.alignment import PHASE_ADVICE
from spinstop.processing.rule.wording import percent
from spinstop.processing.types import RealArray

# Equal parts of two T1 values a factor 2 apart leave an rms misfit of 0.5 % of the rise. Less is put down to
# the pulses, and only widens the error.
_TOLERATED_MISFIT = 0.004
_TOLERATED_SHAPE_CHANGE = 0.05
# A check on the delays fails only once T1 lies this many standard errors beyond its limit.
_SURE = 3.0
# Where the second delay comes this many T1 after the first, only 5 % of the rise is left to fit.
_LONGEST_FIRST_STEP = 3.0
# The goal is withheld this factor beyond either limit, where a flaw of 0.5 % in one height moves T1 by 10 %.
_HOPELESS = 2.0
# T1 of water changes by about this share for each kelvin. Less goes unmentioned.
_LEAST_CHANGE = 0.02

ROW_PHASE = FailedCheck(
    "row_phase",
    "the phase jumps from delay to delay",
    f"Each FID was turned back, and its sign taken from the recovery curve. {PHASE_ADVICE}",
)


def check_fit(fit: T1Fit, shape_change: float, line: str, needs_t1: bool) -> Iterator[FailedCheck]:
    """The checks that one line fails.

    Args:
        fit: Its recovery curve.
        shape_change: See `Heights`.
        line: What a sentence calls it: "the line at 420 Hz".
        needs_t1: The goal rests on T1, and is withheld where that would be wrong.
    """
    if check := _check_delays(fit, line, needs_t1):
        yield check
    if fit.misfit > _TOLERATED_MISFIT:
        yield FailedCheck(
            "not_exponential",
            f"one exponential does not fit the recovery of {line}",
            f"The heights miss the curve by {percent(fit.misfit)} of its rise, so T1 is only an "
            "average. Choose one line with a window, or check the 90° pulse, the list of delays and the "
            "sample's temperature.",
            needs_t1,
        )
    if shape_change > _TOLERATED_SHAPE_CHANGE:
        yield FailedCheck(
            "shape_changes",
            f"{line} moves or changes its shape from delay to delay",
            "T1 may be off by more than its error. Leave alignment on, and let the magnet settle.",
            needs_t1,
        )


def changing_t1(course: RealArray, line: str) -> FailedCheck | None:
    """The check that fails if T1 changes during the run.

    Args:
        course: ln(T1), less a constant, in consecutive parts of the run.
        line: What a sentence calls the line.
    """
    if not (change := find_change(course)):
        return None
    first, last = change.smoothed(course)[0][[0, -1]]
    if abs(last - first) < _LEAST_CHANGE:
        return None
    return FailedCheck(
        "t1_changed",
        f"T1 of {line} {'rose' if last > first else 'fell'} by about {100 * abs(last - first):.0f} % during "
        "the run",
        "The result is its mean. Let the sample reach the magnet's temperature, and start with a dummy pass.",
    )


def no_recovery(delays: Delays, place: str) -> FailedCheck:
    """For a line that has the same height at every delay."""
    return FailedCheck(
        "delays_miss_t1",
        f"the line at {place} does not change with the delay",
        f"Its T1 lies far outside the delays of {_time(delays.shortest_s)} to {_time(delays.values_s.max())}"
        ", or the first pulse does nothing. Widen the range of delays, and check that pulse.",
        withholds_goal=True,
    )


def t1_range(delays: Delays) -> str:
    """The sentence that says which lines the goal `absence` rules out."""
    trials_s = delays.trial_t1_s()
    return f"Its T1 is taken to lie between {_time(trials_s[0])} and {_time(trials_s[-1])}."


def different_t1(place: str) -> FailedCheck:
    """For a spectrum without windows whose lines recover at different rates."""
    return FailedCheck(
        "several_t1",
        "the lines differ in T1",
        f"The result is that of the strongest, at {place}, and the table lists the others. "
        "Choose a line with a window.",
    )


def _check_delays(fit: T1Fit, line: str, needs_t1: bool) -> FailedCheck | None:
    delays, t1_s = fit.curve.delays, fit.curve.t1_s
    shortest_s, longest_s = delays.first_step_s / _LONGEST_FIRST_STEP, delays.span_s
    beyond = max(t1_s / longest_s, shortest_s / t1_s)
    if beyond <= 1:
        return None
    limit = np.log([t1_s, longest_s if t1_s > longest_s else shortest_s])
    best, at_limit = delays.misfits(fit.heights, 1 / fit.errors**2, limit)
    if at_limit - best < _SURE**2:
        return None
    if t1_s > longest_s:
        cause = f"the delays are too short to fix T1 of {line}"
        advice = f"It is still rising at {_time(delays.values_s.max())}. Go on to five times T1"
    else:
        cause = f"the delays are too long to fix T1 of {line}"
        advice = "It has recovered by the second delay. Start at a tenth of T1"
    guess = f", which is about {_time(t1_s)}." if fit.relative_error < 0.5 else "."
    return FailedCheck("delays_miss_t1", cause, advice + guess, needs_t1 and beyond > _HOPELESS)


def _time(seconds: float) -> str:
    return f"{seconds:,.3g} s" if seconds >= 1 or not seconds else f"{1e3 * seconds:.3g} ms"
