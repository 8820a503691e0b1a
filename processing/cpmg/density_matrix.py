"""Density-matrix propagation through a CPMG train.

    H = 2π·Σ ν_i·Iz_i + 2π·Σ J_ij·I_i·I_j,    signal = Tr(ρ·F+) / Tr(Fx²),    ρ(0) = Fx

with ν and J in Hz and infinitely short pulses about x (Ronen and Webb, Pure Appl. Chem. 95, 1067, 2023).
A group of equivalent protons acts as one spin of each total that it can have, so H falls into small blocks
(Corio, Structure of High-Resolution NMR Spectra). One period of the train is diagonalised once, and its
eigenvalues are raised to each echo's power.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import product
from math import comb, prod

import numpy as np

from spinstop.processing.cpmg.models import SpinSystem
from spinstop.processing.types import ComplexArray, RealArray

_VALUES_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Sequence:
    """90° – first/2 – 180° – first/2 – echo – [spacing/2 – 180° – spacing/2 – echo]…"""

    spacing_s: float
    first_s: float
    echoes: int
    j_refocused: bool = False
    """A 90° pulse on every second echo (Takegoshi, Ogura and Hikichi, J. Magn. Reson. 84, 611, 1989)."""
    around_s: tuple[float, ...] = (0.0,)
    """The times from each echo's top at which the signal is wanted."""
    with_z: bool = False
    """Only Fx is observed, and the imaginary part is what a unit of Fz left by the excitation would add."""


@dataclass(frozen=True)
class _Block:
    """One choice of total spin for each group. H does not mix it with the others."""

    weight: float
    energies: RealArray
    """The eigenvalues of H in rad/s, and below its eigenvectors. Both may have a leading axis of parts."""
    states: RealArray
    shift_hz: RealArray
    coupling_hz: RealArray
    m: RealArray
    raising: RealArray
    x_values: RealArray
    x_states: RealArray

    def scaled(self, scales: RealArray) -> "_Block":
        """The block for each of `scales` [parts, 2], which multiply the couplings and the shifts."""
        distinct, index = np.unique(scales, axis=0, return_inverse=True)
        hz = np.tensordot(distinct, np.stack([self.coupling_hz, self.shift_hz]), 1)
        energies, states = np.linalg.eigh(2 * np.pi * hz)
        return replace(self, energies=energies[index.ravel()], states=states[index.ravel()])

    def free(self, seconds: float) -> ComplexArray:
        return _from_spectrum(self.states, np.exp(-1j * self.energies * seconds))

    def pulse(self, angles: RealArray) -> ComplexArray:
        return _from_spectrum(self.x_states, np.exp(-1j * angles[:, None] * self.x_values))


def _from_spectrum(vectors: RealArray, values: ComplexArray) -> ComplexArray:
    values = values[..., None, :]
    return (vectors * values.real) @ vectors.mT + 1j * ((vectors * values.imag) @ vectors.mT)


