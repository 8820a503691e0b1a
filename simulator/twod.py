"""Two-dimensional experiments: 2D ELDOR of a nitroxide, and VACSY of a powder."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray, RealArray
from spinstop.simulator.noise import NoiseKind, noise_source
from spinstop.simulator.preset import Preset, Source

EXCHANGE_RATE_PER_S = 4.59e6
NITROXIDE_HZ = (-33.4e6, 7.3e6, 48.1e6)
NITROXIDE_WIDTHS_HZ = (1.50e6, 1.42e6, 1.66e6)

ELDOR = Acquisition(
    kind="hypercomplex",
    shape=(90, 2, 256),
    dwell_s=4e-9,
    spectrometer_mhz=9300.0,
    repetition_s=30.0,
    dead_time_s=60e-9,
    t1_dwell_s=6e-9,
    t1_dead_time_s=40e-9,
    mixing_time_s=310e-9,
)
"""The size and mixing time of Gorcester and Freed's figure 2. The dead time gives 12π over 100 MHz."""

TENSORS_HZ = ((300.0, 1000.0, 2300.0), (-500.0, -500.0, -1500.0), (-2500.0, -2000.0, -1000.0))
"""The three sites of figure 5 in Lee et al."""


def vacsy_acquisition(angles: int = 65, points: int = 256) -> Acquisition:
    """Even steps of P2(cos β) from −½ to ½, at the dwell time of Lee et al."""
    cosines = np.sqrt((2 * np.linspace(-0.5, 0.5, angles) + 1) / 3)
    return Acquisition(
        kind="vacsy",
        shape=(angles, points),
        dwell_s=200e-6,
        spectrometer_mhz=75.4,
        repetition_s=3.0 * angles,
        angles_deg=tuple(np.degrees(np.arccos(cosines)).tolist()),
    )


def eldor_signal(
    acquisition: Acquisition = ELDOR,
    rate_per_s: float = EXCHANGE_RATE_PER_S,
    *,
    populations: Sequence[float] = (1.0, 1.0, 1.0),
    frequencies_hz: Sequence[float] = NITROXIDE_HZ,
    widths_hz: Sequence[float] = NITROXIDE_WIDTHS_HZ,
    axial: float = 0.03,
) -> ComplexArray:
    """One pass without noise (Gorcester and Freed, J. Magn. Reson. 78, 292, 1988, equation 8).

    During the mixing time each spin takes the nuclear state of a random partner at `rate_per_s`. The pulses
    excite the outer lines less, and the phase cycle leaves an `axial` peak on every line.
    """
    increments, _, points = acquisition.shape
    t1_s = acquisition.t1_dead_time_s + np.arange(increments) * (acquisition.t1_dwell_s or 0.0)
    t2_s = acquisition.dead_time_s + np.arange(points) * acquisition.dwell_s
    shares, offsets_hz = np.array(populations) / sum(populations), np.array(frequencies_hz)
    rates = 2j * np.pi * offsets_hz - np.pi * np.array(widths_hz)
    excited = 1 / (1 + (offsets_hz * acquisition.dwell_s * 3) ** 2)
    mixing = expm(rate_per_s * (acquisition.mixing_time_s or 0.0) * (shares[:, None] - np.eye(len(shares))))
    stored = np.exp(np.outer(t1_s, rates) + 0.4j) * populations * excited**2 @ mixing.T + axial
    halves = np.stack([stored.real, stored.imag], axis=1)
    return halves * excited @ np.exp(np.outer(rates, t2_s) + 1.1j)


def vacsy_signal(
    acquisition: Acquisition, tensors_hz: Sequence[Sequence[float]] = TENSORS_HZ, width_hz: float = 50.0
) -> ComplexArray:
    """One pass without noise: fast spinning scales each crystallite's anisotropic shift by P2(cos β).

    Every site has amplitude 1 (Lee et al., equations 10, 18 and 19).
    """
    times_s = acquisition.dead_time_s + np.arange(acquisition.points) * acquisition.dwell_s
    scaling = (3 * np.cos(np.radians(acquisition.angles_deg or ())) ** 2 - 1) / 2
    signal = np.zeros(acquisition.shape, complex)
    for tensor_hz in map(np.array, tensors_hz):
        counts, edges_hz = np.histogram(crystallite_shifts(tensor_hz - tensor_hz.mean()), 400)
        rates = 1j * np.pi * np.outer(scaling, edges_hz[1:] + edges_hz[:-1])
        turned, step = np.exp(rates * times_s[0]) * counts / counts.sum(), np.exp(rates * acquisition.dwell_s)
        for point, time_s in enumerate(times_s):
            isotropic = np.exp((2j * np.pi * tensor_hz.mean() - np.pi * width_hz) * time_s)
            signal[:, point] += isotropic * turned.sum(axis=1)
            turned *= step
    return signal


def crystallite_shifts(principal_hz: RealArray, steps: int = 400) -> RealArray:
    """σxx·x² + σyy·y² + σzz·z² for directions spread evenly over an octant."""
    middles = (np.arange(steps * steps) + 0.5) / steps**2
    azimuth = np.pi / 2 * (np.arange(steps * steps) * (5**0.5 - 1) / 2 % 1)
    in_plane = principal_hz[0] * np.cos(azimuth) ** 2 + principal_hz[1] * np.sin(azimuth) ** 2
    return (1 - middles**2) * in_plane + middles**2 * principal_hz[2]


def noisy(signal: ComplexArray, dwell_s: float, rms: float, seed: int, kind: NoiseKind = "white") -> Source:
    """Passes of this signal, as complex64, with noise of √E|x|² = `rms` at each point."""
    noise, steady = noise_source(kind, signal.shape, dwell_s, seed), signal.astype(np.complex64)
    return lambda number: steady + rms * noise(number)


_VACSY = vacsy_acquisition()

PRESETS = {
    "eldor": Preset(
        "2D ELDOR of a three-line nitroxide that exchanges at 4.59e6 /s, in 90 × 256 points",
        ELDOR,
        lambda seed: noisy(eldor_signal(), ELDOR.dwell_s, 0.1, seed),
    ),
    "vacsy": Preset(
        "VACSY of three chemical-shift tensors, at 65 angles",
        _VACSY,
        lambda seed: noisy(vacsy_signal(_VACSY), _VACSY.dwell_s, 0.3, seed),
    ),
}
