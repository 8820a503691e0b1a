"""The check that drifting lines stay in the band of the pulse and of the receiver."""

from collections.abc import Iterator

import numpy as np

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.options import BaseOptions
from spinstop.processing.rule.wording import duration
from spinstop.processing.types import RealArray

FLAT_SHARE = 0.8
"""A receiver's filter is flat over about this share of the spectral width."""


def band_width_hz(acquisition: BaseAcquisition) -> float:
    """The narrower of the pulse's bandwidth and the flat part of the spectrum."""
    return min(acquisition.bandwidth_hz or np.inf, FLAT_SHARE / acquisition.dwell_s)


def band_check(
    at_start_hz: RealArray,
    drift_hz: float,
    rate: float | None,
    acquisition: BaseAcquisition,
    options: BaseOptions,
    transients: int,
) -> Iterator[FailedCheck]:
    """A line has drifted out of the band, or will do so before the run is twice as long as it is now.

    Args:
        at_start_hz: Where the lines were in the first scan.
        drift_hz: How far they have moved since.
        rate: Their latest speed in hertz a transient, or None if that is not known.
        acquisition: Gives the band, and how far the carrier follows the lines.
        options: Give the goal and the limit on transients.
        transients: The length of the run so far.
    """
    if not rate:
        return
    width_hz, band = band_width_hz(acquisition), "the flat part of the spectrum"
    if width_hz == acquisition.bandwidth_hz:
        band = "the bandwidth of the pulse"
    # A line that was outside from the start is the user's choice.
    if not len(inside := at_start_hz[np.abs(at_start_hz) < width_hz / 2]):
        return
    room = width_hz / 2 + (acquisition.retune_range_hz or 0.0) - np.max(np.sign(rate) * (inside + drift_hz))
    speed = f"{rate:+.3g} Hz a transient"
    if acquisition.repetition_s:
        speed += f" ({60 * rate / acquisition.repetition_s:+.3g} Hz a minute)"
    advice = (
        "Move the carrier after the line or let the instrument retune, and steady the magnet's temperature."
    )
    if room <= 0:
        yield FailedCheck(
            "left_band",
            f"a line has drifted out of {band}, at {speed}",
            f"The latest scans hold less of it, so its amplitude is too low. {advice}",
            withholds_goal=options.goal in ("precision", "absence"),
        )
        return
    left = round(room / abs(rate))
    if left < min(transients, (options.max_transients or np.inf) - transients):
        when = f"{left:,} transients"
        if acquisition.repetition_s:
            when += f" ({duration(left * acquisition.repetition_s)})"
        yield FailedCheck(
            "leaving_band", f"a line drifts by {speed}, and will leave {band} in about {when}", advice
        )
