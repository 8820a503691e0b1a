"""Follows the drift of frequency and phase, and takes it out of the scans.

Aligning noise manufactures a line. So nothing is aligned until the scans as they came show a line, at a
twentieth of the run's error rate. From then on each scan is corrected by a track predicted from earlier
scans. Only if every scan shows the line by itself, and moves by more than its noise explains, is it also
corrected by its own measure.

A correction is the complex number phase + i·frequency, in radians and radians a point.
"""

import numpy as np

from spinstop.processing.fid.average import Average
from spinstop.processing.fid.jitter import Jitter
from spinstop.processing.fid.noise import from_scans
from spinstop.processing.fid.regions import Regions
from spinstop.processing.fid.template import JUMP, Template, corrected, filters_of, taper, template_of
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.evidence import threshold
from spinstop.processing.types import ComplexArray

_SHARE = 0.05
_FEWEST = 3
# The template is made anew each time that the scans have grown by this factor.
_RENEWAL = 1.1
# A scan shows the line by itself from this matched power over its noise on.
_VISIBLE = 12.0
# The track moves when the pooled scans disagree with it by this much misfit.
_TRIGGER = 12.0
_POOL_POWER = 200.0
_KEPT_SCANS = 64
_KEPT_VALUES = 1 << 21


class Aligner:
    """Owns the average, which it builds anew if the first scans turn out to need aligning."""

    def __init__(self, acquisition: BaseAcquisition, regions: Regions, rate: float, enabled: bool) -> None:
        self._acquisition = acquisition
        self.average = Average(acquisition)
        self.latest = 0j
        """The correction of the latest scan."""
        self.regions, self._rate, self._enabled = regions, rate * _SHARE, enabled
        self._total = 0j
        self._early: list[ComplexArray] | None = []
        self._reviewed = 0
        self._looked = 0
        self._template: Template | None = None
        self._jitter = Jitter()
        self._track = _Track()

    @property
    def mean(self) -> complex:
        """The mean correction: added to a result, it gives that of the middle of the drift."""
        return self._total / max(self.average.count, 1)

    def add(self, scans: ComplexArray) -> None:
        if not self._enabled or not len(scans):
            self.average.add(scans)
            return
        corrections = np.zeros(len(scans), complex)
        if self._template:
            corrections = self._follow(scans, self._template)
        self.average.add(corrected(scans, corrections))
        self._total += corrections.sum()
        self.latest = complex(corrections[-1])
        if self.average.count >= _RENEWAL * self._looked:
            self._template = self._look()
        if self._early is not None:
            self._early.extend(scans.copy())
            self._review(self._early)

    def _look(self) -> Template | None:
        average, bank = self.average, self.average.bank
        if average.count < _FEWEST:
            return None
        counts = [row.size for row in bank.rows]
        level = threshold(self._rate, self._looked, average.count, lambda ratio: bank.tests(counts, ratio))
        self._looked = average.count
        return template_of(average, from_scans(average), self.regions, level)

    def _follow(self, scans: ComplexArray, template: Template) -> ComplexArray:
        corrections = self._track.predict(len(scans))
        products = template.products(corrected(scans, corrections))
        self._track.update(products, template, self.average.count)
        if template.power >= _VISIBLE:
            own, gains = template.measure(products, template.power)
            self._jitter.add(corrected(scans, corrections + own), own.real, gains, template)
            if self._jitter.real(template):
                return corrections + own
        return corrections

    def _review(self, early: list[ComplexArray]) -> None:
        """The first scans went in with no line to align them on. At each doubling they get a chance."""
        count, template = len(early), self._template
        if count >= min(_KEPT_SCANS, _KEPT_VALUES // len(early[0])):
            self._early = None
        if not template or template.power < _VISIBLE or count < 2 * self._reviewed:
            return
        self._reviewed = count
        scans = np.array(early)
        corrections, jitter = _align_together(scans, template)
        if jitter.real(template):
            self.average = Average(self._acquisition)
            self.average.add(corrected(scans, corrections))
            self._total, self.latest = corrections.sum(), complex(corrections[-1])
            self._jitter = jitter
            self._track = _Track(1j * self.latest.imag)
            self._looked, self._early = 0, None
            self._template = self._look()


class _Track:
    """Predicts corrections from earlier scans only. It stays put until they clearly disagree with it."""

    def __init__(self, start: complex = 0j) -> None:
        self._value, self._slope = start, 0j
        self._pool: ComplexArray | float = 0.0
        self._power = 0.0
        self._since = 0
        self._moved = False

    def predict(self, count: int) -> ComplexArray:
        return self._value + self._slope * np.arange(1, count + 1)

    def update(self, products: ComplexArray, template: Template, averaged: int) -> None:
        """An alpha–beta filter with a dead band, on a pool of scans that is just deep enough to measure.

        The template is itself a mean of `averaged` scans, and its error is the same for the whole block.
        """
        count, power = len(products), len(products) * template.power
        self._value += self._slope * count
        self._since += count
        fading = max(1 - power / _POOL_POWER, 0.0)
        self._pool = fading * self._pool + products.sum(axis=0)
        self._power = fading * self._power + power
        errors, gains = template.measure(self._pool[None], self._power)
        if gains[0] > _TRIGGER * template.excess * (1 + count / averaged):
            self._value += errors[0]
            drifted = abs(errors[0].imag) < JUMP * template.rate
            self._slope = (self._slope + errors[0] / (2 * self._since)) * (drifted and self._moved)
            self._pool, self._power, self._since, self._moved = 0.0, 0.0, 0, drifted


def _align_together(scans: ComplexArray, template: Template) -> tuple[ComplexArray, Jitter]:
    """Corrections about their mean. No scan is compared with its own noise."""
    count = len(scans)
    corrections = np.zeros(count, complex)
    if template.power > 10 * _VISIBLE:
        # The mean is blurred by the drift, so the first pass compares each scan with the one before.
        before = filters_of(scans[:-1], template.weights).conj()
        corrections[1:] = np.cumsum(template.measure(scans[1:] * before, template.power)[0])
    for _ in range(3):
        turns = np.exp(1j * corrections.real)
        corrections = np.angle(turns / turns.mean()) + 1j * (corrections.imag - corrections.imag.mean())
        aligned = corrected(scans, corrections)
        filters = filters_of(aligned, template.weights)
        mean = filters.mean(axis=0)
        fade = taper(mean, float(np.mean(np.abs(filters - mean) ** 2)) / (count - 1), template.rate)
        others = ((count * mean - filters) * fade / (count - 1)).conj()
        steps, _ = template.measure(aligned * others, template.power)
        corrections = corrections + steps * (count - 1) / count
    aligned, jitter = corrected(scans, corrections), Jitter()
    jitter.add(aligned, corrections.real, 2 * np.sum((aligned - scans) * others, axis=1).real, template)
    return corrections, jitter
