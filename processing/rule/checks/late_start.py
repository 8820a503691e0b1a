"""The check that the signal is there from the first point, as that of an FID is.

It is not in a record of a whole spin echo, in one that begins before the pulse, or where the delay of a
digital filter was not removed. Time is counted in points.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.options import BaseOptions
from spinstop.processing.types import ComplexArray, RealArray

# Times are tried this factor apart, from so many points up to this share of the record. A receiver's filter
# takes a few points to rise.
_STEP, _EARLIEST, _LATEST = 1.1, 6, 0.7
# A rise must be so many standard errors, which noise gives in under one of a million analyses.
_SIGMAS = 6.0
# Around an echo's top at t, the power from t/2 to 3t/2 is held against that before it, and that from 2t to
# 4t. Lines that start in antiphase also rise, but exceed the first share if they overlap, or else the second.
_MOST_BEFORE, _MOST_AFTER = 0.2, 0.1
# Lines of unrelated phases can add up to one hump by chance, but seldom with this share of its energy in a
# part that mirrors about its top.
_LEAST_MIRRORED = 0.98
# Lines that cancel at first rise in a straight line, with a seventh of the power before t that they have from
# t to 2t. A signal that sets in at t must be clearly under that, and may be as low as the second share.
_BEFORE_A_RAMP, _BEFORE_A_STEP = 1 / 7, 0.01
# A burst of interference in a few scans scatters as much as it adds to the mean. A signal adds far more.
_OVER_SCATTER = 4.0


class _Rise(NamedTuple):
    points: slice
    """Where the signal is strong."""
    time: float
    """That of an echo's top, or of the start of another signal."""


class _Envelope:
    """The power of the rows beyond their noise, against time."""

    def __init__(self, rows: ComplexArray, noise_density: RealArray) -> None:
        self._rows, points = rows, rows.shape[1]
        power, self._noise_squared = np.mean(np.abs(rows) ** 2, axis=0), float(np.mean(noise_density**2))
        # Noise that is taken from the spectrum can hold some signal, and would then hide a weak start.
        most = power[:_EARLIEST].mean() * (1 + 3 / np.sqrt(_EARLIEST * len(rows)))
        self.noise = float(min(noise_density.mean(), most))
        self.power = power - self.noise
        self._sums = np.append(0, self.power.cumsum())
        times = np.unique(np.rint(_EARLIEST * _STEP ** np.arange(np.log(points) / np.log(_STEP)))).astype(int)
        self._times = times[times < _LATEST * points]

    def echo(self) -> _Rise | None:
        """One hump that mirrors about its top."""
        t = self._times
        (around, error), (after, after_error) = self._level(t // 2, 3 * t // 2), self._level(2 * t, 4 * t)
        is_hump = self._rises(t // 2, around, error, _MOST_BEFORE)
        is_hump &= after < _MOST_AFTER * around + 2 * after_error
        if not is_hump.any() or not self._is_mirrored(3 * (top := int(t[np.argmax(around * t * is_hump)]))):
            return None
        weights = np.maximum(self.power[: 2 * top], 0) ** 2
        return _Rise(slice(top // 2, 3 * top // 2), float(np.arange(len(weights)) @ weights / weights.sum()))

    def step(self) -> _Rise | None:
        """A signal that sets in after a stretch of mere noise."""
        t = self._times
        (before, before_error), (after, error) = self._level(0 * t, t), self._level(t, 2 * t)
        is_step = self._rises(t, after, error, _BEFORE_A_RAMP)
        is_step &= before < _BEFORE_A_STEP * after + 2 * before_error
        if not is_step.any():
            return None
        start = int(t[is_step][-1])
        strong = slice(start, 2 * start)
        return _Rise(strong, start + float(np.argmax(self.power[strong] > self.power[strong].max() / 4)))

    def _level(self, start: NDArray[np.int_], stop: NDArray[np.int_]) -> tuple[RealArray, RealArray]:
        """The mean power between these points, and its standard error if it were all noise."""
        start, stop = np.minimum(start, len(self.power)), np.minimum(stop, len(self.power))
        count = np.maximum(stop - start, 1)
        error = np.sqrt(self._noise_squared / len(self._rows) / count)
        return (self._sums[stop] - self._sums[start]) / count, error

    def _rises(
        self, until: NDArray[np.int_], level: RealArray, error: RealArray, share: float
    ) -> NDArray[np.bool_]:
        """Whether `level` is signal, and the power `until` a point is clearly under this share of it."""
        before, before_error = self._level(0 * until, until)
        is_under = share * level - before > _SIGMAS * np.hypot(share * error, before_error)
        return is_under & (level > _SIGMAS * error)

    def _is_mirrored(self, points: int) -> bool:
        """Whether s(t + τ) is the conjugate of s(t − τ) about some t, but for a phase, in the strongest row.

        The convolution of s with itself then reaches the energy of s.
        """
        rows = self._rows[:, :points]
        energies, points = np.vecdot(rows, rows).real, rows.shape[1]
        mirrored = np.abs(fft.ifft(fft.fft(rows[energies.argmax()], 2 * points) ** 2)).max()
        energy = energies.max() - points * self.noise
        return bool(mirrored > _LEAST_MIRRORED * energy - 2 * np.sqrt(2 * points * self._noise_squared))


def late_start(
    mean: ComplexArray,
    noise_density: RealArray,
    deviations: Callable[[], ComplexArray | None],
    dwell_s: float,
    options: BaseOptions,
) -> Iterator[FailedCheck]:
    """The check that fails if the signal rises only well after the first point.

    Args:
        mean: The averaged FID, or FIDs as [..., points].
        noise_density: At each frequency, the variance that one point of `mean` would have in white noise.
        deviations: Gives [groups, *mean.shape], whose squares sum to the variance of `mean`, or None if the
            scans show no scatter. It is called only where the signal seems to start late.
        dwell_s: The time between points.
        options: A goal that rests on the size or the number of lines is withheld.
    """
    rows = mean.reshape(-1, mean.shape[-1])
    offset = rows[:, -(rows.shape[1] // 16) :].mean()
    envelope = _Envelope(rows - offset, noise_density)
    if not (rise := (echo := envelope.echo()) or envelope.step()):
        return
    if (scatter := deviations()) is not None:
        excess = np.mean(np.sum(np.abs(scatter[..., rise.points]) ** 2, axis=0)) - envelope.noise
        if envelope.power[rise.points].mean() < _OVER_SCATTER * excess:
            return
    when = f"about {1e3 * dwell_s * rise.time:.3g} ms into the record"
    yield FailedCheck(
        "late_start",
        f"the signal rises to a top {when}, as a whole echo does"
        if echo
        else f"the signal starts only {when}, as after the delay of a digital filter",
        "Amplitudes and widths are wrong, and one line may be listed as several. Start the record there, or "
        f"remove its first {rise.time:,.0f} points.",
        withholds_goal=options.goal in ("precision", "absence") or options.min_lines > 1,
    )
