"""The assumptions of a fit that the data can contradict, and the remarks that the user should see."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from spinstop.processing.cpmg.acquisition import CpmgAcquisition
from spinstop.processing.cpmg.average import Train
from spinstop.processing.cpmg.basis_set import FEWEST_MODULATED_ECHOES
from spinstop.processing.cpmg.detection import CompoundEvidence
from spinstop.processing.cpmg.fit import TrainFit
from spinstop.processing.cpmg.models import Compound, CpmgResults, Decay
from spinstop.processing.cpmg.noise import TrainNoise
from spinstop.processing.cpmg.response import recovery_time
from spinstop.processing.cpmg.search import MAX_DECAYS
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.wording import listed, percent

MOST_UNRECOVERED = 0.02
"""A warning is given where this share of a signal cannot have recovered, even with T1 as short as T2."""

# An offset or an alternation under this share of the signal is corrected without a word.
_NOTABLE_LEVEL = 0.005
# An offset is named from so many standard errors, which noise gives in under 1 of 100,000 analyses.
_OFFSET_SIGMAS = 4.5
# A phase that moves along the train by this many radians, rms, lowers the tops by half a per cent.
_NOTABLE_TURN = 0.1

NO_WATER = FailedCheck(
    "no_water", "there is hardly any water signal", "In D2O, mole fractions need `water_amplitude`."
)
WATER_DECAY = FailedCheck(
    "water_decay",
    "the water does not decay with one T2",
    "The concentrations now assume nothing about its decay, which takes more transients. "
    "`spinstop plan --water-decay any` finds the echo spacing that takes fewest.",
)


def misfit(noise: TrainNoise, has_candidates: bool) -> Iterator[FailedCheck]:
    """The check that the residual is no larger than the noise."""
    if noise.misfit.excess:
        question = "Is a compound missing, or the field or an echo time wrong? " * has_candidates
        yield FailedCheck(
            "misfit",
            f"the model does not fit: the residual has {noise.misfit.ratio:.3g} times the power of the noise",
            f"The error bars are widened, but the values may be biased. {question}"
            "Check that the gain and the field hold steady during the train.",
        )


def offset(fit: TrainFit) -> Iterator[FailedCheck]:
    """The check that the train decays to zero."""
    # An offset that is merely likely is in the model for the sake of the error bars.
    error = float(np.linalg.norm(fit.response[fit.layout.offset]))
    if abs(fit.offset) > max(_NOTABLE_LEVEL * np.abs(fit.model).max(), _OFFSET_SIGMAS * error):
        level = np.copysign(np.hypot(fit.offset, fit.floor_noise), fit.offset)
        yield FailedCheck(
            "receiver_offset",
            f"the train ends on a level of {level:.3g}",
            "It is left out of T2 and of the amplitudes. It is the receiver's offset, which a phase cycle "
            "removes, or protons whose T2 is longer than the train, which more echoes would show.",
        )


def echo_phase(train: Train, fit: TrainFit, noise: TrainNoise) -> Iterator[FailedCheck]:
    """The check that all echoes have one phase, so that the real part holds the whole signal."""
    signal = fit.spin_signal
    if len(signal) < FEWEST_MODULATED_ECHOES or not signal.any():
        return
    turning = signal * fit.problem.basis.times
    others = np.stack([signal, np.ones(len(signal))], axis=1)
    turning -= others @ np.linalg.lstsq(others, turning)[0]
    if (size := np.linalg.norm(turning)) < 1e-6 * np.linalg.norm(signal * fit.problem.basis.times):
        return
    found = abs(float(train.tops.imag @ turning)) / size
    if found > max(_NOTABLE_TURN * float(np.linalg.norm(signal)), 6 * noise.se(turning / size)):
        yield FailedCheck(
            "echo_phase",
            "the phase of the echoes turns along the train",
            "That shortens T2 and biases the amplitudes. Check the phase of the refocusing pulses, and that "
            "the transmitter and the receiver share one frequency.",
            withholds_goal=True,
        )


def recovery(results: CpmgResults, acquisition: CpmgAcquisition) -> Iterator[FailedCheck]:
    """The check that the spins have time to recover. T1 is no shorter than T2."""
    spins: list[Decay | Compound] = [*results.decays[:1], *results.compounds]
    longest_s = max((each.t2_s - 2 * (each.t2_s_se or 0) for each in spins if each.t2_s), default=0.0)
    wait_s = recovery_time(acquisition)
    if wait_s and longest_s > 0 and (lost := np.exp(-wait_s / longest_s)) > MOST_UNRECOVERED:
        yield FailedCheck(
            "short_repetition",
            f"the {wait_s:.3g} s after the train leave at least {percent(lost)} of a signal unrecovered",
            "That biases the concentrations. Lengthen the repetition time, give `water_t1_s` and "
            "`compound_t1_s`, or calibrate on a bottle of known strength.",
        )


def remarks(
    fit: TrainFit,
    noise: TrainNoise,
    seen: dict[int, CompoundEvidence],
    unassigned: Collection[int],
    is_modulated: bool,
) -> Iterator[str]:
    """Warnings that contradict no assumption. `unassigned` holds the rows that are fitted yet undetected."""
    basis, top = fit.problem.basis, np.abs(fit.model).max()
    names: Sequence[str] = ["", *(system.name for system in basis.systems)]
    for row, each in seen.items():
        for twin in each.twins:
            if row < twin and {row, twin} & set(fit.rows):
                yield (
                    f"The patterns of {names[row]} and {names[twin]} can hardly be told apart at this echo "
                    "spacing: see `spinstop plan`."
                )
    if unassigned:
        either = listed([names[row] for row in sorted(unassigned)], "or")
        yield f"Some J-modulation may be that of {either}: it cannot be assigned yet."
    if is_modulated and not basis.has_b1:
        yield "The pulses are taken as perfect: a spin system or the train is too large to fit B1."
    for row in sorted(set(fit.rows) - {0} - set(unassigned)):
        system = basis.systems[row - 1]
        if not basis.can_change(row) and (system.j_uncertainty or system.shift_uncertainty):
            yield f"The couplings and shifts of {names[row]} are taken as exact: it is too large to fit them."
    if not fit.problem.weights[0]:
        if fit.problem.tops[0] < fit.problem.tops[1]:
            outcome = "It is left out." if fit.problem.weights[1] else "Both are left out."
            yield f"The first echo is lower than the second, as imperfect pulses make it. {outcome}"
        else:
            yield "The first echo is too high, as after ringing or with a very short T2, and is left out."
    if fit.terms.alternation:
        alternation = (
            fit.values[fit.layout.alternation] @ fit.problem.alternations * (fit.problem.weights > 0)
        )
        if np.abs(alternation).max() > _NOTABLE_LEVEL * top:
            yield "The first echoes alternate, as after imperfect pulses. That is left out of T2."
    if fit.floor_noise and fit.spin_signal[-1] + fit.offset < 3 * fit.floor_noise:
        level = fit.floor_noise * np.sqrt(np.pi / 2)
        yield f"No top is negative, as in magnitude data. A noise floor of {level:.3g} is left out of T2."
    if fit.rows.count(0) == MAX_DECAYS and not is_modulated:
        yield "T2 may be a broad distribution: see the T2 distribution and its logarithmic mean."
    if not noise.from_scatter:
        yield "There are too few different scans to measure their scatter: errors come from the residual."
