"""Decides which lines share a shape, and fits them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.grouping import Group
from spinstop.processing.fid.noise import Noise
from spinstop.processing.fid.shape.band import Band, reach_of
from spinstop.processing.fid.shape.envelope import FittedLine, SharedShape
from spinstop.processing.types import ComplexArray

# A line may share the shape of a stronger one if its width is within these factors of that line's. A line
# much broader owes its shape to its own relaxation or couplings.
_NARROWEST, _BROADEST = 1 / 1.4, 2.5
# Lines within so many widths of each other cannot each be given a shape of their own.
_INSEPARABLE = 3.0
# A line leaves its family if the shared shape leaves a misfit that has only this chance. A wrong refusal
# costs transients, and a wrong acceptance a wrong amplitude.
_REFUSAL_CHANCE = 0.01
_MOST_IN_ONE_BAND = 12
# A line that the fit cannot fix keeps the values of the search, with errors of this share of its size.
_WIDEST_ERROR = 0.5
# The shape of a line that the search took for one Lorentzian changes its amplitude by under this share, or
# by under this number over the square root of its strength.
_LEAST_SEEN, _UNSEEN = 0.04, 14.0

_Solution = tuple[SharedShape, list[list[FittedLine]]]


@dataclass(frozen=True)
class ShapedLine:
    """A line and the shape with which it was fitted."""

    fit: FittedLine
    shape: SharedShape
    is_alone: bool
    """No line further off, and no reference, has the same shape."""


class Families:
    """The lines of one spectrum, fitted in families that each have one shape.

    Args:
        groups: The lines that the search has found, by rising frequency.
        model: Their components.
        noise: That of the model's spectrum.
        deviations: The spectra of `SubAverages.deviations`, if there are enough scans for them.
        is_lorentzian: As for `SharedShape`.
        reference: The strongest line of a reference run. Lines of about its width are fitted with it.
        known: Fits of the same spectrum that need not be made again. New ones are added to it.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        model: ComponentModel,
        noise: Noise,
        deviations: ComplexArray | None,
        is_lorentzian: bool,
        reference: Band | None = None,
        known: dict[Hashable, _Solution] | None = None,
    ) -> None:
        self._known = {} if known is None else known
        self._groups, self._model, self._noise = groups, model, noise
        self._deviations, self._is_lorentzian = deviations, is_lorentzian
        self._exponents = np.array([group.exponent for group in groups], complex)
        self._rates = lorentzians.seen_rates(self._exponents, model.points)
        self._strengths = np.array([group.strength for group in groups])
        self._fitted: dict[int, ShapedLine] = {}
        self.refused_reference = False
        """The strongest line does not have the shape of the reference."""
        waiting = self._multiplets()
        for places in [each for each in waiting if self._groups[self._leader(each)].is_blend]:
            waiting.remove(places)
            self._fit([places])
        if reference and waiting:
            strongest = max(reference.groups, key=lambda group: group.strength)
            rate = float(lorentzians.seen_rates(np.array(strongest.exponent), reference.points))
            self._fit(self._take_similar(waiting, rate), reference)
            first = self._fitted.get(int(self._strengths.argmax()))
            self.refused_reference = first is None or reference not in first.shape.bands
        while waiting:
            self._fit(self._take_similar(waiting, self._rates[self._leader(waiting[0])]))
        self.lines = [self._fitted[place] for place in range(len(groups))]
        del self._known, self._deviations  # Both are large, and an analysis is kept until the next block.

    def band_of(self, place: int) -> Band:
        """The band in which one line was fitted."""
        bands = self.lines[place].shape.bands
        return next(band for band in bands if any(group is self._groups[place] for group in band.groups))

    def _multiplets(self) -> list[list[int]]:
        """Sets of close lines of similar width, the strongest set first."""
        sets: list[list[int]] = []
        for place, group in enumerate(self._groups):
            for known in reversed(sets[-4:]):
                last, rates = known[-1], self._rates[[known[-1], place]]
                is_close = group.exponent.imag - self._exponents[last].imag < _INSEPARABLE * rates.sum()
                if group.clump == self._groups[last].clump or (
                    is_close
                    and rates.max() < 2 * rates.min()
                    and not group.is_blend
                    and not self._groups[last].is_blend
                ):
                    known.append(place)
                    break
            else:
                sets.append([place])
        return sorted(sets, key=lambda places: -self._strengths[places].max())

    def _leader(self, places: list[int]) -> int:
        return places[int(self._strengths[places].argmax())]

    def _take_similar(self, waiting: list[list[int]], rate: float) -> list[list[int]]:
        """Takes the multiplets whose width is close to `rate` out of `waiting`."""
        taken = []
        for places in list(waiting):
            leader = self._leader(places)
            # The width of a weak line is uncertain: this is two standard errors of its logarithm.
            slack = np.exp(3 / np.sqrt(max(self._strengths[leader], 9.0)))
            if _NARROWEST / slack <= self._rates[leader] / rate <= _BROADEST * slack:
                waiting.remove(places)
                taken.append(places)
        return taken

    def _fit(self, multiplets: list[list[int]], reference: Band | None = None, tries: int = 2) -> None:
        """Fits these multiplets with one shape, and by themselves any that it does not suit."""
        if not multiplets:
            return
        places = self._in_bands(multiplets)
        shape, lines = self._solve([[self._groups[place] for place in each] for each in places], reference)
        fits = {
            place: fit for each in zip(places, lines, strict=False) for place, fit in zip(*each, strict=True)
        }
        is_alone = len(multiplets) == 1 and not reference
        refused = [
            each
            for each in multiplets
            if not is_alone
            and min(fits[place].chance_of_misfit for place in each) < _REFUSAL_CHANCE / len(each)
        ]
        if refused:
            kept = [each for each in multiplets if each not in refused]
            for each in refused if tries else multiplets:
                self._fit([each])
            self._fit(kept if tries else [], reference, tries - 1)
            return
        for place, fit in fits.items():
            self._fitted[place] = ShapedLine(self._made_honest(fit, place, shape), shape, is_alone)

    def _solve(self, groups: list[list[Group]], reference: Band | None) -> _Solution:
        """The fit of these lines, listed band by band, with one shape."""
        key = tuple(tuple(map(id, each)) for each in groups), id(reference)
        if key not in self._known:
            bands = [Band(each, self._model, self._noise) for each in groups]
            shape = SharedShape([*bands, reference] if reference else bands, self._is_lorentzian)
            self._known[key] = shape, shape.lines(self._deviations, own_bands=len(bands))
        return self._known[key]

    def _made_honest(self, fit: FittedLine, place: int, shape: SharedShape) -> FittedLine:
        """Widens the errors of a line that its shape does not suit, or that the data cannot fix."""
        group, rate = self._groups[place], self._rates[place]
        widest = np.array([1, 1, rate**2, rate**2]) * _WIDEST_ERROR**2
        if (
            abs(fit.exponent - group.exponent) > 1.5 * rate
            or not 1 / 3 < abs(fit.amplitude / group.amplitude) < 3
        ):
            exponent = group.exponent
            return FittedLine(group.amplitude, exponent.imag, -exponent.real, widest, fit.strength, inf)
        # The search would have taken a second component for a shape that changes the amplitude by much.
        change = abs(fit.amplitude / group.amplitude - 1)
        if len(group.members) == 1 and change > max(_LEAST_SEEN, _UNSEEN / sqrt(group.strength + 1)):
            exponent, least = group.exponent, widest * min(change / 2 / _WIDEST_ERROR, 1) ** 2
            variances = np.maximum(np.minimum(fit.variances, widest), least)
            return replace(
                fit,
                amplitude=group.amplitude,
                omega=exponent.imag,
                half_width=-exponent.real,
                variances=variances,
            )
        if shape.is_incomplete:
            # The sum of the search's components is a second estimate, and neither is known to be the better.
            doubt = np.array([1, 1, 0, 0]) * min(change / 2, _WIDEST_ERROR) ** 2
            fit = replace(fit, variances=fit.variances + doubt)
        if fit.chance_of_misfit < _REFUSAL_CHANCE / 10:
            inflated = np.minimum(fit.variances * fit.own_misfit / 2, widest)
            return replace(fit, variances=np.maximum(inflated, fit.variances))
        return fit

    def _in_bands(self, multiplets: list[list[int]]) -> list[list[int]]:
        """Lines whose bands would overlap are put in one."""
        reach, omega = reach_of(self._exponents, self._model.points), self._exponents.imag
        bands: list[list[int]] = []
        for places in sorted(multiplets):
            if (
                bands
                and omega[places[0]] - omega[bands[-1][-1]] < reach[places[0]] + reach[bands[-1][-1]]
                and len(bands[-1]) + len(places) <= _MOST_IN_ONE_BAND
            ):
                bands[-1] = sorted(bands[-1] + places)
            else:
                bands.append(places)
        return bands
