"""The analysis of variable-angle correlation spectroscopy (VACSY)."""

from dataclasses import replace
from functools import cached_property
from math import pi
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spinstop.processing.linalg.exponentials import duals, rate_penalty, without_lines
from spinstop.processing.linalg.reconstruction import frequencies
from spinstop.processing.rule.bands import Bands
from spinstop.processing.rule.findings import FailedCheck, Findings, Quantity
from spinstop.processing.rule.passes.analysis import PassAnalysis, PassEstimator
from spinstop.processing.rule.passes.row_checks import phase_noise
from spinstop.processing.rule.passes.search import SearchResult, evidence_of
from spinstop.processing.twod.envelope import SHAPE_ERROR, START_LOST, Envelopes, choose_envelopes, joined
from spinstop.processing.twod.fourier import FourierAxis, phase_turns
from spinstop.processing.twod.lines import dead_time_gain, decay_rates, in_hz, refine_and_merge, shared_lines
from spinstop.processing.twod.models import Site, TwoDOptions, VacsyAcquisition, VacsyResults
from spinstop.processing.twod.spectra import (
    VIEW_SIZES,
    Spectra,
    check_rank,
    contour_view,
    gap_view,
    noise_density,
)
from spinstop.processing.twod.tensors import fit_tensor, powder_decay
from spinstop.processing.twod.vacsy import (
    MagicAngle,
    SliceAmplitudes,
    SliceGrid,
    SliceInterpolator,
    anisotropic_spectra,
    predict_each,
    predict_shared,
    slice_amplitudes,
)
from spinstop.processing.types import ComplexArray, RealArray, View

# The lines may leave this share of the signal's power, beyond so many times that of noise, which may be
# coloured.
_POOR_FIT, _NOISE_ALLOWANCE = 0.002, 5.0
_MISFIT = FailedCheck(
    "misfit",
    "the sites do not describe all of the signal at the magic angle",
    "Lines overlap or are badly shaped, so a tensor may be off by more than its error. Shim the magnet.",
)
_NO_PATTERN = FailedCheck(
    "not_a_powder_pattern",
    "a site's signal is not the powder pattern of one tensor",
    "The tensor may be off by more than its error. Check the list of angles and the spinning rate, let the "
    "field settle, and see whether two sites overlap.",
)
_COARSE = FailedCheck(
    "coarse_angles",
    "the angles lie too far apart for so large an anisotropy",
    "A tensor may be off by more than its error. Measure at more angles.",
)


class _FittedSite(NamedTuple):
    site: Site
    fits: bool
    """See `Tensor`."""


class _Details(NamedTuple):
    """What the view is drawn from."""

    slices: ComplexArray
    amplitudes: SliceAmplitudes
    poles: ComplexArray
    sites: dict[int, Site]
    """By the index of their pole."""


