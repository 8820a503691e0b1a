"""A stretch of the spectrum, decimated to a short signal in white noise of variance 1."""

from dataclasses import dataclass
from functools import cached_property
from math import pi, sqrt

import numpy as np
from scipy import fft

from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.lorentzians import Indices, wrap
from spinstop.processing.types import ComplexArray, RealArray

LENGTH = 256
"""The points of a sub-band's signal. Kunikeev and Taylor use about 300."""
# A signal is cut short once it would hold more decay times of its line than this, but not below 16 points.
_DECAY_TIMES, _SHORTEST = 6.0, 16


def level_for(rate: float, points: int) -> int:
    """How often the record must be cut to a quarter before a line of this decay rate fills it."""
    level = 0
    while rate * points / 4**level > _DECAY_TIMES and points // 4 ** (level + 1) >= _SHORTEST:
        level += 1
    return level


@dataclass(frozen=True)
class SubBand:
    """`span` points of the spectrum about `centre`. Each level is four times as wide and a quarter as long.

    Cutting a spectrum distorts the lines in it and lets those outside leak in. So only the residual is
    cut, and the sub-band's own components are added back as exact exponentials.
    """

    points: int
    centre: int
    level: int

    @property
    def span(self) -> int:
        """The points of the spectrum that it covers."""
        return min(LENGTH * 4**self.level, self.points)

    @property
    def length(self) -> int:
        """The points of its signal."""
        return self.span // 4**self.level

    @cached_property
    def bins(self) -> Indices:
        """The indices of the points that it covers, in the order of a Fourier transform."""
        half = self.span // 2
        return (self.centre - half + (np.arange(self.span) + half) % self.span) % self.points

    def offset(self, omega: RealArray) -> RealArray:
        """The distance of each frequency from the centre, in radians a point."""
        return wrap(omega - self._omega)

    def noise(self, residual: ComplexArray, variance: RealArray) -> ComplexArray:
        """The signal of what the components leave of the spectrum. `variance` is the noise of each point."""
        bins = self.bins
        return fft.ifft(residual[bins] / np.sqrt(variance[bins]), norm="ortho")[: self.length]

    def lines(self, model: ComponentModel, members: Indices, variance: RealArray) -> ComplexArray:
        """The signal of the components `members`, on the scale of `noise`."""
        exponents, step = model.exponents[members], self.points / self.span
        sizes = model.amplitudes[members] * step * np.sqrt(self.span / variance[model.bin_of(exponents.imag)])
        shifted = exponents.real + 1j * self.offset(exponents.imag)
        return sizes @ np.exp(np.outer(shifted * step, np.arange(self.length)))

    def spectrum(self, signal: ComplexArray, variance: RealArray) -> ComplexArray:
        """Takes a signal back to the spectrum, and gives its values on `bins`."""
        return fft.fft(signal, self.span) * np.sqrt(variance[self.bins]) / sqrt(self.span)

    def exponents_of(self, roots: ComplexArray) -> ComplexArray:
        """Turns poles of the short signal into exponents of the whole record."""
        rates = np.log(np.clip(np.abs(roots), 1e-3, 1.0)) + 1j * np.angle(roots)
        return rates * self.span / self.points + 1j * self._omega

    @property
    def _omega(self) -> float:
        return 2 * pi * self.centre / self.points
