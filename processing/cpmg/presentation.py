"""How the settings and the results of a CPMG run are shown."""

from collections.abc import Callable
from typing import NamedTuple

from spinstop.processing.cpmg.compounds import SYSTEMS
from spinstop.processing.cpmg.models import Compound, CpmgResults
from spinstop.processing.rule.presentation import (
    ONE_ERROR,
    Answer,
    Column,
    CurvePlot,
    Plot,
    Presentation,
    Quantity,
    ResultTable,
    Setting,
    TrendPlot,
)
from spinstop.processing.rule.wording import listed

_SETTINGS = (
    Setting(
        "compounds",
        "Compounds to wait for",
        hint="With none, the run waits for whichever is detected.",
        choices=tuple((system.name, system.name) for system in SYSTEMS if system.exchanging_protons),
        prominent=True,
        flag="--compound",
        metavar="NAME",
        help="A compound to wait for.",
    ),
    Setting(
        "water_decay",
        "Water's decay",
        hint="Assuming nothing is safe for gels, fruit and juices, and takes several times the transients.",
        choices=(("single", "One T2, which is tested"), ("any", "Any smooth decay")),
        help="What the concentrations assume of the water: one T2, which is tested, or nothing.",
    ),
    Setting(
        "water_t1_s",
        "T1 of the water",
        "s",
        hint="With the compounds' T1, this corrects a short repetition time.",
    ),
    Setting("compound_t1_s", "T1 of the compounds", "s"),
    Setting(
        "calibration",
        "Calibration",
        control="json",
        hint="Paste the text of a file from `spinstop standard`.",
        flag="--calibration",
        help="A calibration on a known bottle, from `spinstop standard`.",
    ),
    Setting("t2_only", "Measure T2 only", help="Look for no compounds, so that the goal applies to T2."),
    Setting("water_amplitude", "Amplitude of pure H₂O", hint="This is for samples in D₂O."),
    Setting(
        "spin_systems", "Further spin systems", flag="--spin-system", help="A further compound, from a file."
    ),
    Setting(
        "reference_train",
        "J-refocused echo tops",
        flag="--reference",
        help="A J-refocused run, to remove the central peak.",
    ),
    Setting("echo_spacing_s", help="The time between echoes."),
    Setting("first_echo_s", help="The time of the first echo."),
)


class _CompoundRow(NamedTuple):
    name: str
    seen: Compound | None
    limit: float | None = None


def _is_plain_decay(result: CpmgResults) -> bool:
    return not (result.compounds or result.detection_limits)


def _concentrations(result: CpmgResults) -> list[Quantity]:
    """Ethanol is given by volume, as on a bottle's label, and the others as mole fractions."""
    return [
        Quantity(each.name, 100 * each.mole_fraction, 100 * each.mole_fraction_se, "%", "mole fraction")
        if each.abv_percent is None
        else Quantity(each.name, each.abv_percent, each.abv_percent_se, "%", "by volume")
        for each in result.compounds
        if each.detected
    ]


def _mole_fractions(result: CpmgResults) -> list[Quantity]:
    """An error of 1 marks a compound of which nothing is known yet."""
    known = (each for each in result.compounds if each.mole_fraction_se < 1)
    return [Quantity(each.name, 100 * each.mole_fraction, 100 * each.mole_fraction_se) for each in known]


def _t2(result: CpmgResults) -> list[Quantity]:
    note = "logarithmic mean of the lasting components" if len(result.decays) > 1 else ""
    return Answer("T2", "t2_s", "s", note)(result) if not result.compounds else []


def _compound_rows(result: CpmgResults) -> list[_CompoundRow]:
    rows = {each.name: _CompoundRow(each.name, each if each.detected else None) for each in result.compounds}
    rows |= {each.name: _CompoundRow(each.name, None, each.mole_fraction) for each in result.detection_limits}
    return sorted(rows.values(), key=lambda row: not row.seen)


def _mole_fraction(row: _CompoundRow) -> tuple[float, float] | str | None:
    if row.seen:
        return row.seen.mole_fraction, row.seen.mole_fraction_se
    return None if row.limit is None else f"< {100 * row.limit:.2g}"


