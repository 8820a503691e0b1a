"""Finds components one by one, each on the evidence of the scans against their own scatter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.artefacts import RINGING_STRENGTH, best_ringing
from spinstop.processing.fid.average import Average
from spinstop.processing.fid.component_fit import Fit, Stretch
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.lorentzians import Indices
from spinstop.processing.fid.noise import Noise
from spinstop.processing.fid.subband import SubBand, level_for
from spinstop.processing.rule.bands import Mask
from spinstop.processing.rule.evidence import power_ratio
from spinstop.processing.types import ComplexArray, RealArray

Inversion = Callable[[ComplexArray, int], ComplexArray]
"""A harmonic inversion: from a signal and a rank to the poles exp(s)."""

MOST_COMPONENTS = 240
"""The search ends here, which bounds the cost of a block."""

_ROUNDS = 24
# A new component is fitted together with up to so many of those that it overlaps.
_NEIGHBOURS = 7
# A component that has crossed the threshold stays while it keeps this share of it.
_KEEP = 0.75
# No real line is Lorentzian to better than this share of its height.
_SHAPE = 0.01
# What is left under a line is tried as a second line from this power ratio on.
_WORTH_TRYING = 5.0
# With this much evidence for a second line, a line is marked as unresolved.
_DOUBT = 9.0


@dataclass(frozen=True)
class Thresholds:
    """What a new component needs. One outside the searched cells is found only to be subtracted."""

    searched: Mask
    inside: float
    """The evidence needed in the searched cells."""
    outside: float
    ringing_rate: float
    """A component that decays faster than this is never a line, so it needs much less evidence."""


@dataclass(frozen=True)
class _Trial:
    """A fit with one more component."""

    members: Indices
    """The components that it would replace."""
    fit: Fit
    stretch: Stretch

    @property
    def gain(self) -> float:
        return self.stretch.misfit - self.fit.misfit


class Search:
    """One search of the average. It changes `model`."""

    def __init__(
        self, model: ComponentModel, average: Average, noise: Noise, thresholds: Thresholds, invert: Inversion
    ) -> None:
        self._model, self._average, self._noise, self._invert = model, average, noise, invert
        self.bank = average.bank
        self._level, self._ringing_rate = thresholds.inside, thresholds.ringing_rate
        self.ratio = power_ratio(thresholds.inside, noise.samples)
        """The power over its variance that a line needs."""
        ratios = np.where(thresholds.searched, self.ratio, power_ratio(thresholds.outside, noise.samples))
        self._needed = ratios * noise.cells
        self._tried = np.zeros(self.bank.size, bool)
        self._ringing_tried: set[complex] = set()
        self.power: RealArray = np.empty(0)
        """What the components leave in each cell of the bank."""
        self.evidence: RealArray = np.empty(0)
        """For each component."""
        self.doubled: list[complex] = []
        """Places where two lines would fit better than one, but not yet beyond doubt."""

    def run(self) -> None:
        self._settle()
        for _ in range(_ROUNDS):
            if not (self._add_ringing() or self._add_lines() or self._split_lines()):
                break
            self._settle()

    def _settle(self) -> None:
        """Fits all components again, drops those that have lost their evidence, and updates `power`."""
        model = self._model
        while True:
            model.refine(self._noise.weighting)
            self._fid = fft.ifft(model.residual)
            response = self.bank.respond(self._fid) if len(model.exponents) else self._average.response()
            cells = self.bank.near(model.exponents.imag, 1)
            own = model.amplitudes[:, None] * self.bank.gain(model.exponents[:, None], cells)
            self.evidence = self._noise.evidence(np.abs(response[cells] + own) ** 2, cells).max(axis=1)
            is_weak = np.where(
                -model.exponents.real > self._ringing_rate,
                model.strengths < _KEEP * RINGING_STRENGTH,
                np.minimum(self.evidence, 1.5 * model.strengths) < _KEEP * self._level,
            )
            if not len(weak := np.flatnonzero(is_weak)):
                break
            # Two components on one line make each other weak: only the weaker goes.
            weak = weak[np.argsort(model.strengths[weak])]
            shared = lorentzians.overlap(model.exponents[weak], model.exponents[weak], model.points)
            model.replace(weak[~np.tril(shared > 0.1, -1).any(axis=1)], None)
        self.power = response.real**2 + response.imag**2

    def _add_ringing(self) -> bool:
        """Ringing shows in the filters of every frequency, so it is taken out before any weaker line."""
        exponent, strength = best_ringing(self._fid, self._noise.coarse_bins)
        if strength < RINGING_STRENGTH or exponent in self._ringing_tried:
            return False
        peaks = self._peaks(self.power > self._needed)
        if (self.power[peaks] / self._noise.cells[peaks]).max(initial=0.0) > 2 * strength:
            return False
        self._ringing_tried.add(exponent)
        trial = self._trial(exponent)
        if trial.gain < RINGING_STRENGTH or -trial.fit.exponents[-1].real < self._ringing_rate:
            return False
        self._accept(trial)
        return True

    def _add_lines(self) -> bool:
        """Takes the strongest cells first. Those that a new component changes wait for the next round."""
        cells, model, bank, added = self._peaks(self.power > self._needed), self._model, self.bank, False
        exponents = bank.exponents(cells)
        while len(cells) and len(model.exponents) < MOST_COMPONENTS:
            cell, new, cells, exponents = cells[:1], exponents[:1], cells[1:], exponents[1:]
            left = self._average.response()[cell] - model.amplitudes @ bank.gain(model.exponents, cell)
            if np.abs(left) ** 2 <= self._needed[cell]:
                continue
            self._tried[cell] = True
            if (trial := self._trial(new[0])).gain > _KEEP * self._level / 1.5:
                self._accept(trial)
                added = True
            leak = lorentzians.overlap(new, exponents, model.points)[0] * self.power[cell]
            unchanged = leak < 0.05 * self.power[cells]
            cells, exponents = cells[unchanged], exponents[unchanged]
        return added

    def _split_lines(self) -> bool:
        """One component takes up most of a close pair, and hides the rest from any single filter."""
        model, bank, added = self._model, self.bank, False
        if not 0 < len(model.exponents) < MOST_COMPONENTS:
            return False
        near = np.zeros(bank.size, bool)
        cells = bank.near(model.exponents.imag, 6)
        shared = lorentzians.overlap(model.exponents, bank.exponents(cells), model.points)
        near[cells[shared > 0.1]] = True
        cells = self._peaks(near & (self.power > _WORTH_TRYING * self._noise.cells))
        while len(cells) and len(model.exponents) < MOST_COMPONENTS:
            cell, cells = cells[:1], cells[1:]
            self._tried[cell], new = True, bank.exponents(cell)
            trial = self._trial(new[0], is_split=True)
            # The weights understate the noise where it has narrow peaks.
            place = model.bin_of(new.imag)[0]
            gain = trial.gain * self._noise.weighting[place] / self._noise.bins[place]
            if gain > self.ratio:
                self._accept(trial)
                added = True
            elif len(trial.members) and gain > power_ratio(_DOUBT, self._noise.samples):
                one, other = np.argsort(lorentzians.overlap(new, trial.fit.exponents, model.points)[0])[-2:]
                self.doubled += [new[0]] * lorentzians.alike(trial.fit, one, other, model.points)
            cells = cells[lorentzians.overlap(new, bank.exponents(cells), model.points)[0] < 0.05]
        return added

    def _peaks(self, chosen: Mask) -> Indices:
        """The untried local maxima among these cells that are more than line shape, strongest first."""
        cells, power, model = np.flatnonzero(chosen & ~self._tried), self.power, self._model
        is_peak = np.ones(len(cells), bool)
        for beside in cells - 1, (cells + 1) % len(power):
            is_peak &= (
                power[cells] / self._needed[cells] >= power[beside] / self._needed[beside] * chosen[beside]
            )
        cells = cells[is_peak]
        skirts = lorentzians.skirts(
            model.exponents, model.amplitudes, self.bank.exponents(cells), model.points
        )
        cells = cells[np.sqrt(power[cells]) > _SHAPE * skirts]
        return cells[np.argsort(-power[cells], kind="stable")]

    def _trial(self, new: complex, is_split: bool = False) -> _Trial:
        model = self._model
        members = lorentzians.neighbours(new, model.exponents, model.points, _NEIGHBOURS)
        old = model.part(members)
        start = np.append(old.exponents, new)
        stretch = Stretch(start, model.residual, self._noise.weighting)
        fit = stretch.fit(start, old)
        # Under a line the best filter is a poor start, and harmonic inversion often finds a better one.
        if is_split or lorentzians.overlap(start[-1:], old.exponents, model.points).max(initial=0.0) > 0.3:
            rival = self._inverted(members, start)
            if len(rival) == len(start) and np.isin(model.bin_of(rival.imag), stretch.bins).all():
                fit = min(fit, stretch.fit(rival, old), key=lambda one: one.misfit)
        return _Trial(members, fit, stretch)

    def _accept(self, trial: _Trial) -> None:
        self._model.replace(trial.members, trial.fit, trial.stretch)

    def _inverted(self, members: Indices, start: ComplexArray) -> ComplexArray:
        """As many exponents as `start` has, by harmonic inversion of their sub-band, or none."""
        model, variance = self._model, self._noise.weighting
        level = level_for(float(np.median(-start.real)), model.points)
        subband = SubBand(model.points, int(model.bin_of(start.imag)[-1]), level)
        if 4 * len(start) > subband.length or not np.isin(model.bin_of(start.imag), subband.bins).all():
            return start[:0]
        signal = subband.noise(model.residual, variance) + subband.lines(model, members, variance)
        return subband.exponents_of(self._invert(signal, len(start)))
