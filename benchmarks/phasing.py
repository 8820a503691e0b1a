"""The errors of automatic phasing, with the lines and the noise that the stop rule reports.

python -m benchmarks.phasing [RUNS]
"""

import os
import sys
from pathlib import Path

import numpy as np

from spinstop.drivers.formats import Hints, read_recording
from spinstop.processing import Acquisition, Line, Options, StopRule
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.processing.spectrum.transform import Spectrum, process
from spinstop.simulator.fid import synthesise

DELAY_S, WIDTH_HZ, POINTS = 300e-6, 4.0, 2048
DATA = Path(os.environ.get("SPINSTOP_DATA", Path(__file__).parents[2] / "shared" / "data"))


def phased(scans: np.ndarray, acquisition: Acquisition) -> Spectrum:
    rule = StopRule(acquisition, Options())
    lines = rule.analyse([scans]).lines
    view = rule.view()
    return process(view["fid"], acquisition, SpectrumSettings(), lines, view["noise"])


def worst_error_deg(dwell_s: float, snr: float, seed: int) -> float:
    """Four lines at random places and of random heights, of which the lowest possible has this S/N."""
    rng = np.random.default_rng(seed)
    acquisition = Acquisition(shape=(POINTS,), dwell_s=dwell_s, spectrometer_mhz=100)
    hz, zero_deg = rng.uniform(-0.45, 0.45, 4) / dwell_s, rng.uniform(-180, 180)
    true_deg = zero_deg + 360 * hz * DELAY_S
    width_hz = max(WIDTH_HZ, 1 / (POINTS * dwell_s))
    lines = [
        Line(frequency_hz=f, width_hz=width_hz, amplitude=rng.uniform(1, 3), phase_deg=phase)
        for f, phase in zip(hz, true_deg, strict=True)
    ]
    height = np.exp(-np.pi * width_hz * dwell_s * np.arange(POINTS)).sum()
    noise = rng.normal(0, height / snr * np.sqrt(8 / POINTS), (8, POINTS, 2)) @ [1, 1j]
    found = phased(synthesise(lines, acquisition) + noise, acquisition)
    left_deg = found.phase0_deg + 360 * hz * found.delay_s - true_deg
    return float(np.abs((left_deg + 180) % 360 - 180).max())


def main(runs: int = 100) -> None:
    print("| Dwell time | S/N | Median | 95 % of runs | Runs over 20° |\n|---|---|---|---|---|")
    for dwell_s in (1e-3, 2e-4, 2e-5):
        for snr in (10, 100):
            errors = np.array([worst_error_deg(dwell_s, snr, seed) for seed in range(runs)])
            median, most = np.quantile(errors, [0.5, 0.95])
            figures = f"{median:.1f}° | {most:.1f}° | {(errors > 20).sum()} of {runs}"
            print(f"| {1e6 * dwell_s:g} µs | {snr} | {figures} |")
    for name in ("bruker-aspirin", "carbon-coumarin/fid.npz"):
        recording = read_recording(DATA / name, Hints())
        found = phased(recording.transients, recording.acquisition)
        inner = np.abs(found.frequency_hz) * recording.acquisition.dwell_s < 0.45
        lowest = found.curve[inner].argmin()
        dip, sigma = (
            100 * abs(each[inner][lowest]) / found.curve.max() for each in (found.curve, found.noise)
        )
        print(f"{name}: the lowest point is {dip:.2f} % of the tallest under zero, where σ is {sigma:.3f} %")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
