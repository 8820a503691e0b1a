"""Line shapes. In an uneven field a line is the histogram of the field over the sample."""

from typing import Literal

import numpy as np

from spinstop.processing.types import ComplexArray, RealArray

LineShape = Literal["lorentzian", "gaussian", "lopsided", "flat-topped"]

# The full width at half height of x·exp(−x), whose top is at x = 1.
_GAMMA_WIDTH = 2.44639


def envelope(shape: LineShape, width_hz: float, time_s: RealArray) -> ComplexArray:
    """The FID of a line of amplitude 1 whose absorption spectrum has its top at 0 Hz.

    Args:
        shape: `lopsided` is the gamma distribution x·exp(−x), with its tail towards high frequencies.
            `flat-topped` is the rectangle that a linear gradient gives.
        width_hz: The full width at half height of the absorption spectrum.
        time_s: The times of the points.
    """
    angle = np.pi * width_hz * time_s + 0j
    if shape == "lorentzian":
        return np.exp(-angle)
    if shape == "gaussian":
        return np.exp(-(angle**2) / (4 * np.log(2)))
    if shape == "lopsided":
        scaled = 2j * angle / _GAMMA_WIDTH
        return np.exp(-scaled) / (1 - scaled) ** 2
    if shape == "flat-topped":
        return np.sinc(angle / np.pi)
    raise ValueError(f"the line shape must be lorentzian, gaussian, lopsided or flat-topped, not {shape!r}")
