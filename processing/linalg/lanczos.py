"""The largest singular values of Hankel matrices, from products alone.

The methods are those of Golub and Van Loan, Matrix Computations. Signals must be of a size whose
squares do not overflow: see `hankel.magnitudes`.
"""

from functools import lru_cache
from math import sqrt
from typing import NamedTuple

import numpy as np

from spinstop.processing.linalg.hankel import Hankel
from spinstop.processing.types import ComplexArray, RealArray

_DENSE_SIDE = 24
_ROUNDING = 1e-13
_CANCELLED = 1e-4
_NARROWEST = 1e-6
_FEWEST_TOGETHER = 4
# A batch is taken in parts whose vectors fit the processor's cache.
_CACHE_VALUES = 1 << 17


class Triplets(NamedTuple):
    """H ≈ Σ values[k] · left[k] ⊗ right[k], with no conjugate: both sides are sums of the signal's lines."""

    left: ComplexArray
    """[rank, rows]"""
    values: RealArray
    """[rank], falling."""
    right: ComplexArray
    """[rank, width]"""


def leading_triplets(hankel: Hankel, rank: int, tolerance: float = _NARROWEST) -> Triplets:
    """The `rank` largest singular values of one signal's matrix, with their vectors.

    Lanczos bidiagonalisation runs until the residuals put each vector within an angle `tolerance` of
    the leading subspace. Where the gap after the rank is small, a larger value may yet appear, so the
    angle is narrowed. At worst the steps span the matrix, and the answer is exact.
    """
    side = min(hankel.rows, hankel.width)
    if side <= _DENSE_SIDE or 5 * rank > side:
        left, values, right = np.linalg.svd(hankel.dense(), full_matrices=False)
        return Triplets(left.T[:rank], values[:rank], right[:rank])
    steps = _Bidiagonal(hankel)
    length = rank + 3 + rank // 8
    while True:
        steps.extend(length)
        left, values, right = np.linalg.svd(steps.matrix())
        residual = np.abs(left[-1, :rank]) * steps.betas[-1]
        gap = 1 - values[rank] / values[rank - 1]
        angle = max(tolerance * gap**2, min(tolerance, _NARROWEST))
        allowed = angle * (values[:rank] - values[rank]) + _ROUNDING * values[0]
        settled = np.count_nonzero(residual <= allowed)
        if length == side or (settled == rank and steps.complete(values, rank)):
            return Triplets(
                left.T[:rank] @ steps.left[:length], values[:rank], right[:rank] @ steps.right[:length]
            )
        length = min(side, length + 1 + length // (3 if 2 * settled < rank else 7))


class _Bidiagonal:
    """Golub–Kahan steps, H · conj(right[k]) = α[k] · left[k] + β[k − 1] · left[k − 1].

    Orthogonalising the right vectors afresh is enough (Simon and Zha, SIAM J. Sci. Comput. 21, 2257,
    2000), until a step cancels nearly to rounding, as it does in a signal with very little noise.
    """

    def __init__(self, hankel: Hankel) -> None:
        self.hankel = _full_rank(hankel)
        self.alphas: list[float] = []
        self.betas: list[float] = []
        self.left = np.empty((0, hankel.rows), complex)
        # The first row is rich in the lines, and the phasors hold every direction that it lacks.
        start = self.hankel.signal[: hankel.width]
        start = start / _norm(start) + _phasors(hankel.width) * (0.2 / sqrt(hankel.width))
        self.right = start[None] / _norm(start)
        self._cancelled = _CANCELLED * sqrt(self.hankel.energy)

    def extend(self, length: int) -> None:
        if length > len(self.left):
            self.left, self.right = _grown(self.left, 2 * length), _grown(self.right, 2 * length + 1)
        correlate, left, right = self.hankel.correlate, self.left, self.right
        for step in range(len(self.alphas), length):
            vector = correlate(right[step])
            if step:
                vector -= self.betas[-1] * left[step - 1]
            self.alphas.append(self._place(vector, left, step))
            vector = correlate(left[step])
            vector -= self.alphas[-1] * right[step]
            _orthogonalise(vector, right[: step + 1])
            self.betas.append(self._place(vector, right, step + 1))

    def _place(self, vector: ComplexArray, basis: ComplexArray, row: int) -> float:
        """Puts the vector's direction into a row of the basis, and gives its length."""
        norm = _norm(vector)
        if norm < self._cancelled:
            _orthogonalise(vector, basis[:row])
            _orthogonalise(vector, basis[:row])
            norm = _norm(vector)
        np.multiply(vector, 1 / norm, out=basis[row])
        return norm

    def matrix(self) -> RealArray:
        length = len(self.alphas)
        matrix = np.zeros(length * length)
        matrix[:: length + 1] = self.alphas
        matrix[1 :: length + 1] = self.betas[:-1]
        return matrix.reshape(length, length)

    def complete(self, values: RealArray, rank: int) -> bool:
        """Whether no large value can have been missed, as the twin of a repeated one is at first.

        Either noise explains the energy that the steps have not seen, or there have been enough steps
        for a twin to grow out of rounding.
        """
        energy = float(self.hankel.energy)
        noise = 4 * self.hankel.width * min(self.alphas + self.betas) ** 2
        explained = energy - values.dot(values) <= values[rank - 1] ** 2 / 2 + noise + _ROUNDING * energy
        return explained or len(values) > 3 * rank + 6


def singular_values(signals: ComplexArray, count: int) -> RealArray:
    """The `count` largest singular values for each signal of [batch, n], falling, and quickly.

    Values that stand clear of the noise are good to many digits, and the last of those within it to
    about a tenth. Values under 1e-7 of the largest are rounding.
    """
    batch, side = len(signals), signals.shape[1] // 2
    length = 2 * count + 4
    if side <= length + 4 or batch * side**2 <= 80**2:
        matrices = np.ascontiguousarray(Hankel(signals).dense())
        grams = matrices.conj().mT @ matrices
    else:
        parts = np.array_split(signals, min(batch, 1 + batch * length * side // _CACHE_VALUES))
        grams = np.concatenate([_tridiagonal(part, length)[0][:, :-1] for part in parts])
    return np.sqrt(np.maximum(np.linalg.eigvalsh(grams)[:, ::-1][:, :count], 0))


def leading_vectors(signals: ComplexArray, rank: int, tolerance: float) -> ComplexArray:
    """The `right` of `leading_triplets` for each signal of [batch, n], as [batch, rank, width].

    All signals take the same few steps together. One that these do not settle is then taken alone.
    """
    batch, side = len(signals), signals.shape[1] // 2
    length = 3 * rank + 9
    right, settled = np.empty((batch, rank, side), complex), np.zeros(batch, bool)
    if batch >= _FEWEST_TOGETHER and 2 * length <= side:
        matrices, basis = _tridiagonal(signals, length)
        squares, vectors = np.linalg.eigh(matrices[:, :-1])
        squares, leading = np.abs(squares[:, ::-1]) + 1e-200, vectors[:, :, : -rank - 1 : -1].mT
        residual = np.abs(leading[:, :, -1]) * matrices[:, -1, -1:] + _ROUNDING * squares[:, :1]
        gap = 1 - np.sqrt(squares[:, rank, None] / squares[:, rank - 1, None])
        settled = (residual <= tolerance * gap**2 * (squares[:, :rank] - squares[:, rank, None])).all(axis=1)
        right = leading.astype(complex) @ basis
    for row in np.flatnonzero(~settled):
        right[row] = leading_triplets(Hankel(signals[row]), rank, tolerance).right
    return right


def _tridiagonal(signals: ComplexArray, length: int) -> tuple[RealArray, ComplexArray]:
    """For each signal of a batch, the lower half of HᴴH in a Lanczos basis of `length` vectors, and those.

    The matrix has one more row, which holds the residual.
    """
    hankel, batch = _full_rank(Hankel(signals)), len(signals)
    basis = np.empty((length + 1, batch, hankel.width), complex)
    basis[0] = _phasors(hankel.width) / sqrt(hankel.width)
    matrices, largest = np.zeros((batch, length + 1, length)), np.zeros(batch)
    for step in range(length):
        vector = basis[step + 1]
        vector[:] = hankel.correlate(hankel.correlate(basis[step]))
        # The last two vectors hold all of the overlap but rounding.
        if step:
            vector -= matrices[:, step, step - 1, None] * basis[step - 1]
        overlap = np.vecdot(basis[step], vector)
        vector -= overlap[:, None] * basis[step]
        largest = np.maximum(largest, overlap.real)
        known = basis[: step + 1].swapaxes(0, 1)
        for _ in range(3):
            vector -= (np.vecdot(known, vector[:, None])[:, None] @ known)[:, 0]
            norm = np.sqrt(np.vecdot(vector, vector).real) + 1e-200
            if (norm > _CANCELLED**3 * largest).all():
                break
        vector.view(float)[:] *= 1 / norm[:, None]
        matrices[:, step, step], matrices[:, step + 1, step] = overlap.real, norm
    return matrices, basis[:-1].swapaxes(0, 1)


def _full_rank(hankel: Hankel) -> Hankel:
    """Adds a trace of noise, so that the steps go on where a noise-free signal would run out."""
    floor = 2e-15 * np.abs(hankel.signal).max(axis=-1, keepdims=True) + 1e-60
    return Hankel(hankel.signal + floor * _phasors(hankel.points), hankel.width)


def _orthogonalise(vector: ComplexArray, known: ComplexArray) -> None:
    vector -= known.dot(vector.conj()).conj().dot(known)


def _norm(vector: ComplexArray) -> float:
    return sqrt(np.vdot(vector, vector).real) + 1e-200


def _grown(vectors: ComplexArray, room: int) -> ComplexArray:
    grown = np.empty((room, vectors.shape[1]), complex)
    grown[: len(vectors)] = vectors
    return grown


@lru_cache(maxsize=32)
def _phasors(points: int) -> ComplexArray:
    """Fixed values of magnitude 1 with no preferred frequency."""
    return np.exp(2j * np.pi * np.random.default_rng(points).random(points))
