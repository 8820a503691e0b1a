"""The running average of CPMG transients, with what is needed to measure its noise."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from math import prod

import numpy as np

from spinstop.processing.cpmg.shape import EchoShape, find_shape, measure_drift, point_times, top_filter
from spinstop.processing.rule.acquisition import Acquisition
from spinstop.processing.types import ComplexArray, RealArray

_MOST_GROUPS, _FEWEST_GROUPS = 64, 8
_STORED_VALUES = 1 << 21
_BURST = 3.0


@dataclass(frozen=True)
class Train:
    """The averaged echo tops, phased so that the signal is real."""

    tops: ComplexArray
    deviations: ComplexArray
    """[groups, echoes]: each group of scans' share in the error of `tops`."""
    weights: RealArray
    """Each echo's inverse noise amplitude, about 1."""
    seen: bool


class EchoAverage:
    """Scans are dealt into a fixed number of groups, whose scatter gives the noise of any later filter."""

    def __init__(self, acquisition: Acquisition, align: bool) -> None:
        self.count = 0
        self.drift_hz = self.drift_deg = 0.0
        self._acquisition = acquisition
        self._align = align
        groups = min(max(_STORED_VALUES // prod(acquisition.shape), _FEWEST_GROUPS), _MOST_GROUPS)
        self._sums = np.zeros((groups, *acquisition.shape), complex)
        self._weights = np.zeros((groups, acquisition.shape[0]))
        self._total = np.zeros(acquisition.shape, complex)

    def mean(self) -> ComplexArray:
        return self._total / np.maximum(self._weights.sum(axis=0), 1e-300)[:, None]

    def add(self, scans: ComplexArray) -> None:
        if not len(scans):
            return
        reference = find_shape(self.mean() if self.count else scans[0])
        if self._align:
            scans = self._aligned(scans, reference)
        weights = _burst_weights(scans, reference.echo)
        scans = scans * weights[:, :, None]
        groups = len(self._sums)
        for scan, weight in zip(scans, weights, strict=True):
            # Each round starts one group later, so that every group gets whole phase cycles.
            group = (self.count + self.count // groups) % groups
            self._sums[group] += scan
            self._weights[group] += weight
            self.count += 1
        self._total += scans.sum(axis=0)

    def train(self) -> Train:
        mean = self.mean()
        shape = find_shape(mean)
        take = top_filter(mean, shape, self._acquisition)
        tops = mean @ take
        used = min(self.count, len(self._sums))
        total = np.maximum(self._weights.sum(axis=0), 1e-300)
        deviations = (self._sums[:used] @ take - self._weights[:used] * tops) / total
        return Train(tops, deviations, np.sqrt(total / total.mean()), shape.seen)

    def _aligned(self, scans: ComplexArray, reference: EchoShape) -> ComplexArray:
        """Each scan is aligned by itself; failing that with its block; failing that as the one before."""
        times, gain = point_times(self._acquisition), max(self.count, 1)
        hz, phase, safe = measure_drift(scans, reference, gain, times)
        if not safe.all():
            together = measure_drift(scans.mean(axis=0)[None], reference, gain / len(scans), times)
            held = (self.drift_hz, np.radians(self.drift_deg))
            fallback = (together[0][0], together[1][0]) if together[2][0] else held
            hz, phase = np.where(safe, hz, fallback[0]), np.where(safe, phase, fallback[1])
        self.drift_hz, self.drift_deg = float(hz[-1]), float(np.degrees(phase[-1]))
        return scans * np.exp(-1j * (2 * np.pi * np.outer(hz, times) + phase[:, None]))[:, None, :]


def _burst_weights(scans: ComplexArray, echo: ComplexArray) -> RealArray:
    """[scans, echoes]: 1, or for an echo hit by a burst the usual noise power over its own."""
    if scans.shape[-1] < 8:
        return np.ones(scans.shape[:2])
    signal = np.abs(scans @ (echo.conj() / np.linalg.norm(echo))) ** 2
    noise = np.vecdot(scans, scans).real - signal
    usual = np.maximum(np.median(noise), 0) + 0.02 * np.median(signal, axis=0)
    hit = (noise > _BURST * usual) & (usual > 0)
    return np.divide(usual, noise, out=np.ones_like(noise), where=hit)


def echo_tops(transients: Iterable[ComplexArray], acquisition: Acquisition) -> RealArray:
    """The aligned, averaged and phased echo tops of transients. They are zeros if no echo is seen."""
    average, scans = EchoAverage(acquisition, align=True), iter(transients)
    while block := list(islice(scans, 8)):
        average.add(np.array(block, dtype=complex))
    train = average.train()
    return train.tops.real * train.seen
