"""The least-squares fit of a whole echo train.

    top(t) = Σ a_i · pattern_i(t; B1 spread, J, shifts) · exp(−t / T2_i) + offset + alternation

This is the basis-set method of Provencher (Magn. Reson. Med. 30, 672, 1993), which Ronen and Webb (2023)
propose for J-spectra. Weak priors keep the T2 of an absent compound finite. Magnitude data are fitted with
the mean of the Rice distribution about that signal, which levels off at the noise floor.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.special import i0e, i1e

from spinstop.processing.cpmg.basis_set import BasisSet, Pulses
from spinstop.processing.cpmg.narrow import NARROW_CENTRES, narrow_inverse_widths
from spinstop.processing.rule.options import Band
from spinstop.processing.types import RealArray

# Standard deviations of the priors on ln T2, about the train's overall decay. They are wide enough to leave
# a measured T2 unbiased.
_COMPOUND_PRIOR, _SINGLET_PRIOR = 1.2, 4.0
# The same on the variance of the flip error, above and below zero, and on ln of a magnitude's noise.
_FLIP_PRIOR, _NEGATIVE_FLIP_PRIOR, _FLOOR_PRIOR = 0.1**2, 0.02**2, 0.15
# A free water decay adds this many exponentials, each with a prior of this share of the largest top. Twelve
# give any T2 from one echo spacing to twice the train, and a quarter of the signal is within their prior.
_WATER_TERMS, WATER_PRIOR = 12, 0.1
# The numbers of echoes over which the alternation after imperfect pulses may die away.
_ALTERNATION_ECHOES = np.array([0.5, 1.5, 5.0, 20.0])
# A profile of χ² is followed out to so many standard errors.
_PROFILE_SIGMAS = 2.5


@dataclass(frozen=True)
class FitProblem:
    """An averaged train, and the patterns with which it is to be fitted."""

    basis: BasisSet
    tops: RealArray
    weights: RealArray
    """1 / the standard deviation of each top."""
    magnitude_noise: float | None = None
    """For magnitude data, the rough standard deviation of one channel in one scan."""
    excluded_hz: tuple[Band, ...] = ()
    """The bands of the J-spectrum that detection ignores. The fit itself uses the whole train."""
    offset_error: float = 0.0
    """The prior's standard deviation of an offset that every model must have. With 0, a free offset is added
    only where the data demand it."""

    @cached_property
    def decay_grid(self) -> tuple[RealArray, RealArray]:
        """Rates in 1/s, and their weighted decays."""
        basis = self.basis
        rates = np.geomspace(0.1 / basis.duration_s, 1 / max(basis.spacing_s, basis.times[0] / 3), 36)
        return rates, np.exp(-np.outer(rates, basis.times)) * self.weights

    @cached_property
    def log_rate(self) -> float:
        """ln of the rate of the one exponential that fits best."""
        rates, decays = self.decay_grid
        return float(np.log(rates[chi2_gains(decays, self.tops * self.weights).argmax()]))

    @cached_property
    def water_decays(self) -> RealArray:
        """The exponentials that a free water decay adds to the singlet. Each starts at 1."""
        return water_decays(self.basis.times)

    @cached_property
    def water_prior(self) -> float:
        """The standard deviation of the prior on each of their amplitudes."""
        return WATER_PRIOR * float(np.abs(self.tops).max()) or 1.0

    @cached_property
    def alternations(self) -> RealArray:
        """Terms that change sign from echo to echo, and die away."""
        echoes = np.arange(len(self.tops))
        return (1 - echoes % 2 * 2) * np.exp(-echoes / _ALTERNATION_ECHOES[:, None])


class Terms(NamedTuple):
    """What a model contains."""

    rows: tuple[int, ...] = (0,)
    """Each term's row in the basis set. The first is the singlet, and any other 0 is a plain decay."""
    shape: int = 0
    """The shape of the spread of flip angles, from `spreads`."""
    narrow: bool = False
    """The line is narrow, which gives the pulses more parameters than the flip variance."""
    changed: tuple[int, ...] = ()
    """The rows whose couplings and shifts are fitted."""
    free_water: bool = False
    """The singlet may decay in any smooth way."""
    offset: bool = False
    alternation: bool = False


class ParameterSlices(NamedTuple):
    """Where each kind of parameter lies in the vector."""

    amplitudes: slice
    log_rates: slice
    pulses: slice
    departures: slice
    water: slice
    offset: slice
    alternation: slice
    floor: slice


