"""The components that have been found in a spectrum, and what they leave of it."""

from math import pi

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.component_fit import Stretch
from spinstop.processing.fid.lorentzians import Components, Indices
from spinstop.processing.types import ComplexArray, RealArray

# A cluster is fitted again if the residual under it has changed by this share of the variance of a point.
_STALE = 0.03
_SWEEPS = 3


class ComponentModel(Components):
    """A spectrum as a sum of components. It starts from those of an `earlier` model of the same run."""

    def __init__(self, spectrum: ComplexArray, earlier: "ComponentModel | None" = None) -> None:
        self.points, self._spectrum = len(spectrum), spectrum
        self.exponents: ComplexArray = earlier.exponents if earlier else np.empty(0, complex)
        self.amplitudes: ComplexArray = earlier.amplitudes if earlier else np.empty(0, complex)
        self.strengths: RealArray = earlier.strengths if earlier else np.empty(0)
        self.residual: ComplexArray = spectrum - earlier.fitted if earlier else spectrum.copy()
        """The spectrum less all components. It is exact after `refine`, and until then exact near them."""
        self._is_exact = True
        self._refined: tuple[ComplexArray, RealArray] | None = None

    @property
    def fitted(self) -> ComplexArray:
        """The spectrum of all components."""
        return self._spectrum - self.residual

    def bin_of(self, omega: RealArray) -> Indices:
        """The nearest point of the spectrum."""
        return np.rint(omega * self.points / (2 * pi)).astype(np.intp) % self.points

    def part(self, members: Indices) -> Components:
        return Components(self.exponents[members], self.amplitudes[members], self.strengths[members])

    def replace(self, members: Indices, new: Components | None, stretch: Stretch | None = None) -> None:
        """Takes `members` out, and appends the `new` components that were fitted on `stretch`."""
        exponents, amplitudes = self.exponents[members], -self.amplitudes[members]
        self._keep(np.delete(np.arange(len(self.exponents)), members))
        if new:
            exponents, amplitudes = np.append(exponents, new.exponents), np.append(amplitudes, new.amplitudes)
            wrapped = new.exponents.real + 1j * lorentzians.wrap(new.exponents.imag)
            self.exponents = np.append(self.exponents, wrapped)
            self.amplitudes = np.append(self.amplitudes, new.amplitudes)
            self.strengths = np.append(self.strengths, new.strengths)
        if stretch and len(stretch.bins) * len(exponents) < self.points:
            phasors = lorentzians.phasors_at(stretch.bins, self.points)
            change = amplitudes @ lorentzians.shapes(exponents, self.points, phasors)
            # What lies beyond the stretch can wait while it is within the noise of the stretch's edges.
            if (np.abs(change[[0, -1]]) * stretch.weights[[0, -1]]).max() < 3:
                self.residual[stretch.bins] -= change
                self._is_exact = False
                return
        self.residual = self.residual - lorentzians.spectrum(exponents, amplitudes, self.points)

    def refine(self, variance: RealArray) -> None:
        """Fits each cluster again, with the others held. `variance` is the noise of each point."""
        for _ in range(_SWEEPS):
            clusters = lorentzians.clusters(self.exponents, self.points)
            if not clusters:
                break
            change = None
            if self._refined and self._refined[1] is variance:
                change = np.abs(self.residual - self._refined[0]) ** 2 / variance
            self._keep(np.concatenate(clusters))
            gain = sum(self._refit(np.arange(len(cluster)), variance, change) for cluster in clusters)
            self._make_exact()
            self._refined = self.residual.copy(), variance
            # Strong lines move one another through their wings, so a large change asks for another sweep.
            if gain < np.sum(np.abs(self.residual) ** 2 / variance):
                break
            self._refined = None
        self._make_exact()

    def _refit(self, front: Indices, variance: RealArray, change: RealArray | None) -> float:
        """Fits the components at the front, moves them to the back, and gives the fall in misfit."""
        old = self.part(front)
        if change is not None and change[self.bin_of(old.exponents.imag)].max() < _STALE:
            self._keep(np.roll(np.arange(len(self.exponents)), -len(front)))
            return 0.0
        stretch = Stretch(old.exponents, self.residual, variance)
        fit = stretch.fit(old.exponents, old)
        self.replace(front, fit, stretch)
        return stretch.misfit - fit.misfit

    def _make_exact(self) -> None:
        if not self._is_exact:
            fitted = lorentzians.spectrum(self.exponents, self.amplitudes, self.points)
            self.residual, self._is_exact = self._spectrum - fitted, True

    def _keep(self, kept: Indices) -> None:
        self.exponents, self.amplitudes = self.exponents[kept], self.amplitudes[kept]
        self.strengths = self.strengths[kept]
