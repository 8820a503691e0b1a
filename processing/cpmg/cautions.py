"""What the user must be told about a fit."""

from collections.abc import Iterator

import numpy as np

from spinstop.processing.cpmg.detection import Sighting
from spinstop.processing.cpmg.fit import Fit
from spinstop.processing.cpmg.noise import Noise
from spinstop.processing.cpmg.search import MAX_DECAYS
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.wording import listed

_NOTABLE_LEVEL = 0.005


def misfit_check(fit: Fit, noise: Noise) -> FailedCheck | None:
    """The check that the residual is no larger than the noise."""
    if not noise.misfit.excess:
        return None
    question = (
        "Is a compound missing, or the field or an echo time wrong?"
        if fit.problem.dictionary.systems
        else "Is it more than three exponentials?"
    )
    return FailedCheck(
        "misfit",
        f"the model does not fit: the residual has {noise.misfit.ratio:.3g} times the power of the noise",
        f"The error bars are widened, but the values may be biased. {question}",
    )


def cautions(fit: Fit, noise: Noise, seen: dict[int, Sighting], detected: set[int]) -> Iterator[str]:
    """`detected` holds rows of the dictionary."""
    known = fit.problem.dictionary
    names = {row: system.name for row, system in enumerate(known.systems, 1)}
    for row, each in seen.items():
        for twin in each.twins:
            if row < twin and {row, twin} & set(fit.rows):
                yield (
                    f"The patterns of {names[row]} and {names[twin]} can hardly be told apart at this echo "
                    "spacing: see `spinstop plan`."
                )
    unsure = [names[row] for row in fit.rows if row and row not in detected]
    if unsure and not noise.misfit.excess:
        yield f"Some J-modulation may be that of {listed(unsure, 'or')}: it cannot be assigned yet."
    if names and not known.has_b1:
        yield "The pulses are taken as perfect: a spin system or the train is too large to fit B1."
    if not fit.problem.weights[0]:
        yield "The first echo is lower than the second, as imperfect pulses make it, and is left out."
    if fit.rows.count(0) == MAX_DECAYS:
        yield "T2 may be a broad distribution. The error bars hold only if there are just three exponentials."
    if abs(level := fit.baseline.sum()) > _NOTABLE_LEVEL * np.abs(fit.model).max():
        yield (
            f"The train ends on a level of {level:.3g}, which is left out of T2 and of the amplitudes. It is "
            "the receiver's offset, or protons whose T2 is longer than the train."
        )
    if not noise.from_scatter:
        yield "There are too few different scans to measure their scatter: errors come from the residual."
