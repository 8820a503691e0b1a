"""The height of one line at each delay. Time is counted in points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth
from scipy.special import fdtrc

from spinstop.processing.linalg.exponentials import powers
from spinstop.processing.recovery.curve import Delays
from spinstop.processing.recovery.shapes import LineShape
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.types import ComplexArray, RealArray

# The filter may be shortened by an exponential of these many times the line's rate. Each step lowers the
# effect of drift about fourfold, and raises the noise by about √2.
_SHORTENINGS = (0, 2, 6, 14, 30, 62)
# Only so many of the strongest other lines matter beyond their fitted shape.
_MOST_OTHERS = 3
# A steady shape is taken for a changing one with this chance, which costs transients and no accuracy.
_FALSE_CHANGE_RATE = 0.001
# A change under this share of the line moves T1 by about as little.
_NEGLIGIBLE = 0.002


class Heights(NamedTuple):
    """A line's signed amplitude at the first point, in the units of the average."""

    values: RealArray
    """[delays]"""
    deviations: RealArray
    """[groups, delays]"""
    shape_change: float
    """The rms change of shape between rows that was not allowed for, over the rms change of height."""
    is_rephased: bool
    """The phases of the rows followed no recovery curve, so magnitudes were taken and given signs."""
    weights: ComplexArray
    """[delays, points]: a small change d of the FIDs changes the heights by Re Σ weights · d."""
    shape_error: RealArray
    """[delays]: how far the heights would still move if the filter could be shortened to the first point."""


def line_heights(
    average: PassAverage, line: LineShape, others: Sequence[LineShape], delays: Delays
) -> Heights:
    """Filters every row with the line's own shape, less what that shares with the `others`.

    Drift that could not be followed, and radiation damping, make the shape differ from row to row, but leave
    the start of the FID as it is. So the filter is shortened until shorter ones give the same heights.
    """
    times = np.arange(len(line.fid))
    filters = (line.fid * np.exp(-np.outer(_SHORTENINGS, np.minimum(times * line.rate, 10)))).T
    if others:
        foreign = _foreign_signals(others, times)
        filters = filters - foreign @ (foreign.conj().T @ filters)
    # A shorter filter takes in more of the other lines, which is no change of shape.
    known = [
        np.ones(len(average.mean)),
        *(average.mean @ other.fid.conj() for other in others[:_MOST_OTHERS]),
    ]
    known = known[: max(len(average.mean) - 3, 1)]
    for used in range(len(_SHORTENINGS) - 2):
        basis = np.linalg.qr(filters[:, used : used + 3])[0].conj()
        outputs, scatter = average.mean @ basis, average.deviations @ basis
        change = max(
            _shape_change([outputs[:, 0], *known], outputs[:, k], scatter[..., k], average.freedom)
            for k in (1, 2)
        )
        if change < _NEGLIGIBLE:
            break
    to_amplitude = np.abs(line.fid[:4]).max() / (abs(line.fid @ basis[:, 0]) + 1e-300)
    values, deviations = outputs[:, 0] * to_amplitude, scatter[..., 0] * to_amplitude
    turns = np.full(len(values), _phasing(values))
    heights = _signed_heights(values * turns, deviations * turns, average.freedom)
    variance = float(np.sum(np.abs(deviations) ** 2) / (2 * len(values)))
    sizes = np.sqrt(np.maximum(np.abs(values) ** 2 - variance, 0))
    if (signs := delays.restored_signs(heights, sizes, variance)) is not None:
        heights, turns = signs * sizes, signs * np.exp(-1j * np.angle(values))
    weights = np.outer(turns, basis[:, 0] * to_amplitude)
    shape_error = np.zeros(len(values))
    if change:
        # The bias grows with the filter's length, and the next filter is about half as long. It is scaled to
        # give a line of steady shape the same height.
        shorter = filters[:, used + 1].conj()
        shorter = shorter * (line.fid @ basis[:, 0]) / (line.fid @ shorter)
        shape_error = 2 * ((average.mean @ shorter * to_amplitude - values) * turns).real
    return Heights(heights, (deviations * turns).real, change, signs is not None, weights, shape_error)


def _signed_heights(values: ComplexArray, deviations: ComplexArray, groups: int) -> RealArray:
    """The real parts or, if an F test shows that the phase differs between rows, signed magnitudes."""
    rows = len(values)
    noise = np.sum(np.var(deviations.imag, axis=1)) + 1e-300
    if fdtrc(rows - 2, (rows - 1) * groups, np.var(values.imag) / noise) > _FALSE_CHANGE_RATE:
        return values.real
    lost = np.maximum(values.imag**2 - noise, 0) * (np.abs(values.real) > np.abs(values.imag))
    return np.sign(values.real) * np.sqrt(values.real**2 + lost)


def _foreign_signals(lines: Sequence[LineShape], times: NDArray[np.int_]) -> ComplexArray:
    """An orthonormal basis [points, ...] for these lines, and for the likely errors of their shapes."""
    exponentials = powers(np.concatenate([line.poles for line in lines]), times)
    errors = [line.fid * times**order for line in lines[:_MOST_OTHERS] for order in (1, 2)]
    signals = np.array([*exponentials, *errors]).T
    return orth(signals / (np.linalg.norm(signals, axis=0) + 1e-300), rcond=1e-3)


def _shape_change(known: list[Any], term: ComplexArray, scatter: ComplexArray, groups: int) -> float:
    """What `term` holds beyond the `known` series, over the first of them.

    It is 0 unless an F test shows it. The part out of phase with the line moves its height only in second
    order.
    """
    main, fitted = known[0], orth(np.array([each / (np.linalg.norm(each) + 1e-300) for each in known]).T)
    left, noise = ((each - each @ fitted.conj() @ fitted.T) * _phasing(main) for each in (term, scatter))
    freedom, size = len(main) - fitted.shape[1], np.linalg.norm(main - main.mean()) + 1e-300
    changes = [0.0]
    for part, order in ((np.real, 1), (np.imag, 2)):
        power, variance = np.sum(part(left) ** 2), np.sum(part(noise) ** 2) + 1e-300
        if fdtrc(freedom, freedom * groups, power / variance) < _FALSE_CHANGE_RATE:
            changes.append(float(np.sqrt(power - variance) / size) ** order)
    return max(changes)


def _phasing(values: ComplexArray) -> complex:
    """The factor that makes the change of these values real."""
    return complex(np.exp(-0.5j * np.angle(np.sum((values - values.mean()) ** 2))))
