"""Random bottles in a CPMG experiment, from the tests' simulator, which shares no code with the fit."""

import numpy as np

from benchmarks.robustness.outcomes import MOST_ERRORS, Outcome, play
from spinstop.processing import Options, Verdict
from tests.support.bottle import Bottle, Ethanol, acquisition, smooth_decay

SCANS = 64
# Imperfect pulses take seconds to simulate, so those bottles all hold this one ethanol.
_WITH_B1 = Ethanol(2.43, 7.08)
# The chance of each fault in a bottle of ethanol.
_FAULTS = {
    "second-water-t2": 0.2,
    "short-repetition": 0.1,
    "random-phase": 0.08,
    "unapplied-cycle": 0.08,
    "offset": 0.15,
    "ringing": 0.1,
    "fast-drift": 0.15,
    "dead-receiver": 0.04,
    "gain-step": 0.06,
    "falling-signal": 0.06,
    "compression": 0.04,
}


def run(seed: int) -> Outcome:
    """Draws the run, plays it and scores it. One in five is a smooth decay, which holds no compound."""
    rng = np.random.default_rng([17, seed])
    return _decay(seed, rng) if rng.random() < 0.2 else _bottle(seed, rng)


def _decay(seed: int, rng: np.random.Generator) -> Outcome:
    scans, acq, drawn = smooth_decay(rng, 16)
    start = Outcome(seed, "gap", ("smooth decay",), drawn)
    blocks = scans.reshape(-1, 8, *acq.shape)
    return play(start, acq, Options(), blocks, lambda last: f"no compound, and yet '{last.sentence}'")


def _bottle(seed: int, rng: np.random.Generator) -> Outcome:
    faults = tuple(name for name, chance in _FAULTS.items() if rng.random() < chance)
    is_rough, has_b1 = rng.random() < 0.5, rng.random() < 0.25
    ethanol = _WITH_B1 if has_b1 else Ethanol(rng.uniform(2.41, 2.52), rng.uniform(6.95, 7.12))
    fraction, is_short = rng.uniform(0.04, 0.2), "short-repetition" in faults and not has_b1
    faults = tuple(name for name in faults if name != "short-repetition" or is_short)
    acq = acquisition(points=16, dwell=8e-4, repetition=rng.uniform(11, 14) if is_short else 30)
    t2_s = {"water": rng.uniform(0.8, 2.4), ethanol: rng.uniform(0.8, 2.4)}
    bottle = Bottle(
        {ethanol: fraction},
        acq,
        [18, seed],
        fraction * rng.uniform(0.05, 0.11),
        spread=0.08 * has_b1,
        rough=is_rough,
        t2_s=t2_s,
        t1_s=[each * rng.uniform(1, 1.5) for each in t2_s.values()],
        fast_water=(rng.uniform(0.02, 0.25) * ("second-water-t2" in faults), rng.uniform(0.15, 0.4)),
    )
    blocks = _recorded(bottle, faults, rng).reshape(-1, 8, *acq.shape)

    def mistake(last: Verdict) -> str | None:
        found, *others = [each for each in last.compounds if each.detected]
        if others:
            return f"an invented {others[0].name}"
        if abs(found.mole_fraction - fraction) > MOST_ERRORS * found.mole_fraction_se:
            return (
                f"mole fraction {found.mole_fraction:.4f} ± {found.mole_fraction_se:.4f} for {fraction:.4f}"
            )
        return None

    traits = ("other solvent", *["rough room"] * is_rough, *["B1 spread"] * has_b1)
    options = Options(compounds=("ethanol",), precision=0.02)
    return play(Outcome(seed, "precision", traits, faults), acq, options, blocks, mistake)


def _recorded(bottle: Bottle, faults: tuple[str, ...], rng: np.random.Generator) -> np.ndarray:
    """The bottle's scans as an instrument with these faults records them."""
    acq, scans = bottle.acquisition, bottle.block(SCANS)
    numbers, points = np.arange(SCANS)[:, None, None], np.arange(acq.points)
    is_late = numbers >= rng.integers(5, 20)
    if "falling-signal" in faults:
        # The noise is made up again, so that only the signal falls.
        left = np.exp(-numbers / rng.uniform(30, 300))
        noise = rng.standard_normal((*scans.shape, 2)).view(complex)[..., 0]
        scans = left * scans + np.sqrt(1 - left**2) * bottle.noise * noise
    if "fast-drift" in faults:
        # The field settles, after moving by up to 60 Hz in the first repetition time.
        elapsed = numbers + np.arange(acq.shape[0])[:, None] * acq.echo_spacing_s / acq.repetition_s
        scans = scans * np.exp(2j * np.pi * rng.uniform(-400, 400) * -np.expm1(-elapsed / 7) * bottle.times)
    turns = rng.random(numbers.shape) * ("random-phase" in faults)
    turns += numbers * rng.choice([0.25, 0.5]) * ("unapplied-cycle" in faults)
    offset, ringing = 10 ** rng.uniform(-2.5, 0, 2) * np.exp(2j * np.pi * rng.random(2))
    ringing = ringing * np.exp(points * (1j * rng.uniform(-1, 1) - 1 / rng.uniform(0.5, 3)))
    scans = (
        scans * np.exp(2j * np.pi * turns) + offset * ("offset" in faults) + ringing * ("ringing" in faults)
    )
    if "compression" in faults:
        scans = scans / (1 + rng.uniform(0.01, 0.15) * np.abs(scans) ** 2)
    if "gain-step" in faults:
        scans = scans * np.where(is_late, 10 ** rng.uniform(-0.4, 0.4), 1)
    if "dead-receiver" in faults:
        scans = np.where(is_late, 0.1 * bottle.noise * rng.standard_normal(scans.shape), scans)
    return scans
