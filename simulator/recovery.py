"""T1 by inversion recovery, on a permanent magnet."""

import numpy as np

from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray
from spinstop.simulator.noise import noise_source
from spinstop.simulator.preset import Preset, Source
from spinstop.simulator.shapes import envelope

T1_S = 0.35
"""That of water doped with a little copper sulfate, as in a phantom."""

_DELAYS_S = np.geomspace(0.01, 2.0, 10).round(4)
_WAIT_S = 1.0
# The pulse inverts this share of the magnetisation.
_INVERSION = 0.9
# The line starts at this frequency, and moves by a tenth of its width in each pass.
_FREQUENCY_HZ, _WIDTH_HZ, _DRIFT_HZ_PER_PASS = 420.0, 60.0, 6.0
_OFFSET, _NOISE = 0.1 - 0.05j, 0.8

ACQUISITION = Acquisition(
    kind="recovery",
    shape=(len(_DELAYS_S), 512),
    dwell_s=1e-4,
    spectrometer_mhz=2.15,
    repetition_s=round(float(np.sum(_DELAYS_S + _WAIT_S)), 1),
    delays_s=tuple(_DELAYS_S.tolist()),
)


def _source(seed: int) -> Source:
    """A lopsided line that drifts, with a wait between scans too short for it to recover fully."""
    noise = noise_source("white", ACQUISITION.shape, ACQUISITION.dwell_s, seed)
    time_s = np.arange(ACQUISITION.points) * ACQUISITION.dwell_s
    start = _INVERSION * np.expm1(-_WAIT_S / T1_S)
    heights = 1 + (start - 1) * np.exp(-_DELAYS_S / T1_S)
    steady = np.outer(heights, envelope("lopsided", _WIDTH_HZ, time_s))

    def one_pass(number: int) -> ComplexArray:
        # The magnet settles, so that the line stays in the spectrum however long the run is.
        passes = 200 * -np.expm1(-(number + np.arange(len(heights)) / len(heights)) / 200)
        turning = np.exp(2j * np.pi * np.outer(_FREQUENCY_HZ + _DRIFT_HZ_PER_PASS * passes, time_s) + 0.6j)
        return (steady * turning + _OFFSET + _NOISE * noise(number)).astype(np.complex64)

    return one_pass


PRESETS = {
    "t1": Preset(
        "Inversion recovery of doped water with T1 = 0.35 s, at 10 delays, on a drifting 50 mT magnet",
        ACQUISITION,
        _source,
    ),
}
