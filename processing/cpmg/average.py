"""The running average of CPMG transients, with what is needed to measure its noise."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from math import prod

import numpy as np

from spinstop.processing.cpmg.acquisition import CpmgAcquisition
from spinstop.processing.cpmg.shape import EchoShape, find_shape, measure_drift, point_times, top_filter
from spinstop.processing.rule.subaverages import SubAverages
from spinstop.processing.types import ComplexArray, RealArray

_MOST_GROUPS, _FEWEST_GROUPS = 63, 9
_STORED_VALUES = 1 << 21
_BURST = 3.0


@dataclass(frozen=True)
class Train:
    """The averaged echo tops, phased so that the signal is real."""

    tops: ComplexArray
    deviations: ComplexArray
    """[groups, echoes]: the sub-averages less `tops`, scaled so that their squares sum to its variance."""
    weights: RealArray
    """Each echo's inverse noise amplitude, about 1."""
    seen: bool


class EchoAverage:
    """Scans are dealt into a fixed number of groups, whose scatter gives the noise of any later filter."""

    def __init__(self, acquisition: CpmgAcquisition, align: bool) -> None:
        self.drift_hz = self.drift_deg = 0.0
        self._acquisition = acquisition
        self._align = align
        groups = min(max(_STORED_VALUES // prod(acquisition.shape), _FEWEST_GROUPS), _MOST_GROUPS)
        self._groups = SubAverages(acquisition, groups)

    @property
    def count(self) -> int:
        return self._groups.count

    def mean(self) -> ComplexArray:
        return self._groups.mean()

    def add(self, scans: ComplexArray) -> None:
        if not len(scans):
            return
        reference = find_shape(self.mean() if self.count else scans[0])
        if self._align:
            scans = self._aligned(scans, reference)
        self._groups.add(scans, _burst_weights(scans, reference.echo))

    def train(self, noise_factor: float = 1.0) -> Train:
        mean = self.mean()
        shape = find_shape(mean)
        take = top_filter(mean, shape, self._acquisition)
        deviations, total = self._groups.deviations(take)[..., 0], self._groups.row_weights()
        return Train(mean @ take, deviations * noise_factor**0.5, np.sqrt(total / total.mean()), shape.seen)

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


def echo_tops(transients: Iterable[ComplexArray], acquisition: CpmgAcquisition) -> RealArray:
    """The aligned, averaged and phased echo tops of transients. They are zeros if no echo is seen."""
    average, scans = EchoAverage(acquisition, align=True), iter(transients)
    while block := list(islice(scans, 8)):
        average.add(np.array(block, dtype=complex))
    train = average.train()
    return train.tops.real * train.seen
