"""The measured noise of an echo train, and what a fit's residual adds to it."""

from dataclasses import dataclass
from math import exp, hypot, sqrt

import numpy as np
from scipy.linalg import matmul_toeplitz

from spinstop.processing.cpmg.average import Train
from spinstop.processing.cpmg.pattern import PATTERN_ERROR
from spinstop.processing.rule.evidence import power_ratio, ratio_evidence
from spinstop.processing.rule.subaverages import widened
from spinstop.processing.types import RealArray

# The scatter of fewer sub-averages says less about the noise than the residual does.
_FEWEST_GROUPS = 4
# In a train of so many echoes, four smooth terms hardly ever take up half the power of noise.
_FEWEST_ECHOES_TO_TURN = 32
# Data in single precision are good to about this share of their largest value.
_ROUNDING = 1e-6
# Noise exceeds so many standard deviations in fewer than 1 in 5,000 analyses.
_MISFIT_SIGMAS = 3.6
# A residual with this many times the noise's power over 32 echoes or more is always a misfit.
_PLAIN_MISFIT = 4.0
# A compound must explain more than this share of what the model leaves unexplained.
_MISFIT_SHARE = 0.15


def scatter(train: Train) -> RealArray | None:
    """[groups, echoes]: the real deviations less changes of gain, or None if they cannot give the noise."""
    groups = len(train.deviations)
    tops, rows = train.tops.real, train.deviations.real
    if groups < _FEWEST_GROUPS or not tops.any():
        return None
    unit = tops / np.linalg.norm(tops)
    rows = rows - np.outer(rows @ unit, unit) * train.seen
    # Copies of one transient do not scatter, whatever its noise.
    return rows if np.linalg.norm(rows) > 1e-6 * np.linalg.norm(tops) else None


def rough_level(train: Train) -> float:
    """The standard deviation of one weighted echo top, before any fit."""
    floor = _ROUNDING * float(np.abs(train.tops).max()) or 1.0
    if (rows := scatter(train)) is not None:
        return max(sqrt(((rows * train.weights) ** 2).sum(axis=0).mean()), floor)
    bends = _roughness(train.tops.real)
    quadrature = float(np.std(train.tops.imag * train.weights))
    return max(min(bends, quadrature) if quadrature > floor else bends, floor)


def _quadrature_power(train: Train) -> float:
    """The mean square of the weighted imaginary part, less the signal that a turning phase puts there."""
    values, count = train.tops.imag * train.weights, len(train.tops)
    power = float(np.mean(values**2))
    if count < _FEWEST_ECHOES_TO_TURN:
        return power
    turning = (train.tops.real * train.weights)[:, None] * np.vander(np.linspace(-1, 1, count), 4)
    left = values - turning @ np.linalg.lstsq(turning, values)[0]
    without_signal = float(left @ left) / (count - 4)
    return without_signal if without_signal < power / 2 else power


def _roughness(values: RealArray) -> float:
    """The standard deviation of white noise with the same median second difference."""
    return float(np.median(np.abs(np.diff(values, 2)))) / (0.6745 * sqrt(6))


@dataclass(frozen=True)
class Misfit:
    """How far the residual exceeds the noise."""

    ratio: float
    """Residual power over noise power."""
    excess: float
    """The residual's power beyond the noise's, where that is significant, and otherwise 0."""


