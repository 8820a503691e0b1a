"""What linear prediction can do for a signal: fill it, extend it, phase it and filter it."""

from math import isfinite

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from spinstop.processing.linalg.exponentials import PoleFit, decaying, fit_amplitudes, powers, rates_of
from spinstop.processing.linalg.hankel import checked, whole
from spinstop.processing.linalg.inversion import check_dwell
from spinstop.processing.linalg.prediction import lpsvd_fit
from spinstop.processing.types import ComplexArray, RealArray

_SURE = 9.0


def extend(fid: ArrayLike, points: int, rank: int | None = None) -> NDArray[np.inexact]:
    """Continues a truncated signal to `points` points. The measured ones are left as they are.

    The rest is Σ c · pole^t over the lines of `lpsvd`. A pole that would grow is moved onto the unit
    circle first. The result is real if `fid` is.
    """
    signal = _checked(fid, rank)
    if whole("points", points) < len(signal):
        raise ValueError(f"points must be at least the {len(signal)} that were measured, not {points}")
    fit = _decaying_fit(signal, rank)
    return _like(
        fid, np.append(signal, fit.amplitudes[0] @ powers(fit.poles, np.arange(len(signal), points)))
    )


def fill_dead_time(fid: ArrayLike, missing: int, rank: int | None = None) -> NDArray[np.inexact]:
    """Puts the `missing` points that the dead time took in front of a signal.

    They are Σ c · pole^t for t < 0, over the lines of `lpsvd` that can be traced back so far: see
    `traceable`. The result is real if `fid` is.
    """
    signal = _checked(fid, rank)
    if whole("missing", missing) < 0:
        raise ValueError(f"missing must not be negative, and is {missing}")
    poles, amplitudes = traceable(_decaying_fit(signal, rank), missing)
    return _like(fid, np.append(amplitudes @ powers(poles, np.arange(-missing, 0)), signal))


def pure_absorption(
    fid: ArrayLike,
    dwell_s: float,
    rank: int | None = None,
    *,
    dead_time_s: float = 0.0,
    points: int | None = None,
) -> tuple[RealArray, RealArray]:
    """Rising frequencies in Hz, and the spectrum with the phase of every line set to zero.

    Each line of `lpsvd` is traced back through the dead time and drawn as an absorption line, on the
    scale of an FFT (Gorcester and Freed, J. Magn. Reson. 78, 292, 1988, equation 7). The mean of the
    spectrum is half the sum of the amplitudes. It has `points` points, by default four times the signal's.
    A line that is truly negative comes out positive.
    """
    signal = _checked(fid, rank)
    check_dwell(dwell_s)
    if not (isfinite(dead_time_s) and dead_time_s >= 0):
        raise ValueError(f"dead_time_s must be zero or a positive number of seconds, not {dead_time_s}")
    size = 4 * len(signal) if points is None else whole("points", points)
    if size < 2:
        raise ValueError(f"points must be at least 2, not {points}")
    missing = dead_time_s / dwell_s
    poles, amplitudes = traceable(_decaying_fit(signal, rank), missing)
    heights = np.abs(amplitudes) * np.abs(poles) ** -missing
    return frequencies(size, dwell_s), heights @ absorption_lines(poles, size)


def reject_band(
    fid: ArrayLike, dwell_s: float, low_hz: float, high_hz: float, rank: int | None = None
) -> ComplexArray:
    """The narrow reject filter: subtracts the lines of `lpsvd` that lie from `low_hz` to `high_hz`.

    Their tails go with them, and all else stays, the noise and the tails of other lines included.
    """
    signal = _checked(fid, rank)
    check_dwell(dwell_s)
    if not low_hz < high_hz:
        raise ValueError(f"low_hz must be under high_hz, and they are {low_hz} and {high_hz}")
    fit = lpsvd_fit(signal, rank)
    frequency_hz = np.angle(fit.poles) / (2 * np.pi * dwell_s)
    inside = (low_hz <= frequency_hz) & (frequency_hz <= high_hz)
    return signal - fit.amplitudes[0, inside] @ powers(fit.poles[inside], np.arange(len(signal)))


def traceable(fit: PoleFit, missing: float) -> tuple[ComplexArray, ComplexArray]:
    """The poles and amplitudes that can be followed `missing` points back.

    Going back multiplies noise too. A line must stand three standard errors high, unless it grows less
    than twofold on the way, and none may grow more than a thousandfold.
    """
    growth = -rates_of(fit.poles).real * missing
    safe = (growth < np.log(2)) | ((fit.power_ratios > _SURE) & (growth < np.log(1000)))
    return fit.poles[safe], fit.amplitudes[0, safe]


def frequencies(size: int, dwell_s: float) -> RealArray:
    """The rising axis of a spectrum, in Hz."""
    return fft.fftshift(fft.fftfreq(size, dwell_s))


def absorption_lines(poles: ComplexArray, size: int) -> RealArray:
    """Re(Σ pole^t · exp(−iωt)) − ½ = (1 − |pole|²) / (2·|1 − pole·exp(−iω)|²), as [lines, size].

    A line too narrow for the axis is widened to two of its points, so that each keeps the mean ½.
    """
    radii = np.minimum(np.abs(poles), np.exp(-2 * np.pi / size))[:, None]
    offsets = np.angle(poles)[:, None] - 2 * np.pi * frequencies(size, 1.0)
    return (1 - radii**2) / (2 * (1 + radii**2 - 2 * radii * np.cos(offsets)))


def _decaying_fit(signal: ComplexArray, rank: int | None) -> PoleFit:
    return fit_amplitudes(signal[None], decaying(lpsvd_fit(signal, rank).poles))


def _checked(fid: ArrayLike, rank: int | None) -> ComplexArray:
    return checked(fid, 1 if rank is None else rank)


def _like(fid: ArrayLike, signal: ComplexArray) -> NDArray[np.inexact]:
    return signal if np.iscomplexobj(fid) else signal.real.copy()
