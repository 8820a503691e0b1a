"""The compounds that a run fits, and the requests that a train cannot answer."""

from spinstop.processing.cpmg.acquisition import CpmgAcquisition, is_evenly_spaced
from spinstop.processing.cpmg.dictionary import is_modulated
from spinstop.processing.cpmg.models import CpmgOptions
from spinstop.processing.cpmg.pattern import ALCOHOLS, PATTERN_ERROR, QUICK_STATES, CpmgBasis, Pattern
from spinstop.processing.types import SettingError

MIN_ECHOES = 4

_FOR_GAP = ("windows_hz", "min_lines")
_FOR_MODULATION = (*_FOR_GAP, "exclude_hz", "estimator", "water_amplitude")


def candidates(
    options: CpmgOptions, acquisition: CpmgAcquisition, basis: CpmgBasis
) -> tuple[list[Pattern], list[str]]:
    """The named compounds, the user's systems and the alcohols that this train modulates; and the names."""
    if not is_evenly_spaced(acquisition):
        for field in ("compounds", "spin_systems", "reference_train"):
            if options.is_given(field):
                raise SettingError(field, "J-modulation can be fitted only to evenly spaced echoes")
        return [], []
    own = {system.name.casefold(): system for system in options.spin_systems}

    def pattern(name: str) -> Pattern:
        found = basis(own.get(name.casefold(), name), acquisition)
        return basis(own.get(found.system.name.casefold(), found.system), acquisition)

    named = {p.system.name: p for p in map(pattern, options.compounds)}
    every = named | {p.system.name: p for p in map(pattern, [*own, *ALCOHOLS])}
    kept = []
    for name, each in every.items():
        if options.water_amplitude is not None and each.system.molar_volume_ml is None:
            raise SettingError("water_amplitude", f"it needs the molar_volume_ml of {name}")
        # A request cannot wait for a large system, which is taken to be modulated.
        if each.system.states > QUICK_STATES or is_modulated(each.ideal()):
            kept.append(each)
        elif name in named:
            raise SettingError(
                "compounds", f"{name} shows no J-modulation in this echo train: see `spinstop plan`"
            )
    return kept, list(named)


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


def check_goal(options: CpmgOptions, plain: bool) -> None:
    """Raises `SettingError` for a goal that could never be met, or an option that would have no effect.

    `plain` says that nothing is modulated.
    """
    for field in _FOR_MODULATION:
        if plain and options.is_given(field):
            raise SettingError(field, "no compound is J-modulated in this train, so it gives T2 alone")
    for field in _FOR_GAP:
        if options.goal != "gap" and options.is_given(field):
            raise SettingError(
                field, f"in a CPMG run only the goal 'gap' waits for lines, not '{options.goal}'"
            )
    if plain and options.goal == "absence":
        raise SettingError("goal", "nothing can be ruled out, as no compound is J-modulated in this train")
    if not plain:
        check_precision(options.target_of("precision"))


def check_precision(precision: float | None) -> None:
    """Raises `SettingError` if no concentration can be known so well."""
    if precision is not None and precision <= PATTERN_ERROR:
        raise SettingError(
            "precision", f"it must be over {PATTERN_ERROR}, which is the error of the simulated patterns"
        )
