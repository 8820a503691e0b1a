"""The accuracy and the cost of the CPMG analysis.

    python -m benchmarks.cpmg [--only precision|b1|narrow|spacings|identity|water|limits|cost] [--runs 500]

The transients come from the tests' simulator, which shares no code with the fit or its basis. Every run
draws its own phase, offset, skewed line shape and T2s, and every second one is in a rough room: coloured
noise, interference, loud scans and drift. The exit status is 1 if a row misses its target.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from statistics import median
from time import process_time

import numpy as np
from threadpoolctl import threadpool_limits

from spinstop.processing import Options, StopRule, Verdict
from tests.support.bottle import Bottle, Shimmed, acquisition

# The mole fraction of ethanol, and a noise at which 2 % takes three or four blocks.
DRINKS = {"whisky": (0.1633, 0.04), "wine": (0.0473, 0.016)}
TEN_PERCENT = {"ethanol": 0.033, "2-propanol": 0.0255, "1,2-propanediol": 0.0266}
SOLUTION_NOISE = 0.02
PAPER = acquisition()
NARROW_LINES = {
    "B1 ±10 %": (
        Shimmed(),
        Shimmed("gaussian"),
        Shimmed(offset_hz=10.1, phase=-1),
        Shimmed("gaussian", offset_hz=43),
        Shimmed(offset_hz=10.1, exact_90=True, plain_water=True),
        Shimmed(offset_hz=5.3, exact_90=True, plain_water=True),
        Shimmed(width_hz=2),
        Shimmed(offset_hz=4, width_hz=6),
    ),
    "one flip angle, 3 to 10 % out": (
        Shimmed("equal", 0.1),
        Shimmed("equal", -0.05, phase=-1),
        Shimmed("equal", 0.03, offset_hz=-2),
        Shimmed("equal", 0.07, offset_hz=3),
        Shimmed("equal", -0.1, offset_hz=10.1),
        Shimmed("equal", 0.05, offset_hz=10.1, exact_90=True, plain_water=True),
    ),
}

_Row = tuple[str, bool]
"""What was measured, and whether it meets the target."""


def _run(bottle: Bottle, options: Options, blocks: int = 32) -> list[Verdict]:
    rule, verdicts = StopRule(bottle.acquisition, options), []
    for _ in range(blocks):
        verdicts.append(rule.update(bottle.block()))
        if verdicts[-1].stop:
            break
    return verdicts


def _accuracy(label: str, runs: list[tuple[str, float, Bottle]]) -> _Row:
    """Each run is a compound, its true mole fraction and its sample, and stops at 2 %."""
    last = [_run(bottle, Options(compounds=(name,), precision=0.02))[-1] for name, _, bottle in runs]
    truth = np.array([fraction for _, fraction, _ in runs])
    found, se = np.array([(v.compounds[0].mole_fraction, v.compounds[0].mole_fraction_se) for v in last]).T
    errors = 100 * (found / truth - 1)
    rms, held = np.sqrt(np.mean(errors**2)), 100 * np.mean(np.abs(found - truth) < 1.96 * se)
    return (
        f"{label}: {sum(v.stop for v in last)} of {len(last)} stopped, at a median of "
        f"{median(v.transients for v in last):g}; bias {errors.mean():+.2f} %, rms {rms:.2f} %, worst "
        f"{np.abs(errors).max():.1f} %; intervals hold in {held:.1f} %; "
        f"{sum(bool(v.warnings) for v in last)} with a warning",
        bool(rms <= 3 and 92 <= held <= 98),
    )


def precision(runs: int, spread: float = 0.0) -> Iterator[_Row]:
    for place, (drink, (fraction, noise)) in enumerate(DRINKS.items()):
        bottles = (
            Bottle({"ethanol": fraction}, PAPER, [place, seed], noise, spread=spread, rough=seed % 2)
            for seed in range(runs)
        )
        yield _accuracy(f"{drink}, B1 ±{100 * spread:g} %", [("ethanol", fraction, each) for each in bottles])


def b1(runs: int) -> Iterator[_Row]:
    return precision(runs, spread=0.1)


def narrow(runs: int) -> Iterator[_Row]:
    """Whisky and wine in turn on each of `NARROW_LINES`, and then water. A row has a fifth of the runs."""
    each = max(runs // 5, 1)
    for label, lines in NARROW_LINES.items():
        bottles = []
        for seed in range(each):
            fraction, noise = list(DRINKS.values())[seed // 2 % 2]
            how = lines[seed // 4 % len(lines)]
            sample = Bottle({"ethanol": fraction}, PAPER, [10, seed], noise, rough=seed % 2, narrow=how)
            bottles.append(("ethanol", fraction, sample))
        yield _accuracy(f"narrow line, {label}", bottles)
    every, wrong = [how for lines in NARROW_LINES.values() for how in lines], 0
    for seed in range(each):
        bottle = Bottle(
            {}, PAPER, [11, seed], SOLUTION_NOISE, rough=seed % 2, narrow=every[seed // 2 % len(every)]
        )
        wrong += any(verdict.compounds or verdict.stop for verdict in _run(bottle, Options(), blocks=4))
    yield f"narrow line, water, {each} runs: an alcohol or a stop in {wrong}", wrong <= 0.01 * each


def spacings(runs: int) -> Iterator[_Row]:
    """The three alcohols in turn, at echo spacings across the paper's range."""
    cases = [(name, spacing) for name in TEN_PERCENT for spacing in (0.05, 0.06, 0.075, 0.1, 0.125)]
    bottles = []
    for seed in range(runs):
        name, spacing = cases[seed % len(cases)]
        sample = Bottle(
            {name: TEN_PERCENT[name]}, acquisition(spacing=spacing), [2, seed], 0.01, rough=seed % 2
        )
        bottles.append((name, TEN_PERCENT[name], sample))
    yield _accuracy("10 % solutions, 50 to 125 ms", bottles)


