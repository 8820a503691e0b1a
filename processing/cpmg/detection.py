"""Which compounds the train shows.

A compound is detected only on modulation that nothing else explains. Its filter is orthogonal to every smooth
decay, to the other compounds, and to changes of their T2s and of the pulses. It must have a T2 that a liquid
can have, and explain the modulation about as well as a ripple of the receiver's gain would. Its evidence is
measured against the noise or, where that is larger, against what the model leaves unexplained.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from spinstop.processing.cpmg.basis_set import modulation, smooth_basis
from spinstop.processing.cpmg.fit import TrainFit, orthonormal
from spinstop.processing.cpmg.noise import TrainNoise
from spinstop.processing.rule.bands import within
from spinstop.processing.types import RealArray

# Two patterns whose modulations correlate better than this can hardly be told apart.
_ALIKE = 0.95
# The longest T2 of a dissolved compound, in seconds: twice that of pure water. The shortest is in echoes.
_LONGEST_T2_S, _SHORTEST_T2_ECHOES = 6.0, 3.0
# A ripple has a free frequency and phase, with which it gains about this much χ² on a true compound.
_RIPPLE_ALLOWANCE = 4.0
# A pattern must promise this fall in χ² for the compounds to be fitted at all. Detection needs 20 or more.
_LEAST_PROMISE = 10.0
# It must also promise a share of what a ripple would gain. With J 1.5 % out and a long T2 that can be a
# third. Where imperfect pulses have yet to be simulated, which takes seconds, more is asked.
_LEAST_SHARE_OF_RIPPLE, _LEAST_SHARE_BEFORE_B1 = 0.1, 0.45


@dataclass(frozen=True)
class CompoundEvidence:
    """What the modulation says of one candidate."""

    evidence: float
    limit: float
    """The amplitude that would be detected in 95 % of runs, if its T2 were that of the whole train."""
    amplitude: float
    """The amplitude that its modulation alone gives at that T2. It may be negative."""
    amplitude_se: float
    twins: tuple[int, ...] = ()
    """The rows whose patterns are nearly this one's."""


def is_promising(plain: TrainFit) -> bool:
    """Whether any candidate's pattern resembles what a fit with no compound leaves."""
    problem, nuisance = (
        plain.problem,
        _Nuisance(plain, np.vstack([plain.jacobian, plain.problem.alternations])),
    )
    left = nuisance.rest(plain.residual * problem.weights)
    trains = nuisance.rest(problem.basis.grid_trains[:, 1:] * problem.weights)
    gain = (np.maximum(trains @ left, 0) ** 2 / np.maximum((trains**2).sum(axis=-1), 1e-300)).max(initial=0)
    share = _LEAST_SHARE_OF_RIPPLE if problem.basis.has_b1 else _LEAST_SHARE_BEFORE_B1
    return bool(gain > _LEAST_PROMISE and gain > share * _ripple_gain(plain, nuisance, left))


def weigh_compounds(fit: TrainFit, noise: TrainNoise, threshold: float) -> dict[int, CompoundEvidence]:
    """The evidence for each candidate's row of the basis set. One that is not in the fit has none."""
    problem, basis, weights = fit.problem, fit.problem.basis, fit.problem.weights
    rows = tuple(range(1, len(basis.systems) + 1))
    if not rows:
        return {}
    # An absent compound's own T2 is fitted to noise, and would make its limit erratic.
    usual = basis.patterns(fit.pulses, rows)[0] * np.exp(-np.exp(problem.log_rate) * basis.times)
    shapes = modulation(usual)
    shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
    alike, found = np.abs(shapes @ shapes.T) > _ALIKE, {}
    for row in rows:
        absent = [other - 1 for other in rows if other != row and other not in fit.rows]
        others = np.vstack([np.delete(fit.jacobian, _own_parameters(fit, row), axis=0), usual[absent]])
        nuisance, left = _Nuisance(fit, others), fit.residual
        if row in fit.rows:
            left = left + fit.amplitudes[term := fit.rows.index(row)] * fit.trains[term]
        left, h = nuisance.rest(left * weights), nuisance.filter(usual[row - 1] * weights)
        found[row] = CompoundEvidence(
            evidence=_evidence(fit, noise, row, nuisance, left) if row in fit.rows else 0.0,
            limit=np.inf if h is None else noise.detectable(h * weights, threshold),
            amplitude=0.0 if h is None else float(h @ left),
            amplitude_se=np.inf if h is None else noise.se(h * weights),
            twins=tuple(other for other in rows if other != row and alike[row - 1, other - 1]),
        )
    return found


