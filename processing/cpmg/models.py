"""The options and the results that only CPMG has."""

from math import prod
from typing import Annotated, Literal, Self

from pydantic import Field, StringConstraints, field_validator, model_validator

from spinstop.processing.cpmg.acquisition import MAX_ECHOES
from spinstop.processing.rule.options import EstimatorOption
from spinstop.processing.rule.verdict import Results
from spinstop.processing.types import Model

MAX_PROTONS = 16
MAX_STATES = 1024
MAX_COMPOUNDS = 8

# Over six solvents, the impurity table of Babij et al. (2016) gives ethanol couplings of 7.0 to 7.1 Hz, and
# shifts that are 2.38 to 2.48 ppm apart. Ranges of ±2.5 times these relative uncertainties hold all of those.
J_UNCERTAINTY, SHIFT_UNCERTAINTY = 0.01, 0.016

WaterDecay = Literal["single", "any"]

Name = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1, max_length=64, pattern=r"^[^\x00-\x1f\x7f]*$")
]


class SpinGroup(Model):
    """Magnetically equivalent protons."""

    name: Name
    protons: int = Field(default=1, ge=1, le=MAX_PROTONS)
    shift_ppm: float = Field(ge=-1000, le=1000)


class Coupling(Model):
    between: tuple[Name, Name]
    """The names of two groups."""
    j_hz: float = Field(ge=-1000, le=1000)


