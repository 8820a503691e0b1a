"""The analysis of CPMG echo trains: average, fit, and detect."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np

from spinstop.processing.cpmg import spins
from spinstop.processing.cpmg.acquisition import CpmgAcquisition, echo_times, is_evenly_spaced
from spinstop.processing.cpmg.average import EchoAverage, Train
from spinstop.processing.cpmg.candidates import candidates, check_goal, check_train
from spinstop.processing.cpmg.cautions import cautions, misfit_check
from spinstop.processing.cpmg.detection import Sighting, sightings
from spinstop.processing.cpmg.dictionary import Dictionary
from spinstop.processing.cpmg.fit import Fit, Problem
from spinstop.processing.cpmg.models import Compound, CpmgOptions, CpmgResults, SpinSystem
from spinstop.processing.cpmg.modulation import j_lines, modulation_gap, signal_to_noise, train_view
from spinstop.processing.cpmg.noise import Noise, rough_level
from spinstop.processing.cpmg.pattern import PATTERN_ERROR, SINGLET, Pattern
from spinstop.processing.cpmg.quantities import Quantities
from spinstop.processing.cpmg.search import fit_all, keep_only, with_rivals
from spinstop.processing.cpmg.tuning import tune
from spinstop.processing.linalg.gap import Gap
from spinstop.processing.rule.bands import Bands
from spinstop.processing.rule.evidence import ErrorBudget
from spinstop.processing.rule.findings import Detection, FailedCheck, Findings, Quantity
from spinstop.processing.rule.wording import listed
from spinstop.processing.types import ComplexArray, View


@dataclass(frozen=True)
class _Analysis:
    fit: Fit
    noise: Noise
    gap: Gap
    mean: ComplexArray


class CpmgEstimator:
    """Its view has `time_s`, `train` and `train_fit`; on `frequency_hz` the J-spectra `average`, `denoised`
    and `fit`, with `notched` and `notched_fit` lacking the central peak; `fid`, the mean echoes; and the
    keys for the noise and the gap that an FID's view has.
    """

    def __init__(self, acquisition: CpmgAcquisition) -> None:
        self._acquisition = acquisition
        self._latest: _Analysis | None = None

    def configure(self, options: CpmgOptions, bands: Bands) -> None:
        check_train(options, self._acquisition)
        patterns, wanted = candidates(options, self._acquisition, spins.basis)
        check_goal(options, plain=not patterns)
        self._options, self._bands, self._candidates, self._wanted = options, bands, patterns, wanted
        names = [pattern.system.name for pattern in patterns]
        self._named = [names.index(name) + 1 for name in wanted]
        vars(self).pop("_dictionary", None)

    def _simulate(self, system: SpinSystem) -> Pattern:
        return spins.basis(system, self._acquisition)

    @cached_property
    def _average(self) -> EchoAverage:
        return EchoAverage(self._acquisition, self._options.align)

    @cached_property
    def _dictionary(self) -> Dictionary:
        return Dictionary(self._simulate(SINGLET), self._candidates, echo_times(self._acquisition))

    def add(self, scans: ComplexArray) -> None:
        # The rule doubles the samples of a one-channel receiver, but an echo top has no mirror image.
        self._average.add(scans / 2 if self._acquisition.real_samples else scans)

    def estimate(self, budget: ErrorBudget) -> Findings:
        known, train = self._dictionary, self._average.train(budget.noise_factor)

        def threshold(tests: int) -> float:
            return budget.threshold(lambda _: tests)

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
        self._latest = _Analysis(fit, noise, gap, self._average.mean())

        quantities = Quantities(fit, noise, self._options.water_amplitude, rivals)
        counted = [seen[row] for row in self._named or seen]
        line_threshold = threshold(2 * len(train.tops))
        results = CpmgResults(
            **self._composition(quantities, seen, detected, absent, train.seen),
            **(_singlet(quantities) if train.seen and quantities.singlet_is_seen() else {}),
            b1_spread=sqrt(3 * max(fit.flip_variance, 0)) if known.has_b1 and detected else None,
            misfit=noise.misfit.ratio,
            snr=signal_to_noise(fit, noise, self._bands),
            lines=j_lines(fit, noise, gap, line_threshold, self._bands, self._options.estimator)
            if train.seen and seen
            else (),
            evidence=(min if self._wanted else max)((each.evidence for each in counted), default=0.0),
            evidence_threshold=needed,
            drift_hz=self._average.drift_hz,
            drift_deg=self._average.drift_deg,
        )
        checks = (misfit_check(fit, noise), self._water_check(quantities, detected))
        return replace(
            self._findings(results, gap.rank > 0, unexplained),
            checks=[check for check in checks if check],
            remarks=(*notes, *cautions(fit, noise, seen, detected)),
        )

    def _findings(self, results: CpmgResults, gap_is_open: bool, unexplained: bool) -> Findings:
        """What counts for the goal. `unexplained` says that all candidates together do not fit the train."""
        if results.t2_s is None and not any(each.detected for each in results.compounds):
            return Findings(results, lacking="no echo stands over the noise")
        if not self._candidates:
            assert results.t2_s is not None and results.t2_s_se is not None
            return Findings(
                results,
                [Detection(name=f"a plain decay, with a T2 of {results.t2_s:.3g} s")],
                [Quantity("T2", results.t2_s_se / results.t2_s)],
                agreement=lambda earlier, growth: [earlier is not None],
                snapshot=results.t2_s,
            )
        counted = [each for each in results.compounds if each.name in self._wanted or not self._wanted]
        names = [each.name for each in counted if each.detected]
        if not counted and unexplained and results.lines:
            names = ["an unknown compound"]
        detections = [Detection(name=f"the J-modulation of {name}") for name in names]
        lacking = None if names else "no J-modulation is seen yet"
        if missing := [each.name for each in counted if not each.detected]:
            lacking = f"there is no sign of {listed(missing, 'or')} yet"
        if names:
            detections += [Detection(line.frequency_hz, line.width_hz) for line in results.lines]
        sought = self._wanted or [limit.name for limit in results.detection_limits]
        return Findings(
            results,
            detections,
            [
                Quantity(each.name, each.mole_fraction_se / max(each.mole_fraction, 1e-12), PATTERN_ERROR)
                for each in counted
            ],
            lacking=lacking,
            sought=listed(sought, "or") if sought else None,
            open_gaps=lambda: [gap_is_open] * len(detections),
        )

    def view(self) -> View:
        if (latest := self._latest) is None:
            return {}
        reference = np.array(self._options.reference_train)
        if not is_evenly_spaced(self._acquisition):
            tops, times = latest.fit.problem.tops, echo_times(self._acquisition)
            return {"time_s": times, "train": tops, "train_fit": latest.fit.model, "fid": latest.mean}
        return {**train_view(latest.fit, latest.noise, latest.gap, reference), "fid": latest.mean}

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

    def _water_check(self, found: Quantities, detected: set[int]) -> FailedCheck | None:
        if detected and self._options.water_amplitude is None and found.lacks_water():
            advice = "In D2O, mole fractions need `water_amplitude`."
            return FailedCheck("no_water", "there is hardly any water signal", advice)
        return None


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
