"""Predicts the phase and frequency of the next scan from those of earlier scans.

Nobody knows beforehand how a magnet will move. So many Kalman filters run side by side, one for each way of
moving, and the one that has predicted best is used (Magill, IEEE Trans. Autom. Control 10, 434, 1965). The
state of each is the phase at the pulse, the frequency, and the frequency's change from one transient to the
next. Filter 0 says that nothing moves.
"""

from math import pi

import numpy as np

from spinstop.processing.fid.drift.template import Template
from spinstop.processing.types import RealArray

# Scans count as steady until another filter has predicted them better by this much log-likelihood.
_STEADY_LEAD = 7.0
# No filter falls further behind the best than this, so that each can take over when the magnet changes.
_MOST_BEHIND = 30.0
# A measure that is this many variances from a filter's prediction is a jump, which costs this log-likelihood.
_JUMP, _JUMP_COST = 30.0, 14.0
# The largest random step from scan to scan, in decay rates. A Kea at 14.8 MHz makes steps of 10 to 20.
_LARGEST_STEP = 20.0

_FREQUENCY_WALKS, _FREQUENCY_JITTERS, _BENDS, _PHASE_WALKS, _PHASE_JITTERS = 8, 4, 8, 5, 3


class Motion:
    """The filters. All frequencies are in radians a point, and times in transients.

    Args:
        template: Sets the scale of the movements that can be measured.
        time: The time for which `state` holds.
        state: The phase, frequency and slope with which the moving filters start.
        errors: The standard errors of that frequency and that slope.
    """

    def __init__(
        self, template: Template, time: float, state: RealArray, errors: tuple[float, float]
    ) -> None:
        self.rescale(template)
        moves = self._noise[:, 1:].sum(axis=1) > 0
        self._time = time
        self._state = np.outer(np.ones(len(moves)), state) * np.column_stack(
            [np.ones(len(moves)), moves, moves]
        )
        self._state[0] = 0
        self._covariance = np.zeros((len(moves), 3, 3))
        self._covariance[:, 0, 0] = self._noise[:, 0]
        self._covariance[:, 1, 1] = moves * errors[0] ** 2
        self._covariance[:, 2, 2] = (self._noise[:, 2] > 0) * errors[1] ** 2
        self._state[:, 2] *= self._noise[:, 2] > 0
        self._lead = np.zeros(len(moves))
        self._lead[0] = _STEADY_LEAD
        self._likelihood = np.where(moves | ~np.any(state[1:]), 0.0, -_MOST_BEHIND)

    def rescale(self, template: Template) -> None:
        """Spreads the filters from movements that take thousands of scans to show, to the largest."""
        phase, omega = 1 / template.power, template.rate**2 / template.power
        largest = max((_LARGEST_STEP * template.rate) ** 2, omega)
        walks = np.geomspace(1e-4 * omega, largest, _FREQUENCY_WALKS)
        frequency = np.array(
            [(0, 0, 1)]
            + [(walk, walk / 1000, 1) for walk in walks]
            + [(jitter, 0, 0) for jitter in np.geomspace(omega, largest / 4, _FREQUENCY_JITTERS)]
            + [(0, omega / scans**4, 1) for scans in np.geomspace(3, 10_000, _BENDS)]
        )
        phases = np.array(
            [(0, 1)]
            + [(walk, 1) for walk in np.geomspace(min(1e-4 * phase, 1e-3), pi**2 / 3, _PHASE_WALKS)]
            + [(jitter, 0) for jitter in np.geomspace(min(phase, 0.05), 0.5, _PHASE_JITTERS)]
        )
        one, other = np.repeat(phases, len(frequency), axis=0), np.tile(frequency, (len(phases), 1))
        self._noise = np.column_stack([one[:, 0], other[:, :2]])
        """The variance that one transient adds to each part of the state."""
        self._memory = np.column_stack([one[:, 1], other[:, 2], np.ones(len(one))])
        """1 where a part of the state wanders, and 0 where it scatters about zero."""
        self._kept = self._memory[:, :, None] * self._memory[:, None, :]

    @property
    def best(self) -> int:
        return int((self._likelihood + self._lead).argmax())

    def step_variances(self) -> RealArray:
        """By the best filter, the variances of a random step in phase and in frequency."""
        return self._noise[self.best, :2]

    def forecast(self, times: RealArray) -> tuple[RealArray, RealArray]:
        """The phases and frequencies that the best filter expects at these times."""
        phase, omega, slope = self._state[self.best] * self._memory[self.best]
        return np.full(len(times), phase), omega + slope * (times - self._time)

    def advance(self, time: float, scans: int) -> None:
        """Moves on to the mean of so many scans at this time."""
        step, self._time = time - self._time, time
        self._state = self._state @ np.array([[1, 0, 0], [0, 1, 0], [0, step, 1]]) * self._memory
        covariance = self._covariance.copy()
        covariance[:, 1] += step * covariance[:, 2]
        covariance[:, :, 1] += step * covariance[:, :, 2]
        covariance *= self._kept
        added = self._noise * np.where(self._memory > 0, step, 1 / scans)
        covariance.reshape(-1, 9)[:, ::4] += added
        covariance[:, 1:, 1:] += added[:, 2, None, None] * np.array([[step**2 / 3, step / 2], [step / 2, 0]])
        self._covariance = covariance

    def estimates(self) -> tuple[RealArray, RealArray]:
        """For each filter, its phase, frequency and slope, and the covariance of the first two."""
        return self._state, self._covariance[:, :2, :2]

    def update(self, measure: RealArray, covariance: RealArray, freedom: float, fading: float) -> None:
        """Takes a measured phase and frequency.

        Args:
            measure: The two values.
            covariance: Their covariance, which was itself measured with `freedom` degrees of freedom.
            fading: The share of their record that the filters keep.
        """
        surprise = measure - self._state[:, :2]
        surprise[:, 0] = (surprise[:, 0] + pi) % (2 * pi) - pi
        inverse, log_size = _inverted(self._covariance[:, :2, :2] + covariance)
        distance = np.einsum("bi,bij,bj->b", surprise, inverse, surprise)
        cost = (freedom / 2 + 1) * np.log1p(distance / freedom)
        jump_cost = _JUMP_COST + np.log1p(distance / _JUMP)
        jump_cost[0] += _STEADY_LEAD
        likelihood = fading * self._likelihood - np.minimum(cost, jump_cost) - log_size / 2
        self._likelihood = np.maximum(likelihood - likelihood.max(), -_MOST_BEHIND)
        jumped = distance > _JUMP
        jumped[0] = False
        if jumped.any():
            usual = np.einsum("bii->bi", self._covariance[:, :2, :2] + covariance)
            steps = surprise**2 * (jumped[:, None] & (surprise**2 > _JUMP / 2 * usual))
            self._covariance.reshape(-1, 9)[:, :5:4] += steps
            inverse, _ = _inverted(self._covariance[:, :2, :2] + covariance)
        gain = self._covariance[:, :, :2] @ inverse
        self._state = self._state + np.einsum("bij,bj->bi", gain, surprise)
        # Joseph's form stays positive where a measure is a million times as precise as the prediction.
        rest = self._covariance - gain @ self._covariance[:, :2]
        weighted = (gain.reshape(-1, 2) @ covariance).reshape(gain.shape)
        rest += (weighted - rest[:, :, :2]) @ gain.transpose(0, 2, 1).copy()
        self._covariance = (rest + rest.transpose(0, 2, 1)) / 2

    def jump(self, phase: float, omega: float, error: float) -> None:
        """The line was found again, this far from the forecast. `error` is that of the frequency."""
        self._state[1:] = self._state[self.best] + [phase, omega, 0]
        self._state[:, 2] *= self._noise[:, 2] > 0
        self._covariance[1:, 1, 1] += error**2
        self._likelihood[(self._memory[:, 1] == 0) | (np.arange(len(self._state)) == 0)] = -2 * _MOST_BEHIND


def _inverted(matrices: RealArray) -> tuple[RealArray, RealArray]:
    """The inverses of symmetric 2 × 2 matrices, and the logarithms of their determinants."""
    determinants = matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] ** 2
    inverses = matrices[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]]) / determinants[:, None, None]
    return inverses, np.log(determinants)
