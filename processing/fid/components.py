"""The components that have been found, and what they leave of the spectrum."""

from math import pi

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.lorentzians import Components, Fit, Indices
from spinstop.processing.types import ComplexArray, RealArray


class ComponentModel(Components):
    """`residual` is always the spectrum less all components."""

    def __init__(self, spectrum: ComplexArray, earlier: "ComponentModel | None" = None) -> None:
        self.points = len(spectrum)
        self.exponents: ComplexArray = earlier.exponents if earlier else np.empty(0, complex)
        self.amplitudes: ComplexArray = earlier.amplitudes if earlier else np.empty(0, complex)
        self.strengths: RealArray = earlier.strengths if earlier else np.empty(0)
        self.fitted: ComplexArray = earlier.fitted if earlier else np.zeros(self.points, complex)
        self.residual: ComplexArray = spectrum - self.fitted

    def bin_of(self, omega: RealArray) -> Indices:
        return np.rint(omega * self.points / (2 * pi)).astype(np.intp) % self.points

    def refit(self, members: Indices, start: ComplexArray, variance: RealArray, bins: Indices) -> Fit:
        """What `start` would become in place of `members`. Nothing is changed."""
        own = self.amplitudes[members] @ lorentzians.shapes(self.exponents[members], self.points, bins)
        return lorentzians.fit(start, self.residual[bins] + own, variance[bins] ** -0.5, self.points, bins)

    def replace(self, members: Indices, fit: Fit | None) -> None:
        """Takes `members` out, and appends the components of `fit`."""
        exponents, amplitudes = self.exponents[members], -self.amplitudes[members]
        self._keep(np.delete(np.arange(len(self.exponents)), members))
        if fit:
            exponents, amplitudes = np.append(exponents, fit.exponents), np.append(amplitudes, fit.amplitudes)
            self.exponents = np.append(
                self.exponents, fit.exponents.real + 1j * lorentzians.wrap(fit.exponents.imag)
            )
            self.amplitudes = np.append(self.amplitudes, fit.amplitudes)
            self.strengths = np.append(self.strengths, fit.strengths)
        change = lorentzians.spectrum(exponents, amplitudes, self.points)
        self.fitted = self.fitted + change
        self.residual = self.residual - change

    def refine(self, variance: RealArray) -> None:
        """Fits each cluster again, with the others held."""
        clusters = lorentzians.clusters(self.exponents, self.points)
        if not clusters:
            return
        self._keep(np.concatenate(clusters))
        for cluster in clusters:
            front = np.arange(len(cluster))
            start = self.exponents[front]
            self.replace(
                front, self.refit(front, start, variance, lorentzians.bins_around(start, self.points))
            )

    def _keep(self, kept: Indices) -> None:
        self.exponents, self.amplitudes = self.exponents[kept], self.amplitudes[kept]
        self.strengths = self.strengths[kept]
