"""What a receiver adds to every scan, so that it passes the test for a line: ringing, offset and spurs."""

from functools import lru_cache
from math import log, pi

import numpy as np
from scipy import fft

from spinstop.processing.fid.component_fit import Stretch
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.lorentzians import Indices, jacobian, neighbours, shapes, spectrum
from spinstop.processing.types import ComplexArray, RealArray

RINGING_STRENGTH = 9.0
"""Ringing is fitted from this power ratio on. Noise reaches it in about one analysis of 200."""

COARSE_POINTS = 32
"""Ringing is sought in so many points at the start of the FID."""

# Decay rates from the fastest filter of the bank up to that of a single spoiled point.
_RINGING_RATES = (0.25, 0.5, 1.0, 2.0)
# Whatever has died in 6 points is ringing: as a line it would be a twentieth of the spectrum wide.
_RINGING_RATE = 1 / 6
_FASTEST_LINE = pi / 6
# A component is not the offset, or does decay, if the alternative raises the misfit by so much. Noise does
# that to a true offset in 0.1 % of analyses, and to a true spur in 0.2 %.
_NOT_THE_OFFSET, _DECAYS = 6.5, 4.0
# Both tests are repeated while the run grows. So beyond the strength at which a component is first found,
# they ask for 2·ln(strength) more, which keeps their chance over a whole run near that of one analysis.
_FIRST_FOUND = 20.0
# Whatever loses under 5 % in the record is undamped, and within a tenth of a turn of the carrier the offset.
_LEAST_DECAY, _LEAST_TURN = 0.05, 0.6


def ringing_rate(points: int, expected_rate: float) -> float:
    """The decay rate, per point, above which a component is ringing. An expected line is never above it."""
    return min(max(_RINGING_RATE, 8 / points, 3 * expected_rate), _FASTEST_LINE)


def best_ringing(fid: ComplexArray, variance: RealArray) -> tuple[complex, float]:
    """The exponent and the power ratio of the fast decay that best matches the start of an FID.

    `variance` is the noise of the FID's spectrum, averaged down to `COARSE_POINTS` points.
    """
    exponents, spectra = _ringing_spectra()
    weights = len(fid) / (COARSE_POINTS * variance)
    matched = spectra.conj() @ (fft.fft(fid[:COARSE_POINTS], COARSE_POINTS) * weights)
    ratios = np.abs(matched) ** 2 / (np.abs(spectra) ** 2 @ weights)
    return complex(exponents[ratios.argmax()]), float(ratios.max())


@lru_cache(maxsize=1)
def _ringing_spectra() -> tuple[ComplexArray, ComplexArray]:
    exponents = np.add.outer(-np.array(_RINGING_RATES), 2j * pi * fft.fftfreq(COARSE_POINTS)).ravel()
    return exponents, fft.fft(np.exp(np.outer(exponents, np.arange(COARSE_POINTS))))


def is_offset(model: ComponentModel, index: int, variance: RealArray) -> bool:
    """Whether a constant fits as well as this component. `variance` is the noise of each point."""
    turn = abs(model.exponents[index]) * model.points
    needed = _NOT_THE_OFFSET + _for_repeats(model, index)
    return turn < _LEAST_TURN or (turn < 12 and cost_of(model, index, 0j, variance) < needed)


def is_undamped(model: ComponentModel, index: int, variance: RealArray) -> bool:
    """Whether this component has yet to show any decay."""
    exponent = model.exponents[index]
    decay = -exponent.real * model.points
    needed = _DECAYS + _for_repeats(model, index)
    return decay < _LEAST_DECAY or (
        decay < 4 and cost_of(model, index, 1j * exponent.imag, variance) < needed
    )


def _for_repeats(model: ComponentModel, index: int) -> float:
    return 2 * log(max(model.strengths[index] / _FIRST_FOUND, 1.0))


def cost_of(model: ComponentModel, index: int, exponent: complex, variance: RealArray) -> float:
    """The rise in misfit if one component had this exponent, with the amplitudes near it fitted again."""
    points, own = model.points, model.exponents[index]
    members = np.union1d(neighbours(own, model.exponents, points, 4), [index])
    old = model.part(members)
    # A rate of exactly zero has no closed form.
    trial = np.where(members == index, exponent - 1e-6 / points, old.exponents)
    stretch = Stretch(np.append(trial, own), model.residual, variance)
    before, after = (
        shapes(each, points, stretch.phasors) * stretch.weights for each in (old.exponents, trial)
    )
    wanted = stretch.residual + old.amplitudes @ before
    left = wanted - np.linalg.lstsq(after.T, wanted)[0] @ after
    return float(np.vdot(left, left).real) - stretch.misfit


def cost_of_slope(model: ComponentModel, members: Indices, variance: float) -> float:
    """The rise in misfit with a straight line in place of these components, in noise of this variance."""
    part, points = model.part(members), model.points
    wanted = model.residual + spectrum(part.exponents, part.amplitudes, points)
    straight = fft.fft([np.ones(points), np.linspace(-1, 1, points)]).T
    left = wanted - straight @ np.linalg.lstsq(straight, wanted)[0]
    return float(np.vdot(left, left).real - np.vdot(model.residual, model.residual).real) / variance


def largest_line_under(
    model: ComponentModel, members: Indices, is_offset: bool, rate: float, variance: RealArray, errors: float
) -> float:
    """The upper limit on the amplitude of a line that an offset or a spur has taken up.

    Args:
        model: The components.
        members: The offset or the spur, and then weaker undamped components that may be part of the line.
        is_offset: Its frequency is known to be zero.
        rate: The decay rate of the line.
        variance: The noise of each point of the spectrum.
        errors: The standard errors by which the limit lies over the estimate.
    """
    points, own = model.points, model.part(members)
    omega = 0.0 if is_offset else own.exponents[0].imag
    lines = 1j * (omega + rate * np.linspace(-1, 1, 5)) - rate
    stretch = Stretch(np.append(lines, own.exponents), model.residual, variance)
    at, weights = stretch.phasors, stretch.weights
    wanted = stretch.residual + own.amplitudes @ shapes(own.exponents, points, at) * weights
    if is_offset:
        free = shapes(np.array([-1e-6 / points + 0j]), points, at)
    else:
        free = jacobian(np.array([1j * omega - 0.01 / points]), points, at)
    basis, rows = np.linalg.qr((free * weights).T)[0], shapes(lines, points, at) * weights
    rows -= rows @ basis.conj() @ basis.T
    energies = np.vecdot(rows, rows).real + 1e-300
    return float(np.max(np.abs(rows.conj() @ wanted) / energies + errors / np.sqrt(2 * energies)))