class SpinSystem(Model):
    """The protons of one molecule."""

    name: Name
    groups: tuple[SpinGroup, ...] = Field(min_length=1, max_length=MAX_PROTONS)
    couplings: tuple[Coupling, ...] = Field(default=(), max_length=MAX_PROTONS * (MAX_PROTONS - 1) // 2)
    exchanging_protons: int = Field(default=0, ge=0, le=100)
    """Protons, such as those of hydroxyl groups, that join the water's singlet."""
    molar_volume_ml: float | None = Field(default=None, gt=0, le=1e5)
    """Needed only with `water_amplitude`."""
    j_uncertainty: float = Field(default=J_UNCERTAINTY, ge=0, le=0.02)
    """One standard deviation of a factor on all couplings. The fit may move them by 2.5 times as much."""
    shift_uncertainty: float = Field(default=SHIFT_UNCERTAINTY, ge=0, le=0.03)
    """The same for a factor on all differences of chemical shift."""

    @property
    def protons(self) -> int:
        return sum(group.protons for group in self.groups)

    @property
    def states(self) -> int:
        """The size of the largest matrix that magnetic equivalence leaves."""
        return prod(group.protons + 1 for group in self.groups)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.protons > MAX_PROTONS:
            raise ValueError(f"{self.protons} protons are over the limit of {MAX_PROTONS}")
        if self.states > MAX_STATES:
            raise ValueError(
                f"{self.states:,} states are over the limit of {MAX_STATES:,}, which is ten protons that all "
                "differ: put equivalent protons in one group"
            )
        names = {group.name for group in self.groups}
        if len(names) < len(self.groups):
            raise ValueError("two groups have the same name")
        pairs = set()
        for coupling in self.couplings:
            pair = frozenset(coupling.between)
            if unknown := sorted(pair - names):
                raise ValueError(f"a coupling names the group '{unknown[0]}', which does not exist")
            if len(pair) < 2:
                raise ValueError(f"the group '{coupling.between[0]}' is coupled to itself")
            if pair in pairs:
                raise ValueError(f"the coupling of {' and '.join(coupling.between)} is given twice")
            pairs.add(pair)
        return self


class BottleCalibration(Model):
    """What a bottle of known strength showed. It holds for runs with the same field and timing."""

    compound: Name
    response: float = Field(ge=0.5, le=2)
    """The compound's signal relative to the water's, as measured over as expected."""
    response_se: float = Field(ge=0, le=1)
    mole_fraction: float = Field(gt=0, lt=1)
    """The known strength of the bottle."""
    source: Annotated[str, StringConstraints(max_length=200, pattern=r"^[^\x00-\x1f\x7f]*$")] = ""
    """The name of the run that was measured."""
    spectrometer_mhz: float = Field(gt=0)
    echo_spacing_s: float = Field(gt=0)
    first_echo_s: float = Field(ge=0)
    echoes: int = Field(ge=1)
    repetition_s: float | None = Field(default=None, ge=0)


class CpmgOptions(EstimatorOption):
    """The options that only a CPMG run has."""

    compounds: tuple[Name, ...] = Field(default=(), max_length=MAX_COMPOUNDS)
    """The compounds that the goal waits for. With none, it is whichever candidates are detected."""
    spin_systems: tuple[SpinSystem, ...] = Field(default=(), max_length=MAX_COMPOUNDS)
    """Candidates beside the three alcohols. One that has an alcohol's name replaces it."""
    reference_train: tuple[Annotated[float, Field(ge=-1e30, le=1e30)], ...] = Field(
        default=(), max_length=MAX_ECHOES
    )
    """Echo tops of a J-refocused run of the sample, subtracted to remove the J-spectrum's central peak."""
    water_amplitude: float | None = Field(default=None, ge=1e-30, le=1e30)
    """For samples in D2O: the `singlet_amplitude` that the same volume of H2O gives."""
    water_decay: WaterDecay = "single"
    """`single` takes the water to have one T2, and tests that. `any` assumes only that it decays smoothly."""
    water_t1_s: float | None = Field(default=None, ge=1e-6, le=1e4)
    """The water's T1. With `compound_t1_s`, concentrations are corrected for incomplete recovery."""
    compound_t1_s: float | None = Field(default=None, ge=1e-6, le=1e4)
    """The T1 of the compounds' coupled protons."""
    calibration: BottleCalibration | None = None
    """The result of `spinstop standard` on a bottle of known strength, to be applied to this run."""
    t2_only: bool = False
    """Look for no compounds, so that the goal applies to T2."""

    @field_validator("spin_systems")
    @classmethod
    def _distinct(cls, systems: tuple[SpinSystem, ...]) -> tuple[SpinSystem, ...]:
        if len({system.name.casefold() for system in systems}) < len(systems):
            raise ValueError("two spin systems have the same name")
        return systems


class Compound(Model):
    """How much of one compound the sample holds."""

    name: str
    mole_fraction: float
    mole_fraction_se: float
    detected: bool = True
    """False for a compound that was named and has not shown itself."""
    amplitude: float | None = None
    """The echo top of its coupled protons at time zero, in one transient."""
    amplitude_se: float | None = None
    t2_s: float | None = None
    t2_s_se: float | None = None
    abv_percent: float | None = None
    """Alcohol by volume at 20 °C, for ethanol."""
    abv_percent_se: float | None = None
    mole_fraction_se_any_water: float | None = None
    """The error of `mole_fraction` if nothing is assumed about the water's decay."""
    coupling_scale: float | None = None
    """The fitted couplings over those listed."""
    coupling_scale_se: float | None = None
    shift_scale: float | None = None
    """The fitted differences of chemical shift over those listed."""
    shift_scale_se: float | None = None


class DetectionLimit(Model):
    """So much of a compound that was not seen would have been detected in 95 % of runs, at the train's T2."""

    name: str
    mole_fraction: float
    amplitude: float


class Decay(Model):
    """amplitude · exp(−t / T2): protons with no J-modulation."""

    amplitude: float
    amplitude_se: float
    t2_s: float
    t2_s_se: float


class CpmgResults(Results):
    """The results that only a CPMG run has."""

    compounds: tuple[Compound, ...] = ()
    """Those that were named, then any others that were detected."""
    detection_limits: tuple[DetectionLimit, ...] = ()
    decays: tuple[Decay, ...] = ()
    """The singlet, or a plain decay: one to three exponentials, the strongest first."""
    singlet_amplitude: float | None = None
    """The sum of the decays' amplitudes."""
    t2_s: float | None = None
    """The singlet's T2; of several decays, the amplitude-weighted logarithmic mean."""
    t2_s_se: float | None = None
    t2_log_mean_s: float | None = None
    """The logarithmic mean of the T2 distribution, which is found where no compound is detected."""
    t2_log_mean_s_se: float | None = None
    water_decay: WaterDecay | None = None
    """What the concentrations assume of the water. It is `any` also where the data contradict `single`."""
    rival: str | None = None
    """A model that fits about as well and gives another concentration. The error bar covers it."""
    b1_spread: float | None = None
    """The half width of a uniform spread of flip angles with the fitted rms error: 0.1 is ±10 %."""
    misfit: float | None = None
    """The power of the fit's residual over that of the noise: near 1 when the model fits."""