class TrainNoise:
    """Judges linear filters h, which give h · tops.real.

    With four scans or more the noise is their scatter. With fewer it is the fit's residual, which is checked
    against the imaginary part of the train, or against its own first differences if there is none.
    `likely_bias` is a change of the tops that the errors must cover as well.
    """

    def __init__(
        self,
        train: Train,
        residual: RealArray,
        parameters: int,
        modulated: RealArray,
        likely_bias: RealArray | None = None,
    ) -> None:
        self._train, self._likely_bias = train, likely_bias
        self._residual = residual * sqrt(len(residual) / max(len(residual) - parameters, 1))
        self._rows = scatter(train)
        self.from_scatter = self._rows is not None
        self._floor = (_ROUNDING * np.abs(train.tops).max() or 1e-60) ** 2 + (PATTERN_ERROR * modulated) ** 2
        if self._rows is not None:
            self.variance = (self._rows**2).sum(axis=0) + self._floor.min()
            expected = self.variance
            real, imaginary = (np.linalg.norm(part) for part in (self._rows, train.deviations.imag))
            self._circular = bool(imaginary > 0.7 * real)
            groups = len(self._rows)
            self._count = groups if self._circular else (groups + 1) // 2
        else:
            weighted = self._residual * train.weights
            own = float(np.mean(weighted**2))
            quadrature = _quadrature_power(train)
            self._circular = quadrature > 1e-6 * own
            level = quadrature if self._circular else float(np.mean(np.diff(weighted) ** 2)) / 2
            # Jitter of the phase makes the imaginary part far noisier than the real one.
            if self._circular and (rough := _roughness(weighted)) < _roughness(train.tops.imag) / 2:
                level = rough**2
            expected = level / train.weights**2
            self.variance = own / train.weights**2 + self._floor.min()
            self._count = max((len(residual) - parameters) // 2, 1) + 1
        self.misfit = self._misfit(expected + self._floor)

    def se(self, h: RealArray) -> float:
        """The standard error of a filter's output.

        A model that does not fit adds its residual to the noise, as in the sandwich estimator (White,
        Econometrica 48, 817, 1980).
        """
        of_misfit = sqrt(h**2 @ self._residual**2) if self.misfit.excess else 0.0
        bias = self._likely_bias
        return hypot(max(self.se_of_noise(h), of_misfit), 0.0 if bias is None else float(h @ bias))

    def se_of_noise(self, h: RealArray) -> float:
        """The standard error that the noise alone gives a filter's output.

        Σ h²·variance has many degrees of freedom, but takes the echoes to be independent. The filter's own
        scatter assumes nothing, and replaces it when clearly larger; with no scatter, the residual's
        correlation from echo to echo is allowed for.
        """
        variance = float(h**2 @ self.variance)
        if self._rows is not None:
            direct = ((self._train.deviations.real @ h) ** 2).sum()
            variance = float(widened(variance, direct, len(self._rows) - 1))
        else:
            variance = max(variance, self._correlated(h))
        return sqrt(variance)

    def evidence_over_misfit(self, value: float, h: RealArray, unexplained: float) -> float:
        """−ln of the chance that noise, or what the model leaves unexplained, gives this output.

        `unexplained` is the square of an output that the caller has found in the residual.
        """
        power = max(self._power(h), self._unexplained(h), _MISFIT_SHARE * unexplained)
        return ratio_evidence(value**2 / power, self._count)

    def detectable(self, h: RealArray, threshold: float) -> float:
        """The true output that passes the threshold in 95 % of runs."""
        power = max(2 * self.se(h) ** 2, self._unexplained(h))
        return sqrt(power * power_ratio(threshold, self._count)) + 1.645 * self.se(h) * (1 + 4 / self._count)

    def _power(self, h: np.ndarray) -> float:
        """The variance that the filter gives on circular complex noise like this train's."""
        gain = np.abs(h) ** 2
        if self._rows is None:
            power = 2 * max(float(gain @ self.variance), self._correlated(h))
        else:
            deviations = self._train.deviations
            outputs = deviations @ h if self._circular else deviations.real @ h * sqrt(2)
            power = float(np.vdot(outputs, outputs).real)
        return max(power, 2 * float(gain @ self._floor))

    def _correlated(self, h: np.ndarray) -> float:
        """The variance if echoes k apart correlate by ρ^k, as the residual's do; 0 if ρ could be chance."""
        residual, scaled = self._residual, h * np.sqrt(self.variance)
        rho = float(residual[1:] @ residual[:-1]) / max(float(residual @ residual), 1e-300)
        if abs(rho) * sqrt(len(residual)) < 3:
            return 0.0
        return float(np.vdot(scaled, matmul_toeplitz(rho ** np.arange(len(h)), scaled)).real)

    def _unexplained(self, h: RealArray) -> float:
        return _MISFIT_SHARE * self.misfit.excess * float(h @ h)

    def _misfit(self, expected: RealArray) -> Misfit:
        """Tests the whole train and its start, where the signal is."""
        weights, echoes = self._train.weights**2, len(expected)
        seen, due = self._residual**2 * weights, expected * weights
        excess = 0.0
        for length in {echoes, max(echoes // 4, min(echoes, 16))}:
            have, want = float(seen[:length].sum()), float(due[:length].sum())
            limit = 1.1 * exp(_MISFIT_SIGMAS * self._log_sd(length))
            limit = min(limit, _PLAIN_MISFIT) if length >= 32 else limit
            if have > want * limit:
                excess = max(excess, have - want)
        return Misfit(float(seen.sum() / due.sum()), excess)

    def _log_sd(self, length: int) -> float:
        """The scatter of ln(residual power / noise power). Correlated echoes count as fewer."""
        if self._rows is None:
            return sqrt(2 / length + 2 / len(self._residual))
        rows = (self._rows * self._train.weights)[:, :length]
        gram, groups = rows @ rows.T, len(rows)
        mean = gram.trace() / groups
        if not mean:
            return sqrt(2 / length)
        between = (gram / mean)[~np.eye(groups, dtype=bool)]
        return sqrt(2 * max(float(between.var()), 1 / length) * groups / (groups - 1))