@lru_cache(maxsize=256)
def layout_of(terms: Terms, is_magnitude: bool) -> ParameterSlices:
    """The layout of a model's parameters."""
    sizes = (
        len(terms.rows),
        len(terms.rows),
        1 + terms.narrow * len(NARROW_CENTRES),
        2 * len(terms.changed),
        _WATER_TERMS * terms.free_water,
        int(terms.offset),
        len(_ALTERNATION_ECHOES) * terms.alternation,
        int(is_magnitude),
    )
    return ParameterSlices(
        *(slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True))
    )


@dataclass(frozen=True)
class TrainFit:
    """A model at one vector of parameters."""

    problem: FitProblem
    terms: Terms
    values: RealArray
    held: tuple[int, float, float] | None = None
    """The index of a parameter that is held, its value, and the inverse width of the prior that holds it."""

    @cached_property
    def layout(self) -> ParameterSlices:
        return layout_of(self.terms, self.problem.magnitude_noise is not None)

    @property
    def rows(self) -> tuple[int, ...]:
        return self.terms.rows

    @property
    def amplitudes(self) -> RealArray:
        return self.values[self.layout.amplitudes]

    @property
    def log_rates(self) -> RealArray:
        return self.values[self.layout.log_rates]

    @property
    def flip_variance(self) -> float:
        return float(self.values[self.layout.pulses.start])

    @property
    def pulses(self) -> Pulses:
        return Pulses(self.terms.shape, tuple(self.values[self.layout.pulses].tolist()))

    @property
    def offset(self) -> float:
        return float(self.values[self.layout.offset].sum())

    @property
    def departures(self) -> dict[int, RealArray]:
        """For each changed row, the parameters of its couplings and of its shifts."""
        return dict(zip(self.terms.changed, self.values[self.layout.departures].reshape(-1, 2), strict=True))

    @property
    def floor_noise(self) -> float:
        """For magnitude data, the fitted standard deviation of one channel in one scan."""
        factor = np.exp(self.values[self.layout.floor].sum().clip(-10, 10))
        return float(factor * (self.problem.magnitude_noise or 0.0))

    @cached_property
    def rates(self) -> RealArray:
        """1 / T2 of each term, within the range that the train can show."""
        basis = self.problem.basis
        fastest = 5 / max(basis.spacing_s, basis.times[0])
        return np.exp(self.log_rates.clip(np.log(1e-6 / basis.duration_s), np.log(fastest)))

    @cached_property
    def decays(self) -> RealArray:
        return np.exp(-self.rates[:, None] * self.problem.basis.times)

    @cached_property
    def envelopes(self) -> RealArray:
        """[terms, echoes]: what multiplies each pattern."""
        envelopes = self.amplitudes[:, None] * self.decays
        if self.terms.free_water:
            envelopes[0] += self.values[self.layout.water] @ self.problem.water_decays
        return envelopes

    @cached_property
    def _changes(self) -> dict[int, RealArray]:
        change, pulses = self.problem.basis.change, self.pulses
        return {self.rows.index(row): change(row, pulses, each) for row, each in self.departures.items()}

    @cached_property
    def patterns(self) -> RealArray:
        """[terms, echoes] with no relaxation, and then their derivatives by each parameter of the pulses."""
        patterns = self.problem.basis.patterns(self.pulses, self.rows)
        for term, change in self._changes.items():
            patterns[:2, term] += change[:2]
        return patterns

    @cached_property
    def trains(self) -> RealArray:
        """[terms, echoes], each of unit amplitude."""
        return self.patterns[0] * self.decays

    @cached_property
    def modulated(self) -> RealArray:
        """The compounds' part of the model."""
        return (self.amplitudes * (np.array(self.rows) > 0)) @ self.trains

    @cached_property
    def spin_signal(self) -> RealArray:
        """The model without offset, alternation and noise floor."""
        return (self.patterns[0] * self.envelopes).sum(axis=0)

    @cached_property
    def _observed(self) -> tuple[RealArray, RealArray | None, RealArray | None]:
        signal = self.spin_signal + self.offset
        if self.terms.alternation:
            signal += self.values[self.layout.alternation] @ self.problem.alternations
        return (
            (signal, None, None)
            if self.problem.magnitude_noise is None
            else rice_mean(signal, self.floor_noise)
        )

    @property
    def model(self) -> RealArray:
        return self._observed[0]

    @cached_property
    def residual(self) -> RealArray:
        return self.problem.tops - self.model

    @cached_property
    def signal_jacobian(self) -> RealArray:
        """[parameters, echoes]: the derivatives of the signal, before any magnitude is taken."""
        at, problem = self.layout, self.problem
        jacobian = np.zeros((len(self.values), len(problem.tops)))
        jacobian[at.amplitudes] = self.trains
        jacobian[at.log_rates] = -(self.amplitudes * self.rates)[:, None] * problem.basis.times * self.trains
        jacobian[at.pulses] = (self.patterns[1:] * self.envelopes).sum(axis=1)
        for place, (term, change) in enumerate(self._changes.items()):
            start = at.departures.start + 2 * place
            jacobian[start : start + 2] = change[2:] * self.envelopes[term]
        if self.terms.free_water:
            jacobian[at.water] = problem.water_decays * self.patterns[0, 0]
        if self.terms.alternation:
            jacobian[at.alternation] = problem.alternations
        jacobian[at.offset] = 1
        return jacobian

    @cached_property
    def jacobian(self) -> RealArray:
        """[parameters, echoes]: the model's derivatives."""
        _, by_signal, by_floor = self._observed
        if by_signal is None:
            return self.signal_jacobian
        jacobian = self.signal_jacobian * by_signal
        jacobian[self.layout.floor] = by_floor
        return jacobian

    @cached_property
    def priors(self) -> tuple[RealArray, RealArray]:
        """The centre and the inverse width of each parameter's Gaussian prior."""
        at, (centres, inverse) = self.layout, np.zeros((2, len(self.values)))
        centres[at.log_rates] = self.problem.log_rate
        inverse[at.log_rates] = [1 / (_COMPOUND_PRIOR if row else _SINGLET_PRIOR) for row in self.rows]
        inverse[at.pulses.start] = 1 / (_FLIP_PRIOR if self.flip_variance >= 0 else _NEGATIVE_FLIP_PRIOR)
        if self.terms.narrow:
            line = slice(at.pulses.start + 1, at.pulses.stop)
            centres[line], inverse[line] = NARROW_CENTRES, narrow_inverse_widths(self.values[line])
        inverse[at.departures], inverse[at.floor] = 1, 1 / _FLOOR_PRIOR
        inverse[at.water] = 1 / self.problem.water_prior
        inverse[at.offset] = 1 / (self.problem.offset_error or np.inf)
        if self.held:
            centres[self.held[0]], inverse[self.held[0]] = self.held[1:]
        return centres, inverse

    @cached_property
    def deviations(self) -> RealArray:
        """The distances from the tops and from the priors, in standard deviations."""
        centres, inverse = self.priors
        return np.concatenate([-self.residual * self.problem.weights, inverse * (self.values - centres)])

    @property
    def design(self) -> RealArray:
        """[parameters, deviations]: the derivatives of `deviations`."""
        return np.concatenate([self.jacobian * self.problem.weights, np.diag(self.priors[1])], axis=1)

    @cached_property
    def cost(self) -> float:
        """χ², with the priors."""
        return float(self.deviations @ self.deviations)

    @property
    def cost_scale(self) -> float:
        """The reduced χ², and at least 1. Differences of χ² are divided by it, to allow for misfit."""
        return max(1.0, self.cost / len(self.problem.tops))

    @cached_property
    def response(self) -> RealArray:
        """The pseudo-inverse R of the design. The covariance of the parameters is R·Rᵀ."""
        design = self.design
        norms = np.maximum(np.linalg.norm(design, axis=1, keepdims=True), 1e-300)
        return np.linalg.pinv((design / norms).T, rcond=1e-10) / norms

    @cached_property
    def filters(self) -> RealArray:
        """[parameters, echoes]: how each parameter follows each top, (JᵀWJ + prior)⁻¹·JᵀW."""
        return self.response[:, : len(self.problem.tops)] * self.problem.weights

    @cached_property
    def prior_response(self) -> RealArray:
        """The columns of `response` for the priors that stand for real doubt: J, shifts, water and offset."""
        first = len(self.problem.tops)
        return self.response[:, first + self.layout.departures.start : first + self.layout.offset.stop]


