"""The matched filter of what the scans have in common, and the measure of a scan against it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from math import ceil, pi, sqrt

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from spinstop.processing.fid.drift.corrections import phasors
from spinstop.processing.fid.filter_bank import FilterBank
from spinstop.processing.fid.noise import Noise
from spinstop.processing.fid.regions import Regions
from spinstop.processing.types import ComplexArray, RealArray

# Below this matched power over the noise, a few Lorentzians match a line better than the noisy mean does.
_SHAPED, _MOST_LINES = 1000.0, 4
# The measured floor of white noise varies by up to this factor across the spectrum.
_EVEN_NOISE = 1.5


@dataclass(frozen=True)
class Template:
    """A scan x that is off by the phase φ and the frequency ω has the log-likelihood

    2·Re Σ x[n]·filter[n]·exp(−iφ − iω·time[n]) − power.
    """

    filter: ComplexArray
    """The conjugate of the denoised mean, over the noise of one scan. It ends where the signal does."""
    time: RealArray
    """The points since the pulse."""
    power: float
    """The matched power of one scan over its noise."""
    centre: float
    """The mean of `time`, weighted with the signal's power."""
    spread: float
    """The standard deviation of the same."""
    omega: float
    """The frequency of the strongest line."""
    loudness: RealArray
    """For each point of the spectrum, the noise over that at the strongest line, and at least 1."""

    def loudness_at(self, shifts: RealArray) -> RealArray:
        """`loudness` where the strongest line would be after each of these shifts."""
        return _at(self.loudness, self.omega + shifts)

    @cached_property
    def lateness(self) -> RealArray:
        """`time` less `centre`, in units of `spread`."""
        return (self.time - self.centre) / self.spread

    @property
    def rate(self) -> float:
        """The decay rate of the Lorentzian whose frequency is as well defined."""
        return 0.5 / self.spread

    def products(self, scans: ComplexArray) -> ComplexArray:
        return scans[:, : len(self.filter)] * self.filter

    def turned(self, products: ComplexArray, phases: RealArray, omega: RealArray) -> ComplexArray:
        """The products that the scans would give with these phases at the pulse and frequencies taken out."""
        if not (phases.any() or omega.any()):
            return products
        turns = np.exp(-1j * (phases + omega * self.time[0]))
        return products * phasors(-omega, len(self.time)) * turns[:, None]

    def scores(self, products: ComplexArray) -> ComplexArray:
        """[rows, 2]: each row's departure from the template, in standard deviations of white noise.

        The imaginary parts measure the phase and the frequency. The real parts measure the amplitude and the
        decay rate, in which noise shows equally but drift does not.
        """
        level = products.sum(axis=1) - self.power
        tilt = products @ self.lateness
        scores: ComplexArray = np.array([level, tilt]).T
        return scores * sqrt(2 / self.power)

    @cached_property
    def sensitivity(self) -> RealArray:
        """The matrix that turns the imaginary parts of `scores` into a phase at the pulse and a frequency."""
        return np.array([[1, -self.centre / self.spread], [0, 1 / self.spread]]) / sqrt(2 * self.power)


def template_of(
    mean: ComplexArray,
    count: int,
    noise: Noise,
    bank: FilterBank,
    regions: Regions,
    ratios: tuple[float, float],
    dead_time: float,
    fastest: float,
) -> Template | None:
    """The template of an average, or None if it shows no line.

    Args:
        mean: The average of `count` scans, without the receiver's share.
        noise: Its noise.
        bank: The filters in which lines are sought.
        regions: Lines in its excluded bands are left out.
        ratios: The matched powers over the variance from which the first line counts, and any other.
        dead_time: From the pulse to the first point, in points.
        fastest: Whatever has a higher decay rate than this is taken for ringing.
    """
    points, power = len(mean), np.abs(bank.respond(mean)) ** 2
    tallest = partial(_tallest, floor=noise.floor, bank=bank, regions=regions, fastest=fastest)
    if (best := tallest(power, ratios[0] * noise.cells)) is None:
        return None
    needed = ratios[1] * noise.cells
    omega = float(bank.omega[best])
    # Lines in louder noise count for less. Those in quieter noise count no more, which would reward a shift.
    floor = float(_at(noise.floor, np.array(omega)))
    variance, loudness = floor / points, np.maximum(noise.floor / (_EVEN_NOISE * floor), 1)
    if power[best] < _SHAPED * variance:
        exponents, lines = _lorentzians(mean, best, bank, partial(tallest, needed=needed))
        weights = 1 / _at(loudness, exponents.imag)
        signal: ComplexArray = np.dot(weights, lines)
        profile = (signal * lines.sum(axis=0).conj()).real
        profile *= max(1 - 2 * len(lines) * variance / profile.sum(), 0.5)
    else:
        row = bank.rows[bank.row_of[best]]
        cells = np.union1d(np.flatnonzero((power > needed)[row.cells]), best - row.cells.start)
        near = np.zeros(points, bool)
        near[np.rint(cells * points / row.size).astype(np.intp) % points] = True
        near = maximum_filter1d(near, min(2 * ceil(2 * row.rate * points) + 5, points), mode="wrap")
        near &= regions.allowed(2 * pi * fft.fftfreq(points))
        signal, profile = _denoised(mean, near / loudness, noise.bins, row.rate)
    scale = 1 / (variance * count)
    return _centred(mean, signal * scale, profile * scale, omega, loudness, dead_time)


