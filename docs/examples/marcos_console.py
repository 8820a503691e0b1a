"""Runs FIDs and CPMG echo trains on a MaRCoS console for spinstop.

Put this file in your own copy of marcos_client, beside the file that `spinstop sender --write
spinstop_sender.py` gives. Enter your calibration and your limits below, and run it with Python 3.7 or later.
It uses the server in your local_config.py.

It has run against MaRCoS's simulated server, which has no filter, mixer or spins, and not on hardware.
Try it with the amplifier off first, and check the sign with `spinstop doctor --line-hz`.
"""

from __future__ import annotations

import socket
import time
import warnings
from dataclasses import dataclass, replace
from math import ceil, hypot
from typing import Any

import numpy as np
from spinstop_sender import Acquisition, Sender, SettingError

ADDRESS = "tcp://127.0.0.1:7421"
SECRET = None  # Needed off loopback, and on a computer that other people use.

# What your amplifier and probe can take. Amplitudes are shares of the console's full scale.
MAX_AMPLITUDE = 0.4
MAX_PULSE_US = 300.0
MAX_TRAIN_DUTY = 0.1  # The share of an echo train for which the amplifier's gate is open.
MAX_DUTY = 0.02  # The same, over the repetition time.
RETUNE_RANGE_HZ = 20_000.0  # No more than the probe's own bandwidth.

# What a request may set, with its range.
PARAMETERS = {"repetition_s": (0.05, 600), "echo_spacing_s": (1e-4, 1), "echoes": (2, 2048)}

TICKS_PER_US = 122.88
LONGEST_RAW_DWELL = 4095  # In ticks: the receiver cannot decimate further.
SETTLING_SAMPLES = 6  # The six-stage CIC filter needs so many raw samples at the start of each window.
FILTER_DELAY_SAMPLES = 3  # It also delays the signal by so many.


def ticks(microseconds: float) -> int:
    return round(microseconds * TICKS_PER_US)


