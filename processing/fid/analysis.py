"""One analysis of the average: its noise, its components and lines, and what could still be hiding."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from math import inf, log, pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid import noise as noises
from spinstop.processing.fid.artefacts import largest_line_under, ringing_rate
from spinstop.processing.fid.average import Average
from spinstop.processing.fid.background import with_blank
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.grouping import Group
from spinstop.processing.fid.kind import FidOptions
from spinstop.processing.fid.offset import Offset, offset_at_the_end
from spinstop.processing.fid.regions import Regions
from spinstop.processing.fid.search import Search, Thresholds
from spinstop.processing.fid.shape.band import Band as ShapeBand
from spinstop.processing.fid.shape.families import Families
from spinstop.processing.fid.shape.regrouping import regrouped
from spinstop.processing.fid.sorting import SortedComponents
from spinstop.processing.fid.tiles import TileSignals, tiles_with
from spinstop.processing.linalg.inversion import hsvd_poles
from spinstop.processing.linalg.prediction import lpsvd_fit
from spinstop.processing.rule.evidence import ErrorBudget, power_ratio, ratio_evidence
from spinstop.processing.rule.findings import Candidate
from spinstop.processing.rule.options import Band
from spinstop.processing.types import ComplexArray

_INVERSIONS: dict[str, Callable[[ComplexArray, int], ComplexArray]] = {
    "hsvd": hsvd_poles,
    "lpsvd": lambda signal, rank: lpsvd_fit(signal, rank, refine=False).poles,
}
# The share of a line's amplitude that the nearest filter sees, at worst.
_SCALLOP = 0.96
_MOST = 0.98
# The search is made again if the lines that it found lower the noise by this factor anywhere.
_NOISE_CHANGE = 2.0
# The components of a line and an offset take from one another if the two overlap by this much.
_AT_THE_CARRIER = 0.02


class DetectionLimit(NamedTuple):
    rate: float
    amplitude: float
    """Over all but the noisiest 2 % of the searched band."""
    worst_amplitude: float
    worst_omega: float


class Start(NamedTuple):
    """All that an analysis takes from the one before it."""

    model: ComponentModel
    measured: bool
    is_without_offset: bool = False
    """The components are those of an average from which the receiver's offset was subtracted."""