def is_needed(fit: TrainFit, smaller: TrainFit) -> bool:
    """Whether the compounds that `smaller` lacks together explain most of its modulation, and no ripple does.

    Two compounds of like pattern may each be undetected while one of them is clearly there.
    """
    weights, nuisance = fit.problem.weights, _Nuisance(smaller, smaller.jacobian)
    left, unexplained = nuisance.rest(np.stack([smaller.residual, fit.residual]) * weights)
    gain = float(left @ left - unexplained @ unexplained)
    return gain > max(40 * fit.cost_scale, _ripple_gain(smaller, nuisance, left) + 40, fit.cost - len(left))


def _own_parameters(fit: TrainFit, row: int) -> list[int]:
    if row not in fit.rows:
        return []
    term, at = fit.rows.index(row), fit.layout
    own = [term, at.log_rates.start + term]
    if row in fit.terms.changed:
        start = at.departures.start + 2 * fit.terms.changed.index(row)
        own += [start, start + 1]
    return own


def _evidence(fit: TrainFit, noise: TrainNoise, row: int, nuisance: "_Nuisance", left: RealArray) -> float:
    """`left` is the weighted train less all that the nuisance can explain."""
    basis, weights, term = fit.problem.basis, fit.problem.weights, fit.rows.index(row)
    t2_s = np.clip(1 / fit.rates[term], _SHORTEST_T2_ECHOES * basis.spacing_s, _LONGEST_T2_S)
    h = nuisance.filter(fit.patterns[0, term] * np.exp(-basis.times / t2_s) * weights)
    if h is None or (amplitude := float(h @ left)) <= 0 or fit.amplitudes[term] <= 0:
        return 0.0
    # No more protons can be modulated than the first echoes show in all.
    if amplitude * np.exp(-basis.times[0] / t2_s) * fit.patterns[0, term, 0] > 2 * fit.problem.tops.max():
        return 0.0
    if amplitude**2 / (h @ h) + _RIPPLE_ALLOWANCE < _ripple_gain(fit, nuisance, left):
        return 0.0
    # A misfit at one frequency can be large and yet be lost in the χ² of a long train.
    rest = nuisance.rest(fit.residual * weights)
    unexplained = _ripple_gain(fit, nuisance, rest) - 2 * np.log(10 * len(rest)) * float(np.mean(rest**2))
    return noise.evidence_over_misfit(amplitude, h * weights, unexplained * float(h @ h))


class _Nuisance:
    """What is no modulation: every smooth decay, the terms `others`, and the excluded bands."""

    def __init__(self, fit: TrainFit, others: RealArray) -> None:
        problem, echoes = fit.problem, len(fit.model)
        self._excluded = within(fft.rfftfreq(echoes, problem.basis.spacing_s), list(problem.excluded_hz))
        self.axes = orthonormal(self._notched(np.vstack([smooth_basis(echoes), others]) * problem.weights))

    def rest(self, trains: RealArray) -> RealArray:
        """What it leaves of weighted trains."""
        trains = self._notched(trains)
        return trains - (trains @ self.axes.T) @ self.axes

    def filter(self, train: RealArray) -> RealArray | None:
        """The filter of least noise that gives 1 for a weighted train, if the nuisance leaves one."""
        own = self.rest(train)
        power = float(own @ own)
        return own / power if power > 1e-8 * float(train @ train) else None

    def _notched(self, trains: RealArray) -> RealArray:
        if not self._excluded.any():
            return trains
        notched: RealArray = fft.irfft(fft.rfft(trains) * ~self._excluded, trains.shape[-1])
        return notched


def _ripple_gain(fit: TrainFit, nuisance: "_Nuisance", left: RealArray) -> float:
    """The largest fall in χ² from the decay times a sinusoid of any frequency and phase.

    For g = decay·exp(−iωt) less its part along the nuisance, that is 2·(a·|z|² − Re(b*·z²)) / (a² − |b|²),
    with z = Σ g·left, a = Σ|g|² and b = Σ g². Fourier transforms, zero-filled fourfold, give all ω.
    """
    decay = (fit.amplitudes.clip(0) @ fit.decays) * fit.problem.weights
    if not decay.any():
        return 0.0
    decay, size = decay / np.linalg.norm(decay), fft.next_fast_len(4 * len(left))
    spectra = fft.rfft(np.vstack([left, nuisance.axes]) * decay, size)
    z, along = spectra[0], spectra[1:]
    a = 1 + 1e-6 - (along.real**2 + along.imag**2).sum(axis=0)
    b = fft.fft(decay**2, size)[2 * np.arange(len(z)) % size] - (along**2).sum(axis=0)
    return float((2 * (a * np.abs(z) ** 2 - (b.conj() * z**2).real) / (a**2 - np.abs(b) ** 2)).max())
