"""Running sums of the corrections that the scans were given."""

from copy import copy

import numpy as np

from spinstop.processing.fid.drift.history import Segments
from spinstop.processing.types import ComplexArray, RealArray

# The phase counts as changing from scan to scan if its steps have a mean cosine under this, about 45° rms.
_STEADY_PHASE = 0.7
# Those steps are judged over about so many scans.
_MEMORY = 64.0


class Record:
    """Corrections here are without the phase cycle."""

    def __init__(self) -> None:
        self.first = self.latest = 0j
        self.has_moved = False
        """Some scan has been given a correction."""
        self.phase_fault: str | None = None
        """It is "cycle" if the phase has stepped by quarter turns, and "random" if in any other way."""
        self._count, self._omega, self._turns = 0.0, 0.0, 0j
        self._phase: float | None = None
        self._steps = np.zeros(3)
        """Fading sums over the steps of phase: of 1, of their cosine, and of that of four times them."""

    @property
    def mean(self) -> complex:
        """Added to a result from the aligned average, this gives the result at the middle of the drift."""
        # A random phase has no mean, and is quoted as the average has it.
        phase = float(np.angle(self._turns)) if abs(self._turns) > 0.5 * self._count else 0.0
        return complex(phase, self._omega / max(self._count, 1))

    def add(self, corrections: ComplexArray, cycle: RealArray) -> None:
        """Takes the corrections of consecutive scans, and the phases of the cycle that was undone besides."""
        self._add(corrections, np.ones(len(corrections)))
        phases = corrections.real + cycle
        steps = np.diff(phases if self._phase is None else np.append(self._phase, phases))
        self._phase = float(phases[-1])
        self._steps = self._steps * np.exp(-len(steps) / _MEMORY) + np.cos(np.outer([0, 1, 4], steps)).sum(
            axis=1
        )
        count, once, fourfold = self._steps
        if count >= 3 and once < _STEADY_PHASE * count:
            self.phase_fault = "cycle" if fourfold > 0.5 * count else "random"

    def realigned(self, segments: Segments) -> "Record":
        """The record after the whole run has been given the corrections of these segments."""
        record = copy(self)
        record._count, record._omega, record._turns, record._phase = 0.0, 0.0, 0j, None
        record._add(segments.corrections, segments.sizes)
        return record

    def _add(self, corrections: ComplexArray, sizes: RealArray) -> None:
        if not self._count:
            self.first = complex(corrections[0])
        self.latest = complex(corrections[-1])
        self.has_moved |= bool(corrections.any())
        self._count += float(sizes.sum())
        self._omega += float(sizes @ corrections.imag)
        self._turns += complex(sizes @ np.exp(1j * corrections.real))
