"""Results as people read them in a terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from spinstop.processing import Acquisition, Line, Verdict
from spinstop.processing.cpmg.models import Compound
from spinstop.processing.twod.models import Peak, Site
from spinstop.service.cli.errors import plain
from spinstop.service.present.words import (
    counted,
    figures,
    hiding,
    ratio,
    reads_in_ppm,
    sentence_at_end,
    with_error,
)

_MOST_PEAKS = 20
_LINE_COLUMNS = ("ppm", "Width (Hz)", "Amplitude", "Phase (°)", "<")

_ENDINGS = {
    "goal_met": ("Goal met", "green"),
    "max_transients": ("Limit reached", "yellow"),
    "time_limit": ("Time limit reached", "yellow"),
    "source_ended": ("The data ended", "yellow"),
    "stopped": ("Stopped on request", "yellow"),
    "failed": ("Failed", "red"),
    "interrupted": ("Interrupted", "red"),
}


def terminal(stderr: bool = False) -> Console:
    """A console that takes nothing in a string for markup."""
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
    if not console.is_terminal:
        console.width = 200  # A file has no edge at which to fold a table.
    return console


def print_result(
    result: Verdict,
    title: str | None = None,
    console: Console | None = None,
    acquisition: Acquisition | None = None,
) -> None:
    """Prints a verdict, a `Result` or a `Run`, under a title such as the file's name."""
    console = console or terminal()
    acquisition = acquisition or getattr(result, "acquisition", None)
    shifts = acquisition if acquisition and reads_in_ppm(acquisition) else None
    if title is not None:
        console.print(plain(title), style="bold")
    console.print(_headline(result))
    for text in (getattr(result, "error", None), _sentence(result)):
        if text:
            console.print(plain(text))
    tables = [(columns, rows) for columns, rows in _tables(result, shifts) if rows]
    for columns, rows in tables:
        console.print()
        print_table(console, columns, rows)
    notes = list(_notes(result))
    if tables and (notes or result.warnings):
        console.print()
    for note in notes:
        console.print(plain(note))
    for warning in result.warnings:
        console.print(f"Warning: {plain(warning)}", style="yellow")


