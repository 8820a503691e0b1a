"""Lines that are not Lorentzian, along either time axis. Time is counted in points.

A Lorentzian fit puts the amplitude of a Gaussian line a fifth too high, and splits a lopsided line in two.
Where the data show another shape, each line becomes pole^t times a polynomial in t, and its amplitude is the
value of that envelope at time zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, eval_laguerre

from spinstop.processing.linalg.exponentials import duals, fit_amplitudes, overlap, powers
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.passes.analysis import RINGING_RATE
from spinstop.processing.twod.lines import SAME_LINE, decay_rates, refine_and_merge
from spinstop.processing.types import ComplexArray, RealArray

SHAPE_ERROR = 0.02
"""The share by which a polynomial envelope missed the amplitudes of simulated Gaussian and lopsided lines."""
START_LOST = FailedCheck(
    "shape_in_dead_time",
    "the lines are not Lorentzian, and the dead time hides their start",
    "They were traced back as exponentials, so amplitudes may be off by more than their errors. Shorten the "
    "dead time, or shim.",
)

# A polynomial is continued back through at most this share of a decay time. Further back its error explodes.
_FURTHEST_BACK = 0.1
# A Lorentzian is taken for another shape with this chance, which costs transients and no accuracy.
_FALSE_SHAPE_RATE = 0.001
_HIGHEST_DEGREE = 7
# A term with under this share of the signal's power moves an amplitude by about 0.3 %.
_NEGLIGIBLE = 1e-5
# Poles with this squared correlation, under three widths apart, may be parts of one line.
_NEAR = 0.1
# Their amplitudes then correlate across the rows by more than this.
_SAME_PATTERN = 0.9
# Two real lines are in phase or in antiphase at time zero. Parts of one line are further than this from both.
_OUT_OF_PHASE = np.radians(25)
# Over this squared correlation, which is 1.5 widths, only Lorentzians can be told apart.
_UNRESOLVED = 0.3
# Over this one, even lines that do not decay lie within a fifth of a point of the spectrum.
_INSEPARABLE = 0.9
# Ringing decays this much faster than the lines. What is slower may be the broad part of a lopsided line.
_FAR_FASTER = 2.5


@dataclass(frozen=True)
class Envelopes:
    """A basis for lines whose envelopes are polynomials of one degree. Degree 0 gives Lorentzians."""

    poles: ComplexArray
    points: int
    degree: int = 0

    def basis(self) -> ComplexArray:
        """[terms, points]: every line's term of degree 0, then those of degree 1, and so on."""
        times = np.arange(self.points)
        return (self._polynomials(times + 0.0) * powers(self.poles, times)).reshape(-1, self.points)

    def duals(self) -> ComplexArray:
        """[points, terms]: signal @ duals gives the least-squares amount of each term of `basis`."""
        return np.linalg.pinv(self.basis(), rtol=1e-14 * self.points)

    def amplitude_filters(self, dead_points: float) -> ComplexArray:
        """[points, lines]: they give each envelope's value at time zero, `dead_points` before the start.

        The decay of the pole itself during the dead time is left for `dead_time_gain` to undo. Where the
        start is lost, they give the value at the first point.
        """
        time = 0.0 if self.start_is_lost(dead_points) else -dead_points
        values = self._polynomials(np.array([time]))[..., 0]
        return np.sum(self.duals().reshape(self.points, *values.shape) * values, axis=1)

    def start_is_lost(self, dead_points: float) -> bool:
        """Whether the envelopes are polynomials, and the dead time is too long to continue them through."""
        return bool(self.degree and np.median(self._rates()) * dead_points > _FURTHEST_BACK)

    def _rates(self) -> RealArray:
        """The decay rates that set the polynomials' scale. The end of the record cuts a slow decay short."""
        return np.maximum(decay_rates(self.poles), 2 / self.points)

    def _polynomials(self, times: RealArray) -> RealArray:
        """Laguerre's, which are orthogonal under a line's decay, as [degrees, lines, times]."""
        scaled = np.outer(2 * self._rates(), times)
        polynomials = np.array([eval_laguerre(degree, scaled) for degree in range(self.degree + 1)])
        # What does not decay at all is a spur or an offset, and has no shape to find.
        polynomials[1:, _is_ringing(self.poles) | (decay_rates(self.poles) * self.points < 0.1)] = 0
        return polynomials


