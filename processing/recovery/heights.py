"""The height of one line at each delay. Time is counted in points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import fdtrc

from spinstop.processing.linalg.exponentials import powers
from spinstop.processing.recovery.shapes import LineShape
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.types import ComplexArray, RealArray

# The filter is made blind to at most so many ways in which the shape changes. Each adds to its noise.
_MOST_TERMS = 3
# A steady shape is taken for a changing one with this chance, which costs transients and no accuracy.
_FALSE_CHANGE_RATE = 0.002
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


def line_heights(average: PassAverage, line: LineShape, others: Sequence[LineShape]) -> Heights:
    """Filters every row with the line's own shape, less what that shares with the `others`.

    Drift that could not be followed, and radiation damping, make the shape differ from row to row, but leave
    the amplitude at time zero as it is. So while the rows hold differing amounts of t·shape, t²·shape and so
    on, the filter is made blind to those too.
    """
    times = np.arange(len(line.fid))
    terms = np.array([line.fid * (times * line.rate) ** order for order in range(_MOST_TERMS + 2)]).T
    if others:
        decays = powers(np.concatenate([other.poles for other in others]), times).T
        foreign = orth(decays / np.linalg.norm(decays, axis=0), rcond=1e-6)
        terms = terms - foreign @ (foreign.conj().T @ terms)
    basis, triangle = np.linalg.qr(terms)
    outputs, scatter = average.mean @ basis.conj(), average.deviations @ basis.conj()
    for used in range(1, _MOST_TERMS + 2):
        change = _shape_change(outputs[:, 0], outputs[:, used], scatter[..., used], average.freedom)
        if change < _NEGLIGIBLE:
            break
    weights = np.linalg.pinv(triangle[:used, :used])[0] * np.abs(line.fid[:4]).max()
    values, deviations = outputs[:, :used] @ weights, scatter[..., :used] @ weights
    turn = np.exp(-0.5j * np.angle(np.sum((values - values.mean()) ** 2)))
    return Heights((values * turn).real, (deviations * turn).real, change)


def _shape_change(main: ComplexArray, term: ComplexArray, scatter: ComplexArray, groups: int) -> float:
    """What a term holds beyond a constant and a multiple of the main one.

    It is 0 unless an F test shows it.
    """
    fitted = orth(np.array([np.ones(len(main)), main / (np.linalg.norm(main) + 1e-300)]).T)
    left, noise = (np.sum(np.abs(each - each @ fitted.conj() @ fitted.T) ** 2) for each in (term, scatter))
    freedom = 2 * (len(main) - 2)
    if fdtrc(freedom, freedom * groups, left / (noise + 1e-300)) > _FALSE_CHANGE_RATE:
        return 0.0
    return float(np.sqrt(left - noise) / (np.linalg.norm(main - main.mean()) + 1e-300))
