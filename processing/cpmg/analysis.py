"""One analysis of an averaged train: fit, detect, hold against rivals, and quote."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import hypot, sqrt
from typing import Any

import numpy as np

from spinstop.processing.cpmg import checks, search
from spinstop.processing.cpmg.acquisition import CpmgAcquisition
from spinstop.processing.cpmg.average import Train
from spinstop.processing.cpmg.basis_set import BasisSet, basis_set
from spinstop.processing.cpmg.detection import CompoundEvidence, is_needed, is_promising, weigh_compounds
from spinstop.processing.cpmg.distribution import Distribution, t2_distribution
from spinstop.processing.cpmg.fit import FitProblem, TrainFit
from spinstop.processing.cpmg.models import Compound, CpmgOptions, CpmgResults, SpinSystem
from spinstop.processing.cpmg.noise import TrainNoise, rough_level
from spinstop.processing.cpmg.quantities import FitResults
from spinstop.processing.cpmg.response import response
from spinstop.processing.cpmg.rivals import Rival, is_likelier_than_fast_water, plain_rivals, with_rivals
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.options import Band
from spinstop.processing.types import RealArray

# Imperfect pulses are simulated at once for trains up to this length, which J-spectroscopy uses. For longer
# ones that takes seconds, and waits until a compound's pattern shows some promise.
_SHORT_TRAIN = 256
# A first echo that lies so many standard deviations under the second is left out of a plain decay. The
# same pulses make the second too high, so that goes too from a train of at least so many echoes.
_LOW_FIRST_ECHO, _MANY_ECHOES = 6.0, 16
# A decay whose second echo is under this share of its first is known from the first echo alone.
_LONE_ECHO = 0.15
# One channel's noise over the scatter of a magnitude: 1 under a strong signal, and 1.53 under none.
_MAGNITUDE_NOISE = 1.15


@dataclass(frozen=True)
class TrainRequest:
    """What a run is to find."""

    acquisition: CpmgAcquisition
    options: CpmgOptions
    candidates: tuple[SpinSystem, ...]
    named: tuple[int, ...]
    """The rows of the basis set that the user named. Row 1 is the first candidate."""
    excluded_hz: tuple[Band, ...] = ()
    """The bands of the J-spectrum in which modulation is no evidence of a compound."""


class TrainAnalysis:
    """Fits a train, and holds all that follows from the fit.

    Args:
        train: The averaged echo tops.
        request: The candidates and the options.
        threshold: The evidence that a compound needs.
    """

    def __init__(self, train: Train, request: TrainRequest, threshold: float) -> None:
        self._train, self._request = train, request
        self._skips_first_echo = False
        self.fit, self.seen, self.detected, known_rivals = self._detect(threshold)
        if _has_lone_first_echo(self.fit):
            self._skips_first_echo = True
            self.fit, self.seen, self.detected, known_rivals = self._detect(threshold)
        self.unassigned = set(self.fit.rows) - self.detected - {0}
        self.water_is_contradicted = False
        self._quoted, self._rivals = self._hold_against_rivals(known_rivals)
        bias = train.compression.likely_change(self._b1_spread or 0.0) if train.compression else None
        self.noise = self._noise(self.fit.residual, self.fit, bias)
        self._found = self._quantities(self.fit)
        self.has_singlet = train.seen and self._found.singlet_is_seen()
        self.distribution: Distribution | None = None
        if self.has_singlet and not any(self.fit.rows):
            self.distribution = t2_distribution(self.fit, self.noise)

    @property
    def is_explained(self) -> bool:
        """Whether the fit, or else a distribution of T2, leaves nothing but noise."""
        if self.noise.misfit.excess and self.distribution:
            return not self._noise(self.distribution.residual, self.fit).misfit.excess
        return not self.noise.misfit.excess

    def results(self) -> dict[str, Any]:
        """The fields of `CpmgResults` that follow from the fit."""
        named, seen = self._request.named, self.seen
        counted = (seen[row].evidence for row in named or seen)
        return {
            **self._composition(),
            **(self._singlet() if self.has_singlet else {}),
            "b1_spread": self._b1_spread,
            "misfit": self.noise.misfit.ratio,
            "evidence": (min if named else max)(counted, default=0.0),
        }

    def error_parts(self) -> dict[str, tuple[float, float]]:
        """For each detected compound's name, its `Quantity`'s `systematic_error` and `settled_error`."""
        found, systems = self._quantities(self._quoted), self._request.candidates
        return {
            systems[row - 1].name: (found.systematic_error(row), found.settled_error(row))
            for row in self.detected
        }

    def failed_checks(self, results: CpmgResults) -> Iterator[FailedCheck]:
        """The assumptions of the fit that the train contradicts."""
        options = self._request.options
        if not self._train.seen:
            return
        if compression := self._train.compression:
            yield from compression.failed(self._b1_spread or 0.0)
        if not self.is_explained:
            yield from checks.misfit(self.noise, bool(self._request.candidates))
        if self._needs_offset:
            yield from checks.offset(self.fit)
        yield from checks.echo_phase(self._train, self.fit, self.noise)
        if self.water_is_contradicted:
            yield checks.WATER_DECAY
        if self.detected and options.water_amplitude is None and self._found.lacks_water():
            yield checks.NO_WATER
        if self.detected and not (options.water_t1_s or options.calibration):
            yield from checks.recovery(results, self._request.acquisition)

    def remarks(self) -> Iterator[str]:
        """Warnings that contradict no assumption."""
        if not self._needs_offset:
            yield from (check.sentence for check in checks.offset(self.fit))
        yield from checks.remarks(self.fit, self.noise, self.seen, self.unassigned, any(self.fit.rows))

    @property
    def _b1_spread(self) -> float | None:
        """The half-width of a uniform spread of flip angles, where a compound's pattern shows it."""
        is_shown = self.fit.problem.basis.has_b1 and self.detected
        return sqrt(3 * max(self._quoted.flip_variance, 0)) if is_shown else None

    @property
    def _needs_offset(self) -> bool:
        """Whether an offset of the fit is beyond doubt. It may stand for the tail of a broad distribution."""
        return not self.distribution or self.distribution.has_offset

    def _detect(
        self, threshold: float
    ) -> tuple[TrainFit, dict[int, CompoundEvidence], set[int], list[TrainFit]]:
        """The fit of the compounds that are there, the evidence for each candidate, and the detected rows.

        The last item holds any rival in which a further T2 of the water stands in for unassigned compounds.
        """
        train, request = self._train, self._request
        is_short = len(train.tops) <= _SHORT_TRAIN
        simplest = search.from_grid(
            self._problem(basis_set(request.candidates, request.acquisition, is_short)), ()
        )
        if not (request.candidates and train.seen and is_promising(simplest)):
            fit = search.best_extended(simplest)
            return fit, weigh_compounds(fit, self._noise(fit.residual, fit), threshold), set(), []
        fit = search.fit_all(self._problem(basis_set(request.candidates, request.acquisition, True)))
        seen = weigh_compounds(fit, self._noise(fit.residual, fit), threshold)
        detected = {row for row, each in seen.items() if each.evidence > threshold}
        smaller = search.keep_only(fit, detected) if detected else search.best_extended(simplest)
        if set(smaller.rows) == set(fit.rows):
            return smaller, seen, detected, []
        if detected and is_likelier_than_fast_water(fit, smaller):
            return fit, seen, detected, [smaller]
        return fit if is_needed(fit, smaller) else smaller, seen, detected, []

    def _hold_against_rivals(self, known: list[TrainFit]) -> tuple[TrainFit, list[Rival]]:
        """The fit from which concentrations, or else T2, are quoted, and its rivals."""
        if not self.detected:
            self.fit, rivals = plain_rivals(self.fit)
            return self.fit, rivals
        self.fit, rivals = with_rivals(self.fit, free_water=False, known=known)
        is_asked = self._request.options.water_decay == "any"
        self.water_is_contradicted = self.fit.rows.count(0) > 1 and not is_asked
        if is_asked or self.water_is_contradicted:
            return with_rivals(self.fit, free_water=True)
        return self.fit, rivals

    def _problem(self, basis: BasisSet) -> FitProblem:
        train, level = self._train, rough_level(self._train)
        tops, weights = train.tops.real, train.weights / level
        # A plain decay cannot rise. Where B1 is simulated, the singlet's pattern holds the low first echo.
        is_low = not basis.has_b1 and (tops[1] - tops[0]) * weights[0] > _LOW_FIRST_ECHO
        if is_low or self._skips_first_echo:
            weights[0] = 0
        if is_low and len(tops) >= _MANY_ECHOES:
            weights[1] = 0
        magnitude_noise = _MAGNITUDE_NOISE * level * sqrt(train.scans) if train.is_magnitude else None
        return FitProblem(
            basis, tops, weights, magnitude_noise, self._request.excluded_hz, train.offset_error
        )

    def _noise(self, residual: RealArray, fit: TrainFit, bias: RealArray | None = None) -> TrainNoise:
        residual = residual * (fit.problem.weights > 0)
        return TrainNoise(self._train, residual, len(fit.values), fit.modulated, bias)

    def _quantities(self, fit: TrainFit) -> FitResults:
        request = self._request
        responses = [response(system, request.options, request.acquisition) for system in request.candidates]
        return FitResults(fit, self.noise, request.options.water_amplitude, responses)

    def _composition(self) -> dict[str, Any]:
        named, found = self._request.named, self._quantities(self._quoted)
        if not self._train.seen:
            names = [self._request.candidates[row - 1].name for row in named]
            unknown = {"mole_fraction": 0.0, "mole_fraction_se": 1.0, "detected": False}
            return {"compounds": tuple(Compound.model_validate({"name": name} | unknown) for name in names)}
        unseen = {row: each.limit for row, each in self.seen.items() if row not in self.detected}
        hidden = max((unseen[row] for row in named or self.seen if row in unseen), default=np.inf)
        quoted = [
            found.compound(row, self._rivals)
            if row in self.detected
            else (found.undetected(row, self.seen[row]), None)
            for row in (*named, *sorted(self.detected.difference(named)))
        ]
        water_decay = "any" if self._quoted.terms.free_water else "single"
        return {
            "compounds": tuple(compound for compound, _ in quoted),
            "rival": next((remark for _, remark in quoted if remark), None),
            "water_decay": water_decay if self.detected else None,
            "detection_limits": tuple(
                found.limit(row, size) for row, size in unseen.items() if size < np.inf
            ),
            "hidden_amplitude": hidden if hidden < np.inf else None,
        }

    def _singlet(self) -> dict[str, Any]:
        found, (t2_s, error) = self._found, self._found.mean_t2(() if self.detected else self._rivals)
        fields = {"decays": found.decays(), "singlet_amplitude": found.singlet_amplitude, "t2_s": t2_s}
        if spread := self.distribution:
            fields |= {"t2_log_mean_s": spread.log_mean_s, "t2_log_mean_s_se": spread.log_mean_s_se}
            # Several exponentials may only be standing in for a continuous distribution.
            if found.lasting.sum() > 1:
                error = hypot(error, t2_s - spread.log_mean_s)
        return fields | {"t2_s_se": error}


def _has_lone_first_echo(fit: TrainFit) -> bool:
    """Whether one of several plain decays describes only the first echo, as ringing or a leaked FID does."""
    singlets = fit.decays[np.array(fit.rows) == 0]
    is_lone = singlets[:, 1] < _LONE_ECHO * singlets[:, 0]
    return bool(fit.problem.weights[0] and is_lone.any() and not is_lone.all())
