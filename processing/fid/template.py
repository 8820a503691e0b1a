"""The matched filter of what the scans have in common, and the measure of one scan against it."""

from dataclasses import dataclass, replace
from math import ceil, inf, pi

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from spinstop.processing.fid.average import Average
from spinstop.processing.fid.noise import Noise
from spinstop.processing.fid.regions import Regions
from spinstop.processing.rule.evidence import power_ratio
from spinstop.processing.types import ComplexArray, RealArray

JUMP = 6.0
"""A shift by more than this many decay rates is a jump, and no drift."""


@dataclass(frozen=True)
class Template:
    weights: RealArray
    """Over the spectrum: one over a single scan's variance near the lines, and zero elsewhere."""
    filter: ComplexArray
    """In time. Σ scan · conj(filter) has mean and variance `power`."""
    power: float
    rate: float
    """The decay rate of the strongest line."""
    excess: float
    """The measured variance of that sum over `power`: interference, and the filter's own noise."""
    floor: float
    """The misfit that the noise floor near the lines gives to one scan."""
    noisier: RealArray
    """For each shift by half a point of the spectrum: the variance there over that at no shift, 1 or more."""

    def products(self, scans: ComplexArray) -> ComplexArray:
        return scans * self.filter.conj()

    def measure(self, products: ComplexArray, power: float) -> tuple[ComplexArray, RealArray]:
        """For each row, the likeliest correction (phase + i·frequency), and how far it lowers the misfit.

        The misfit is −2·Re Σ product · exp(−i·phase − i·frequency·n), and a row should sum to `power`.
        A jump of many widths, or into stronger noise, must earn more: a multiplet matches itself
        nearly as well when shifted by its splitting.
        """
        time, size = np.arange(products.shape[1]), len(self.noisier)
        grid = 2 * pi * fft.fftfreq(size)
        match = np.abs(fft.fft(products.astype(np.complex64), size))
        tops = (match >= np.roll(match, 1, axis=1)) & (match >= np.roll(match, -1, axis=1))
        far = (grid / max(self.rate, 2 * pi / size)) ** 2
        worth = (0.5 + 0.5 / (1 + far / JUMP**2)) / self.noisier
        omega = grid[
            np.where(tops, (2 * match - power).clip(0) * worth - 3 * np.log1p(far), -inf).argmax(axis=1)
        ]
        for _ in range(2):
            turned = products * phasors(-omega, len(time))
            value, first, second = (turned @ np.stack([time**0, time, time**2], axis=1).astype(complex)).T
            bend = (second * value.conj()).real - np.abs(first) ** 2
            step = np.divide((first * value.conj()).imag, bend, out=np.zeros(len(bend)), where=bend > 0)
            omega = omega + np.clip(step, -pi / size, pi / size)
        value = np.sum(products * phasors(-omega, len(time)), axis=1)
        return np.angle(value) + 1j * omega, 2 * (np.abs(value) - products.sum(axis=1).real)

    def unexplained(self, noise: ComplexArray) -> RealArray:
        """Two measures of each row of noise, in units of misfit.

        The first is what a change of amplitude and decay rate would take up: 1 for plain noise. The second
        is its power near the lines, over that of the noise floor.
        """
        profile = np.abs(self.filter) ** 2
        profile *= self.power / profile.sum()
        time = np.arange(len(profile)) - profile @ np.arange(len(profile)) / self.power
        directions = np.stack([time**0, time], axis=1)
        sizes = (self.products(noise).real @ directions) ** 2 @ (1 / (profile @ directions**2))
        return np.column_stack([sizes, np.abs(fft.fft(noise)) ** 2 @ self.weights - self.floor])


def template_of(average: Average, noise: Noise, regions: Regions, level: float) -> Template | None:
    """From the stretches of the mean that hold lines with evidence over `level`, if any do."""
    bank, points = average.bank, len(average.mean)
    power = np.abs(average.response()) ** 2
    cells = np.flatnonzero(power > power_ratio(level, noise.samples) * noise.cells)
    cells = cells[regions.allowed(bank.omega[cells])]
    if not len(cells):
        return None
    row = bank.row_of[cells[power[cells].argmax()]]
    rate = bank.rows[row].rate
    near = np.zeros(points, bool)
    near[np.rint(bank.omega[cells[bank.row_of[cells] == row]] * points / (2 * pi)).astype(int) % points] = (
        True
    )
    near = maximum_filter1d(near, min(2 * ceil(rate * points) + 5, points), mode="wrap")
    near &= regions.allowed(2 * pi * fft.fftfreq(points))
    if not near.any():
        return None
    # Uneven weights would reward a shift into the quieter parts.
    variance = float(np.median(noise.floor[near]))
    weights = near / (variance * average.count)
    spectrum = fft.fft(average.mean)
    shares = np.abs(spectrum) ** 2 * weights
    total = float(shares.sum() - noise.bins @ weights)
    if total <= 0:
        return None
    excess = max(float(shares @ noise.bins) / (variance * total), 1.0)
    matched = filters_of(average.mean, weights)
    matched *= taper(matched, float(noise.bins @ weights**2), rate)
    shifted = fft.irfft(fft.rfft(noise.bins) * fft.rfft(shares).conj(), points)
    floor, noisier = float(noise.floor @ weights) * average.count, np.repeat(shifted / shifted[0], 2).clip(1)
    template = Template(weights, matched, total, rate, excess, floor, noisier)
    # The edges of the stretches pull the measure aside. The mean itself shows by how much.
    pull, _ = template.measure(template.products(average.mean[None]), total)
    return replace(template, filter=corrected(template.filter[None], -pull)[0])


def taper(matched: ComplexArray, variance: float, rate: float) -> RealArray:
    """Where the lines have died away, a filter holds only its own noise. These weights take that out."""
    envelope = uniform_filter1d(np.abs(matched) ** 2, min(ceil(1 / rate), len(matched)))
    # A late point counts most in the measure of frequency, so it must stand out more.
    needed = variance * np.linspace(1, 4, len(matched)) + 1e-300
    return 1 + 1e-6 - needed / np.maximum(envelope, needed)


def filters_of(signals: ComplexArray, weights: RealArray) -> ComplexArray:
    """The signals with their spectra weighted. Zero-filling keeps the start from wrapping onto the end."""
    points = len(weights)
    return fft.ifft(fft.fft(signals, 2 * points) * np.repeat(weights, 2))[..., :points] * points


def corrected(scans: ComplexArray, corrections: ComplexArray) -> ComplexArray:
    if not corrections.any():
        return scans
    return scans * phasors(-corrections.imag, scans.shape[1]) * np.exp(-1j * corrections.real)[:, None]


def phasors(omega: RealArray, points: int) -> ComplexArray:
    """exp(iωn) as [len(omega), points]: the outer product of two short series is ten times as fast."""
    side = ceil(points**0.5)
    fine = np.exp(1j * np.outer(omega, np.arange(side)))
    coarse = np.exp(1j * np.outer(omega, np.arange(side) * side))
    return (coarse[:, :, None] * fine[:, None, :]).reshape(len(omega), -1)[:, :points]
