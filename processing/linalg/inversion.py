"""Harmonic inversion: from a signal to its lines."""

from math import inf, isfinite, isqrt
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from spinstop.processing.linalg.hankel import Hankel, checked, magnitudes
from spinstop.processing.linalg.lanczos import leading_triplets
from spinstop.processing.linalg.line import Line
from spinstop.processing.types import ComplexArray, RealArray

_ROUNDING = 1e-12
_TOLERANCE = 1e-5
_WELL_POSED = 1e-6


def hsvd(fid: ArrayLike, dwell_s: float, rank: int) -> list[Line]:
    """The `rank` lines of a signal, by rising frequency, with standard errors.

    The leading singular vectors V of the Hankel matrix span the lines, so a shift by one point is a
    matrix Z with V[1:] ≈ V[:-1] · Z, whose eigenvalues are the poles exp((2πi·f − π·width) · dwell_s)
    (Barkhuijsen, de Beer and van Ormondt, J. Magn. Reson. 73, 553, 1987). V has half as many
    points as `fid`, rounded up.

    A noise-free signal of lower rank gives only the lines that it has. A pole that describes noise may
    grow, and then has a negative width.

    Raises ValueError for NaN, fewer than four points, or a rank outside 1 to len(fid) // 2.
    """
    signal = checked(fid, rank)
    check_dwell(dwell_s)
    return lines_from_poles(signal, dwell_s, hsvd_poles(signal, rank))


def hsvd_poles(signal: ComplexArray, rank: int) -> ComplexArray:
    """The poles that `hsvd` finds, for a signal and a rank that have been checked."""
    if not signal.any():
        return np.empty(0, complex)
    hankel = Hankel(signal / magnitudes(signal), (len(signal) + 1) // 2)
    left, values, right = leading_triplets(hankel, rank, _TOLERANCE)
    vectors = (right if rank < hankel.width else left)[values > _ROUNDING * values[0]].T
    # The vectors are orthonormal, so the normal equations lose nothing.
    earlier = vectors[:-1].conj().T
    shift = np.linalg.lstsq(earlier @ vectors[:-1], earlier @ vectors[1:])[0]
    return np.linalg.eigvals(shift).astype(complex, copy=False)


def lines_from_poles(fid: ArrayLike, dwell_s: float, poles: ArrayLike) -> list[Line]:
    """Fits fid[t] = Σ c · pole^t for the complex amplitudes c, and gives the lines by rising frequency.

    The errors are those of least squares in white noise: the covariance of c and ln(pole) is
    σ² · (JᴴJ)⁻¹, with J = [pole^t, c · t · pole^t] and σ² = Σ|residual|² / (points − 2 · lines), shared
    equally between the real and the imaginary part. They are None where no residual is left to tell.
    """
    signal = checked(fid, 1)
    check_dwell(dwell_s)
    roots = np.asarray(poles, dtype=complex).ravel()
    if not np.isfinite(roots).all():
        raise ValueError("the poles hold NaN or infinity")
    if not len(roots):
        return []
    rates = np.log(np.clip(np.abs(roots), 1e-16, 1e16)) + 1j * np.angle(roots)
    rates = rates[np.argsort(rates.imag, kind="stable")]
    scale = float(magnitudes(signal)[0])
    # A growing pole is counted from the last point, so that nothing overflows.
    shrink = np.maximum(rates.real, 0) * (len(signal) - 1)
    amounts, amount_se, slope_se = _fit(_powers(rates, len(signal)), signal / scale)
    with np.errstate(all="ignore"):
        to_first_point = scale * np.exp(-shrink)
        columns = {
            "frequency_hz": rates.imag / (2 * np.pi * dwell_s),
            "width_hz": -rates.real / (np.pi * dwell_s),
            "amplitude": np.abs(amounts) * to_first_point,
            "phase_deg": np.angle(amounts, deg=True),
            "frequency_hz_se": slope_se / np.abs(amounts) / (2 * np.pi * dwell_s),
            "width_hz_se": slope_se / np.abs(amounts) / (np.pi * dwell_s),
            "amplitude_se": amount_se * to_first_point,
            "phase_deg_se": np.degrees(amount_se / np.abs(amounts)),
        }
    return [
        Line(**{name: value for name, value in zip(columns, row, strict=True) if isfinite(value)})
        for row in np.transpose(list(columns.values())).tolist()
    ]


def _powers(rates: ComplexArray, points: int) -> ComplexArray:
    """exp(rate · t) as [lines, points], scaled to a largest magnitude of 1, from 2·√points exponentials."""
    growing = rates.real[:, None] > 0
    decays = np.where(growing, -rates[:, None], rates[:, None])
    steps = np.arange(isqrt(points) + 1)
    table = np.exp(decays * steps * len(steps))[:, :, None] * np.exp(decays * steps)[:, None]
    powers = table.reshape(len(rates), -1)[:, :points]
    if growing.any():
        powers = np.where(growing, powers[:, ::-1] * np.exp(1j * rates.imag * (points - 1))[:, None], powers)
    return powers


def _fit(basis: ComplexArray, signal: ComplexArray) -> tuple[ComplexArray, RealArray, RealArray]:
    """The amplitudes c, and the standard errors of the real part of c and of c · ln(pole)."""
    lines, points = basis.shape
    jacobian = np.vstack([basis, basis * np.arange(points, dtype=complex)])
    adjoint = jacobian.conj()
    normal = adjoint @ jacobian.T
    norms = np.sqrt(normal.diagonal().real)
    values, vectors = np.linalg.eigh(normal / np.outer(norms, norms))
    if values[0] > _WELL_POSED:
        amounts = np.linalg.solve(normal[:lines, :lines], adjoint[:lines] @ signal)
    else:
        amounts = np.linalg.lstsq(basis.T, signal)[0]
    residual = signal - amounts @ basis
    variance = np.vdot(residual, residual).real / (points - 2 * lines) if points > 2 * lines else np.nan
    errors = np.sqrt(variance / 2 * np.abs(vectors) ** 2 @ (1 / np.maximum(values, 1e-15))) / norms
    return amounts, errors[:lines], errors[lines:]


def check_dwell(dwell_s: float) -> None:
    if not (isinstance(dwell_s, Real | np.ndarray) and np.ndim(dwell_s) == 0 and 0 < dwell_s < inf):
        raise ValueError(f"dwell_s must be a positive number of seconds, not {dwell_s!r}")
