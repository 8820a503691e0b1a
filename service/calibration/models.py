"""What `spinstop calibrate` gives."""

from typing import Literal

from spinstop.processing import Acquisition, Line, Options
from spinstop.processing.types import Model
from spinstop.simulator.noise import NoiseKind


class Spread(Model):
    """Of an estimate, over the runs that met the goal and found the line."""

    bias: float
    """The mean error."""
    scatter: float
    """The standard deviation."""


class Confidence(Model):
    """What the runs made of the weakest line. Spectra are in absorption, with its true height as 1."""

    line: Line
    """The truth."""
    frequency_error_hz: Spread
    width_error: Spread
    """As a share of the true width."""
    amplitude_error: Spread
    """As a share of the true amplitude."""
    frequency_hz: tuple[float, ...]
    truth: tuple[float, ...]
    mean: tuple[float, ...]
    deviation: tuple[float, ...]
    """The standard deviation about `mean`."""
    low: tuple[float, ...]
    """One run in twenty lies below this."""
    high: tuple[float, ...]
    """One run in twenty lies above this."""


class Row(Model):
    """The runs at one strength of the sample."""

    snr: float
    """Of the weakest wanted line in one scan. 0 is noise alone."""
    scale: float
    """The strength of the lines, over that of the sample as it was given."""
    met: int
    """The runs that met the goal within `max_transients`."""
    found: int
    """Those of them that reported the weakest line."""
    invented: int
    """Those of them that reported a line which is not there."""
    transients_50: int | None
    """Half of all runs had stopped by now. None if `max_transients` came first."""
    transients_90: int | None
    transients_95: int | None
    time_95_s: float | None
    """The time that `transients_95` take, where the repetition time is known."""
    transients: tuple[int | None, ...]
    """Where each run stopped. None if it did not."""
    confidence: Confidence | None
    """None unless at least two runs found the weakest line."""


class Calibration(Model):
    format_version: Literal[1] = 1
    version: str
    """The spinstop that made it."""
    sample: str
    acquisition: Acquisition
    noise: NoiseKind
    options: Options
    runs: int
    """In each row."""
    seed: int
    rows: tuple[Row, ...]
