"""Seeded runs through the stop rule, and the statistics that the parts share."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.stats import binomtest

from spinstop.processing import Acquisition, Line, Options, StopRule, Verdict
from spinstop.processing.types import ComplexArray
from spinstop.service.offline.batch import run_batch
from spinstop.simulator.fid import FidSample, resonance
from spinstop.simulator.preset import Source

BLOCKS = 128
WINDOW = Acquisition(shape=(256,), dwell_s=1e-4, spectrometer_mhz=2.15)

_Answer = TypeVar("_Answer")


@dataclass(frozen=True)
class Effort:
    jobs: int
    scale: float

    def repeat(self, run: Callable[[int], _Answer], count: int, first_seed: int) -> list[_Answer]:
        seeds = range(first_seed, first_seed + max(round(count * self.scale), 2))
        return list(run_batch(run, seeds, self.jobs))


def run_parts(parts: dict[str, Callable[[Effort], None]], description: str | None) -> None:
    """Runs the parts that the command line names."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)}; by default all")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--scale", type=float, default=1.0, help="share of the full number of runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {', '.join(unknown)}")
    for name in arguments.parts or parts:
        parts[name](Effort(arguments.jobs, arguments.scale))


def blocks(source: Source, count: int) -> Iterator[ComplexArray]:
    for start in range(0, 8 * count, 8):
        yield np.array([source(number) for number in range(start, start + 8)])


def verdicts(acquisition: Acquisition, source: Source, options: Options, count: int) -> Iterator[Verdict]:
    """Up to the stop, or for `count` blocks."""
    rule = StopRule(acquisition, options)
    for block in blocks(source, count):
        yield (verdict := rule.update(block))
        if verdict.stop:
            return


def last_verdict(sample: FidSample, seed: int, options: Options, count: int = BLOCKS) -> Verdict:
    *_, verdict = verdicts(sample.acquisition, sample.source(seed), options, count)
    return verdict


def one_line(seed: int, decays: float, energy: float) -> FidSample:
    """A line of random frequency and phase, with an acquisition time of `decays` times T2."""
    rng = np.random.default_rng([seed, 2])
    width_hz = decays / (np.pi * WINDOW.points * WINDOW.dwell_s)
    line = resonance(WINDOW, rng.uniform(-0.4, 0.4) / WINDOW.dwell_s, width_hz, energy, rng.uniform(0, 360))
    return replace(FidSample(WINDOW), lines=(line,))


def near(found: Line, true: Line, acquisition: Acquisition) -> bool:
    """Within two widths and two points of the spectrum."""
    step_hz = 1 / (acquisition.points * acquisition.dwell_s)
    return abs(found.frequency_hz - true.frequency_hz) < 2 * (true.width_hz + step_hz)


def share(events: list[bool]) -> str:
    """With its exact 95 % confidence interval."""
    low, high = binomtest(sum(events), len(events)).proportion_ci()
    return (
        f"{sum(events)} of {len(events):,}: {100 * np.mean(events):.2f} % ({100 * low:.2f}–{100 * high:.2f})"
    )


def table(title: str, header: list[str], rows: Iterator[list[str]]) -> None:
    """Prints Markdown, row by row."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
