"""The running average of CPMG transients, with what is needed to measure its noise."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from math import prod

import numpy as np

from spinstop.processing.cpmg.acquisition import CpmgAcquisition
from spinstop.processing.cpmg.alignment import Alignment
from spinstop.processing.cpmg.background import ReceiverBackground
from spinstop.processing.cpmg.shape import EchoShape, find_shape, point_times, top_filter
from spinstop.processing.cpmg.shape_changes import Compression, drift_in_train, measure_compression
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.subaverages import SubAverages
from spinstop.processing.types import ComplexArray, RealArray

# The sub-averages hold about this many values, within these bounds on their number.
_STORED_VALUES, _MOST_GROUPS, _FEWEST_GROUPS = 1 << 21, 63, 9
# An echo with this many times the usual noise power was hit by a burst of interference.
_BURST = 3.0
# The first reference for alignment comes from so many scans. With more, noise could pass for an echo.
_REFERENCE_SCANS = 8
# An echo of at least so many points gives a frequency, read off a grid this much finer than its FFT's.
_FEWEST_POINTS, _ZERO_FILLING = 4, 32

_DRIFT_IN_TRAIN = FailedCheck(
    "drift",
    "the field drifts during each train",
    "That shortens T2 and biases the amplitudes. Turn alignment on, or steady the magnet's temperature.",
)


@dataclass(frozen=True)
class Train:
    """The averaged echo tops, phased so that the signal is real."""

    tops: ComplexArray
    deviations: ComplexArray
    """[groups, echoes]: the sub-averages less `tops`, scaled so that their squares sum to its variance."""
    weights: RealArray
    """Each echo's inverse noise amplitude, about 1."""
    seen: bool
    """An echo stands over the noise."""
    scans: int
    is_magnitude: bool
    """Every scan has one point an echo, which is real and not negative."""
    offset_error: float = 0.0
    """The standard deviation of the constant that the receiver's background has left in the tops."""
    compression: Compression | None = None


class EchoAverage:
    """The corrected scans in sub-averages, whose scatter gives the noise of any later filter.

    Args:
        acquisition: The shape and the timing of a scan.
        align: Whether to correct each scan's frequency and phase.
    """

    def __init__(self, acquisition: CpmgAcquisition, align: bool) -> None:
        self.alignment = Alignment(acquisition, align)
        self._acquisition, self._align = acquisition, align
        self._background = ReceiverBackground(acquisition.points)
        self._drifts = False
        """The field drifts within the latest `train`, and that is not corrected."""
        groups = min(max(_STORED_VALUES // prod(acquisition.shape), _FEWEST_GROUPS), _MOST_GROUPS)
        self._groups = SubAverages(acquisition, groups)
        self._is_magnitude = acquisition.points == 1
        self._echo: ComplexArray | None = None
        """The echo of the latest `train`, if it stood over the noise."""

    def mean(self) -> ComplexArray:
        """The mean echoes, [echoes, points]."""
        return self._groups.mean()

    def add(self, scans: ComplexArray) -> None:
        """Takes in scans, [n, echoes, points]."""
        is_real = not scans.imag.any()
        self._is_magnitude &= is_real and bool((scans.real >= 0).all())
        if not is_real:
            scans = self._background.removed(scans)
        reference = self._reference(scans)
        scans = self.alignment.aligned(scans, reference)
        self._groups.add(scans, _burst_weights(scans, reference.echo))

    def train(self, noise_factor: float = 1.0) -> Train:
        """The echo tops. `noise_factor` multiplies the variance that the scatter shows."""
        mean, totals = self.mean(), self._groups.row_weights()
        turns: ComplexArray | float = 1.0
        drift_hz = drift_in_train(mean, self._acquisition) if find_shape(mean).seen else None
        if drift_hz is not None and self._align:
            turns = np.exp(-2j * np.pi * np.outer(drift_hz, point_times(self._acquisition)))
            mean *= turns
        mean, offset_error = self._background.removed_from_mean(mean)
        shape = find_shape(mean)
        take = top_filter(mean, shape, self._acquisition)
        self._echo = shape.echo if shape.seen else None
        self._drifts = drift_hz is not None and not self._align
        is_steady = shape.seen and not self._drifts
        compression = measure_compression(mean, take, self._acquisition) if is_steady else None
        deviations = self._groups.deviations(take * turns)[..., 0] * noise_factor**0.5
        tops, weights = mean @ take, np.sqrt(totals / totals.mean())
        if offset_error < np.inf:
            offset_error *= float(abs(take.sum()))
        facts = shape.seen, self._groups.count, self._is_magnitude, offset_error, compression
        return Train(tops, deviations, weights, *facts)

    def resonance_hz(self) -> float | None:
        """The peak of the echo's spectrum in the latest scan, as of the latest `train`.

        It is None if no echo is seen, or if the points cannot give a frequency with its sign.
        """
        acquisition = self._acquisition
        if self._echo is None or acquisition.points < _FEWEST_POINTS or acquisition.real_samples:
            return None
        size = _ZERO_FILLING * acquisition.points
        peak = np.abs(np.fft.fft(self._echo, size)).argmax()
        return float(np.fft.fftfreq(size, acquisition.dwell_s)[peak]) + self.alignment.drift_hz

    def failed_checks(self) -> list[FailedCheck]:
        """What the scans contradict, as of the latest `train`."""
        is_seen = self._echo is not None
        return [
            *self.alignment.failed(is_seen),
            *self._background.failed(),
            *[_DRIFT_IN_TRAIN] * self._drifts,
        ]

    def _reference(self, scans: ComplexArray) -> EchoShape:
        """The echo of the mean or, at the start, the echo that the scans share whatever their phases."""
        shape = find_shape(self.mean() if self._groups.count else scans[0])
        if shape.seen or self._groups.count:
            return shape
        some = scans[:_REFERENCE_SCANS]
        early = some[:, : max(some.shape[1] // 4, 1)].mean(axis=1)
        shares = np.linalg.svd(early, full_matrices=False).U[:, 0]
        shared = find_shape(np.tensordot(shares.conj() * np.exp(1j * np.angle(shares[0])), some, 1))
        return shared if shared.seen else shape


def _burst_weights(scans: ComplexArray, echo: ComplexArray) -> RealArray:
    """[scans, echoes]: 1, or for an echo hit by a burst the usual noise power over its own.

    An echo that is off frequency, as in a field that ripples, is signal too, to second order. Otherwise only
    the strong echoes would lose weight for it, which would raise their tops against the weak ones.
    """
    if scans.shape[-1] < 8:
        return np.ones(scans.shape[:2])
    shapes = np.linalg.qr(echo[:, None] * np.vander(np.linspace(-1, 1, len(echo)), 3)).Q
    parts = scans @ shapes.conj()
    signal = np.vecdot(parts, parts).real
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
