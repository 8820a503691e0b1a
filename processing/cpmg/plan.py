"""The choice of echo spacing, by the Cramér–Rao bound on concentration."""

from math import ceil
from typing import Annotated

import numpy as np
from pydantic import Field

from spinstop.processing.cpmg.acquisition import CpmgAcquisition, echo_times
from spinstop.processing.cpmg.candidates import check_precision
from spinstop.processing.cpmg.composition import all_moles
from spinstop.processing.cpmg.dictionary import is_modulated
from spinstop.processing.cpmg.models import MAX_COMPOUNDS, SpinSystem
from spinstop.processing.cpmg.pattern import PATTERN_ERROR, CpmgBasis, Pattern
from spinstop.processing.types import Model, RealArray, SettingError

_SPACINGS = 37
_BLOCK = 8
_FOLDING = 0.02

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
    repetition_s: float = Field(gt=0, le=86_400)
    spacings_s: tuple[_Seconds, _Seconds]
    echo_snr: float = Field(ge=1e-6, le=1e12)
    """The whole signal at time zero over the noise of one echo's top, in one transient."""
    precision: float = Field(gt=0, lt=1)


class Choice(Model):
    """What one echo spacing gives."""

    echo_spacing_s: float
    echoes: int
    """As many as were asked for, or as fit in the repetition time."""
    errors: dict[str, float]
    """Each compound's least standard error over its mole fraction, from one transient."""
    transients: int
    time_s: float
    folded: float
    """The largest share of any compound's signal that is folded into the J-spectrum."""


class Plan(Model):
    best: Choice
    choices: tuple[Choice, ...]
    """By rising spacing. Those at which a compound shows no J-modulation are left out."""
    warnings: tuple[str, ...]


def make_plan(question: Question, basis: CpmgBasis) -> Plan:
    """The spacing at which the worst-known compound is known best. Raises `SettingError`."""
    check_precision(question.precision)
    if sum(each.mole_fraction for each in question.compounds) > 1:
        raise SettingError("mole_fraction", "the compounds add up to more than 1")
    grid = sorted({float(f"{spacing:.3g}") for spacing in np.linspace(*question.spacings_s, _SPACINGS)})
    choices = [choice for spacing in grid if (choice := _choice(question, spacing, basis))]
    if not choices:
        raise SettingError(
            "spacings",
            f"from {grid[0]:g} to {grid[-1]:g} s a compound shows no J-modulation, or fewer than 24 echoes "
            "fit in the repetition time",
        )
    best = min(choices, key=_worst)
    warnings = []
    if best.folded > _FOLDING:
        warnings.append(_folding(best, choices))
    if len(choices) > 1 and best.echo_spacing_s in (grid[0], grid[-1]):
        warnings.append("The best spacing is at the edge of those tried: a better one may lie beyond it.")
    if question.repetition_s - best.echoes * best.echo_spacing_s < 3 * question.singlet_t2_s:
        warnings.append(
            "Little time is left after the train. Spins that have not recovered bias the concentrations."
        )
    return Plan(best=best, choices=tuple(choices), warnings=tuple(warnings))


def _worst(choice: Choice) -> float:
    return max(choice.errors.values())


def _folding(best: Choice, choices: list[Choice]) -> str:
    text = (
        f"{100 * best.folded:.0f} % of a compound's signal lies outside ±{0.5 / best.echo_spacing_s:.3g} Hz "
        "and is folded into the J-spectrum. The fit allows for that, but lines are not where they belong."
    )
    if clear := [choice for choice in choices if choice.folded <= _FOLDING]:
        other = min(clear, key=_worst)
        text += f" {1e3 * other.echo_spacing_s:g} ms avoids it, and takes {other.transients:,} transients."
    return text


def _choice(question: Question, spacing_s: float, basis: CpmgBasis) -> Choice | None:
    echoes = min(question.echoes, int((question.repetition_s - question.first_echo_s) / spacing_s))
    if echoes < 1:
        return None
    acquisition = CpmgAcquisition(
        kind="cpmg",
        shape=(echoes, 1),
        dwell_s=spacing_s,
        spectrometer_mhz=question.spectrometer_mhz,
        echo_spacing_s=spacing_s,
        first_echo_s=question.first_echo_s,
    )
    patterns = [basis(each.system, acquisition) for each in question.compounds]
    if not all(is_modulated(pattern.ideal()) for pattern in patterns):
        return None
    errors = _bounds(question, patterns, echo_times(acquisition))
    needed = min(float(errors.max()) ** 2 / (question.precision**2 - PATTERN_ERROR**2), 1e15)
    transients = _BLOCK * ceil(needed / _BLOCK)
    return Choice(
        echo_spacing_s=spacing_s,
        echoes=echoes,
        errors={p.system.name: error for p, error in zip(patterns, errors.tolist(), strict=True)},
        transients=transients,
        time_s=transients * question.repetition_s,
        folded=max(pattern.folded() for pattern in patterns),
    )


def _bounds(question: Question, patterns: list[Pattern], times: RealArray) -> RealArray:
    """The Cramér–Rao bounds σ·√(gᵀ·(JᵀJ)⁻¹·g) on the ln of each mole fraction, from one transient.

    J holds the train's derivatives by every amplitude and every decay rate, the singlet's included, and g
    is the gradient of ln(mole fraction). The pulses are taken as perfect.
    """
    systems = [pattern.system for pattern in patterns]
    fractions = np.array([each.mole_fraction for each in question.compounds])
    singlet = 2 * (1 - fractions.sum()) + fractions @ [system.exchanging_protons for system in systems]
    amplitudes = np.array([singlet, *fractions * [system.protons for system in systems]])
    t2_s = np.array([question.singlet_t2_s, *(each.t2_s for each in question.compounds)])
    terms = np.stack([np.ones_like(times), *(p.ideal() for p in patterns)]) * np.exp(-times / t2_s[:, None])
    _, values, axes = np.linalg.svd(np.vstack([terms, terms * times / t2_s[:, None]]).T, full_matrices=False)

    _, per_singlet, per_compound = all_moles(systems, None)
    gradients = np.eye(len(terms))[1:] / amplitudes[1:, None] - [per_singlet, *per_compound]
    spread = gradients @ axes[:, : len(terms)].T / np.maximum(values, 1e-15)
    return np.linalg.norm(spread, axis=1) * amplitudes.sum() / question.echo_snr
