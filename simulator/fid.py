"""Free induction decays: a description of a sample, and the built-in ones."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from math import exp, expm1, pi, sqrt

import numpy as np

from spinstop.processing import Acquisition, Line
from spinstop.processing.types import ComplexArray
from spinstop.simulator.faults.fault import Fault, with_faults
from spinstop.simulator.faults.receiver import Offset, Ringing
from spinstop.simulator.faults.signal import shifted
from spinstop.simulator.noise import NoiseKind, noise_source
from spinstop.simulator.preset import Preset, Source
from spinstop.simulator.shapes import LineShape, envelope

_RECEIVER = (1 + 0j, -1j, -1 + 0j, 1j)


@dataclass(frozen=True)
class FidSample:
    """Lines in noise, seen through an imperfect receiver in a drifting magnet.

    Where the phase cycle is a multiple of four, pulse and receiver step by 90° together. The receiver's
    offset and quadrature image then turn from scan to scan, and cancel over the cycle. With any other
    cycle the receiver is perfect.
    """

    acquisition: Acquisition
    lines: tuple[Line, ...] = ()
    """The truth, as a result would give it: at the first point of the first scan."""
    noise: NoiseKind = "white"
    noise_rms: float = 1.0
    """√E|x|² of one point of an ordinary scan."""
    offset: float = 0.05
    """The receiver's constant offset, as a share of `noise_rms`."""
    image: float = 0.01
    """The mirror image of each line, as a share of the line."""
    drift_hz: float = 0.0
    """The shift that the magnet settles to: scan n is off by drift_hz · (1 − exp(−n / drift_transients))."""
    drift_transients: float = 200.0
    line_shape: LineShape = "lorentzian"
    """The shape that all lines share. A line's frequency is that of its top."""
    faults: tuple[Fault, ...] = ()

    @cached_property
    def signal(self) -> ComplexArray:
        """The first transient, without noise or artefacts."""
        return synthesise(self.lines, self.acquisition, self.line_shape)

    def shift_hz(self, number: int) -> float:
        """How far the lines have drifted by this transient."""
        return -self.drift_hz * expm1(-number / self.drift_transients)

    def source(self, seed: int) -> Source:
        """The transients of one run, as complex64."""
        acquisition = self.acquisition
        noise = noise_source(self.noise, acquisition.shape, acquisition.dwell_s, seed)
        in_receiver = [fault for fault in self.faults if fault.acts_on_noise]
        in_signal = [fault for fault in self.faults if not fault.acts_on_noise]
        signal = with_faults(self._drifted, in_signal, acquisition, seed) if in_signal else self._drifted
        is_steady = not (self.drift_hz or in_signal)
        steady = [self._receive(self.signal, step) for step in range(4)]

        def transient(number: int) -> ComplexArray:
            received = steady[number % 4] if is_steady else self._receive(signal(number), number)
            return received + self.noise_rms * noise(number)

        return with_faults(transient, in_receiver, acquisition, seed)

    def preset(self, description: str) -> Preset:
        """This sample as the instrument `simulator` offers it."""
        return Preset(description, self.acquisition, self.source)

    def _drifted(self, number: int) -> ComplexArray:
        return shifted(self.signal, self.shift_hz(number), self.acquisition)

    def _receive(self, signal: ComplexArray, number: int) -> ComplexArray:
        if self.acquisition.phase_cycle % 4 == 0:
            receiver = _RECEIVER[number % 4]
            image = self.image * (signal / receiver).conj()
            signal = signal + receiver * (image + self.offset * self.noise_rms)
        return signal.astype(np.complex64)


def synthesise(
    lines: Iterable[Line], acquisition: Acquisition, shape: LineShape = "lorentzian"
) -> ComplexArray:
    """Σ amplitude · exp(i·phase + 2πi·frequency·t) · envelope(t), with t = 0 at the first point.

    The envelope of a Lorentzian line is exp(−π·width·t).
    """
    time_s = np.arange(acquisition.points) * acquisition.dwell_s
    signal = np.zeros(acquisition.points, complex)
    for line in lines:
        phase = np.radians(line.phase_deg) + 2 * pi * line.frequency_hz * time_s
        signal += line.amplitude * np.exp(1j * phase) * envelope(shape, line.width_hz, time_s)
    return signal


def resonance(
    acquisition: Acquisition, frequency_hz: float, width_hz: float, energy: float, phase_deg: float = 0.0
) -> Line:
    """A Lorentzian line with Σ|signal|² = `energy` in one transient, and `phase_deg` at the pulse.

    The dead time turns its phase. In white noise of rms 1, a search of 16,384 points finds it after about
    19 / energy transients.
    """
    decay = -2 * pi * width_hz * acquisition.dwell_s
    unit_energy = expm1(decay * acquisition.points) / expm1(decay) if exp(decay) < 1 else acquisition.points
    return Line(
        frequency_hz=frequency_hz,
        width_hz=width_hz,
        amplitude=sqrt(energy / unit_energy),
        phase_deg=(phase_deg + 360 * frequency_hz * acquisition.dead_time_s + 180) % 360 - 180,
        ppm=acquisition.ppm(frequency_hz),
    )


