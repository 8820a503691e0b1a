"""Follows the frequency and the phase from one pass to the next.

Each pass x is correlated with a template T, which is the average of the earlier passes with its noise
removed:

    c(δ) = Σ x[row, t] · conj(T[row, t]) · exp(−iδt)

The largest |c| gives the shift δ, and its argument the phase. T does not depend on the pass, so in noise |c|²
is a unit exponential variable. T holds only signal that decays along the FID and changes from row to row,
which keeps out receiver offsets, ringing and steady interference. Nothing is corrected until a pass differs
significantly from the template, so a steady run is averaged exactly as it came.
"""

from math import degrees, exp, log, pi
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.special import chdtri, gammainccinv

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.wording import percent
from spinstop.processing.types import ComplexArray, RealArray

# Noise is taken for signal, in the template or in a pass, with a chance of about exp(−9) = 1e-4.
_MARGIN = 9.0
_FALSE_SHIFT_RATE = 1e-4
# The patches of the spectrum in which signal is sought, in cells: [signals, rows, points].
_PATCHES = ((1, 1, 1), (2, 1, 3), (2, 3, 3), (2, 5, 7))
# The template is made anew when the passes have grown by this factor.
_RENEWAL = 1.3
# Passes that are too weak to align one by one are tested together, in groups of these sizes.
_GROUP_SIZES = (2, 4, 8, 16, 32)
# A distant maximum of |c| may pair the wrong lines. It is taken only if the nearest has lost its height, and
# if it tops that by this many standard deviations.
_JUMP_MARGIN = 4.0
# Jumps of the phase are reported once this share of the passes has one.
_JUMPING_SHARE = 0.2

PHASE_JUMP = pi / 4
"""A drifting field turns the phase slowly. A step this large has another cause."""
PHASE_ADVICE = "Check that the receiver follows the phase cycle, and that it shares the transmitter's clock."


class Shift(NamedTuple):
    """How a pass differs from the average."""

    t1: float = 0.0
    """The frequency along t1, in radians an increment."""
    t2: float = 0.0
    """The frequency along the FID, in radians a point."""
    phase: float = 0.0


