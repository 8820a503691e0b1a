"""Transients needed, error bars and error rates for lines that move."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import fft

from benchmarks.drift.runs import MOVEMENTS, Run, draw
from benchmarks.stop.runs import WINDOW, Effort, share, table
from spinstop.processing import Options, StopRule, Verdict

_SMOOTH = list(MOVEMENTS)[:5]
# This is the weak line of `benchmarks.stop`, which compares the steady case with the limit.
_WEAK = 0.08


def _deviations(run: Run, verdict: Verdict) -> tuple[float, float]:
    """The strongest line's amplitude and frequency less the truth, in their standard errors."""
    line = max(verdict.lines, key=lambda line: line.amplitude / max(line.width_hz, run.width_hz))
    assert line.amplitude_se and line.frequency_hz_se
    return (
        (line.amplitude - run.amplitude) / line.amplitude_se,
        (line.frequency_hz - run.frequencies_hz[: verdict.transients].mean()) / line.frequency_hz_se,
    )


def _held(deviations: list[tuple[float, float]]) -> list[str]:
    sizes = np.abs(deviations)
    return [
        *(f"{100 * held:.0f} %" for held in (sizes < 1.96).mean(axis=0)),
        str((sizes > 4).any(axis=1).sum()),
    ]


_HELD = ["Amplitude held", "Frequency held", "Over 4 errors off"]


def _weak_run(movement: str, seed: int) -> tuple[int, tuple[float, float] | None]:
    run = draw(seed, movement, _WEAK)
    verdict = run.replay(Options())
    return verdict.transients, _deviations(run, verdict) if verdict.stop else None


def weak_line(effort: Effort) -> None:
    def rows() -> Iterator[list[str]]:
        steady = 0.0
        for movement in _SMOOTH:
            runs = effort.repeat(partial(_weak_run, movement), 100, 0)
            counts = [count for count, _ in runs]
            steady = steady or float(np.mean(counts))
            mean = f"{np.mean(counts):.0f} ± {np.std(counts) / len(runs) ** 0.5:.0f}"
            yield [movement, mean, f"{np.mean(counts) / steady:.2f}", *_held([d for _, d in runs if d])]

    header = ["Drift in 128 scans", "Mean transients", "Over steady", *_HELD]
    table(f"One line with the power ratio {_WEAK} in one scan, goal `gap`", header, rows())


def _precise_run(movement: str, power: float, seed: int) -> tuple[tuple[float, float] | None, float, int]:
    run = draw(seed, movement, power)
    verdict = run.replay(Options(precision=0.05 * min((12 / power) ** 0.5, 2)))
    if not verdict.stop:
        return None, np.nan, len(verdict.lines)
    error = max(line.amplitude for line in verdict.lines) / run.amplitude - 1
    return _deviations(run, verdict), error, len(verdict.lines)


def intervals(effort: Effort) -> None:
    cases = [("10 widths, settling", 1), ("10 widths", 6), ("unapplied cycle", 3), ("uneven steps", 12)]
    cases += [("uneven steps", 100), ("jitter", 12), ("random phase", 12)]

    def rows() -> Iterator[list[str]]:
        for place, (movement, power) in enumerate(cases):
            runs = effort.repeat(partial(_precise_run, movement, power), 100, 10_000 * (place + 1))
            stopped = [deviations for deviations, _, _ in runs if deviations]
            bias, extra = np.nanmean([error for _, error, _ in runs]), sum(n > 1 for _, _, n in runs)
            yield [movement, str(power), str(len(stopped)), *_held(stopped), f"{bias:+.1%}", str(extra)]

    header = ["Movement", "Power ratio", "Stopped", *_HELD, "Bias", "With a second line"]
    table("95 % intervals at the stop, goal `precision`", header, rows())


def _blank_run(seed: int) -> tuple[bool, bool]:
    """Whether it stops, and whether it is ever aligned or warned of movement."""
    rng, rule = np.random.default_rng([seed, 3]), StopRule(WINDOW, Options())
    time, distance = np.arange(WINDOW.points), abs(fft.fftfreq(WINDOW.points) - rng.uniform(-0.2, 0.2))
    colour = np.where(distance < rng.uniform(0.05, 0.3), rng.uniform(1, 8), 1.0)
    offset, spur, ringing = 10 ** rng.uniform([-1.5, -1.5, 0], [0.5, 0.5, 2]) * np.exp(7j * rng.random(3))
    fixed = offset + spur * np.exp(1j * rng.uniform(-3, 3) * time)
    fixed += ringing * np.exp((1j * rng.uniform(-3, 3) - 1 / rng.uniform(0.7, 3)) * time)
    tone, is_moved = rng.uniform(0.1, 1) * np.exp(1j * rng.uniform(-3, 3) * time), False
    for _ in range(32):
        noise = fft.ifft(rng.normal(size=(8, WINDOW.points, 2)) @ [1, 1j] * colour / 2**0.5, norm="ortho")
        verdict = rule.update(noise + fixed + tone * np.exp(2j * np.pi * rng.random((8, 1))))
        warned = {"phase_cycle", "random_phase", "unsteady_signal", "line_lost"} & {*verdict.failed_checks}
        is_moved |= bool(verdict.drift_hz or verdict.drift_deg or warned)
        if verdict.stop:
            break
    return verdict.stop, is_moved


def false_stops(effort: Effort) -> None:
    stops, moved = zip(*effort.repeat(_blank_run, 400, 0), strict=True)
    title = "256 scans of steeply coloured noise with an offset, a spur, ringing and interference"
    table(
        title, ["False stops", "Aligned, or warned of movement"], iter([[share([*stops]), share([*moved])]])
    )


def _absence_run(movement: str, seed: int) -> bool:
    run = draw(seed, movement, 0.3)
    options = Options(absent_amplitude=run.amplitude, line_width_hz=run.width_hz)
    return run.replay(options).finding == "absent"


def absence(effort: Effort) -> None:
    rows = (
        [movement, share(effort.repeat(partial(_absence_run, movement), 150, 1000 * place))]
        for place, movement in enumerate(_SMOOTH[3:])
    )
    table("A drifting line of just the amplitude to be ruled out", ["Drift", "Called absent"], rows)
