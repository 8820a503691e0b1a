"""Two ways in which the echo changes along a train: the field drifts, or the receiver compresses it.

Either one lowers some echo tops against the others, which a fit would take for another concentration or T2.
"""

from collections.abc import Iterator

import numpy as np

from spinstop.processing.cpmg.acquisition import CpmgAcquisition
from spinstop.processing.cpmg.shape import SHIFT_PPM, find_shape, point_times
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.wording import percent
from spinstop.processing.types import ComplexArray, RealArray

# An echo of fewer points, or a train of fewer echoes, shows no change of shape.
_FEWEST_POINTS, _FEWEST_ECHOES = 8, 16
# Imperfect pulses give the first echoes shapes of their own, so these are left out.
_SETTLING_ECHOES = 2
# Drift and compression count once they are so many standard errors from zero. Noise gives the second in
# about 1 of 4,000 analyses, and then only delays the stop.
_DRIFT_SIGMAS, _COMPRESSION_SIGMAS = 6.0, 3.5
# Compression by this share at the top of the first echo lowers whisky's concentration by about 1 %.
_LEAST_COMPRESSION = 0.005
# The drift is measured to first order, and so again on the corrected train.
_PASSES = 4


def drift_in_train(mean: ComplexArray, acquisition: CpmgAcquisition) -> RealArray | None:
    """Each echo's frequency in Hz above that of the strong echoes, if it moves steadily along the train.

    An echo a·g(t) that is δ off has the further part 2πi·δ·t·a·g(t), to which a straight line δ is fitted.
    The result is None for a change that noise, or a solute's share of the signal, could give.
    """
    if not _shows_shape(mean):
        return None
    times, places, hz = point_times(acquisition), np.arange(len(mean)), np.zeros(len(mean))
    for done in range(_PASSES):
        turned = mean * np.exp(-2j * np.pi * np.outer(hz, times))
        echo, tops = _echo_and_tops(turned)
        from_centre = places - np.average(places, weights=tops**2)
        slope, error = _coefficient(turned, echo, 2j * np.pi * times * echo, tops, tops * from_centre)
        # For one exponential, this is the change within one T2.
        change_hz = 2 * abs(slope) * np.sqrt(np.average(from_centre**2, weights=tops**2))
        is_clear = (
            abs(slope) > _DRIFT_SIGMAS * error and change_hz > SHIFT_PPM * acquisition.spectrometer_mhz / 3
        )
        if not (done or is_clear):
            return None
        hz = hz + slope * from_centre
    return hz


def compression(mean: ComplexArray, acquisition: CpmgAcquisition) -> Iterator[FailedCheck]:
    """The check that the receiver is linear. One that gives x·(1 − c·|x|²) flattens the strongest echoes."""
    if not _shows_shape(mean):
        return
    echo, tops = _echo_and_tops(mean)
    flattening = -echo * np.abs(echo) ** 2
    share, error = _coefficient(mean, echo, flattening, tops, tops**3 / np.abs(tops).max() ** 2)
    # A solute's chemical shift narrows the echoes in which it is strong, by up to this much.
    narrowing = (2 * np.pi * SHIFT_PPM * acquisition.spectrometer_mhz * point_times(acquisition)) ** 2 / 2
    of_shifts = abs(_part(narrowing * echo, echo, flattening))
    if share > max(_LEAST_COMPRESSION, _COMPRESSION_SIGMAS * error, float(of_shifts)):
        yield FailedCheck(
            "compression",
            f"the receiver flattens the strongest echoes, by about {percent(share)}",
            "That lengthens T2, and lowers concentrations by twice that share or more. Lower the gain.",
            withholds_goal=True,
        )


def _shows_shape(mean: ComplexArray) -> bool:
    return len(mean) >= _FEWEST_ECHOES and mean.shape[1] >= _FEWEST_POINTS


def _echo_and_tops(mean: ComplexArray) -> tuple[ComplexArray, RealArray]:
    """The common echo, with a height of 1, and its multiple in each row."""
    echo = find_shape(mean).echo
    echo = echo / np.abs(echo).max()
    return echo, (mean @ echo.conj()).real / np.vdot(echo, echo).real


def _part(rows: ComplexArray, echo: ComplexArray, change: ComplexArray) -> RealArray:
    """The real multiple of `change` in each row, beside any complex multiple of the echo."""
    own = change - echo * np.vdot(echo, change) / np.vdot(echo, echo)
    return (rows @ own.conj()).real / max(
        np.vdot(own, own).real, 1e-12 * np.vdot(change, change).real, 1e-300
    )


def _coefficient(
    mean: ComplexArray, echo: ComplexArray, change: ComplexArray, tops: RealArray, course: RealArray
) -> tuple[float, float]:
    """How much of a change of shape follows `course` along the train, and its standard error.

    A part that follows the tops belongs to the common echo, and a constant part to the receiver's background.
    """
    parts = _part(mean, echo, change)[_SETTLING_ECHOES:]
    design = np.stack([course, tops, np.full(len(tops), np.abs(tops).max())], axis=1)[_SETTLING_ECHOES:]
    filters = np.linalg.pinv(design)
    residual = parts - design @ (filters @ parts)
    variance = max(filters[0] ** 2 @ residual**2, filters[0] @ filters[0] * np.mean(residual**2))
    return float(filters[0] @ parts), float(np.sqrt(variance))
