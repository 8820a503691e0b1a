"""J-spectra: the Fourier transform of the echo tops (Ronen and Webb, Pure Appl. Chem. 95, 1067, 2023)."""

import numpy as np

from spinstop.processing.linalg.inversion import hsvd_poles
from spinstop.processing.linalg.prediction import prediction_poles
from spinstop.processing.types import ComplexArray, RealArray

HANKEL_ECHOES = 1024
"""The leading echoes on which the Hankel methods work."""

# Enough components for the lines that an alcohol's train shows beside its central peak.
_CENTRAL_RANK = 24


def j_spectrum(tops: np.ndarray, times: RealArray) -> tuple[RealArray, ComplexArray]:
    """Rising frequencies in Hz, and Σ top·exp(−2πi·f·t), zero-filled twofold. Its real part is absorption.

    Time runs from the excitation, and the first echo stands for all the time before it.
    """
    spacing = times[1] - times[0]
    weighted = np.array(tops, dtype=complex)
    weighted[0] *= min(0.5 + times[0] / spacing, 1.5)
    hz = np.fft.fftshift(np.fft.fftfreq(2 * len(tops), spacing))
    return hz, np.fft.fftshift(np.fft.fft(weighted, 2 * len(tops))) * np.exp(-2j * np.pi * hz * times[0])


def central_peak(tops: RealArray, method: str = "hsvd") -> RealArray:
    """The part of a train at 0 Hz: its components that lie within their own half width of it, or a bin.

    `method` is the harmonic inversion that finds the components, "hsvd" or "lpsvd".
    """
    if not (scale := np.abs(tops[:HANKEL_ECHOES]).max()):
        return np.zeros(len(tops))
    leading, invert = tops[:HANKEL_ECHOES] / scale, hsvd_poles if method == "hsvd" else prediction_poles
    poles = invert(leading.astype(complex), min(_CENTRAL_RANK, max(len(leading) // 4, 1)))
    poles = poles[np.abs(poles) > 1e-6]
    logs = np.log(poles / np.maximum(np.abs(poles), 1))
    terms = np.exp(np.outer(np.arange(len(tops)), logs))
    amplitudes = np.linalg.lstsq(terms[: len(leading)], leading)[0]
    central = np.abs(logs.imag) < np.maximum(2 * np.pi / len(leading), -logs.real)
    return scale * (terms[:, central] @ amplitudes[central]).real
