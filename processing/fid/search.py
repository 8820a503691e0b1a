"""Finds components one by one, each on the evidence of the scans against their own scatter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.average import Average
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.lorentzians import Fit, Indices
from spinstop.processing.fid.noise import Noise
from spinstop.processing.fid.subband import SubBand, level_for
from spinstop.processing.linalg.denoise import cadzow
from spinstop.processing.rule.bands import Mask
from spinstop.processing.rule.evidence import power_ratio
from spinstop.processing.types import ComplexArray, RealArray

Inversion = Callable[[ComplexArray, int], ComplexArray]
"""From a signal and a rank to the roots exp(s)."""

MOST_COMPONENTS = 240
_ROUNDS = 24
_NEIGHBOURS = 7
# A component that has crossed the threshold stays while it keeps this share of it.
_KEEP = 0.75
# No real line is Lorentzian to better than this share of its height.
_SHAPE = 0.01
# What is left under a line is tried as a second line from this evidence on, and reported from this gain on.
_HINT = 5.0
_DOUBT = 9.0


@dataclass(frozen=True)
class Thresholds:
    """The evidence that a new component needs. Outside the searched cells it is only subtracted."""

    searched: Mask
    inside: float
    outside: float


class Search:
    """One search of the average. It changes `model`."""

    def __init__(
        self, model: ComponentModel, average: Average, noise: Noise, thresholds: Thresholds, invert: Inversion
    ) -> None:
        self._model, self._average, self._noise, self._invert = model, average, noise, invert
        self._bank = average.bank
        self._level = thresholds.inside
        self._ratio = power_ratio(thresholds.inside, noise.samples)
        ratios = np.where(thresholds.searched, self._ratio, power_ratio(thresholds.outside, noise.samples))
        self._needed = ratios * noise.cells
        self._tried = np.zeros(self._bank.size, bool)
        self.power: RealArray = np.empty(0)
        """What the components leave in each cell of the bank."""
        self.evidence: RealArray = np.empty(0)
        """For each component."""
        self.doubled: list[complex] = []
        """Places where two lines would fit better than one, but not yet beyond doubt."""

    def run(self) -> None:
        self._settle()
        for _ in range(_ROUNDS):
            if not (self._add_lines() or self._split_lines()):
                break
            self._settle()

    def _settle(self) -> None:
        """Fits all components again, drops those that have lost their evidence, and updates `power`."""
        model = self._model
        while True:
            model.refine(self._noise.weighting)
            response = self._average.response()
            if len(model.exponents):
                response = self._bank.respond(fft.ifft(model.residual))
            cells = self._bank.near(model.exponents.imag, 1)
            alone = response[cells] + model.amplitudes[:, None] * self._bank.gain(
                model.exponents[:, None], cells
            )
            self.evidence = self._noise.evidence(np.abs(alone) ** 2, cells).max(axis=1)
            weak = np.flatnonzero(np.minimum(self.evidence, 1.5 * model.strengths) < _KEEP * self._level)
            if not len(weak):
                break
            # Two components on one line make each other weak: only the weaker goes.
            weak = weak[np.argsort(model.strengths[weak])]
            shared = lorentzians.overlap(model.exponents[weak], model.exponents[weak], model.points)
            model.replace(weak[~np.tril(shared > 0.1, -1).any(axis=1)], None)
        self.power = response.real**2 + response.imag**2

    def _add_lines(self) -> bool:
        """Takes the strongest cells first. Those that a new component changes wait for the next round."""
        cells, model, added = self._peaks(self.power > self._needed), self._model, False
        while len(cells) and len(model.exponents) < MOST_COMPONENTS:
            cell, cells = cells[:1], cells[1:]
            left = self._average.response()[cell] - model.amplitudes @ self._bank.gain(model.exponents, cell)
            if np.abs(left) ** 2 <= self._needed[cell]:
                continue
            members, fit, gain = self._trial(cell)
            changed = self._bank.exponents(cell)
            if gain > _KEEP * self._level / 1.5:
                model.replace(members, fit)
                added = True
            leak = (
                lorentzians.overlap(changed, self._bank.exponents(cells), model.points)[0] * self.power[cell]
            )
            cells = cells[leak < 0.05 * self.power[cells]]
        return added

    def _split_lines(self) -> bool:
        """One component takes up most of a close pair, and hides the rest from any single filter."""
        model, added = self._model, False
        if not 0 < len(model.exponents) < MOST_COMPONENTS:
            return False
        near = np.zeros(self._bank.size, bool)
        cells = self._bank.near(model.exponents.imag, 6)
        exponents = self._bank.exponents(cells)
        for exponent, own, others in zip(model.exponents, cells, exponents, strict=True):
            near[own[lorentzians.overlap(exponent[None], others, model.points)[0] > 0.1]] = True
        cells = self._peaks(near & (self.power > _HINT * self._noise.cells))
        while len(cells) and len(model.exponents) < MOST_COMPONENTS:
            cell, cells = cells[:1], cells[1:]
            members, fit, gain = self._trial(cell)
            # The weights understate the noise where it has narrow peaks.
            place = model.bin_of(self._bank.omega[cell])[0]
            gain *= self._noise.weighting[place] / self._noise.bins[place]
            if gain > self._ratio:
                model.replace(members, fit)
                added = True
            elif len(members) and gain > power_ratio(_DOUBT, self._noise.samples) and self._twins(fit, cell):
                self.doubled.append(self._bank.exponents(cell)[0])
            cells = cells[
                lorentzians.overlap(self._bank.exponents(cell), self._bank.exponents(cells), model.points)[0]
                < 0.05
            ]
        return added

    def _twins(self, fit: Fit, cell: Indices) -> bool:
        """Whether the two components nearest to the cell look like two lines."""
        shared = lorentzians.overlap(self._bank.exponents(cell), fit.exponents, self._model.points)[0]
        one, other = np.argsort(shared)[-2:]
        return lorentzians.alike(fit, one, other, self._model.points)

    def _peaks(self, chosen: Mask) -> Indices:
        """The untried local maxima among these cells that are more than line shape, strongest first."""
        cells, power, model = np.flatnonzero(chosen & ~self._tried), self.power, self._model
        ratio = power / self._needed if len(cells) else power
        before, after = cells - 1, (cells + 1) % len(power)
        cells = cells[
            (ratio[cells] >= ratio[before] * chosen[before]) & (ratio[cells] >= ratio[after] * chosen[after])
        ]
        filters = self._bank.exponents(cells)
        cells = cells[
            np.sqrt(power[cells])
            > _SHAPE * lorentzians.skirts(model.exponents, model.amplitudes, filters, model.points)
        ]
        return cells[np.argsort(-power[cells], kind="stable")]

    def _trial(self, cell: Indices) -> tuple[Indices, Fit, float]:
        """The fit with one more component: which components it replaces, and how far the misfit falls."""
        model, variance = self._model, self._noise.weighting
        self._tried[cell] = True
        new = self._bank.exponents(cell)
        members = lorentzians.neighbours(new[0], model.exponents, model.points, _NEIGHBOURS)
        start = np.append(model.exponents[members], new)
        bins = lorentzians.bins_around(start, model.points)
        fit = model.refit(members, start, variance, bins)
        rival = self._inverted(members, start)
        if len(rival) == len(start) and np.isin(model.bin_of(rival.imag), bins).all():
            fit = min(fit, model.refit(members, rival, variance, bins), key=lambda one: one.misfit)
        return members, fit, float(np.sum(np.abs(model.residual[bins]) ** 2 / variance[bins])) - fit.misfit

    def _inverted(self, members: Indices, start: ComplexArray) -> ComplexArray:
        """A second start for the fit, from Cadzow denoising and harmonic inversion of this stretch."""
        model, variance = self._model, self._noise.weighting
        level = level_for(float(np.median(-start.real)), model.points)
        subband = SubBand(model.points, int(model.bin_of(start.imag)[-1]), level)
        if 4 * len(start) > subband.length or not np.isin(model.bin_of(start.imag), subband.bins).all():
            return start[:0]
        signal = subband.noise(model.residual, variance) + subband.lines(model, members, variance)
        return subband.exponents_of(
            self._invert(np.asarray(cadzow(signal, len(start), 2), complex), len(start))
        )
