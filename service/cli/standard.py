"""`spinstop standard`: a calibration from a bottle of known strength."""

from pathlib import Path
from typing import Annotated

import typer

from spinstop.processing.cpmg.composition import mole_fraction_of
from spinstop.processing.cpmg.compounds import spin_system
from spinstop.processing.cpmg.response import calibrate
from spinstop.service.cli.cpmg_files import read_cpmg, read_spin_system
from spinstop.service.cli.errors import CommandError, plain
from spinstop.service.cli.show import terminal
from spinstop.service.offline.recordings import analyse_recording

# A calibration does not carry over to other bottles if its own run failed one of these checks.
_DISQUALIFYING = {"misfit", "echo_phase", "no_water", "clipping"}


def standard(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A CPMG run of the known bottle.")],
    write: Annotated[Path, typer.Option(metavar="FILE.json", help="Where to store the calibration.")],
    abv: Annotated[
        float | None, typer.Option(metavar="PERCENT", help="Its ethanol by volume at 20 °C.")
    ] = None,
    mole_fraction: Annotated[
        float | None, typer.Option(metavar="FRACTION", help="Its mole fraction, in place of that.")
    ] = None,
    compound: Annotated[str, typer.Option(metavar="NAME", help="The compound in it.")] = "ethanol",
    system_file: Annotated[
        Path | None, typer.Option("--spin-system", metavar="FILE", help="The same, described in a file.")
    ] = None,
) -> None:
    """Measure a bottle of known strength, and store the correction for `--calibration FILE.json`.

    It holds for runs with the same field, echo times and repetition time, on samples that relax alike.
    """
    system = read_spin_system(system_file) if system_file else spin_system(compound)
    known = _known_fraction(abv, mole_fraction, system.name)
    if write.exists():
        raise CommandError(f"{write} exists: give another name, or delete the old calibration first")
    recording = read_cpmg(path)
    options: dict[str, object] = {"goal": "gap", "compounds": (system.name,), "spin_systems": (system,)}
    # An exported run brings its own settings, and must be measured with no correction.
    options |= dict.fromkeys(("calibration", "water_t1_s", "compound_t1_s", "water_amplitude"))
    result = analyse_recording(path.name, recording, options).result
    if not (found := result.compounds[0]).detected:
        raise CommandError(f"{path}: {system.name} is not detected in it")
    for code, warning in zip(result.failed_checks, result.warnings, strict=False):
        if code in _DISQUALIFYING:
            raise CommandError(f"{path} cannot serve as a calibration. {warning}")
    made = calibrate(found, system, known, recording.acquisition, plain(path.name)[:200])
    write.write_text(made.model_dump_json(indent=2) + "\n", encoding="utf-8")
    sentences = (
        f"The run gives a mole fraction of {found.mole_fraction:.4f} ± {found.mole_fraction_se:.4f} "
        f"for a known {known:.4f}, so the response of {system.name} is {made.response:.3f} ± "
        f"{made.response_se:.3f}.",
        f"Apply it with --calibration {write}. Its error enters every result, and falls with a longer run of "
        "the known bottle.",
    )
    for sentence in sentences:
        terminal().print(plain(sentence))


def _known_fraction(abv: float | None, mole_fraction: float | None, name: str) -> float:
    if abv is not None and mole_fraction is None:
        if name.casefold() != "ethanol":
            raise CommandError(f"--abv is for ethanol: give {name} with --mole-fraction")
        if not 0 < abv < 100:
            raise CommandError(f"--abv takes a percentage between 0 and 100, not {abv:g}")
        return mole_fraction_of(abv)
    if mole_fraction is None or abv is not None:
        raise CommandError("give the known strength once, with --abv or --mole-fraction")
    if not 0 < mole_fraction < 1:
        raise CommandError(f"--mole-fraction takes a fraction between 0 and 1, not {mole_fraction:g}")
    return mole_fraction