@dataclass(frozen=True)
class Sequence:
    """One scan. THESE VALUES ARE EXAMPLES: enter your own."""

    carrier_mhz: float = 2.15
    pulse_us: float = 100.0
    amplitude_90: float = 0.15
    amplitude_180: float = 0.30
    gate_lead_us: float = 15.0  # The amplifier's gate opens this long before each pulse.
    ring_down_us: float = 400.0  # The receiver stays closed this long after it.
    dwell_us: float = 100.0
    fid_points: int = 512
    echo_points: int = 64
    echoes: int = 128
    echo_spacing_s: float = 0.075
    repetition_s: float = 20.0
    kind: str = "fid"

    @property
    def oversampling(self) -> int:
        """Raw samples in one point. Four or more keep the CIC filter's droop out of the band."""
        return max(4, ceil(ticks(self.dwell_us) / LONGEST_RAW_DWELL))

    @property
    def raw_dwell(self) -> int:
        """In ticks. The true dwell time is a whole number of them."""
        return round(ticks(self.dwell_us) / self.oversampling)

    @property
    def shape(self) -> tuple[int, ...]:
        return (int(self.echoes), self.echo_points) if self.kind == "cpmg" else (self.fid_points,)

    @property
    def raw_samples(self) -> int:
        """In one window. It lasts exactly so many raw dwell times, or the count would vary."""
        return SETTLING_SAMPLES + self.shape[-1] * self.oversampling

    def point_time(self, point: int) -> float:
        """The ticks from the opening of a window to the moment that a point stands for."""
        middle = SETTLING_SAMPLES + (point + 0.5) * self.oversampling + 0.5
        return (middle - FILTER_DELAY_SAMPLES) * self.raw_dwell

    def timetable(self) -> tuple[list[int], list[int]]:
        """The ticks at which the pulses begin, and those at which the receiver's windows open."""
        first, length = ticks(self.gate_lead_us), ticks(self.pulse_us)
        if self.kind != "cpmg":
            return [first], [first + length + ticks(self.ring_down_us)]
        half = ticks(1e6 * self.echo_spacing_s / 2)
        refocusing = [first + (2 * echo + 1) * half for echo in range(self.shape[0])]
        to_window = round(length / 2 + half - self.point_time(self.echo_points // 2))
        return [first, *refocusing], [start + to_window for start in refocusing]

    def check(self) -> None:
        """Raises SettingError unless the sequence fits into its time and keeps to the limits."""
        pulses, windows = self.timetable()
        lead, length = ticks(self.gate_lead_us), ticks(self.pulse_us)
        amplitude = max(abs(self.amplitude_90), abs(self.amplitude_180) * (self.kind == "cpmg"))
        # The client wraps an amplitude over 1 round to a negative one, without a word.
        if not amplitude <= min(MAX_AMPLITUDE, 1) or not 0 < self.pulse_us <= MAX_PULSE_US:
            raise SettingError("kind", "the script's pulses are over MAX_AMPLITUDE or MAX_PULSE_US")
        window = self.raw_samples * self.raw_dwell
        if self.kind == "cpmg":
            if self.echoes != int(self.echoes):
                raise SettingError("parameters.echoes", "must be a whole number")
            period = pulses[2] - pulses[1]
            too_early = windows[0] < pulses[1] + length + ticks(self.ring_down_us)
            if too_early or windows[0] + window > pulses[2] - lead or period / 2 <= length + lead:
                raise SettingError("parameters.echo_spacing_s", "leaves no room for a pulse and an echo")
            if (length + lead) / period > MAX_TRAIN_DUTY:
                raise SettingError("parameters.echo_spacing_s", "gives a duty cycle over MAX_TRAIN_DUTY")
        repetition = ticks(1e6 * self.repetition_s)
        if windows[-1] + window > repetition:
            raise SettingError("repetition_s", "is shorter than the sequence")
        if len(pulses) * (length + lead) / repetition > MAX_DUTY:
            raise SettingError("repetition_s", "gives a duty cycle over MAX_DUTY")

    def acquisition(self) -> Acquisition:
        seconds = 1e-6 / TICKS_PER_US
        pulses, windows = self.timetable()
        dwell_s = self.oversampling * self.raw_dwell * seconds
        if self.kind == "cpmg":
            spacing_s = (pulses[2] - pulses[1]) * seconds
            timing = {"echo_spacing_s": spacing_s, "first_echo_s": spacing_s}
        else:
            middle_of_pulse = pulses[0] + ticks(self.pulse_us) / 2
            timing = {"dead_time_s": (windows[0] + self.point_time(0) - middle_of_pulse) * seconds}
        return Acquisition(
            kind=self.kind,
            shape=self.shape,
            dwell_s=dwell_s,
            spectrometer_mhz=self.carrier_mhz,
            phase_cycle=2,
            repetition_s=self.repetition_s,
            # The pulse keeps 90 % within 0.5 / its length, and the filters within 0.4 / the dwell time.
            bandwidth_hz=1 / hypot(1e-6 * self.pulse_us / 0.5, dwell_s / 0.4),
            **timing,
        )

    def program(self, sign: int) -> dict[str, tuple[Any, Any]]:
        """Every output ends at zero, because MaRCoS keeps the last value, even through a reset."""

        def steps(starts: list[int], length: int, values: list[complex]) -> tuple[Any, Any]:
            edges = np.add.outer(starts, [0, length]).ravel()
            return edges / TICKS_PER_US, np.outer(values, [1, 0]).ravel()

        pulses, windows = self.timetable()
        lead, length = ticks(self.gate_lead_us), ticks(self.pulse_us)
        amplitudes = [complex(sign * self.amplitude_90)] + [1j * self.amplitude_180] * (len(pulses) - 1)
        return {
            "tx0": steps(pulses, length, amplitudes),
            "tx_gate": steps([start - lead for start in pulses], lead + length, [1] * len(pulses)),
            "rx0_en": steps(windows, self.raw_samples * self.raw_dwell, [1] * len(windows)),
        }

    def transient(self, raw: Any) -> Any:
        """Drops each window's first samples, and averages the rest down to the dwell time."""
        expected = len(self.timetable()[1]) * self.raw_samples
        if len(raw) != expected:  # After an overflow the server gives old samples, and reports no error.
            raise RuntimeError(f"MaRCoS gave {len(raw)} samples in place of {expected}")
        settled = np.reshape(raw, (-1, self.raw_samples))[:, SETTLING_SAMPLES:]
        return settled.reshape(*self.shape, self.oversampling).mean(axis=-1)


class Console:
    """Makes the scans on the MaRCoS server, which serves one client at a time."""

    def __init__(self, sequence: Sequence) -> None:
        import experiment
        import local_config

        if local_config.fpga_clk_freq_MHz != TICKS_PER_US:
            raise SystemExit("set TICKS_PER_US to the fpga_clk_freq_MHz of your local_config.py")
        self._new_experiment, self._defaults = experiment.Experiment, sequence
        self._server = local_config.ip_address, local_config.port
        self._carrier_mhz = sequence.carrier_mhz
        self._started_at = float("-inf")

    def sequence(self, kind: str | None, parameters: dict[str, float]) -> Sequence:
        """The checked sequence for a request."""
        if kind not in (None, "fid", "cpmg"):
            raise SettingError("kind", f"this console runs fid and cpmg, not {kind}")
        sequence = replace(self._defaults, kind=kind or "fid", **parameters)
        sequence.check()
        return sequence

    def retune(self, carrier_mhz: float) -> None:
        self._carrier_mhz = carrier_mhz

    def serve(self, sender: Sender) -> None:
        for run in sender.runs():
            sequence = self.sequence(run.acquisition.kind, run.parameters)
            # The connection lasts for one run, so that your other programs can use the console in between.
            with socket.create_connection(self._server, timeout=sequence.repetition_s + 60) as link:
                for scan in run:
                    # Only 0° and 180° are used: whether 90° is received as +90° or −90° is not known.
                    sign = -1 if scan % 2 else 1
                    run.send(sign * self.scan(link, sequence, sign))

    def scan(self, link: socket.socket, sequence: Sequence, sign: int) -> Any:
        """Makes one scan, no sooner than a repetition time after the last. It cannot be interrupted."""
        console = self._new_experiment(
            lo_freq=self._carrier_mhz,
            rx_t=sequence.raw_dwell / TICKS_PER_US,
            prev_socket=link,
            print_infos=False,
            flush_old_rx=True,
        )
        console.add_flodict(sequence.program(sign))
        console.compile()
        console.server_command(
            {"direct": 0}
        )  # Otherwise a GPA-FHDO reports an error from the second scan on.
        time.sleep(max(0.0, self._started_at + sequence.repetition_s - time.monotonic()))
        self._started_at = time.monotonic()
        received, messages = console.run()
        if messages.get("errors"):  # The client only warns of these, and hands over the data.
            raise RuntimeError(f"MaRCoS reported: {'; '.join(messages['errors'])}")
        return sequence.transient(received.get("rx0", []))


def main(sequence: Sequence, address: str = ADDRESS) -> None:
    warnings.filterwarnings("ignore", "no RX data received")  # Emptying an empty buffer gives this warning.
    console = Console(sequence)
    with Sender(
        address,
        lambda kind, parameters: console.sequence(kind, parameters).acquisition(),
        secret=SECRET,
        parameters=PARAMETERS,
        retune=console.retune,
        retune_range_hz=RETUNE_RANGE_HZ,
        name="MaRCoS",
    ) as sender:
        print(f"Waiting for spinstop at {sender.address}", flush=True)
        console.serve(sender)


if __name__ == "__main__":
    main(Sequence())
