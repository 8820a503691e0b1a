"""The shape that all echoes share, and the filter that turns each echo into one number."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spinstop.processing.cpmg.acquisition import CpmgAcquisition
from spinstop.processing.types import ComplexArray, RealArray

SHIFT_PPM = 2.8
"""An alcohol's mean chemical shift from water."""

# The filter may lose a share of a solute's signal to its shift: the least, or the first top's relative noise
# times a factor. Past the most, a series in the shift no longer holds.
_LEAST_LOSS, _LOSS_PER_NOISE, _MOST_LOSS = 0.001, 3.0, 0.05
# A scan gives its own phase to about 0.1 rad once its match with the echo has this power over the noise.
_SAFE_POWER = 60.0


@dataclass(frozen=True)
class EchoShape:
    """The echo that the rows of a transient share, and the noise beside it."""

    envelope: RealArray
    """The decay, of unit norm, with which the echoes were summed."""
    echo: ComplexArray
    """That sum, with one value for each point."""
    noise: RealArray
    """The power of one echo's noise in each bin of its Fourier transform."""
    seen: bool
    """The echo stands well over the noise, so its shape is not the noise's own."""


@lru_cache(maxsize=4)
def _envelopes(echoes: int) -> RealArray:
    rates = 3.0 ** np.arange(np.log(echoes) / np.log(3)) / echoes
    decays = np.exp(-np.outer(rates, np.arange(echoes)))
    return decays / np.linalg.norm(decays, axis=1, keepdims=True)