def print_table(console: Console, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Columns are set to the right, or left if the heading starts with `<`. Empty ones are dropped."""
    rows = list(rows)
    used = [index for index in range(len(columns)) if any(row[index] for row in rows)]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in (columns[index] for index in used):
        table.add_column(
            heading.removeprefix("<"), justify="left" if heading[:1] == "<" else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(plain(row[index])) for index in used))
    console.print(table, soft_wrap=False)


def _headline(result: Verdict) -> Text:
    reason = getattr(result, "reason", None)
    words, colour = _ENDINGS.get(reason or "", ("Goal met" if result.goal_met else "Goal not met yet", ""))
    text = Text.assemble((words, f"bold {colour}"), f": {counted(result.transients, 'transient')}")
    if result.snr:
        text.append(f", S/N {ratio(result.snr)}")
    if result.goal_met_at is not None and result.goal_met_at != result.transients:
        text.append(f"; the goal was met at {result.goal_met_at:,}")
    return text


def _sentence(result: Verdict) -> str:
    return sentence_at_end(result.sentence) if getattr(result, "reason", None) else result.sentence


def _tables(
    result: Verdict, shifts: Acquisition | None
) -> Iterable[tuple[Sequence[str], Sequence[Sequence[str]]]]:
    """With `shifts`, the positions of peaks and sites are in ppm."""
    unit = "ppm" if shifts else "Hz"
    yield (
        ("<Compound", "Mole fraction (%)", "By volume (%)", "T2 (s)", "<"),
        [_compound_row(compound) for compound in result.compounds],
    )
    yield (
        ("Unmodulated amplitude", "T2 (s)"),
        [(with_error(d.amplitude, d.amplitude_se), with_error(d.t2_s, d.t2_s_se)) for d in result.decays],
    )
    mirrored = bool(result.decays or result.compounds)  # A J-spectrum is that of a real echo train.
    yield (
        ("J-spectrum (±Hz)" if mirrored else "Frequency (Hz)", *_LINE_COLUMNS),
        [_line_row(line) for line in result.lines if line.frequency_hz >= 0 or not mirrored],
    )
    yield (
        (f"F1 ({unit})", f"F2 ({unit})", "Width 1 (Hz)", "Width 2 (Hz)", "Volume"),
        [_peak_row(peak, shifts) for peak in result.peaks[:_MOST_PEAKS]],
    )
    yield (
        (
            f"Isotropic ({unit})",
            f"Principal values ({unit})",
            f"Anisotropy ({unit})",
            "Asymmetry",
            "Amplitude",
        ),
        [_site_row(site, shifts) for site in result.sites],
    )


def _line_row(line: Line) -> tuple[str, ...]:
    return (
        with_error(line.frequency_hz, line.frequency_hz_se),
        "" if line.ppm is None else f"{line.ppm:z.4f}",
        with_error(line.width_hz, line.width_hz_se),
        with_error(line.amplitude, line.amplitude_se),
        with_error(line.phase_deg, line.phase_deg_se),
        "unresolved" if line.unresolved else "",
    )


def _compound_row(compound: Compound) -> tuple[str, ...]:
    return (
        compound.name,
        with_error(100 * compound.mole_fraction, 100 * compound.mole_fraction_se),
        with_error(compound.abv_percent, compound.abv_percent_se),
        with_error(compound.t2_s, compound.t2_s_se),
        "" if compound.detected else "not detected",
    )


def _peak_row(peak: Peak, shifts: Acquisition | None) -> tuple[str, ...]:
    return (
        *(_position(hz, shifts) for hz in (peak.f1_hz, peak.f2_hz)),
        *(figures(hz, 3) for hz in (peak.width1_hz, peak.width2_hz)),
        with_error(peak.volume, peak.volume_se),
    )


def _position(hz: float, shifts: Acquisition | None) -> str:
    return f"{shifts.ppm(hz):z.3f}" if shifts else figures(hz, 6)


def _site_row(site: Site, shifts: Acquisition | None) -> tuple[str, ...]:
    unit_hz = shifts.spectrometer_mhz if shifts else 1
    return (
        _position(site.isotropic_hz, shifts),
        "; ".join(_position(hz, shifts) for hz in site.principal_hz),
        with_error(site.anisotropy_hz / unit_hz, site.anisotropy_hz_se / unit_hz),
        f"{site.asymmetry:.2f}",
        with_error(site.amplitude, site.amplitude_se),
    )


def _notes(result: Verdict) -> Iterable[str]:
    if len(result.peaks) > _MOST_PEAKS:
        yield f"These are the {_MOST_PEAKS} largest of {len(result.peaks):,} peaks; --json gives them all."
    if result.exchange_rate_per_s is not None:
        yield f"Exchange rate: {with_error(result.exchange_rate_per_s, result.exchange_rate_per_s_se)} /s."
    if result.detection_limits:
        limits = (f"{each.name} {100 * each.mole_fraction:.2g} %" for each in result.detection_limits)
        yield f"Not seen, with the detection limit as a mole fraction: {'; '.join(limits)}."
    if len(result.decays) > 1 and result.t2_s is not None:
        yield f"Logarithmic mean of the decays' T2: {with_error(result.t2_s, result.t2_s_se)} s."
    if result.hidden_amplitude is not None and not result.detection_limits:
        yield hiding(result.hidden_amplitude, result.hidden_width_hz)
    if result.rejected:
        yield f"{counted(result.rejected, 'spoiled scan')} left out of the average."
    if set_aside := getattr(result, "set_aside", 0):
        yield f"{counted(set_aside, 'transient')} set aside for NaN, infinity or the wrong shape."
