"""A second CPMG simulator that shares nothing with the product's.

It steps the full density matrix of every isochromat through every pulse: no equivalence, no diagonalised
period, no choice of coherence pathways, and its pulses are about y.
"""

from dataclasses import dataclass
from functools import cache, lru_cache, reduce

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter
from scipy.special import ndtri
from scipy.stats import qmc

from spinstop.processing import Acquisition

# Shifts of each proton in ppm, couplings between sets of protons in Hz, and hydroxyl protons.
MOLECULES = {
    "water": ([4.7], [], 0),
    "ethanol": ([1.23] * 3 + [3.7] * 2, [((0, 1, 2), (3, 4), 7.0)], 1),
    "2-propanol": ([1.2] * 6 + [4.01], [(range(6), (6,), 6.1)], 1),
    "1,2-propanediol": ([1.15] * 3 + [3.89] + [3.54] * 2, [((0, 1, 2), (3,), 6.5), ((3,), (4, 5), 4.0)], 2),
    "stranger": ([1.3] * 3 + [4.1], [((0, 1, 2), (3,), 9.5)], 1),
}
# Proton frequency in MHz, echo spacing and first echo in seconds, and echoes. Each modulates the alcohols.
RELAXOMETERS = [
    (2.15, 0.075, 0.016, 128),
    (27.5, 0.0101, 0.0101, 494),
    (80.5, 0.0035, 0.0035, 600),
    (20, 0.02, 0.02, 200),
]
_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2


@dataclass(frozen=True)
class Ethanol:
    """Ethanol in another solvent. It can stand wherever the name of a molecule does."""

    apart_ppm: float = 2.47
    j_hz: float = 7.0


def molecule(name):
    if isinstance(name, Ethanol):
        return [3.7 - name.apart_ppm] * 3 + [3.7] * 2, [((0, 1, 2), (3, 4), name.j_hz)], 1
    return MOLECULES[name]


def acquisition(echoes=128, points=64, spacing=0.075, first=0.016, mhz=2.15, dwell=2e-4, repetition=20):
    return Acquisition(
        kind="cpmg",
        shape=(echoes, points),
        dwell_s=dwell,
        spectrometer_mhz=mhz,
        echo_spacing_s=spacing,
        first_echo_s=first,
        repetition_s=repetition,
    )


