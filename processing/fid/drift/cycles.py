"""Finds a signal that follows the pulse's phase cycle because the receiver's phase did not follow it."""

from dataclasses import dataclass
from math import pi, sqrt

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from spinstop.processing.fid.average import Average, batches
from spinstop.processing.fid.drift.history import in_single_precision
from spinstop.processing.fid.drift.paths import Path
from spinstop.processing.fid.drift.receiver import Receiver
from spinstop.processing.fid.filter_bank import Row
from spinstop.processing.fid.regions import Regions
from spinstop.processing.rule.evidence import evidence
from spinstop.processing.types import ComplexArray, RealArray

# In quarter turns: no cycle, every cycle of two or four steps that cancels, and the usual ones of eight
# steps in both senses of rotation.
_QUARTERS = "0 02 0123 0321 0213 0231 0022 0220 0132 0312 "
_QUARTERS += "02201331 02203113 00221133 00223311 00112233 00332211"

CYCLES: RealArray = np.array([np.resize(list(map(int, each)), 8) for each in _QUARTERS.split()]) * pi / 2
"""[cycles, 8]: the phase of the signal at each step. Cycle 0 is none."""

SHORT_CYCLES = [cycle for cycle in range(1, len(CYCLES)) if (CYCLES[cycle, :4] == CYCLES[cycle, 4:]).all()]
"""Those of two or four steps."""

# In standard errors. An offset shows this much decay in about one search of 30,000.
_CLEAR_DECAY = 4.0
# The scatter is found as a difference, and near the receiver's offset that can come out far too small. So it
# is taken to be at least this share of its median over so many filters on each side.
_LEAST_SCATTER, _NEIGHBOURS = 0.5, 24


def phases_of(cycle: int, numbers: NDArray[np.intp]) -> RealArray:
    """The phase that a cycle gives to these transients."""
    return CYCLES[cycle, numbers % CYCLES.shape[1]]


def cycle_along(path: Path, numbers: NDArray[np.intp]) -> int | None:
    """The cycle that the phases of single scans follow, or None if they follow none."""
    coherences = [path.coherence(phases_of(cycle, numbers)) for cycle in range(len(CYCLES))]
    best = int(np.argmax(coherences))
    if coherences[0] > 0.8 * max(coherences[best], 0.6):
        return 0
    return best if coherences[best] > 0.75 else None


@dataclass(frozen=True)
class CycleCandidate:
    cycle: int
    evidence: float


def best_cycle(receiver: Receiver, average: Average, rows: list[Row], regions: Regions) -> CycleCandidate:
    """The cycle whose undoing shows the clearest decaying line. `average` is that of the unchanged scans.

    A cycle that was applied cancels artefacts and the mirror images of lines. So the line must be much
    stronger than any in the plain average.
    """
    bank, count = average.bank, average.count
    steps = np.arange(len(receiver.sizes))
    turns = np.exp(-1j * CYCLES[:, steps % CYCLES.shape[1]])
    weights, length = turns * receiver.sizes / count, max(len(row.weights) for row in rows)
    scale = float(np.sqrt(average.cell_scatter.max()) + np.abs(average.response()).max()) or 1.0
    recorded = receiver.means(slice(length))
    starts = receiver.removed(recorded, steps, slice(length))
    if receiver.ringing:
        starts = starts * (np.arange(length) >= receiver.ringing)
    means = in_single_precision(weights @ starts, 1 / scale)
    total = (average.cell_scatter + count * np.abs(average.response()) ** 2) / scale**2
    best, plain, strength = CycleCandidate(0, 0.0), 0.0, 0.0
    for row in rows:
        filtered = means[:, : len(row.weights)] * row.weights.astype(np.float32)
        power = np.abs(fft.fft(filtered, row.size)).astype(float) ** 2
        power *= regions.allowed(bank.omega[row.cells])
        if starts is not recorded:
            # The receiver's share was taken out of the means, so it must not count as scatter either.
            taken = _summed_power(recorded, receiver.sizes, row) - _summed_power(starts, receiver.sizes, row)
            total[row.cells] = np.maximum(total[row.cells] - taken / scale**2, 1e-6 * total[row.cells])
        variance = total[row.cells] - count * power.max(axis=0)
        # The whole power in a filter is the same for every cycle. What the mean does not take is scatter.
        variance = np.maximum(variance, 1e-6 * total[row.cells] + 1e-300)
        plain = max(plain, float(np.max(power[0] * (count * power[0] > 12 * variance / count))))
        cycle, cell = np.unravel_index((power[1:] / variance).argmax(), power[1:].shape)
        beside = variance.take(cell + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), mode="wrap")
        variance[cell] = max(variance[cell], _LEAST_SCATTER * np.median(beside))
        found = float(evidence(power[cycle + 1, cell], variance[cell], count))
        if found > best.evidence:
            omega, forward = bank.omega[row.cells][cell], power[cycle + 1, cell]
            turn = np.exp(-1j * omega * np.arange(len(row.weights)))
            end = slice(-len(turn), None)
            ends = weights[cycle + 1] @ receiver.removed(receiver.means(end), steps, end)
            backward = abs(ends @ (row.weights[::-1] * turn) / scale) ** 2
            # An applied cycle turns the receiver's offset. So at the carrier, the decay must be clear.
            least = _CLEAR_DECAY * sqrt(variance[cell]) / count if abs(omega) < 3 * row.rate else 0.0
            if backward < forward / 3 and sqrt(forward) - sqrt(backward) > least:
                best, strength = CycleCandidate(int(cycle) + 1, found), forward
    return best if strength > 2 * plain else CycleCandidate(0, 0.0)


def _summed_power(means: ComplexArray, sizes: RealArray, row: Row) -> RealArray:
    """Σ size·|y|² over the means of the cycle's steps, for each filter of the row."""
    total = np.zeros(row.size)
    for some in batches(len(means), row.size):
        total += sizes[some] @ np.abs(fft.fft(means[some, : len(row.weights)] * row.weights, row.size)) ** 2
    return total
