"""The results that follow from a fit, each with the error that the noise and the priors give it."""

from collections.abc import Sequence
from math import hypot
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.processing.cpmg.basis_set import scale_factors
from spinstop.processing.cpmg.composition import abv_percent, all_moles
from spinstop.processing.cpmg.detection import CompoundEvidence
from spinstop.processing.cpmg.fit import TrainFit, profile_inflation
from spinstop.processing.cpmg.models import Compound, Decay, DetectionLimit
from spinstop.processing.cpmg.noise import TrainNoise
from spinstop.processing.cpmg.pattern import PATTERN_ERROR
from spinstop.processing.cpmg.response import Response
from spinstop.processing.cpmg.rivals import Rival, difference, with_free_water
from spinstop.processing.rule.wording import percent
from spinstop.processing.types import RealArray

# On a narrow line, what the first two pulses lose is known only to this many times the flip variance.
_NARROW_ERROR = 1.5
# With a free water decay, the priors and the filter's loss to chemical shifts lower a concentration by 0.1 to
# 0.8 of its error, as trains whose noise cancels show. The error is widened by this factor to hold that.
_FREE_WATER_FACTOR = 1.15
# An echo is taken as seen once the singlet's amplitude is so many standard errors above zero.
_SEEN_SIGMAS = 5.0
# The echoes take a few pulses to settle, which looks like a weak decay with a short T2. One under this share
# of the first echo that is fitted, with a T2 under this many echoes, is listed but left out of the mean T2.
_BRIEF_SHARE, _BRIEF_ECHOES = 0.05, 10


