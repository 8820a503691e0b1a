"""Samples of alcohols in a 50 mT Halbach scanner."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spinstop.processing import Acquisition
from spinstop.processing.cpmg.acquisition import echo_times
from spinstop.processing.cpmg.compounds import spin_system
from spinstop.processing.cpmg.density_matrix import Sequence
from spinstop.processing.cpmg.models import SpinSystem
from spinstop.processing.cpmg.pattern import SINGLET
from spinstop.processing.cpmg.shape import point_times
from spinstop.processing.cpmg.spins import echo_signals
from spinstop.processing.types import ComplexArray
from spinstop.simulator.noise import NoiseKind, noise_source
from spinstop.simulator.preset import Preset, Source

BALL_HZ, BOTTLE_HZ = 50.0, 150.0

HALBACH = Acquisition(
    kind="cpmg",
    shape=(128, 64),
    dwell_s=2e-4,
    spectrometer_mhz=2.15,
    carrier_ppm=4.7,
    repetition_s=20.0,
    echo_spacing_s=0.075,
    first_echo_s=0.016,
)
"""The settings of Ronen and Webb, Pure Appl. Chem. 95, 1067 (2023)."""

_DRIFT_TRANSIENTS = 200


@dataclass(frozen=True)
class Solute:
    compound: str | SpinSystem
    mole_fraction: float
    t2_s: float = 1.5


@dataclass(frozen=True)
class CpmgSample:
    """Solutes in water. The same volume of pure H2O would give an echo top near 1."""

    solutes: tuple[Solute, ...] = ()
    acquisition: Acquisition = HALBACH
    singlet_t2_s: float = 2.0
    deuterated: bool = False
    """The solvent is D2O, so the singlet holds only the solutes' exchanging protons."""
    width_hz: float = BALL_HZ
    skew: float = 0.3
    """The share of the line's width that is a tail to one side."""
    b1_spread: float = 0.0
    j_refocused: bool = False
    drift_hz: float = 20.0
    """How far the field creeps, with a time constant of 200 transients."""
    noise: NoiseKind = "halbach"
    noise_rms: float = 0.05

    @cached_property
    def echoes(self) -> ComplexArray:
        """[echoes, points] on resonance, with no noise."""
        acquisition, times = self.acquisition, point_times(self.acquisition)
        systems = [spin_system(solute.compound) for solute in self.solutes]
        pairs = list(zip(self.solutes, systems, strict=True))
        water = 2 * (1 - sum(solute.mole_fraction for solute in self.solutes))
        exchanging = sum(solute.mole_fraction * system.exchanging_protons for solute, system in pairs)
        species = [(system, solute.mole_fraction * system.protons, solute.t2_s) for solute, system in pairs]
        protons = water + exchanging + sum(amount for _, amount, _ in species)
        species.append((SINGLET, exchanging + (0 if self.deuterated else water), self.singlet_t2_s))
        at = echo_times(acquisition)[:, None]
        signal = sum(
            amount * np.exp(-at / t2_s) * self._evolution(system) for system, amount, t2_s in species
        )
        # The field's spread: a Lorentzian line, convolved with an exponential tail.
        lorentzian = np.exp(-np.pi * (1 - self.skew) * self.width_hz * np.abs(times))
        line = lorentzian / (1 - 2j * np.pi * self.skew * self.width_hz * times)
        return np.asarray(signal / protons * line, complex)

    def source(self, seed: int) -> Source:
        """The seed also draws the receiver's phase and the frequency offset."""
        acquisition, times = self.acquisition, point_times(self.acquisition)
        echoes, rng = self.echoes, np.random.default_rng([seed, 2])
        phase, offset_hz = rng.uniform(0, 2 * np.pi), rng.uniform(-60, 60)
        noise = noise_source(self.noise, acquisition.shape, acquisition.dwell_s, seed)

        def transient(number: int) -> ComplexArray:
            hz = offset_hz - self.drift_hz * np.expm1(-number / _DRIFT_TRANSIENTS)
            signal = echoes * np.exp(1j * (phase + 2 * np.pi * hz * times))
            return (signal + self.noise_rms * noise(number)).astype(np.complex64)

        return transient

    def _evolution(self, system: SpinSystem) -> ComplexArray:
        """Shifts and couplings act on during each echo. They are slow, so a few times are interpolated."""
        acquisition, times = self.acquisition, point_times(self.acquisition)
        assert acquisition.echo_spacing_s is not None and acquisition.first_echo_s is not None
        mhz, reach = acquisition.spectrometer_mhz, max(-times[0], acquisition.dwell_s)
        centre = sum(group.protons * group.shift_ppm for group in system.groups) / system.protons
        widest_hz = max(abs(group.shift_ppm - centre) for group in system.groups) * mhz + 15
        nodes = np.polynomial.chebyshev.chebpts1(min(3 + int(2 * np.pi * widest_hz * reach * 1.5), 64))
        sequence = Sequence(
            acquisition.echo_spacing_s,
            acquisition.first_echo_s,
            acquisition.shape[0],
            self.j_refocused,
            tuple(nodes * reach),
        )
        signals = echo_signals(system, mhz, sequence, self.b1_spread)
        slow = signals * np.exp(-2j * np.pi * centre * mhz * nodes * reach)[:, None]
        series = np.polynomial.chebyshev.chebfit(nodes, slow, len(nodes) - 1)
        turning = np.exp(2j * np.pi * acquisition.hz(centre) * times)
        return np.polynomial.chebyshev.chebval(times / reach, series) * turning


def _ball(*solutes: Solute) -> CpmgSample:
    return CpmgSample(solutes, noise_rms=0.02)


def _bottle(ethanol: Solute, singlet_t2_s: float, noise_rms: float) -> CpmgSample:
    return CpmgSample(
        (ethanol,), singlet_t2_s=singlet_t2_s, width_hz=BOTTLE_HZ, b1_spread=0.05, noise_rms=noise_rms
    )


_WHISKY = _bottle(Solute("ethanol", 0.1633, 1.3), 1.1, 0.042)

_DESCRIBED = {
    "whisky": ("A bottle of whisky, 40 % by volume", _WHISKY),
    "whisky-refocused": ("The whisky with its J-modulation refocused", replace(_WHISKY, j_refocused=True)),
    "wine": ("A bottle of wine, 14 % by volume", _bottle(Solute("ethanol", 0.0473, 1.5), 1.6, 0.025)),
    "ethanol": ("10 % ethanol by volume in water", _ball(Solute("ethanol", 0.033, 1.8))),
    "2-propanol": ("10 % 2-propanol by volume in water", _ball(Solute("2-propanol", 0.0255, 1.5))),
    "1,2-propanediol": (
        "10 % 1,2-propanediol by volume in water",
        _ball(Solute("1,2-propanediol", 0.0266, 1.2)),
    ),
    "mixture": (
        "Ethanol, 2-propanol and 1,2-propanediol in water",
        _ball(
            Solute("ethanol", 0.06, 1.6),
            Solute("2-propanol", 0.03, 1.3),
            Solute("1,2-propanediol", 0.04, 1.0),
        ),
    ),
    "water": ("Water, with no alcohol", _ball()),
}

SAMPLES = {name: sample for name, (_, sample) in _DESCRIBED.items()}
"""The truth behind each preset."""

PRESETS = {
    name: Preset(f"{text}: CPMG at 50 mT", sample.acquisition, sample.source)
    for name, (text, sample) in _DESCRIBED.items()
}