def _carbon(points: int, dwell_s: float, carrier_ppm: float, repetition_s: float) -> Acquisition:
    return Acquisition(
        shape=(points,),
        dwell_s=dwell_s,
        spectrometer_mhz=90.6,
        carrier_ppm=carrier_ppm,
        phase_cycle=4,
        repetition_s=repetition_s,
        dead_time_s=6e-6,
    )


# The pace of both is that of Kunikeev and Taylor: 256 scans in 16.5 minutes, and 2,560 in 12 hours.
_CARBON = _carbon(16_384, 50e-6, 100.0, 3.87)
_INADEQUATE = _carbon(16_384, 200e-6, 55.0, 16.9)
_LOW_FIELD = Acquisition(
    shape=(512,), dwell_s=100e-6, spectrometer_mhz=2.15, phase_cycle=4, repetition_s=2.0, dead_time_s=50e-6
)

# Strychnine in CDCl3 as (ppm, width in Hz, energy). Carbons with no proton are narrow and weak.
_STRYCHNINE = (
    (169.30, 1.3, 0.13),
    (142.20, 1.3, 0.14),
    (140.55, 1.4, 0.17),
    (132.75, 1.3, 0.15),
    (128.55, 1.9, 0.42),
    (127.25, 1.9, 0.38),
    (124.20, 1.8, 0.44),
    (122.25, 1.8, 0.40),
    (116.20, 1.8, 0.41),
    (77.61, 1.8, 0.24),
    (64.60, 2.2, 0.36),
    (60.20, 1.8, 0.42),
    (60.08, 1.8, 0.40),
    (52.70, 2.2, 0.34),
    (51.95, 1.3, 0.18),
    (50.35, 2.3, 0.33),
    (48.20, 1.8, 0.43),
    (42.85, 2.2, 0.35),
    (42.45, 2.2, 0.37),
    (31.60, 1.9, 0.41),
    (26.85, 2.3, 0.34),
)
_CHLOROFORM_PPM, _CHLOROFORM_J_HZ = 77.16, 32.0

INADEQUATE_PPM = 46.15
INADEQUATE_SPLITTINGS_HZ = (28.9, 32.1, 37.7)


def _strychnine() -> tuple[Line, ...]:
    carbons = [resonance(_CARBON, _CARBON.hz(ppm), width, energy) for ppm, width, energy in _STRYCHNINE]
    centre = _CARBON.hz(_CHLOROFORM_PPM)
    solvent = [resonance(_CARBON, centre + step * _CHLOROFORM_J_HZ, 1.5, 25.0) for step in (-1, 0, 1)]
    return _rising(carbons + solvent)


def _inadequate() -> tuple[Line, ...]:
    centre = _INADEQUATE.hz(INADEQUATE_PPM)
    doublets = [
        resonance(_INADEQUATE, centre + side * splitting / 2, 0.6, 0.2, 90 - 90 * side)
        for splitting in INADEQUATE_SPLITTINGS_HZ
        for side in (-1, 1)
    ]
    return _rising([*doublets, resonance(_INADEQUATE, centre, 0.6, 0.3, 40.0)])


def _rising(lines: list[Line]) -> tuple[Line, ...]:
    return tuple(sorted(lines, key=lambda line: line.frequency_hz))


SAMPLES = {
    "carbonyl": FidSample(_CARBON, (resonance(_CARBON, _CARBON.hz(169.3), 1.4, 19 / 256),)),
    "noise": FidSample(_carbon(1024, 200e-6, 100.0, 1.0)),
    "strychnine": FidSample(_CARBON, _strychnine()),
    "inadequate": FidSample(_INADEQUATE, _inadequate()),
    "halbach": FidSample(
        _LOW_FIELD,
        (resonance(_LOW_FIELD, 420.0, 70.0, 0.7),),
        "halbach",
        drift_hz=1500.0,  # NdFeB that cools by 0.6 K.
        line_shape="lopsided",
        faults=(Offset(0.08 - 0.06j), Ringing(6j, frequency_hz=-900.0)),
    ),
}

_DESCRIPTIONS = {
    "carbonyl": "One weak 13C line at 169.3 ppm, in 16,384 points",
    "noise": "White noise and no line, in 1,024 points",
    "strychnine": "The 21 carbons of strychnine in CDCl3, one at the foot of the solvent triplet",
    "inadequate": "Three close antiphase 13C doublets about a residual centre line",
    "halbach": "One lopsided, drifting line at 2.15 MHz, with a Halbach's noise, offset and ringing",
}

PRESETS = {name: sample.preset(_DESCRIPTIONS[name]) for name, sample in SAMPLES.items()}
