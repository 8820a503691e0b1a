"""Imperfect pulses on a line that is not much wider than 1 / spacing.

The pattern then depends on θ, the angle through which the water precesses in half a spacing. It cannot be
read from the echo's frequency, which is far too coarse, so it is fitted:

    compound = Σ ρⁿ · (Xₙ(θ) + c₀·Zₙ(θ))
    singlet  = wide + ρ² · (level − wide) + c₁·⟨ε²·((−1)ᵏ·cos kφ − 1)⟩ + c₂·⟨ε³·(−1)ᵏ·sin kφ⟩ / rms

with ⟨⟩ the mean over flip errors ε and φ = π·ε·cos θ. The sum is a Fourier series in θ, and a Lorentzian
line gives ρ = exp(−π·width·spacing / 2): 1 at a single offset, and 0 when wide. Z is the signal of what the
first two pulses leave along z. It and the singlet's ripple have free sizes c, as they depend on the pulses'
phases, on the phase cycle and on the first echo.
"""

from functools import cached_property, lru_cache

import numpy as np

from spinstop.processing.cpmg.pattern import ORDERS
from spinstop.processing.cpmg.spreads import ONE_SIZE, SHAPES, UNIFORM, flip_errors, flip_weights
from spinstop.processing.types import RealArray

NARROW_CENTRES = np.array([0.0, 1.0, 0.0, 0.0, 0.0])
"""The centres of the priors on θ, ρ, c₀, c₁ and c₂."""
# Their standard deviations, which leave θ free and hold the sizes near 1, and that of ρ above 1.
_WIDTHS, _WIDTH_PAST_ONE = np.array([30.0, 0.3, 2.0, 5.0, 5.0]), 0.03

# The grid from which a fit starts. It is fine enough for a start to lie in the right minimum of χ².
_START_ANGLES = np.arange(14) * np.pi / 14
_START_SPREADS = [
    (shape, rms)
    for shape, step in ((UNIFORM, 0.015), (ONE_SIZE, 0.01))
    for rms in np.arange(0.02, 0.13, step)
]
_STARTS = [(shape, rms**2, angle) for shape, rms in _START_SPREADS for angle in _START_ANGLES]
_NODES = [np.unique(flip_errors(shape, 24)) for shape in SHAPES]


def narrow_inverse_widths(values: RealArray) -> RealArray:
    """The inverse widths of the priors. No line is narrower than a single offset."""
    widths = _WIDTHS.copy()
    if values[1] > 1:
        widths[1] = _WIDTH_PAST_ONE
    return 1 / widths


def _waves(angle: float, rho: float = 1.0) -> RealArray:
    """[X or Z, value or derivative by θ or by ρ, series]. Past ρ = 1 the weights go on linearly."""
    inside = min(max(rho, -1.0), 1.0)
    by_rho = ORDERS * inside ** np.maximum(ORDERS - 1, 0)
    sizes = inside**ORDERS + (rho - inside) * by_rho
    waves = np.stack([sizes, 1j * ORDERS * sizes, by_rho], axis=1) * np.exp(1j * angle * ORDERS)[:, None]
    return np.concatenate([waves.real, waves.imag], axis=-1)


def _ripples(shape: int, step: float, pulses: np.ndarray) -> RealArray:
    """[value or derivative by the step, c₁ or c₂, echoes], for errors of unit rms and φ = step · error."""
    errors = _NODES[shape]
    turned = np.exp(1j * step * np.outer(errors, pulses))
    second, third, fourth = errors ** np.arange(2, 5)[:, None] @ turned * (1 - pulses % 2 * 2) / len(errors)
    values = [second.real - np.mean(errors**2), third.imag]
    return np.array([values, [-pulses * third.imag, pulses * fourth.real]])


@lru_cache(maxsize=4)
def _start_ripples(first: int, echoes: int) -> RealArray:
    pulses = np.arange(first, first + echoes)
    steps = [(shape, np.pi * variance**0.5 * np.cos(angle)) for shape, variance, angle in _STARTS]
    return np.array([_ripples(shape, step, pulses)[0] for shape, step in steps])


class NarrowLine:
    """The patterns on a narrow line. Their parameters are the flip variance, θ, ρ, c₀, c₁ and c₂.

    Args:
        tables: `Pattern.imperfect` of the singlet and of each compound.
        times: Seconds from the excitation to each echo.
    """

    def __init__(self, tables: list[RealArray], times: RealArray) -> None:
        self._tables = tables
        # A first pulse that keeps the train's rhythm counts as one of the train.
        first = int(abs(times[0] / (times[1] - times[0]) - 1) < 0.01)
        self._pulses = np.arange(first, first + len(times))
        self._level = tables[0][:, 0, : ORDERS.shape[1], 0].sum(axis=1)
        self.starts = _STARTS
        """The shapes of spread, flip variances and θ from which a fit may start."""
        self.start_ripples = _start_ripples(first, len(times))
        """[starts, c₁ or c₂, echoes]."""

    @cached_property
    def start_patterns(self) -> RealArray:
        """[starts, X or Z, row, echoes]."""
        weights = np.array([flip_weights(shape, rms**2)[0] for shape, rms in _START_SPREADS])
        waves = np.stack([_waves(angle)[:, 0] for angle in _START_ANGLES], axis=1)
        found = [(waves @ np.tensordot(weights, table, 1)).swapaxes(1, 2) for table in self._tables]
        return np.concatenate(np.stack(found, axis=3))

    def patterns(self, shape: int, parameters: RealArray, rows: tuple[int, ...]) -> RealArray:
        """[value then the derivative by each parameter, rows, echoes]."""
        signed, angle, rho, along_z = parameters[:4]
        variance, sizes = abs(signed), parameters[4:]
        weights, waves = flip_weights(shape, variance), _waves(angle, rho)
        found = np.zeros((7, len(rows), len(self._pulses)))
        used = slice(*np.flatnonzero(weights.any(axis=0))[[0, -1]] + [0, 1])
        for term, row in enumerate(rows):
            table, out = self._tables[row][used], found[:, term]
            if row:
                # [value or derivative by θ or by ρ, value or derivative by the variance, echoes]
                x, z = weights[:, used] @ (waves @ table).transpose(1, 2, 0, 3)
                whole = x + along_z * z
                out[:2], out[2:4], out[4] = whole[0], whole[1:, 0], z[0, 0]
                continue
            wide, most = weights[:, used] @ table[:, 0, 0], np.pi * np.sqrt(variance)
            change = (weights @ self._level)[:, None] - wide
            ripples = _ripples(shape, most * np.cos(angle), self._pulses)
            ripple, by_step = sizes @ ripples
            out[:2] = (
                wide + rho**2 * change + [variance * ripple, ripple + by_step * most * np.cos(angle) / 2]
            )
            out[2:4] = -variance * by_step * most * np.sin(angle), 2 * rho * change[0]
            out[5:] = variance * ripples[0]
        found[1] *= np.copysign(1, signed)
        return found
