"""How the echo changes along a train: the field drifts, the receiver compresses it, or it narrows.

Each lowers some echo tops against the others, which a fit would take for another concentration or T2.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy.special import expit

from spinstop.processing.cpmg.acquisition import CpmgAcquisition
from spinstop.processing.cpmg.shape import SHIFT_PPM, find_shape, point_times
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.wording import percent
from spinstop.processing.types import ComplexArray, RealArray

# An echo of fewer points, or a train of fewer echoes, shows no change of shape.
_FEWEST_POINTS, _FEWEST_ECHOES = 8, 16
# Imperfect pulses give the first echoes shapes of their own, so these are left out: two, or in a long
# train this share.
_SETTLING_ECHOES, _SETTLING_SHARE = 2, 0.02
# Drift and compression count once they are so many standard errors from zero. Noise gives the second in
# about 1 of 4,000 analyses, and then only delays the stop.
_DRIFT_SIGMAS, _COMPRESSION_SIGMAS = 6.0, 3.5
# It enters the errors from so many standard errors, with even odds at this χ², the price of a rival's offset.
_LIKELY_SIGMAS, _COMPRESSION_PRICE = 1.7, 8.0
# Compression by this share at the top of the first echo lowers whisky's concentration by about 1 %.
_LEAST_COMPRESSION = 0.005
# Imperfect pulses give a solute's echoes another shape than the water's. In density-matrix simulations of
# whisky that passes for a compression of up to this many times the spread of flip angles, and grows no
# further past this spread.
_SHARE_PER_SPREAD, _WORST_SPREAD = 0.12, 0.1
# The echo counts as narrowing if a steady change with time fits better than compression by this χ².
_NARROWING_CHI2 = 16.0
# The drift is measured to first order, and so again on the corrected train.
_PASSES = 4

NARROWING = FailedCheck(
    "narrowing",
    "the echo narrows along the train, as it does where the pulses do not cover the line",
    "T2 is then an effective value, which T1 lengthens. Use shorter pulses, or a smaller sample.",
)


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
        slope, error, _ = _coefficient(turned, echo, 2j * np.pi * times * echo, tops, tops * from_centre)
        # For one exponential, this is the change within one T2.
        change_hz = 2 * abs(slope) * np.sqrt(np.average(from_centre**2, weights=tops**2))
        is_clear = (
            abs(slope) > _DRIFT_SIGMAS * error and change_hz > SHIFT_PPM * acquisition.spectrometer_mhz / 3
        )
        if not (done or is_clear):
            return None
        hz = hz + slope * from_centre
    return hz


@dataclass(frozen=True)
class Compression:
    """How far the receiver seems to flatten the strongest echoes, as one that gives x·(1 − c·|x|²) does.

    Its methods take the spread of flip angles in a sample with coupled spins, and 0 for any other.
    """

    share: float
    """What the top of the strongest echo loses."""
    error: float
    change: RealArray
    """What that does to each top."""
    is_narrowing: bool
    """The echo narrows steadily with time instead, which is no fault of the receiver.

    Spins that the pulses hardly cover spend part of the train along z. Where T1 exceeds T2 they outlast the
    others, so the late echoes hold a wider band.
    """

    def failed(self, b1_spread: float) -> Iterator[FailedCheck]:
        """The check that the receiver is linear, or that the pulses cover the line."""
        if self._sigmas(b1_spread) <= _COMPRESSION_SIGMAS:
            return
        if self.is_narrowing:
            yield NARROWING
        else:
            yield FailedCheck(
                "compression",
                f"the receiver flattens the strongest echoes, by about {percent(self.share)}",
                "That lengthens T2, and lowers concentrations by twice that share or more. Lower the gain.",
                withholds_goal=True,
            )

    def likely_change(self, b1_spread: float) -> RealArray | None:
        """`change`, times the root of the chance that the compression is real.

        The echo's shape shows it far less clearly than a concentration feels it. So the error bars allow for
        it before the check can fail, as they do for a rival model.
        """
        sigmas = self._sigmas(b1_spread)
        if sigmas < _LIKELY_SIGMAS or (self.is_narrowing and sigmas > _COMPRESSION_SIGMAS):
            return None
        return self.change * sqrt(expit((sigmas**2 - _COMPRESSION_PRICE) / 2))

    def _sigmas(self, b1_spread: float) -> float:
        return (self.share - _SHARE_PER_SPREAD * min(b1_spread, _WORST_SPREAD)) / max(self.error, 1e-12)


def measure_compression(
    mean: ComplexArray, top_filter: ComplexArray, acquisition: CpmgAcquisition
) -> Compression | None:
    """That of the mean echoes, or None if it is too small to matter or chemical shifts could give it."""
    if not _shows_shape(mean):
        return None
    echo, tops = _echo_and_tops(mean)
    flattening, course = -echo * np.abs(echo) ** 2, tops**3 / np.abs(tops).max() ** 2
    share, error, misfit = _coefficient(mean, echo, flattening, tops, course)
    # A solute's chemical shift narrows the echoes in which it is strong, by up to this much.
    by_shift = (2 * np.pi * SHIFT_PPM * acquisition.spectrometer_mhz * point_times(acquisition)) ** 2 / 2
    if share <= max(_LEAST_COMPRESSION, float(abs(_part(by_shift * echo, echo, flattening)))):
        return None
    slope, _, steady_misfit = _coefficient(mean, echo, flattening, tops, tops * np.linspace(0, 1, len(tops)))
    is_narrowing = slope < 0 and misfit > steady_misfit * (1 + _NARROWING_CHI2 / len(tops))
    return Compression(share, error, share * course * (top_filter @ flattening).real, is_narrowing)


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
) -> tuple[float, float, float]:
    """How much of a change of shape follows `course`, its standard error, and the mean square that is left.

    A part that follows the tops belongs to the common echo, and a constant part to the receiver's background.
    """
    settled = max(_SETTLING_ECHOES, int(_SETTLING_SHARE * len(tops)))
    parts = _part(mean, echo, change)[settled:]
    design = np.stack([course, tops, np.full(len(tops), np.abs(tops).max())], axis=1)[settled:]
    filters = np.linalg.pinv(design)
    residual = parts - design @ (filters @ parts)
    variance = max(filters[0] ** 2 @ residual**2, filters[0] @ filters[0] * np.mean(residual**2))
    return float(filters[0] @ parts), float(np.sqrt(variance)), float(np.mean(residual**2))
