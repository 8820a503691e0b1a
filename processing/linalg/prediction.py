"""Backward linear prediction with a truncated singular value decomposition (LPSVD)."""

from math import log

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.fft import fft, next_fast_len

from spinstop.processing.linalg.exponentials import PoleFit, fit_amplitudes, rates_of, refine_poles
from spinstop.processing.linalg.gap import measure_gaps
from spinstop.processing.linalg.hankel import Hankel, checked, magnitudes
from spinstop.processing.linalg.inversion import lines_from_poles
from spinstop.processing.linalg.lanczos import leading_triplets
from spinstop.processing.linalg.line import Line
from spinstop.processing.types import ComplexArray, RealArray

ORDER = 0.75
"""The prediction order over the number of points."""
MOST_LINES = 48
"""The highest rank that is taken from the gap."""
_JOINT_ORDER = 128
_ROUNDING = 1e-12


def lpsvd(fid: ArrayLike, dwell_s: float, rank: int | None = None, *, refine: bool = True) -> list[Line]:
    """The `rank` lines of a signal, by rising frequency, with standard errors.

    Each point is predicted from the L = 0.75·N that follow it: x[n] + Σ b[k] · x[n + k] = 0. With the
    data matrix U·S·Vᴴ cut to the rank, and the rms of the other singular values taken off those kept,
    b = −V·S⁻¹·Uᴴ·x. The poles exp((2πi·f − π·width) · dwell_s) are roots of 1 + Σ b[k] · z^k
    (Gorcester and Freed, J. Magn. Reson. 78, 292, 1988, equations 5 to 7).

    Without a `rank`, it is taken from the gap in the singular values, and may be 0. With `refine`, the
    poles are then moved to the nearest least-squares minimum, and broad lines are also sought in the
    start of the record; without it they are the paper's. A noise-free signal of lower rank gives only
    the lines that it has. A pole that describes noise may grow, and then has a negative width.

    Raises ValueError for NaN, fewer than four points, or a rank outside 1 to len(fid) // 2.
    """
    signal = checked(fid, 1 if rank is None else rank)
    return lines_from_poles(signal, dwell_s, lpsvd_fit(signal, rank, refine=refine).poles)


def lpsvd_fit(signal: ComplexArray, rank: int | None = None, *, refine: bool = True) -> PoleFit:
    """The poles and amplitudes behind `lpsvd`, for a signal and a rank that have been checked."""
    scale = magnitudes(signal)
    row = (signal / scale)[None]
    if rank is None:
        rank = gap_rank(row[0])
    if not rank or not signal.any():
        return fit_amplitudes(signal[None], np.empty(0, complex))
    poles = prediction_poles(row[0], rank)
    fit = _recover(row, refine_poles(row, poles)) if refine else fit_amplitudes(row, poles)
    return fit._replace(amplitudes=fit.amplitudes * scale, residual=fit.residual * scale)


def prediction_poles(signal: ComplexArray, rank: int) -> ComplexArray:
    """Up to `rank` signal roots of the backward prediction polynomial, for a signal of order one."""
    points = len(signal)
    order = min(int(ORDER * points), points - rank)
    hankel = Hankel(signal[1:], order)
    left, values, right = leading_triplets(hankel, rank)
    running = np.concatenate([[0], np.cumsum(np.abs(signal[1:]) ** 2)])
    energy = np.sum(running[order:] - running[:-order])
    rest = max(energy * (1 - _ROUNDING) - np.sum(values**2), 0)
    clean = values - np.sqrt(rest / max(min(hankel.rows, order) - rank, 1))
    real = clean > _ROUNDING * values[0]
    coefficients = -((left[real].conj() @ signal[: hankel.rows]) / clean[real]) @ right[real].conj()
    return signal_roots(coefficients, right[: max(np.sum(values > _ROUNDING * values[0]), 1)])


