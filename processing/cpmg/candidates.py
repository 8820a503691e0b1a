"""The compounds that a run fits, and the requests that a train cannot answer."""

from spinstop.processing.cpmg.acquisition import CpmgAcquisition, is_evenly_spaced
from spinstop.processing.cpmg.basis_set import is_modulated
from spinstop.processing.cpmg.compounds import spin_system
from spinstop.processing.cpmg.models import CpmgOptions, SpinSystem
from spinstop.processing.cpmg.pattern import ALCOHOLS, PATTERN_ERROR, QUICK_STATES
from spinstop.processing.cpmg.response import check_corrections, response
from spinstop.processing.cpmg.spins import basis
from spinstop.processing.types import SettingError

MIN_ECHOES = 4
"""One exponential has two parameters, and its error needs two more echoes."""

_FOR_GAP = ("windows_hz", "min_lines")
_FOR_COMPOUNDS = ("water_amplitude", "water_decay", "water_t1_s", "compound_t1_s", "calibration")
_FOR_MODULATION = (*_FOR_GAP, "exclude_hz", "estimator", *_FOR_COMPOUNDS)


def candidates(
    options: CpmgOptions, acquisition: CpmgAcquisition
) -> tuple[tuple[SpinSystem, ...], tuple[int, ...]]:
    """The systems to fit, and the places of the named ones among them, counted from 1.

    They are the named compounds, the user's systems and the alcohols, as far as this train modulates them.

    Raises:
        SettingError: A named compound is not known, or cannot be measured with this train.
    """
    if options.t2_only or not is_evenly_spaced(acquisition):
        why = "t2_only fits no J-modulation" if options.t2_only else "J-modulation needs evenly spaced echoes"
        for field in ("compounds", "spin_systems", "reference_train"):
            if options.is_given(field):
                raise SettingError(field, why)
        return (), ()
    own = {system.name.casefold(): system for system in options.spin_systems}

    def described(name: str) -> SpinSystem:
        system = own.get(name.casefold()) or spin_system(name)
        return own.get(system.name.casefold(), system)

    named = {system.name: system for system in map(described, options.compounds)}
    kept = []
    for name, system in (named | {each.name: each for each in map(described, [*own, *ALCOHOLS])}).items():
        if options.water_amplitude is not None and system.molar_volume_ml is None:
            raise SettingError("water_amplitude", f"it needs the molar_volume_ml of {name}")
        # A request cannot wait for a large system, which is taken to be modulated.
        if system.states > QUICK_STATES or is_modulated(basis(system, acquisition).ideal()):
            kept.append(system)
        elif name in named:
            raise SettingError(
                "compounds", f"{name} shows no J-modulation in this echo train: see `spinstop plan`"
            )
    return tuple(kept), tuple(range(1, len(named) + 1))


def check_train(options: CpmgOptions, acquisition: CpmgAcquisition) -> None:
    """Raises `SettingError` for options that do not suit these echoes."""
    echoes = acquisition.shape[0]
    if echoes < MIN_ECHOES:
        raise SettingError("echoes", f"{echoes} are too few: at least {MIN_ECHOES} are needed")
    if options.reference_train and len(options.reference_train) != echoes:
        given = len(options.reference_train)
        raise SettingError("reference_train", f"it has {given:,} echoes, and the run has {echoes:,}")
    for field in ("mixing_time_s", "angles_deg"):
        if getattr(acquisition, field, None) is not None:
            raise SettingError(field, "it applies to 2D experiments, and this is a CPMG train")


def check_goal(options: CpmgOptions, acquisition: CpmgAcquisition, systems: tuple[SpinSystem, ...]) -> None:
    """Raises `SettingError` for a goal that could never be met, or an option that would have no effect."""
    for field in _FOR_MODULATION:
        if not systems and options.is_given(field):
            raise SettingError(field, "no compound is fitted to this train, so it gives T2 alone")
    for field in _FOR_GAP:
        if options.goal != "gap" and options.is_given(field):
            raise SettingError(
                field, f"in a CPMG run only the goal 'gap' waits for lines, not '{options.goal}'"
            )
    if not systems and options.goal == "absence":
        raise SettingError("goal", "nothing can be ruled out, as no compound is fitted to this train")
    check_corrections(options, acquisition, [system.name for system in systems])
    if systems:
        check_precision(precision := options.target_of("precision"))
        error = max(response(system, options, acquisition).relative_error for system in systems)
        if precision is not None and precision <= error:
            source = "calibration" if options.calibration else "correction for T1"
            raise SettingError(
                "precision", f"it must be over {error:.2g}, which is the error of the {source}"
            )


def check_precision(precision: float | None) -> None:
    """Raises `SettingError` if no concentration can be known so well."""
    if precision is not None and precision <= PATTERN_ERROR:
        raise SettingError(
            "precision", f"it must be over {PATTERN_ERROR}, which is the error of the simulated patterns"
        )
