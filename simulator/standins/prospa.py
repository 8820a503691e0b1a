"""Stands in for Prospa with spinstop.mac in its scan loop. It knows only the spool folder.

It presses Run whenever the bridge offers a run, and takes the bridge's settings if there are any.
Its flags choose the generation of scan loop, and the mistakes that a first day can bring.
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
_APPROVAL_S = 10.0  # As in the macro.
_RECEIVER_TURNS: dict[str, tuple[int, ...]] = {"fid": (0, 1, 2, 3), "cpmg": (2, 0, 2, 0)}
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
    acquisition, source = sample.acquisition, sample.source(program.seed(flags))
    turns = _RECEIVER_TURNS[acquisition.kind]
    suffix = "Ch1" if flags.names == "expert" else ""
    parameters = {
        name + suffix * (name in _EXPERT_NAMES): f"{value:.12g}"
        for name, value in _parameters_of(acquisition, flags).items()
    }
    # The macro switches the common parameters off for a remote start.
    parameters |= settings or dict(flags.common)
    retuned_hz = 1e6 * (float(parameters[f"b1Freq{suffix}"].rstrip("d")) - acquisition.spectrometer_mhz)
    shift = np.exp(-2j * np.pi * retuned_hz * acquisition.dwell_s * np.arange(acquisition.points))

    def scan(number: int) -> ComplexArray:
        values = (source(number) * shift).ravel()
        return (values if flags.mirror else values.conj()) / 1j ** turns[number % len(turns)]

    return _Experiment(parameters, turns, scan)


def _parameters_of(acquisition: Acquisition, flags: Namespace) -> dict[str, float]:
    mhz = acquisition.spectrometer_mhz
    parameters = {
        "b1Freq": mhz,
        "90Amplitude": -18,
        "nrPnts": acquisition.points,
        "dwellTime": 1e6 * acquisition.dwell_s,
        "lowestFrequency": acquisition.carrier_ppm * mhz - 0.5 / acquisition.dwell_s,
        "repTime": 1e3 * flags.pace_s,
        "nrScans": flags.scans,
        "dummies": flags.dummies,
    }
    if acquisition.bandwidth_hz:
        parameters["pulseLength"] = 0.5e6 / acquisition.bandwidth_hz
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
    turns = _RECEIVER_TURNS["fid"]
    if parameters.get("usePhaseCycle") == '"no"':  # As in spinstop's own export, whose phases are applied.
        turns = (0,) * int(parameters.get("phaseCycleLength", 1))
    return _Experiment(parameters, turns, lambda number: scans[number])


def _read_list(path: Path) -> dict[str, str]:
    lines = (line.partition("=") for line in path.read_text("latin-1").splitlines())
    return {name.strip(): value.strip() for name, equals, value in lines if equals}


def _write_list(path: Path, parameters: dict[str, object]) -> None:
    path.write_bytes("".join(f"{name} = {value}\r\n" for name, value in parameters.items()).encode("latin-1"))


def _offered(spool: Path) -> Path:
    """Waits for an offer, and gives its folder."""
    while True:
        with suppress(FileNotFoundError):
            return spool / (spool / "offer.lst").read_text().split()[0]
        time.sleep(0.02)


def _approved(folder: Path, experiment: _Experiment) -> bool:
    """Shows the bridge what a remote start has loaded, and waits for its answer."""
    _write_list(folder / "loaded.par", {**experiment.parameters})
    (folder / "part.lst").write_bytes((folder / "experiment.lst").read_bytes())
    (folder / "part.lst").replace(folder / "loaded.lst")
    deadline = time.monotonic() + _APPROVAL_S
    while folder.exists() and not (folder / "stop").exists() and time.monotonic() < deadline:
        if (folder / "go").exists():
            return True
        time.sleep(0.02)
    return False


def _run(folder: Path, experiment: _Experiment, flags: Namespace) -> int:
    """The scan loop. Gives the number of scans."""
    parameters, turns = experiment.parameters, experiment.turns
    facts = {"spinstopCycle": len(turns), "spinstopPoints": experiment.scan(0).size, "spinstopFormat": 1}
    _write_list(folder / "acqu.par", {**parameters, **facts})
    seen_at, told_to_finish, scans = time.monotonic(), False, 0
    # Only a misplaced relay line comes before the wait for the repetition time.
    before_s, after_s = (0, flags.pace_s) if flags.loop == "misplaced" else (flags.pace_s, 0)
    for number in range(-int(parameters.get("dummies", 0)), planned := int(float(parameters["nrScans"]))):
        time.sleep(before_s)
        with suppress(FileNotFoundError):
            (folder / "alive").unlink()
            seen_at = time.monotonic()
        unwanted = (folder / "stop").exists() or time.monotonic() - seen_at > flags.lease_s
        if number >= 0:
            scans = number + 1
            _save_scan(folder / f"{number:08d}_{turns[number % len(turns)]}.1d", experiment.scan(number))
            if told_to_finish:  # The macro aborts a loop that has come round again.
                (folder / "fault.lst").write_text("the scan loop went on after it had been told to finish")
                _write_list(folder / "end.par", {"scans": scans})
                break
            if scans == planned:
                _write_list(folder / "end.par", {"scans": scans, "last": 1})
            elif told_to_finish := unwanted and scans % len(turns) == 0:
                _write_list(folder / "end.par", {"scans": scans})
                if flags.loop != "misplaced":
                    break
        time.sleep(after_s)
    return scans


def _save_scan(path: Path, values: ComplexArray) -> None:
    part = path.with_name("part.1d")
    part.write_bytes(_HEADER.pack(_MAGIC, _COMPLEX, values.size, 1, 1, 1) + values.astype("<c8").tobytes())
    part.replace(path)


def _take_offer(flags: Namespace) -> None:
    folder = _offered(flags.spool)
    settings = _read_list(path) if (path := folder / "settings.par").exists() else {}
    experiment = _recorded(flags.play) if flags.play else _simulated(flags, settings)
    with suppress(FileNotFoundError):  # The bridge has withdrawn the offer meanwhile.
        if settings and not _approved(folder, experiment):
            time.sleep(0.1)
            return
        (flags.spool / "offer.lst").replace(folder / "offer.lst")
        program.report(scans=_run(folder, experiment, flags))


def main() -> None:
    parser = program.parser(__doc__)
    parser.add_argument("spool", type=Path)
    parser.add_argument("--play", type=Path, metavar="DIR", help="recorded scans, in place of --sample")
    parser.add_argument("--names", choices=["expert", "old"], help="of the parameters; by default the loop's")
    parser.add_argument("--scans", type=int, default=100_000, help="nrScans")
    parser.add_argument("--dummies", type=int, default=0)
    parser.add_argument("--lease-s", type=float, default=60, help="how long it runs on without the bridge")
    parser.add_argument(
        "--loop",
        choices=["expert", "older", "misplaced"],
        default="expert",
        help="KeaExpert's scan loop, the older one, or the older one with the relay line too early in it",
    )
    parser.add_argument(
        "--common",
        type=lambda text: text.split("=", 1),
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a common parameter, which replaces the experiment's own when Run is pressed",
    )
    parser.add_argument("--mirror", action="store_true", help="be a Kea2 that needs conjugate = true")
    flags = program.parse(parser)
    flags.names = flags.names or ("expert" if flags.loop == "expert" else "old")
    if preset(flags.sample).acquisition.kind not in _RECEIVER_TURNS:
        parser.error(f"{flags.sample} is neither an FID nor an echo train")
    program.report(spool=str(flags.spool))
    while True:
        _take_offer(flags)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
