"""Hankel algebra by FFT.

A signal x of n points has the Hankel matrix H[i, j] = x[i + j], with n // 2 columns unless another
width is given. Products with H and the means of its anti-diagonals are convolutions, so H is formed only
where it is small. Vectors lie along the last axis of every array.
"""

from functools import cached_property, lru_cache
from operator import index

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len
from scipy.fftpack import fft, ifft  # The transforms of scipy.fft, less a dispatch that would cost a tenth.

from spinstop.processing.types import ComplexArray, RealArray

MIN_POINTS = 4
# Up to here, one product is quicker as plain sums than as two transforms.
_DIRECT_POINTS = 448


def checked(fid: ArrayLike, rank: int, dimensions: int = 1) -> ComplexArray:
    """The signal as complex128. Raises ValueError if it cannot be cut to this rank."""
    signal = np.asarray(fid)
    if signal.dtype.kind not in "iufc":
        raise ValueError(f"the signal must hold numbers, not {signal.dtype}")
    if signal.ndim != dimensions:
        layout = "[points]" if dimensions == 1 else "[signals, points]"
        raise ValueError(f"the signal must be {layout}, not of shape {list(signal.shape)}")
    points = signal.shape[-1]
    if points < MIN_POINTS:
        raise ValueError(f"{points} points are too few: at least {MIN_POINTS} are needed")
    if not np.isfinite(signal).all():
        raise ValueError("the signal holds NaN or infinity")
    if not 1 <= whole("rank", rank) <= points // 2:
        raise ValueError(f"rank must be from 1 to {points // 2} for {points} points, not {rank}")
    return signal.astype(np.complex128, copy=False)


def whole(name: str, value: int) -> int:
    """The value as an int. Raises ValueError for anything else."""
    try:
        return index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {value!r}") from None


def magnitudes(signals: ComplexArray) -> RealArray:
    """A divisor for each signal, [..., 1], that keeps its squares clear of overflow and underflow."""
    return np.maximum(np.abs(signals).max(axis=-1, keepdims=True), np.finfo(float).tiny)


class Hankel:
    """The Hankel matrix, `rows` by `width`, of one signal [n] or of each in a batch [batch, n].

    Products are taken through transforms, `size` points long, which a caller can use more than once.
    Vectors are [..., m] for one signal, and [..., batch, m] for a batch.
    """

    def __init__(self, signal: ComplexArray, width: int | None = None) -> None:
        self.signal = signal
        self.points = signal.shape[-1]
        self.width = self.points // 2 if width is None else width
        self.rows = self.points - self.width + 1
        self.size = next_fast_len(self.points)

    @cached_property
    def spectrum(self) -> ComplexArray:
        return fft(self.signal) if self.size == self.points else self.transform(self.signal)

    def transform(self, vectors: ComplexArray) -> ComplexArray:
        padded = np.zeros((*vectors.shape[:-1], self.size), complex)
        padded[..., : vectors.shape[-1]] = vectors
        return fft(padded, overwrite_x=True)

    def correlate(self, vectors: ComplexArray) -> ComplexArray:
        """y[i] = Σ x[i + j] · conj(v[j]), for vectors of m points; y has n − m + 1 points.

        That is H · conj(v) for a vector of `width` points, and Hᵀ · conj(v) for one of `rows` points.
        """
        if vectors.ndim == 1 and self.points <= _DIRECT_POINTS:
            return np.correlate(self.signal, vectors)
        return self.correlate_transforms(self.transform(vectors), self.points - vectors.shape[-1] + 1)

    def correlate_transforms(self, transforms: ComplexArray, length: int) -> ComplexArray:
        """The first `length` points of `correlate`, from the vectors' transforms."""
        product = transforms.conj()
        product *= self.spectrum
        return ifft(product, overwrite_x=True)[..., :length]

    def antidiagonal_means(self, left: ComplexArray, right: ComplexArray) -> ComplexArray:
        """The signal whose Hankel matrix is nearest to Σ left[k] ⊗ right[k], from the transforms."""
        sums = ifft(np.add.reduce(left * right), overwrite_x=True)[..., : self.points]
        return sums * _antidiagonals(self.rows, self.width)[1]

    @cached_property
    def energy(self) -> RealArray:
        """Σ|H[i, j]|² of each signal, which is the sum of all its squared singular values."""
        return np.vecdot(self.signal, self.signal * _antidiagonals(self.rows, self.width)[0]).real

    def dense(self) -> ComplexArray:
        """The matrix itself, [..., rows, width], as a read-only view."""
        return sliding_window_view(self.signal, self.width, axis=-1)


@lru_cache(maxsize=32)
def _antidiagonals(rows: int, width: int) -> tuple[ComplexArray, ComplexArray]:
    """The length of each anti-diagonal, and its reciprocal. Complex, to spare each product a cast."""
    rising = np.arange(1, rows + width)
    lengths = np.minimum(np.minimum(rising, rising[::-1]), min(rows, width)).astype(complex)
    return lengths, 1 / lengths
