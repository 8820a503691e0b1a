"""A result in a few words: its answers, what was found, and what the user must be warned of."""

from typing import NamedTuple

from spinstop.processing import Acquisition, Options, Verdict
from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.presentation import Quantity
from spinstop.service.models import Run
from spinstop.service.present.words import counted, ratio, with_error

# The unit of a time in seconds changes to milliseconds under this.
_SHORT_S = 0.1


class Figure(NamedTuple):
    """One of the values that head the page and the report."""

    name: str
    value: str
    note: str = ""
    is_answer: bool = False
    """It is a value that the user asked for, and is shown before the others."""


class Notice(NamedTuple):
    heading: str
    text: str
    tone: str


def answers(result: Verdict, acquisition: Acquisition) -> list[Quantity]:
    """The values that the user asked for, as far as they are known."""
    return [each for read in KINDS[acquisition.kind].presentation.answers for each in read(result)]


def quantity_text(quantity: Quantity) -> str:
    """The value with its error and its unit: "40.1 ± 0.6 %"."""
    unit, factor = ("ms", 1e3) if quantity.unit == "s" and quantity.value < _SHORT_S else (quantity.unit, 1)
    return f"{with_error(factor * quantity.value, factor * (quantity.error or 0))} {unit}".rstrip()


def found(result: Verdict, acquisition: Acquisition) -> str:
    """What stands over the noise: "T2 0.50 ± 0.02 s", "3 lines", or an empty string.

    A percentage keeps its note, which says what it is a share of.
    """
    if known := answers(result, acquisition):
        return ", ".join(
            f"{each.name} {quantity_text(each)} {each.note * (each.unit == '%')}".rstrip() for each in known
        )
    for table in KINDS[acquisition.kind].presentation.tables:
        if table.numbered and (records := table.records(result)):
            return counted(len(records), table.numbered.lower())
    return ""


def no_signal(options: Options) -> str:
    """The words for a result with nothing in it. They claim nothing of bands that were not searched."""
    if options.windows_hz or options.windows_ppm:
        return "no signal in the windows"
    return (
        "no signal outside the excluded bands" if options.exclude_hz or options.exclude_ppm else "no signal"
    )


def signal_to_noise(result: Verdict, acquisition: Acquisition | None) -> str:
    """The ratio as text. It is empty while nothing is found, as the tallest point is then one of noise."""
    return ratio(result.snr) if result.snr and acquisition and found(result, acquisition) else ""


def summary(run: Run) -> str:
    """The result for a row of the history, once there is one: "2 lines, S/N 14.2; 1 failed check"."""
    if not (run.block and run.acquisition):
        return ""
    text, snr = found(run, run.acquisition) or no_signal(run.settings), signal_to_noise(run, run.acquisition)
    if snr and not answers(run, run.acquisition):
        text += f", S/N {snr}"
    return "; ".join(filter(None, (text, failed_checks(run))))


def failed_checks(result: Verdict) -> str:
    """How many checks failed, or an empty string."""
    return counted(len(result.failed_checks), "failed check") if result.failed_checks else ""


def notices(result: Verdict) -> list[Notice]:
    """The cause of a failure, the failed checks and the other warnings. A `Run` or a `Result` will do too."""
    error, set_aside = getattr(result, "error", None), getattr(result, "set_aside", 0)
    checks = len(result.failed_checks)
    listed = [Notice("", error, "bad")] if error and error not in result.sentence else []
    listed += [Notice("Failed check", text, "bad") for text in result.warnings[:checks]]
    listed += [Notice("Warning", text, "warn") for text in result.warnings[checks:]]
    if set_aside:
        text = f"{counted(set_aside, 'transient')} set aside for NaN, infinity or the wrong shape."
        listed.append(Notice("Warning", text, "warn"))
    return listed


def run_name(run: Run) -> str:
    return run.label or run.settings.sample or run.id
