"""Numbers as people write them, for the terminal and the report."""

import math

from spinstop.processing import Acquisition

_HIGH_FIELD_MHZ = 20
_WIDEST_PPM = 2000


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
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def figures(value: float, count: int) -> str:
    """To so many significant figures, and with no exponent even at the megahertz of ESR."""
    return f"{float(f'{value:.{count}g}'):z,.15g}"


def ratio(value: float) -> str:
    return f"{value:,.{int(value < 100)}f}"


def reads_in_ppm(acquisition: Acquisition) -> bool:
    """Not at low field with no reference, and not for ESR."""
    referenced = bool(acquisition.carrier_ppm) or acquisition.spectrometer_mhz >= _HIGH_FIELD_MHZ
    return referenced and 1 / acquisition.dwell_s / acquisition.spectrometer_mhz < _WIDEST_PPM


def hiding(amplitude: float, width_hz: float | None) -> str:
    width = f" {figures(width_hz, 3)} Hz wide" if width_hz else ""
    return f"A line{width} could still be hiding below an amplitude of {figures(amplitude, 3)}."


def sentence_at_end(sentence: str) -> str:
    """The last verdict's "Go on" would mislead under the heading of a run that is over."""
    return sentence.replace("Go on: ", "Goal not met: ", 1)
