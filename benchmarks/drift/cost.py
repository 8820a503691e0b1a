"""Time and memory of a long run, and of long records."""

import resource
from collections.abc import Iterator
from time import process_time

import numpy as np

from benchmarks.stop.runs import WINDOW, Effort, table
from spinstop.processing import Options, StopRule
from spinstop.processing.types import ComplexArray
from spinstop.service.worker.checkpoint import dump_rule

_LONGEST_RECORD = 524_288


def _blocks(points: int, amplitude: float, drift: float) -> Iterator[ComplexArray]:
    """Noise, and a line with a third of the record as its T2 that drifts so many widths in each scan."""
    rng, time, rate, number = np.random.default_rng(0), np.arange(points), 3 / points, 0
    while True:
        block = rng.standard_normal((8, points, 2), np.float32).view(np.complex64)[..., 0]
        for scan in block if amplitude else ():
            scan += amplitude * np.exp((1j * (0.5 + 2 * rate * drift * number) - rate) * time)
            number += 1
        yield block


def long_run(effort: Effort) -> None:
    """Each stretch spans a factor of 1.6, in which the slowest searches come at least once."""

    def rows() -> Iterator[list[str]]:
        for name, amplitude in ("Noise alone", 0.0), ("A weak line that drifts 20 widths", 0.05):
            rule, row = StopRule(WINDOW, Options(advice_only=True)), [name]
            blocks, seconds = _blocks(WINDOW.points, amplitude, 20 / 50_000), []
            for count in (round(each * effort.scale) // 8 for each in (5_000, 50_000)):
                while len(seconds) < count:
                    block, start = next(blocks), process_time()
                    rule.update(block)
                    seconds.append(process_time() - start)
                mean_ms = 1000 * np.mean(seconds[round(count / 1.6) :])
                row.append(f"{mean_ms:.1f} ms, {len(dump_rule(rule)) / 1e6:.2f} MB")
            yield row

    table(
        "CPU time of a block of 256 points, and the rule's whole state",
        ["Run", "At 5,000", "At 50,000"],
        rows(),
    )


def long_record(_: Effort) -> None:
    """The peak memory is that of this process, so run this part by itself."""

    def rows() -> Iterator[list[str]]:
        for name, amplitude in ("Noise alone", 0.0), ("A line that drifts a width in each scan", 0.3):
            acquisition = WINDOW.model_copy(update={"shape": (_LONGEST_RECORD,)})
            rule, blocks = (
                StopRule(acquisition, Options(advice_only=True)),
                _blocks(_LONGEST_RECORD, amplitude, 1),
            )
            start = process_time()
            for _ in range(4):
                rule.update(next(blocks))
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            yield [name, f"{(process_time() - start) / 4:.1f} s", f"{peak_mb:,.0f} MB"]

    table(
        f"Four blocks of {_LONGEST_RECORD:,} points",
        ["Run", "CPU time of a block", "Peak memory so far"],
        rows(),
    )
