"""The fit of lines that share one shape.

The field's histogram over the sample multiplies every line by the same function of time, so the model is

    x(t) = P(t) · Σⱼ aⱼ·exp(sⱼt),      P(t) = 1 + Σₖ hₖ·Lₖ(2ρt),  k = 2, 3, …

Lₖ are the Laguerre polynomials, and ρ is the decay rate of the strongest line. The functions exp(−ρt)·Lₖ(2ρt)
are orthogonal and complete, so any smooth shape can be reached, and a Lorentzian has h = 0. L₁ is left out
because the exponents sⱼ already do its work: each is that of the Lorentzian closest to its line.

A line's amplitude is its value at the first point, aⱼ·P(0). A term that is too small for the data to show
still changes that by more than its error, so the fit takes two terms more than Akaike's criterion asks for.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import zpotrf, ztrtrs
from scipy.special import chdtrc

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.shape.band import Band
from spinstop.processing.fid.shape.laguerre import (
    Outline,
    laguerre,
    lorentzian_outline,
    outline,
    sweep,
    wander,
)
from spinstop.processing.fid.shape.linearised import OWN_TERMS, Linearised
from spinstop.processing.rule.subaverages import widened
from spinstop.processing.types import ComplexArray, RealArray

# Akaike's price for one complex coefficient, in units of misfit, and the terms taken beyond his choice. With
# one spare term, 95 % intervals held in as few as 83 % of runs.
_PRICE, _SPARE_TERMS = 2.0, 2
# A shape is beyond doubt not Lorentzian if its terms gain so much more than their price. Noise does that in
# about one fit of 10,000.
_BEYOND_DOUBT = 7.5
_FIRST_TERMS, _MOST_TERMS = 6, 30
# For Gaussian, lopsided and flat-topped lines |hₖ| is under 0.8 / k, and |Σhₖ| under 0.4. These priors keep a
# fit sensible where the data say little.
_PRIOR_TERM, _PRIOR_SUM = 0.8, 0.45
_STEPS = 20
# The Lorentzian closest to a Gaussian has this share of its width.
_NARROWER = 0.8
# A line is plainly lopsided from this value of strength · (distance from middle to top / half width)² on.
_LOPSIDED = 1400.0
# A top beyond this share of the half width is a horn at the line's edge. A gamma distribution has 0.5.
_HORN = 0.8
# A line that the record cuts off above the first share of its start shows too little of its shape. It gets
# the width of the closest Lorentzian, with the second share as its error: a Gaussian is up to 70 % wider.
_DECAYED, _UNSEEN_WIDTH = 0.12, 0.5
# The frequency of a lopsided line changes while it decays. If the record cuts it off, its top is uncertain by
# this share of that change. For a gamma distribution of the field it is 0.1 to 0.45 of the change away.
_UNSEEN_TOP = 0.25


@dataclass(frozen=True)
class FittedLine:
    """One line, in points and radians."""

    amplitude: complex
    """At the first point."""
    omega: float
    """The middle of its upper half or, if it is plainly lopsided, the top of its magnitude."""
    half_width: float
    """At half height."""
    variances: RealArray
    """Of ln|amplitude|, the phase, `half_width` and `omega`."""
    strength: float
    """The misfit that it explains."""
    own_misfit: float
    """What a few terms of its own would explain, beyond the shared shape."""

    @property
    def exponent(self) -> complex:
        return complex(-self.half_width, self.omega)

    @property
    def chance_of_misfit(self) -> float:
        """The chance that noise leaves so much misfit under a line that does have the shared shape."""
        return float(chdtrc(2 * OWN_TERMS, 2 * self.own_misfit))


class SharedShape:
    """Fits the lines of some bands with one shape.

    Args:
        bands: They hold the lines and their starting values.
        is_lorentzian: Whether to take the shape for Lorentzian, unless the data rule that out beyond doubt.
    """

    def __init__(self, bands: Sequence[Band], is_lorentzian: bool) -> None:
        self.bands, self._is_lorentzian, self._points = bands, is_lorentzian, bands[0].points
        self._values = [band.start for band in bands]
        self.h: ComplexArray = np.zeros(0, complex)
        self.order = self._used = 0
        """The terms that the data show."""
        self.surplus = 0.0
        """What those terms gain over their price."""
        self.misfit = 0.0
        self._level = 1.0
        """The misfit that all terms leave over that of noise, where clearly above 1. It scales variances."""
        self._terms = [np.zeros((0, len(band.time))) for band in bands]
        groups = [group for band in bands for group in band.groups]
        # The closest Lorentzian sets ρ. Overlapping lines would be drawn from their places by such a fit.
        self._is_crowded = len({group.clump for group in groups}) < len(groups)
        if any(len(group.members) > 1 for group in groups) and not self._is_crowded:
            self._converge(steps=3)
        amplitudes, exponents = np.hstack([values.reshape(2, -1) for values in self._values])
        rates = lorentzians.seen_rates(exponents, self._points)
        self._rate = float(rates[(np.abs(amplitudes) ** 2 / rates).argmax()])
        if self._is_crowded and sum(len(group.members) for group in groups) > len(groups):
            self._rate *= _NARROWER
            self._values = [
                np.append(a, s - (1 - _NARROWER) * s.real)
                for a, s in (v.reshape(2, -1) for v in self._values)
            ]
        self._take_terms(_FIRST_TERMS)
        self._converge(_STEPS)

    @property
    def is_beyond_doubt(self) -> bool:
        """Whether the data rule out a Lorentzian."""
        return self.surplus > _BEYOND_DOUBT

    @property
    def is_incomplete(self) -> bool:
        """Whether the data show more of the shape than the series has terms for."""
        return self.order > _MOST_TERMS - _SPARE_TERMS or self._level > 1

    def departure(self) -> tuple[float, float]:
        """The size of the shape's first two coefficients, and its standard error."""
        covariance = np.linalg.inv(self._normal[:2, :2])
        return float(np.linalg.norm(covariance @ self._gradient[:2])), float(np.trace(covariance).real ** 0.5)

    def frequency_wander(self) -> float:
        """How much the frequency changes while the lines decay, beyond what noise explains. See `wander`."""
        used, h = self._used, self.h[: self._used]
        # Only the imaginary parts make a shape asymmetric. Noise gives them a χ² of `used` ± √(2·used).
        seen = 2 * h.imag @ self._normal[:used, :used].real @ h.imag
        if (excess := seen - used - 2 * (2 * used) ** 0.5) <= 0:
            return 0.0
        times = np.linspace(0, min(self._points, 6 / self._rate), 48)
        envelope = np.exp(-self._rate * times) * (1 + h @ laguerre(2 * self._rate * times, used))
        return wander(times, envelope) * float(excess / seen) ** 0.5

    def lines(self, deviations: ComplexArray | None, own_bands: int) -> list[list[FittedLine]]:
        """The lines of the first `own_bands` bands. Any others belong to a reference run.

        The fit is linear in small changes of the spectrum, δθ = F·δX, so the variance of θ is Σ|F|²·variance,
        shared equally by its real and its imaginary part. That takes the noise to be stationary and the
        signal to be steady. F is also applied to `deviations`, the spectra of `SubAverages.deviations`, which
        assume neither.
        """
        used, start = self._used, 1 + self.h.sum()
        # The terms of a long series differ in size by many powers of ten, and rounding would give negative
        # variances. So the shape is taken as h = `mixing`·u, where u has the variance 1 in even noise.
        mixing = solve_triangular(self._lower[:used, :used], np.eye(used), lower=True, trans="C")
        # u as a linear function of the data: its response to each sub-average, and its covariance.
        to_shape = [(mixing.T @ each.shape[:used, : len(b.bins)]).conj() for b, each in self._pairs()]
        of_shape = np.eye(used) + sum(
            (each * (band.excess - 1)) @ each.conj().T
            for band, each in zip(self.bands, to_shape, strict=True)
        )
        scattered = [
            b.weights * deviations[:, b.bins] for b in self.bands[:own_bands] if deviations is not None
        ]
        shape_moves = sum(each @ data.T for each, data in zip(to_shape, scattered, strict=False))
        found = []
        for place, (band, linear) in enumerate(self._pairs()[:own_bands]):
            amplitudes, exponents = self._values[place].reshape(2, -1)
            count = len(amplitudes)
            shifts, skews, tops, half_widths, by_exponent, by_h, width_doubts, top_doubts = map(
                np.array, zip(*map(self._outline, exponents), strict=True)
            )
            # ln|amplitude|, phase, half width and frequency are each the real part of one of these rows.
            chosen = np.concatenate([np.arange(count)] * 2 + [count + np.arange(count)] * 2)
            factors = np.concatenate([1 / amplitudes, -1j / amplitudes, *by_exponent.T])[:, None]
            by_shape = -linear.coupling[chosen, :used] * factors
            by_shape[: 2 * count] += np.repeat([1, -1j], count)[:, None] / start
            by_shape[2 * count :] += np.concatenate(by_h.transpose(1, 0, 2))
            by_shape = by_shape @ mixing
            direct = linear.estimator[chosen] * factors
            variances = np.abs(direct) ** 2 @ np.append(band.excess, np.ones(2 * count))
            variances = (variances + np.vecdot(by_shape, by_shape @ of_shape).real) / 2 * self._level
            if scattered:
                moves = direct[:, : len(band.bins)] @ scattered[place].T + by_shape @ shape_moves
                variances = widened(variances, (moves.real**2).sum(axis=1), moves.shape[1] - 1)
            variances[2 * count : 3 * count] += width_doubts**2
            to_top = tops * (linear.strengths * (skews / half_widths) ** 2 > _LOPSIDED)
            to_top *= np.abs(tops) < _HORN * half_widths
            # A lopsided line has no one frequency.
            variances[3 * count :] += np.square([skews, to_top, top_doubts]).max(axis=0)
            is_alone = count == 1 and len(self.bands) == 1
            values = zip(
                amplitudes * start,
                lorentzians.wrap(exponents.imag + shifts + to_top),
                half_widths,
                variances.reshape(4, count).T,
                linear.strengths,
                np.zeros(1) if is_alone else linear.own_misfits(self._change),
                strict=True,
            )
            found.append([FittedLine(*each) for each in values])
        return found

    def _outline(self, exponent: complex) -> Outline:
        rate, h = -exponent.real, self.h[: self._used]
        plain, decay = lorentzian_outline(rate, self._used), rate * self._points
        if not self.order:
            # A shape that is too faint to be seen changes the width by about its error.
            return plain._replace(by_exponent=plain.by_exponent * [1.4 if self._used else 1, 1])
        times = np.linspace(0, self._points, 21)
        envelope = np.exp(-rate * times) * (1 + h @ laguerre(2 * self._rate * times, len(h))) / (1 + h.sum())
        # This share of the amplitude remains in the last fifth of the record.
        left = float(np.abs(envelope[-5:]).mean()) if decay < 12 else 0.0
        top_doubt = _UNSEEN_TOP * sweep(times, envelope) * min(left / _DECAYED, 1) if left else 0.0
        if decay < 1.2 or (decay < 3 and left > _DECAYED):
            return plain._replace(width_doubt=_UNSEEN_WIDTH * rate, top_doubt=top_doubt)
        seen = outline(rate, self._rate, h, self._points)
        return seen._replace(width_doubt=left * seen.half_width, top_doubt=top_doubt)

    def _pairs(self) -> list[tuple[Band, Linearised]]:
        return list(zip(self.bands, self._linear, strict=True))

    def _take_terms(self, count: int) -> None:
        times = [band.time for band in self.bands]
        terms = laguerre(2 * self._rate * np.concatenate(times), count)
        self._terms = np.split(terms, np.cumsum([len(time) for time in times])[:-1], axis=1)
        self.h = np.append(self.h, np.zeros(count - len(self.h)))

    def _converge(self, steps: int) -> None:
        """Gauss–Newton steps. The shape is solved first, with each band's own parameters eliminated."""
        for step in range(steps):
            state = zip(self.bands, self._values, self._terms, strict=True)
            self._linear = [Linearised(*each, self.h) for each in state]
            before = sum(each.misfit for each in self._linear)
            h = self._best_shape(may_shrink=step < steps // 2)
            self._change, self.h = h - self.h, h
            is_exact = all([self._move(place) for place in range(len(self.bands))])  # noqa: C419
            beyond_noise = max(self.misfit - 2 * sum(len(band.bins) for band in self.bands), 0)
            if self._used == len(h) and 0 < len(h) < _MOST_TERMS and step < steps - 2:
                self._take_terms(min(2 * len(h), _MOST_TERMS))
            elif is_exact or abs(before - self.misfit) < 0.05 + 0.01 * beyond_noise:
                return

    def _best_shape(self, may_shrink: bool) -> ComplexArray:
        """Chooses the number of terms, and gives their coefficients."""
        count, self.misfit = (
            len(self.h),
            sum(float(np.vdot(each.residual, each.residual).real) for each in self._linear),
        )
        if not count:
            return self.h
        rows = np.hstack([each.shape for each in self._linear])
        # This is what a Lorentzian would leave.
        residual = np.concatenate([each.residual for each in self._linear]) + self.h @ rows
        normal, self._gradient = rows.conj() @ rows.T, rows.conj() @ residual
        prior = (np.arange(2, count + 2) / _PRIOR_TERM) ** 2 + 1e-12 * normal.diagonal().real
        self._normal = normal + np.diag(prior) + _PRIOR_SUM**-2
        lower = self._lower = zpotrf(self._normal, lower=True)[0]
        scores = ztrtrs(lower, self._gradient, lower=True)[0]
        gains, left, values = np.abs(scores) ** 2, np.vdot(residual, residual).real, len(residual)
        # Where even all terms leave more than noise, a term is priced against what they leave.
        self._level = max((left - gains.sum()) / values - 4 / values**0.5, 1.0)
        surplus = np.append(0, np.cumsum(gains / self._level - _PRICE))
        self.order, self.surplus = int(surplus.argmax()), float(surplus.max())
        # The exponent is the first of a Lorentzian's spare terms. A long series converges slowly.
        spare = _SPARE_TERMS + self.order // 3 if self.order else _SPARE_TERMS - 1
        # Lines that overlap can imitate terms of their shape, which then go unseen.
        used = min(self.order + spare + _SPARE_TERMS * bool(self._is_crowded and self.order), count)
        if self._is_lorentzian and not self.is_beyond_doubt:
            used = self.order = 0
        used = self._used = used if may_shrink else max(used, self._used)
        self.misfit = float(left - gains[:used].sum())
        return ztrtrs(lower, scores * (np.arange(count) < used), lower=True, trans=2)[0]

    def _move(self, place: int) -> bool:
        """Moves one band's lines, none by more than half its half width.

        It says whether the second order of the step is lost in the noise, so that no other is needed.
        """
        linear, (amplitudes, exponents) = self._linear[place], self._values[place].reshape(2, -1)
        move = (linear.step - linear.coupling @ self._change).reshape(2, -1)
        shares = np.abs(move) / [np.abs(amplitudes), lorentzians.seen_rates(exponents, self._points)]
        amplitudes, exponents = [amplitudes, exponents] + move / max(2 * shares[1].max(), 1)
        exponents = np.minimum(exponents.real, -0.01 / self._points) + 1j * exponents.imag
        self._values[place] = np.append(amplitudes, exponents)
        share, change = shares.max(axis=0), np.abs(self._change).sum()
        return bool(((share * (share + change) + change**2 / 8) * np.sqrt(linear.strengths)).max() < 0.3)
