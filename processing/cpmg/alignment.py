"""The correction of each scan's frequency and phase before it is averaged."""

from collections.abc import Iterator

import numpy as np

from spinstop.processing.cpmg.acquisition import CpmgAcquisition
from spinstop.processing.cpmg.shape import EchoShape, find_shape, measure_drift, point_times
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.types import ComplexArray

# Phase cycles repeat after this many scans, or after a divisor of it.
_CYCLE = 4
# Scans whose phasors agree less well than this lose a third of their power in a plain average.
_COHERENT = 0.8


class Alignment:
    """Follows the frequency and the phase of the echoes from scan to scan.

    Args:
        acquisition: Gives the times within an echo.
        corrects: Whether scans are corrected. If not, they are only watched.
    """

    def __init__(self, acquisition: CpmgAcquisition, corrects: bool) -> None:
        self.drift_hz = self.drift_deg = 0.0
        self._times, self._corrects = point_times(acquisition), corrects
        self._count = self._measured = 0
        self._recent = np.zeros(_CYCLE, complex)
        """The phasors of the latest scans, with 0 for one that does not show its phase."""
        self._agreement, self._pairs = np.zeros(2), np.zeros(2)
        """The summed cosines of the phase steps over one scan and over one cycle, and their numbers."""
        self._plain_sum, self._powers = np.zeros(acquisition.points, complex), 0.0
        self._turned = np.zeros((_CYCLE - 1, *acquisition.shape), complex)
        """Σ scan[n]·(−i)^(k·n) for k = 1, 2 and 3, over the scans before any shows its own phase."""

    def aligned(self, scans: ComplexArray, reference: EchoShape) -> ComplexArray:
        """Each scan is aligned by itself; failing that with its block; failing that as the one before."""
        gain = max(self._count, 1)
        hz, phase, safe = measure_drift(scans, reference, gain, self._times)
        self._watch(scans, reference, np.exp(1j * phase) * safe)
        if not self._corrects:
            return scans
        if not safe.all():
            together = measure_drift(scans.mean(axis=0)[None], reference, gain / len(scans), self._times)
            held = (self.drift_hz, np.radians(self.drift_deg))
            fallback = (together[0][0], together[1][0]) if together[2][0] else held
            hz, phase = np.where(safe, hz, fallback[0]), np.where(safe, phase, fallback[1])
        self.drift_hz, self.drift_deg = float(hz[-1]), float(np.degrees(phase[-1]))
        return scans * np.exp(-1j * (2 * np.pi * np.outer(hz, self._times) + phase[:, None]))[:, None, :]

    def failed(self, echo_is_seen: bool) -> Iterator[FailedCheck]:
        """The checks that the scans share one phase and one frequency."""
        done = (
            "Each scan is turned to a common phase." if self._corrects else "Turn alignment on to correct it."
        )
        from_last, from_cycle = np.where(self._pairs >= 2, self._agreement / np.maximum(self._pairs, 1), 1)
        cycle = "the phase cycle was not applied to the receiver"
        if from_last < 0.5 and from_cycle > _COHERENT and self._pairs[1] >= 2:
            yield FailedCheck("phase_cycle", cycle, f"{done} Check the receiver phases of the pulse program.")
        elif from_last < 0.5:
            advice = f"{done} Check that the transmitter and the receiver share one clock."
            yield FailedCheck("random_phase", "the phase jumps from scan to scan", advice)
        elif not echo_is_seen and self._cycle_cancels():
            advice = (
                "The scans are too weak to be turned one by one. Correct the pulse program's receiver phases."
            )
            yield FailedCheck(
                "phase_cycle", f"{cycle}, so that the echoes cancel", advice, withholds_goal=True
            )
        elif not self._corrects and np.linalg.norm(self._plain_sum) < _COHERENT * self._powers:
            cause = "the field or the phase drifts, so that the scans partly cancel"
            yield FailedCheck("drift", cause, "Turn alignment on, or steady the magnet's temperature.")

    def _watch(self, scans: ComplexArray, reference: EchoShape, phasors: ComplexArray) -> None:
        history = np.concatenate([self._recent, phasors])
        for place, lag in enumerate((1, _CYCLE)):
            products = phasors * history[_CYCLE - lag : -lag].conj()
            self._agreement[place] += products.real.sum()
            self._pairs[place] += np.count_nonzero(products)
        self._recent = history[-_CYCLE:]
        echoes = (reference.envelope @ scans[phasors != 0]) * np.abs(reference.echo)
        self._plain_sum += echoes.sum(axis=0)
        self._powers += float(np.linalg.norm(echoes, axis=1).sum())
        self._measured += int(np.count_nonzero(phasors))
        if not self._measured:
            for index, scan in enumerate(scans, self._count):
                for quarters, total in enumerate(self._turned, 1):
                    total += scan * (-1j) ** (quarters * index % _CYCLE)
        self._count += len(scans)

    def _cycle_cancels(self) -> bool:
        """Whether the scans show an echo once each is turned by a further quarter or half turn."""
        return self._count >= 2 * _CYCLE and any(find_shape(each).seen for each in self._turned)
