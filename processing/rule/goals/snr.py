"""The goal `snr`: the conventional rule, a signal-to-noise ratio of the plain spectrum."""

from typing import Annotated

from pydantic import Field

from spinstop.processing.rule.goal import Goal, GoalContext, Progress


def _judge(run: GoalContext, target: float) -> Progress:
    snr, is_certain = run.findings.results.snr, bool(run.findings.detections)
    why = f"the signal-to-noise ratio is {snr:.3g}, and {target:.3g} was asked for"
    if not is_certain and any(line.undamped for line in run.findings.results.lines):
        return Progress(False, "the only signal has shown no decay, and may be a spur", 2.0, at_least=True)
    if snr >= target and not is_certain:
        why += f" (no {run.findings.noun} is certain: the tallest point may be noise)"
    return Progress(snr >= target, why, (target / max(snr, 1e-3)) ** 2, at_least=not is_certain)


GOAL = Goal(
    "snr",
    "A signal-to-noise ratio is reached",
    _judge,
    "target_snr",
    Annotated[float, Field(gt=0, le=1e9)],
    "Goal `snr`: the signal-to-noise ratio to reach.",
)
