"""Stands in for Prospa with spinstop.mac in its scan loop. It knows only the spool folder.

It presses Run whenever the bridge offers a run, and takes the bridge's settings if there are any.
"""

import struct
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray
from spinstop.simulator.presets import preset
from spinstop.simulator.standins import program

_HEADER = struct.Struct("<12s5i")
_MAGIC, _COMPLEX = b"SORPATAD1.1V", 501
_RECEIVER_TURNS = {"fid": (0, 1, 2, 3), "cpmg": (2, 0, 2, 0)}
_EXPERT_NAMES = ("b1Freq", "90Amplitude", "180Amplitude", "pulseLength")


@dataclass(frozen=True)
class _Experiment:
    parameters: dict[str, str]
    turns: tuple[int, ...]
    """The receiver phase of each step of the cycle, in quarter turns."""
    scan: Callable[[int], ComplexArray]
    """As the console reads it: in Prospa's sign, before the receiver phase."""


def _simulated(flags: Namespace, settings: dict[str, str]) -> _Experiment:
    sample = preset(flags.sample)
    acquisition, source = sample.acquisition, program.new_source(sample, flags.seed)
    turns = _RECEIVER_TURNS[acquisition.kind]
    suffix = "Ch1" if flags.names == "expert" else ""
    parameters = {
        name + suffix * (name in _EXPERT_NAMES): f"{value:.12g}"
        for name, value in _parameters_of(acquisition, flags).items()
    } | settings
    retuned_hz = 1e6 * (float(parameters[f"b1Freq{suffix}"].rstrip("d")) - acquisition.spectrometer_mhz)
    shift = np.exp(-2j * np.pi * retuned_hz * acquisition.dwell_s * np.arange(acquisition.points))

    def scan(number: int) -> ComplexArray:
        return (source(number) * shift).conj().ravel() / 1j ** turns[number % len(turns)]

    return _Experiment(parameters, turns, scan)


def _parameters_of(acquisition: Acquisition, flags: Namespace) -> dict[str, float]:
    mhz = acquisition.spectrometer_mhz
    parameters = {
        "b1Freq": mhz,
        "90Amplitude": -18,
        "pulseLength": 100,
        "nrPnts": acquisition.points,
        "dwellTime": 1e6 * acquisition.dwell_s,
        "lowestFrequency": acquisition.carrier_ppm * mhz - 0.5 / acquisition.dwell_s,
        "repTime": 1e3 * flags.pace_s,
        "nrScans": flags.scans,
        "dummies": flags.dummies,
    }
    if acquisition.echo_spacing_s is None or acquisition.first_echo_s is None:
        return parameters | {"acqDelay": 1e6 * acquisition.dead_time_s}
    return parameters | {
        "180Amplitude": -12,
        "nrEchoes": acquisition.shape[0],
        "echoTime": 1e6 * acquisition.echo_spacing_s,
        "firstEchoTime": 1e6 * acquisition.first_echo_s,
        "dummyEchoes": 0,
    }


def _recorded(folder: Path) -> _Experiment:
    """Single FIDs as a Kea saved them, one a row of data.2d."""
    data = (folder / "data.2d").read_bytes()
    magic, code, points, rows, _, _ = _HEADER.unpack_from(data)
    if (magic, code) != (_MAGIC, _COMPLEX):
        raise SystemExit(f"{folder / 'data.2d'} is not a Prospa file of complex scans")
    scans = np.frombuffer(data, "<c8", offset=_HEADER.size).reshape(rows, points)
    parameters = _read_list(folder / "acqu.par") | {"nrScans": str(rows)}
    return _Experiment(parameters, _RECEIVER_TURNS["fid"], lambda number: scans[number])


def _read_list(path: Path) -> dict[str, str]:
    lines = (line.partition("=") for line in path.read_text("latin-1").splitlines())
    return {name.strip(): value.strip() for name, equals, value in lines if equals}


def _write_list(path: Path, parameters: dict[str, object]) -> None:
    path.write_bytes("".join(f"{name} = {value}\r\n" for name, value in parameters.items()).encode("latin-1"))


def _claim(spool: Path) -> Path:
    while True:
        with suppress(FileNotFoundError):
            folder = spool / (spool / "offer.lst").read_text().split()[0]
            (spool / "offer.lst").replace(folder / "offer.lst")
            return folder
        time.sleep(0.02)


def _run(folder: Path, experiment: _Experiment, flags: Namespace) -> int:
    """The scan loop. Gives the number of scans."""
    parameters, turns = experiment.parameters, experiment.turns
    facts = {"spinstopCycle": len(turns), "spinstopPoints": experiment.scan(0).size, "spinstopFormat": 1}
    _write_list(folder / "acqu.par", {**parameters, **facts})
    scans, seen_at = -int(parameters.get("dummies", 0)), time.monotonic()
    while scans < float(parameters["nrScans"]):
        number, scans = scans, scans + 1
        time.sleep(flags.pace_s)
        with suppress(FileNotFoundError):
            (folder / "alive").unlink()
            seen_at = time.monotonic()
        unwanted = (folder / "stop").exists() or time.monotonic() - seen_at > flags.lease_s
        if number >= 0:
            values = experiment.scan(number).astype("<c8")
            part = folder / "part.1d"
            part.write_bytes(_HEADER.pack(_MAGIC, _COMPLEX, values.size, 1, 1, 1) + values.tobytes())
            part.replace(folder / f"{number:08d}_{turns[number % len(turns)]}.1d")
            if unwanted and scans % len(turns) == 0:
                break
    _write_list(folder / "end.par", {"scans": scans})
    return scans


def main() -> None:
    parser = program.parser(__doc__)
    parser.add_argument("spool", type=Path)
    parser.add_argument("--play", type=Path, metavar="DIR", help="recorded scans, in place of --sample")
    parser.add_argument("--names", choices=["expert", "old"], default="expert", help="of the parameters")
    parser.add_argument("--scans", type=int, default=100_000, help="nrScans")
    parser.add_argument("--dummies", type=int, default=0)
    parser.add_argument("--lease-s", type=float, default=60, help="how long it runs on without the bridge")
    flags = program.parse(parser)
    if preset(flags.sample).acquisition.kind not in _RECEIVER_TURNS:
        parser.error(f"{flags.sample} is neither an FID nor an echo train")
    program.report(spool=str(flags.spool))
    while True:
        folder = _claim(flags.spool)
        settings = _read_list(path) if (path := folder / "settings.par").exists() else {}
        experiment = _recorded(flags.play) if flags.play else _simulated(flags, settings)
        program.report(scans=_run(folder, experiment, flags))


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