def _totals(protons: int) -> list[tuple[int, int]]:
    """The number of levels of each total spin of equivalent protons, and how often it occurs."""
    return [
        (protons - 2 * k + 1, comb(protons, k) - (comb(protons, k - 1) if k else 0))
        for k in range(protons // 2 + 1)
    ]


@lru_cache(maxsize=8)
def _blocks(system: SpinSystem, spectrometer_mhz: float) -> tuple[_Block, ...]:
    index = {group.name: i for i, group in enumerate(system.groups)}
    norm = system.protons * 2.0**system.protons / 4
    blocks = []
    for choice in product(*(_totals(group.protons) for group in system.groups)):
        sizes = [size for size, _ in choice]
        if prod(sizes) == 1:
            continue
        z = [np.diag((size - 1) / 2 - np.arange(size)) for size in sizes]
        up = [np.diag(np.sqrt(np.arange(1, size) * np.arange(size - 1, 0, -1)), 1) for size in sizes]
        shifts_ppm = [_embed(sizes, {i: z[i]}) * group.shift_ppm for i, group in enumerate(system.groups)]
        shift_hz = np.sum(shifts_ppm, axis=0) * spectrometer_mhz
        j_hz = np.zeros((prod(sizes), prod(sizes)))
        for coupling in system.couplings:
            i, j = (index[name] for name in coupling.between)
            flip_flop = _embed(sizes, {i: up[i], j: up[j].T})
            j_hz += coupling.j_hz * (_embed(sizes, {i: z[i], j: z[j]}) + (flip_flop + flip_flop.T) / 2)
        raising = np.sum([_embed(sizes, {i: each}) for i, each in enumerate(up)], axis=0)
        m = reduce(np.add.outer, [np.diag(each) for each in z]).ravel()
        energies, states = np.linalg.eigh(2 * np.pi * (shift_hz + j_hz))
        x_values, x_states = np.linalg.eigh((raising + raising.T) / 2)
        weight = prod(times for _, times in choice) / norm
        blocks.append(_Block(weight, energies, states, shift_hz, j_hz, m, raising, x_values, x_states))
    return tuple(blocks)


def _embed(sizes: list[int], operators: dict[int, RealArray]) -> RealArray:
    return reduce(np.kron, [operators.get(i, np.eye(size)) for i, size in enumerate(sizes)])


def propagate(
    system: SpinSystem,
    spectrometer_mhz: float,
    sequence: Sequence,
    b1: RealArray,
    turns: RealArray,
    scales: RealArray | None = None,
) -> ComplexArray:
    """The signals [parts, around, echoes] of parts of a sample.

    Each part has its flip angles scaled by `b1`, and precesses by `turns` in half an echo spacing.
    `scales` [parts, 2] multiplies its couplings and its chemical shifts.
    The parts are meant to be averaged over evenly spread `turns`, as a wide line does. Where the first echo
    has a time of its own, only what the first pulse refocuses is kept: the rest misses every later echo.
    """
    signals = np.zeros((len(b1), len(sequence.around_s), sequence.echoes), complex)
    for block in _blocks(system, spectrometer_mhz):
        size = len(block.m)
        step = max(1, _VALUES_AT_ONCE // (size * max(size, sequence.echoes)))
        for start in range(0, len(b1), step):
            some = slice(start, start + step)
            own = block if scales is None else block.scaled(scales[some])
            signals[some] += block.weight * _train(own, sequence, b1[some], turns[some])
    return signals


def _train(block: _Block, sequence: Sequence, b1: RealArray, turns: RealArray) -> ComplexArray:
    offset = np.exp(-2j * np.pi * turns[:, None] * block.m)
    pulse = block.pulse(np.pi * b1)
    shifted = offset[:, :, None] * pulse * offset[:, None, :]
    half = block.free(sequence.spacing_s / 2)
    period = half @ shifted @ half

    early = block.free(sequence.first_s / 2)
    fx, along_z = (block.raising + block.raising.T) / 2, np.diag(block.m)
    if abs(sequence.first_s - sequence.spacing_s) < 0.01 * sequence.spacing_s:
        first = early @ shifted @ early
        state, along_z = _evolve(first, fx), -_evolve(first, along_z)
    else:
        refocused = _evolve(pulse, _evolve(early, block.raising / 2)) * (
            block.m[None, :] - block.m[:, None] == 1
        )
        state = _evolve(early, refocused)
        state = state + _dagger(state)
    state = state * np.sin(np.pi / 2 * b1)[:, None, None]

    observed = block.raising
    if sequence.with_z:
        state, observed = state + 1j * along_z, fx
    probes = [_evolve(block.free(-time), observed) if time else observed for time in sequence.around_s]
    if not sequence.j_refocused:
        return _observe(period, state, probes, sequence.echoes)
    # The first 90° pulse falls on the second echo, or on the first if that has had time to evolve.
    skipped = int(sequence.first_s > sequence.spacing_s / 2)
    if skipped:
        state = _evolve(_dagger(period), state)
    halfway = [_evolve(_dagger(period), probe) for probe in probes]
    pairs = _observe(
        period @ block.pulse(np.pi / 2 * b1) @ period, state, probes + halfway, sequence.echoes // 2 + 1
    )
    woven = np.stack([pairs[:, : len(probes)], pairs[:, len(probes) :]], axis=-1)
    return woven.reshape(len(b1), len(probes), -1)[..., skipped : skipped + sequence.echoes]


def _observe(period: ComplexArray, state: ComplexArray, probes: list[np.ndarray], count: int) -> ComplexArray:
    """Tr(U^k·ρ·U^−k·probe) for k below `count`."""
    values, vectors = _diagonalise(period)
    inverse = vectors.swapaxes(1, 2)
    state = inverse @ state @ vectors
    weights = [state * (inverse @ probe @ vectors).swapaxes(1, 2) for probe in probes]
    signals = np.empty((len(period), len(probes), count), complex)
    step = min(count, 1024)
    powers = np.repeat(values[:, None, :], step, axis=1).cumprod(axis=1)
    for start in range(0, count, step):
        now = powers[:, : count - start] * (values ** (start - 1))[:, None, :]
        for i, weight in enumerate(weights):
            signals[:, i, start : start + step] = np.vecdot(now, now @ weight)
    return signals


def _diagonalise(period: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """The eigenvalues and real eigenvectors of a period.

    It is symmetric and unitary, so its real and imaginary parts commute, and the eigenvectors of any
    generic blend of the two are its own.
    """
    vectors = np.linalg.eigh(period.real + 0.7390851332 * period.imag)[1].astype(complex)
    return (vectors * (period @ vectors)).sum(axis=-2), vectors


def folded_share(system: SpinSystem, spectrometer_mhz: float, spacing_s: float) -> float:
    """The share of a compound's signal whose true frequency in the J-spectrum is past 1 / (2·spacing).

    Echo tops fix a frequency only up to multiples of 1 / spacing. The true one is taken as that nearest to
    the difference in coupling energy, averaged over a period, between the line's two states. This is exact
    for weak coupling and for fast pulsing.
    """
    folded = 0.0
    for block in _blocks(system, spectrometer_mhz):
        half = block.free(spacing_s / 2)
        values, vectors = _diagonalise(half @ block.pulse(np.array([np.pi]))[0] @ half)
        turns = np.subtract.outer(block.energies, block.energies) * spacing_s / (4 * np.pi)
        mean = block.states.T @ block.coupling_hz @ block.states * np.exp(1j * np.pi * turns) * np.sinc(turns)
        rotated = block.states.T @ vectors.real
        energy_hz = (rotated * (mean.real @ rotated)).sum(axis=0)
        seen = -np.angle(np.outer(values, values.conj())) / (2 * np.pi)
        folds = np.round(np.subtract.outer(energy_hz, energy_hz) * spacing_s - seen)
        sizes = block.weight * (vectors.real.T @ (block.raising + block.raising.T) @ vectors.real / 2) ** 2
        folded += sizes[folds != 0].sum()
    return float(folded)


def _dagger(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().swapaxes(-1, -2)


def _evolve(propagator: np.ndarray, operator: np.ndarray) -> np.ndarray:
    return propagator @ operator @ _dagger(propagator)