class FitResults:
    """Turns the parameters of a fit into concentrations and T2s.

    Args:
        fit: The model.
        noise: The noise of the train.
        water_amplitude: For samples in D2O, the signal of the same volume of H2O.
        responses: The correction for each compound of the basis set.
    """

    def __init__(
        self, fit: TrainFit, noise: TrainNoise, water_amplitude: float | None, responses: Sequence[Response]
    ) -> None:
        self._fit, self._noise, self._water_amplitude, self._responses = (
            fit,
            noise,
            water_amplitude,
            responses,
        )
        self._systems = fit.problem.basis.systems
        self._singlets = np.array(fit.rows) == 0
        # The gradients, in the parameters, of the singlet's amplitude and of the moles in the sample.
        self._of_singlet = np.zeros(len(fit.values))
        self._of_singlet[fit.layout.amplitudes], self._of_singlet[fit.layout.water] = self._singlets, 1
        constant, per_singlet, per_compound = all_moles(self._systems, water_amplitude)
        self._of_moles = per_singlet * self._of_singlet
        for term in np.flatnonzero(~self._singlets):
            self._of_moles[term] = per_compound[fit.rows[term] - 1] / responses[fit.rows[term] - 1].factor
        self._moles = constant + float(self._of_moles @ fit.values)
        self.singlet_amplitude = float(self._of_singlet @ fit.values)

    def compound(self, row: int, rivals: Sequence[Rival]) -> tuple[Compound, str | None]:
        """A detected compound, and a sentence on the rival that doubles its variance, if any does."""
        fit, system = self._fit, self._systems[row - 1]
        values, errors = self._estimates(row)
        own = (profile_inflation(fit, fit.rows.index(row)) * errors) ** 2
        variances, remark, most = own.copy(), None, own[0]
        for rival, chance in rivals:
            theirs, their_errors = self._of(rival)._estimates(row)
            added = chance * np.maximum((theirs - values) ** 2 + their_errors**2 - own, 0)
            variances += added
            if added[0] > most:
                most = added[0]
                remark = (
                    f"With {difference(fit, rival)}, {system.name} would be {percent(max(theirs[0], 0))}."
                )
        (fraction, amplitude, t2), (error, amplitude_se, t2_se) = values.tolist(), np.sqrt(variances).tolist()
        systematic = self.systematic_error(row) * fraction
        error = any_error = hypot(error, systematic)
        if not fit.terms.free_water:
            theirs, their_errors = self._of(with_free_water(fit))._estimates(row)
            any_error = max(hypot(theirs[0] - fraction, their_errors[0], systematic), error)
        return Compound(
            **self._fraction_fields(row, fraction, error),
            **self._scale_fields(row),
            amplitude=amplitude,
            amplitude_se=amplitude_se,
            t2_s=t2,
            t2_s_se=t2_se,
            mole_fraction_se_any_water=min(any_error, 1.0),
        ), remark

    def undetected(self, row: int, seen: CompoundEvidence) -> Compound:
        """A named compound that has not shown itself, from its modulation alone."""
        per_signal, error = self._per_signal(row), seen.amplitude_se
        fields = self._fraction_fields(
            row, seen.amplitude * per_signal, error * per_signal if per_signal else 1
        )
        amplitude_se = error if np.isfinite(error) else None
        return Compound(**fields, detected=False, amplitude=seen.amplitude, amplitude_se=amplitude_se)

    def limit(self, row: int, amplitude: float) -> DetectionLimit:
        """The detection limit of a compound that needs this amplitude to be seen."""
        fraction = min(amplitude * self._per_signal(row), 1.0) or 1.0
        return DetectionLimit(name=self._systems[row - 1].name, mole_fraction=fraction, amplitude=amplitude)

    def settled_error(self, row: int) -> float:
        """The relative error of a mole fraction, with no allowance for rivals or for the shape of χ²."""
        values, errors = self._estimates(row)
        return hypot(errors[0] / max(values[0], 1e-12), self.systematic_error(row))

    def systematic_error(self, row: int) -> float:
        """The relative error of a mole fraction that more transients do not lower."""
        fit, term = self._fit, self._fit.rows.index(row)
        by_response = 1 - self._of_moles[term] * fit.amplitudes[term] / self._moles if self._moles > 0 else 1
        narrow = fit.terms.narrow * _NARROW_ERROR * fit.flip_variance
        return hypot(PATTERN_ERROR, narrow, by_response * self._responses[row - 1].relative_error)

    def decays(self) -> tuple[Decay, ...]:
        """The plain decays, the strongest first."""
        found = []
        for term in np.flatnonzero(self._singlets).tolist():
            (t2, t2_se), amplitude = self._t2(term), float(self._fit.amplitudes[term])
            found.append(Decay(amplitude=amplitude, amplitude_se=self._se_of(term), t2_s=t2, t2_s_se=t2_se))
        return tuple(sorted(found, key=lambda decay: -decay.amplitude))

    def singlet_is_seen(self) -> bool:
        """Whether the singlet stands over the noise. A fast decay makes its sum at time zero unsure."""
        fit = self._fit
        mean = np.zeros(len(fit.values))
        mean[fit.layout.amplitudes] = self._singlets * fit.decays.mean(axis=1)
        mean[fit.layout.log_rates] = self._singlets * fit.signal_jacobian[fit.layout.log_rates].mean(axis=1)
        is_seen = mean[fit.layout.amplitudes] @ fit.amplitudes > _SEEN_SIGMAS * self._se(mean)
        if not is_seen and self._singlets.all():
            # A slow decay can trade places with an offset, while the fall of the train is beyond doubt.
            fall = (fit.spin_signal - fit.spin_signal.mean()) * (fit.problem.weights > 0)
            is_seen = fall @ fall > _SEEN_SIGMAS * self._noise.se(fall)
        return self.singlet_amplitude > 0 and bool(is_seen)

    @property
    def lasting(self) -> NDArray[np.bool_]:
        """For each term, whether it is a plain decay other than a small and brief one."""
        fit = self._fit
        is_brief = fit.rates * fit.problem.basis.spacing_s * _BRIEF_ECHOES > 1
        # At time zero a T2 of under one echo would multiply a small flaw of the first echo many times.
        at_first = fit.amplitudes * fit.decays[:, np.flatnonzero(fit.problem.weights)[0]] * self._singlets
        return self._singlets & ~(is_brief & (at_first < _BRIEF_SHARE * at_first.sum()))

    def mean_t2(self, rivals: Sequence[Rival] = ()) -> tuple[float, float]:
        """exp(Σ a·ln T2 / Σ a) over the lasting decays, and its error, which the rivals widen."""
        fit, gradient, lasting = self._fit, np.zeros(len(self._fit.values)), self.lasting
        total, logs = fit.amplitudes @ lasting, np.log(fit.rates)
        mean = float(fit.amplitudes * lasting @ logs / total)
        gradient[fit.layout.amplitudes] = (logs - mean) * lasting / total
        gradient[fit.layout.log_rates] = fit.amplitudes * lasting / total
        t2 = float(np.exp(-mean))
        variance = own = (t2 * self._se(gradient)) ** 2
        for rival, chance in rivals:
            theirs, their_error = self._of(rival).mean_t2()
            variance += chance * max((theirs - t2) ** 2 + their_error**2 - own, 0)
        return t2, variance**0.5

    def lacks_water(self) -> bool:
        """Whether the singlet holds little more than the compounds' own hydroxyl protons, as in D2O."""
        pairs = zip(self._fit.amplitudes, self._fit.rows, strict=True)
        moles = [(amplitude / self._systems[row - 1].protons, row) for amplitude, row in pairs if row]
        hydroxyls = sum(n * self._systems[row - 1].exchanging_protons for n, row in moles)
        return bool((self.singlet_amplitude - hydroxyls) / 2 < 0.5 * sum(n for n, _ in moles))

    def _of(self, other: TrainFit) -> "FitResults":
        return FitResults(other, self._noise, self._water_amplitude, self._responses)

    def _per_signal(self, row: int) -> float:
        """The mole fraction of a unit of this compound's signal, or 0 if the sample shows no moles."""
        protons = self._systems[row - 1].protons * self._responses[row - 1].factor
        return 1 / (protons * self._moles) if self._moles > 0 else 0.0

    def _fraction_fields(self, row: int, fraction: float, error: float) -> dict[str, Any]:
        name, fraction, error = self._systems[row - 1].name, min(max(fraction, 0.0), 1.0), min(error, 1.0)
        fields = {"name": name, "mole_fraction": fraction, "mole_fraction_se": error}
        if name.casefold() == "ethanol":
            low, high = max(fraction - 1e-6, 0.0), min(fraction + 1e-6, 1.0)
            slope = (abv_percent(high) - abv_percent(low)) / (high - low)
            fields |= {"abv_percent": abv_percent(fraction), "abv_percent_se": min(slope * error, 100.0)}
        return fields

    def _scale_fields(self, row: int) -> dict[str, Any]:
        fit, fields = self._fit, {}
        if row in fit.terms.changed:
            factors, uncertainties = scale_factors(self._systems[row - 1], fit.departures[row])
            start = fit.layout.departures.start + 2 * fit.terms.changed.index(row)
            for place, name in enumerate(("coupling_scale", "shift_scale")):
                fields[name] = float(factors[place])
                fields[f"{name}_se"] = float(uncertainties[place]) * self._se_of(start + place)
        return fields

    def _estimates(self, row: int) -> tuple[RealArray, RealArray]:
        """A compound's mole fraction, amplitude and T2, and their errors to first order."""
        term, per_signal = self._fit.rows.index(row), self._per_signal(row)
        amplitude, (t2, t2_se) = self._fit.amplitudes[term], self._t2(term)
        fraction, error = amplitude * per_signal, 1.0
        if per_signal:
            gradient = -fraction * self._of_moles / self._moles
            gradient[term] += per_signal
            error = self._se(gradient) * (_FREE_WATER_FACTOR if self._fit.terms.free_water else 1)
        return np.array([fraction, amplitude, t2]), np.array([error, self._se_of(term), t2_se])

    def _t2(self, term: int) -> tuple[float, float]:
        t2 = 1 / float(self._fit.rates[term])
        return t2, t2 * self._se_of(self._fit.layout.log_rates.start + term)

    def _se_of(self, index: int) -> float:
        return self._se(np.eye(1, len(self._fit.values), index)[0])

    def _se(self, gradient: RealArray) -> float:
        """The error of a function with this gradient in the parameters."""
        return hypot(self._noise.se(gradient @ self._fit.filters), *gradient @ self._fit.prior_response)
