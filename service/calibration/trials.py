"""The transients that a class of experiment needs, by Monte Carlo with the real stop rule.

These are the table of thresholds and the confidence spectrum of Kunikeev and Taylor, J. Phys. Chem. A 108,
743, 2004 (section 4 and the appendix).
"""

from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from math import ceil, pi
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from spinstop.processing import Acquisition, Line, Options, StopRule, Verdict
from spinstop.processing.types import RealArray, SettingError
from spinstop.service.calibration import MAX_RUNS
from spinstop.service.calibration.models import Calibration, Confidence, Row, Spread
from spinstop.service.calibration.sample import scaled, single_scan_snr, wanted_lines, weakest_line
from spinstop.service.offline.batch import run_batch
from spinstop.simulator.fid import FidSample

MAX_TRANSIENTS = 4096
"""The limit of each run, unless the options give one."""

_RUNS_IN_A_TASK = 4
# The most values in one block. The rule holds a few copies of it, each of 128 MB.
_LARGEST_BLOCK = 1 << 23
# In line widths: how far a reported line may lie from its truth, and how far the spectrum reaches.
_MATCH_WIDTHS, _SPECTRUM_WIDTHS = 2, 5
_SPECTRUM_POINTS = 201


class _Outcome(NamedTuple):
    transients: int | None
    lines: tuple[Line, ...] = ()


