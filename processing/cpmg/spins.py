"""Echo trains of coupled spins, and the basis that the CPMG fit is given."""

from dataclasses import replace
from functools import lru_cache, partial
from math import isfinite

import numpy as np
from numpy.polynomial import chebyshev

from spinstop.processing.cpmg.acquisition import MAX_ECHOES, CpmgAcquisition
from spinstop.processing.cpmg.compounds import spin_system
from spinstop.processing.cpmg.density_matrix import Sequence, folded_share, propagate
from spinstop.processing.cpmg.models import SpinSystem
from spinstop.processing.cpmg.pattern import (
    CHANGE_FLIP_ERRORS,
    FLIP_ERRORS,
    ORDERS,
    QUICK_STATES,
    REACH,
    SINGLET,
    Pattern,
)
from spinstop.processing.types import ComplexArray, RealArray, SettingError

# Past these sizes, simulating imperfect pulses would take many seconds.
MAX_IMPERFECT_STATES = 64
MAX_IMPERFECT_ECHOES = 2048

# Flip angles and offsets are spread evenly over the sample by a Fibonacci lattice of this many parts.
_GOLDEN, _SAMPLE_PARTS = (5**0.5 - 1) / 2, 610
# The offsets at which a pattern is simulated for each flip error, and the fewer for its change.
_OFFSETS, _CHANGE_OFFSETS = ORDERS.size, 8
# The half width of the spread of flip angles over a bottle in a solenoid.
_TYPICAL_SPREAD = 0.05
_WATER_PPM = SINGLET.groups[0].shift_ppm


def echo_train(
    compound: str | SpinSystem,
    spectrometer_mhz: float,
    echo_spacing_s: float,
    echoes: int,
    first_echo_s: float | None = None,
    *,
    b1_spread: float = 0.0,
    j_refocused: bool = False,
) -> ComplexArray:
    """The echo tops Tr(ρ·F+) of a CPMG train, after Ronen and Webb, Pure Appl. Chem. 95, 1067 (2023).

    Args:
        compound: The name of a built-in compound, or a spin system.
        spectrometer_mhz: The proton frequency.
        echo_spacing_s: Echo k, counted from 0, is at `first_echo_s + k · echo_spacing_s`.
        echoes: The length of the train.
        first_echo_s: The time from the excitation to the first echo. By default it is one spacing.
        b1_spread: Flip angles are uniform within this fraction of their value, in a line that is much wider
            than 1 / spacing.
        j_refocused: Adds a 90° pulse on every second echo.

    Returns:
        One complex top for each echo. The signal is 1 at time zero, and does not relax.

    Raises:
        SettingError: A value is out of range, or the compound is not known.
    """
    first = echo_spacing_s if first_echo_s is None else first_echo_s
    for name, value in (("spectrometer_mhz", spectrometer_mhz), ("echo_spacing_s", echo_spacing_s)):
        if not (isfinite(value) and value > 0):
            raise SettingError(name, f"it must be above zero, not {value}")
    if not (isfinite(first) and first >= 0):
        raise SettingError("first_echo_s", f"it must be zero or more, not {first}")
    if not 1 <= echoes <= MAX_ECHOES or echoes != int(echoes):
        raise SettingError("echoes", f"it must be a whole number from 1 to {MAX_ECHOES:,}, not {echoes}")
    if not 0 <= b1_spread <= 0.5:
        raise SettingError("b1_spread", f"it must be from 0 to 0.5, not {b1_spread}")
    sequence = Sequence(echo_spacing_s, first, int(echoes), j_refocused)
    return echo_signals(spin_system(compound), spectrometer_mhz, sequence, b1_spread)[0].copy()


@lru_cache(maxsize=64)
def echo_signals(
    system: SpinSystem, spectrometer_mhz: float, sequence: Sequence, b1_spread: float
) -> ComplexArray:
    """The signal [around, echoes] of a whole sample, read-only."""
    b1, turns = np.ones(1), np.zeros(1)
    if b1_spread:
        if not _affordable(system, sequence.echoes):
            raise SettingError(
                "b1_spread",
                f"imperfect pulses are simulated for up to {MAX_IMPERFECT_STATES} states and "
                f"{MAX_IMPERFECT_ECHOES:,} echoes, not {system.states:,} and {sequence.echoes:,}",
            )
        part = np.arange(_SAMPLE_PARTS) + 0.5
        b1, turns = 1 + b1_spread * (2 * part / _SAMPLE_PARTS - 1), part * _GOLDEN % 1
    signals = propagate(system, spectrometer_mhz, sequence, b1, turns).mean(axis=0)
    signals.flags.writeable = False
    return signals


