"""The simulated echo train of one compound, in the forms that the fit needs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spinstop.processing.cpmg.models import SpinGroup, SpinSystem
from spinstop.processing.types import RealArray

ALCOHOLS = ("ethanol", "2-propanol", "1,2-propanediol")
SINGLET = SpinSystem(name="singlet", groups=(SpinGroup(name="H", shift_ppm=4.7),))

QUICK_STATES = 128
"""A system up to this size is simulated with perfect pulses in a few milliseconds."""

PATTERN_ERROR = 0.003
"""The share of a compound's signal to which its simulated pattern is good. It enters every concentration."""

FLIP_ERRORS = np.concatenate([np.arange(0, 12) * 0.01, np.arange(6, 16) * 0.02])
"""The fractional errors of the flip angle at which a pattern is simulated."""

CHANGE_FLIP_ERRORS = np.array([0, 0.025, 0.05, 0.075, 0.1, 0.14, 0.2])
"""The fewer flip errors at which a pattern is also simulated with other couplings and shifts."""

REACH = 2.5
"""The standard deviations by which the fit may move the couplings and the shifts."""

ORDERS = np.arange(24).reshape(-1, 2).T
"""The orders n of a Fourier series in θ, the angle through which water precesses in half a spacing. Half a
turn leaves a pattern as it is and turns over the signal from z, so one has even orders and the other odd."""


@dataclass(frozen=True)
class Pattern:
    """A compound's echo tops with no relaxation. Nothing is simulated until it is called for."""

    system: SpinSystem
    ideal: Callable[[], RealArray]
    """[echoes], with perfect pulses."""
    imperfect: Callable[[], RealArray] | None
    """[FLIP_ERRORS, 2, series, echoes], or None where that would take too long.

    It holds the pattern, and what is added by magnetisation along z as large as the flip error. A series is
    the terms in cos nθ for its `ORDERS`, then those in sin nθ. The pattern's first is that of a wide line."""
    folded: Callable[[], float]
    """The share of its signal that is folded into the J-spectrum from outside."""
    change: Callable[[int], RealArray] | None = None
    """For an index of `CHANGE_FLIP_ERRORS`: how the pattern of a wide line changes with the couplings and the
    shifts. It is a Chebyshev series [coupling, shift, echoes] over ±`REACH` standard deviations of each. It
    is None for a system that is too large, or that is known exactly."""