def choose_envelopes(signals: ComplexArray, poles: ComplexArray) -> Envelopes:
    """Lorentzians unless a χ² test rejects them, and else one degree more than is significant.

    Args:
        signals: [rows, points], with noise of variance 1.
        poles: Their least-squares poles. That fit has used up the terms of degree 1.
    """
    lines, points = len(poles), signals.shape[1]
    highest = min(_HIGHEST_DEGREE, points // (2 * max(lines, 1)) - 1)
    if not lines or highest < 3:
        return Envelopes(poles, points)
    patterns = np.linalg.qr(fit_amplitudes(signals, poles).amplitudes)[0]
    basis = Envelopes(poles, points, highest).basis()
    used = basis.any(axis=1)
    amounts = patterns.conj().T @ signals @ np.linalg.qr(basis[used].T)[0].conj()
    degrees = np.repeat(np.arange(highest + 1), lines)[used]
    chi2 = 2 * np.bincount(degrees, np.sum(np.abs(amounts) ** 2, axis=0), highest + 1)
    freedom = 2 * len(amounts) * max(np.sum(degrees == 1), 1)
    chi2[chi2 < _NEGLIGIBLE * chi2[0]] = 0
    if chi2[2] < chdtri(freedom, _FALSE_SHAPE_RATE / 2) and chi2[3] < chdtri(freedom, _FALSE_SHAPE_RATE / 2):
        return Envelopes(poles, points)
    last = np.flatnonzero(chi2 > chdtri(freedom, 0.02)).max()
    return Envelopes(poles, points, int(min(last + 1, highest)))


def joined(
    signals: ComplexArray, poles: ComplexArray, dead_points: float, noise: float = 1.0, may_ring: bool = True
) -> tuple[ComplexArray, list[int]]:
    """The poles with the parts of each line made one, and the index of the pole that each comes from.

    Args:
        signals: [rows, points]
        poles: Their least-squares poles.
        dead_points: The time from zero to the first point.
        noise: The variance of one point.
        may_ring: The axis is that of an FID, so a very fast decay is the receiver's and no part of a line.
    """
    origins, signals = list(range(len(poles))), signals / np.sqrt(noise)
    while len(poles) > 1 and (pair := _split_pair(signals, poles, dead_points, may_ring)):
        poles = poles.copy()
        poles[pair[0]] = poles[list(pair)].mean()
        poles = refine_and_merge(signals, np.delete(poles, pair[1]), merge=False)
        del origins[pair[1]]
    return poles, origins


def _is_ringing(poles: ComplexArray) -> np.ndarray:
    """Which poles die far sooner than the others and than any usual line. They keep a plain exponential."""
    rates = decay_rates(poles)
    return rates > _FAR_FASTER * max(RINGING_RATE, rates.min(initial=np.inf))


def _split_pair(
    signals: ComplexArray, poles: ComplexArray, dead_points: float, may_ring: bool
) -> tuple[int, int] | None:
    """Two poles that describe one line, the stronger first, or None if there are none."""
    decays = powers(poles, np.arange(signals.shape[1]))
    decays /= np.linalg.norm(decays, axis=1, keepdims=True)
    # The correlation is that within the record, which lines that outlast it need.
    nearness = np.triu(np.abs(decays @ decays.conj().T) ** 2, 1)
    if nearness.max() < _NEAR:
        return None
    filters = duals(poles, signals.shape[1]) * np.exp(-1j * np.angle(poles) * dead_points)
    amplitudes = signals @ filters
    products = amplitudes.conj().T @ amplitudes - len(signals) * filters.conj().T @ filters
    sizes = np.sqrt(np.maximum(products.diagonal().real, 1e-150))
    is_split = (np.abs(np.sin(np.angle(products))) > np.sin(_OUT_OF_PHASE)) & (nearness > _NEAR)
    if nearness.max() > _UNRESOLVED and choose_envelopes(signals, poles).degree:
        is_split |= nearness > _UNRESOLVED
    is_split &= np.abs(products) > _SAME_PATTERN * np.outer(sizes, sizes)
    if may_ring:
        is_split &= np.equal.outer(*[_is_ringing(poles)] * 2)
    is_split |= (np.triu(overlap(poles[:, None], poles), 1) > SAME_LINE) | (nearness > _INSEPARABLE)
    if not is_split.any():
        return None
    first, second = divmod(int((nearness * is_split).argmax()), len(poles))
    return (first, second) if sizes[first] >= sizes[second] else (second, first)
