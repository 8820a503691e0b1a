"""Follows the frequency and the phase from row to row within one pass. Time is counted in points.

Drift within a pass would make the height depend on the order of the delays. The strongest row gives the shape
of each line. Every other row is shifted and turned until those shapes, each with a free real height, fit it
best. Rows near the null of the curve show no line, so they take the correction of their neighbours in time.
"""

from math import log, pi
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import chdtri

from spinstop.processing.linalg.exponentials import fit_amplitudes, powers
from spinstop.processing.recovery.curve import Delays
from spinstop.processing.recovery.shapes import (
    LineShape,
    add_poles,
    density_at,
    group_lines,
    noise_density,
    receiver_offset,
    strongest_pole,
)
from spinstop.processing.rule.passes.alignment import PHASE_JUMP, newton_step
from spinstop.processing.rule.passes.analysis import RINGING_RATE
from spinstop.processing.types import ComplexArray, RealArray

# The strongest row needs this power over the noise's, so that rows of two thirds its height can still be
# followed.
_LEAST_POWER = 35.0
# Noise passes for a line in one row in about exp(6) = 400.
_MARGIN = 6.0
# A steady pass is taken for a drifting one with this chance.
_FALSE_SHIFT_RATE = 1e-4
_MOST_POLES = 6
# A row with under this share of the strongest one's power is ruled by what the pulses and the receiver leave.
_NEAR_NULL = 0.005
# Each round removes most of the error that a line which outlasts the FID makes in the offset.
_OFFSET_ROUNDS = 2
# A line at the carrier that outlasts the FID is so like an offset that turning its rows moves their heights.
# In simulations that was by up to this share, times the line's squared correlation with a constant.
_OFFSET_DOUBT = 0.05
# A change of this share of the power, or less, moves T1 by under 0.2 %.
_NEGLIGIBLE = 1e-3
# Between the weakest and the strongest row, the power of a recovering line changes by more than this factor.
_LEAST_CONTRAST = 2.0


class RowCorrections(NamedTuple):
    """What brings the rows of a pass together."""

    offset: ComplexArray
    """[points]: the receiver's offset and ringing, which are taken away first."""
    factors: ComplexArray
    """[rows, points]"""
    losses: RealArray
    """The share of each row's height that is in doubt, mostly where its correction had to be interpolated."""
    phase_jumps: bool
    """The phase changes from row to row by more than drift explains."""


class _Track(NamedTuple):
    """What each row shows of the lines."""

    line: LineShape
    """The strongest."""
    shifts: RealArray
    outputs: ComplexArray
    """[rows, lines], in units of the noise."""
    seen: NDArray[np.intp]
    """The rows in which the lines stand over the noise."""


def row_corrections(rows: ComplexArray, delays: Delays, is_certain: bool = False) -> RowCorrections | None:
    """The corrections for one pass, or None if it is steady or too weak to tell.

    Args:
        rows: The FIDs [delays, points], in the order of acquisition.
        delays: Their delays, from which a height's sign follows where the phase does not give it.
        is_certain: The rows are known to hold a signal. If not, only a line that clearly decays is followed,
            because aligning on interference would make a signal of it.
    """
    offset, density = np.full(rows.shape[1], receiver_offset(rows)), noise_density(rows)
    if strongest_pole(rows - offset, density)[2] < _LEAST_POWER:
        return None
    ringing = _ringing(rows - offset, density)
    offset += ringing
    track = _track(rows - offset, density, is_certain)
    for _ in range(_OFFSET_ROUNDS):
        if track and (left := _offset_left(rows - offset, track, density[0])):
            offset += left
            track = _track(rows - offset, density, is_certain)
    if track is None:
        return None
    # What is left of the ringing looks like drift. Differences between the rows are free of it.
    may_ring = ringing.any() or track.line.rate > RINGING_RATE
    if may_ring and _track(rows - rows.mean(axis=0), density, is_certain=True) is None:
        return None
    line, shifts, outputs, seen = track
    times, power = np.arange(rows.shape[1]), _real_power(outputs)
    phases = _phases(outputs, seen, delays)
    shifts, phases = (np.interp(np.arange(len(rows)), seen, values) for values in (shifts[seen], phases))
    losses = np.full(len(rows), _interpolation_loss(shifts[seen], phases[seen], seen, line.fid))
    # Before the first and after the last row that is seen, the nearest correction has to serve.
    losses[: seen[0]] = losses[seen[-1] :] = max(
        losses[0], _mean_loss(np.diff(shifts[seen]), np.diff(phases[seen]), line.fid)
    )
    # A fit of two free parameters raises a height by half the noise's power over its own.
    gains = np.ones(len(rows))
    losses[seen], gains[seen] = 0, 1 - 1 / (2 * power[seen])
    losses = np.maximum(losses, _OFFSET_DOUBT * abs(line.fid.sum()) ** 2 / len(times))
    longest = seen[np.argmax(delays.values_s[seen])]
    turns = np.outer(shifts - shifts[longest], times) + (phases - phases[longest])[:, None]
    factors, weighted = np.exp(-1j * turns), (rows - offset) * np.abs(line.fid)
    # Overlapping lines of different T1 also seem to move. Correcting that would make the curves less smooth.
    if _roughness(weighted * factors, delays) > _roughness(weighted, delays):
        return None
    steps = np.abs(np.angle(np.exp(1j * np.diff(phases[seen]))))
    return RowCorrections(offset, gains[:, None] * factors, losses, bool(np.median(steps) > PHASE_JUMP))


