"""The analysis of variable-angle correlation spectroscopy (VACSY)."""

from functools import cached_property
from math import pi

import numpy as np

from spinstop.processing.linalg.exponentials import rate_penalty
from spinstop.processing.linalg.reconstruction import frequencies
from spinstop.processing.rule.bands import Bands
from spinstop.processing.rule.findings import FailedCheck, Findings, Quantity
from spinstop.processing.twod.estimator import (
    VIEW_SIZES,
    Reading,
    Spectra,
    TwoDAnalysis,
    TwoDEstimator,
    contour_view,
)
from spinstop.processing.twod.fourier import Axis, phase_turns
from spinstop.processing.twod.lines import Look, growth, in_hz, settle, shared_lines, without_lines
from spinstop.processing.twod.models import Site, TwoDOptions, VacsyAcquisition, VacsyResults
from spinstop.processing.twod.search import evidence_of
from spinstop.processing.twod.tensors import fit_tensor, powder_decay
from spinstop.processing.twod.vacsy import (
    Amplitudes,
    Grid,
    MagicAngle,
    Slicer,
    anisotropic_spectra,
    predict_each,
    predict_shared,
    slice_amplitudes,
)
from spinstop.processing.types import ComplexArray, RealArray, View

_COARSE = FailedCheck(
    "coarse_angles",
    "the angles lie too far apart for so large an anisotropy",
    "A tensor may be off by more than its error. Measure at more angles.",
)


