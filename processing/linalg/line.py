"""One line of a spectrum."""

from spinstop.processing.types import Model


class Line(Model):
    """amplitude · exp(i·phase) · exp(2πi·frequency·t − π·width·t), with t = 0 at the first point."""

    frequency_hz: float
    width_hz: float
    amplitude: float
    phase_deg: float
    frequency_hz_se: float | None = None
    width_hz_se: float | None = None
    amplitude_se: float | None = None
    phase_deg_se: float | None = None
    ppm: float | None = None
    unresolved: bool = False
    """This entry may hold several lines, or cannot be told from a neighbour yet."""
    undamped: bool = False
    """It has shown no decay, so it may be a spur of the receiver. It meets no goal."""
