"""Echo trains of coupled spins, and the basis that the CPMG fit is given."""

from dataclasses import replace
from functools import lru_cache, partial
from math import isfinite

import numpy as np

from spinstop.processing.cpmg.acquisition import MAX_ECHOES, CpmgAcquisition
from spinstop.processing.cpmg.compounds import spin_system
from spinstop.processing.cpmg.density_matrix import Sequence, folded_share, propagate
from spinstop.processing.cpmg.models import SpinSystem
from spinstop.processing.cpmg.pattern import FLIP_ERRORS, ORDERS, SINGLET, Pattern
from spinstop.processing.types import ComplexArray, RealArray, SettingError

MAX_IMPERFECT_STATES = 64
MAX_IMPERFECT_ECHOES = 2048

_GOLDEN = (5**0.5 - 1) / 2
_SAMPLE_PARTS = 610
_OFFSETS = ORDERS.size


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
    """The echo tops Tr(ρ·F+) of a CPMG train: 1 at time zero, with no relaxation.

    Echo k, from 0, is at `first_echo_s + k · echo_spacing_s`; by default the first comes after one spacing.
    With `b1_spread`, flip angles are uniform within that fraction of their value, in a line much wider
    than 1 / spacing. `j_refocused` adds a 90° pulse on every second echo.
    After Ronen and Webb, Pure Appl. Chem. 95, 1067 (2023).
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
    """A compound's pattern in a CPMG acquisition. Pass this function to `StopRule` as `basis`."""
    system, mhz = spin_system(compound), acquisition.spectrometer_mhz
    if acquisition.echo_spacing_s is None or acquisition.first_echo_s is None:
        raise SettingError("compounds", "compounds are fitted only to CPMG trains")
    sequence = Sequence(acquisition.echo_spacing_s, acquisition.first_echo_s, acquisition.shape[0])
    return Pattern(
        system,
        ideal=lambda: echo_signals(system, mhz, sequence, 0.0)[0].real,
        imperfect=partial(_by_flip_error, system, mhz, sequence)
        if _affordable(system, sequence.echoes)
        else None,
        folded=partial(folded_share, system, mhz, sequence.spacing_s),
    )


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
    water_turns = turns + SINGLET.groups[0].shift_ppm * spectrometer_mhz * sequence.spacing_s / 2
    orders = ORDERS[..., None]
    waves = np.exp(2j * np.pi * orders * water_turns[:, None, None]) * (1 + (orders > 0)) / _OFFSETS
    parts = np.stack([signals.real, signals.imag * errors[:, None, None]], axis=1)
    table = np.zeros((len(FLIP_ERRORS), 2, ORDERS.size, sequence.echoes))
    table[0, 0, 0] = echo_signals(system, spectrometer_mhz, sequence, 0.0)[0].real
    table[1:] = np.concatenate([waves.real, waves.imag], axis=2) @ parts
    table.flags.writeable = False
    return table
