"""The tables of a result, with each number rounded to its error bar. All text is plain."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from spinstop.processing import Verdict
from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.options import Band
from spinstop.processing.rule.presentation import Column, ResultTable
from spinstop.service.present.units import Scale, Units
from spinstop.service.present.words import figures, with_error

MOST_ROWS = 500

# The title of a longer table gives the number of its rows, as they are not all in view.
_ROWS_IN_VIEW = 8
# A click on a line shows so many of its widths to each side.
_WIDTHS_AROUND = 25


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[str]
    """The headings. A table of names and values has only empty ones, and is drawn with no head."""
    rows: list[list[str]]
    note: str = ""
    spans: list[Band] = field(default_factory=list)
    """For each row, the stretch of the spectrum that shows it, in Hz."""
    text_columns: Sequence[int] = (0,)
    """The columns that are set to the left."""


def result_tables(result: Verdict, units: Units) -> list[Table]:
    """The tables that the kind of `units.acquisition` describes, but for those with nothing to say."""
    described = KINDS[units.acquisition.kind].presentation.tables
    return [_filled(each, result, units) for each in described if each.empty or each.records(result)]


def _filled(described: ResultTable, result: Verdict, units: Units) -> Table:
    everything = described.records(result)
    records = everything[:MOST_ROWS]
    columns = [(described.numbered, [str(n + 1) for n in range(len(records))], True)] * bool(
        described.numbered
    )
    for column in described.columns:
        values, scale = [column.read(record) for record in records], _scale(column, units)
        unit = scale.unit if scale else column.unit
        heading = f"{column.heading} ({unit})" if unit else column.heading
        cells = [_cell(value, column, scale, units) for value in values]
        if any(cells):
            is_text = all(isinstance(value, str) for value in values) and any(
                map(str.isalpha, "".join(cells))
            )
            columns.append((heading, cells, is_text))
    notes = [described.note(result) if callable(described.note) else described.note]
    if not records:
        notes = [described.empty, *notes] if callable(described.note) else [described.empty]
    if len(everything) > MOST_ROWS:
        notes.append(f"These are the first {MOST_ROWS} of {len(everything):,}.")
    return Table(
        f"{described.title} ({len(everything):,})" if len(records) > _ROWS_IN_VIEW else described.title,
        [heading for heading, _, _ in columns],
        [list(row) for row in zip(*(cells for _, cells, _ in columns), strict=True)],
        " ".join(filter(None, notes)),
        [_around(record, units) for record in records] if described.in_spectrum else [],
        [place for place, (_, _, is_text) in enumerate(columns) if is_text],
    )


def _scale(column: Column, units: Units) -> Scale | None:
    scales = {
        "position": units.scale,
        "f1": units.f1_scale,
        "difference": units.scale.relative,
        "ppm": units.ppm,
        "hertz": units.hertz,
    }
    return scales[column.scale] if column.scale else None


def _cell(entry: Any, column: Column, scale: Scale | None, units: Units) -> str:
    value, error = entry if isinstance(entry, tuple) else (entry, None)
    if value is None or isinstance(value, str):
        return value or ""
    if scale and not error and column.scale != "hertz":
        return units.position(value, scale, extra_places=1)
    scale = scale or Scale("", 0.0, column.factor)
    return (
        with_error(scale.of(value), scale.slope * error) if error else figures(scale.of(value), column.digits)
    )


def _around(line: Any, units: Units) -> Band:
    band_hz = 1 / units.acquisition.dwell_s
    reach_hz = min(_WIDTHS_AROUND * max(line.width_hz, band_hz / units.acquisition.points), band_hz / 4)
    return line.frequency_hz - reach_hz, line.frequency_hz + reach_hz
