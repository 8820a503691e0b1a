"""Which components make up one line. A real line is not Lorentzian, and takes more as its noise falls."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import pi, radians, sqrt

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.lorentzians import Indices
from spinstop.processing.fid.peaks import find_peaks
from spinstop.processing.types import ComplexArray, RealArray

RESOLVED = 0.6
"""Two equal Lorentzians show a dip between them once they are this share of their width apart."""

OUT_OF_PHASE = radians(35)
"""Overlapping resonances have the same or the opposite phase, to within this."""

# A peak of a line's absorption is a line of its own if it rises over the dip beside it by so many standard
# errors and by this share of its height, and is not lower than this share of the tallest.
_PEAK_ERRORS, _PEAK_DIP, _PEAK_HEIGHT = 4.0, 0.1, 0.03
# The phases of two resonances agree to within this, apart from noise. Those of the components of a line that
# is not Lorentzian are 30° or more apart.
_SAME_PHASE = radians(8)
# Phases that are less certain than this cannot tell two lines from one that is flat-topped.
_CERTAIN_PHASE = radians(20)
# Beside a line so many times as narrow, a component of its phase is a line if it has this share of its area.
_MUCH_NARROWER, _NO_PEDESTAL = 5.0, 0.3


@dataclass(frozen=True)
class Group:
    """A line: its components, and a Lorentzian with the top, the width and the area of their sum."""

    members: Indices
    exponent: complex
    amplitude: complex
    strength: float
    """The misfit that it explains."""
    clump: int
    """Lines with the same number overlap so much that their components cannot be told apart."""
    is_blend: bool = False
    """Its components look like lines that are too close to part."""


def group_components(model: ComponentModel, chosen: Indices, variance: RealArray) -> list[Group]:
    """The lines that the chosen components make up, by rising frequency. `variance` is that of each point."""
    groups = []
    for number, members in enumerate(_clumps(model, chosen)):
        clump = _Clump(model, members, variance, number)
        groups += clump.as_resonances() or clump.as_peaks()
    return sorted(groups, key=lambda group: group.exponent.imag)


def merged(model: ComponentModel, groups: Sequence[Group], variance: RealArray) -> Group:
    """One line in place of several. It takes the clump of the first."""
    members = np.concatenate([group.members for group in groups])
    return _Clump(model, members, variance, groups[0].clump).line(np.arange(len(members)))


def _clumps(model: ComponentModel, chosen: Indices) -> list[Indices]:
    """Sets of components that are no lines by themselves. Each joins a taller one that it overlaps."""
    exponents, points = model.exponents, model.points
    heights = lorentzians.heights(exponents, model.amplitudes, points)
    shared = lorentzians.overlap(exponents, exponents, points)
    order = chosen[np.argsort(-heights[chosen], kind="stable")]
    label = np.full(len(exponents), -1)
    for place, index in enumerate(order):
        label[index], taller = index, order[:place]
        for other in taller[np.argsort(-shared[index, taller], kind="stable")][:4]:
            if _belongs(model, index, other, heights[index] / heights[other], shared[index, other]):
                is_bridge = label[index] != index and heights[index] > 0.1 * heights[other]
                if label[index] == index or is_bridge:
                    label[label == label[index]] = label[other]
    return [np.flatnonzero(label == one) for one in np.unique(label[chosen])]


def _belongs(model: ComponentModel, low: int, tall: int, height: float, shared: float) -> bool:
    """Whether the lower component is lost in the taller, or overlaps it too much to be judged alone."""
    rates = lorentzians.seen_rates(model.exponents[[low, tall]], model.points)
    contrast = rates.max() / rates.min()
    if height > 2 * shared**2 and (shared < (0.17 if contrast < 3 else 0.3) or contrast > _MUCH_NARROWER):
        return False
    ratio, error = (
        model.amplitudes[low] / model.amplitudes[tall],
        4 / sqrt(model.strengths[[low, tall]].min() + 1),
    )
    if error > _CERTAIN_PHASE or abs(np.angle(ratio)) > _SAME_PHASE + error / 2:
        return True
    apart = abs(lorentzians.wrap(np.diff(model.exponents[[low, tall]].imag))[0])
    is_broad_line = rates[0] > _MUCH_NARROWER * rates[1] and abs(ratio) > _NO_PEDESTAL
    return not (apart > max(1.5 * RESOLVED * rates.sum(), 2 * pi / model.points) or is_broad_line)


class _Clump:
    """Overlapping components, which may be one line or several."""

    def __init__(self, model: ComponentModel, members: Indices, variance: RealArray, number: int) -> None:
        points = self._points = model.points
        self._members, self._number, self._part = members, number, model.part(members)
        exponents = self._part.exponents
        self._heights = lorentzians.heights(exponents, self._part.amplitudes, points)
        tallest = exponents[self._heights.argmax()]
        self._exponents = exponents.real + 1j * (
            tallest.imag + lorentzians.wrap(exponents.imag - tallest.imag)
        )
        self._variance = float(variance[model.bin_of(np.array(tallest.imag))])

    def as_resonances(self) -> list[Group]:
        """The lines, if each component is a Lorentzian resonance of the same or the opposite phase."""
        part, rates = self._part, lorentzians.seen_rates(self._exponents, self._points)
        if len(rates) == 1:
            return [self.line(np.arange(1))]
        first = self._heights.argmax()
        turns = np.abs(np.angle((part.amplitudes * part.amplitudes[first].conj()) ** 2)) / 2
        errors = self._phase_errors()
        if (turns > _SAME_PHASE + 2.5 * np.hypot(errors, errors[first])).any():
            return []
        order = np.argsort(self._exponents.imag)
        apart = np.diff(self._exponents.imag[order])
        needed = np.maximum(RESOLVED * (rates[order][1:] + rates[order][:-1]), 2 * pi / self._points)
        sets = np.split(order, np.flatnonzero(apart >= needed) + 1)
        if len(sets) > 1 and 2.5 * errors.max() > _CERTAIN_PHASE:
            return []
        is_positive = (part.amplitudes * part.amplitudes[first].conj()).real > 0
        if any(len(set(is_positive[each])) > 1 for each in sets):
            return []  # Components that cancel describe a shape.
        return [self.line(each, is_blend=self._is_blend(each, errors)) for each in sets]

    def as_peaks(self) -> list[Group]:
        """A line for each peak of the components' summed absorption."""
        everything = np.arange(len(self._members))
        whole, (omega, shape, added) = self.line(everything), self._spectrum(everything)
        amplitudes, rates = self._part.amplitudes, lorentzians.seen_rates(self._exponents, self._points)
        # The lines of an antiphase multiplet cancel at the first point, and then only their magnitude serves.
        is_antiphase = abs(amplitudes.sum()) < 0.3 * np.abs(shape).max() * rates.min()
        turn = np.exp(1j * np.angle(amplitudes.sum()))
        curve = np.abs(shape) if is_antiphase else (shape / turn).real
        noise = sqrt(self._variance / max(rates.min() * self._points / pi, 1.0))
        peaks = [
            peak
            for peak in find_peaks(curve, _PEAK_HEIGHT * curve.max())
            if peak.prominence > max(_PEAK_ERRORS * noise, _PEAK_DIP * curve[peak.top])
        ]
        tops = np.array([peak.top for peak in peaks], np.intp)
        nearest = np.abs(self._exponents.imag[:, None] - omega[tops]).argmin(axis=1) if len(tops) else tops
        if len(np.unique(nearest)) < 2:
            return [whole]
        edges = np.interp([[peak.left, peak.right] for peak in peaks], np.arange(len(omega)), omega)
        widths = (edges[:, 1] - edges[:, 0]) / 2
        # A peak on the flank of another is measured from the dip, and so looks too narrow.
        widths = np.maximum(
            np.maximum(widths, 0.8 * widths[curve[tops].argmax()]) - added, 0.01 / self._points
        )
        gaps = np.diff(omega[tops], prepend=-np.inf, append=np.inf)
        widths = np.minimum(widths, np.minimum(gaps[1:], gaps[:-1]) / 2)
        areas = (shape[tops] if is_antiphase else curve[tops] * turn) * (widths + added)
        if not is_antiphase:
            areas *= min(abs(amplitudes.sum() / areas.sum()), 1)
        groups = []
        for peak in np.unique(nearest):
            top, rate, amplitude = tops[peak], widths[peak], areas[peak]
            exponent = complex(-rate, lorentzians.wrap(omega[top]))
            strength = self._strength(np.array([exponent]), np.array([amplitude]))
            groups.append(Group(self._members[nearest == peak], exponent, amplitude, strength, self._number))
        return groups

    def line(self, places: Indices, is_blend: bool = False) -> Group:
        """The line that these of its components make up."""
        exponents, amplitudes = self._part.exponents[places], self._part.amplitudes[places]
        exponent, strength = exponents[0], self._part.strengths[places[0]]
        if len(places) > 1:
            omega, shape, added = self._spectrum(places)
            top = int(np.abs(shape).argmax())
            over = omega[(shape / shape[top]).real >= 0.5]
            rate = max((over[-1] - over[0]) / 2 - added, 0.01 / self._points)
            exponent = complex(-rate, lorentzians.wrap((over[-1] + over[0]) / 2))
            strength = self._strength(exponents, amplitudes)
        return Group(self._members[places], exponent, amplitudes.sum(), strength, self._number, is_blend)

    def _spectrum(self, places: Indices) -> tuple[RealArray, ComplexArray, float]:
        """Frequencies, and the spectrum of these components after broadening by the rate that is given last.

        Components that hardly decay are broadened to what the record can show.
        """
        exponents = self._exponents[places]
        added = max(2 / self._points + exponents.real.max(), 0.0)
        centre = exponents[self._heights[places].argmax()].imag
        reach = np.max(np.abs(exponents.imag - centre) - 4 * (exponents.real - added))
        omega = centre + reach * np.sinh(np.linspace(-3, 3, 513)) / np.sinh(3)
        return (
            omega,
            lorentzians.endless_spectrum(exponents - added, self._part.amplitudes[places], omega),
            added,
        )

    def _products(self, exponents: ComplexArray) -> ComplexArray:
        """s*ᵢ + sⱼ, from which the inner products of components follow."""
        return exponents.conj()[:, None] + exponents

    def _strength(self, exponents: ComplexArray, amplitudes: ComplexArray) -> float:
        products = self._products(exponents)
        energy = amplitudes.conj() @ (np.expm1(products * self._points) / np.expm1(products)) @ amplitudes
        return float(energy.real * self._points / self._variance)

    def _phase_errors(self) -> RealArray:
        """Standard errors with all exponents free, from ∫ tᵏ·exp(pt) dt = k! / (−p)ᵏ⁺¹."""
        seen = 1j * self._exponents.imag - lorentzians.seen_rates(self._exponents, self._points)
        inverse = -1 / self._products(seen)
        gram = np.block([[inverse, inverse**2], [inverse**2, 2 * inverse**3]])
        gram += np.diag(1e-13 * gram.diagonal())
        variances = np.abs(np.linalg.inv(gram).diagonal()[: len(seen)]) * self._variance / self._points
        return np.sqrt(variances / 2) / np.abs(self._part.amplitudes)

    def _is_blend(self, places: Indices, phase_errors: RealArray) -> bool:
        """Whether two of these components are surely in phase, and each a fair share of the whole."""
        sizes = np.abs(self._part.amplitudes[places])
        is_line = (sizes > 0.15 * sizes.sum()) & (2.5 * phase_errors[places] < _CERTAIN_PHASE)
        return bool(is_line.sum() > 1)