def identity(runs: int) -> Iterator[_Row]:
    """No compound is named. A run is right if it stops, having found its alcohol and no other."""
    right = dict.fromkeys(TEN_PERCENT, 0)
    each = -(-runs // len(right))
    for place, (name, fraction) in enumerate(TEN_PERCENT.items()):
        for seed in range(each):
            bottle = Bottle({name: fraction}, PAPER, [3 + place, seed], SOLUTION_NOISE, rough=seed % 2)
            last = _run(bottle, Options())[-1]
            right[name] += last.stop and [compound.name for compound in last.compounds] == [name]
    counts = ", ".join(f"{name} {count}" for name, count in right.items())
    yield f"told apart, of {each} runs each: {counts}", sum(right.values()) >= 0.99 * each * len(right)


def water(runs: int) -> Iterator[_Row]:
    """Half of the runs have a B1 spread of ±10 %. Any of eight looks may go wrong."""
    alcohols = stops = 0
    for seed in range(runs):
        bottle = Bottle({}, PAPER, [6, seed], SOLUTION_NOISE, spread=0.1 * (seed // 2 % 2), rough=seed % 2)
        verdicts = _run(bottle, Options(), blocks=8)
        alcohols += any(verdict.compounds for verdict in verdicts)
        stops += verdicts[-1].stop
    yield f"water, {runs} runs: an alcohol in {alcohols}, a stop in {stops}", alcohols <= 0.01 * runs


def limits(runs: int) -> Iterator[_Row]:
    """Each run takes a detection limit from water, and then analyses a solution of just that strength."""

    def analyse(fractions: dict[str, float], seed: list[int], t2_s: float) -> Verdict:
        bottle = Bottle(fractions, PAPER, seed, SOLUTION_NOISE, t2_s=t2_s)
        return StopRule(PAPER, Options()).analyse([bottle.block(32)])

    found, each = dict.fromkeys(TEN_PERCENT, 0), -(-runs // len(TEN_PERCENT))
    for seed, t2_s in enumerate(np.linspace(0.8, 2.4, each)):
        for limit in analyse({}, [8, seed], t2_s).detection_limits:
            solution = analyse({limit.name: limit.mole_fraction}, [9, seed], t2_s)
            found[limit.name] += limit.name in [compound.name for compound in solution.compounds]
    counts = ", ".join(f"{name} {count}" for name, count in found.items())
    yield (
        f"detected at the limit, of {each} runs each: {counts}",
        sum(found.values()) >= 0.92 * each * len(found),
    )


def cost(_: int) -> Iterator[_Row]:
    """CPU time of a verdict and its view. The first block also simulates the basis."""
    large = acquisition(echoes=256, spacing=0.0625)
    bottle = Bottle(dict.fromkeys(TEN_PERCENT, 0.04), large, 7, 0.005)
    rule, times = StopRule(large, Options(compounds=tuple(TEN_PERCENT), precision=0.02)), []
    for _ in range(16):
        block, began = bottle.block(), process_time()
        verdict = rule.update(block)
        rule.view()
        times.append(process_time() - began)
    found = sum(compound.detected for compound in verdict.compounds)
    for label, seconds in (
        ("first", times[0]),
        ("median", median(times[1:])),
        ("slowest later", max(times[1:])),
    ):
        text = (
            f"{label} block of 256 by 64, {found} compounds: {seconds:.3f} s, {seconds / 1.6:.3f} % of 160 s"
        )
        yield text, seconds <= 1.6


PARTS: dict[str, Callable[[int], Iterator[_Row]]] = {
    part.__name__: part for part in (cost, precision, b1, narrow, spacings, identity, water, limits)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=PARTS, action="append")
    parser.add_argument("--runs", type=int, default=500)
    arguments, missed = parser.parse_args(), False
    with threadpool_limits(1):
        for name in arguments.only or PARTS:
            for text, met in PARTS[name](arguments.runs):
                print(f"{'ok  ' if met else 'MISS'} {text}", flush=True)
                missed |= not met
    print(f"{process_time():.0f} s of CPU")
    sys.exit(missed)


if __name__ == "__main__":
    main()
