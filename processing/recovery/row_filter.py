"""How the search for lines combines the rows of a recovery experiment."""

import numpy as np
from scipy.linalg import helmert

from spinstop.processing.recovery.curve import Delays
from spinstop.processing.types import ComplexArray, RealArray

# More rows than this add little to the estimate of the noise.
_NOISE_ROWS = 32


class RecoveryFilter:
    """The search's filters across the rows: recovery curves at trial values of T1, each less its mean.

    `RowFilter` describes the methods.
    """

    halves = 1

    def __init__(self, delays: Delays) -> None:
        curves = delays.trial_curves()
        self.curves: RealArray = curves / np.linalg.norm(curves, axis=1, keepdims=True)
        self._least_gain = delays.least_contrast()
        rows = min(len(delays.values_s), _NOISE_ROWS)
        contrasts = np.pad(helmert(rows), ((0, 0), (0, len(delays.values_s) - rows)))
        self._weights = np.concatenate([self.curves, contrasts]).astype(np.float32)
        self.searched = slice(0, len(curves))
        self.rows = float(len(self._weights) ** 2 / np.sum((self._weights @ self._weights.T) ** 2))

    def respond(self, columns: ComplexArray) -> ComplexArray:
        return (columns @ self._weights.T)[None]

    def combine(self, data: ComplexArray, output: int, t2_pole: complex) -> ComplexArray:
        return self._weights[output] @ data

    def pole(self, output: int) -> complex:
        return 1

    def gain(self, rate: float) -> float:
        return self._least_gain