def find_shape(transient: ComplexArray) -> EchoShape:
    """The common echo of [echoes, points]: their sum under the exponential that gives the most power.

    Only smooth weights are tried, so the noise that enters the shape cannot pass for J-modulation.
    """
    echoes, points = transient.shape
    envelopes = _envelopes(echoes)
    sums = envelopes @ transient
    powers = np.vecdot(sums, sums).real
    best = int(powers.argmax())
    echo = sums[best]
    if not powers[best]:
        return EchoShape(envelopes[best], np.ones(points, complex), np.ones(points), False)
    # The noise is read where the signal is weakest. Signal is real along the echo and imaginary along its
    # slope with frequency: the other half of each is noise, and is doubled in power to stand for both.
    late = transient[echoes // 2 :]
    tops = late @ echo.conj() / powers[best]
    residual = late - np.outer(tops - 1j * np.sqrt(2) * tops.imag, echo)
    if (slope := _from_centre(echo) * echo).any():
        turns = late @ slope.conj() / np.vdot(slope, slope).real
        residual -= np.outer(turns - np.sqrt(2) * turns.real, slope)
    noise = (np.abs(np.fft.fft(residual, out=residual)) ** 2).mean(axis=0)
    noise = noise + noise.mean() * 4 / echoes + 1e-14 * powers[best]
    strength = (np.abs(np.fft.fft(echo)) ** 2 / noise).sum()
    return EchoShape(envelopes[best], echo, noise, bool(strength > points + 12 * np.sqrt(points) + 20))


def _from_centre(echo: ComplexArray) -> RealArray:
    """Points from the echo's centre of power."""
    power, points = np.abs(echo) ** 2, np.arange(len(echo))
    return points - power @ points / power.sum()


def point_times(acquisition: CpmgAcquisition) -> RealArray:
    """Seconds from the top of the echo to each point."""
    return (np.arange(acquisition.points) - acquisition.points // 2) * acquisition.dwell_s


def top_filter(transient: ComplexArray, shape: EchoShape, acquisition: CpmgAcquisition) -> ComplexArray:
    """The w for which transient · w gives the echo tops, phased to be real.

    It is the filter of least noise that passes the echo g and is blind to t·g (Frost, Proc. IEEE 60, 926,
    1972), so that chemical shifts do not matter to first order. The real part of its output is the top of
    the symmetrised echo S⁺ + (S⁻)* of Ronen and Webb (2023), with less noise.
    To second order, protons shifted by ν lose (2π·ν)²·Σ w·g·t² / 2. That is held well under the noise.
    """
    echo, steps = shape.echo, _from_centre(shape.echo)
    loss = (2 * np.pi * SHIFT_PPM * acquisition.spectrometer_mhz * acquisition.dwell_s * steps) ** 2 / 2
    moments = np.stack([echo, echo * steps, echo * loss])
    noise, white = shape.noise, np.ones(len(echo))
    weights, plain = (_least_noise(moments[:2], [1, 0], each) for each in (noise, white))
    # Signal that has leaked into the noise's spectrum would push the weights out to the echo's edges.
    if abs((weights - plain) @ moments[2]) > abs(plain @ moments[2]) / 2:
        weights, noise = plain, white
    lost, top = weights @ moments[2], np.abs(transient @ weights).max()
    if shape.seen and top:
        top_noise = np.sqrt(np.abs(np.fft.ifft(weights)) ** 2 @ shape.noise / 2) / top
        allowed = max(_LEAST_LOSS, _LOSS_PER_NOISE * top_noise)
        if abs(lost) > _MOST_LOSS and _changes_shape(transient, moments[1]):
            narrow = echo.conj() * np.exp((loss.min() - loss) / allowed / 2)
            weights = narrow / (narrow @ echo)
        elif allowed < abs(lost) <= _MOST_LOSS and len(echo) > len(moments):
            weights = _least_noise(moments, [1, 0, lost * allowed / abs(lost)], noise)
    heights = np.abs(echo)
    centre = heights[len(echo) // 2]
    return weights * (centre if centre > heights.max() / 2 else heights.max())


def _changes_shape(transient: ComplexArray, slope: ComplexArray) -> bool:
    """Whether the early echoes differ in frequency by more than the noise of the late ones explains."""
    turning = np.abs(transient @ slope.conj()) ** 2
    quarter = max(len(turning) // 4, 1)
    return bool(turning[:quarter].sum() > 2 * turning[-quarter:].sum())


def _least_noise(shapes: ComplexArray, outputs: list[complex], noise: RealArray) -> ComplexArray:
    """The filter of least noise that gives these outputs for these shapes."""
    norms = np.maximum(np.linalg.norm(shapes, axis=1), 1e-300)
    shapes = shapes / norms[:, None]
    matched = np.fft.ifft(np.fft.fft(shapes) / noise).conj()
    return outputs / norms @ np.linalg.pinv(matched @ shapes.T) @ matched


def measure_drift(
    scans: ComplexArray, reference: EchoShape, noise_gain: float, times: RealArray
) -> tuple[RealArray, RealArray, np.ndarray]:
    """Each scan's frequency (Hz) and phase (rad) from the reference, and whether it shows them by itself.

    They maximise Re Σ g*(t)·echo(t)·exp(−2πi·f·t − i·phase). `noise_gain` is the noise power of one of the
    scans over that of the reference.
    """
    products = (reference.envelope @ scans) * reference.echo.conj()
    hz = np.zeros(len(scans))
    if len(times) >= 4:
        size = 8 * len(times)
        heights = np.abs(np.fft.fft(products, size))
        peak = heights.argmax(axis=1)
        left, top, right = (heights[np.arange(len(scans)), (peak + step) % size] for step in (-1, 0, 1))
        bend = 2 * top - left - right
        bins = peak + np.divide(right - left, 2 * bend, out=np.zeros_like(bend), where=bend > 0)
        hz = ((bins / size + 0.5) % 1 - 0.5) / (times[1] - times[0])
    match = (products * np.exp(-2j * np.pi * np.outer(hz, times))).sum(axis=1)
    spectrum = np.abs(np.fft.fft(reference.echo)) ** 2
    total = spectrum.sum()
    noise_sd = np.sqrt(noise_gain * (spectrum / total) @ reference.noise) * np.sqrt(total) / len(times)
    return hz, np.angle(match), reference.seen & (np.abs(match) > np.sqrt(_SAFE_POWER) * noise_sd)
