"""The arrays that show one analysis."""

from bisect import bisect_left, bisect_right
from math import pi

import numpy as np
from scipy import fft

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.analysis import InterimAnalysis
from spinstop.processing.fid.tiles import FEW_VALUES, VALUES, Tile, cover
from spinstop.processing.linalg.gap import Gap, measure_gaps
from spinstop.processing.types import View


def view_of(analysis: InterimAnalysis, shift: complex) -> View:
    """The arrays that the plots draw. `shift` is the mean drift that was taken out of the scans.

    Returns:
        frequency_hz: The axis of the spectra, rising.
        average, denoised: The complex spectra.
        noise: The standard deviation of the real part of `average`.
        phase_deg: The phase of the tallest line.
        fid, denoised_fid: The same signals in time.
        window_hz, singular_values, gap_threshold, gap_rank: One row for each sub-band, of which `window_hz`
            gives the core. A sub-band with no line has only a few singular values.
    """
    model, points, hz = analysis.model, analysis.model.points, analysis.regions.hz_per_radian
    held = analysis.tiles
    empty, their_gaps = _without_lines(analysis)
    pairs = zip(held.tiles + empty, held.gaps + their_gaps, strict=True)
    tiles, gaps = zip(*sorted(pairs, key=lambda pair: pair[0].core), strict=True)
    members = np.concatenate([tile.members for tile in tiles])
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
        "window_hz": (np.array([tile.core for tile in tiles]) + shift.imag) * hz,
        "singular_values": np.array(
            [np.pad(g.singular_values, (0, VALUES - len(g.singular_values))) for g in gaps]
        ),
        "gap_threshold": np.array([gap.threshold for gap in gaps]),
        "gap_rank": np.array([gap.rank for gap in gaps]),
    }


def _without_lines(analysis: InterimAnalysis) -> tuple[list[Tile], list[Gap]]:
    """The sub-bands of the searched spectrum that hold no line, and their singular values."""
    model, omega = analysis.model, [group.exponent.imag for group in analysis.lines]
    empty = [
        each
        for band in analysis.regions.windows
        for each in cover(band, 0, model.points)
        if bisect_left(omega, each.core[0]) == bisect_right(omega, each.core[1])
    ]
    if not empty:
        return [], []
    # All have the same length, so each is the first one moved along the spectrum.
    moves = np.array([each.subband.centre - empty[0].subband.centre for each in empty])
    whitened = model.residual / np.sqrt(analysis.noise.weighting)
    signals = fft.ifft(whitened.take(empty[0].subband.bins + moves[:, None], mode="wrap"), norm="ortho")
    return empty, measure_gaps(signals, FEW_VALUES, shorten=False)


def _tallest_amplitude(analysis: InterimAnalysis) -> complex:
    if not analysis.lines:
        return 1 + 0j
    exponents = np.array([group.exponent for group in analysis.lines])
    amplitudes = np.array([group.amplitude for group in analysis.lines])
    return complex(amplitudes[lorentzians.heights(exponents, amplitudes, analysis.model.points).argmax()])
