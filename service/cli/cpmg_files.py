"""Files that a CPMG command turns into options, so that a request never holds a path."""

import json
import tomllib
from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from spinstop.drivers.formats import Hints, Recording, read_recording
from spinstop.drivers.formats.text import read_settings
from spinstop.processing.cpmg.models import BottleCalibration, SpinSystem
from spinstop.service.cli.errors import CommandError, describe

_Record = TypeVar("_Record", SpinSystem, BottleCalibration)


def read_spin_system(path: Path) -> SpinSystem:
    """One molecule, described in TOML or JSON."""
    return _read_record(path, SpinSystem, "spin system")


def read_calibration(path: Path) -> BottleCalibration:
    """A file that `spinstop standard` has written."""
    return _read_record(path, BottleCalibration, "calibration")


def _read_record(path: Path, model: type[_Record], noun: str) -> _Record:
    text = read_settings(path)
    language, parse = ("JSON", json.loads) if text.lstrip().startswith("{") else ("TOML", tomllib.loads)
    try:
        return model.model_validate(parse(text))
    except ValidationError as error:
        raise CommandError(f"{path}: {describe(error)}") from None
    except (ValueError, RecursionError) as error:
        raise CommandError(f"{path}: that is not a {noun} in {language} ({error})") from None


def read_cpmg(path: Path) -> Recording:
    """A recording that must be a CPMG experiment."""
    recording = read_recording(path, Hints())
    if recording.acquisition.kind != "cpmg":
        raise CommandError(f"{path}: it is a {recording.acquisition.kind} experiment, not a CPMG train")
    return recording


def read_reference(path: Path) -> list[float]:
    """The averaged echo tops of a J-refocused run, for the option `reference_train`."""
    from spinstop.processing.cpmg.average import echo_tops

    recording = read_cpmg(path)
    usable = (scan for scan in recording.transients if not recording.acquisition.fault(scan))
    tops = echo_tops(usable, recording.acquisition)
    if not tops.any():
        raise CommandError(f"{path}: no echo stands over the noise")
    return tops.tolist()