class PassAligner:
    """Brings the passes of one run to the frequency and the phase of the first.

    Args:
        acquisition: Gives the shape of a pass, and its dead time.
        t1_start: For a pass of cosine and sine halves, its first evolution time in increments. The shift
            along t1 is then measured too, as it differs from that along t2 for another nucleus.
    """

    def __init__(self, acquisition: BaseAcquisition, t1_start: float | None = None) -> None:
        self._acquisition, self._has_t1 = acquisition, t1_start is not None
        self._t2 = np.arange(acquisition.points) + acquisition.dead_time_s / acquisition.dwell_s
        increments = np.zeros(1) if t1_start is None else np.arange(acquisition.shape[0]) + t1_start
        self._t1 = np.outer([1, -1] if self._has_t1 else [1], increments)
        """The signed evolution time of each row of `_signals`."""
        self._sum = np.zeros(acquisition.shape, complex)
        self._count = self._template_count = self._waiting = self._phase_jumps = self._tracked = 0
        self._template: ComplexArray | None = None
        self._products: ComplexArray | complex = 0j
        self._shift, self._is_tracking = Shift(), False
        self._expected = 0.0
        """The |c| of a pass that needs no correction."""

    @property
    def drift_hz(self) -> float:
        """The frequency correction of the latest pass."""
        return self._shift.t2 / (2 * pi * self._acquisition.dwell_s)

    @property
    def drift_deg(self) -> float:
        """The phase correction of the latest pass."""
        return degrees(self._shift.phase)

    def failed(self, tolerance: float | None = None) -> list[FailedCheck]:
        """A check that fails if the phase jumps between passes.

        Passes that were too weak to turn back then lower all amplitudes. The goal is withheld while their
        share is over `tolerance`.
        """
        if self._phase_jumps < max(2, _JUMPING_SHARE * self._tracked):
            return []
        lost = (self._count - 1 - self._tracked) / self._count
        done = "Each pass was turned back before it was averaged."
        if lost:
            done = f"Most were turned back, but {percent(lost)} were too weak, and may lower all amplitudes."
        advice = f"{done} {PHASE_ADVICE}"
        withholds = tolerance is not None and lost > tolerance
        return [FailedCheck("phase_unstable", "the phase jumps from pass to pass", advice, withholds)]

    def align(self, scan: ComplexArray) -> ComplexArray:
        """The pass as it should enter the average."""
        if self._count >= _RENEWAL * self._template_count and self._count:
            self._template, self._template_count = self._make_template(), self._count
        aligned = self._without(self._shift, scan)
        if self._template is not None and (found := self._measure(self._product(aligned, self._template))):
            step, gain = found
            t1, t2, phase = (np.add(self._shift, step) + pi) % (2 * pi) - pi
            self._shift = Shift(float(t1), float(t2), float(phase))
            self._phase_jumps += abs(step.phase) > PHASE_JUMP and gain < 1
            aligned = self._without(self._shift, scan) * gain
        self._sum += aligned
        self._count += 1
        return aligned

    def _measure(self, product: ComplexArray) -> tuple[Shift, float] | None:
        """The step that this pass needs, if any, and the factor that undoes the fit's gain from noise."""
        parameters, passes = 2 + self._has_t1, 1
        peak = self._peak(product, self._expected)
        if peak is None:
            self._products, self._waiting = self._products + product, self._waiting + 1
            if self._waiting in _GROUP_SIZES:
                passes = self._waiting
                product = np.asarray(self._products) / np.sqrt(passes)
                peak = self._peak(product, self._expected * np.sqrt(passes))
        if peak or self._waiting == _GROUP_SIZES[-1]:
            self._products, self._waiting = 0j, 0
        if peak is None:
            return None
        step, power = peak
        # The template's own noise adds to the uncertainty of the step.
        chi2 = 2 * (power - max(product.sum().real, 0) ** 2) / (1 + passes / self._template_count)
        is_significant = bool(chi2 > chdtri(parameters, _FALSE_SHIFT_RATE))
        if passes > 1:
            return (step, 1.0) if is_significant else None
        self._is_tracking |= is_significant
        self._tracked += 1
        return (step, 1 - parameters / (4 * power)) if self._is_tracking else None

    def _peak(self, product: ComplexArray, expected: float) -> tuple[Shift, float] | None:
        """The shift at the maximum of |c|², and that power. It is None if noise could give it."""
        sizes = [fft.next_fast_len(2 * size) if size > 1 else 1 for size in product.shape[1:]]
        planes = fft.fft2(product.astype(np.complex64), sizes)
        along1, along2 = (2 * pi * fft.fftfreq(size) for size in sizes)
        surface = planes[0]
        if self._has_t1:
            turn = np.exp(-1j * along1 * self._t1[0, 0])[:, None]
            surface = planes[0] * turn + planes[1][-np.arange(sizes[0])] * turn.conj()
        heights = np.abs(surface)
        row, column = _uphill(heights)
        nearest, tallest = heights[row, column], heights.max()
        if nearest < min(0.6 * expected, tallest - _JUMP_MARGIN) and tallest < 2 * expected:
            row, column = divmod(int(heights.argmax()), sizes[1])
        if heights[row, column] ** 2 < log(heights.size) + _MARGIN:
            return None
        return self._refined(product, along1[row], along2[column])

    def _refined(self, product: ComplexArray, t1: float, t2: float) -> tuple[Shift, float]:
        """Climbs to the maximum of |c|², by Newton steps along each axis in turn."""
        times2 = self._t2[: product.shape[-1]]
        for _ in range(4):
            if self._has_t1:
                t1 = newton_step((product @ np.exp(-1j * t2 * times2)).ravel(), self._t1.ravel(), t1)
            series = np.tensordot(np.exp(-1j * t1 * self._t1), product, 2)
            t2 = newton_step(series, times2, t2)
        value = series @ np.exp(-1j * t2 * times2)
        return Shift(t1, t2, float(np.angle(value))), float(abs(value) ** 2)

    def _make_template(self) -> ComplexArray | None:
        """The first half of each FID of the average, denoised, and scaled so that noise gives |c|² = 1."""
        mean, half = self._signals(self._sum) / self._count, self._acquisition.points // 2
        early, late = (fft.fft2(part, norm="ortho") for part in (mean[..., :half], mean[..., -half:]))
        early_power, late_power = np.abs(early) ** 2, np.abs(late) ** 2
        # The median of a periodogram is ln 2 times its mean. Few rows give a rough one, so it is also
        # smoothed.
        noise = np.median(late_power.reshape(-1, half), axis=0) / log(2)
        smooth = ndimage.uniform_filter1d(np.minimum(noise, 3 * np.median(noise)), 15, mode="wrap")
        noise = np.maximum(np.maximum(noise, smooth), 1e-12 * early_power.max() + 1e-300)
        kept = _mirrored(_decaying_cells(_mirrored(early_power / noise), _mirrored(late_power / noise)))
        if not kept.any():
            return None
        scale = np.sqrt(self._count * np.sum(kept * early_power * noise))
        template = fft.ifft2(kept * early, norm="ortho") / scale
        # Cutting the spectrum moves the maximum a little. The average itself must need no correction.
        own, power = self._refined(self._product(self._sum, template), 0.0, 0.0)
        self._expected = float(np.sqrt(power)) / self._count
        return template * self._turns(own)[..., :half]

    def _product(self, scan: ComplexArray, template: ComplexArray) -> ComplexArray:
        signals = self._signals(scan)[..., : template.shape[-1]]
        product = (signals - signals.mean(axis=1, keepdims=True)) * template.conj()
        return product if self._has_t1 else product.sum(axis=1, keepdims=True)

    def _signals(self, scan: ComplexArray) -> ComplexArray:
        """[signals, rows, points]. Cosine and sine halves become two signals that turn in opposite senses."""
        if not self._has_t1:
            return scan[None]
        return np.stack([scan[:, 0] + 1j * scan[:, 1], scan[:, 0] - 1j * scan[:, 1]])

    def _turns(self, shift: Shift) -> ComplexArray:
        return np.exp(1j * (shift.t1 * self._t1 + shift.phase))[..., None] * np.exp(1j * shift.t2 * self._t2)

    def _without(self, shift: Shift, scan: ComplexArray) -> ComplexArray:
        if not any(shift):
            return scan
        signals = self._signals(scan) * self._turns(shift).conj()
        if not self._has_t1:
            return signals[0]
        return np.stack([signals[0] + signals[1], -1j * (signals[0] - signals[1])], axis=1) / 2


