"""False stops on noise alone, and invented lines beside a real one."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.stop.runs import (
    BLOCKS,
    WINDOW,
    Effort,
    blocks,
    last_verdict,
    near,
    one_line,
    share,
    table,
    verdicts,
)
from spinstop.processing import Options, StopRule
from spinstop.simulator.fid import SAMPLES, FidSample

_WATCHED_BLOCKS = 40


def _stops(sample: FidSample, seed: int) -> bool:
    return last_verdict(sample, seed, Options()).stop


def _false_stops(effort: Effort, cases: list[tuple[str, FidSample, int]]) -> None:
    rows = (
        [name, share(effort.repeat(partial(_stops, sample), runs, 100_000 * (place + 1)))]
        for place, (name, sample, runs) in enumerate(cases)
    )
    table(f"Runs of {BLOCKS} blocks on noise alone", ["Noise", "False stops (95 % interval)"], rows)


def false_stops(effort: Effort) -> None:
    white = FidSample(WINDOW)
    halbach = replace(white, noise="halbach")
    _false_stops(effort, [("White, 256 points", white, 2000), ("`halbach`, 256 points", halbach, 2000)])


def whole_spectrum(effort: Effort) -> None:
    _false_stops(effort, [("White, 16,384 points", replace(SAMPLES["carbonyl"], lines=()), 300)])


def _invents(energy: float, drift_hz: float, seed: int) -> bool:
    """Whether any verdict of a run that goes on past its goal lists anything but the one line."""
    sample = replace(one_line(seed, 3, energy), noise="halbach", drift_hz=drift_hz)
    true = sample.lines[0]
    return any(
        len(verdict.lines) > 1 or not all(near(line, true, WINDOW) for line in verdict.lines)
        for verdict in verdicts(WINDOW, sample.source(seed), Options(advice_only=True), BLOCKS)
    )


def invented_lines(effort: Effort) -> None:
    def rows() -> Iterator[list[str]]:
        for name, energy, drift_hz in (
            ("Weak", 0.3, 0.0),
            ("Seen in every scan, drifting one width", 60, 37.0),
        ):
            yield [name, share(effort.repeat(partial(_invents, energy, drift_hz), 300, 400_000))]

    title = f"One line in `halbach` noise, over all {BLOCKS} blocks"
    table(title, ["Line", "Runs that ever list another (95 % interval)"], rows())


def _stops_in_drawn_windows(seed: int) -> bool:
    """Whether noise stops a run whose user keeps drawing a window of four points around the tallest bump."""
    rule, half_hz = StopRule(WINDOW, Options()), 2 / (WINDOW.points * WINDOW.dwell_s)
    for number, block in enumerate(blocks(FidSample(WINDOW).source(seed), _WATCHED_BLOCKS), 1):
        if rule.update(block).stop:
            return True
        if number % 10 == 0:
            view = rule.view()
            bump_hz = view["frequency_hz"][np.abs(view["average"]).argmax()]
            rule.change(Options(windows_hz=[(bump_hz - half_hz, bump_hz + half_hz)]))
    return False


def drawn_windows(effort: Effort) -> None:
    stops = share(effort.repeat(_stops_in_drawn_windows, 2000, 450_000))
    print(f"\nFalse stops in {_WATCHED_BLOCKS} blocks, with a window drawn after every tenth: {stops}")
