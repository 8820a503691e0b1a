"""The arrays that show one analysis."""

from math import pi

import numpy as np
from scipy import fft

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.analysis import InterimAnalysis
from spinstop.processing.fid.windows import FEW_VALUES, VALUES, gaps_of, tile
from spinstop.processing.types import View


def view_of(analysis: InterimAnalysis, shift: complex) -> View:
    """`shift` is the mean drift that was taken out of the scans.

    Over `frequency_hz`, rising: the complex spectra `average` and `denoised`, and `noise`, the standard
    deviation of the real part. `phase_deg` is the phase of the tallest line. In time: `fid` and
    `denoised_fid`. For each window: its core `window_hz`, `singular_values`, `gap_threshold` and `gap_rank`;
    a window with no line has only a few values, at full length.
    """
    model, points, hz = analysis.model, analysis.model.points, analysis.regions.hz_per_radian
    held = analysis.windows
    empty = [
        one
        for band in analysis.regions.windows
        for one in tile(band, 0, points)
        if not analysis.lines_in(one.core)
    ]
    signals = [window.subband.noise(model.residual, analysis.noise.weighting) for window in empty]
    pairs = zip(held.windows + empty, held.gaps + gaps_of(signals, FEW_VALUES, shorten=False), strict=True)
    windows, gaps = zip(*sorted(pairs, key=lambda pair: pair[0].core), strict=True)
    members = np.concatenate([window.members for window in windows])
    fitted = lorentzians.spectrum(model.exponents[members], model.amplitudes[members], points)
    turn = np.exp(1j * shift.real)
    average, denoised = analysis.spectrum * turn, held.stitch(fitted) * turn
    undrifted = np.exp(1j * shift.imag * np.arange(points))
    return {
        "frequency_hz": (2 * pi * fft.fftshift(fft.fftfreq(points)) + shift.imag) * hz,
        "average": fft.fftshift(average),
        "denoised": fft.fftshift(denoised),
        "noise": fft.fftshift(np.sqrt(analysis.noise.bins / 2)),
        "phase_deg": np.array([np.angle(_tallest_amplitude(analysis) * turn, deg=True)]),
        "fid": fft.ifft(average) * undrifted,
        "denoised_fid": fft.ifft(denoised) * undrifted,
        "window_hz": (np.array([window.core for window in windows]) + shift.imag) * hz,
        "singular_values": np.array(
            [np.pad(g.singular_values, (0, VALUES - len(g.singular_values))) for g in gaps]
        ),
        "gap_threshold": np.array([gap.threshold for gap in gaps]),
        "gap_rank": np.array([gap.rank for gap in gaps]),
    }


def _tallest_amplitude(analysis: InterimAnalysis) -> complex:
    if not analysis.lines:
        return 1 + 0j
    exponents = np.array([group.exponent for group in analysis.lines])
    amplitudes = np.array([group.amplitude for group in analysis.lines])
    return complex(amplitudes[lorentzians.heights(exponents, amplitudes, analysis.model.points).argmax()])
