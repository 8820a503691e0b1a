"""python -m benchmarks.recovery [--runs N] prints the table of docs/figures/recovery.md.

Every run draws its own T1, inversion, frequency, width and phase, and stops at a precision of 3 %. The data
come from closed forms that share nothing with the analysis or the simulator.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spinstop.processing import Acquisition, Options, StopRule, Verdict
from spinstop.processing.types import ComplexArray

DELAYS_S = np.geomspace(0.02, 4.0, 10)
TIME_S = np.arange(128) * 1e-3
ACQUISITION = Acquisition(
    kind="recovery",
    shape=(len(DELAYS_S), len(TIME_S)),
    dwell_s=1e-3,
    spectrometer_mhz=2.15,
    delays_s=tuple(DELAYS_S),
)
MOST_BLOCKS = 32


@dataclass(frozen=True)
class Case:
    """One row of the table."""

    name: str
    share: float
    """Of the number of runs."""
    noise: float
    """The rms of one point, for a line of amplitude 1."""
    is_lopsided: bool = False
    drift: float = 0.0
    """The steady drift in each pass, in line widths."""
    steps: float = 0.0
    """The rms of the random step from each FID to the next, in line widths."""
    has_receiver_faults: bool = False
    amplitude: float = 1.0


CASES = (
    Case("Gaussian line, steady magnet", 1.0, 0.7),
    Case("Lopsided line, offset and ringing", 0.2, 0.7, is_lopsided=True, has_receiver_faults=True),
    Case("Drift of half a width in each pass", 0.2, 0.7, drift=0.5),
    Case("Random steps of half a width between FIDs", 0.2, 0.4, steps=0.5),
    Case("No line, offset and ringing", 0.4, 0.7, has_receiver_faults=True, amplitude=0.0),
)


def blocks(case: Case, t1_s: float, rng: np.random.Generator) -> Iterator[ComplexArray]:
    """Blocks of 8 passes."""
    width_hz, hz, rows = rng.uniform(12, 24), rng.uniform(-300, 300), len(DELAYS_S)
    angle = np.pi * width_hz * TIME_S
    envelope = (1 - 0.82j * angle) ** -2 if case.is_lopsided else np.exp(-(angle**2) / (4 * np.log(2)))
    heights = case.amplitude * (1 - (1 + rng.uniform(0.8, 1.0)) * np.exp(-DELAYS_S / t1_s))
    signal = np.outer(heights, envelope) * np.exp(2j * np.pi * rng.random())
    ringing = 4 * np.exp((2j * np.pi * rng.uniform(-400, 400) - 400) * TIME_S) + 0.5j
    for _ in range(MOST_BLOCKS if case.amplitude else MOST_BLOCKS // 4):
        track_hz = hz + width_hz * np.cumsum(rng.normal(case.drift / rows, case.steps, 8 * rows))
        hz = track_hz[-1]
        noise = rng.normal(0, case.noise / np.sqrt(2), (8, *signal.shape, 2)) @ [1, 1j]
        turning = np.exp(2j * np.pi * track_hz.reshape(8, rows, 1) * TIME_S)
        yield signal * turning + noise + case.has_receiver_faults * ringing


def one_run(case: Case, seed: int) -> tuple[float, Verdict]:
    """The true T1 and the last verdict. A run with no line has the goal `gap`."""
    rng = np.random.default_rng([CASES.index(case), seed])
    t1_s = rng.uniform(0.25, 0.8)
    rule = StopRule(ACQUISITION, Options(precision=0.03) if case.amplitude else Options())
    for block in blocks(case, t1_s, rng):
        if (verdict := rule.update(block)).stop:
            break
    return t1_s, verdict


def row(case: Case, runs: int) -> str:
    """The case's line of the table."""
    results = [one_run(case, seed) for seed in range(runs)]
    stopped = np.array([(t1_s, v.t1_s, v.t1_s_se, v.transients) for t1_s, v in results if v.goal_met], float)
    cells = [case.name, str(runs), str(len(stopped)), "", "", ""]
    if case.amplitude and len(stopped):
        truth, found, error, passes = stopped.T
        held = np.mean(np.abs(found - truth) < 1.96 * error)
        cells[3:] = (
            f"{np.median(passes):.0f}",
            f"{100 * held:.1f} %",
            f"{100 * np.mean(found / truth - 1):+.2f} %",
        )
    return f"| {' | '.join(cells)} | {sum(bool(verdict.warnings) for _, verdict in results)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500, help="of the first case; the others take a share")
    runs = parser.parse_args().runs
    print("| Case | Runs | Stopped | Median passes | 95 % intervals hold | Mean error | With a warning |")
    print("|---|---|---|---|---|---|---|")
    for case in CASES:
        print(row(case, max(round(case.share * runs), 1)), flush=True)


if __name__ == "__main__":
    main()
