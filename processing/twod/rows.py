"""Hypercomplex linear prediction of every row and column (Gorcester and Freed, equations 2 to 7)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spinstop.processing.linalg.exponentials import decaying, rates_of
from spinstop.processing.linalg.prediction import lpsvd_fit
from spinstop.processing.linalg.reconstruction import absorption_lines
from spinstop.processing.twod.hypercomplex import PeakModel
from spinstop.processing.twod.lines import LEAST_POWER_RATIO, decay_rates, frequency_distance
from spinstop.processing.twod.models import MAX_RANK, HypercomplexOptions
from spinstop.processing.types import ComplexArray


class _Components(NamedTuple):
    """Every line that LPSVD found in any of a set of signals."""

    signal: NDArray[np.intp]
    poles: ComplexArray
    amplitudes: ComplexArray


def row_model(data: ComplexArray, options: HypercomplexOptions) -> PeakModel:
    """LPSVD of each FID gives its absorption spectrum, and LPSVD of each column of those gives the peaks.

    A line keeps its sign against the phase that it has in all rows: zeroing the phases row by row would
    rectify the modulation in t1. Each FID must show the lines by itself.
    """
    increments, _, points = data.shape
    found = _predict(data.reshape(-1, points), options.t2_rank)
    t2, line_of = _cluster(found, points, options.t2_rank)
    if not len(t2):
        return PeakModel(t2, [])
    spectra, profiles = np.zeros((2 * increments, points)), np.zeros((len(t2), points))
    for line in range(len(t2)):
        rows, poles, amplitudes = (part[line_of == line] for part in found)
        signed = (amplitudes * np.exp(-0.5j * np.angle(np.sum(amplitudes**2)))).real
        shapes = signed[:, None] * absorption_lines(poles, points)
        np.add.at(spectra, rows, shapes)
        profiles[line] = np.sum(shapes**2, axis=0)
    columns = (spectra[0::2] + 1j * spectra[1::2]).T
    owner = profiles.argmax(axis=0)
    t1 = [
        _cluster(_predict(columns[owner == line], options.t1_rank), increments, options.t1_rank)[0]
        for line in range(len(t2))
    ]
    return PeakModel(t2, t1)


def _predict(signals: Iterable[ComplexArray], rank: int | None) -> _Components:
    parts = [(np.empty(0, np.intp), np.empty(0, complex), np.empty(0, complex))]
    for number, signal in enumerate(signals):
        fit = lpsvd_fit(signal, rank, refine=False)
        sure = fit.power_ratios > LEAST_POWER_RATIO
        parts.append((np.full(sure.sum(), number), decaying(fit.poles[sure]), fit.amplitudes[0, sure]))
    return _Components(*map(np.concatenate, zip(*parts, strict=True)))


def _cluster(found: _Components, points: int, most: int | None) -> tuple[ComplexArray, NDArray[np.intp]]:
    """The lines that the components repeat, strongest first, and each component's line (or −1)."""
    rates = decay_rates(found.poles)
    weights = np.abs(found.amplitudes) ** 2 / (2 * rates + 1 / points)
    line_of = np.full(len(weights), -1)
    free = np.ones(len(weights), bool)
    lines: list[complex] = []
    while free.any() and len(lines) < (most or MAX_RANK):
        leader = np.argmax(weights * free)
        members = free & (
            frequency_distance(found.poles, found.poles[leader]) <= rates[leader] + np.pi / points
        )
        members[leader] = True
        free &= ~members
        if members.sum() >= min(3, len(np.unique(found.signal))):
            offsets = rates_of(found.poles[members] / found.poles[leader])
            line_of[members] = len(lines)
            lines.append(found.poles[leader] * np.exp(np.average(offsets, weights=weights[members])))
    return np.array(lines, complex), line_of
