"""How the settings and the results of the two-dimensional kinds are shown."""

from spinstop.processing.rule.presentation import (
    ONE_ERROR,
    Answer,
    Column,
    ContourMap,
    Presentation,
    Quantity,
    ResultTable,
    Setting,
    TrendPlot,
    what_could_hide,
)
from spinstop.processing.twod.models import HypercomplexResults, VacsyResults

_FORMS = (("shared", "Shared F2 lines"), ("rows", "Row by row"), ("fourier", "Fourier only"))
_SHARED_SETTINGS = (
    Setting("form", "2D prediction", blank="Automatic", choices=_FORMS, help="How the lines are predicted."),
    Setting("t2_rank", "Rank along t2", blank="automatic", help="The number of lines along t2."),
    Setting("t1_points", "Points along t1", blank="automatic", help="The length to which t1 is extended."),
)
_EXCHANGE = Answer("Exchange rate", "exchange_rate_per_s", "/s")


def _volumes(result: HypercomplexResults) -> list[Quantity]:
    return [
        Quantity("Volume", peak.volume, peak.volume_se, frequency_hz=peak.f2_hz, width_hz=peak.width2_hz)
        for peak in result.peaks
    ]


def _site_values(result: VacsyResults) -> list[Quantity]:
    """As for the goal `precision`: the anisotropy or, for a site that has next to none, the amplitude."""
    return [
        Quantity(
            "Anisotropy",
            site.anisotropy_hz,
            site.anisotropy_hz_se,
            "Hz",
            "",
            site.isotropic_hz,
            site.width_hz,
        )
        if abs(site.anisotropy_hz) > site.width_hz
        else Quantity(
            "Amplitude", site.amplitude, site.amplitude_se, "", "", site.isotropic_hz, site.width_hz
        )
        for site in result.sites
    ]


HYPERCOMPLEX = Presentation(
    settings=(
        *_SHARED_SETTINGS,
        Setting(
            "t1_rank",
            "Rank along t1",
            blank="automatic",
            help="The number of lines along t1 at each F2 line.",
        ),
        Setting("axial_reject_hz", "Axial band", blank="automatic", help="Drop peaks this close to F1 = 0."),
        Setting("t1_dwell_s", "Increment of t1", help="The time between increments."),
        Setting("t1_dead_time_s", "First t1"),
        Setting("mixing_time_s", help="The mixing time, which gives the exchange rate."),
    ),
    answers=(_EXCHANGE,),
    measured=_volumes,
    tables=(
        ResultTable(
            "Peaks",
            "peaks",
            (
                Column("F1", "f1_hz", scale="f1"),
                Column("F2", "f2_hz", scale="position"),
                Column("Width F1", "width1_hz", digits=4, scale="hertz"),
                Column("Width F2", "width2_hz", digits=4, scale="hertz"),
                Column("Volume", "volume"),
            ),
            numbered="Peak",
            note=lambda result: (
                f"{ONE_ERROR} The largest volume is first." if result.peaks else what_could_hide(result)
            ),
            empty="No peak stands over the noise.",
        ),
    ),
    plots=(
        ContourMap(),
        "target",
        TrendPlot("Exchange rate", "Rate (1/s)", _EXCHANGE),
        *("singular", "evidence", "snr", "drift"),
    ),
    row_step="t1_dwell_s",
    quadrature_rows=True,
)

VACSY = Presentation(
    settings=_SHARED_SETTINGS,
    measured=_site_values,
    tables=(
        ResultTable(
            "Sites",
            "sites",
            (
                Column("Isotropic", "isotropic_hz", scale="position"),
                Column("δ11", lambda site: site.principal_hz[2], scale="position"),
                Column("δ22", lambda site: site.principal_hz[1], scale="position"),
                Column("δ33", lambda site: site.principal_hz[0], scale="position"),
                Column("Anisotropy", "anisotropy_hz", scale="difference"),
                Column("η", lambda site: f"{site.asymmetry:.2f}"),
                Column("Amplitude", "amplitude"),
            ),
            numbered="Site",
            note=lambda result: (
                f"Anisotropy and η follow Haeberlen's convention. {ONE_ERROR}"
                if result.sites
                else what_could_hide(result)
            ),
            empty="No site stands over the noise.",
        ),
    ),
    plots=(
        ContourMap("Isotropic shift", "Anisotropic shift", "difference", "sum"),
        *("target", "powder", "singular", "evidence", "snr", "drift"),
    ),
)