def _at(spectrum: RealArray, omega: RealArray) -> RealArray:
    """The points of a spectrum that are nearest to these frequencies."""
    return spectrum.take(np.rint(omega * (len(spectrum) / (2 * pi))).astype(np.intp), mode="wrap")


def _tallest(
    power: RealArray, needed: RealArray, floor: RealArray, bank: FilterBank, regions: Regions, fastest: float
) -> int | None:
    """The cell of the peak over `needed` that is tallest beside the noise's `floor`.

    The skirt of an excluded line has no peak, and ringing is taller in a filter that is too fast.
    """
    cells = np.flatnonzero(power > needed)
    cells = cells[(power[cells] >= power[cells - 1]) & (power[cells] >= power[(cells + 1) % bank.size])]
    cells = cells[regions.allowed(bank.omega[cells]) & (-bank.exponents(cells).real < fastest)]
    for row in bank.rows:
        if row.rate >= fastest:
            cells = cells[power[cells] > _at(power[row.cells], bank.omega[cells])]
    return int(cells[(power[cells] / _at(floor, bank.omega[cells])).argmax()]) if len(cells) else None


def _lorentzians(
    mean: ComplexArray, first: int, bank: FilterBank, tallest: Callable[[RealArray], int | None]
) -> tuple[ComplexArray, ComplexArray]:
    """The exponents and the values of the strongest few lines. The first is at the cell `first`."""
    cell: int | None = first
    exponents, lines, left = [], [], mean
    while cell is not None:
        exponent, line = _best_line(left, complex(bank.exponents(np.array([cell]))[0]))
        exponents.append(exponent)
        lines.append(line)
        left = left - line
        is_full = len(lines) == _MOST_LINES
        cell = None if is_full else tallest(np.abs(bank.respond(left)) ** 2)
    if len(lines) > 1:  # Each was fitted beside the lines that came after it.
        for place, exponent in enumerate(exponents):
            alone = left + lines[place]
            lines[place] = _best_line(alone, exponent)[1]
            left = alone - lines[place]
    return np.array(exponents), np.array(lines)


def _best_line(signal: ComplexArray, near: complex) -> tuple[complex, ComplexArray]:
    """The exponent and the values of the best Lorentzian on a fine grid about a filter of the bank."""
    length = min(len(signal), ceil(8 / -near.real))
    rates = -near.real * np.geomspace(0.6, 1.7, 7)
    omega = near.imag + max(-near.real, 1.7 / len(signal)) * np.linspace(-0.75, 0.75, 7)
    decays = np.exp(-np.outer(rates, np.arange(length)))
    decays /= np.linalg.norm(decays, axis=1, keepdims=True)
    turns = phasors(omega, length)
    matches = (decays * signal[:length]) @ turns.conj().T
    one, other = np.unravel_index(np.abs(matches).argmax(), matches.shape)
    line = np.zeros(len(signal), complex)
    line[:length] = matches[one, other] * decays[one] * turns[other]
    return complex(-rates[one], omega[other]), line


def _denoised(
    mean: ComplexArray, weights: RealArray, bins: RealArray, rate: float
) -> tuple[ComplexArray, RealArray]:
    """The mean near its lines and while they last, and the share of each point in its matched power.

    For each point of its spectrum, `weights` says how much it counts and `bins` gives its noise.
    """
    points = len(mean)
    # Zero-filling keeps the start from wrapping onto the end.
    signal = fft.ifft(fft.fft(mean, 2 * points) * np.repeat(weights, 2))[:points]
    envelope = uniform_filter1d(np.abs(signal) ** 2, min(ceil(1 / rate), points))
    # A late point counts most in the measure of frequency, so it must stand out more.
    needed = float(bins @ weights**2) / points**2 * np.linspace(1, 4, points) + 1e-300
    taper = 1 - needed / np.maximum(envelope, needed)
    ended = np.flatnonzero((taper == 0) & (np.arange(points) > 2 / rate))
    taper[ended[0] if len(ended) else points :] = 0
    return signal * taper, ((mean * signal.conj()).real - float(bins @ weights) / points**2) * taper


def _centred(
    mean: ComplexArray,
    matched: ComplexArray,
    profile: RealArray,
    omega: float,
    loudness: RealArray,
    dead_time: float,
) -> Template | None:
    """The template, turned so that the mean itself measures no phase and no frequency against it."""
    total = float(profile.sum())
    if total <= 0:
        return None
    weights = np.abs(matched) ** 2
    length = max(int(np.searchsorted(np.cumsum(weights), (1 - 1e-4) * weights.sum())) + 1, 4)
    time = dead_time + np.arange(len(matched))[:length]
    shares = profile[:length].clip(0) / profile[:length].clip(0).sum()
    centre = float(shares @ time)
    spread = max(sqrt(shares @ (time - centre) ** 2), 1.0)
    matched = matched[:length].conj()
    for _ in range(3):
        products = mean[:length] * matched
        matched = matched * np.exp(-1j * np.angle(products.sum()))
        pull = (products @ (time - centre) / products.sum()).imag / spread**2
        matched = matched * np.exp(-1j * np.clip(pull, -0.5 / spread, 0.5 / spread) * (time - centre))
    return Template(matched, time, total, centre, spread, omega, loudness)