def decays(rows: ComplexArray, line: LineShape) -> bool:
    """Whether the first half of the rows holds far more of this line than the second does.

    Stationary interference gives a ratio of about 1, which passes the limit once in 500 at 8 rows.
    """
    half = rows.shape[1] // 2
    early, late = (
        np.linalg.norm(part @ line.fid[:half].conj()) for part in (rows[:, :half], rows[:, -half:])
    )
    return bool(early**2 > (1 + 10 / np.sqrt(len(rows))) * late**2)


def _track(rows: ComplexArray, density: RealArray, is_certain: bool) -> _Track | None:
    """Finds the lines in each row. The result is None if they stand still, or are too weak to follow."""
    if not (lines := _lines_to_follow(rows, density, is_certain)):
        return None
    # The heights are real, so the shapes are made orthonormal as real vectors.
    real_shapes = np.linalg.qr(np.array([line.fid for line in lines]).view(float).T)[0]
    shapes = np.ascontiguousarray(real_shapes.T).view(complex)
    noise = density_at(density, np.array([line.omega for line in lines])).mean()
    products = rows[:, None] * (shapes.conj() / np.sqrt(noise))
    shifts, outputs = _best_shifts(products, lines[0].rate)
    power = _real_power(outputs)
    seen = np.flatnonzero(
        power > max(log(rows.shape[1]) + _MARGIN + len(lines) / 2, _NEAR_NULL * power.max())
    )
    if len(seen) < 3 or _is_steady(products[seen], shifts[seen], power[seen]):
        return None
    return _Track(lines[0], shifts, outputs, seen)


def _offset_left(rows: ComplexArray, track: _Track, noise: float) -> complex:
    """The constant that the rows hold beside the strongest line, or 0 if it is not significant."""
    shifts = np.interp(np.arange(len(rows)), track.seen, track.shifts[track.seen])
    shapes = track.line.fid * np.exp(1j * np.outer(shifts, np.arange(rows.shape[1])))
    unshared = 1 - shapes * shapes.conj().sum(axis=1, keepdims=True)
    total, energy = np.vdot(unshared, rows), np.vdot(unshared, unshared).real
    return complex(total / energy) if abs(total) ** 2 > _MARGIN * noise * energy else 0j


