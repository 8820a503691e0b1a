"""Corrections to a compound's signal relative to the water's: incomplete recovery, and a known bottle."""

from math import exp, expm1, hypot
from typing import NamedTuple

from spinstop.processing.cpmg.acquisition import CpmgAcquisition, echo_times
from spinstop.processing.cpmg.models import BottleCalibration, Compound, CpmgOptions, SpinSystem
from spinstop.processing.types import SettingError

T1_UNCERTAINTY = 0.05
"""The relative error that is assumed for a T1: T1 of water changes by about that much in two kelvin."""

# A calibration holds for a field and for times within this share of its own.
_SAME_SETTING = 0.01


class Response(NamedTuple):
    """A compound's signal over the water's, relative to what their numbers of protons would give."""

    factor: float = 1.0
    relative_error: float = 0.0


def recovery_time(acquisition: CpmgAcquisition) -> float | None:
    """Seconds from the last echo to the next excitation, in which the spins recover from zero.

    It is None if the repetition time is not known, or is shorter than the train, as the pace of a simulated
    run may be.
    """
    wait_s = (acquisition.repetition_s or 0.0) - float(echo_times(acquisition)[-1])
    return wait_s if wait_s > 0 else None


def recovery(wait_s: float, water_t1_s: float, compound_t1_s: float) -> Response:
    """The ratio of the two recoveries 1 − exp(−wait / T1), and the error that the T1s give it."""
    spans = wait_s / compound_t1_s, wait_s / water_t1_s
    errors = (T1_UNCERTAINTY * span * exp(-span) / expm1(-span) for span in spans)
    return Response(expm1(-spans[0]) / expm1(-spans[1]), hypot(*errors))


def response(system: SpinSystem, options: CpmgOptions, acquisition: CpmgAcquisition) -> Response:
    """The correction that the options give for this compound."""
    known, wait_s = options.calibration, recovery_time(acquisition)
    if known and known.compound.casefold() == system.name.casefold():
        return Response(known.response, known.response_se / known.response)
    if options.water_t1_s and options.compound_t1_s and wait_s:
        return recovery(wait_s, options.water_t1_s, options.compound_t1_s)
    return Response()


def check_corrections(options: CpmgOptions, acquisition: CpmgAcquisition, candidates: list[str]) -> None:
    """Raises `SettingError` for T1s or a calibration that cannot be applied to this run."""
    for given, other in (("water_t1_s", "compound_t1_s"), ("compound_t1_s", "water_t1_s")):
        if options.is_given(given) and not options.is_given(other):
            raise SettingError(other, f"it is needed with {given}, as only the difference of the T1s matters")
    if options.water_t1_s and recovery_time(acquisition) is None:
        raise SettingError(
            "water_t1_s", "the correction needs a repetition time that is longer than the train"
        )
    if not (known := options.calibration):
        return
    if options.water_t1_s:
        raise SettingError("water_t1_s", "a calibration already corrects for incomplete recovery")
    if known.compound.casefold() not in map(str.casefold, candidates):
        raise SettingError("calibration", f"it is for {known.compound}, which this run does not fit")
    for name, value in _settings(acquisition).items():
        own = getattr(known, name)
        if own is not None and value is not None and abs(value - own) > _SAME_SETTING * own:
            raise SettingError(
                "calibration", f"it was made with {name} = {own:g}, and this run has {value:g}"
            )


def calibrate(
    found: Compound, system: SpinSystem, mole_fraction: float, acquisition: CpmgAcquisition, source: str
) -> BottleCalibration:
    """The calibration that turns what was found in a bottle into its known strength.

    Args:
        found: The compound as it was measured in H2O, with no correction.
        system: Its spin system.
        mole_fraction: The known strength.
        acquisition: The settings of the measurement.
        source: A name for the measurement.

    Raises:
        SettingError: The two strengths differ by more than a calibration could explain.
    """

    def singlet(x: float) -> float:
        return max(2 * (1 - x) + system.exchanging_protons * x, 1e-12)

    # The compound's signal over the singlet's is in proportion to x / singlet(x).
    measured = found.mole_fraction
    factor = measured / singlet(measured) / (mole_fraction / singlet(mole_fraction))
    if not 0.5 <= factor <= 2:
        raise SettingError(
            "mole_fraction",
            f"the run gives {measured:.3g}, too far from {mole_fraction:.3g}: is it the right bottle?",
        )
    error = factor * 2 * found.mole_fraction_se / (measured * singlet(measured))
    own = {"response": factor, "response_se": min(error, 1.0), "mole_fraction": mole_fraction}
    return BottleCalibration.model_validate(
        {"compound": system.name, "source": source} | own | _settings(acquisition)
    )


def _settings(acquisition: CpmgAcquisition) -> dict[str, float | None]:
    return {
        "spectrometer_mhz": acquisition.spectrometer_mhz,
        "echo_spacing_s": acquisition.echo_spacing_s,
        "first_echo_s": acquisition.first_echo_s,
        "echoes": acquisition.shape[0],
        "repetition_s": acquisition.repetition_s if recovery_time(acquisition) else None,
    }
