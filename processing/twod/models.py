"""The facts, the options and the results that only two-dimensional experiments have."""

from typing import Literal

from pydantic import Field

from spinstop.processing.rule.acquisition import BaseAcquisition, omitted_if
from spinstop.processing.rule.options import LineWidthOption
from spinstop.processing.rule.verdict import Results
from spinstop.processing.types import Model

Form = Literal["shared", "rows", "fourier"]

MAX_RANK = 64
MAX_PEAKS = 200


class HypercomplexAcquisition(BaseAcquisition):
    """One transient is a pass over all increments, each with its cosine half and then its sine half."""

    t1_dwell_s: float | None = Field(default=None, gt=0)
    """Hypercomplex: the step of the evolution time t1 from one increment to the next."""
    t1_dead_time_s: float = Field(default=0.0, ge=0)
    """Hypercomplex: the evolution time of the first increment."""
    mixing_time_s: float | None = Field(default=None, gt=0)
    """Hypercomplex: the mixing time of an exchange experiment. With it, the exchange rate is measured."""
    f1_mhz: float | None = omitted_if(None, ge=1e-6, le=1e7)
    """Hypercomplex: the carrier of F1, where F1 has another nucleus or another carrier than F2."""
    f1_carrier_ppm: float = omitted_if(0.0, ge=-1e7, le=1e7)
    """Hypercomplex: the chemical shift at `f1_mhz`."""


class VacsyAcquisition(BaseAcquisition):
    """One transient is a pass over all angles."""

    angles_deg: tuple[float, ...] | None = None
    """VACSY: the rotor axis's angle to the field for each row."""


class TwoDOptions(LineWidthOption):
    """The options of both two-dimensional kinds."""

    form: Form | None = None
    """2D: `shared` finds the F2 lines once, `rows` predicts every row and column by itself, and `fourier`
    fits no lines. By default `shared`, or `fourier` where a hypercomplex spectrum is crowded."""
    t2_rank: int | None = Field(default=None, ge=1, le=MAX_RANK)
    """2D: the number of lines along t2. By default, from the gap."""
    t1_points: int | None = Field(default=None, ge=8, le=4096)
    """Hypercomplex: the form `fourier` extends t1 to this many increments (by default, twice those
    measured). VACSY: the number of slices along the anisotropic time."""


class HypercomplexOptions(TwoDOptions):
    t1_rank: int | None = Field(default=None, ge=1, le=MAX_RANK)
    """Hypercomplex: the number of lines along t1 at each F2 line. By default, from the gap."""
    axial_reject_hz: float | None = Field(default=None, ge=0, le=1e12)
    """Hypercomplex: drop peaks this close to F1 = 0. By default, those within half a point of it, unless
    they belong to a line on resonance."""


class Peak(Model):
    """A two-dimensional absorption line."""

    f1_hz: float
    f2_hz: float
    width1_hz: float
    width2_hz: float
    volume: float
    """The amplitude in one transient at t1 = t2 = 0, before both dead times."""
    volume_se: float | None = None


class Site(Model):
    """A chemical-shift tensor, fitted to its powder pattern."""

    isotropic_hz: float
    principal_hz: tuple[float, float, float]
    """The principal values, rising."""
    amplitude: float
    """In one transient, before the dead time."""
    amplitude_se: float
    width_hz: float
    anisotropy_hz: float
    """The principal value furthest from the isotropic one, less that (Haeberlen's δ)."""
    anisotropy_hz_se: float
    asymmetry: float
    """From 0 for an axial tensor to 1 (Haeberlen's η)."""


class HypercomplexResults(Results):
    peaks: tuple[Peak, ...] = ()
    """Hypercomplex: the largest volume first."""
    exchange_rate_per_s: float | None = None
    """The Heisenberg exchange rate, where there is a mixing time and every cross peak shows."""
    exchange_rate_per_s_se: float | None = None


class VacsyResults(Results):
    sites: tuple[Site, ...] = ()
    """VACSY: by rising isotropic frequency."""
