"""Arrays in, results out: denoising, harmonic inversion and the stop rule. No I/O."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spinstop.processing.linalg.denoise import cadzow
    from spinstop.processing.linalg.inversion import hsvd
    from spinstop.processing.linalg.line import Line
    from spinstop.processing.linalg.prediction import lpsvd
    from spinstop.processing.linalg.reconstruction import extend, fill_dead_time, pure_absorption, reject_band
    from spinstop.processing.records import Acquisition, Options, Verdict
    from spinstop.processing.stop_rule import StopRule
    from spinstop.processing.types import SettingError

__all__ = [
    "Acquisition",
    "Line",
    "Options",
    "SettingError",
    "StopRule",
    "Verdict",
    "cadzow",
    "extend",
    "fill_dead_time",
    "hsvd",
    "lpsvd",
    "pure_absorption",
    "reject_band",
]

_MODULES = {
    "linalg.denoise": ("cadzow",),
    "linalg.inversion": ("hsvd",),
    "linalg.line": ("Line",),
    "linalg.prediction": ("lpsvd",),
    "linalg.reconstruction": ("extend", "fill_dead_time", "pure_absorption", "reject_band"),
    "records": ("Acquisition", "Options", "Verdict"),
    "stop_rule": ("StopRule",),
    "types": ("SettingError",),
}


def __getattr__(name: str) -> Any:
    """Imports a public name on first use, so that a command which needs only the records starts quickly."""
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
