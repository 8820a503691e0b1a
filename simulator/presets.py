"""The simulated samples, by name."""

from spinstop.processing.types import SettingError
from spinstop.simulator import band, cpmg, fid, recovery, twod
from spinstop.simulator.preset import Preset

_PRESETS = {**fid.PRESETS, **band.PRESETS, **cpmg.PRESETS, **twod.PRESETS, **recovery.PRESETS}


def preset_names() -> list[str]:
    return list(_PRESETS)


def preset(name: str) -> Preset:
    """Raises `SettingError`, which lists the presets, if there is none of this name."""
    try:
        return _PRESETS[name]
    except KeyError:
        known = ", ".join(preset_names())
        raise SettingError("sample", f"the simulator has no sample {name!r}; it has {known}") from None
