"""The accuracy and the cost of the CPMG analysis, as in docs/figures/cpmg.md.

    python -m benchmarks.cpmg [--only PART] [--runs 500]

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

from spinstop.processing import Acquisition, Options, StopRule, Verdict
from spinstop.processing.cpmg.compounds import spin_system
from spinstop.processing.cpmg.plan import Choice, Question, make_plan
from tests.support.bottle import Bottle, Ethanol, Shimmed, acquisition, smooth_decay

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


def _accuracy(label: str, runs: list[tuple[str, float, Bottle]], **options: str) -> _Row:
    """Each run is a compound, its true mole fraction and its sample, and stops at 2 %."""
    last = [
        _run(bottle, Options(compounds=(name,), precision=0.02, **options))[-1] for name, _, bottle in runs
    ]
    truth = np.array([fraction for _, fraction, _ in runs])
    found, se = np.array([(v.compounds[0].mole_fraction, v.compounds[0].mole_fraction_se) for v in last]).T
    errors = 100 * (found / truth - 1)
    rms, held = np.sqrt(np.mean(errors**2)), 100 * np.mean(np.abs(found - truth) < 1.96 * se)
    return (
        f"{label}: {sum(v.stop for v in last)} of {len(last)} stopped, at a median of "
        f"{median(v.transients for v in last):g}; bias {errors.mean():+.2f} %, rms {rms:.2f} %, worst "
        f"{np.abs(errors).max():.1f} %; intervals hold in {held:.1f} %; "
        f"{sum(bool(v.warnings) for v in last)} with a warning",
        bool(rms <= 3 and held >= 92),
    )


def precision(runs: int, spread: float = 0.0) -> Iterator[_Row]:
    for place, (drink, (fraction, noise)) in enumerate(DRINKS.items()):
        bottles = (
            Bottle({"ethanol": fraction}, PAPER, [place, seed], noise, spread=spread, rough=seed % 2)
            for seed in range(runs)
        )
        yield _accuracy(f"{drink}, B1 ±{100 * spread:g} %", [("ethanol", fraction, each) for each in bottles])


def _drink(
    seed: int, part: int, acq: Acquisition = PAPER, solvent: bool = False, **how: tuple[float, float]
) -> tuple[str, float, Bottle]:
    """Whisky and wine in turn. With `solvent`, the ethanol has its own shifts and coupling."""
    (fraction, noise), rng = list(DRINKS.values())[seed // 2 % 2], np.random.default_rng([part, seed, 1])
    ethanol = Ethanol(rng.uniform(2.41, 2.52), rng.uniform(6.95, 7.12)) if solvent else "ethanol"
    return "ethanol", fraction, Bottle({ethanol: fraction}, acq, [part, seed], noise, rough=seed % 2, **how)


def solvents(runs: int) -> Iterator[_Row]:
    """The shifts are 2.41 to 2.52 ppm apart, and J is 6.95 to 7.12 Hz."""
    yield _accuracy("other shifts and couplings", [_drink(seed, 12, solvent=True) for seed in range(runs)])


def fast_water(runs: int) -> Iterator[_Row]:
    """A share of the water has a T2 of 0.15 to 0.4 s, and the options are the defaults.

    A run is followed until it stops, or has named the second T2 in two blocks on end. From there on it is a
    run of the part `any_water`. The two small shares get a fifth of the runs.
    """
    for label, shares, count in (
        ("10 to 25", (0.1, 0.25), runs),
        ("5", (0.05,) * 2, runs // 5),
        ("3", (0.03,) * 2, runs // 5),
    ):
        stops = wrong = named = 0
        for seed in range(count):
            rng = np.random.default_rng([13, seed, 2])
            _, truth, bottle = _drink(seed, 13, fast_water=(rng.uniform(*shares), rng.uniform(0.15, 0.4)))
            rule, streak = StopRule(PAPER, Options(compounds=("ethanol",), precision=0.02)), 0
            while not (last := rule.update(bottle.block())).stop and last.transients < 256:
                if (streak := (streak + 1) * ("water_decay" in last.failed_checks)) == 2:
                    break
            found = last.compounds[0]
            stops, named = stops + last.stop, named + ("water_decay" in last.failed_checks)
            wrong += last.stop and abs(found.mole_fraction - truth) > 4 * found.mole_fraction_se
        text = f"{label} % fast water, {count} runs: {named} name it, {stops} stop, {wrong} over 4 errors off"
        yield text, shares[0] < 0.1 or wrong <= 0.01 * count


def _planned(fraction: float, t2_s: tuple[float, float], echo_snr: float, water_decay: str) -> Choice:
    """The plan for ethanol in the paper's scanner. `t2_s` is that of the water and of the ethanol."""
    ethanol = {"system": spin_system("ethanol"), "mole_fraction": fraction, "t2_s": t2_s[1]}
    scanner = {"spectrometer_mhz": 2.15, "echoes": 128, "first_echo_s": 0.016, "spacings_s": (0.02, 0.2)}
    asked = {"singlet_t2_s": t2_s[0], "echo_snr": echo_snr, "precision": 0.02, "water_decay": water_decay}
    return make_plan(Question.model_validate({"compounds": [ethanol]} | scanner | asked)).best


