"""Hypercomplex linear prediction with n + 1 decompositions (Gorcester and Freed, equations 10 and 11).

A peak is volume · exp(iφ2) · z2^m times Re(exp(iφ1) · z1^n) in the cosine half and Im(…) in the sine half.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from spinstop.processing.linalg.exponentials import decaying, duals, fit_amplitudes, overlap, powers
from spinstop.processing.linalg.prediction import gap_rank, lpsvd_fit
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.rule.passes.search import BestFilter, FilterSet, SearchResult, filter_sets
from spinstop.processing.twod.envelope import Envelopes, choose_envelopes, joined
from spinstop.processing.twod.lines import (
    LEAST_POWER_RATIO,
    CrowdedError,
    decay_rates,
    frequency_distance,
    propose,
    refine_and_merge,
    shared_lines,
)
from spinstop.processing.twod.models import MAX_RANK, HypercomplexOptions
from spinstop.processing.types import ComplexArray, RealArray

_HALF = 0.5**0.5
# The search may add so many peaks that linear prediction missed. Each costs a new fit.
_MOST_ADDITIONS = 8


def paired(cosine: ComplexArray, sine: ComplexArray) -> ComplexArray:
    """[2, …]: two signals that both turn as z1^n, with phases φ1 + φ2 and φ1 − φ2 and independent noise.

    Each has 1/√2 of the volume, and the noise of one half.
    """
    return np.stack([cosine + 1j * sine, cosine.conj() + 1j * sine.conj()]) * _HALF


def unpaired(pairs: ComplexArray) -> ComplexArray:
    """The inverse of `paired`, with the halves along the last axis."""
    return np.stack([pairs[0] + pairs[1].conj(), -1j * (pairs[0] - pairs[1].conj())], axis=-1) * _HALF


def series(data: ComplexArray, t2_filters: ComplexArray) -> ComplexArray:
    """The pairs along t1, [2, …, lines, increments], that filters [points, lines] draw from the data."""
    amounts = np.moveaxis(data @ t2_filters.astype(data.dtype), -3, -1)
    return paired(amounts[..., 0, :, :], amounts[..., 1, :, :])


class T1Filter:
    """A set of filters along t1, on both signals of a pair."""

    halves = 2

    def __init__(self, filters: FilterSet) -> None:
        self._filters = filters
        self.searched = slice(0, filters.size)
        self.rows = float(1 / np.sum(filters.weights**4))

    def pole(self, output: int) -> complex:
        return self._filters.pole(output)

    def gain(self, rate: float) -> float:
        return self._filters.gain(rate)

    def respond(self, columns: ComplexArray) -> ComplexArray:
        used = columns[:, : len(self._filters.weights)]
        return self._filters.respond(paired(used[..., 0], used[..., 1]))

    def combine(self, data: ComplexArray, output: int, t2_pole: complex) -> ComplexArray:
        weights = self._filters.weights
        turning = weights * np.exp(-1j * self._filters.omega[output] * np.arange(len(weights)))
        both = np.stack([turning, 1j * turning], axis=1) * _HALF
        fids = np.tensordot([both, both.conj()], data[: len(weights)], 2)
        heights = fids @ powers(np.array([t2_pole]), np.arange(data.shape[-1]))[0].conj()
        return heights.conj() @ fids / (np.linalg.norm(heights) + 1e-300)


@dataclass(frozen=True)
class PeakModel:
    """The poles along t2 and, for each of them, those along t1."""

    t2: ComplexArray
    t1: list[ComplexArray]

    def lorentzians(self, shape: tuple[int, ...]) -> "PeakShapes":
        """These peaks as Lorentzians, in a pass of this shape."""
        return PeakShapes(Envelopes(self.t2, shape[-1]), [Envelopes(poles, shape[0]) for poles in self.t1])


@dataclass(frozen=True)
class PeakShapes:
    """The envelopes of a model's lines along t2 and, for each of them, along t1."""

    t2: Envelopes
    t1: list[Envelopes]

    def start_is_lost(self, dead_points: tuple[float, float]) -> bool:
        """Whether the dead time of t1 or that of t2 hides the start of a line that is not Lorentzian."""
        dead1, dead2 = dead_points
        return self.t2.start_is_lost(dead2) or any(each.start_is_lost(dead1) for each in self.t1)

    def signal(self, data: ComplexArray) -> ComplexArray:
        """The sum of peaks with these envelopes that fits the data best."""
        pairs = series(data, self.t2.duals())
        for term in range(pairs.shape[1]):
            along1 = self.t1[term % len(self.t1)]
            pairs[:, term] = pairs[:, term] @ along1.duals() @ along1.basis()
        return np.moveaxis(unpaired(pairs), 0, -1) @ self.t2.basis()


def whole_lines(
    average: PassAverage, model: PeakModel, dead_points: tuple[float, float], options: HypercomplexOptions
) -> PeakModel:
    """The model with one pole for each line that it had split. `dead_points` are those of t1 and of t2."""
    points = average.mean.shape[-1]
    noise = average.noise_variance(duals(model.t2, points))
    while True:
        t2, origins = joined(average.mean.reshape(-1, points), model.t2, dead_points[1], noise)
        if len(t2) == len(model.t2):
            break
        model = refine_model(average, PeakModel(t2, [model.t1[line] for line in origins]), options)
    pairs = zip(whitened_series(average, model.t2), model.t1, strict=True)
    return PeakModel(
        model.t2, [joined(pair, poles, dead_points[0], may_ring=False)[0] for pair, poles in pairs]
    )