def newton_step(series: ComplexArray, times: RealArray, omega: float) -> float:
    """One step from `omega` towards the nearest maximum of |Σ series · exp(−iω · times)|²."""
    terms = series * np.exp(-1j * omega * times)
    value, first, second = terms.sum(), terms @ times, terms @ times**2
    curvature = (second * value.conjugate()).real - abs(first) ** 2
    if curvature <= 0:
        return omega
    reach = pi / np.ptp(times)
    return float(omega + np.clip((first * value.conjugate()).imag / curvature, -reach, reach))


def _mirrored(spectra: NDArray[Any]) -> NDArray[Any]:
    """Spectra [signals, rows, points] with F1 reversed in the second signal, whose peaks lie at −F1."""
    return np.concatenate([spectra[:1], spectra[1:, -np.arange(spectra.shape[1])]])


def _decaying_cells(early: RealArray, late: RealArray) -> NDArray[np.bool_]:
    """Where the spectra [signals, rows, points] of the FIDs' two halves show a signal that decays.

    Both are powers over the noise's. Narrow peaks show in single cells, and broad ones in the mean of a
    patch.
    """
    early, kept = early * (np.arange(early.shape[1]) > 0)[:, None], np.zeros(early.shape, bool)
    for patch in _PATCHES:
        size = np.minimum(patch, early.shape)
        first, second = (ndimage.uniform_filter(power, size, mode="wrap") for power in (early, late))
        needed = gammainccinv(size.prod(), exp(-_MARGIN) / early.size) / size.prod()
        core = first > np.maximum(needed, 2 * second + needed / 2)
        kept |= ndimage.maximum_filter(core, np.maximum(size, (2, 3, 3)), mode="wrap")
    return kept & (early > 1.5)


def _uphill(heights: RealArray) -> tuple[int, int]:
    """The maximum that is reached by climbing from [0, 0], on a surface whose edges wrap around."""
    (rows, columns), here = heights.shape, (0, 0)
    while True:
        around = [((here[0] + i) % rows, (here[1] + j) % columns) for i in (-1, 0, 1) for j in (-1, 0, 1)]
        best = max(around, key=lambda cell: heights[cell])
        if not heights[best] > heights[here]:
            return here
        here = best
