"""The reduction of CPMG echo trains: average, fit, detect, judge."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import Any, cast

import numpy as np

from spinstop.processing.cpmg import spins
from spinstop.processing.cpmg.average import EchoAverage, Train
from spinstop.processing.cpmg.candidates import candidates, check_goal, check_train
from spinstop.processing.cpmg.cautions import cautions
from spinstop.processing.cpmg.detection import Sighting, sightings
from spinstop.processing.cpmg.dictionary import Dictionary
from spinstop.processing.cpmg.fit import Fit, Problem
from spinstop.processing.cpmg.goals import Goals
from spinstop.processing.cpmg.models import Compound, SpinSystem
from spinstop.processing.cpmg.modulation import j_lines, modulation_gap, signal_to_noise, train_view
from spinstop.processing.cpmg.noise import Noise, rough_level
from spinstop.processing.cpmg.pattern import SINGLET, CpmgBasis, Pattern, echo_times
from spinstop.processing.cpmg.quantities import Quantities
from spinstop.processing.cpmg.search import fit_all, keep_only, with_rivals
from spinstop.processing.cpmg.tuning import tune
from spinstop.processing.linalg.gap import Gap
from spinstop.processing.rule import evidence
from spinstop.processing.rule.acquisition import Acquisition
from spinstop.processing.rule.options import Options
from spinstop.processing.rule.reduction import Basis, Progress
from spinstop.processing.rule.screening import Screen, count_clipped
from spinstop.processing.rule.verdict import Results
from spinstop.processing.types import ComplexArray, View


@dataclass(frozen=True)
class _Look:
    fit: Fit
    noise: Noise
    gap: Gap
    mean: ComplexArray


class CpmgReduction:
    """Its view has `time_s`, `train` and `train_fit`; on `frequency_hz` the J-spectra `average`, `denoised`
    and `fit`, with `notched` and `notched_fit` lacking the central peak; `fid`, the mean echoes; and the
    keys for the noise and the gap that an FID's view has.
    """

    def __init__(self, acquisition: Acquisition, options: Options, basis: Basis | None) -> None:
        check_train(options, acquisition)
        simulate = cast(CpmgBasis, basis or spins.basis)
        self._acquisition, self._options = acquisition, options
        self._simulate: Callable[[SpinSystem], Pattern] = lambda system: simulate(system, acquisition)
        self._candidates, self._wanted = candidates(options, acquisition, simulate)
        check_goal(options, plain=not self._candidates)
        names = [pattern.system.name for pattern in self._candidates]
        self._named = [names.index(name) + 1 for name in self._wanted]
        self._average = EchoAverage(acquisition, options.align)
        self._screen = Screen()
        self._goals = Goals(options, self._wanted, plain=not self._candidates)
        self._rejected = self._clipped = self._looked_at = 0
        self._look: _Look | None = None

    @cached_property
    def _dictionary(self) -> Dictionary:
        return Dictionary(self._simulate(SINGLET), self._candidates, echo_times(self._acquisition))

    def add(self, block: ComplexArray) -> None:
        kept = block[self._screen.keep(block)] if self._options.reject_spoiled else block
        self._rejected += len(block) - len(kept)
        self._clipped += count_clipped(block, self._acquisition.full_scale)
        self._average.add(kept)

    def assess(self, only_look: bool) -> tuple[Results, Progress]:
        known, count = self._dictionary, self._average.count
        if not count:
            return Results(rejected=self._rejected), Progress(False, "every scan was spoiled", 2.0, True)
        train = self._average.train()
        before, self._looked_at = None if only_look else self._looked_at, count

        def threshold(tests: int) -> float:
            return evidence.threshold(self._options.false_stop_rate, before, max(count, 2), lambda _: tests)

        needed = threshold(len(known.systems))
        fit, notes = fit_all(_problem(known, train)), []
        if tuned := tune(fit, self._simulate, lambda each: _noise(train, each).misfit.excess):
            fit, notes = tuned[0], [tuned[1]]
        noise = _noise(train, fit)
        seen, unexplained = sightings(fit, noise, needed), bool(noise.misfit.excess)
        detected = {row for row, each in seen.items() if each.evidence > needed and train.seen}
        # In a smaller fit, a named compound that is absent would take up the signal of one like it.
        among_all = Quantities(fit, noise, self._options.water_amplitude)
        absent = {row: among_all.compound(row, False) for row in self._named if row not in detected}
        fit, rivals = with_rivals(keep_only(fit, detected))
        noise = _noise(train, fit)
        gap = modulation_gap(fit, noise)
        self._look = _Look(fit, noise, gap, self._average.mean())

        quantities = Quantities(fit, noise, self._options.water_amplitude, rivals)
        counted = [seen[row] for row in self._named or seen]
        line_threshold = threshold(2 * len(train.tops))
        results = Results(
            **self._composition(quantities, seen, detected, absent, train.seen),
            **(_singlet(quantities) if train.seen and quantities.singlet_is_seen() else {}),
            b1_spread=sqrt(3 * max(fit.flip_variance, 0)) if known.has_b1 and detected else None,
            misfit=noise.misfit.ratio,
            snr=signal_to_noise(fit, noise),
            lines=j_lines(fit, noise, gap, line_threshold, self._options) if train.seen and seen else (),
            evidence=(min if self._wanted else max)((each.evidence for each in counted), default=0.0),
            evidence_threshold=needed,
            drift_hz=self._average.drift_hz,
            drift_deg=self._average.drift_deg,
            rejected=self._rejected,
            warnings=(*notes, *cautions(fit, noise, seen, detected), *self._remarks(quantities, detected)),
        )
        return results, self._goals.judge(results, count, gap.rank > 0, unexplained, only_look)

    def view(self) -> View:
        if (look := self._look) is None:
            return {}
        reference = np.array(self._options.reference_train)
        return {**train_view(look.fit, look.noise, look.gap, reference), "fid": look.mean}

    def _composition(
        self,
        found: Quantities,
        seen: dict[int, Sighting],
        detected: set[int],
        absent: dict[int, Compound],
        echo: bool,
    ) -> dict[str, Any]:
        if not echo:
            unknown = {"mole_fraction": 0.0, "mole_fraction_se": 1.0, "detected": False}
            return {"compounds": tuple(Compound(name=name, **unknown) for name in self._wanted)}
        unseen = {row: each.limit for row, each in seen.items() if row not in detected}
        hidden = max((unseen[row] for row in self._named or seen if row in unseen), default=np.inf)
        rows = [*self._named, *sorted(detected.difference(self._named))]
        return {
            "compounds": tuple(absent.get(row) or found.compound(row, True) for row in rows),
            "detection_limits": tuple(
                found.limit(row, size) for row, size in unseen.items() if size < np.inf
            ),
            "hidden_amplitude": hidden if hidden < np.inf else None,
        }

    def _remarks(self, found: Quantities, detected: set[int]) -> Iterator[str]:
        if self._clipped:
            yield f"The receiver clipped {self._clipped:,} scans, which biases the fit: lower its gain."
        if detected and self._options.water_amplitude is None and found.lacks_water():
            yield "There is hardly any water signal. In D2O, mole fractions need `water_amplitude`."


def _problem(known: Dictionary, train: Train) -> Problem:
    """A plain decay cannot rise: a first echo that is clearly under the second gets no weight."""
    tops, weights = train.tops.real, train.weights / rough_level(train)
    if not known.systems and (tops[1] - tops[0]) * weights[0] > 6:
        weights[0] = 0
    return Problem(known, tops, weights)


def _noise(train: Train, fit: Fit) -> Noise:
    return Noise(train, fit.residual * (fit.problem.weights > 0), len(fit.values), fit.modulated)


def _singlet(found: Quantities) -> dict[str, Any]:
    t2, error = found.mean_t2()
    return {
        "decays": found.decays(),
        "singlet_amplitude": found.singlet_amplitude,
        "t2_s": t2,
        "t2_s_se": error,
    }