def peak_shapes(average: PassAverage, model: PeakModel) -> PeakShapes:
    """The simplest envelopes that describe the model's peaks."""
    points = average.mean.shape[-1]
    noise = average.noise_variance(duals(model.t2, points))
    along2 = choose_envelopes(average.mean.reshape(-1, points) / np.sqrt(noise), model.t2)
    pairs = whitened_series(average, model.t2)
    return PeakShapes(
        along2, [choose_envelopes(pair, poles) for pair, poles in zip(pairs, model.t1, strict=True)]
    )


def shared_model(search: SearchResult, options: HypercomplexOptions, most: int = MAX_RANK) -> PeakModel:
    """One LPSVD along t2, least squares on every row, and one LPSVD along t1 for each of the n lines.

    Raises CrowdedError if either dimension shows more than `most` lines.
    """
    t2 = shared_lines(search, options.t2_rank, most)
    t1 = []
    for pair in whitened_series(search.average, t2):
        signal = _merged(pair)
        if options.t1_rank:
            t1.append(decaying(lpsvd_fit(signal, options.t1_rank).poles))
        elif (rank := gap_rank(signal, 1.0)) > most:
            raise CrowdedError
        else:
            t1.append(propose(signal, max(rank, 1)))
    model = refine_model(search.average, PeakModel(t2, t1), options)
    return model if options.t1_rank else _complete(search, model, options)


def whitened_series(average: PassAverage, t2: ComplexArray) -> ComplexArray:
    """[lines, 2, increments]: each line's pair along t1, scaled to noise of variance 1."""
    filters = duals(t2, average.mean.shape[-1])
    variance = np.sum(np.abs(series(average.deviations, filters)) ** 2, axis=1).mean(axis=(0, 2))
    return series(average.mean, filters).swapaxes(0, 1) / np.sqrt(variance + 1e-24)[:, None, None]


def refine_model(average: PassAverage, model: PeakModel, options: HypercomplexOptions) -> PeakModel:
    """Least squares on the raw average, along t1, t2 and t1 again. Poles that fit only noise are dropped."""
    t1 = _refine_t1(average, model, options)
    if not sum(map(len, t1)):
        return PeakModel(model.t2, t1)
    increments, _, points = average.mean.shape
    decays = powers(np.concatenate(t1), np.arange(increments))
    decays /= np.linalg.norm(decays, axis=1, keepdims=True)
    patterns = np.concatenate([decays, 1j * decays]).view(float)
    fids = orth(patterns.T, rcond=0.05).T @ average.mean.reshape(-1, points)
    t2 = refine_and_merge(fids, model.t2, merge=False)
    return PeakModel(t2, _refine_t1(average, PeakModel(t2, t1), options))


def _refine_t1(average: PassAverage, model: PeakModel, options: HypercomplexOptions) -> list[ComplexArray]:
    refined = []
    for pair, start in zip(whitened_series(average, model.t2), model.t1, strict=True):
        poles = refine_and_merge(pair, start, merge=not options.t1_rank)
        while (
            len(poles) and not options.t1_rank and (ratios := _ratios(pair, poles)).min() < LEAST_POWER_RATIO
        ):
            poles = refine_and_merge(pair, np.delete(poles, ratios.argmin()))
        refined.append(poles)
    return refined


def _ratios(pair: ComplexArray, poles: ComplexArray) -> RealArray:
    fit = fit_amplitudes(pair, poles)
    return np.sum(np.abs(fit.amplitudes) ** 2, axis=0) / fit.spread


def _merged(pair: ComplexArray) -> ComplexArray:
    """One signal from a pair, added in the phase that the strongest peak has in each."""
    outputs = np.concatenate([filters.respond(pair) for filters in filter_sets(pair.shape[1])], axis=1)
    heights = outputs[:, np.argmax(np.sum(np.abs(outputs) ** 2, axis=0))]
    return heights.conj() @ pair / (np.linalg.norm(heights) + 1e-300)


def _complete(search: SearchResult, model: PeakModel, options: HypercomplexOptions) -> PeakModel:
    """Adds the peaks that the search still sees. Near the noise it is more sensitive than LPSVD."""
    mean = search.average.mean
    for _ in range(_MOST_ADDITIONS if len(model.t2) else 0):
        seen = search.filters.strongest(mean - model.lorentzians(mean.shape).signal(mean))
        if seen.evidence <= search.threshold or (larger := _with_peak(model, seen)) is None:
            break
        larger = refine_model(search.average, larger, options)
        if sum(map(len, larger.t1)) <= sum(map(len, model.t1)):
            break
        model = larger
    return model


def _with_peak(model: PeakModel, seen: BestFilter) -> PeakModel | None:
    """The model with this peak on the nearest line, or None if the peak is the misfit of one that it has."""
    t2_pole, t1_pole = np.array([seen.t2_pole]), np.array([seen.row_filter.pole(seen.output)])
    line = int(np.argmax(overlap(model.t2, t2_pole)))
    known = model.t1[line]
    if (frequency_distance(known, t1_pole) < 2 * (decay_rates(known) + decay_rates(t1_pole))).any():
        return None
    return PeakModel(model.t2, [*model.t1[:line], np.append(known, t1_pole), *model.t1[line + 1 :]])
