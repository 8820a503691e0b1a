"""Follows lines that have been found, and gives each scan its correction.

A scan that is aligned on its own noise adds to the line, and a scan that is left a little off takes from it.
The corrections are chosen so that the two cancel. Where a scan is measured by itself, its correction is drawn
from the posterior distribution: scan and correction then have the same joint distribution as scan and true
movement, so the aligned scan is signal plus ordinary noise. Where a weak line is followed through many scans,
the correction lies between the prediction and the posterior mean, where it does the same to first order.
"""

from dataclasses import dataclass
from math import ceil, exp, pi, sqrt

import numpy as np
from scipy import fft

from spinstop.processing.fid.drift.motion import Motion
from spinstop.processing.fid.drift.template import Template
from spinstop.processing.types import ComplexArray, RealArray

VISIBLE = 5.0
"""From this matched power over the noise on, a scan or a sum of scans shows where the line is."""

POOLED_SCANS = 8
"""Scans that move no more than their noise explains are measured together, so many at a time."""

# From this matched power on, a peak is narrower than the grid on which it is sought.
_SHARP = 30.0
# The line is sought up to so many decay rates from where it is expected, in steps of this many.
_REACH, _GRID = 100.0, 0.6
# The noise of the measure is remembered over so many scans, and white noise counts as so many before them.
_NOISE_MEMORY, _NOISE_PRIOR = 128.0, 2.0
# A line that has jumped away is sought in the latest scans that hold this much matched power.
_JUMP_POOL = 60.0
# The line counts as lost once its absence is this much likelier than its presence, in log-likelihood.
_LOST = 16.0
# A single scan counts as empty from this log-likelihood on. Noise does that to under one scan in 250,000.
_EMPTY = 10.0


class Scatter:
    """How much the scans differ from one to the next, in the units of `Template.scores`.

    Noise of any colour, and interference, are circular: they move the real parts as much as the imaginary
    ones. So the real parts give the noise of the measure, and an excess in the imaginary ones is movement.
    """

    def __init__(self) -> None:
        self.count = 0.0
        self.noise: RealArray = np.ones(2)
        """The variance of each score."""
        self._sums = np.zeros(2)
        self._latest: ComplexArray | None = None
        self._run = np.zeros(3)
        """Over the whole run: the differences, and the sums of their squares in amplitude and in phase."""

    def add(self, scores: ComplexArray) -> None:
        """Takes the scores of consecutive scans, each at the phase and frequency that it was given."""
        joined = scores if self._latest is None else np.concatenate([self._latest, scores])
        steps = joined[1:] - joined[:-1]
        squares = (steps.real**2).sum(axis=0) / 2
        fading = exp(-len(scores) / _NOISE_MEMORY)
        self._latest = scores[-1:]
        self._sums = fading * self._sums + squares
        self.count = fading * self.count + len(steps)
        self.noise = np.maximum((self._sums + _NOISE_PRIOR) / (self.count + _NOISE_PRIOR), 1.0)
        self._run += (len(steps), squares[0], steps[:, 0].imag @ steps[:, 0].imag / 2)

    def phase_excess(self, sigmas: float) -> float:
        """The variance of the phase score beyond noise, if it is so many standard errors, and otherwise 0."""
        count, amplitude, phase = self._run
        # The logarithm of a sum of n squared differences of white noise has the variance 3 / n.
        is_clear = count >= 8 and phase > max(amplitude, count) * exp(sigmas * sqrt(6 / count))
        return float((phase - max(amplitude, count)) / count) if is_clear else 0.0


class Loss:
    """Counts the scans that lack the line.

    Runs of such scans are found by a cumulative sum (Page, Biometrika 41, 100, 1954). Single ones, as when a
    pulse fails now and then, are found where each scan shows the line.
    """

    def __init__(self) -> None:
        self._in_runs = self._single = 0
        self._sum, self._doubtful = 0.0, 0

    @property
    def scans(self) -> int:
        return max(self._in_runs, self._single)

    def add_each(self, scores: RealArray, power: float, noise: RealArray) -> None:
        """Takes the amplitude score of each scan, the template's power, and `Scatter.noise`."""
        # Empty scans add to the scatter of the amplitude, but not to that of the decay rate.
        self._single += int(np.sum(-(power + sqrt(2 * power) * scores) > _EMPTY * noise[1]))

    def add(self, count: int, score: float, power: float, noise: float) -> None:
        """Takes the mean amplitude score of `count` scans, the template's power, and the score's variance."""
        log_ratio = -count * (power + sqrt(2 * power) * score) / noise  # Of no line against the whole line.
        self._sum = min(max(self._sum + log_ratio, 0.0), _LOST + 2)
        self._doubtful = self._doubtful + count if self._sum else 0
        if self._sum > _LOST:
            self._in_runs, self._doubtful = self._in_runs + self._doubtful, 0


