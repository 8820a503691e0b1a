"""The model of one band, to first order about the present values of its parameters."""

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.shape.band import Band
from spinstop.processing.types import ComplexArray, RealArray

OWN_TERMS = 4
"""The shape terms with which a line is tested for a shape of its own."""

# Amplitudes and exponents are tied loosely to those of the search, within so many times their size. That
# changes the errors of the weakest line by 3 %, and keeps lines that the data cannot part from running away.
_LEEWAY = 2.0


class Linearised:
    """Rows of derivatives. Their last columns are not points of the spectrum, but the ties to the search.

    Args:
        band: Holds the data.
        values: The lines' amplitudes, and then their exponents.
        terms: The shape's polynomials at the band's times.
        h: Their coefficients.
    """

    def __init__(self, band: Band, values: ComplexArray, terms: RealArray, h: ComplexArray) -> None:
        count = len(values) // 2
        amplitudes, self._band, self._terms = values[:count], band, terms
        self._waves = band.waves(values[count:])
        shaped = self._waves * (1 + h @ terms)
        slopes = amplitudes[:, None] * shaped * band.time
        rows = self._rows(np.concatenate([shaped, slopes, terms * (amplitudes @ self._waves)]))
        self.local, shape = rows[: 2 * count], rows[2 * count :]
        """By the amplitudes and the exponents."""
        self.strengths: RealArray = np.abs(amplitudes) ** 2 * np.vecdot(rows[:count], rows[:count]).real
        ties = 1 / (_LEEWAY * band.sizes)
        residual = np.append(band.target, ties * (band.start - values)) - amplitudes @ rows[:count]
        self.local[:, -2 * count :] = np.diag(ties)
        self.misfit = float(np.vdot(residual, residual).real)
        self.estimator = lorentzians.inverse_normal(self.local) @ self.local.conj()
        """From a change of the band's data to that of the amplitudes and exponents, at a fixed shape."""
        self.step = self.estimator @ residual
        self.coupling = self.estimator @ shape.T
        """What the amplitudes and exponents lose for each unit of h."""
        self.shape = shape - self.coupling.T @ self.local
        """By h, with the amplitudes and exponents following."""
        self.residual = residual - self.step @ self.local
        """What is left after `step`."""

    def own_misfits(self, change: ComplexArray) -> RealArray:
        """For each line, what terms of its own would explain once h has taken the step `change`."""
        count = len(self._waves)
        rows = self._rows((self._waves[:, None] * self._terms[:OWN_TERMS]).reshape(count * OWN_TERMS, -1))
        rows = (rows - (rows @ self.estimator.T) @ self.local).reshape(count, OWN_TERMS, -1)
        gram, seen = (
            rows.conj() @ rows.transpose(0, 2, 1),
            rows.conj() @ (self.residual - change @ self.shape),
        )
        gram += np.eye(OWN_TERMS) * (1e-10 * gram.real.max(axis=(1, 2), keepdims=True) + 1e-300)
        return np.vecdot(seen, np.linalg.solve(gram, seen[..., None])[..., 0]).real

    def _rows(self, signals: ComplexArray) -> ComplexArray:
        rows = np.zeros((len(signals), signals.shape[1] + 2 * len(self._waves)), complex)
        rows[:, : signals.shape[1]] = self._band.spectra(signals)
        return rows
