"""One run with no sample, in the simulator's noise. Any stop is a false one."""

from dataclasses import replace

import numpy as np

from benchmarks.robustness.magnet import POINTS, SCANS
from benchmarks.robustness.outcomes import Outcome, play
from spinstop.processing import Acquisition, Options
from spinstop.simulator.fid import SAMPLES, FidSample

_BLANKS = {
    "white": FidSample(Acquisition(shape=(POINTS,), dwell_s=1e-4, spectrometer_mhz=2.15)),
    "halbach": replace(SAMPLES["halbach"], lines=()),
}


def run(kind: str, seed: int) -> Outcome:
    """`kind` is `white`, or `halbach` for that preset without its line, and with its offset and ringing."""
    blank = _BLANKS[kind]
    source = blank.source(seed)
    faults = ("offset", "ringing") if kind == "halbach" else ()
    blocks = (np.array([source(n) for n in range(first, first + 8)]) for first in range(0, SCANS, 8))
    start = Outcome(seed, "gap", (f"{kind} noise",), faults)
    return play(start, blank.acquisition, Options(), blocks, lambda _: "a false stop")
