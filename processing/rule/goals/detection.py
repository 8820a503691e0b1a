"""The goal `gap`: the lines that were asked for are found, and confirmed by further transients."""

from spinstop.processing.rule.confirmation import CONFIRMATION
from spinstop.processing.rule.goal import Goal, GoalContext, Progress
from spinstop.processing.rule.requirements import found


def _judge(run: GoalContext, target: None) -> Progress:
    if run.missing:
        return Progress(False, run.missing.why, run.missing.growth, run.missing.at_least)
    what = found(run.findings, run.bands)
    if lack := run.unconfirmed():
        return Progress(False, f"{what}, but {lack}", CONFIRMATION)
    rate = f"{100 * run.options.false_stop_rate:.2g} %"
    return Progress(True, what, note=f"Noise alone does that in under {rate} of runs.")


GOAL = Goal("gap", "The signal is detected", _judge)
