"""Transients needed for one weak line: the rule, the limit, and the conventional rules, on the same data."""

from collections.abc import Iterator
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import fft

from benchmarks.stop.accuracy import HEADER, summary
from benchmarks.stop.runs import BLOCKS, WINDOW, Effort, blocks, last_verdict, near, one_line, share, table
from spinstop.processing import Line, Options, Verdict
from spinstop.processing.fid.filter_bank import bank_for
from spinstop.processing.types import ComplexArray, RealArray
from spinstop.simulator.noise import white

_ENERGY = 0.08
_LONGEST = 4 * BLOCKS
_PAPER_SNR = 8


def _scores(sums: ComplexArray, counts: RealArray) -> RealArray:
    """For running sums of unit noise: the best filter of the bank, and the tallest point of the spectrum."""
    rows = bank_for(WINDOW.points).rows
    matched = [
        np.abs(fft.fft(sums[:, : len(row.weights)] * row.weights, row.size)).max(axis=1) for row in rows
    ]
    return np.stack([np.max(matched, axis=0), np.abs(fft.fft(sums, norm="ortho")).max(axis=1)]) / np.sqrt(
        counts
    )


def _noise_scores(seed: int) -> RealArray:
    """The highest of each score in a run of noise alone, and the tallest noise peak of one look."""
    sums = np.cumsum(white(np.random.default_rng(seed), (BLOCKS, WINDOW.points)), axis=0)
    scores = _scores(sums, np.arange(1.0, BLOCKS + 1))
    return np.append(scores.max(axis=1), scores[1, 0])


class _Run(NamedTuple):
    true: Line
    verdict: Verdict
    limit: int
    conventional: int
    height: float


def _run(decays: float, levels: RealArray, seed: int) -> _Run:
    sample = one_line(seed, decays, _ENERGY)
    crossed = np.full(2, 8 * _LONGEST)
    sums = accumulate(block.sum(axis=0) for block in blocks(sample.source(seed), _LONGEST))
    for count, total in zip(range(8, 8 * _LONGEST + 1, 8), sums, strict=True):
        crossed = np.where(
            _scores(total[None], np.array(count))[:, 0] > levels, np.minimum(crossed, count), crossed
        )
        if crossed.max() <= count:
            break
    height = np.abs(fft.fft(sample.signal, norm="ortho")).max()
    return _Run(sample.lines[0], last_verdict(sample, seed, Options(), _LONGEST), *crossed.tolist(), height)


def weak_line(effort: Effort) -> None:
    noise = np.array(effort.repeat(_noise_scores, 5000, 500_000))
    levels, tallest_noise = np.quantile(noise[:, :2], 0.99, axis=0), noise[:, 2].mean()
    cases = {
        decays: effort.repeat(partial(_run, decays, levels), 500, 600_000 + 10_000 * decays)
        for decays in (1, 3, 6)
    }

    def rows() -> Iterator[list[str]]:
        for decays, runs in cases.items():
            ours, limit, conventional = np.mean(
                [(r.verdict.transients, r.limit, r.conventional) for r in runs], axis=0
            )
            paper = np.mean([(_PAPER_SNR * tallest_noise / run.height) ** 2 for run in runs])
            others = (f"{count:,.0f} ({count / limit:.2f})" for count in (ours, conventional, paper))
            yield [str(decays), f"{limit:.0f}", *others]

    header = ["Acquisition time / T2", "Limit", "spinstop", "Conventional threshold", "Averaging to S/N 8"]
    table("Mean transients for one weak line (in brackets: over the limit)", header, rows())
    results = (
        [str(decays), *summary([(run.true, run.verdict) for run in runs])] for decays, runs in cases.items()
    )
    table("95 % intervals at the stop", ["Acquisition time / T2", *HEADER], results)
    every = [run for runs in cases.values() for run in runs]
    invented = [not all(near(line, run.true, WINDOW) for line in run.verdict.lines) for run in every]
    print(f"\nRuns with an invented line at the stop: {share(invented)}")