def _compound_note(result: CpmgResults) -> str:
    sentences = [ONE_ERROR]
    if result.detection_limits:
        sentences.append("< is the limit at which 95 % of runs would detect the compound.")
    if result.water_decay == "any":
        sentences.append("Nothing is assumed about the water's decay.")
    elif result.water_decay:
        errors = listed(
            [
                f"±{100 * (each.mole_fraction_se_any_water or 0):.2g} %"
                for each in result.compounds
                if each.detected
            ]
        )
        sentences.append(
            f"The water is taken to have one T2. Without that assumption the mole fraction is {errors}."
        )
    return " ".join([*sentences, *filter(None, [result.rival])])


def _percent_from_listed(field: str) -> Callable[[_CompoundRow], tuple[float, float] | None]:
    def value(row: _CompoundRow) -> tuple[float, float] | None:
        scale = getattr(row.seen, field, None)
        return None if scale is None else (scale - 1, getattr(row.seen, f"{field}_se"))

    return value


def _fit_note(result: CpmgResults) -> str:
    sentences = []
    if result.t2_log_mean_s and result.t2_log_mean_s_se:
        share = float(f"{100 * result.t2_log_mean_s_se / result.t2_log_mean_s:.2g}")
        sentences.append(
            f"The T2 distribution has a logarithmic mean of {result.t2_log_mean_s:.4g} s ± {share:g} %."
        )
    if result.misfit is not None:
        sentences.append(f"The fit's residual has {result.misfit:.2f} times the power of the noise.")
    if result.b1_spread is not None:
        sentences.append(f"The fitted spread of B1 is ±{100 * result.b1_spread:.1f} %.")
    return " ".join(sentences)


_TABLES = (
    ResultTable(
        "Compounds",
        _compound_rows,
        (
            Column("Compound", "name"),
            Column("Finding", lambda row: "detected" if row.seen else "not seen"),
            Column("Mole fraction", _mole_fraction, "%", 100),
            Column(
                "By volume", lambda row: row.seen and (row.seen.abv_percent, row.seen.abv_percent_se), "%"
            ),
            Column("T2", lambda row: row.seen and (row.seen.t2_s, row.seen.t2_s_se), "s"),
            Column("J change", _percent_from_listed("coupling_scale"), "%", 100),
            Column("Shift change", _percent_from_listed("shift_scale"), "%", 100),
        ),
        note=_compound_note,
    ),
    ResultTable(
        "Unmodulated decay",
        "decays",
        (Column("Amplitude", "amplitude"), Column("T2", "t2_s", "s")),
        numbered="Component",
        note=_fit_note,
    ),
    ResultTable(
        "Lines of the J-spectrum",
        lambda result: sorted((x for x in result.lines if x.frequency_hz >= 0), key=lambda x: x.frequency_hz),
        (
            Column("Frequency", "frequency_hz", "±Hz"),
            Column("Width", "width_hz", "Hz"),
            Column("Amplitude", "amplitude"),
            Column("Note", lambda line: "unresolved" if line.unresolved else None),
        ),
        numbered="Line",
        note=lambda _: (
            "These are the peaks of the plot. Most are blends of lines, and give no concentration."
        ),
    ),
)
_TRAIN = CurvePlot(
    "train",
    "Echo train",
    "time_s",
    "Time (s)",
    "Amplitude",
    "train",
    fit="train_fit",
    points_name="Echo tops",
    residual=True,
)
_DISTRIBUTION = CurvePlot(
    "t2-distribution",
    "T2 distribution",
    "t2_grid_s",
    "T2 (s)",
    "Amplitude",
    fit="t2_distribution",
    fit_name="Distribution",
    log_x=True,
    note="The inversion is regularised, so noise alone gives each peak some width.",
)


def _plots(result: CpmgResults) -> tuple[Plot, ...]:
    if _is_plain_decay(result):
        return _TRAIN, _DISTRIBUTION, "target", TrendPlot("T2", "T2 (s)", _t2), "snr", "drift"
    concentration = TrendPlot("Concentration", "Mole fraction (%)", _mole_fractions)
    return (
        "j-spectrum",
        "target",
        concentration,
        _TRAIN,
        _DISTRIBUTION,
        "singular",
        "evidence",
        "snr",
        "drift",
    )


PRESENTATION = Presentation(
    settings=_SETTINGS,
    answers=(_concentrations, _t2),
    tables=_TABLES,
    plots=_plots,
    row_step="echo_spacing_s",
    demo={"max_transients": 512, "repetition_s": 0.1, "precision": 0.02},
)