class InterimAnalysis:
    """The analysis of the average after one block. It starts from the components of an `earlier` one.

    `reference` is the `strongest_band` of a reference run, whose shape the lines may share.
    """

    def __init__(
        self,
        average: Average,
        regions: Regions,
        options: FidOptions,
        budget: ErrorBudget,
        earlier: Start | None,
        reference: ShapeBand | None = None,
    ) -> None:
        self.regions, self.options, self.budget, self.count = regions, options, budget, average.count
        self.measured: bool = noises.measured(average)
        """The noise comes from the scatter of the scans."""
        self._expected_rate = min((options.line_width_hz or 0.0) / (2 * regions.hz_per_radian), pi)
        self.shared = 1.0
        """The noise in the average over what the scans' scatter shows, where that is clearly above 1."""
        # A line at the carrier would take up a part of the receiver's offset, which is then subtracted first.
        is_without_offset = bool(earlier and earlier.is_without_offset)
        self._take_apart(average, self._offset_in(average) if is_without_offset else None, earlier)
        if self.offset and not self.at_the_carrier(self.sorted.groups):
            self._take_apart(average, None, None)
        elif (
            not self.offset
            and self.at_the_carrier(self.sorted.groups)
            and (offset := self._offset_in(average)).is_evident
        ):
            self._take_apart(average, offset, None)
        fit = partial(
            Families,
            model=self.model,
            noise=self.noise,
            deviations=self.deviations() if self.sorted.groups else None,
            is_lorentzian=options.line_shape == "lorentzian",
            reference=reference,
            known={},
        )
        self.families = fit(self.sorted.groups)
        """The fit of all lines with their shapes."""
        self.groups = regrouped(self.families, self.sorted.groups, self.model, self.noise.weighting)
        """All lines, also those outside the windows."""
        if list(map(id, self.groups)) != list(map(id, self.sorted.groups)):
            self.families = fit(self.groups)
        self.wanted = regions.wanted(np.array([group.exponent.imag for group in self.groups]))
        self.lines = [group for group, wanted in zip(self.groups, self.wanted, strict=True) if wanted]

    def start(self) -> Start:
        """What the next analysis of this run takes from this one."""
        return Start(self.model, self.measured, bool(self.offset))

    def _take_apart(self, average: Average, offset: Offset | None, earlier: Start | None) -> None:
        """Finds and sorts the components of the average, less this offset."""
        self.offset, self.average = offset, average.less(offset.value) if offset else average
        self.spectrum: ComplexArray = fft.fft(self.average.mean)
        is_alike = earlier and (earlier.measured, earlier.is_without_offset) == (self.measured, bool(offset))
        self.model: ComponentModel = ComponentModel(
            self.spectrum, earlier.model if earlier and is_alike else None
        )
        if self.measured:
            self._search_by_scatter()
        else:
            self._search_by_spectrum()
        self.sorted = SortedComponents(self.model, self.noise, self.search, self._expected_rate)

    def at_the_carrier(self, groups: list[Group]) -> list[Group]:
        """Those that have a component which overlaps a constant."""
        overlaps = lorentzians.overlap(np.zeros(1, complex), self.model.exponents, self.model.points)[0]
        return [group for group in groups if overlaps[group.members].max() > _AT_THE_CARRIER]

    def _offset_in(self, average: Average) -> Offset:
        if self.measured:
            noise = noises.from_scans(average)
        else:
            noise = noises.from_spectrum(average, fft.fft(average.mean), has_lines=True)
        return offset_at_the_end(average.mean, noise.weighting[0] / len(average.mean))

    def _search_by_scatter(self) -> None:
        """Lines that have not been fitted yet can pass for shared noise, so that is measured again."""
        noise, shared = with_blank(noises.from_scans(self.average), self.budget), inf
        for _ in range(4):
            shared, before = noises.shared(noise, self.model.residual), shared
            if shared > 0.8 * before:
                break
            self.shared = shared
            self._search(noise.scaled(shared))
            if shared == 1:
                break

    def _search_by_spectrum(self) -> None:
        """Lines raise the floor around them, so it is measured again without them."""
        noise = noises.from_spectrum(self.average, self.model.residual, has_lines=True)
        for _ in range(8):
            self._search(with_blank(noise, self.budget))
            before, noise = noise, noises.from_spectrum(self.average, self.model.residual, has_lines=False)
            change = noise.bins / before.bins
            if change.min() > 1 / _NOISE_CHANGE and noise.typical < before.typical * _NOISE_CHANGE**0.25:
                break

    def _search(self, noise: noises.Noise) -> None:
        bank = self.average.bank
        noise = replace(noise, of_offset=self.offset.error**2) if self.offset else noise
        everywhere = [row.size for row in bank.rows]
        inside, outside = (
            self.budget.threshold(partial(bank.tests, counts), noise.samples)
            for counts in (self.regions.counts, everywhere)
        )
        self.noise, self.threshold = noise, inside
        thresholds = Thresholds(
            self.regions.cells, inside, outside, ringing_rate(bank.points, self._expected_rate)
        )
        self.search = Search(self.model, self.average, noise, thresholds, _INVERSIONS[self.options.estimator])
        self.search.run()

    @cached_property
    def tiles(self) -> TileSignals:
        """The sub-bands that hold the lines."""
        held = tiles_with(self.lines, self.regions.windows, self.model.points)
        return TileSignals(held, self.model, self.model.residual, self.noise.weighting)

    def strongest_band(self) -> ShapeBand | None:
        """The band of the strongest wanted line, from which another run can take its shape."""
        places = np.flatnonzero(self.wanted).tolist()
        return (
            self.families.band_of(max(places, key=lambda i: self.groups[i].strength)) if len(places) else None
        )

    def deviations(self) -> ComplexArray | None:
        """Those of the average, if there are enough scans for them."""
        return self.average.deviations() if self.count >= noises.FEWEST_SCANS else None

    def snr(self) -> float:
        """The tallest searched point, over the standard deviation of the real part of the noise.

        The receiver's offset and ringing are taken out first, and so are the wings of lines that lie outside
        the windows. Spurs are too, unless they are all that is listed.
        """
        model, found, spectrum = self.model, self.sorted, self.spectrum
        spurs = [spur for spur in found.spurs if self.lines or not self._is_wanted(spur)]
        unwanted = [group for group in (*self.groups, *found.misfit) if not self._is_wanted(group)] + spurs
        foreign = np.concatenate([found.offsets, found.ringing, *(group.members for group in unwanted)])
        if len(foreign):
            part = model.part(foreign)
            spectrum = spectrum - lorentzians.spectrum(part.exponents, part.amplitudes, model.points)
        tallest = np.abs(spectrum[self.regions.bins]).max(initial=0.0)
        return float(tallest / sqrt(self.noise.typical / 2))

    def _is_wanted(self, group: Group) -> bool:
        return bool(self.regions.wanted(np.array(group.exponent.imag)))

    def evidence(self) -> float:
        """That of the weakest line that the goal needs, or 0 while one of those is missing."""
        if len(self.lines) < self.options.min_lines or not all(map(self.lines_in, self.regions.windows)):
            return 0.0
        each = np.array([self.search.evidence[group.members].max() for group in self.lines])
        needed = [np.sort(each)[-self.options.min_lines]]
        return float(min(needed + [each[self.lines_in(band)].max() for band in self.regions.windows]))

    def lines_in(self, band: Band) -> list[int]:
        return [place for place, group in enumerate(self.lines) if band[0] <= group.exponent.imag <= band[1]]

    def best_candidate(self, window_hz: Band | None, place: int) -> Candidate:
        """The `place`-th best filter under the threshold, in one window or, with None, in all."""
        bank, samples, regions = self.average.bank, self.noise.samples, self.regions
        cells = regions.cells
        if window_hz and len(regions.windows) > 1:
            cells = regions.cells_in([regions.in_radians(window_hz)])
        needed = power_ratio(self.threshold, samples)
        # A cell over the threshold that gave no line holds the shape of another line, or baseline.
        ratios = self.search.power / self.noise.cells
        ratio = bank.peak(ratios * (cells & (ratios < needed)), place)
        evidence = ratio_evidence(ratio, samples)
        return Candidate(evidence, evidence > log(max(bank.tests(bank.count(cells), ratio), 1.0)) + 2)

    def detection_limit(self) -> DetectionLimit:
        """The weakest line that would have been seen, but for a chance of the false-stop rate."""
        bank, points, searched = self.average.bank, self.model.points, self.regions.cells
        rate = float(np.median([-group.exponent.real for group in self.lines])) if self.lines else 3 / points
        rate = self._expected_rate or rate
        gains = np.abs(bank.gain(np.array([-rate + 0j]), np.array([row.cells.start for row in bank.rows])))
        row = bank.rows[gains.argmax()].cells
        variances = self.noise.cells[row][searched[row]]
        needed = sqrt(power_ratio(self.threshold, self.noise.samples))
        scale = (needed - ndtri(self.options.false_stop_rate) / sqrt(2)) / (gains.max() * _SCALLOP)
        usual, worst = scale * np.sqrt(np.quantile(variances, [_MOST, 1]))
        places = [(worst, bank.omega[row][searched[row]][variances.argmax()]), *self._disguised(rate, usual)]
        return DetectionLimit(rate, usual, *max(places))

    def _disguised(self, rate: float, limit: float) -> Iterator[tuple[float, float]]:
        """The amplitude and the frequency of lines that could have been taken for something else."""
        model, found = self.model, self.sorted
        # The limit is tested again after every block, so each test gets a share of the rate.
        errors = -ndtri(self.options.false_stop_rate / 3)
        left = np.concatenate([found.offsets, *(group.members for group in found.spurs)])
        left = left[np.argsort(-np.abs(model.amplitudes[left]), kind="stable")]
        while len(left):
            omega, is_offset = model.exponents[left[0]].imag, left[0] in found.offsets
            is_near = np.abs(lorentzians.wrap(model.exponents[left].imag - omega)) < 2 * rate
            members, left = left[is_near], left[~is_near]
            if self.regions.wanted(np.array(omega)):
                yield largest_line_under(model, members, is_offset, rate, self.noise.bins, errors), omega
        doubtful = [index for group in found.misfit for index in group.members]
        for exponent, amplitude in zip(model.exponents[doubtful], model.amplitudes[doubtful], strict=True):
            if self.regions.wanted(np.array(exponent.imag)):
                # This is what the filter of the expected width makes of the component.
                own, other = -np.expm1(np.array([exponent.real - rate, -2 * rate]) * model.points)
                yield (
                    abs(amplitude) * own / other * 2 * rate / (rate - exponent.real) + limit / 2,
                    exponent.imag,
                )
