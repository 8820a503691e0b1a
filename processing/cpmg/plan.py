"""The choice of echo spacing, train length and repetition time, by the Cramér–Rao bound on concentration."""

from collections.abc import Iterator
from math import ceil, expm1
from typing import Annotated

import numpy as np
from pydantic import Field

from spinstop.processing.cpmg.basis_set import FEWEST_MODULATED_ECHOES, is_modulated
from spinstop.processing.cpmg.candidates import check_precision
from spinstop.processing.cpmg.checks import MOST_UNRECOVERED
from spinstop.processing.cpmg.composition import all_moles
from spinstop.processing.cpmg.density_matrix import Sequence, folded_share
from spinstop.processing.cpmg.fit import WATER_PRIOR, water_decays
from spinstop.processing.cpmg.models import MAX_COMPOUNDS, SpinSystem, WaterDecay
from spinstop.processing.cpmg.pattern import PATTERN_ERROR, SINGLET
from spinstop.processing.cpmg.response import recovery
from spinstop.processing.cpmg.spins import sensitivities
from spinstop.processing.types import Model, RealArray, SettingError

# The spacings that are tried: steps of 5 ms over the usual range.
_SPACINGS = 37
# A run is judged after each block of this many transients.
_BLOCK = 8
# Folding of more than this share of a signal is warned of.
_FOLDING = 0.02
# The lengths of train that are tried, in units of the longest T2, and the waits after it, in units of the
# longest T1. With no T1 given, the wait is that many times the longest T2.
_LENGTHS, _WAITS, _FULL_WAIT = (2, 3, 4.5, np.inf), (1.5, 2, 2.5, 3, 4, 5), 5
# A run's variance over the bound, as it also allows for rivals and for the shape of χ². `benchmarks.cpmg`
# compares the plan with runs.
_RUN_FACTORS = {"single": 1.0, "any": 1.65}
_MOST_TRANSIENTS = 1e15

_Seconds = Annotated[float, Field(ge=1e-5, le=1e4)]


class Expected(Model):
    """A compound as it is expected to be found."""

    system: SpinSystem
    mole_fraction: float = Field(ge=1e-9, le=1)
    t2_s: _Seconds


class Question(Model):
    """The sample and the instrument. The solvent is H2O."""

    compounds: tuple[Expected, ...] = Field(min_length=1, max_length=MAX_COMPOUNDS)
    singlet_t2_s: _Seconds
    spectrometer_mhz: float = Field(ge=1e-6, le=1e7)
    echoes: int = Field(ge=24, le=8192)
    first_echo_s: float = Field(ge=0, le=1e4)
    repetition_s: float | None = Field(default=None, gt=0, le=86_400)
    """With None, the plan chooses it and the length of the train."""
    spacings_s: tuple[_Seconds, _Seconds]
    echo_snr: float = Field(ge=1e-6, le=1e12)
    """The whole signal at time zero over the noise of one echo's top, in one fully relaxed transient."""
    precision: float = Field(gt=0, lt=1)
    water_decay: WaterDecay = "single"
    water_t1_s: _Seconds | None = None
    compound_t1_s: _Seconds | None = None


class Choice(Model):
    """What one echo spacing gives."""

    echo_spacing_s: float
    echoes: int
    repetition_s: float
    errors: dict[str, float]
    """Each compound's relative error from the planned transients, times the root of their number."""
    transients: int
    time_s: float
    folded: float
    """The largest share of any compound's signal that is folded into the J-spectrum."""


class Plan(Model):
    """The quickest choice, and the others that were tried."""

    best: Choice
    choices: tuple[Choice, ...]
    """By rising spacing. Those at which a compound shows no J-modulation are left out."""
    warnings: tuple[str, ...]