def basis(compound: str | SpinSystem, acquisition: CpmgAcquisition) -> Pattern:
    """A compound's pattern in a CPMG acquisition."""
    system, mhz = spin_system(compound), acquisition.spectrometer_mhz
    if acquisition.echo_spacing_s is None or acquisition.first_echo_s is None:
        raise SettingError("compounds", "compounds are fitted only to CPMG trains")
    sequence = Sequence(acquisition.echo_spacing_s, acquisition.first_echo_s, acquisition.shape[0])
    can_change = system.states <= QUICK_STATES and bool(system.j_uncertainty or system.shift_uncertainty)
    return Pattern(
        system,
        ideal=partial(_ideal, system, mhz, sequence),
        imperfect=partial(_by_flip_error, system, mhz, sequence)
        if _affordable(system, sequence.echoes)
        else None,
        folded=partial(folded_share, system, mhz, sequence.spacing_s),
        change=partial(_change, system, mhz, sequence) if can_change else None,
    )


def _ideal(system: SpinSystem, spectrometer_mhz: float, sequence: Sequence) -> RealArray:
    return echo_signals(system, spectrometer_mhz, sequence, 0.0)[0].real


@lru_cache(maxsize=128)
def _change(system: SpinSystem, spectrometer_mhz: float, sequence: Sequence, index: int) -> RealArray:
    """`Pattern.change`, interpolated through Chebyshev nodes. Perfect pulses get more nodes."""
    counts, offsets = ((7, 5), _CHANGE_OFFSETS) if index else ((13, 7), 1)
    nodes = [chebyshev.chebpts1(count) for count in counts]
    grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, 2)
    scales = 1 + REACH * grid * [system.j_uncertainty, system.shift_uncertainty]
    # Shifts are scaled about the water's, so that the offsets keep their meaning.
    groups = tuple(g.model_copy(update={"shift_ppm": g.shift_ppm - _WATER_PPM}) for g in system.groups)
    turns = np.tile((np.arange(offsets) + index * _GOLDEN % 1) / offsets / 2, len(scales))
    b1 = np.full(len(turns), 1 - CHANGE_FLIP_ERRORS[index])
    centred = system.model_copy(update={"groups": groups})
    signals = propagate(centred, spectrometer_mhz, sequence, b1, turns, np.repeat(scales, offsets, axis=0))
    trains = signals.real.reshape(*counts, offsets, -1).mean(axis=2)
    trains -= trains[counts[0] // 2, counts[1] // 2].copy()
    by_coupling, by_shift = (np.linalg.inv(chebyshev.chebvander(each, len(each) - 1)) for each in nodes)
    series: RealArray = np.einsum("ia,jb,abe->ije", by_coupling, by_shift, trains, optimize=True)
    series.flags.writeable = False
    return series


def sensitivities(system: SpinSystem, spectrometer_mhz: float, sequence: Sequence) -> RealArray:
    """[4, echoes]: the ideal pattern, and its change with the couplings, the shifts and the flip variance.

    The first two changes are for one standard deviation, and the third is a derivative at a typical flip
    error. They are zero where a fit would not allow for them.
    """
    found = np.zeros((4, sequence.echoes))
    found[0], step = _ideal(system, spectrometer_mhz, sequence), 1e-3
    if system.states <= QUICK_STATES:
        scales = 1 + step * np.diag([system.j_uncertainty, system.shift_uncertainty])
        changed = propagate(system, spectrometer_mhz, sequence, np.ones(2), np.zeros(2), scales)
        found[1:3] = (changed[:, 0].real - found[0]) / step
    if _affordable(system, sequence.echoes):
        part = (np.arange(_OFFSETS) + 0.5) / _OFFSETS
        errors = _TYPICAL_SPREAD * part
        spread = propagate(system, spectrometer_mhz, sequence, 1 - errors, np.arange(_OFFSETS) * _GOLDEN % 1)
        found[3] = (spread[:, 0].real.mean(axis=0) - found[0]) / np.mean(errors**2)
    return found


def _affordable(system: SpinSystem, echoes: int) -> bool:
    return system.states <= MAX_IMPERFECT_STATES and echoes <= MAX_IMPERFECT_ECHOES


@lru_cache(maxsize=32)
def _by_flip_error(system: SpinSystem, spectrometer_mhz: float, sequence: Sequence) -> RealArray:
    """A pulse that is too long acts as one too short by as much, at an offset of half a turn more."""
    errors = FLIP_ERRORS[1:]
    stagger = np.arange(len(errors)) * _GOLDEN % 1
    turns = (np.arange(_OFFSETS) + stagger[:, None]) / _OFFSETS / 2
    b1 = np.repeat(1 - errors, _OFFSETS)
    signals = propagate(system, spectrometer_mhz, replace(sequence, with_z=True), b1, turns.ravel())
    signals = signals.reshape(len(errors), _OFFSETS, -1)
    water_turns = turns + _WATER_PPM * spectrometer_mhz * sequence.spacing_s / 2
    orders = ORDERS[..., None]
    waves = np.exp(2j * np.pi * orders * water_turns[:, None, None]) * (1 + (orders > 0)) / _OFFSETS
    parts = np.stack([signals.real, signals.imag * errors[:, None, None]], axis=1)
    table = np.zeros((len(FLIP_ERRORS), 2, ORDERS.size, sequence.echoes))
    table[0, 0, 0] = _ideal(system, spectrometer_mhz, sequence)
    table[1:] = np.concatenate([waves.real, waves.imag], axis=2) @ parts
    table.flags.writeable = False
    return table
