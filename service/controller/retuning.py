"""Keeps the line in the instrument's band: decides the carrier from the drift that the verdicts report."""

from spinstop.drivers.driver import Driver
from spinstop.drivers.retuning import Recentring, Retunable, within_range
from spinstop.processing import Acquisition, Verdict
from spinstop.service.controller.record import LiveRecord

# The carrier moves once the line has moved by this share of the bandwidth. A line at the very edge of a
# rectangular pulse's band then changes its amplitude by under 1 %, and one in the middle by 0.02 %.
_SMALLEST_STEP = 0.02
# It also moves after this many hertz, in case the true band is much narrower than the one that is known.
_SMALLEST_STEP_HZ = 50.0
# One verdict moves the carrier by at most this share, so that a wrong drift cannot lose the line.
_LARGEST_STEP = 0.25


def next_offset_hz(offset_hz: float, drift_hz: float, acquisition: Acquisition) -> float:
    """The carrier offset to ask for, given the present one and the line's drift since the run began.

    The carrier follows the drift, so the line keeps the place in the band at which it started.
    """
    band_hz = min(acquisition.bandwidth_hz or float("inf"), 1 / acquisition.dwell_s)
    step_hz = within_range(drift_hz, acquisition) - offset_hz
    if abs(step_hz) < min(_SMALLEST_STEP * band_hz, _SMALLEST_STEP_HZ):
        return offset_hz
    return offset_hz + min(max(step_hz, -_LARGEST_STEP * band_hz), _LARGEST_STEP * band_hz)


class Retuner:
    """Passes the drift of one run on to its driver. With a driver that cannot use it, it does nothing."""

    def __init__(self, driver: Driver, record: LiveRecord) -> None:
        self._retunable = driver if isinstance(driver, Retunable) else None
        self._recentring = driver if isinstance(driver, Recentring) else None
        self._record = record
        self._offset_hz = record.run.drift_hz

    def follow(self, verdict: Verdict) -> None:
        """Takes each new verdict. It never waits for the instrument."""
        acquisition = self._record.run.acquisition
        assert acquisition
        if self._retunable and acquisition.retune_range_hz:
            self._offset_hz = next_offset_hz(self._offset_hz, verdict.drift_hz, acquisition)
            self._retunable.retune(self._offset_hz)
            self._check_lag(self._retunable, verdict, acquisition)
        if self._recentring and verdict.resonance_hz is not None:
            self._recentring.line_seen(acquisition.spectrometer_mhz + verdict.resonance_hz / 1e6)

    def _check_lag(self, driver: Retunable, verdict: Verdict, acquisition: Acquisition) -> None:
        """Warns if the instrument's carrier is far from where it should be by now."""
        offsets_hz = driver.carrier_offsets_hz()
        if not offsets_hz or not acquisition.bandwidth_hz:
            return
        lag_hz = within_range(verdict.drift_hz, acquisition) - offsets_hz[-1]
        if abs(lag_hz) > _LARGEST_STEP * acquisition.bandwidth_hz:
            self._record.note(
                "retuning",
                f"At transient {verdict.transients:,} the carrier was {abs(lag_hz):,.0f} Hz behind the line, "
                f"in a band of {acquisition.bandwidth_hz:,.0f} Hz, so amplitudes may be too low. The magnet "
                "drifts too fast for the block size, or the analysis was behind.",
            )