class VacsyAnalysis(TwoDAnalysis):
    """F2 is the isotropic axis, along which windows and excluded bands lie, and F1 the anisotropic one.

    Its view also has each site's pattern, `powder`, and that of its tensor, `powder_fit`, as [sites, F1].
    """

    def __init__(self, acquisition: VacsyAcquisition, options: TwoDOptions, bands: Bands) -> None:
        self._grid = Grid(acquisition, options.t1_points)
        super().__init__(acquisition, options, bands, [MagicAngle(self._grid)], self._grid.magic_row)
        slices, points = len(self._grid.steps), acquisition.points
        self._size = max(slices, min(4 * (slices - 1), VIEW_SIZES[0]))
        self._axis = Axis(points, max(points, min(2 * points, VIEW_SIZES[1])), self._grid.dead_points, False)

    @cached_property
    def _slicer(self) -> Slicer:
        return Slicer(self._grid)

    def _read(self, look: Look) -> Reading:
        slices = self._slicer(look.snapshot.mean)
        middle = slices[len(slices) // 2]
        poles = np.empty(0, complex)
        if look.detected:
            poles = settle(middle[None], shared_lines(look, self._options.t2_rank), not self._options.t2_rank)
            poles = poles[np.argsort(np.angle(poles))]
        amplitudes = slice_amplitudes(look.snapshot, self._slicer, poles)
        tried = {line: self._site(look, amplitudes, poles, line) for line in range(len(poles))}
        certain = {line: site for line, site in tried.items() if site}
        sites = {line: site for line, site in certain.items() if self._wanted(site.isotropic_hz)}
        outside = [site for line, site in certain.items() if line not in sites]
        findings = Findings(
            VacsyResults(sites=tuple(sites.values()), snr=self._snr(look, middle, poles)),
            [
                self._detection(s.isotropic_hz, s.width_hz, s.amplitude, s.amplitude_se)
                for s in sites.values()
            ],
            [self._quantity(site) for site in sites.values()],
            noun="site",
            outside_hz=[site.isotropic_hz for site in sorted(outside, key=lambda site: -site.amplitude)],
            checks=[_COARSE] * any(map(self._undersampled, sites.values())),
        )
        return Reading(
            findings,
            lambda: {**self._contours(look, slices, amplitudes, poles), **self._powders(amplitudes, sites)},
        )

    def _site(self, look: Look, amplitudes: Amplitudes, poles: ComplexArray, line: int) -> Site | None:
        """The site of one line, if that is certain and lies in no excluded band."""
        snapshot, grid = look.snapshot, self._grid
        (isotropic_hz,), (width_hz,) = in_hz(poles[line : line + 1], self._acquisition.dwell_s)
        middle, gain = len(grid.steps) // 2, growth(poles, grid.dead_points)[line] * snapshot.scale
        filters = amplitudes.filters[..., line]
        values = amplitudes.values[:, line]

        def shares(weights: ComplexArray | RealArray) -> ComplexArray:
            return np.sum(snapshot.deviations * self._slicer.back(filters * weights[:, None]), axis=-1)

        own = np.sum(np.abs(shares(1.0 * (grid.steps == 0)).sum(axis=1)) ** 2, keepdims=True)
        pooled = np.sum(np.abs(snapshot.deviations @ filters[middle]) ** 2, axis=0).mean(keepdims=True)
        variance, freedom = snapshot.variance(own, pooled, len(grid.scaling))
        threshold = look.threshold if self._wanted(isotropic_hz) else look.outside_threshold
        certain = evidence_of(np.abs(values[middle]) ** 2 / variance, freedom, 1)[0] > threshold
        if not (certain and gain and self._bands.allowed(isotropic_hz)):
            return None
        tensor = fit_tensor(values, amplitudes.variance[:, line], grid.steps.astype(float))
        to_hz = 1 / (2 * pi * grid.step_s)
        penalty = 1 + rate_penalty(poles[line], grid.points, grid.dead_points)
        return Site(
            isotropic_hz=isotropic_hz,
            principal_hz=tuple(isotropic_hz + tensor.principal() * to_hz),
            amplitude=abs(values[middle]) * gain,
            amplitude_se=np.sqrt(variance[0] / 2 * penalty) * gain,
            width_hz=width_hz,
            anisotropy_hz=tensor.anisotropy * to_hz,
            anisotropy_hz_se=tensor.error(snapshot.error(shares(tensor.sensitivity).real)) * to_hz,
            asymmetry=tensor.asymmetry,
        )

    def _undersampled(self, site: Site) -> bool:
        """Whether neighbouring FIDs differ by half a turn before the line has decayed."""
        lasts_s = 1 / max(pi * site.width_hz, 1 / (self._grid.points * self._acquisition.dwell_s))
        return bool(np.diff(np.sort(self._grid.scaling)).max() * abs(site.anisotropy_hz) * lasts_s > 0.5)

    def _quantity(self, site: Site) -> Quantity:
        """The anisotropy or, for a site that has next to none, the amplitude."""
        place = self._bands.position(site.isotropic_hz)
        if abs(site.anisotropy_hz) > site.width_hz:
            return Quantity(f"the anisotropy at {place}", site.anisotropy_hz_se / abs(site.anisotropy_hz))
        return Quantity(f"the amplitude at {place}", site.amplitude_se / site.amplitude)

    def _snr(self, look: Look, middle: ComplexArray, poles: ComplexArray) -> float:
        """That of the spectrum at the magic angle, in the windows and without the lines outside them."""
        if (unwanted := self._unwanted(poles)).any():
            middle = without_lines(middle, poles, unwanted)
        spectrum = np.abs(self._axis.transform(middle)) * self._near(self._bands.searched, self._axis.omega)
        tallest = int(spectrum.argmax())
        outputs = look.snapshot.deviations @ self._axis.summing(slice(tallest, tallest + 1))
        return float(spectrum[tallest] / np.sqrt(np.sum(np.abs(outputs) ** 2, axis=0).mean() / 2 + 1e-24))

    def _contours(
        self, look: Look, slices: ComplexArray, amplitudes: Amplitudes, poles: ComplexArray
    ) -> View:
        grid, axis, scale = self._grid, self._axis, look.snapshot.scale
        turn = phase_turns(axis.transform(slices[len(slices) // 2]))

        reach = int(amplitudes.reach().max(initial=0)) or len(slices) // 2 + 1

        def spectrum(signals: ComplexArray, along: Axis = axis) -> RealArray:
            return anisotropic_spectra(along.transform(signals), self._size, reach) * scale

        predicted = plain = spectrum(slices * turn)
        if not len(poles):
            predicted = np.zeros_like(plain)
        elif self._options.form == "rows":
            rebuilt = predict_each(slices, grid, poles, reach, self._options.t2_rank)
            predicted = spectrum(rebuilt * turn, Axis(grid.points, axis.size, 0.0, False))
        elif self._options.form != "fourier":
            predicted = predict_shared(amplitudes, poles, grid, (self._size, axis.size)) * scale
        deviations = look.snapshot.deviations
        noise = np.std(spectrum(self._slicer(deviations[0]))) * len(deviations) ** 0.5
        f1_hz, f2_hz = frequencies(self._size, grid.step_s), frequencies(axis.size, self._acquisition.dwell_s)
        return contour_view(Spectra(f1_hz, f2_hz, predicted, plain, float(noise)))

    def _powders(self, amplitudes: Amplitudes, sites: dict[int, Site]) -> View:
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


class VacsyEstimator(TwoDEstimator):
    analysis = VacsyAnalysis
