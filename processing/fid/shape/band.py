"""The stretch of the spectrum in which some neighbouring lines are fitted together."""

from collections.abc import Sequence
from math import ceil, pi, sqrt

import numpy as np
from scipy import fft

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.grouping import Group
from spinstop.processing.fid.lorentzians import Components, Indices
from spinstop.processing.fid.noise import Noise
from spinstop.processing.types import ComplexArray, RealArray

# Points further than so many half widths from a line add under 3 % to what is known of its amplitude.
_REACH, _REACH_POINTS = 48.0, 24
# The components of other lines that are fitted too: those that overlap a line by this much, up to so many.
_FOREIGN_OVERLAP, _MOST_FOREIGN = 0.01, 12
# The search leaves the amplitude of a line that is not Lorentzian wrong by between these shares: the more,
# the weaker the line.
_SEARCH_ERRORS = (0.02, 0.3)
# A component so many times as broad as the lines is ringing or baseline, and has no shape to get wrong.
_RINGING = 8.0
# With ringing, a band takes in the whole spectrum of a record up to this long. More would be slow.
_SHORT_RECORD = 4096
# An offset that is too weak for the search is allowed for from this power ratio on.
_OFFSET_HINT = 4.0


def reach_of(exponents: ComplexArray, points: int) -> RealArray:
    """How far the band of each line extends to either side, in radians a point."""
    return _REACH * -exponents.real + _REACH_POINTS * 2 * pi / points


class Band:
    """The spectrum around some lines, less all other components, and scaled to noise of variance 1.

    A function of time is carried into it by sampling at `time`, which is coarser than the FID where the band
    is narrower than the spectrum. The lines' own components are put back in the same way, so the coarse
    sampling touches only the small difference between those components and the fit.

    Args:
        groups: The lines, by rising frequency.
        model: Holds their components, and all others.
        noise: That of the model's spectrum.
    """

    def __init__(self, groups: Sequence[Group], model: ComponentModel, noise: Noise) -> None:
        points = self.points = model.points
        self.groups = groups
        exponents = np.array([group.exponent for group in groups])
        self.start: ComplexArray = np.append([group.amplitude for group in groups], exponents)
        """The amplitudes and then the exponents, as the search found them."""
        self.sizes: RealArray = np.append(
            np.abs(self.start[: len(groups)]), lorentzians.seen_rates(exponents, points)
        )
        """The scale of each of those."""
        reach = reach_of(exponents, points)
        low, high = (exponents.imag - reach).min(), (exponents.imag + reach).max()
        centre = round((low + high) * points / (4 * pi))
        span = fft.next_fast_len(ceil((high - low) * points / (2 * pi)))
        members = np.concatenate([group.members for group in groups])
        others = model.part(np.delete(np.arange(len(model.exponents)), members))
        # Only the part of its spectrum that lies far from a line tells ringing from the start of that line.
        breadths = others.exponents.real / exponents.real.min()
        has_ringing = ((breadths > _RINGING) & (breadths < 4 / _FOREIGN_OVERLAP)).any()
        span = points if 1.3 * span > points or (has_ringing and points <= _SHORT_RECORD) else span
        self._omega, self._step = 2 * pi * centre / points, points / span
        self.time: RealArray = np.arange(span) * self._step
        self.bins: Indices = (centre - span // 2 + (np.arange(span) + span // 2) % span) % points
        self.weights: RealArray = noise.weighting[self.bins] ** -0.5
        self.excess: RealArray = noise.bins[self.bins] * self.weights**2
        """The variance of each point, which is over 1 where the noise has a narrow peak."""
        residual = model.residual[self.bins] * self.weights
        self._foreign = self._foreign_basis(exponents, others, residual)
        own = model.amplitudes[members] @ self.waves(model.exponents[members])
        self.target: ComplexArray = self._project_out(residual[None])[0] + self.spectra(own[None])[0]

    def waves(self, exponents: ComplexArray) -> ComplexArray:
        """exp(exponent·time) for each exponent, as it is seen from the band's centre."""
        return np.exp(
            np.outer(exponents.real + 1j * lorentzians.wrap(exponents.imag - self._omega), self.time)
        )

    def spectra(self, signals: ComplexArray) -> ComplexArray:
        """Carries functions of `time` into the band."""
        # The first sample stands for half a step less than the others, as in the trapezoid rule.
        spectra = fft.fft(signals) - signals[:, :1] * ((1 - 1 / self._step) / 2)
        return self._project_out(spectra * (self._step * self.weights))

    def _project_out(self, rows: ComplexArray) -> ComplexArray:
        """Takes out all that a change of the foreign components could explain."""
        if self._foreign is None:
            return rows
        return rows - (rows @ self._foreign.conj()) @ self._foreign.T

    def _foreign_basis(
        self, exponents: ComplexArray, others: Components, residual: ComplexArray
    ) -> ComplexArray | None:
        """Orthonormal columns that span the uncertainty of the other components."""
        points, columns = self.points, []
        if len(others.exponents):
            shared = lorentzians.overlap(exponents, others.exponents, points).max(axis=0)
            near = np.argsort(-shared, kind="stable")[:_MOST_FOREIGN]
            free = others.exponents[near[shared[near] > _FOREIGN_OVERLAP]]
            # An error in a strong line's amplitude leaves a wing, like that of a broader line in its place.
            apart = np.abs(lorentzians.wrap(others.exponents.imag - exponents.imag[:, None])).min(axis=0)
            wings = np.abs(others.amplitudes) / np.hypot(apart, 4 * others.exponents.real + 8 / points)
            wings *= np.clip(6 / np.sqrt(others.strengths + 1e-9), *_SEARCH_ERRORS)
            wings *= (apart > -6 * exponents.real.min()) & (-others.exponents.real * points > 1)
            wings *= -others.exponents.real < _RINGING * -exponents.real.min()
            if wings.max() * sqrt(self.weights @ self.weights) > 1:
                strongest = others.exponents[wings.argmax()]
                free = np.append(free, strongest + 3 * min(strongest.real, exponents.real.min()))
            if len(free):
                phasors = lorentzians.phasors_at(self.bins, points)
                columns += list(lorentzians.jacobian(free, points, phasors) * self.weights)
        # A constant in time is one point of the spectrum. It can be spared if no line is that narrow.
        carrier = self.bins == 0
        if -exponents.real.max() * points > 6 and (np.abs(residual[carrier]) ** 2 > _OFFSET_HINT).any():
            columns.append(carrier + 0j)
        return np.linalg.qr(np.array(columns).T)[0] if columns else None
