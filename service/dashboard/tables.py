"""A verdict's numbers, rounded to their error bars. All text is plain."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import ceil, log10

from spinstop.processing import Line, Verdict
from spinstop.service.dashboard.scene import Scene, Span
from spinstop.service.present.words import hiding, with_error

MOST_ROWS = 500

_ROWS_IN_VIEW = 8
_WIDTHS_AROUND = 25
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_ERRORS = "± is one standard error."


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[str]
    rows: list[list[str]]
    note: str = ""
    spans: list[Span] = field(default_factory=list)
    """For each row, the stretch of the spectrum that shows it, in Hz."""


def tables(scene: Scene) -> list[Table]:
    makers = (_compounds, _decays, _lines, _peaks, _sites)
    made = [table for make in makers if (table := make(scene))]
    return [
        replace(table, title=f"{table.title} ({len(table.rows)})")
        if len(table.rows) > _ROWS_IN_VIEW
        else table
        for table in made
    ]


def answers(verdict: Verdict) -> list[tuple[str, str, str]]:
    """The values that were asked for, to be read from afar: each a name, a value and a note."""
    found = []
    for compound in verdict.compounds:
        if not compound.detected:
            continue
        value, note = _percent(compound.mole_fraction, compound.mole_fraction_se), "mole fraction"
        if compound.abv_percent is not None:
            note = f"by volume; mole fraction {value} %"
            value = with_error(compound.abv_percent, compound.abv_percent_se)
        found.append((compound.name, f"{value} %", note))
    if verdict.t2_s is not None and not (verdict.compounds or verdict.detection_limits):
        note = "logarithmic mean" if len(verdict.decays) > 1 else ""
        unit, factor = ("ms", 1e3) if verdict.t2_s < 0.1 else ("s", 1)
        value = with_error(factor * verdict.t2_s, factor * (verdict.t2_s_se or 0))
        found.append(("T2", f"{value} {unit}", note))
    if verdict.exchange_rate_per_s is not None:
        rate = with_error(verdict.exchange_rate_per_s, verdict.exchange_rate_per_s_se)
        found.append(("Exchange rate", _with_power_of_ten(rate), "per second"))
    return found


def _lines(scene: Scene) -> Table | None:
    verdict, cpmg = scene.verdict, scene.acquisition.kind == "cpmg"
    if scene.acquisition.kind != "fid" and not verdict.lines:
        return None
    lines = scene.lines[:MOST_ROWS]
    columns = ["Line", "Shift (ppm)", "Frequency (Hz)", "Width (Hz)", "Amplitude", "Phase (°)"]
    rows = [_line_row(scene, number, line) for number, line in enumerate(lines, 1)]
    if cpmg or any(line.ppm is None for line in lines):
        columns, *rows = ([row[0], *row[2:]] for row in (columns, *rows))
    if cpmg:
        return Table("Lines of the J-spectrum", columns, rows)
    spans = [_around(scene, line) for line in lines]
    return Table("Lines", columns, rows, " ".join(_line_notes(verdict)), spans)


def _line_row(scene: Scene, number: int, line: Line) -> list[str]:
    acquisition, error_hz = scene.acquisition, line.frequency_hz_se
    return [
        f"{number}, unresolved" if line.unresolved else str(number),
        with_error(line.ppm, error_hz and error_hz / acquisition.spectrometer_mhz),
        with_error(line.frequency_hz, error_hz),
        with_error(line.width_hz, line.width_hz_se),
        with_error(line.amplitude, line.amplitude_se),
        with_error(line.phase_deg, line.phase_deg_se),
    ]


def _around(scene: Scene, line: Line) -> Span:
    band_hz = 1 / scene.acquisition.dwell_s
    reach_hz = min(_WIDTHS_AROUND * max(line.width_hz, band_hz / scene.acquisition.points), band_hz / 4)
    return line.frequency_hz - reach_hz, line.frequency_hz + reach_hz


def _line_notes(verdict: Verdict) -> Iterator[str]:
    if verdict.lines:
        yield f"{_ERRORS} Amplitudes are those of one transient."
    else:
        yield "No line stands over the noise."
    if len(verdict.lines) > MOST_ROWS:
        yield f"These are the first {MOST_ROWS} of {len(verdict.lines):,}."
    if verdict.hidden_amplitude is not None:
        yield hiding(verdict.hidden_amplitude, verdict.hidden_width_hz)


def _compounds(scene: Scene) -> Table | None:
    verdict = scene.verdict
    limits = {limit.name: f"< {100 * limit.mole_fraction:.2g}" for limit in verdict.detection_limits}
    rows = [
        [
            compound.name,
            "detected",
            _percent(compound.mole_fraction, compound.mole_fraction_se),
            with_error(compound.abv_percent, compound.abv_percent_se),
            with_error(compound.t2_s, compound.t2_s_se),
        ]
        for compound in verdict.compounds
        if compound.detected
    ]
    unseen = {compound.name: "" for compound in verdict.compounds if not compound.detected} | limits
    rows += [[name, "not seen", limit, "", ""] for name, limit in unseen.items()]
    note = _ERRORS + (" < is a limit at which 95 % of runs would detect the compound." if limits else "")
    columns = ["Compound", "Finding", "Mole fraction (%)", "By volume (%)", "T2 (s)"]
    return Table("Compounds", columns, rows, note) if rows else None


def _decays(scene: Scene) -> Table | None:
    verdict, notes = scene.verdict, []
    rows = [
        [str(number), with_error(decay.amplitude, decay.amplitude_se), with_error(decay.t2_s, decay.t2_s_se)]
        for number, decay in enumerate(verdict.decays, 1)
    ]
    if verdict.misfit is not None:
        notes.append(f"The fit's residual has {verdict.misfit:.2f} times the power of the noise.")
    if verdict.b1_spread is not None:
        notes.append(f"The fitted spread of B1 is ±{100 * verdict.b1_spread:.1f} %.")
    columns = ["Component", "Amplitude", "T2 (s)"]
    return Table("Unmodulated decay", columns, rows, " ".join(notes)) if rows else None


def _peaks(scene: Scene) -> Table | None:
    peaks, unit, hertz = scene.verdict.peaks, scene.scale.unit, scene.hertz
    rows = [
        [
            str(number),
            *(_position(scene, hz) for hz in (peak.f1_hz, peak.f2_hz)),
            *(f"{hertz.of(hz):.4g}" for hz in (peak.width1_hz, peak.width2_hz)),
            with_error(peak.volume, peak.volume_se),
        ]
        for number, peak in enumerate(peaks[:MOST_ROWS], 1)
    ]
    columns = [
        "Peak",
        f"F1 ({unit})",
        f"F2 ({unit})",
        *(f"Width {f} ({hertz.unit})" for f in ("F1", "F2")),
        "Volume",
    ]
    more = f" These are the {MOST_ROWS} largest of {len(peaks):,}." if len(peaks) > MOST_ROWS else ""
    return Table("Peaks", columns, rows, _ERRORS + more) if rows else None


def _sites(scene: Scene) -> Table | None:
    slope = scene.scale.slope
    rows = [
        [
            str(number),
            *(_position(scene, hz) for hz in (site.isotropic_hz, *site.principal_hz[::-1])),
            with_error(slope * site.anisotropy_hz, slope * site.anisotropy_hz_se),
            f"{site.asymmetry:.2f}",
            with_error(site.amplitude, site.amplitude_se),
        ]
        for number, site in enumerate(scene.verdict.sites, 1)
    ]
    columns = ["Site", "Isotropic", "δ11", "δ22", "δ33", "Anisotropy", "η", "Amplitude"]
    note = f"Shifts are in {scene.scale.unit}. Anisotropy and η follow Haeberlen's convention. {_ERRORS}"
    return Table("Sites", columns, rows, note) if rows else None


def _position(scene: Scene, hz: float) -> str:
    """To a tenth of a point's spacing."""
    spacing = scene.scale.slope / (scene.acquisition.dwell_s * scene.acquisition.points)
    return f"{scene.scale.of(hz):z.{max(ceil(1 - log10(spacing)), 0)}f}"


def _with_power_of_ten(number: str) -> str:
    mantissa, _, exponent = number.partition("e")
    return f"{mantissa} × 10{str(int(exponent)).translate(_RAISED)}" if exponent else number


def _percent(share: float, error: float) -> str:
    return with_error(100 * share, 100 * error)
