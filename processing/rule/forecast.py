"""How many more transients a goal needs, and the sentence that tells the user."""

from math import ceil

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.goal import Progress
from spinstop.processing.rule.options import BaseOptions
from spinstop.processing.rule.verdict import Forecast
from spinstop.processing.rule.wording import duration

# Stands for "never" in a count of transients.
_FAR = 10**12


def block_size(acquisition: BaseAcquisition, options: BaseOptions) -> int:
    """Transients between verdicts: the user's number, rounded up to whole phase cycles."""
    return ceil(options.block_size / acquisition.phase_cycle) * acquisition.phase_cycle


def forecast(
    progress: Progress, transients: int, sound: int, acquisition: BaseAcquisition, options: BaseOptions
) -> Forecast:
    """What is still needed, in whole blocks, after `transients` of which `sound` were averaged."""
    size, pace_s, more = block_size(acquisition, options), acquisition.repetition_s, 0
    if not progress.met:
        wanted = min(progress.growth * max(sound, 1), _FAR) - sound
        more = max(1, ceil(round(wanted, 6) / size)) * size
    total, most, limit_s = transients + more, options.max_transients, options.time_limit_s
    too_many = most is not None and total >= most + size
    too_long = limit_s is not None and pace_s is not None and total * pace_s > limit_s
    return Forecast(
        transients=more,
        time_s=None if pace_s is None else more * pace_s,
        at_least=progress.at_least and not progress.met,
        out_of_reach=not progress.met and (too_many or too_long),
    )


def still_needed(needed: Forecast, acquisition: BaseAcquisition) -> str:
    """The forecast as a sentence."""
    each = acquisition.scans_per_transient
    asides = [f"{needed.transients * each:,} scans"] * (each > 1)
    asides += [duration(needed.time_s)] if needed.time_s else []
    aside = f" ({', '.join(asides)})" if asides else ""
    return f"{_about(needed).capitalize()} {needed.transients:,} more transients{aside} are needed."


def out_of_reach(needed: Forecast, transients: int) -> str:
    """The warning that the run's limit comes before its goal."""
    total = transients + needed.transients
    return f"The goal looks out of reach: it needs {_about(needed)} {total:,} transients."


def _about(needed: Forecast) -> str:
    return "at least" if needed.at_least else "about"
