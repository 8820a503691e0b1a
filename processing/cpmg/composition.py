"""From signal amplitudes to concentrations."""

from collections.abc import Sequence

import numpy as np

from spinstop.processing.cpmg.models import SpinSystem
from spinstop.processing.types import RealArray

_WATER_ML = 18.05
_WATER_G, _ETHANOL_G = 18.015, 46.069
# Density of ethanol and water at 20 °C in kg/m³, in powers of the mass fraction (OIML R 22).
_DENSITY = np.polynomial.Polynomial([
    998.20123, -192.9769495, 389.1238958, -1668.103923, 13522.15441, -88292.78388,
    306287.4042, -613838.1234, 747017.2998, -547846.1354, 223446.0334, -39032.85426,
])  # fmt: skip


def all_moles(systems: Sequence[SpinSystem], water_amplitude: float | None) -> tuple[float, float, RealArray]:
    """The moles in the sample, in signal per proton, as (constant, per singlet signal, per compound signal).

    A compound with H coupled protons and signal a has n = a / H. In H2O its h exchanging protons join the
    singlet s, so the water has (s − Σ h·n) / 2. With the signal w of the same volume of H2O, the solvent
    instead fills the volume that the compounds leave: w / 2 − Σ n·V / V_water.
    """
    if water_amplitude is None:
        return 0.0, 0.5, np.array([(1 - s.exchanging_protons / 2) / s.protons for s in systems])
    displaced = [(s.molar_volume_ml or _WATER_ML) / _WATER_ML for s in systems]
    return (
        water_amplitude / 2,
        0.0,
        np.array([(1 - d) / s.protons for d, s in zip(displaced, systems, strict=True)]),
    )


def abv_percent(mole_fraction: float) -> float:
    """Alcohol by volume of ethanol in water at 20 °C: 100·w·ρ(w) / ρ(1), with w the mass fraction."""
    x = min(max(mole_fraction, 0.0), 1.0)
    w = x * _ETHANOL_G / (x * _ETHANOL_G + (1 - x) * _WATER_G)
    return float(100 * w * _DENSITY(w) / _DENSITY(1.0))


def mole_fraction_of(abv: float) -> float:
    """The inverse of `abv_percent`."""
    from scipy.optimize import brentq

    return float(brentq(lambda x: abv_percent(x) - abv, 0.0, 1.0))
