"""The spectra of both two-dimensional kinds: their noise floor, and the arrays of a contour plot."""

from dataclasses import dataclass
from math import log

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from spinstop.processing.linalg.gap import measure_gaps
from spinstop.processing.rule.passes.search import SearchResult
from spinstop.processing.types import ComplexArray, RealArray, SettingError, View

VIEW_SIZES = (512, 1024)
"""The most points along F1 and F2 in a contour plot, which is about what a screen shows."""


@dataclass(frozen=True)
class Spectra:
    """Real spectra [F1, F2] in the units of the transients."""

    f1_hz: RealArray
    f2_hz: RealArray
    predicted: RealArray
    plain: RealArray
    noise: float
    """The standard deviation of `plain`."""


def noise_density(mean: ComplexArray, sharp_row: int | None = None) -> RealArray:
    """The variance that the floor of the 2D spectrum has at each F2.

    The median of a periodogram is ln 2 times its mean. It is smoothed along F2, except at ridges.

    Args:
        mean: One pass, or the average of several.
        sharp_row: The one row whose spectrum is mostly empty, where the others are not.
    """
    rows, points = len(mean), mean.shape[-1]
    across, along = (np.hanning(n + 2)[1:-1] / np.sqrt(0.375 * (n + 1)) for n in (rows, points))
    tapered = mean.reshape(rows, -1, points) * across[:, None, None] * along
    power = np.abs(fft.fft2(tapered, axes=(0, 2)).reshape(-1, points)) ** 2
    floor = np.median(power, axis=0) / log(2)
    reach = min(max(points // 8, 15), 129)
    usual = ndimage.median_filter(floor, reach, mode="wrap")
    ridge = floor > usual * (1 + 8 / np.sqrt(len(power)))
    usual = ndimage.uniform_filter(np.where(ridge, usual, floor), reach, mode="wrap")
    density = np.where(ridge, floor, usual)
    if sharp_row is not None:
        # So few values give a rough floor, which serves only as a ceiling.
        sharp = np.abs(fft.fft(mean[sharp_row] * along)) ** 2
        density = np.minimum(density, 3 * ndimage.median_filter(sharp, 3 * reach, mode="wrap") / log(2))
    return density


def gap_view(search: SearchResult, dwell_s: float) -> View:
    """The singular values of the FID into which the best filter combines the rows."""
    gap = measure_gaps(search.fid(search.average.mean, search.best)[None])[0]
    return {
        "window_hz": np.array([[-0.5, 0.5]]) / dwell_s,
        "singular_values": gap.singular_values[None],
        "gap_threshold": np.array([gap.threshold]),
        "gap_rank": np.array([gap.rank]),
    }


def check_rank(field: str, rank: int | None, points: int, unit: str) -> None:
    """Raises SettingError if linear prediction cannot draw `rank` lines from so many points."""
    if rank is not None and rank > points // 2:
        raise SettingError(field, f"{points} {unit} allow a rank of at most {points // 2}, not {rank}")


def contour_view(spectra: Spectra) -> View:
    """The arrays of a contour plot. A spectrum over `VIEW_SIZES` keeps the extreme of each patch.

    They are `f1_hz`, `f2_hz`, the absorption `spectrum` and the zero-filled `plain` one as [F1, F2],
    `contour_floor`, `f1_projection` and `f2_projection`.
    """
    f1_hz, f2_hz, predicted, plain = spectra.f1_hz, spectra.f2_hz, spectra.predicted, spectra.plain
    steps = [-(-size // most) for size, most in zip(plain.shape, VIEW_SIZES, strict=True)]
    return {
        "f1_hz": _patches(f1_hz, steps[0]).mean(axis=-1),
        "f2_hz": _patches(f2_hz, steps[1]).mean(axis=-1),
        "spectrum": _extremes(predicted, steps),
        "plain": _extremes(plain, steps),
        "contour_floor": np.array(max(4 * spectra.noise, 0.005 * float(np.abs(plain).max()))),
        "f1_projection": _patches(predicted.sum(axis=1), steps[0]).mean(axis=-1),
        "f2_projection": _patches(predicted.sum(axis=0), steps[1]).mean(axis=-1),
    }


def _patches(values: RealArray, step: int) -> RealArray:
    whole = values.shape[-1] // step
    return values[..., : whole * step].reshape(*values.shape[:-1], whole, step)


def _extremes(spectrum: RealArray, steps: list[int]) -> NDArray[np.float32]:
    for step in reversed(steps):
        patches = _patches(spectrum, step)
        spectrum = np.take_along_axis(patches, np.abs(patches).argmax(axis=-1, keepdims=True), -1)[..., 0].T
    return np.ascontiguousarray(spectrum, np.float32)
