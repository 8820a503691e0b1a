"""Recovery experiments from closed forms, with nothing of the simulator."""

import numpy as np

from spinstop.processing import Acquisition
from support.hankel import noise

T1_S = 0.5
DELAYS_S = tuple(np.geomspace(0.02, 3.0, 8))
SHAPES = {
    "lorentzian": lambda x: np.exp(-x),
    "gaussian": lambda x: np.exp(-(x**2) / 2.77),
    "lopsided": lambda x: (1 - 0.82j * x) ** -2,
    "flat-topped": lambda x: np.sinc(x / np.pi),
}


def facts(delays_s=DELAYS_S, points=128, **more):
    more = {"dwell_s": 1e-3, "spectrometer_mhz": 2.15} | more
    return Acquisition(kind="recovery", shape=(len(delays_s), points), delays_s=tuple(delays_s), **more)


def line(acquisition, t1_s=T1_S, hz=120.0, width_hz=16.0, shape="gaussian", inversion=0.9):
    """One pass of a line of amplitude 1."""
    time = np.arange(acquisition.points) * acquisition.dwell_s
    heights = 1 - (1 + inversion) * np.exp(-np.array(acquisition.delays_s) / t1_s)
    return np.outer(heights, SHAPES[shape](np.pi * width_hz * time) * np.exp(2j * np.pi * hz * time + 0.8j))


def run(signal, rms, count, seed=0, hz=0.0, phase=0.0, dwell_s=1e-3):
    """Passes with noise. `hz` and `phase` give each FID's drift, as [count, delays] or [count, 1]."""
    time = np.arange(signal.shape[-1]) * dwell_s
    turns = np.exp(1j * (2 * np.pi * np.asarray(hz)[..., None] * time + np.asarray(phase)[..., None]))
    return signal * turns + rms * noise((count, *signal.shape), seed)
