"""Line shapes as Laguerre series, P(t) = 1 + Σₖ hₖ·Lₖ(2ρt) for k from 2, and their tops and widths."""

from functools import cache
from typing import NamedTuple

import numpy as np

from spinstop.processing.types import ComplexArray, RealArray

# Time and frequency are in units of the line's decay rate.
_TIMES, _FREQUENCIES = np.arange(0, 32, 0.08), np.linspace(-5, 5, 201)
# The centre of a line's upper part moves in proportion to that part's height: 0.5 / (0.5 − 0.2).
_TO_THE_TOP = 5 / 3


class Outline(NamedTuple):
    """Where a line's absorption is, and how wide."""

    shift: float
    """From the exponent's frequency to the centre of gravity of the line's upper half."""
    skew: float
    """From that centre to its top, extrapolated from the centre of its upper fifth."""
    top: float
    """From that centre to the highest point of its magnitude, which does not depend on its phasing."""
    half_width: float
    by_exponent: ComplexArray
    """g for the half width and for the frequency of that centre, such that each changes by Re(g·δs)."""
    by_h: ComplexArray
    """The same for δh: [2, terms]."""
    width_doubt: float = 0.0
    """The error of `half_width` where the record is too short to show the shape."""
    top_doubt: float = 0.0
    """The same for the frequency."""


def laguerre(x: RealArray, count: int) -> RealArray:
    """The Laguerre polynomials from L₂ on, by their three-term recurrence: [count, len(x)]."""
    # Beyond this, exp(−x / 2) has made every line zero.
    x = np.minimum(x, 700.0)
    values = [np.ones_like(x), 1 - x]
    for k in range(1, count + 1):
        values.append(((2 * k + 1 - x) * values[k] - k * values[k - 1]) / (k + 1))
    return np.array(values[2:])


def lorentzian_outline(rate: float, terms: int) -> Outline:
    """That of exp(−rate·t)."""
    return Outline(0.0, 0.0, 0.0, rate, np.array([-1, -1j]), np.zeros((2, terms), complex))


def outline(rate: float, scale: float, h: ComplexArray, points: int) -> Outline:
    """That of exp(−rate·t)·P(t) with ρ = `scale`, as far as a record of so many points shows it."""
    times = _TIMES[: np.searchsorted(_TIMES, rate * points)]
    terms, transform = laguerre(2 * scale / rate * times, len(h)), _transform()[: len(times)]
    decay = np.exp(-times) / (1 + h.sum())
    envelope = decay * (1 + h @ terms)
    spectrum = envelope @ transform
    absorption = spectrum.real
    top = absorption.argmax()
    upper = np.maximum(absorption - absorption[top] / 2, 0)
    inside = np.flatnonzero(upper)
    if not len(inside) or inside[0] < 2 or inside[-1] > len(upper) - 3:
        return lorentzian_outline(rate, len(h))
    centre, step = upper @ _FREQUENCIES / upper.sum(), _FREQUENCIES[1] - _FREQUENCIES[0]
    # Both change by Σ weights·δabsorption, which is worked out at each edge and over the upper half.
    weights, width = np.zeros((2, len(upper))), (inside[-1] - inside[0]) * step
    for edge, outwards in (inside[0], -1), (inside[-1], 1):
        slope = (absorption[edge] - absorption[edge + outwards]) / step
        width += upper[edge] / slope
        weights[0, edge] += 0.5 / max(slope, 0.2 * absorption[top])
    weights[1, inside] = (_FREQUENCIES[inside] - centre) / upper.sum()
    weights[:, top] -= weights.sum(axis=1) / 2
    crowns = np.maximum([absorption - 0.8 * absorption[top], abs(spectrum) - 0.98 * abs(spectrum).max()], 0)
    skew, highest = (crowns @ _FREQUENCIES / crowns.sum(axis=1) - centre) * rate
    skew *= _TO_THE_TOP
    in_time = weights @ transform.T
    by_h = in_time @ (decay * terms).T - (in_time @ envelope)[:, None] / (1 + h.sum())
    return Outline(centre * rate, skew, highest, width / 2 * rate, in_time @ (envelope * times), by_h * rate)


def sweep(times: RealArray, envelope: ComplexArray) -> float:
    """The change of an envelope's frequency from the first time to the last, by a parabola in its phase."""
    # The square keeps its phase where a flat-topped line changes sign.
    phases = np.unwrap(np.angle(envelope**2)) / 2
    return float(2 * np.polyfit(times, phases, 2, w=np.abs(envelope))[0] * times[-1])


def wander(times: RealArray, envelope: ComplexArray) -> float:
    """The rms departure of an envelope's phase from a straight line, over the rms spread of its times.

    It is a frequency, and zero for every symmetric line. The phase must stay well under a radian.
    """
    weights = envelope.real**2
    straight = np.column_stack([envelope.real, envelope.real * times])
    left = envelope.imag - straight @ np.linalg.lstsq(straight, envelope.imag)[0]
    return float(np.sqrt(left @ left / (weights @ (times - np.average(times, weights=weights)) ** 2)))


@cache
def _transform() -> ComplexArray:
    """From `_TIMES` to `_FREQUENCIES`, by the trapezoid rule."""
    transform = np.exp(-1j * np.outer(_TIMES, _FREQUENCIES))
    transform[0] /= 2
    return transform
