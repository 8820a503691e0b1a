"""Arrays in, results out: denoising, harmonic inversion and the stop rule. No I/O."""

from spinstop.processing.linalg.denoise import cadzow
from spinstop.processing.linalg.inversion import hsvd
from spinstop.processing.linalg.line import Line
from spinstop.processing.linalg.prediction import lpsvd
from spinstop.processing.linalg.reconstruction import extend, fill_dead_time, pure_absorption, reject_band
from spinstop.processing.rule.acquisition import Acquisition
from spinstop.processing.rule.options import Options
from spinstop.processing.rule.pipeline import StopRule
from spinstop.processing.rule.verdict import Verdict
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
