"""One FID run: a random sample, goal and set of faults, and its answer scored against the truth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.robustness import magnet, receiver
from benchmarks.robustness.magnet import POINTS, SCANS, Sample, log_uniform
from benchmarks.robustness.outcomes import MOST_ERRORS, Outcome, play
from spinstop.processing import Acquisition, Line, Options, Verdict

FAULTS = (*magnet.FAULTS, *receiver.FAULTS)

# Each fault is drawn by itself, which gives a run two on average. Those that must end a run are made rarer.
_CHANCES = dict.fromkeys(FAULTS, 0.11) | {
    "slow-drift": 0.25,
    "dead-receiver": 0.05,
    "stuck-receiver": 0.05,
    "running-sums": 0.02,
    "copies": 0.02,
}
# A line of random phase, or one that jumps by widths from scan to scan, can only be followed if each scan
# shows it. Such runs get at least this Σ|signal|² over the noise's variance.
_SEEN_IN_EACH_SCAN = 25.0


@dataclass(frozen=True)
class FidRun:
    """All that is drawn for one seed."""

    start: Outcome
    acquisition: Acquisition
    options: Options
    sample: Sample
    transients: np.ndarray
    broken: int
    """The number of the scan at which the receiver breaks, or SCANS."""


def draw(seed: int, faults: Sequence[str] | None = None) -> FidRun:
    """The run of this seed. `faults` takes the place of those that the seed would draw."""
    rng = np.random.default_rng([seed, 12])
    drawn = tuple(name for name in FAULTS if rng.uniform() < _CHANCES[name])
    faults = drawn if faults is None else tuple(faults)
    shape, is_unshielded = str(rng.choice(magnet.SHAPES)), rng.uniform() < 0.4
    dwell_s = float(rng.choice([1e-4, 2e-3]))  # Lines 30 to 100 Hz wide, or 1.5 to 5 Hz.
    goal = str(rng.choice(["gap", "precision", "absence"]))
    is_blank = rng.uniform() < {"gap": 0.15, "precision": 0.0, "absence": 0.4}[goal]
    lines = 0 if is_blank else int(rng.choice([1, 1, 1, 2, 3]))
    precision = float(rng.choice([0.1, 0.05, 0.02, 0.01]))
    energy = {
        "gap": log_uniform(rng, 0.2, 5) if rng.uniform() < 0.6 else log_uniform(rng, 5, 1e5),
        "precision": 1 / precision**2 / log_uniform(rng, 4, 40),
        "absence": log_uniform(rng, 0.5, 5),
    }[goal]
    if {"random-phase", "fast-drift"} & set(faults):
        energy = max(energy, _SEEN_IN_EACH_SCAN)
    sample = magnet.draw_sample(rng, shape, lines, energy, dwell_s, faults)
    # The line that must not be missed is as strong as the weakest that is there, or down to two thirds of it.
    least = np.sqrt(energy / np.vdot(sample.envelope, sample.envelope).real) / rng.uniform(1, 1.5)
    options = {
        "gap": Options(min_lines=max(lines, 1)),
        "precision": Options(precision=precision),
        "absence": Options(absent_amplitude=least, line_width_hz=sample.width / dwell_s),
    }[goal]
    traits = (shape,) * (lines > 0) + ("blank",) * (not lines) + ("unshielded",) * is_unshielded
    return FidRun(
        Outcome(seed, goal, traits, faults),
        Acquisition(shape=(POINTS,), dwell_s=dwell_s, spectrometer_mhz=2.15),
        options,
        sample,
        *receiver.receive(rng, sample.scans, is_unshielded, faults),
    )


def run(seed: int, faults: Sequence[str] | None = None) -> Outcome:
    """Draws the run, plays it and scores it."""
    drawn = draw(seed, faults)
    blocks = drawn.transients.reshape(SCANS // 8, 8, POINTS)
    return play(drawn.start, drawn.acquisition, drawn.options, blocks, lambda last: mistake(drawn, last))


def mistake(drawn: FidRun, verdict: Verdict) -> str | None:
    """What is wrong with a verdict that meets its goal, or None.

    Every listed line must be a true line, with its amplitude and its frequency each within four of their
    standard errors. Two close lines may be listed as one with their summed amplitude, or be marked
    unresolved.
    """
    sample, dwell_s = drawn.sample, drawn.acquisition.dwell_s
    # A signal that is marked as undamped meets no goal, and is not offered as a line.
    lines = [line for line in verdict.lines if not getattr(line, "undamped", False)]
    if not lines:
        return "a false absence" if len(sample.frequencies) else None
    unclaimed = set(range(len(sample.frequencies)))
    for line in sorted(lines, key=lambda each: -each.amplitude):
        spans = {true: _true_span(drawn, true, verdict.transients) / dwell_s for true in unclaimed}
        reach = 2 * sample.width / dwell_s + MOST_ERRORS * (line.frequency_hz_se or 0.0)
        misses = {true: _miss(line.frequency_hz, span, 1 / dwell_s) for true, span in spans.items()}
        if not (
            near := sorted((true for true in unclaimed if misses[true] <= reach), key=misses.__getitem__)
        ):
            return f"an invented line at {line.frequency_hz:.1f} Hz, of amplitude {line.amplitude:.3g}"
        claims = [[true] for true in near] + [near] * (len(near) > 1)
        faults = [
            _wrong_value(
                line, abs(sample.amplitudes[claim].sum()), np.hstack([spans[t] for t in claim]), dwell_s
            )
            for claim in claims
        ]
        is_marked = line.unresolved and "close-lines" in drawn.start.faults
        if all(faults) and not is_marked:
            return faults[0]
        unclaimed -= set(near[:1] if is_marked else claims[faults.index(None)])
    return None


def _true_span(drawn: FidRun, true: int, transients: int) -> np.ndarray:
    """The lowest and the highest frequency at which a line may rightly be quoted.

    A line that is not symmetric has no single frequency, so its top (down to 90 % of its height) and its
    centre of gravity both count. Drift counts with its mean over all scans, or over those before the receiver
    broke.
    """
    sample = drawn.sample
    absorption = np.fft.fft(sample.envelope, 64 * POINTS).real - 0.5
    places = np.zeros(1)
    if np.ptp(sample.envelope.imag) or sample.envelope.real.min() < 0:
        top = np.fft.fftfreq(64 * POINTS)[absorption >= 0.9 * absorption.max()]
        places = np.append(top, np.angle(sample.envelope[1]) / (2 * np.pi))
    shifts = [sample.shifts[:count].mean() for count in (transients, min(transients, drawn.broken))]
    return sample.frequencies[true] + np.array([places.min() + min(shifts), places.max() + max(shifts)])


def _miss(frequency_hz: float, span_hz: np.ndarray, band_hz: float) -> float:
    """How far a frequency lies outside a span, in a spectrum that folds."""
    centre = (span_hz.min() + span_hz.max()) / 2
    return max(abs((frequency_hz - centre + band_hz / 2) % band_hz - band_hz / 2) - np.ptp(span_hz) / 2, 0.0)


def _wrong_value(line: Line, amplitude: float, span_hz: np.ndarray, dwell_s: float) -> str | None:
    amplitude_se, frequency_se = line.amplitude_se or 0.0, line.frequency_hz_se or 0.0
    if abs(line.amplitude - amplitude) > MOST_ERRORS * amplitude_se:
        return f"amplitude {line.amplitude:.4g} ± {amplitude_se:.2g} for {amplitude:.4g}"
    if _miss(line.frequency_hz, span_hz, 1 / dwell_s) > MOST_ERRORS * frequency_se:
        truth = f"{span_hz.min():.3f} to {span_hz.max():.3f} Hz"
        return f"frequency {line.frequency_hz:.3f} ± {frequency_se:.2g} Hz for {truth}"
    return None
