"""Numbers as people write them."""

import math

from spinstop.processing import Verdict

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def with_error(value: float | None, error: float | None) -> str:
    """`value ± error`, both rounded to the error's second figure."""
    if value is None:
        return ""
    if not error or not math.isfinite(error):
        return f"{value:.6g}"
    exponent = math.floor(math.log10(max(abs(value), error)))
    if not -4 <= exponent <= 5:
        scale = 10.0 ** max(exponent, -300)
        return f"({_rounded(value / scale, error / scale)})e{max(exponent, -300)}"
    return _rounded(value, error)


def _rounded(value: float, error: float) -> str:
    places = min(1 - int(f"{error:.1e}".partition("e")[2]), 9)
    return " ± ".join(f"{round(number, places):z.{max(places, 0)}f}" for number in (value, error))


def counted(number: int, noun: str) -> str:
    """A number with its noun: "0 transients", "1 transient"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def figures(value: float, count: int) -> str:
    """The value to `count` significant figures, with no exponent even at the megahertz of ESR."""
    return f"{float(f'{value:.{count}g}'):z,.15g}"


def ratio(value: float) -> str:
    """A signal-to-noise ratio, with one decimal under 100."""
    return f"{value:,.{int(value < 100)}f}"


def with_power_of_ten(number: str) -> str:
    """Writes "(4.59 ± 0.03)e6" with a raised exponent, which a terminal may lack."""
    mantissa, _, exponent = number.partition("e")
    return f"{mantissa} × 10{str(int(exponent)).translate(_RAISED)}" if exponent else number


def time_unit(longest_s: float) -> tuple[str, float]:
    """The name of the unit that suits an axis of this length, and its size in seconds."""
    units = (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6))
    return next((unit for unit in units if longest_s >= 2 * unit[1]), ("ns", 1e-9))


def sentence_at_end(verdict: Verdict, reason: str | None) -> str:
    """The last verdict of a run that is over, where "Go on" would mislead. static/status.js does the same.

    Where the data have ended with nothing promising, a bound on further transients tells the reader nothing.
    """
    sentence, forecast = verdict.sentence.replace("Go on: ", "Goal not met: ", 1), verdict.forecast
    if reason == "source_ended" and forecast and forecast.at_least and forecast.sentence:
        return sentence.replace(f" {forecast.sentence}", "")
    return sentence