def run_calibration(
    name: str,
    sample: FidSample,
    given: dict[str, Any],
    snrs: Sequence[float] = (),
    runs: int = 100,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    on_progress: Callable[[float], object] = lambda share: None,
) -> Calibration:
    """One row for each single-scan S/N in `snrs`, or one for the sample as it is.

    `given` holds fields of `Options`. Every row meets the same noise, which depends on the seed alone.
    Raises `SettingError`.
    """
    lines = wanted_lines(sample, Options(**given))
    options = _complete(given, sample.acquisition, len(lines))
    size = StopRule(
        sample.acquisition, options
    ).block_size  # Refuses bad options before any work is handed out.
    if min(size, options.max_transients or size) > (most := _LARGEST_BLOCK // sample.acquisition.points):
        points = sample.acquisition.points
        raise SettingError(
            "block_size", f"{size:,} transients of {points:,} points need too much memory: use at most {most}"
        )
    weakest = weakest_line(sample, lines) if lines else None
    own_snr = single_scan_snr(sample, weakest) if weakest else 0.0
    if not own_snr and any(snrs):
        raise SettingError("snr", "the sample has no line in the searched bands to bring to this strength")
    strengths = [(snr, snr / own_snr if own_snr else 1.0) for snr in snrs or [own_snr]]
    seeds = range(seed * MAX_RUNS, seed * MAX_RUNS + runs)
    parts = [seeds[first : first + _RUNS_IN_A_TASK] for first in range(0, runs, _RUNS_IN_A_TASK)]
    tasks = [(scaled(sample, scale), part) for _, scale in strengths for part in parts]
    outcomes: list[_Outcome] = []
    for answer in run_batch(partial(_run_all, options), tasks, jobs, scheduler):
        outcomes += answer
        on_progress(len(outcomes) / (runs * len(strengths)))
    return Calibration(
        version=version("spinstop"),
        sample=name,
        acquisition=sample.acquisition,
        noise=sample.noise,
        options=options,
        runs=runs,
        seed=seed,
        rows=tuple(
            _row(snr, scale, scaled(sample, scale), options, outcomes[place * runs : (place + 1) * runs])
            for place, (snr, scale) in enumerate(strengths)
        ),
    )


def _complete(given: dict[str, Any], acquisition: Acquisition, lines: int) -> Options:
    """Unless told otherwise, a run waits for every wanted line. A time limit becomes one on transients."""
    options = Options(**{"min_lines": min(max(lines, 1), 200), **given})
    limits = [options.max_transients] if options.max_transients else []
    if options.time_limit_s:
        if not acquisition.repetition_s:
            raise SettingError("time_limit_s", "needs the repetition time: add --repetition SECONDS")
        limits.append(ceil(options.time_limit_s / acquisition.repetition_s))
    most = min(limits, default=max(MAX_TRANSIENTS, options.min_transients, options.count or 0))
    return options.model_copy(update={"max_transients": most})


def _run_all(options: Options, task: tuple[FidSample, range]) -> list[_Outcome]:
    sample, seeds = task
    return [_run(sample, options, seed) for seed in seeds]


def _run(sample: FidSample, options: Options, seed: int) -> _Outcome:
    rule, source = StopRule(sample.acquisition, options), sample.source(seed)
    numbers = range(options.max_transients or MAX_TRANSIENTS)
    for first in numbers[:: rule.block_size]:
        verdict = rule.update(np.array([source(n) for n in numbers[first : first + rule.block_size]]))
        if verdict.goal_met:
            return _Outcome(verdict.transients, _at_the_start(verdict, sample))
    return _Outcome(None)


def _at_the_start(verdict: Verdict, sample: FidSample) -> tuple[Line, ...]:
    """The lines less the sample's true mean drift, since a result gives the mean frequency over its run."""
    drift_hz = float(np.mean([sample.shift_hz(number) for number in range(verdict.transients)]))
    return tuple(
        line.model_copy(update={"frequency_hz": line.frequency_hz - drift_hz}) for line in verdict.lines
    )


def _row(snr: float, scale: float, sample: FidSample, options: Options, outcomes: list[_Outcome]) -> Row:
    stopped = [outcome for outcome in outcomes if outcome.transients]
    stops = sorted(outcome.transients for outcome in outcomes if outcome.transients)
    matches = [_match(outcome.lines, sample) for outcome in stopped]
    estimates, confidence = [], None
    if lines := wanted_lines(sample, options):
        weakest = weakest_line(sample, lines)
        estimates = [match[weakest] for match in matches if weakest in match]
        if len(estimates) > 1:
            confidence = _confidence(sample, weakest, estimates, [outcome.lines for outcome in stopped])

    def enough_for(percent: int) -> int | None:
        needed = ceil(percent * len(outcomes) / 100)
        return stops[needed - 1] if needed <= len(stops) else None

    safe, pace_s = enough_for(95), sample.acquisition.repetition_s
    return Row(
        snr=snr,
        scale=scale,
        met=len(stopped),
        found=len(estimates),
        invented=sum(len(match) < len(run.lines) for match, run in zip(matches, stopped, strict=True)),
        transients_50=enough_for(50),
        transients_90=enough_for(90),
        transients_95=safe,
        time_95_s=safe * pace_s if safe and pace_s else None,
        transients=tuple(outcome.transients for outcome in outcomes),
        confidence=confidence,
    )


def _match(reported: tuple[Line, ...], sample: FidSample) -> dict[Line, Line]:
    """The reported line for each true one that has any. No line is used twice."""
    true_hz = np.array([line.frequency_hz for line in sample.lines])
    reach_hz = np.array([_MATCH_WIDTHS * _seen_width_hz(line, sample.acquisition) for line in sample.lines])
    apart = np.abs(np.subtract.outer([line.frequency_hz for line in reported], true_hz)) / reach_hz
    pairs = zip(*linear_sum_assignment(np.minimum(apart, 1) ** 2), strict=True)
    return {sample.lines[true]: reported[found] for found, true in pairs if apart[found, true] < 1}


def _seen_width_hz(line: Line, acquisition: Acquisition) -> float:
    return max(line.width_hz, 1 / (acquisition.points * acquisition.dwell_s))


def _confidence(
    sample: FidSample, line: Line, estimates: list[Line], results: list[tuple[Line, ...]]
) -> Confidence:
    reach_hz = _SPECTRUM_WIDTHS * _seen_width_hz(line, sample.acquisition)
    grid_hz = line.frequency_hz + np.linspace(-reach_hz, reach_hz, _SPECTRUM_POINTS)
    absorption = partial(_absorption, sample.acquisition, grid_hz, line.phase_deg)
    height = absorption([line]).max()
    spectra = np.array([absorption(lines) for lines in results]) / height
    low, high = np.quantile(spectra, [0.05, 0.95], axis=0)
    width_hz = line.width_hz or _seen_width_hz(line, sample.acquisition)
    return Confidence(
        line=line,
        frequency_error_hz=_spread([each.frequency_hz - line.frequency_hz for each in estimates]),
        width_error=_spread([(each.width_hz - line.width_hz) / width_hz for each in estimates]),
        amplitude_error=_spread([each.amplitude / line.amplitude - 1 for each in estimates]),
        frequency_hz=grid_hz.tolist(),
        truth=(absorption(sample.lines) / height).tolist(),
        mean=spectra.mean(axis=0).tolist(),
        deviation=spectra.std(axis=0, ddof=1).tolist(),
        low=low.tolist(),
        high=high.tolist(),
    )


def _absorption(
    acquisition: Acquisition, grid_hz: RealArray, phase_deg: float, lines: Sequence[Line]
) -> RealArray:
    """Re Σ c · ((1 − zᴺ) / (1 − z) − 1/2), with z = exp((2πi·(frequency − f) − π·width) · dwell).

    That is the transform of the N recorded points with the first one halved, which keeps the baseline at 0.
    """
    spectrum = np.zeros(len(grid_hz))
    for line in lines:
        rate = (2j * pi * (line.frequency_hz - grid_hz) - pi * line.width_hz) * acquisition.dwell_s - 1e-12
        shape = np.expm1(rate * acquisition.points) / np.expm1(rate) - 0.5
        spectrum += (line.amplitude * np.exp(1j * np.radians(line.phase_deg - phase_deg)) * shape).real
    return spectrum


def _spread(errors: list[float]) -> Spread:
    return Spread(bias=float(np.mean(errors)), scatter=float(np.std(errors, ddof=1)))