class VacsyAnalysis(PassAnalysis[_Details]):
    """F2 is the isotropic axis, along which windows and excluded bands lie, and F1 the anisotropic one."""

    _options: TwoDOptions

    def __init__(self, acquisition: VacsyAcquisition, options: TwoDOptions, bands: Bands) -> None:
        self._grid = SliceGrid(acquisition, options.t1_points)
        check_rank("t2_rank", options.t2_rank, acquisition.points, "points")
        super().__init__(acquisition, options, bands, [MagicAngle(self._grid)])
        slices, points = len(self._grid.steps), acquisition.points
        self._size = max(slices, min(4 * (slices - 1), VIEW_SIZES[0]))
        self._axis = FourierAxis(
            points, max(points, min(2 * points, VIEW_SIZES[1])), self._grid.dead_points, False
        )

    @cached_property
    def _slicer(self) -> SliceInterpolator:
        return SliceInterpolator(self._grid)

    def _interpret(self, search: SearchResult) -> tuple[Findings, _Details]:
        slices = self._slicer(search.average.mean)
        middle = slices[len(slices) // 2]
        poles = np.empty(0, complex)
        if search.detected:
            poles = refine_and_merge(
                middle[None], shared_lines(search, self._options.t2_rank), not self._options.t2_rank
            )
            if not self._options.t2_rank:
                poles = self._whole_lines(search, middle, poles)
            poles = poles[np.argsort(np.angle(poles))]
        amplitudes = slice_amplitudes(search.average, self._slicer, poles)
        whitened = middle / np.sqrt(self._noise(search, poles))
        envelopes = choose_envelopes(whitened[None], poles)
        failed = [_MISFIT] * (bool(len(poles)) and _is_misfit(whitened, envelopes))
        tried = {line: self._site(search, amplitudes, envelopes, line) for line in range(len(poles))}
        artefacts = np.array([self._is_artefact(each) for each in tried.values()], bool)
        certain = {line: each.site for line, each in tried.items() if each and not artefacts[line]}
        sites = {line: site for line, site in certain.items() if self._wanted(site.isotropic_hz)}
        outside = [site for line, site in certain.items() if line not in sites]
        if any(map(self._undersampled, sites.values())):
            failed.append(_COARSE)
        elif not failed and any(each and line in sites and not each.fits for line, each in tried.items()):
            failed.append(_NO_PATTERN)
        checks = [replace(check, withholds_goal=self._options.goal == "precision") for check in failed]
        if sites:
            # These two move the amplitudes, and hardly the tensors.
            checks += phase_noise(
                search.average, min(s.amplitude_se / s.amplitude for s in sites.values()), None
            )
            checks += [START_LOST] * envelopes.start_is_lost(self._grid.dead_points)
        findings = Findings(
            VacsyResults(sites=tuple(sites.values()), snr=self._snr(search, middle, poles, artefacts)),
            [
                self._detection(s.isotropic_hz, s.width_hz, s.amplitude, s.amplitude_se)
                for s in sites.values()
            ],
            [self._quantity(site, SHAPE_ERROR * bool(envelopes.degree)) for site in sites.values()],
            noun="site",
            outside_hz=[site.isotropic_hz for site in sorted(outside, key=lambda site: -site.amplitude)],
            checks=checks,
        )
        return findings, _Details(slices, amplitudes, poles, sites)

    def _view(self, search: SearchResult, details: _Details) -> View:
        slices, amplitudes, poles, sites = details
        contours = self._contours(search, slices, amplitudes, poles)
        return contours | self._powders(amplitudes, sites) | gap_view(search, self._acquisition.dwell_s)

    def _noise_density(self, mean: ComplexArray) -> RealArray:
        return noise_density(mean, self._grid.magic_row)

    def _whole_lines(self, search: SearchResult, middle: ComplexArray, poles: ComplexArray) -> ComplexArray:
        """One pole for each line that was split. The receiver's ringing is no part of a line beside it."""
        grid, noise = self._grid, self._noise(search, poles)
        whole = joined(middle[None], poles, grid.dead_points, noise)[0]
        if len(whole) == len(poles) or decay_rates(poles).max() < self._ringing_rate:
            return whole
        amplitudes = slice_amplitudes(search.average, self._slicer, poles)
        envelopes = Envelopes(poles, grid.points)
        apart = np.array(
            [self._is_artefact(self._site(search, amplitudes, envelopes, line)) for line in range(len(poles))]
        )
        lines = without_lines(middle, poles, apart)
        return np.append(joined(lines[None], poles[~apart], grid.dead_points, noise)[0], poles[apart])

    def _site(
        self, search: SearchResult, amplitudes: SliceAmplitudes, envelopes: Envelopes, line: int
    ) -> _FittedSite | None:
        """The site of one line, if that is certain and lies in no excluded band."""
        average, grid, poles = search.average, self._grid, envelopes.poles
        (isotropic_hz,), (width_hz,) = in_hz(poles[line : line + 1], self._acquisition.dwell_s)
        middle, gain = len(grid.steps) // 2, dead_time_gain(poles, grid.dead_points)[line] * average.scale
        filters = amplitudes.filters[..., line]
        values = amplitudes.values[:, line]

        def shares(weights: ComplexArray | RealArray) -> ComplexArray:
            return np.sum(average.deviations * self._slicer.back(filters * weights[:, None]), axis=-1)

        own = np.sum(np.abs(shares(1.0 * (grid.steps == 0)).sum(axis=1)) ** 2, keepdims=True)
        pooled = np.sum(np.abs(average.deviations @ filters[middle]) ** 2, axis=0).mean(keepdims=True)
        variance, freedom = average.variance(own, pooled, len(grid.scaling))
        threshold = search.threshold if self._wanted(isotropic_hz) else search.outside_threshold
        certain = evidence_of(np.abs(values[middle]) ** 2 / variance, freedom, 1)[0] > threshold
        if not (certain and gain and self._bands.allowed(isotropic_hz)):
            return None
        tensor = fit_tensor(values, amplitudes.variance[:, line], grid.steps.astype(float))
        to_hz = 1 / (2 * pi * grid.step_s)
        amplitude = abs(values[middle])
        error = np.sqrt(variance[0] / 2 * (1 + rate_penalty(poles[line], grid.points, grid.dead_points)))
        tensor_error = tensor.error(average.error(shares(tensor.sensitivity).real))
        if envelopes.degree:
            free = envelopes.amplitude_filters(grid.dead_points)[:, line]
            amplitude = abs(np.sum(average.mean * self._slicer.back(np.outer(grid.steps == 0, free))))
            error = np.sqrt(variance[0] / 2) * np.linalg.norm(free) / np.linalg.norm(filters[middle])
            tensor_error = np.hypot(tensor_error, SHAPE_ERROR * tensor.anisotropy)
            if amplitude < max(3 * error, 3 * SHAPE_ERROR * np.abs(amplitudes.centre).max()):
                return None
            error = np.hypot(error, SHAPE_ERROR * amplitude)
        site = Site(
            isotropic_hz=isotropic_hz,
            principal_hz=tuple(isotropic_hz + tensor.principal() * to_hz),
            amplitude=amplitude * gain,
            amplitude_se=error * gain,
            width_hz=width_hz,
            anisotropy_hz=tensor.anisotropy * to_hz,
            anisotropy_hz_se=tensor_error * to_hz,
            asymmetry=tensor.asymmetry,
        )
        return _FittedSite(site, tensor.fits)

    def _noise(self, search: SearchResult, poles: ComplexArray) -> float:
        """The variance of one point near these lines."""
        return search.average.noise_variance(duals(poles, self._grid.points))

    def _is_artefact(self, fitted: _FittedSite | None) -> bool:
        """Whether this is the receiver's offset or ringing. Both are the same at every angle."""
        if fitted is None:
            return False
        site, point_hz = fitted.site, self._bands.axis.resolution_hz
        if abs(site.anisotropy_hz) > max(site.width_hz, point_hz, 3 * site.anisotropy_hz_se):
            return False
        is_offset = max(abs(site.isotropic_hz), site.width_hz) < point_hz / 4
        return is_offset or site.width_hz > 2 * self._ringing_rate * self._hz_per_radian

    def _undersampled(self, site: Site) -> bool:
        """Whether neighbouring FIDs differ by half a turn before the line has decayed."""
        lasts_s = 1 / max(pi * site.width_hz, 1 / (self._grid.points * self._acquisition.dwell_s))
        return bool(np.diff(np.sort(self._grid.scaling)).max() * abs(site.anisotropy_hz) * lasts_s > 0.5)

    def _quantity(self, site: Site, systematic_error: float) -> Quantity:
        """The anisotropy or, for a site that has next to none, the amplitude."""
        place = self._bands.position(site.isotropic_hz)
        if abs(site.anisotropy_hz) > site.width_hz:
            error = site.anisotropy_hz_se / abs(site.anisotropy_hz)
            return Quantity(f"the anisotropy at {place}", error, systematic_error)
        return Quantity(f"the amplitude at {place}", site.amplitude_se / site.amplitude, systematic_error)

    def _snr(
        self, search: SearchResult, middle: ComplexArray, poles: ComplexArray, artefacts: NDArray[np.bool_]
    ) -> float:
        """The signal-to-noise ratio at the magic angle, in the windows and without the lines outside them."""
        if (unwanted := self._unwanted(poles) | artefacts).any():
            middle = without_lines(middle, poles, unwanted)
        spectrum = np.abs(self._axis.transform(middle)) * self._searched(self._axis.omega)
        tallest = int(spectrum.argmax())
        outputs = search.average.deviations @ self._axis.summing(slice(tallest, tallest + 1))
        return float(spectrum[tallest] / np.sqrt(np.sum(np.abs(outputs) ** 2, axis=0).mean() / 2 + 1e-24))

    def _contours(
        self, search: SearchResult, slices: ComplexArray, amplitudes: SliceAmplitudes, poles: ComplexArray
    ) -> View:
        grid, axis, scale = self._grid, self._axis, search.average.scale
        turn = phase_turns(axis.transform(slices[len(slices) // 2]))

        reach = int(amplitudes.reach().max(initial=0)) or len(slices) // 2 + 1

        def spectrum(signals: ComplexArray, along: FourierAxis = axis) -> RealArray:
            return anisotropic_spectra(along.transform(signals), self._size, reach) * scale

        predicted = plain = spectrum(slices * turn)
        if not len(poles):
            predicted = np.zeros_like(plain)
        elif self._options.form == "rows":
            rebuilt = predict_each(slices, grid, poles, reach, self._options.t2_rank)
            predicted = spectrum(rebuilt * turn, FourierAxis(grid.points, axis.size, 0.0, False))
        elif self._options.form != "fourier":
            predicted = predict_shared(amplitudes, poles, grid, (self._size, axis.size)) * scale
        deviations = search.average.deviations
        noise = np.std(spectrum(self._slicer(deviations[0]))) * len(deviations) ** 0.5
        f1_hz, f2_hz = frequencies(self._size, grid.step_s), frequencies(axis.size, self._acquisition.dwell_s)
        return contour_view(Spectra(f1_hz, f2_hz, predicted, plain, float(noise)))

    def _powders(self, amplitudes: SliceAmplitudes, sites: dict[int, Site]) -> View:
        grid = self._grid
        values, reach = amplitudes.patterns()[:, list(sites)], amplitudes.reach()[list(sites)]
        decays = np.zeros_like(values)
        for column, site in enumerate(sites.values()):
            decays[:, column] = powder_decay(
                2 * pi * site.anisotropy_hz * grid.step_s, site.asymmetry, grid.steps.astype(float)
            )
        sizes = np.array([site.amplitude for site in sites.values()])
        return {
            "powder": anisotropic_spectra(values * sizes, self._size, reach).T,
            "powder_fit": anisotropic_spectra(decays * sizes, self._size, reach).T,
        }


def _is_misfit(signal: ComplexArray, envelopes: Envelopes) -> bool:
    """Whether these lines leave much of a signal whose noise has variance 1."""
    residual = signal - signal @ envelopes.duals() @ envelopes.basis()
    left, whole = np.linalg.norm(residual) ** 2, np.linalg.norm(signal) ** 2
    return bool(left > _NOISE_ALLOWANCE * len(signal) + _POOR_FIT * whole)


class VacsyEstimator(PassEstimator):
    """Its view has the keys of `contour_view` and `gap_view`, and the average `fid`.

    It also has each site's pattern, `powder`, and that of its tensor, `powder_fit`, as [sites, F1].
    """

    analysis = VacsyAnalysis
