"""Cadzow denoising."""

from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinstop.processing.linalg.hankel import Hankel, checked, magnitudes, whole
from spinstop.processing.linalg.lanczos import leading_triplets, leading_vectors
from spinstop.processing.types import ComplexArray, RealArray

# Angles that leave the result within 1e-3 of the exact one, and mostly within 1e-4.
_COLD_TOLERANCE = 1e-3
_WARM_TOLERANCE = 7e-4
_WARM_STEPS = 4
_SLOWEST_RATE = 0.5


def cadzow(fid: ArrayLike, rank: int, iterations: int = 5) -> NDArray[np.inexact]:
    """Draws a signal towards a sum of `rank` damped exponentials.

    Each pass cuts the Hankel matrix H[i, j] = fid[i + j], of len(fid) // 2 columns, to its `rank`
    largest singular values, and takes the mean of each anti-diagonal (Cadzow's method, as in Kunikeev
    and Taylor, J. Phys. Chem. A 108, 743, 2004).

    The result has the length and the units of `fid`, in double precision, and is real if `fid` is.
    It looks cleaner than it is: take error bars from the raw signal.

    Raises ValueError for NaN, fewer than four points, or a rank outside 1 to len(fid) // 2.
    """
    signal = checked(fid, rank)
    if whole("iterations", iterations) < 0:
        raise ValueError(f"iterations must not be negative, and is {iterations}")
    denoised = _passes(signal, rank, iterations)
    return denoised if np.iscomplexobj(fid) else denoised.real.copy()


def cadzow_batch(signals: ComplexArray, ranks: ArrayLike, iterations: int = 5) -> ComplexArray:
    """`cadzow` on each row of [batch, n], with one rank or a rank for each. Rank 0 gives zeros."""
    signals = checked(signals, 1, dimensions=2)
    denoised, each = np.zeros_like(signals), np.broadcast_to(ranks, len(signals))
    for rank in set(each.tolist()) - {0}:
        rows = np.flatnonzero((each == rank) & signals.any(axis=1))
        if len(rows):
            denoised[rows] = _passes(checked(signals[rows], rank, dimensions=2), rank, iterations)
    return denoised


class _Cut(NamedTuple):
    """The cut matrix, Σ left[k] ⊗ right[k], as [rank, ..., m]. The right vectors are close to orthonormal."""

    left_transforms: ComplexArray
    right_transforms: ComplexArray
    right: ComplexArray


def _passes(signal: ComplexArray, rank: int, iterations: int) -> ComplexArray:
    """Cadzow's method on one signal [n], or on each of a batch [batch, n]."""
    scale, real = magnitudes(signal), ~signal.imag.any(axis=-1)
    signal, cut, any_real = signal / scale, None, real.any()
    for _ in range(iterations if signal.any() else 0):
        hankel = Hankel(signal)
        cut = _cold(hankel, rank) if cut is None else _warm(hankel, cut)
        signal = hankel.antidiagonal_means(cut.left_transforms, cut.right_transforms)
        if any_real:  # Where the rank splits a conjugate pair, an imaginary error would grow with each pass.
            signal.imag[real] = 0
    return signal * scale


def _cold(hankel: Hankel, rank: int) -> _Cut:
    if hankel.signal.ndim == 1:
        left, values, right = leading_triplets(hankel, rank, _COLD_TOLERANCE)
        return _Cut(hankel.transform(left * values[:, None]), hankel.transform(right), right)
    right = leading_vectors(hankel.signal, rank, _COLD_TOLERANCE).swapaxes(0, 1)
    transforms = hankel.transform(right)
    return _Cut(hankel.transform(hankel.correlate_transforms(transforms, hankel.rows)), transforms, right)


def _warm(hankel: Hankel, cut: _Cut) -> _Cut:
    """Subspace iteration from the last pass's vectors, or a cold start where the gap is too small.

    In one step the right vectors move by about the angle that they were off, and the left ones stay off
    by ρ times that, where ρ is the first singular value dropped over the last one kept.
    """
    rank = len(cut.right)
    for _ in range(_WARM_STEPS):
        after, rate = _iterate(hankel, cut)
        if not (rate < _SLOWEST_RATE).all():
            break
        before = cut.right.swapaxes(0, -2)
        move = after.right.swapaxes(0, -2) - before
        move -= _overlaps(before, move).mT @ before  # A move within the subspace is none.
        cut = after
        off_squared = np.vecdot(move, move).real.sum(axis=-1) / rank * rate
        # Later passes magnify an error where the gap is small.
        if (off_squared < _WARM_TOLERANCE**2 * (1 - rate**0.5) ** 8).all():
            return cut
    return _cold(hankel, rank)


def _iterate(hankel: Hankel, before: _Cut) -> tuple[_Cut, RealArray]:
    """One step of alternating least squares, and a bound on ρ² from all the energy that is dropped."""
    left = hankel.correlate_transforms(before.right_transforms, hankel.rows)
    rows = left.swapaxes(0, -2)
    try:
        inverse = np.linalg.inv(_overlaps(rows, rows))
    except np.linalg.LinAlgError:
        return before, np.array(inf)
    left_transforms = hankel.transform(left)
    image = hankel.correlate_transforms(left_transforms, hankel.width)
    right = (inverse @ image.swapaxes(0, -2)).swapaxes(0, -2)
    dropped = abs(hankel.energy - np.add.reduce(np.vecdot(image, right)).real) + 1e-15 * hankel.energy
    rate = dropped * np.maximum.reduce(abs(inverse.diagonal(0, -2, -1)), axis=-1)
    return _Cut(left_transforms, hankel.transform(right), right), rate


def _overlaps(first: ComplexArray, second: ComplexArray) -> ComplexArray:
    """Σ conj(first[i]) · second[j], as [..., i, j]."""
    return np.vecdot(first[..., None, :], second[..., None, :, :])
