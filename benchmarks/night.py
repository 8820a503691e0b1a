"""A night in a drifting magnet, with and without retuning: `python -m benchmarks.night [--runs N]`.

The preset `halbach-night` drifts by three bandwidths in 2,880 scans. The simulated driver, the stop rule and
the controller's retuning run in this process, with the carrier one block behind the verdicts, as in a daemon.
"""

import argparse
import asyncio
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from spinstop.drivers.driver import Experiment, Order
from spinstop.drivers.simulated import SimulatedDriver
from spinstop.processing import Options, StopRule, Verdict
from spinstop.service.controller.retuning import Retuner
from spinstop.simulator.band import NIGHT_SCANS, SAMPLES

SAMPLE = SAMPLES["halbach-night"]
BLOCK = 8


@dataclass
class Night:
    verdicts: list[Verdict] = field(default_factory=list)
    responses: list[float] = field(default_factory=list)
    """The share of the line that each scan held."""

    @property
    def deviation(self) -> float:
        """How far the strongest line's last amplitude is from the truth, in its own errors."""
        line = max(self.verdicts[-1].lines, key=lambda line: line.amplitude)
        return (line.amplitude - SAMPLE.line.amplitude * SAMPLE.response(0)) / line.amplitude_se

    @property
    def warned_at(self) -> int | None:
        """The scans after which the first verdict said that the line would leave the band."""
        return next((each.transients for each in self.verdicts if "leaving_band" in each.failed_checks), None)


async def night(seed: int, retune_range_hz: float, scans: int = NIGHT_SCANS) -> Night:
    driver = SimulatedDriver(SimulatedDriver.Config(repetition_s=0, retune_range_hz=retune_range_hz))
    experiment, result = Experiment(sample="halbach-night", seed=seed), Night()
    acquisition = (await driver.plan(experiment)).model_copy(update={"repetition_s": 10.0})
    rule = StopRule(acquisition, Options(advice_only=True, max_transients=NIGHT_SCANS))
    record: Any = SimpleNamespace(run=SimpleNamespace(acquisition=acquisition, drift_hz=0.0), note=print)
    wanted_hz = [0.0]
    relay: Any = SimpleNamespace(retune=wanted_hz.append, carrier_offsets_hz=driver.carrier_offsets_hz)
    retuner = Retuner(relay, record)
    for first in range(0, scans, BLOCK):  # Each block is ordered by itself, so that none runs ahead.
        order = Order(run_id="night", experiment=experiment, delivered=first, max_transients=first + BLOCK)
        await driver.start(order.model_copy(update={"carrier_offset_hz": wanted_hz[-2:][0]}))
        block = np.array(await driver.read())
        result.responses += map(SAMPLE.response, range(first, first + BLOCK), driver.carrier_offsets_hz())
        result.verdicts.append(rule.update(block))
        retuner.follow(result.verdicts[-1])
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    seeds = range(parser.parse_args().runs)
    kept = [asyncio.run(night(seed, 10_000)) for seed in seeds]
    print(f"With retuning, {len(seeds)} nights:")
    print(f"  least share of the line in any scan: {min(min(each.responses) for each in kept):.3f}")
    print(f"  amplitude minus truth, in errors: {np.round([each.deviation for each in kept], 1).tolist()}")
    print(
        f"  checks that ever failed: {sorted({c for n in kept for v in n.verdicts for c in v.failed_checks})}"
    )
    extra = [sum(len(verdict.lines) > 1 for verdict in each.verdicts) for each in kept]
    print(f"  verdicts with a second line, of {NIGHT_SCANS // BLOCK}: {extra}")
    tenth = next(n for n in range(NIGHT_SCANS) if SAMPLE.response(n) < 0.9 * SAMPLE.response(0))
    lost = [asyncio.run(night(seed, 0, tenth)) for seed in seeds]
    print(
        f"Without, a tenth is lost at scan {tenth}. The warning came at {[each.warned_at for each in lost]}."
    )


if __name__ == "__main__":
    main()
