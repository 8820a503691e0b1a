"""What the analysis says after a block."""

from typing import Literal

from spinstop.processing.linalg.line import Line
from spinstop.processing.types import Model


class Results(Model):
    """What has been measured so far, whatever the goal. A kind of experiment adds its own in a subclass."""

    snr: float = 0.0
    """Tallest point of the averaged, undenoised spectrum over the noise's standard deviation."""
    lines: tuple[Line, ...] = ()
    evidence: float = 0.0
    """−ln of the chance that noise gives what the goal is waiting for, at one place and in one analysis."""
    evidence_threshold: float = 0.0
    """The evidence needed at this block to hold the run's false-stop rate."""
    hidden_amplitude: float | None = None
    """A line weaker than this could still be hiding; a stronger one would have been seen."""
    hidden_width_hz: float | None = None
    """The line width for which `hidden_amplitude` holds."""
    noisiest_hz: float | None = None
    """FID: `hidden_amplitude` leaves out the noisiest 2 % of the searched band. This is its worst place."""
    noisiest_hidden_amplitude: float | None = None
    """What could be hiding there. The goal `absence` waits for this one."""
    drift_hz: float = 0.0
    """The frequency correction of the latest scan."""
    drift_deg: float = 0.0
    """The phase correction of the latest scan."""
    drift_hz_per_transient: float | None = None
    """How fast the lines have been moving lately. It is null until there is a line to follow."""
    resonance_hz: float | None = None
    """Where the strongest resonance is in the latest scan, from `spectrometer_mhz`. Null until one shows."""


class Forecast(Model):
    """What is still needed to meet the goal."""

    transients: int
    time_s: float | None = None
    at_least: bool = False
    """Nothing has shown itself yet, so this is a lower bound."""
    out_of_reach: bool = False
    """The run's limit on transients or time comes first."""
    sentence: str = ""
    """The part of the verdict's sentence that gives the forecast, if there is one."""


class BaseVerdict(Results):
    """The answer after one block."""

    block: int = 0
    """Counted from 1."""
    transients: int = 0
    rejected: int = 0
    """Unusable scans left out of the average. They count in `transients` and stay in the store."""
    failed_checks: tuple[str, ...] = ()
    """A short stable code for each assumption that the data contradict."""
    warnings: tuple[str, ...] = ()
    """A sentence for each failed check, in the same order, and then any other remarks."""
    goal_met: bool = False
    finding: Literal["present", "absent"] | None = None
    """The answer to the goal `absence`, once it is met."""
    failure: str | None = None
    """Why the run cannot go on. The result is that of the sound scans."""
    goal_met_at: int | None = None
    """The transients at which the goal was first met."""
    stop: bool = False
    """Acquisition should end: the goal is met and more than advice was asked for, or there is a `failure`."""
    sentence: str = ""
    """Why the run goes on or stops."""
    forecast: Forecast | None = None
