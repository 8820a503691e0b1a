"""Whether the error bars hold the truth."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import get_args

import numpy as np

from benchmarks.stop.runs import Effort, last_verdict, one_line, table
from spinstop.processing import Line, Options, Verdict
from spinstop.simulator.noise import NoiseKind
from spinstop.simulator.shapes import LineShape

_FIELDS = ("frequency_hz", "width_hz", "amplitude")
HEADER = ["Frequency held", "Width held", "Amplitude held", "Amplitude bias, mean", "median"]


def summary(runs: list[tuple[Line, Verdict]]) -> list[str]:
    """A run that found no line counts as a miss."""
    pairs = [
        (true, min(verdict.lines, key=lambda line: abs(line.frequency_hz - true.frequency_hz)))
        for true, verdict in runs
        if verdict.lines
    ]
    held = [
        sum(
            abs(getattr(found, name) - getattr(true, name)) <= 1.96 * getattr(found, f"{name}_se")
            for true, found in pairs
        )
        for name in _FIELDS
    ]
    bias = [found.amplitude / true.amplitude - 1 for true, found in pairs]
    return [
        *(f"{100 * count / len(runs):.1f} %" for count in held),
        *(f"{100 * value:+.1f} %" for value in (np.mean(bias), np.median(bias))),
    ]


def _run(noise: NoiseKind, energy: float, precision: float, seed: int) -> tuple[Line, Verdict]:
    sample = replace(one_line(seed, 3, energy), noise=noise)
    return sample.lines[0], last_verdict(sample, seed, Options(precision=precision), 1024)


def precision_goal(effort: Effort) -> None:
    cases: list[tuple[NoiseKind, float, float]] = [
        ("white", 1, 0.1),
        ("white", 4, 0.05),
        ("halbach", 8, 0.05),
        ("white", 50, 0.02),
    ]

    def rows() -> Iterator[list[str]]:
        for place, (noise, energy, precision) in enumerate(cases):
            runs = effort.repeat(partial(_run, noise, energy, precision), 600, 700_000 + 10_000 * place)
            transients = np.mean([verdict.transients for _, verdict in runs])
            yield [noise, f"{100 * precision:g} %", f"{transients:.0f}", *summary(runs)]

    table("95 % intervals under the goal `precision`", ["Noise", "Asked for", "Transients", *HEADER], rows())


def _shaped_run(shape: LineShape, precision: float, assumed: str, seed: int) -> tuple[Line, Verdict]:
    """A Lorentzian that is known to be one would take about 20 transients."""
    sample = one_line(seed, np.random.default_rng([seed, 3]).uniform(3, 8), 0.05 / precision**2)
    options = Options(precision=precision, line_shape=assumed)
    return sample.lines[0], last_verdict(replace(sample, line_shape=shape), seed, options)


def line_shapes(effort: Effort) -> None:
    cases = [(shape, "any") for shape in get_args(LineShape)] + [("lorentzian", "lorentzian")]

    def rows() -> Iterator[list[str]]:
        for precision, (shape, assumed) in product((0.05, 0.01), cases):
            runs = effort.repeat(partial(_shaped_run, shape, precision, assumed), 300, 900_000)
            transients = np.mean([verdict.transients for _, verdict in runs])
            yield [shape, assumed, f"{100 * precision:g} %", f"{transients:.0f}", *summary(runs)]

    header = ["Shape", "`line_shape`", "Asked for", "Transients", *HEADER]
    table("95 % intervals for lines of any shape", header, rows())