def isochromats(name, acq, b1, offsets_hz, phase=1, exact_90=False):
    """[echoes, points] summed over isochromats, each point turned by its own offset.

    The refocusing pulses are about `phase` · y.
    """
    shifts, couplings, _ = molecule(name)
    n = len(shifts)
    spin = np.array(
        [[reduce(np.kron, [s if k == i else np.eye(2) for k in range(n)]) for s in _PAULI] for i in range(n)]
    )
    fx, fy, fz = spin.sum(axis=0)
    h = sum((ppm - 4.7) * acq.spectrometer_mhz * spin[i, 2] for i, ppm in enumerate(shifts))
    for left, right, j in couplings:
        h = h + j * sum(spin[a, axis] @ spin[b, axis] for a in left for b in right for axis in range(3))

    def free(t):
        return (
            expm(-2j * np.pi * h * t) * np.exp(-2j * np.pi * t * np.outer(offsets_hz, fz.diagonal()))[:, None]
        )

    def turn(u, rho):
        return u @ rho @ u.conj().swapaxes(-1, -2)

    times = (np.arange(acq.points) - acq.points // 2) * acq.dwell_s
    energies, states = np.linalg.eigh(h)
    onwards = states * np.exp(2j * np.pi * times[:, None, None] * energies) @ states.conj().T
    probes = turn(onwards, fy - 1j * fx).swapaxes(1, 2).reshape(len(times), -1)
    refocus = np.array([expm(-1j * np.pi * scale * phase * fy) for scale in b1])
    excite = np.array([expm(0.5j * np.pi * (1 if exact_90 else scale) * fx) for scale in b1])
    rho = turn(free(acq.first_echo_s / 2) @ refocus @ free(acq.first_echo_s / 2) @ excite, fz)
    period = free(acq.echo_spacing_s / 2) @ refocus @ free(acq.echo_spacing_s / 2)
    turning = np.exp(2j * np.pi * np.outer(offsets_hz, times))
    echoes = []
    for _ in range(acq.shape[0]):
        echoes.append(((rho.reshape(len(b1), -1) @ probes.T) * turning).mean(axis=0))
        rho = turn(period, rho)
    return np.array(echoes) / np.trace(fz @ fz).real


@lru_cache(maxsize=64)
def ideal(name, acq):
    """With perfect pulses and no width of line."""
    return isochromats(name, acq, [1.0], np.zeros(1))


@cache
def imperfect(name, acq, spread, parts=1024, gaussian=False):
    """In a skewed line about 150 Hz wide, with flip angles uniform within ±spread or Gaussian of that rms."""
    u, v = qmc.Sobol(2, seed=0).random(parts).T
    # The fine structure of the offsets, which sets each isochromat's phase at the pulses, is even.
    step = 2 / acq.echo_spacing_s
    coarse = np.random.default_rng(0).gamma(3.0, 38.0, parts) - 90
    errors = spread / np.sqrt(3) * ndtri(u) if gaussian else spread * (2 * u - 1)
    return isochromats(name, acq, 1 + errors, (np.floor(coarse / step) + v) * step)


@dataclass(frozen=True)
class Shimmed:
    """Imperfect pulses on a narrow line. Its echoes are still to be multiplied by a shape."""

    errors: str = "uniform"
    """Flip errors are uniform within ±size, Gaussian of the same rms, or all equal to the size."""
    size: float = 0.1
    offset_hz: float = 0.0
    """Of the water from the carrier."""
    width_hz: float = 0.0
    """Of a Lorentzian line."""
    phase: int = 1
    exact_90: bool = False
    plain_water: bool = False
    """The water takes no notice of the pulses, as in a simple simulator."""


@cache
def shimmed(name, acq, how):
    if name == "water" and how.plain_water:
        return ideal(name, acq)
    parts = 233 if how.width_hz else 1 if how.errors == "equal" else 41
    u = (np.arange(parts) + 0.5) / parts
    errors = {"uniform": 2 * u - 1, "gaussian": ndtri(u) / np.sqrt(3), "equal": np.ones(parts)}[how.errors]
    offsets_hz = how.offset_hz + how.width_hz / 2 * np.tan(np.pi * (u[np.arange(parts) * 144 % parts] - 0.5))
    return isochromats(name, acq, 1 + how.size * errors, offsets_hz, how.phase, how.exact_90)


class Bottle:
    """A sample with a random phase, offset, line shape and T2s. Its signal at time zero is 1.

    `noise` is the standard deviation of the real part of the white noise. In a `rough` room the noise is
    coloured, with a tone in the echo's band and loud scans, and the field and the phase wander.
    `fast_water` is a share of the singlet and its own T2. `t1_s` holds the T1s of the water and the solutes.
    """

    def __init__(
        self,
        fractions,
        acq,
        seed,
        noise,
        *,
        spread=0.0,
        gaussian=False,
        rough=False,
        d2o=False,
        t2_s=None,
        narrow=None,
        fast_water=(0.0, 1.0),
        t1_s=None,
    ):
        self.rng = rng = np.random.default_rng(seed)
        self.acquisition, self.noise, self.rough = acq, noise, rough
        self.times = (np.arange(acq.points) - acq.points // 2) * acq.dwell_s
        protons = {name: x * len(molecule(name)[0]) for name, x in fractions.items()}
        singlet = sum(x * molecule(name)[2] for name, x in fractions.items())
        protons["water"] = singlet + (0 if d2o else 2 * (1 - sum(fractions.values())))
        self.t2_s = (
            t2_s if isinstance(t2_s, dict) else {name: t2_s or rng.uniform(0.8, 2.4) for name in protons}
        )
        self._at = acq.first_echo_s + acq.echo_spacing_s * np.arange(acq.shape[0])[:, None]

        def train(name):
            if narrow:
                return shimmed(name, acq, narrow)
            return imperfect(name, acq, spread, gaussian=gaussian) if spread else ideal(name, acq)

        def relaxation(name):
            share, fast_s = fast_water if name == "water" else (0.0, 1.0)
            decay = (1 - share) * np.exp(-self._at / self.t2_s[name]) + share * np.exp(-self._at / fast_s)
            if t1_s is None:
                return decay
            return decay * (1 - np.exp(-(acq.repetition_s - self._at[-1]) / t1_s[name != "water"]))

        echoes = sum(n * relaxation(name) * train(name) for name, n in protons.items())
        offset_hz = rng.uniform(-150, 150)
        line = np.exp(1j * rng.uniform(0, 2 * np.pi) + 2j * np.pi * offset_hz * self.times)
        if not spread:
            skew = rng.choice([-1, 1]) * rng.uniform(20, 50)
            line = line * np.exp(-np.pi * 30 * np.abs(self.times)) / (1 - 2j * np.pi * skew * self.times) ** 2
        self.clean = echoes * line / sum(protons.values())
        self._tone_hz = offset_hz + rng.uniform(-300, 300)
        self._hz = self._phase = 0.0

    def block(self, count=8):
        """The next transients."""
        rng, shape = self.rng, (count, *self.clean.shape)
        noise = rng.standard_normal((*shape, 2)).view(complex)[..., 0]
        if not self.rough:
            return self.clean + self.noise * noise
        noise = lfilter([0.4], [1, -0.6], noise) * rng.choice([1, 1.9], (count, 1, 1), p=[0.95, 0.05])
        tone = np.exp(2j * np.pi * self._tone_hz * (self._at + self.times))
        noise += 0.03 * tone * np.exp(2j * np.pi * rng.random((count, 1, 1)))
        hz = self._hz + rng.normal(2, 2, count).cumsum()
        phase = self._phase + rng.normal(0, 0.1, count).cumsum()
        self._hz, self._phase = hz[-1], phase[-1]
        drift = np.exp(1j * (2 * np.pi * hz[:, None] * self.times + phase[:, None]))
        return self.clean * drift[:, None] + self.noise * noise


def smooth_decay(rng, trains):
    """Trains with no compound, as relaxometers give them: [trains, echoes, 1], acquisition and traits.

    The decay is of one to four exponentials, or stretched. It may have an offset, a gain that ripples or that
    wanders (alike in all trains, or not), and first echoes that alternate, and it may be a magnitude.
    """
    mhz, spacing, first, echoes = RELAXOMETERS[rng.integers(len(RELAXOMETERS))]
    acq, count = acquisition(echoes, 1, spacing, first, mhz), np.arange(echoes)
    times = first + spacing * count
    t2_s = times[-1] * 10 ** rng.uniform(-1, 0)
    if rng.random() < 0.3:
        decay, traits = np.exp(-((times / t2_s) ** rng.uniform(0.5, 1.3))), ["stretched"]
    else:
        parts = rng.integers(1, 5)
        spread = t2_s * 10 ** rng.uniform(-1.5, 0, parts)
        spread[0] = t2_s
        decay, traits = np.exp(-times[:, None] / spread) @ rng.dirichlet(np.ones(parts)), ["exponentials"]

    def has(trait, chance):
        traits.extend([trait] * (drawn := bool(rng.random() < chance)))
        return drawn

    gain = np.ones((trains, echoes))
    if has("ripple", 0.25):
        cycles = 10 ** rng.uniform(-0.3, 1.3)
        gain += 10 ** rng.uniform(-3, -2) * np.cos(2 * np.pi * (cycles * count / echoes + rng.random()))
    if has("wandering gain", 0.35):
        memory = np.exp(-1 / (echoes * 10 ** rng.uniform(-1.3, 0)))
        walks = rng.standard_normal((trains if rng.random() < 0.5 else 1, 2 * echoes))
        for _ in range(rng.integers(1, 3)):
            walks = lfilter([1], [1, -memory], walks)
        gain += 10 ** rng.uniform(-3, -2) * walks[:, echoes:] / walks.std(axis=1, keepdims=True)
    if has("alternation", 0.2):
        gain -= rng.uniform(0, 0.1) * (-1.0) ** count * np.exp(-count / rng.uniform(0.5, 8))
    noise = 10 ** rng.uniform(-3.5, -1.7) * rng.standard_normal((trains, echoes, 2)).view(complex)[..., 0]
    scans = (gain * decay + has("offset", 0.3) * rng.uniform(-0.02, 0.03)) * np.exp(2j * np.pi * rng.random())
    scans = np.abs(scans + noise) + 0j if has("magnitude", 0.3) else scans + noise
    return scans[..., None], acq, tuple(traits)
