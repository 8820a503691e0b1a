"""False stops on noise that reaches the rule as a growing sum, of which some versions are missed.

python benchmarks/folder_blocks.py [RUNS]
"""

import sys

import numpy as np

from spinstop.drivers.folder.ledger import Ledger
from spinstop.drivers.formats import Recording
from spinstop.drivers.formats.recording import Accumulation
from spinstop.processing import Acquisition, Options, StopRule

ACQUISITION = Acquisition(shape=(256,), dwell_s=2e-4, spectrometer_mhz=50)
VERSIONS, SCANS_A_VERSION, MISSED, RATE = 64, 16, 0.2, 0.05


def stops_falsely(rng: np.random.Generator) -> bool:
    sums = np.cumsum(np.sqrt(SCANS_A_VERSION) * rng.normal(size=(VERSIONS, 1, 256, 2)) @ [1, 1j], axis=0)
    ledger, transients = Ledger(), []
    for version, total in enumerate(sums, 1):
        if version == 1 or rng.random() > MISSED:
            accumulation = Accumulation(version * SCANS_A_VERSION, "sum")
            transients += ledger.add("fid", "fid", Recording(ACQUISITION, total, accumulation=accumulation))
    assert ledger.acquisition
    rule = StopRule(ledger.acquisition, Options(false_stop_rate=RATE))
    starts = range(0, len(transients), rule.block_size)
    return any(rule.update(np.array(transients[start:][: rule.block_size])).stop for start in starts)


if __name__ == "__main__":
    runs, rng = int(sys.argv[1]) if sys.argv[1:] else 1000, np.random.default_rng(0)
    print(
        f"{sum(stops_falsely(rng) for _ in range(runs))} false stops in {runs} runs, at a set rate of {RATE}"
    )