@dataclass(frozen=True)
class _Step:
    """What every filter made of one scan, or of several that were measured together."""

    times: RealArray
    before: RealArray
    after: RealArray
    covariance: RealArray
    noise: RealArray
    """The covariance of the measure."""
    is_single: bool


class Follower:
    """Measures scans against the template, and feeds `Motion` with that."""

    def __init__(self, template: Template, motion: Motion, scatter: Scatter | None = None) -> None:
        self._template, self._motion = template, motion
        self.scatter = scatter or Scatter()
        self.loss = Loss()
        self._pool: ComplexArray = np.zeros(0, complex)
        self._pool_power = 0.0

    def renew(self, template: Template) -> None:
        self._template = template
        self._motion.rescale(template)

    def follow(
        self, scans: ComplexArray, times: RealArray, guides: RealArray | None = None, sharpest: bool = False
    ) -> ComplexArray:
        """The correction of each scan.

        Args:
            scans: Consecutive scans, without the receiver's share.
            times: Their transient numbers.
            guides: The frequencies near which the scans are sought, if a search has given them.
            sharpest: Gives the posterior means. They make the best template, but a biased average.
        """
        products, steps = self._template.products(scans), []
        reach = 0.0 if guides is None else float(np.abs(np.diff(guides)).mean())
        for start in range(0, len(scans), POOLED_SCANS):
            block = slice(start, start + POOLED_SCANS)
            pooled = self._pooled(products[block], times[block]) if guides is None else None
            steps += (
                [pooled]
                if pooled
                else [
                    self._single(products[k], times[k], None if guides is None else guides[k], reach)
                    for k in range(len(scans))[block]
                ]
            )
        best, dead_time = self._motion.best, self._template.time[0]
        if not best:
            return np.zeros(len(scans), complex)
        phases, omega = np.concatenate([_corrections(step, best, sharpest) for step in steps], axis=1)
        return phases + omega * complex(dead_time, 1)

    def _pooled(self, products: ComplexArray, times: RealArray) -> _Step | None:
        """Measures the scans together, unless each shows the line and they do not agree."""
        template, motion, count = self._template, self._motion, len(times)
        turned = template.turned(products, *motion.forecast(times))
        if self._has_jumped(turned):
            turned = template.turned(products, *motion.forecast(times))
        scores = template.scores(turned)
        if template.power >= VISIBLE and self._is_restless(scores):
            return None
        self.scatter.add(scores)
        self.loss.add_each(scores[:, 0].real, template.power, self.scatter.noise)
        middle = times.mean(keepdims=True)
        expected = np.concatenate(motion.forecast(middle))
        motion.advance(middle[0], count)
        offset: RealArray = np.zeros(2)
        noise = self.scatter.noise
        # The scores are linear in the movement only while they are small beside the line's own height.
        linear = np.maximum(0.3 * sqrt(2 * template.power), 2.5 * np.sqrt(noise / count))
        if count * template.power >= 2 * VISIBLE * noise.min() and (abs(scores.mean(axis=0)) > linear).any():
            offset = self._peak(turned, self._spreads(0.0))
            scores = template.scores(template.turned(turned.mean(axis=0)[None], offset[:1], offset[1:]))
        return self._update(times, expected + offset, scores.mean(axis=0), noise, False)

    def _single(self, products: ComplexArray, time: float, guide: float | None, reach: float) -> _Step:
        template, motion, times = self._template, self._motion, np.array([time])
        phase, omega = motion.forecast(times)
        omega = omega if guide is None else np.array([guide])
        motion.advance(time, 1)
        spreads = self._spreads(reach)
        if guide is not None:
            spreads = (pi, min(spreads[1], max(reach, 2 * template.rate)))
        peak = np.concatenate([phase, omega]) + self._peak(
            template.turned(products[None], phase, omega), spreads
        )
        scores = template.scores(template.turned(products[None], peak[:1], peak[1:]))
        # A scan that a burst has hit shows that in its amplitude and decay too.
        loudness = max(float(np.mean(scores.real**2 / self.scatter.noise)) / 4, 1.0)
        self.scatter.add(scores.real + 0j)
        self.loss.add_each(scores[:, 0].real, template.power, self.scatter.noise)
        return self._update(times, peak, scores[0], self.scatter.noise * min(loudness, 4.0), True)

    def _update(
        self, times: RealArray, near: RealArray, scores: ComplexArray, noise: RealArray, is_single: bool
    ) -> _Step:
        """Gives `Motion` the measure that follows from the scores at the phase and frequency `near`."""
        self.loss.add(len(times), scores[0].real, self._template.power, noise[0])
        sensitivity, before = self._template.sensitivity, self._motion.estimates()[0]
        covariance = sensitivity * (noise / len(times)) @ sensitivity.T
        # The filters' record spans about 100 measures that each show the line.
        fading = exp(-min(len(times) * self._template.power, 10.0) / 1000)
        self._motion.update(
            near + sensitivity @ scores.imag, covariance, 4 + min(self.scatter.count, 36), fading
        )
        return _Step(times, before, *self._motion.estimates(), covariance, is_single)

    def _is_restless(self, scores: ComplexArray) -> bool:
        """Whether these scans should be measured one by one."""
        template, count, noise = self._template, len(scores), self.scatter.noise
        if not self.scatter.count and count > 1:
            noise = np.maximum(scores.real.var(axis=0, ddof=1), 1.0)
        if template.power < VISIBLE * noise.min() and self.scatter.count:
            return False
        if (
            self._motion.step_variances() * template.power > np.array([0.1, 0.1 * template.rate**2]) * noise
        ).any():
            return True
        freedom = 2 * (count - 1)
        misfit = float(np.sum((scores.imag - scores.imag.mean(axis=0)) ** 2 / noise))
        # A line that has moved by its width no longer shows in the imaginary parts, but its height is gone.
        is_gone = scores[:, 0].real.min() < -max(0.3 * sqrt(2 * template.power), 3.5 * sqrt(noise[0]))
        return bool(misfit > freedom + 5 * sqrt(2 * freedom) + 2 or is_gone or self.scatter.phase_excess(3))

    def _spreads(self, least: float) -> tuple[float, float]:
        """How far from the prediction the phase and the frequency may well be."""
        variances = np.diag(self._motion.estimates()[1][self._motion.best]).clip(0)
        return sqrt(variances[0] + 0.15), max(sqrt(variances[1]), least, self._template.rate)

    def _peak(self, each: ComplexArray, spreads: tuple[float, float]) -> RealArray:
        """The likeliest phase and frequency that the products of these scans share, given prior `spreads`."""
        template, power, count, products = self._template, self._template.power, len(each), each.mean(axis=0)
        size = fft.next_fast_len(max(len(products), ceil(2 * pi / (_GRID * template.rate))))
        reach = min(ceil(_REACH * template.rate * size / (2 * pi)), size // 2)
        places = np.arange(-reach, reach + 1)
        omega = places * (2 * pi / size)
        both = np.array([products, products * template.lateness])
        match, late = fft.fft(both, size)[:, places] * np.exp(-1j * omega * template.time[0])
        noise, loudness = float(self.scatter.noise.mean()), template.loudness_at(omega)
        weight, pull = 2 * count / noise, 1 / spreads[0] ** 2
        height = np.abs(weight * match + pull)
        is_top = np.zeros(len(height), bool)
        is_top[1:-1] = (height[1:-1] >= height[:-2]) & (height[1:-1] >= height[2:])
        # A multiplet matches nearly as well when shifted by its splitting, and interference may match better.
        # So a match counts only up to most of what the line should give, and then the nearer one wins.
        # A tone that does not decay shows itself by how late its share of the match comes.
        sizes = np.abs(match) + 1e-300
        lateness = (late * match.conj()).real / sizes
        counted = sizes - 2 * np.maximum(lateness - 0.3 * sizes - 2 * sqrt(power / weight), 0)
        counted = np.clip(weight * counted, 0, max(0.75 * weight * power, 40.0))
        # Where the noise is louder, neither a match nor the lack of one says as much.
        height = np.abs(match / sizes * counted / loudness + pull) - weight * power / (2 * loudness)
        if count > 1:  # Interference scatters from scan to scan, as the line does not.
            scatter = fft.fft(each, size)[:, places].var(axis=0, ddof=1)
            is_top &= scatter < 3 * power * noise + 0.1 * sizes**2
        best = int(np.where(is_top, height - 2 * np.log1p((omega / spreads[1]) ** 2 / 3), -np.inf).argmax())
        if not is_top[best]:
            return np.zeros(2)
        if count * power < _SHARP:
            return np.array([np.angle(weight * match[best] + pull), omega[best]])
        return _polished(products, template, float(omega[best]), 2 * pi / size)

    def _has_jumped(self, turned: ComplexArray) -> bool:
        """Looks over the whole spectrum if the latest scans have lost the line, and moves on to it."""
        template, power = self._template, len(turned) * self._template.power
        fading = max(1 - power / _JUMP_POOL, 0.0) * (len(self._pool) == turned.shape[1])
        self._pool = fading * self._pool + turned.sum(axis=0) if fading else turned.sum(axis=0)
        self._pool_power = power = fading * self._pool_power + power
        here = self._pool.sum().real
        if power < 20 or here > 0.4 * power:
            return False
        size = fft.next_fast_len(max(len(self._pool), ceil(2 * pi / (_GRID * template.rate))))
        match, grid = np.abs(fft.fft(self._pool, size)), 2 * pi * fft.fftfreq(size)
        if template.power >= VISIBLE:  # The search in single scans reaches that far.
            match[np.abs(grid) < _REACH * template.rate] = 0
        loudness = template.loudness_at(grid)
        place = int((match**2 / loudness).argmax())
        height, noise = match[place], self.scatter.noise.mean() * loudness[place]
        if not 0.6 * power < height < 1.5 * power or height**2 < 18 * noise * power:
            return False
        phase, omega = _polished(self._pool, template, float(grid[place]), 2 * pi / size)
        if abs(np.exp(1j * phase) - 1) > 1:  # A step of the field leaves the phase at the pulse as it was.
            return False
        self._motion.jump(0.0, omega, 2 * template.rate / sqrt(power))
        self._pool_power, self._pool = 0.0, self._pool[:0]
        return True


def _polished(products: ComplexArray, template: Template, omega: float, step: float) -> RealArray:
    """The phase and frequency of the top of the match within `step` of `omega`, by Newton's method."""
    time = template.time - template.centre
    for _ in range(2):
        turned = template.turned(products[None], np.zeros(1), np.array([omega]))[0]
        value, first, second = turned.sum(), turned @ time, turned @ time**2
        bend = (second * value.conjugate()).real - abs(first) ** 2
        change = (
            float(np.clip((first * value.conjugate()).imag / bend, -step / 2, step / 2)) if bend > 0 else 0.0
        )
        omega += change
    return np.array([np.angle(value - 1j * change * first) - change * template.centre, omega])


def _corrections(step: _Step, best: int, sharpest: bool) -> RealArray:
    """The phases at the pulse and the frequencies of the scans of one step, by the filter `best`."""
    state = step.after[best]
    if step.is_single and not sharpest:
        # The draw depends on the transient's number alone, so the same scans always get the same verdict.
        one, other = np.random.default_rng(int(step.times[0])).standard_normal(2)
        (phase, both), (_, omega) = step.covariance[best]
        shared = both / sqrt(omega) if omega > 0 else 0.0
        turn = shared * one + sqrt(max(phase - shared**2, 0)) * other
        state = state + np.array([turn, sqrt(max(omega, 0)) * one, 0])
    elif not sharpest:
        # With the Kalman gain K, the share 1 − √(1 − K) of the surprise leaves the noise at its true size.
        rest = np.eye(2) - step.covariance[best] @ np.linalg.inv(step.noise)
        root = sqrt(max(np.linalg.det(rest), 0.0))
        root_of_rest = (rest + root * np.eye(2)) / sqrt(max(np.trace(rest) + 2 * root, 1e-12))
        change = np.linalg.solve(np.eye(2) + root_of_rest, (state - step.before[best])[:2])
        state = np.append(step.before[best, :2] + change, state[2])
    return np.array(
        [np.full(len(step.times), state[0]), state[1] + state[2] * (step.times - step.times.mean())]
    )
