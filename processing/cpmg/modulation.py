"""What the train shows with no basis: the gap, the lines of the J-spectrum, and the pictures."""

import numpy as np

from spinstop.processing.cpmg.fit import Fit
from spinstop.processing.cpmg.noise import Noise
from spinstop.processing.cpmg.spectrum import HANKEL_ECHOES, central_peak, j_spectrum
from spinstop.processing.linalg.denoise import cadzow
from spinstop.processing.linalg.gap import Gap, measure_gaps
from spinstop.processing.linalg.inversion import hsvd
from spinstop.processing.linalg.line import Line
from spinstop.processing.linalg.prediction import lpsvd
from spinstop.processing.rule.bands import Bands, within
from spinstop.processing.types import RealArray, View

_LEAST_LINE = 0.002
# A train has dozens of lines. The rank for Cadzow leaves room for the smooth ones, which the gap ignores.
_MOST_RANK, _SMOOTH_RANK = 40, 5


def _modulation(fit: Fit) -> RealArray:
    """The train less its singlet and anything else that decays smoothly."""
    return fit.problem.dictionary.modulation(fit.residual + fit.modulated)


def modulation_gap(fit: Fit, noise: Noise, count: int = 12) -> Gap:
    """The Hankel gap of the train's modulation, so that water alone does not open it."""
    signal = _modulation(fit)[:HANKEL_ECHOES] / np.sqrt(noise.variance[:HANKEL_ECHOES].mean())
    return measure_gaps(signal[None].astype(complex), count)[0]


def signal_to_noise(fit: Fit, noise: Noise, bands: Bands) -> float:
    """The tallest point of the J-spectrum outside the excluded bands, over its noise."""
    hz, spectrum = j_spectrum(fit.problem.tops, fit.problem.dictionary.times)
    heights = np.abs(spectrum.real)[~within(np.abs(hz), bands.excluded)]
    return float(heights.max(initial=0.0) / np.sqrt(noise.variance.sum() / 2))


def j_lines(
    fit: Fit, noise: Noise, gap: Gap, threshold: float, bands: Bands, method: str
) -> tuple[Line, ...]:
    """The lines above 0 Hz that stand over their own scatter. Each has a mirror image at −f.

    Imperfect pulses make water alternate from echo to echo, so the edge of the spectrum does not count,
    nor does a line that is lost beside the whole signal.
    """
    known = fit.problem.dictionary
    if not gap.rank:
        return ()
    train = (fit.residual + fit.modulated)[:HANKEL_ECHOES]
    modulation, elapsed = _modulation(fit), known.times - known.times[0]

    def counts(line: Line) -> bool:
        hz, margin = line.frequency_hz, max(1 / known.duration_s, line.width_hz / 2)
        if line.width_hz <= 0 or not margin < hz < 0.5 / known.spacing_s - margin:
            return False
        if not bands.allowed(hz):
            return False
        h = known.modulation(np.exp(-np.pi * (2j * hz + line.width_hz) * elapsed))
        visible = line.amplitude > _LEAST_LINE * np.abs(fit.model).max()
        return bool(visible and noise.evidence(h @ modulation, h) > threshold)

    invert = hsvd if method == "hsvd" else lpsvd
    return tuple(filter(counts, invert(train, known.spacing_s, min(gap.rank + 1, len(train) // 4))))


def _central(fit: Fit, noise: Noise, reference: RealArray) -> RealArray:
    """The part of the train that gives the central peak: the J-refocused `reference`, or else by HSVD."""
    if reference.any():
        # Scaled to the decay that the sample would have with no J-modulation, at the first echo.
        first = int(np.abs(reference).argmax())
        return reference / reference[first] * (fit.amplitudes @ fit.decays)[first]
    if noise.misfit.excess:
        return central_peak(fit.problem.tops)
    # Under the water, HSVD of the noisy train would also take part of the nearest lines.
    return fit.model - fit.modulated + central_peak(fit.modulated)


def _denoised(fit: Fit, noise: Noise) -> RealArray:
    """The fitted singlet, and Cadzow's approximation of the rest."""
    rank = modulation_gap(fit, noise, _MOST_RANK).rank
    if not rank:
        return fit.problem.tops - _modulation(fit)
    rest, denoised = (fit.residual + fit.modulated)[:HANKEL_ECHOES], fit.model.copy()
    rank = min(rank + _SMOOTH_RANK, max(len(rest) // 3, 1))
    denoised[:HANKEL_ECHOES] += cadzow(rest, rank).real - fit.modulated[:HANKEL_ECHOES]
    return denoised


def train_view(fit: Fit, noise: Noise, gap: Gap, reference: RealArray) -> View:
    """The train and its J-spectra, with and without the central peak."""
    tops, times = fit.problem.tops, fit.problem.dictionary.times
    central = _central(fit, noise, reference)
    hz, average = j_spectrum(tops, times)
    return {
        "time_s": times,
        "train": tops,
        "train_fit": fit.model,
        "frequency_hz": hz,
        "average": average,
        "denoised": j_spectrum(_denoised(fit, noise), times)[1],
        "fit": j_spectrum(fit.model, times)[1],
        "notched": j_spectrum(tops - central, times)[1],
        "notched_fit": j_spectrum(fit.model - central, times)[1],
        "noise": np.full(len(hz), np.sqrt(noise.variance.sum() / 2)),
        "phase_deg": np.array(0.0),
        "singular_values": gap.singular_values[None],
        "gap_threshold": np.array([gap.threshold]),
        "gap_rank": np.array([gap.rank]),
        "window_hz": np.array([[hz[0], -hz[0]]]),
    }
