"""Hypercomplex linear prediction with n + 1 decompositions (Gorcester and Freed, equations 10 and 11).

A peak is volume · exp(iφ2) · z2^m times Re(exp(iφ1) · z1^n) in the cosine half and Im(…) in the sine half.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from spinstop.processing.linalg.exponentials import decaying, duals, fit_amplitudes, overlap, powers
from spinstop.processing.linalg.prediction import gap_rank, lpsvd_fit
from spinstop.processing.twod.average import Snapshot
from spinstop.processing.twod.lines import (
    WORTH_FITTING,
    CrowdedError,
    Look,
    apart,
    decay_rates,
    propose,
    settle,
    shared_lines,
)
from spinstop.processing.twod.models import MAX_RANK, HypercomplexOptions
from spinstop.processing.twod.search import Comb, Sighting, combs
from spinstop.processing.types import ComplexArray, RealArray

_HALF = 0.5**0.5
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
    """A comb along t1, on both signals of a pair."""

    halves = 2

    def __init__(self, comb: Comb) -> None:
        self._comb = comb
        self.searched = slice(0, comb.size)
        self.rows = float(1 / np.sum(comb.weights**4))
        self.pole, self.gain = comb.pole, comb.gain

    def respond(self, columns: ComplexArray) -> ComplexArray:
        used = columns[:, : len(self._comb.weights)]
        return self._comb.respond(paired(used[..., 0], used[..., 1]))

    def combine(self, data: ComplexArray, output: int, t2_pole: complex) -> ComplexArray:
        weights = self._comb.weights
        turning = weights * np.exp(-1j * self._comb.omega[output] * np.arange(len(weights)))
        both = np.stack([turning, 1j * turning], axis=1) * _HALF
        fids = np.tensordot([both, both.conj()], data[: len(weights)], 2)
        heights = fids @ powers(np.array([t2_pole]), np.arange(data.shape[-1]))[0].conj()
        return heights.conj() @ fids / (np.linalg.norm(heights) + 1e-300)


@dataclass(frozen=True)
class Model:
    """The poles along t2 and, for each of them, those along t1."""

    t2: ComplexArray
    t1: list[ComplexArray]

    def signal(self, data: ComplexArray) -> ComplexArray:
        """The sum of these peaks that fits the data best."""
        points = data.shape[-1]
        pairs = series(data, duals(self.t2, points))
        for line, poles in enumerate(self.t1):
            pairs[:, line] -= fit_amplitudes(pairs[:, line], poles).residual
        return np.moveaxis(unpaired(pairs), 0, -1) @ powers(self.t2, np.arange(points))


def shared_model(look: Look, options: HypercomplexOptions, most: int = MAX_RANK) -> Model:
    """One LPSVD along t2, least squares on every row, and one LPSVD along t1 for each of the n lines.

    Raises CrowdedError if either dimension shows more than `most` lines.
    """
    t2 = shared_lines(look, options.t2_rank, most)
    t1 = []
    for pair in whitened_series(look.snapshot, t2):
        signal = _merged(pair)
        if options.t1_rank:
            t1.append(decaying(lpsvd_fit(signal, options.t1_rank).poles))
        elif (rank := gap_rank(signal, 1.0)) > most:
            raise CrowdedError
        else:
            t1.append(propose(signal, max(rank, 1)))
    model = polish(look.snapshot, Model(t2, t1), options)
    return model if options.t1_rank else _complete(look, model, options)


def whitened_series(snapshot: Snapshot, t2: ComplexArray) -> ComplexArray:
    """[lines, 2, increments]: each line's pair along t1, scaled to noise of variance 1."""
    filters = duals(t2, snapshot.mean.shape[-1])
    variance = np.sum(np.abs(series(snapshot.deviations, filters)) ** 2, axis=1).mean(axis=(0, 2))
    return series(snapshot.mean, filters).swapaxes(0, 1) / np.sqrt(variance + 1e-24)[:, None, None]


def polish(snapshot: Snapshot, model: Model, options: HypercomplexOptions) -> Model:
    """Least squares on the raw average, along t1, t2 and t1 again. Poles that fit only noise are dropped."""
    t1 = _polish_t1(snapshot, model, options)
    if not sum(map(len, t1)):
        return Model(model.t2, t1)
    increments, _, points = snapshot.mean.shape
    decays = powers(np.concatenate(t1), np.arange(increments))
    decays /= np.linalg.norm(decays, axis=1, keepdims=True)
    patterns = np.concatenate([decays, 1j * decays]).view(float)
    fids = orth(patterns.T, rcond=0.05).T @ snapshot.mean.reshape(-1, points)
    t2 = settle(fids, model.t2, merge=False)
    return Model(t2, _polish_t1(snapshot, Model(t2, t1), options))


def _polish_t1(snapshot: Snapshot, model: Model, options: HypercomplexOptions) -> list[ComplexArray]:
    polished = []
    for pair, start in zip(whitened_series(snapshot, model.t2), model.t1, strict=True):
        poles = settle(pair, start, merge=not options.t1_rank)
        while len(poles) and not options.t1_rank and (ratios := _ratios(pair, poles)).min() < WORTH_FITTING:
            poles = settle(pair, np.delete(poles, ratios.argmin()))
        polished.append(poles)
    return polished


def _ratios(pair: ComplexArray, poles: ComplexArray) -> RealArray:
    fit = fit_amplitudes(pair, poles)
    return np.sum(np.abs(fit.amplitudes) ** 2, axis=0) / fit.spread


def _merged(pair: ComplexArray) -> ComplexArray:
    """One signal from a pair, added in the phase that the strongest peak has in each."""
    outputs = np.concatenate([comb.respond(pair) for comb in combs(pair.shape[1])], axis=1)
    heights = outputs[:, np.argmax(np.sum(np.abs(outputs) ** 2, axis=0))]
    return heights.conj() @ pair / (np.linalg.norm(heights) + 1e-300)


def _complete(look: Look, model: Model, options: HypercomplexOptions) -> Model:
    """Adds the peaks that the search still sees. Near the noise it is more sensitive than LPSVD."""
    mean = look.snapshot.mean
    for _ in range(_MOST_ADDITIONS if len(model.t2) else 0):
        seen = look.search.strongest(mean - model.signal(mean))
        if seen.evidence <= look.threshold or (larger := _with_peak(model, seen)) is None:
            break
        larger = polish(look.snapshot, larger, options)
        if sum(map(len, larger.t1)) <= sum(map(len, model.t1)):
            break
        model = larger
    return model


def _with_peak(model: Model, seen: Sighting) -> Model | None:
    """The model with this peak on the nearest line, or None if the peak is the misfit of one that it has."""
    t2_pole, t1_pole = np.array([seen.t2_pole]), np.array([seen.row_filter.pole(seen.output)])
    line = int(np.argmax(overlap(model.t2, t2_pole)))
    known = model.t1[line]
    if (apart(known, t1_pole) < 2 * (decay_rates(known) + decay_rates(t1_pole))).any():
        return None
    return Model(model.t2, [*model.t1[:line], np.append(known, t1_pole), *model.t1[line + 1 :]])