def make_plan(question: Question) -> Plan:
    """The settings with which the worst-known compound reaches the precision soonest.

    Raises:
        SettingError: The question has no answer in the range of spacings.
    """
    check_precision(question.precision)
    if sum(each.mole_fraction for each in question.compounds) > 1:
        raise SettingError("mole_fraction", "the compounds add up to more than 1")
    if (question.water_t1_s is None) != (question.compound_t1_s is None):
        raise SettingError("water_t1_s", "give the T1 of both the water and the compounds, or of neither")
    grid = sorted({float(f"{spacing:.3g}") for spacing in np.linspace(*question.spacings_s, _SPACINGS)})
    choices = [min(each, key=_cost) for spacing in grid if (each := list(_choices(question, spacing)))]
    if not choices:
        raise SettingError(
            "spacings",
            f"from {grid[0]:g} to {grid[-1]:g} s a compound shows no J-modulation, fewer than "
            f"{FEWEST_MODULATED_ECHOES} echoes fit in the repetition time, or the precision is out of reach",
        )
    best = min(choices, key=_cost)
    warnings = []
    if best.folded > _FOLDING:
        warnings.append(_folding(best, choices))
    if len(choices) > 1 and best.echo_spacing_s in (grid[0], grid[-1]):
        warnings.append("The best spacing is at the edge of those tried: a better one may lie beyond it.")
    wait_s = best.repetition_s - best.echoes * best.echo_spacing_s
    if not question.water_t1_s and np.exp(-wait_s / _longest_t2(question)) > MOST_UNRECOVERED:
        warnings.append(
            "Little time is left after the train. Spins that have not recovered bias the concentrations."
        )
    return Plan(best=best, choices=tuple(choices), warnings=tuple(warnings))


def _cost(choice: Choice) -> tuple[float, float]:
    """The time that a choice takes. Among equal times, the smaller error wins."""
    return choice.time_s, max(choice.errors.values())


def _longest_t2(question: Question) -> float:
    return max(question.singlet_t2_s, *(each.t2_s for each in question.compounds))


def _folding(best: Choice, choices: list[Choice]) -> str:
    text = (
        f"{100 * best.folded:.0f} % of a compound's signal lies outside ±{0.5 / best.echo_spacing_s:.3g} Hz "
        "and is folded into the J-spectrum. The fit allows for that, but lines are not where they belong."
    )
    if clear := [choice for choice in choices if choice.folded <= _FOLDING]:
        other = min(clear, key=_cost)
        text += f" {1e3 * other.echo_spacing_s:g} ms avoids it, and takes {other.transients:,} transients."
    return text


def _timings(question: Question, spacing_s: float) -> set[tuple[int, float]]:
    """The numbers of echoes and the repetition times that are worth trying."""
    if question.repetition_s is not None:
        fitting = int((question.repetition_s - question.first_echo_s) / spacing_s)
        return {(min(question.echoes, fitting), question.repetition_s)}
    t2_s, t1_s = _longest_t2(question), max(question.water_t1_s or 0, question.compound_t1_s or 0)
    counts = np.clip(np.array(_LENGTHS) * t2_s / spacing_s, FEWEST_MODULATED_ECHOES, question.echoes)
    return {
        (int(echoes), ceil(10 * (question.first_echo_s + int(echoes) * spacing_s + wait_s)) / 10)
        for echoes in counts
        for wait_s in ([t1_s * each for each in _WAITS] if t1_s else [t2_s * _FULL_WAIT])
    }


def _choices(question: Question, spacing_s: float) -> Iterator[Choice]:
    timings = sorted(_timings(question, spacing_s))
    if timings[-1][0] < FEWEST_MODULATED_ECHOES:
        return
    systems, mhz = [each.system for each in question.compounds], question.spectrometer_mhz
    sequence = Sequence(spacing_s, question.first_echo_s, timings[-1][0])
    patterns = np.stack([sensitivities(system, mhz, sequence) for system in (SINGLET, *systems)])
    folded = max(folded_share(system, mhz, spacing_s) for system in systems)
    for echoes, repetition_s in timings:
        if not all(is_modulated(pattern[0, :echoes]) for pattern in patterns[1:]):
            continue
        times = question.first_echo_s + spacing_s * np.arange(echoes)
        bound = _Bound(question, patterns[..., :echoes], times, repetition_s - times[-1])
        if (needed := bound.transients(question.precision)) is None:
            continue
        transients = _BLOCK * ceil(needed / _BLOCK)
        errors = bound.errors(transients) * np.sqrt(transients)
        yield Choice(
            echo_spacing_s=spacing_s,
            echoes=echoes,
            repetition_s=repetition_s,
            errors={system.name: error for system, error in zip(systems, errors.tolist(), strict=True)},
            transients=transients,
            time_s=transients * repetition_s,
            folded=folded,
        )