def _ringing(rows: ComplexArray, density: RealArray) -> ComplexArray:
    """What dies within a few points in the weakest row, and is about as large in the strongest."""
    order = np.argsort(np.var(rows, axis=1))
    poles = _poles_of(rows[order[:1]], density, _MOST_POLES // 2)
    if not len(poles):
        return np.zeros(rows.shape[1], complex)
    rest = rows[order[-1:]] - rows[order[:1]]
    decay = powers(poles, np.arange(rows.shape[1]))
    amplitudes = fit_amplitudes(rows[order[:1]], poles).amplitudes[0]
    change = np.abs(rest[0] @ decay.conj().T) / np.sum(np.abs(decay) ** 2, axis=1)
    is_ringing = (np.abs(poles) < np.exp(-RINGING_RATE)) & (change < np.abs(amplitudes))
    return (amplitudes * is_ringing) @ decay


def _poles_of(row: ComplexArray, density: RealArray, most: int) -> ComplexArray:
    """The exponentials that describe one row [1, points]."""
    least = _NEGLIGIBLE * strongest_pole(row, density)[2]

    def next_pole(residual: ComplexArray) -> complex | None:
        pole, _, power = strongest_pole(residual, density)
        return pole if power > least else None

    return add_poles(row, np.empty(0, complex), next_pole, most)


def _lines_to_follow(rows: ComplexArray, density: RealArray, is_certain: bool) -> list[LineShape]:
    """The lines of the strongest row that recover, each with the phase that it has there."""
    _, strongest, power = strongest_pole(rows, density)
    if power < _LEAST_POWER:
        return []
    reference = rows[strongest][None]
    lines = group_lines(reference, _poles_of(reference, density, _MOST_POLES))
    return [line for line in lines if _recovers(rows, line.fid) and (is_certain or decays(rows, line))]


def _recovers(rows: ComplexArray, fid: ComplexArray) -> bool:
    power = np.abs(rows @ fid.conj()) ** 2
    return bool(power.max() > _LEAST_CONTRAST * power.min())


def _roughness(rows: ComplexArray, delays: Delays) -> float:
    """The energy that no mixture of recovery curves explains."""
    curves = np.linalg.svd(delays.trial_curves(), full_matrices=False)[2][: min(3, len(rows) - 2)]
    centred = rows - rows.mean(axis=0)
    return float(np.linalg.norm(centred - curves.T @ (curves @ centred)) ** 2)


def _real_power(outputs: ComplexArray) -> RealArray:
    """The largest Σ Re(exp(−iφ) · output)² over φ, for outputs [rows, lines, ...]."""
    return (np.sum(np.abs(outputs) ** 2, axis=1) + np.abs(np.sum(outputs**2, axis=1))) / 2


def _best_shifts(products: ComplexArray, rate: float) -> tuple[RealArray, ComplexArray]:
    """Each row's shift, and the lines' outputs there, from products [rows, lines, points]."""
    times = np.arange(products.shape[-1], dtype=float)
    size = fft.next_fast_len(3 * len(times))
    omega = 2 * pi * fft.fftfreq(size)
    # Where one of two lines is at its null, the other fits both shapes. The smaller shift then wins.
    preference = 1 / (1 + 0.03 * np.log1p((omega / rate) ** 2))
    shifts, outputs = np.zeros(len(products)), np.zeros(products.shape[:2], complex)
    for row, product in enumerate(products):
        shift = omega[np.argmax(_real_power(fft.fft(product, size)[None])[0] * preference)]
        for _ in range(3):
            values = product @ np.exp(-1j * shift * times)
            heights = (values * np.exp(-0.5j * np.angle(np.sum(values**2)))).real
            shift = newton_step(heights @ product, times, shift)
        shifts[row], outputs[row] = shift, product @ np.exp(-1j * shift * times)
    return shifts, outputs


def _is_steady(products: ComplexArray, shifts: RealArray, power: RealArray) -> bool:
    """Whether one shift and one phase fit the rows as well as their own do, by a χ² test.

    Each line has its own, because the shapes come from one row and carry its noise.
    """
    trials = np.r_[0.0, np.average(shifts, weights=power), np.quantile(shifts, np.linspace(0, 1, 9))]
    common = products @ np.exp(-1j * np.outer(np.arange(products.shape[-1]), trials))
    gain = power.sum() - _real_power(common.swapaxes(0, 1)).max(axis=1).sum()
    return bool(gain < _NEGLIGIBLE * power.sum() or 2 * gain < chdtri(2 * len(power) - 2, _FALSE_SHIFT_RATE))


def _phases(outputs: ComplexArray, seen: NDArray[np.intp], delays: Delays) -> RealArray:
    """The phase of each row that is seen. A fit gives it only to within the sign of the heights.

    The phase is taken to move smoothly, unless a recovery curve fits far better with other signs.
    """
    smooth = np.unwrap(np.angle(np.sum(outputs[seen] ** 2, axis=1))) / 2
    heights = np.zeros(len(outputs))
    heights[seen] = (outputs[seen, 0] * np.exp(-1j * smooth)).real
    weights = np.isin(np.arange(len(outputs)), seen) * 1.0
    trials = np.vstack([heights, delays.null_signs() * np.abs(heights)])
    misfits = delays.misfits(trials, weights, delays.log_grid).min(axis=1)
    best = int(np.argmin(misfits))
    if misfits[0] < 3 * misfits[best] + _MARGIN:
        return smooth
    return np.unwrap(smooth + pi * (trials[best, seen] * heights[seen] < 0))


def _interpolation_loss(
    shifts: RealArray, phases: RealArray, seen: NDArray[np.intp], shape: ComplexArray
) -> float:
    """The mean share of its height that a row would lose if it took the correction of its neighbours."""
    before, after = np.diff(seen)[:-1], np.diff(seen)[1:]

    def misses(values: RealArray) -> RealArray:
        return values[1:-1] - (values[:-2] * after + values[2:] * before) / (before + after)

    return _mean_loss(misses(shifts), misses(phases), shape)


def _mean_loss(shifts: RealArray, phases: RealArray, shape: ComplexArray) -> float:
    """The mean share of its height that a line of this shape loses to these errors of frequency and phase."""
    turns = np.outer(shifts, np.arange(len(shape))) + phases[:, None]
    return float(np.clip(1 - np.mean(np.cos(turns) @ np.abs(shape) ** 2), 0, 1))
