"""The peak table of a spectrum that has too many lines to fit."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import ndimage
from scipy.signal import peak_widths

from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.twod.fourier import HypercomplexTransform
from spinstop.processing.twod.models import MAX_PEAKS, HypercomplexAcquisition, Peak
from spinstop.processing.twod.peaks import ScoredPeak, filter_outputs, t1_dwell_s
from spinstop.processing.types import RealArray

# The side lobes of the window reach 2.7 % of their peak.
_SIDE_LOBE = 0.03
# In standard deviations of the noise: the height of a peak, and its fall on every side.
_CLEAR, _DIP = 5.0, 7.0
_RANGE = 1e-4


def pick(
    average: PassAverage,
    transform: HypercomplexTransform,
    spectrum: RealArray,
    noise: RealArray,
    acquisition: HypercomplexAcquisition,
) -> list[ScoredPeak]:
    """The tallest extremes of the spectrum, each summed over the rectangle out to its nearest valleys.

    Widths are those that the spectrum shows, window included. A negative peak has a negative volume.
    A peak must show in the raw average, and also stand over the spectrum's `noise` at its F2: the raw
    filter alone would take the dispersive tail of a tall peak for evidence.
    """
    tops = list(islice(_tops(spectrum, transform, noise), MAX_PEAKS))
    if not tops:
        return []
    cuts = [_cuts(spectrum, *top) for top in tops]
    boxes = [(_foot(down, i), _foot(across, j)) for (down, across), (i, j) in zip(cuts, tops, strict=True)]
    along2 = np.transpose([transform.t2.summing(box[1]) for box in boxes])
    outputs = filter_outputs(average, along2, [transform.t1.summing(box[0])[:, None] for box in boxes])
    step1_hz = 1 / (len(spectrum) * t1_dwell_s(acquisition))
    step2_hz = 1 / (spectrum.shape[1] * acquisition.dwell_s)
    to_volume = 4 * average.scale / spectrum.size
    found = []
    for (i, j), (down, across), box, output in zip(tops, cuts, boxes, outputs, strict=True):
        peak = Peak(
            f1_hz=(_top(down, i) - len(down) // 2) * step1_hz,
            f2_hz=(_top(across, j) - len(across) // 2) * step2_hz,
            width1_hz=_width(down, i) * step1_hz,
            width2_hz=_width(across, j) * step2_hz,
            volume=to_volume * spectrum[box].sum(),
            volume_se=to_volume * np.sqrt(output.variance[0] / 2),
        )
        found.append(ScoredPeak(peak, float(min(output.evidence[0], (spectrum[i, j] / noise[j]) ** 2 / 2))))
    return found


def _tops(
    spectrum: RealArray, transform: HypercomplexTransform, noise: RealArray
) -> Iterator[tuple[int, int]]:
    """Extremes, tallest first, that are neither side lobes nor noise on the flank of another peak."""
    size = np.abs(spectrum)
    reach = [12 * axis.size // axis.points + 1 for axis in (transform.t1, transform.t2)]
    lobes = np.maximum(*(ndimage.maximum_filter1d(size, reach[axis], axis) for axis in (0, 1))) * _SIDE_LOBE
    least = np.maximum(np.maximum(lobes, _CLEAR * noise), _RANGE * size.max())
    tops = np.argwhere((size == ndimage.maximum_filter(size, 3)) & (size > least))
    for i, j in tops[np.argsort(-size[tuple(tops.T)], kind="stable")]:
        dip = 1 - _DIP * noise[j] / size[i, j]
        down, across = _cuts(spectrum, i, j)
        sides = down[i::-1], down[i:], across[j::-1], across[j:]
        if all(side[: np.argmax(np.append(side > 1, True))].min() < dip for side in sides):
            yield i, j


def _cuts(spectrum: RealArray, i: int, j: int) -> tuple[RealArray, RealArray]:
    """Along F1 and along F2, with the peak's height as 1."""
    return spectrum[:, j] / spectrum[i, j], spectrum[i] / spectrum[i, j]


def _foot(cut: RealArray, top: int) -> slice:
    """The cells over which a peak of height 1 falls steadily, down to 1 %."""

    def reach(side: RealArray) -> int:
        return int(np.argmin(np.append((np.diff(side) < 0) & (side[1:] > 0.01), False)))

    return slice(top - reach(cut[top::-1]), top + reach(cut[top:]) + 1)


def _top(cut: RealArray, top: int) -> float:
    """The vertex of the parabola through the highest three cells."""
    before, after = cut[top - 1], cut[(top + 1) % len(cut)]
    return top + float(np.clip((after - before) / (2 * max(2 - before - after, 1e-9)), -0.5, 0.5))


def _width(cut: RealArray, top: int) -> float:
    """The full width at half height, in cells."""
    bases = (np.ones(1), np.zeros(1, np.intp), np.full(1, len(cut) - 1, np.intp))
    return float(peak_widths(np.ascontiguousarray(cut), [top], 0.5, bases)[0][0])
