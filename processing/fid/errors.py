"""Error bars of lines, from the noise that was measured where they lie."""

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.average import Average
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.drift.corrections import phasors
from spinstop.processing.fid.grouping import Group
from spinstop.processing.fid.noise import FEWEST_SCANS, Noise
from spinstop.processing.fid.subband import SubBand, level_for
from spinstop.processing.rule.subaverages import widened
from spinstop.processing.types import ComplexArray, RealArray

# A weak line's errors exceed those of the linearised fit. Their variance grows by this over its strength.
_WEAK = 8.0


def standard_errors(
    exponents: ComplexArray, amplitudes: ComplexArray, average: Average, noise: Noise
) -> RealArray:
    """Of ln(amplitude), phase, decay rate and frequency: [4, lines].

    The weighted fit is linear in small changes of the spectrum, δθ = L·δX with L = (JᴴWJ)⁻¹JᴴW, so its
    variance is Σ|L|²·variance, shared equally by the real and the imaginary part. That takes the noise to be
    stationary and the signal to be steady. L is also applied to sub-averages, which assume neither.
    """
    points = len(average.mean)
    deviations = average.deviations() if average.count >= FEWEST_SCANS else None
    variances = np.empty((4, len(exponents)))
    for members in lorentzians.clusters(exponents, points):
        bins, count = lorentzians.bins_around(exponents[members], points), len(members)
        weights = noise.weighting[bins] ** -0.5
        rows = lorentzians.jacobian(exponents[members], amplitudes[members], points, bins) * weights
        rows[:count] *= amplitudes[members, None]
        estimator = lorentzians.inverse_normal(rows) @ (rows.conj() * weights)
        expected = np.abs(estimator) ** 2 @ noise.bins[bins] / 2
        both = np.stack([expected, expected])
        if deviations is not None:
            moves = estimator @ deviations[:, bins].T
            seen = np.stack([moves.real**2, moves.imag**2]).sum(axis=2)
            both = widened(both, seen, len(deviations) - 1)
        strengths = np.sum(np.abs(rows[:count]) ** 2, axis=1)
        variances[:, members] = np.concatenate([both[:, :count], both[:, count:]]) * (1 + _WEAK / strengths)
    return np.sqrt(variances)


def frequency_spread(group: Group, error: float, model: ComponentModel, noise: Noise) -> float:
    """Half the 95 % interval of a weak line's frequency, over 1.96. `error` is that of the linearised fit.

    A weak line may be broader than it looks, and its frequency then less certain. So the likelihood
    exp(|matched filter|²) is summed over decay rates, evenly in their logarithm.
    """
    rate = float(lorentzians.seen_rates(np.array(group.exponent), model.points))
    subband = SubBand(
        model.points, int(model.bin_of(np.array(group.exponent.imag))), level_for(rate / 2, model.points)
    )
    signal = subband.noise(model.residual, noise.weighting) + subband.lines(
        model, group.members, noise.weighting
    )
    step, offsets = model.points / subband.span, error * np.linspace(-10, 10, 81)
    filters = np.exp(-np.outer(rate * np.geomspace(0.25, 4, 9) * step, np.arange(subband.length)))
    filters /= np.linalg.norm(filters, axis=1, keepdims=True)
    turns = phasors(-subband.offset(group.exponent.imag + offsets) * step, subband.length)
    power = np.abs((filters * signal) @ turns.T) ** 2
    chance = np.exp(power - power.max()).sum(axis=0)
    within = np.cumsum(np.append(chance[40], chance[41:] + chance[39::-1]))
    return float(np.interp(0.95 * within[-1], within, offsets[40:] + error / 8)) / 1.96
