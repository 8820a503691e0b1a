"""What a driver offers if its instrument can follow a drifting magnet.

A run has one frame of reference, that of its `spectrometer_mhz`. The instrument's carrier may move away
from it. The driver then shifts each transient back into that frame, so that the analysis sees one steady
drift and no steps, and a replay needs no knowledge of the carrier.
"""

from typing import Protocol, runtime_checkable

import numpy as np

from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray, RealArray

RETUNABLE_KINDS = ("fid", "cpmg")
"""The kinds whose verdicts report the drift. In 2D, no shift could undo a move of the carrier."""


@runtime_checkable
class Retunable(Protocol):
    """A driver that moves the carrier during a run, if the acquisition has a `retune_range_hz`."""

    def retune(self, offset_hz: float) -> None:
        """Asks for the carrier this far above `spectrometer_mhz`, from the next phase cycle on."""

    def carrier_offsets_hz(self) -> list[float]:
        """The offset at which each transient of the latest `read` was really recorded."""


@runtime_checkable
class Recentring(Protocol):
    """A driver that can set the carrier only at the start of a run."""

    def line_seen(self, line_mhz: float) -> None:
        """Tells the driver where the strongest line is now, for the sake of the next run."""


def carrier_offsets_hz(driver: object, count: int) -> list[float]:
    """The carrier offset of each of the `count` transients that `driver` has just given."""
    # This is asked at every commit, and before Python 3.12 `isinstance` with a protocol is slow.
    offsets_hz = getattr(driver, "carrier_offsets_hz", None)
    return offsets_hz() if offsets_hz else [0.0] * count


def with_retune_range(acquisition: Acquisition, range_hz: float) -> Acquisition:
    """The acquisition, saying that the carrier follows the line by up to `range_hz`, if its kind allows."""
    allowed = range_hz > 0 and acquisition.kind in RETUNABLE_KINDS and not acquisition.real_samples
    return acquisition.model_copy(update={"retune_range_hz": range_hz if allowed else None})


def within_range(offset_hz: float, acquisition: Acquisition) -> float:
    """The nearest carrier offset that the run allows."""
    range_hz = acquisition.retune_range_hz or 0.0
    return min(max(offset_hz, -range_hz), range_hz)


def times_s(acquisition: Acquisition) -> RealArray:
    """The time of each point since the pulse or, in an echo train, since the top of its echo.

    At time zero the phase of a line does not depend on its distance from the carrier.
    """
    points, dwell_s = acquisition.points, acquisition.dwell_s
    first_s = -(points // 2) * dwell_s if acquisition.kind == "cpmg" else acquisition.dead_time_s
    return first_s + dwell_s * np.arange(points)


def in_run_frame(transient: ComplexArray, offset_hz: float, acquisition: Acquisition) -> ComplexArray:
    """A transient recorded with the carrier `offset_hz` too high, times exp(2πi·offset_hz·t).

    A transient of the wrong shape is left as it is, to be set aside.
    """
    if not offset_hz or transient.shape != acquisition.shape:
        return transient
    shift = np.exp(2j * np.pi * offset_hz * times_s(acquisition))
    with np.errstate(invalid="ignore", over="ignore"):
        return (transient * shift).astype(transient.dtype)
