"""The compounds that are built in. Shifts and couplings are those of Ronen and Webb (2023), table 1."""

from spinstop.processing.cpmg.models import Coupling, SpinGroup, SpinSystem
from spinstop.processing.types import SettingError


def _chain(
    name: str, groups: dict[str, tuple[int, float]], j_hz: list[float], hydroxyls: int, volume: float | None
) -> SpinSystem:
    """Groups of (protons, ppm), each coupled to the next."""
    names = list(groups)
    return SpinSystem(
        name=name,
        groups=tuple(SpinGroup(name=key, protons=n, shift_ppm=ppm) for key, (n, ppm) in groups.items()),
        couplings=tuple(Coupling(between=(names[i], names[i + 1]), j_hz=j) for i, j in enumerate(j_hz)),
        exchanging_protons=hydroxyls,
        molar_volume_ml=volume,
    )


SYSTEMS = (
    _chain("ethanol", {"CH3": (3, 1.23), "CH2": (2, 3.7)}, [7.0], 1, 58.4),
    _chain("2-propanol", {"CH3": (6, 1.20), "CH": (1, 4.01)}, [6.1], 1, 76.5),
    _chain("1,2-propanediol", {"CH3": (3, 1.15), "CH": (1, 3.89), "CH2": (2, 3.54)}, [6.5, 4.0], 2, 73.4),
    _chain("AB", {"A": (1, 1.0), "B": (1, 4.0)}, [7.0], 0, None),
)
_SYNONYMS = {"isopropanol": "2-propanol", "propylene glycol": "1,2-propanediol"}


def spin_system(compound: str | SpinSystem) -> SpinSystem:
    """The built-in system of that name, in any case. A system is returned as it is."""
    if isinstance(compound, SpinSystem):
        return compound
    name = compound.strip().casefold()
    for system in SYSTEMS:
        if system.name.casefold() == _SYNONYMS.get(name, name):
            return system
    known = "; ".join(system.name for system in SYSTEMS)
    raise SettingError(
        "compounds", f"'{compound}' is not known. Choose from {known}, or describe its spin system"
    )