def _as_planned(choice: Choice, points: int = 64) -> Acquisition:
    return acquisition(choice.echoes, points, choice.echo_spacing_s, repetition=choice.repetition_s)


def any_water(runs: int) -> Iterator[_Row]:
    """0 to 25 % of the water is fast, the solvent is drawn, and the spacing is planned for `any`."""
    choice, bottles = _planned(0.1633, (1.5, 1.5), 100, "any"), []
    for seed in range(runs):
        rng = np.random.default_rng([14, seed, 2])
        fast = rng.uniform(0, 0.25), rng.uniform(0.15, 0.4)
        bottles.append(_drink(seed, 14, _as_planned(choice), solvent=True, fast_water=fast))
        bottles[-1][2].noise /= 3  # So that a run takes a few blocks.
    yield _accuracy(f"any water, {1e3 * choice.echo_spacing_s:g} ms", bottles, water_decay="any")


def plans(runs: int) -> Iterator[_Row]:
    """The planned transients against the median run, at one point an echo. A row has 1 in 20 runs."""
    for drink, fraction, t2_s, echo_snr in (
        ("whisky", 0.1633, (1.1, 1.3), 70),
        ("wine", 0.0473, (1.6, 1.5), 170),
    ):
        for water_decay, gain in (("single", 1), ("any", 2.5)):
            choice, counts = _planned(fraction, t2_s, gain * echo_snr, water_decay), []
            options = Options(compounds=("ethanol",), precision=0.02, water_decay=water_decay)
            for seed in range(max(runs // 20, 1)):
                own = dict(zip(("water", "ethanol"), t2_s, strict=True))
                bottle = Bottle(
                    {"ethanol": fraction}, _as_planned(choice, 1), [15, seed], 1 / (gain * echo_snr), t2_s=own
                )
                counts.append(_run(bottle, options)[-1].transients)
            text = f"{drink}, {water_decay}, {1e3 * choice.echo_spacing_s:g} ms: {choice.transients} planned"
            text += f", median {median(counts):g} of {len(counts)} runs"
            yield text, 1 / 1.5 <= median(counts) / choice.transients <= 1.5


def smooth(runs: int) -> Iterator[_Row]:
    """Twice the runs of `smooth_decay`, as 1, 5 and 64 trains in turn, with one analysis of each."""
    drawn = [(seed, (1, 5, 64)[seed % 3]) for seed in range(2 * runs)]
    alcohols, unknown = dict.fromkeys((1, 5, 64), 0), 0
    for seed, trains in drawn:
        scans, acq, _ = smooth_decay(np.random.default_rng([16, seed]), trains)
        verdict = StopRule(acq, Options()).analyse([scans])
        alcohols[trains] += bool(verdict.compounds)
        unknown += verdict.goal_met and not verdict.compounds
    text = (
        f"smooth decays, {len(drawn)} runs: alcohols by trains {alcohols}, an unknown compound in {unknown}"
    )
    yield text, sum(alcohols.values()) <= 0.01 * len(drawn)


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
    part.__name__: part
    for part in (
        cost,
        precision,
        solvents,
        fast_water,
        any_water,
        plans,
        smooth,
        b1,
        narrow,
        spacings,
        identity,
        water,
        limits,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=PARTS, action="append")
    parser.add_argument("--runs", type=int, default=500)
    arguments, missed = parser.parse_args(), False
    with threadpool_limits(1):
        for name in arguments.only or PARTS:
            for text, met in PARTS[name](arguments.runs):
                print(f"{'ok  ' if met else 'MISS'} {text} [{process_time():.0f} s]", flush=True)
                missed |= not met
    print(f"{process_time():.0f} s of CPU")
    sys.exit(missed)


if __name__ == "__main__":
    main()