def water_decays(times: RealArray) -> RealArray:
    """[terms, echoes]: exponentials with T2s from one echo spacing to twice the train."""
    return np.exp(-times / np.geomspace(times[1] - times[0], 2 * times[-1], _WATER_TERMS)[:, None])


def rice_mean(signal: RealArray, noise: float) -> tuple[RealArray, RealArray, RealArray]:
    """The mean magnitude of a signal in complex noise, and its derivatives by the signal and by ln `noise`.

    With x = signal² / (4·noise²) it is noise·√(π/2)·e⁻ˣ·((1 + 2x)·I₀(x) + 2x·I₁(x)).
    `noise` is that of one channel.
    """
    x, size = (signal / (2 * noise)) ** 2, noise * np.sqrt(np.pi / 2)
    zeroth, first = i0e(x), i1e(x)
    by_signal = size * signal / (2 * noise**2) * (zeroth + first)
    return size * (zeroth + 2 * x * (zeroth + first)), by_signal, size * zeroth


def chi2_gains(columns: RealArray, target: RealArray) -> RealArray:
    """The fall in χ² that each row of `columns` gives alone."""
    return (columns @ target) ** 2 / np.maximum((columns**2).sum(axis=-1), 1e-300)


def orthonormal(span: RealArray) -> RealArray:
    """Orthonormal rows that span the same space as the given ones."""
    norms = np.linalg.norm(span, axis=1)
    if not norms.any():
        return span[:0]
    _, values, axes = np.linalg.svd(span[norms > 0] / norms[norms > 0, None], full_matrices=False)
    return axes[values > 1e-9]


