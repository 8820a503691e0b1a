"""Tries whether what was fitted as one line of a free shape is a few lines of a plain shape."""

from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np

from spinstop.processing.fid.shape.band import Band
from spinstop.processing.fid.shape.envelope import FittedLine
from spinstop.processing.fid.shape.families import ShapedLine
from spinstop.processing.types import ComplexArray, RealArray

AS_GOOD = 6.0
"""A model with so much more misfit than another, beyond the price of its terms, is still as good."""

# A line under this share of the strongest is not counted as a member of a multiplet.
_LEAST_SHARE = 0.02
_STEPS = 15
# With time t in units of one over the half width, a plain line decays as
#     exp(−d₀·t − d₁·t²) · (1 − i·_TAIL·t)^−d₂ · (1 + i·_TAIL·t)^−d₃.
# The last two factors are gamma distributions of the field, with a tail to one side. These are the first
# guesses of d for each shape. Only those that are not zero are fitted.
_DECAYS = {
    "lorentzian": [0.6, 0.0, 0.0, 0.0],
    "gaussian": [0.0, 0.3, 0.0, 0.0],
    "voigt": [0.2, 0.15, 0.0, 0.0],
    "high tail": [0.1, 0.0, 2.0, 0.0],
    "low tail": [0.1, 0.0, 0.0, 2.0],
}
_TAIL = 0.8


class Multiplet(NamedTuple):
    """Lines of one phase and one plain shape."""

    misfit: float
    amplitudes: ComplexArray
    omega: RealArray
    half_width: float
    """That of each line, without any tail."""


def allowed_misfit(line: ShapedLine) -> float:
    """The misfit up to which a multiplet explains a line as well as its free shape does."""
    return line.shape.misfit + AS_GOOD + 2 * line.shape.order


def as_pair(line: ShapedLine) -> Multiplet | None:
    """Two lines of one Voigt shape, equal or one a shoulder of the other, if they explain a single line."""
    allowed = allowed_misfit(line)
    for start in {-0.5: 1.0, 0.5: 1.0}, {0.0: 1.0, 1.8: 0.2}, {0.0: 1.0, -1.8: 0.2}:
        if (pair := fit_multiplet(line.shape.bands[0], line.fit, start, "voigt", allowed)).misfit < allowed:
            return pair
    return None


def fit_multiplet(
    band: Band, line: FittedLine, start: dict[float, float], shape: str, allowed: float
) -> Multiplet:
    """Fits a multiplet in place of the only line of a band, by Gauss–Newton steps.

    Args:
        band: Holds the data.
        line: The fit with a free shape.
        start: The first guess: each line's distance from `line` in half widths, with its relative size.
        shape: A key of `_DECAYS`.
        allowed: The fit is given up once this misfit is out of its reach.
    """
    count, phase, time = len(start), np.angle(line.amplitude), band.time * line.half_width
    decay = np.array(_DECAYS[shape])
    free, tail = np.flatnonzero(decay), np.log(1 - 1j * _TAIL * time)
    powers, sizes, offsets = (
        np.stack([time, time**2, tail, tail.conj()]),
        np.array(list(start.values())) * abs(line.amplitude) / sum(start.values()),
        np.array(list(start)),
    )
    best = Multiplet(inf, np.empty(0, complex), np.empty(0), 0.0)
    for _ in range(_STEPS):
        omega = line.omega + line.half_width * offsets
        waves = band.waves(1j * omega) * np.exp(1j * phase - decay @ powers)
        total = sizes @ waves
        rows = band.spectra(
            np.vstack([waves, 1j * sizes[:, None] * waves * time, -total * powers[free], 1j * total])
        )
        residual = band.target - sizes @ rows[:count]
        misfit = float(np.vdot(residual, residual).real)
        if misfit < best.misfit and sizes.min() > _LEAST_SHARE * sizes.max():
            # The Voigt width of Olivero and Longbothum, J. Quant. Spectrosc. Radiat. Transf. 17, 233.
            width = 0.5346 * decay[0] + sqrt(0.2166 * decay[0] ** 2 + 4 * log(2) * decay[1])
            best = Multiplet(misfit, sizes * np.exp(1j * phase), omega, width * line.half_width)
        normal, gradient = (rows.conj() @ rows.T).real, (rows.conj() @ residual).real
        step = np.linalg.solve(normal + np.diag(1e-7 * normal.diagonal() + 1e-300), gradient)
        if step @ gradient < 0.3 or misfit - 3 * step @ gradient > allowed:
            break
        step /= max(np.abs(step[count:-1]).max() / 0.3, 1)
        sizes, offsets, phase = sizes + step[:count], offsets + step[count : 2 * count], phase + step[-1]
        decay[free] = np.maximum(decay[free] + step[2 * count : -1], 0)
    return best
