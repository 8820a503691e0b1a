"""Random plain CPMG decays, stopped on the precision of T2. Half of them are free of faults."""

import numpy as np

from benchmarks.robustness.outcomes import MOST_ERRORS, Outcome, play
from spinstop.processing import Options, Verdict
from tests.support.bottle import acquisition

_BLOCKS, _SPACING_S, _ECHO_S = 12, 0.02, 0.0128
_FAULTS = ("offset", "ringing", "field-ripple", "random-phase")


def run(seed: int) -> Outcome:
    """Draws the run, plays it and scores it. The goal takes 16 to 64 scans if nothing is in the way."""
    rng = np.random.default_rng([19, seed])
    faults = (str(rng.choice(_FAULTS)),) if rng.random() < 0.5 else ()
    echoes, points = int(rng.choice([32, 128, 400])), int(rng.choice([1, 8, 16, 64]))
    acq = acquisition(echoes, points, _SPACING_S, _SPACING_S, dwell=_ECHO_S / max(points, 8))
    times, at_s = (np.arange(points) - points // 2) * acq.dwell_s, _SPACING_S * np.arange(1, echoes + 1)
    t2_s, width_hz, noise = at_s[-1] / 10 ** rng.uniform(-0.3, 1), *10 ** rng.uniform([1, -2.5], [2.5, 0])
    echo = np.exp(2j * np.pi * (rng.random() + rng.uniform(-60, 60) * times) - np.pi * width_hz * abs(times))
    tops = np.exp(-at_s / t2_s)
    background = 10 ** rng.uniform(-3, -0.3) * np.exp(2j * np.pi * rng.random())
    background *= ("offset" in faults) + 3 * ("ringing" in faults) * np.exp((0.8j - 0.5) * np.arange(points))

    def block() -> np.ndarray:
        hz = rng.normal(0, 0.3 * width_hz * ("field-ripple" in faults), (8, echoes, 1))
        turns = rng.random((8, 1, 1)) * ("random-phase" in faults)
        scans = np.outer(tops, echo) * np.exp(2j * np.pi * (hz * times + turns)) + background
        return scans + noise * rng.standard_normal((*scans.shape, 2)).view(complex)[..., 0]

    def mistake(last: Verdict) -> str | None:
        is_wrong = abs(last.t2_s - t2_s) > MOST_ERRORS * last.t2_s_se
        return f"T2 {last.t2_s:.4g} ± {last.t2_s_se:.2g} s for {t2_s:.4g}" if is_wrong else None

    # This is the Cramér–Rao bound on ln T2 for one scan, with the amplitude unknown.
    slopes = np.stack([tops, tops * at_s / t2_s]) * np.linalg.norm(echo) / noise
    precision = np.sqrt(np.linalg.inv(slopes @ slopes.T)[1, 1] / rng.uniform(16, 64))
    options = Options(t2_only=True, precision=min(precision, 0.1))
    start = Outcome(seed, "precision", ("tops alone",) * (points == 1), faults)
    return play(start, acq, options, (block() for _ in range(_BLOCKS)), mistake)