def project_out(span: RealArray, vectors: RealArray) -> RealArray:
    """The part of `vectors` that the rows of `span` cannot give."""
    axes = orthonormal(span)
    return vectors - (vectors @ axes.T) @ axes


def linear_start(
    problem: FitProblem, terms: Terms, log_rates: RealArray, pulses: Pulses, like: TrainFit | None = None
) -> TrainFit:
    """A start with these rates and pulses, and the best values of all linear parameters.

    The couplings and shifts are those of the fit `like`, where it has them.
    """
    terms = terms._replace(shape=pulses.shape, narrow=len(pulses.values) > 1)
    at, known = layout_of(terms, problem.magnitude_noise is not None), like.departures if like else {}
    values = np.zeros(at.floor.stop)
    values[at.log_rates], values[at.pulses] = log_rates, pulses.values
    values[at.departures] = np.ravel([known.get(row, np.zeros(2)) for row in terms.changed])
    blank, linear = (
        TrainFit(problem, terms, values.copy()),
        np.r_[at.amplitudes, at.water.start : at.floor.start],
    )
    design = np.hstack([blank.signal_jacobian[linear] * problem.weights, np.diag(blank.priors[1][linear])])
    # The mean square of a magnitude is that of its signal and of the noise in two channels.
    tops = problem.tops
    if problem.magnitude_noise is not None:
        tops = np.sqrt(np.maximum(tops**2 - np.pi / 2 * problem.magnitude_noise**2, 0))
    values[linear] = np.linalg.lstsq(design.T, np.append(tops * problem.weights, 0 * linear), rcond=1e-7)[0]
    return TrainFit(problem, terms, values)


def refitted(fit: TrainFit, terms: Terms, log_rates: RealArray | None = None) -> TrainFit:
    """The best fit of other terms, starting from this one. `log_rates` is needed if the rows differ."""
    return refined(
        linear_start(fit.problem, terms, fit.log_rates if log_rates is None else log_rates, fit.pulses, fit)
    )


def refined(start: TrainFit) -> TrainFit:
    """The nearest minimum of χ², by Levenberg–Marquardt."""
    from scipy.optimize import leastsq

    latest = start

    def at(values: RealArray) -> TrainFit:
        nonlocal latest
        if (values != latest.values).any():
            latest = TrainFit(start.problem, start.terms, values.copy(), start.held)
        return latest

    values = leastsq(
        lambda v: at(v).deviations,
        start.values.copy(),
        Dfun=lambda v: at(v).design,
        col_deriv=True,
        full_output=True,
        ftol=0.01 / len(start.problem.tops),
        maxfev=60,
    )[0]
    return at(values) if np.isfinite(values).all() else start


def profile_inflation(fit: TrainFit, index: int) -> float:
    """How far a parameter's profile of χ² is wider than a parabola, on its wider side. It is at least 1.

    Where the smooth part of a compound's signal can pass for the singlet, χ² has a long valley, and the
    curvature at the minimum promises too much (Bates and Watts, Nonlinear Regression Analysis, chapter 6).
    """
    covariance = fit.response @ fit.response[index]
    if covariance[index] <= 0:
        return 1.0
    se, widest = float(np.sqrt(covariance[index])), 1.0
    for side in (-_PROFILE_SIGMAS, _PROFILE_SIGMAS):
        width, values = 1.0, fit.values + covariance * side / se
        for _ in range(4):
            held = (index, fit.values[index] + side * width * se, 30 / se)
            probe = refined(replace(fit, values=values, held=held))
            factor = _PROFILE_SIGMAS / max(probe.cost - fit.cost, 1.0) ** 0.5
            width, values = width * factor, probe.values
            if factor < 1.1:
                break
        widest = max(widest, width)
    return widest