class _Bound:
    """The Cramér–Rao bounds √(gᵀ·(n·JᵀJ / σ² + P)⁻¹·g) on the ln of each mole fraction, after n transients.

    J holds the train's derivatives by all that a run fits: every amplitude and decay rate, the flip variance,
    the couplings and the shifts, and a free water decay if there is one. P holds their priors, and g is the
    gradient of ln(mole fraction).

    Args:
        question: The sample and the instrument.
        patterns: The `sensitivities` of the singlet and of each compound.
        times: Seconds from the excitation to each echo.
        wait_s: The time from the last echo to the next excitation.
    """

    def __init__(self, question: Question, patterns: RealArray, times: RealArray, wait_s: float) -> None:
        systems, count = [each.system for each in question.compounds], len(patterns)
        fractions = np.array([each.mole_fraction for each in question.compounds])
        singlet = 2 * (1 - fractions.sum()) + fractions @ [system.exchanging_protons for system in systems]
        amplitudes = np.array([singlet, *fractions * [system.protons for system in systems]])
        t2_s = np.array([question.singlet_t2_s, *(each.t2_s for each in question.compounds)])[:, None]
        recovered, self._floor = np.ones((count, 1)), PATTERN_ERROR
        if question.water_t1_s and question.compound_t1_s:
            recovered *= -expm1(-wait_s / question.compound_t1_s)
            recovered[0] = -expm1(-wait_s / question.water_t1_s)
            error = recovery(wait_s, question.water_t1_s, question.compound_t1_s).relative_error
            self._floor = float(np.hypot(PATTERN_ERROR, error))
        terms = patterns * (recovered * np.exp(-times / t2_s))[:, None]
        signals = terms * amplitudes[:, None, None]
        free = np.vstack([terms[:, 0], signals[:, 0] * times / t2_s, signals[:, 3].sum(axis=0)])
        # The terms with a prior are scaled to one standard deviation of it.
        prior = WATER_PRIOR * amplitudes.sum()
        water = water_decays(times)[: None if question.water_decay == "any" else 0] * prior * recovered[0]
        jacobian = np.vstack([free, *signals[1:, 1:3], water]) * question.echo_snr / amplitudes.sum()
        _, per_singlet, per_compound = all_moles(systems, None)
        self._gradients = np.zeros((count - 1, len(jacobian)))
        self._gradients[:, :count] = np.eye(count)[1:] / amplitudes[1:, None] - [per_singlet, *per_compound]
        self._gradients[:, len(jacobian) - len(water) :] = -per_singlet * prior
        self._priors = np.diag(np.where(np.arange(len(jacobian)) < len(free), 1e-6, 1.0))
        self._root = np.linalg.qr(jacobian.T).R
        self._factor = _RUN_FACTORS[question.water_decay]

    def errors(self, transients: float) -> RealArray:
        """Each compound's relative error, without the part that transients do not lower."""
        root = np.linalg.qr(np.vstack([self._root * np.sqrt(transients), self._priors])).R
        return np.sqrt(self._factor) * np.linalg.norm(np.linalg.solve(root.T, self._gradients.T), axis=0)

    def transients(self, precision: float) -> float | None:
        """The transients after which every compound has this precision, or None if no number gives it."""
        from scipy.optimize import brentq

        def excess(log_transients: float) -> float:
            return float(np.log(np.hypot(self.errors(np.exp(log_transients)).max(), self._floor) / precision))

        if excess(most := np.log(_MOST_TRANSIENTS)) > 0:
            return None
        return 1.0 if excess(0.0) <= 0 else float(np.exp(brentq(excess, 0.0, most, xtol=1e-3)))