def joint_prediction_poles(signals: ComplexArray, rank: int | None, floor: float) -> ComplexArray:
    """The poles that a few short signals [rows, points] share: their equations are solved as one set.

    Without a `rank`, it is the number of singular values over `floor`, and at most a third of the points.
    """
    order = min(2 * signals.shape[1] // 3, _JOINT_ORDER)
    windows = sliding_window_view(signals, order + 1, axis=1).reshape(-1, order + 1)
    matrix = windows[:, 1:]
    squares, vectors = np.linalg.eigh(matrix.conj().T @ matrix)
    values, vectors = np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]
    usable = int(np.sum(values[: rank or order // 2] > max(0 if rank else floor, 1e-6 * values[0])))
    if not usable:
        return np.empty(0, complex)
    kept, right = values[:usable], vectors[:, :usable]
    clean = np.maximum(kept - np.sqrt(np.mean(values[usable:] ** 2)), 0.1 * kept)
    coefficients = -right @ ((matrix @ right).conj().T @ windows[:, 0] / (kept * clean))
    return signal_roots(coefficients, right.conj().T)


def signal_roots(coefficients: ComplexArray, subspace: ComplexArray) -> ComplexArray:
    """The roots of 1 + Σ b[k] · z^(k + 1) that belong to the lines spanning `subspace`, [rank, points].

    Finding all L roots would cost L³. The shift invariance of the subspace says nearly where the wanted
    ones lie, and Newton's method goes on from there. A start with no root of its own nearby is kept.
    """
    rank, order = len(subspace), len(coefficients)
    if rank >= subspace.shape[1]:
        roots = np.roots([*coefficients[::-1], 1])
        return np.pad(roots.astype(complex), (0, rank - len(roots)))
    starts = rates_of(np.linalg.eigvals(np.linalg.lstsq(subspace.T[:-1], subspace.T[1:])[0]))
    powers = np.arange(1, order + 1)
    rates = starts
    with np.errstate(all="ignore"):
        for _ in range(8):
            terms = np.exp(np.outer(rates, powers)) * coefficients
            step = (1 + terms.sum(axis=1)) / (terms @ powers)
            rates = rates - step
            if not (np.abs(step) > 1e-9 / order).any():
                break
        apart = np.abs(np.exp(starts)[:, None] - np.exp(starts)) + np.diag(np.full(rank, np.inf))
        reach = np.minimum(apart.min(axis=1) / 2, np.pi / order + np.abs(starts.real))
        found = (np.abs(step) < 1e-3 / order) & (np.abs(rates - starts) < reach)
    return np.exp(np.where(found, rates, starts))


def noise_variance(signals: ComplexArray) -> RealArray:
    """The complex noise variance of each signal [..., points], from the floor of its spectrum.

    The periodogram of noise is exponential, so its median is ln 2 times the variance. It is taken again
    without the points that stand out.
    """
    taper = np.hanning(signals.shape[-1] + 2)[1:-1] ** 2
    power = np.abs(fft(signals * taper)) ** 2 / np.sum(taper**2)
    variance = np.median(power, axis=-1, keepdims=True) / log(2)
    for _ in range(2):
        quiet = power <= 4 * variance
        variance = np.sum(power * quiet, axis=-1, keepdims=True) / quiet.sum(axis=-1, keepdims=True) / 0.925
    return variance[..., 0]


def gap_rank(signal: ComplexArray, variance: float | None = None, most: int = MOST_LINES) -> int:
    """How many singular values stand over the noise, whose complex variance is measured if not given."""
    points = len(signal)
    if variance is None:
        # The margin covers the error of a variance from so few points.
        variance = float(noise_variance(signal)) * (1.3 + 4 / np.sqrt(points))
    floor = max((1e-7 * float(magnitudes(signal)[0])) ** 2, 1e-300)
    scaled = signal[None] / np.sqrt(max(variance, floor))
    most = min(most, max(points // 4, 1))
    count = min(12, most)
    while True:
        rank = max(measure_gaps(scaled[:, :n], count)[0].rank for n in _lengths(points, 8, 128))
        if rank < count or count == most:
            return min(rank, most)
        count = min(2 * count, most)


def _recover(row: ComplexArray, fit: PoleFit) -> PoleFit:
    """Replaces doubtful poles by those predicted from the start of the record, where that fits better.

    A broad line is over long before the record is, and the noise after it hides it from a full-length
    prediction. A faint line is lost to either, and is sought last in the spectrum of what is left.
    """
    points, rank = row.shape[1], len(fit.poles)
    known = -1
    while known < (sure := fit.power_ratios > 3 * (log(points) + 3)).sum() < rank:
        known, kept = sure.sum(), fit.poles[sure]
        rest = fit_amplitudes(row, kept).residual[0]
        lengths = _lengths(points, 3, max(24, 4 * (rank - known)))
        starts = [
            prediction_poles(rest[:n], rank - known) for n in lengths if np.abs(rest[:n]).max() > _ROUNDING
        ]
        for start in [*starts, _tallest(rest, rank - known)] if starts else []:
            trial = refine_poles(row, np.append(kept, start))
            if len(trial.poles) == rank and trial.misfit < fit.misfit - fit.noise_variance:
                fit = trial
    return fit


def _tallest(signal: ComplexArray, count: int) -> ComplexArray:
    """The poles of the matched filters that answer most strongly. Each line is taken out in turn."""
    points = len(signal)
    rates = 1 / np.array(_lengths(points, 2, 4))
    windows = np.exp(-np.outer(rates, np.arange(points)))
    windows /= np.linalg.norm(windows, axis=1, keepdims=True)
    size, poles = next_fast_len(4 * points), np.empty(count, complex)
    for line in range(count):
        width, cell = divmod(int(np.abs(fft(signal * windows, size)).argmax()), size)
        poles[line] = np.exp(2j * np.pi * cell / size - rates[width])
        signal = fit_amplitudes(signal[None], poles[line : line + 1]).residual[0]
    return poles


def _lengths(points: int, step: int, shortest: int) -> list[int]:
    lengths = [points]
    while lengths[-1] // step >= shortest:
        lengths.append(lengths[-1] // step)
    return lengths
