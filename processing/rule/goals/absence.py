"""The goal `absence`: a line of a given amplitude is either seen or ruled out."""

from typing import Annotated

from pydantic import Field

from spinstop.processing.rule.goal import Goal, GoalContext, Progress
from spinstop.processing.rule.requirements import found

# The sentence names the noisiest place if a line could be this much larger there than elsewhere.
_NOTABLY_NOISY = 1.5


def _judge(run: GoalContext, target: float) -> Progress:
    findings, results = run.findings, run.findings.results
    if any(each.largest_amplitude >= target for each in findings.detections):
        return Progress(True, f"a signal is present: {found(findings, run.bands)}", finding="present")
    usual = results.hidden_amplitude
    if usual is None:
        return Progress(False, findings.lacking or "no detection limit can be given yet", 2.0, at_least=True)
    sought, hidden = findings.sought or f"a {findings.noun}", results.noisiest_hidden_amplitude or usual
    if hidden > target:
        place = ""
        if results.noisiest_hz is not None and hidden > _NOTABLY_NOISY * usual:
            place = f" in the strong noise at {run.bands.position(results.noisiest_hz)}"
        why = f"{sought} of amplitude {hidden:.3g} could still be hiding{place}"
        return Progress(False, f"{why}, and {target:.3g} must be ruled out", (hidden / target) ** 2)
    why = f"{sought} of amplitude {target:.3g} would have been seen by now, and was not"
    if findings.detections:
        why = f"{why}, but a weaker signal is present: {found(findings, run.bands)}"
        return Progress(True, why, finding="present", note=findings.absence_covers)
    return Progress(True, why, finding="absent", note=findings.absence_covers)


GOAL = Goal(
    "absence",
    "A signal is seen or ruled out",
    _judge,
    "absent_amplitude",
    Annotated[float, Field(ge=1e-30, le=1e30)],
    "Goal `absence`: the amplitude, in one transient, of the line that must not be missed.",
)
