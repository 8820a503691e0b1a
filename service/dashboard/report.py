"""The HTML report: one file that needs nothing else. All but its plots can be read without JavaScript."""

from collections.abc import Iterable, Iterator
from html import escape
from math import ceil
from string import Template

from spinstop.processing import Verdict
from spinstop.processing.rule.wording import duration
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.service.dashboard.assets import asset_text
from spinstop.service.exports.source import ExportSource
from spinstop.service.models import Run
from spinstop.service.present import summary
from spinstop.service.present.context import PlotContext, Resolution, ViewerChoices
from spinstop.service.present.layout import TREND_POINTS, Layout, lay_out
from spinstop.service.present.outcomes import Outcome, outcome
from spinstop.service.present.plots.panel import Panel, encode
from spinstop.service.present.records import goal_text, moment, run_records
from spinstop.service.present.summary import Figure, Notice
from spinstop.service.present.tables import Table
from spinstop.service.present.words import sentence_at_end

_RESOLUTION = Resolution(curve=1 << 16, contour=512)


def render(source: ExportSource, spectrum: SpectrumSettings) -> Iterator[bytes]:
    """The report of a run, with its spectrum processed as `spectrum` says."""
    run = source.run
    origin = "a file, analysed" if run.id == "file" else f"{run.instrument} · run {run.id} · started"
    sentence = sentence_at_end(run, run.reason) if run.reason else run.sentence
    yield page(
        name=summary.run_name(run),
        state=outcome(run),
        facts=f"{origin} {moment(run.started_at)}",
        sentence=sentence or "There is no verdict.",
        layout=_layout(source, run, spectrum),
        records=run_records(run),
        figures=_figures(run),
        notices=summary.notices(run),
        badge=summary.failed_checks(run),
        goal=goal_text(run.settings),
        notes=run.notes,
    )


def page(
    name: str,
    state: Outcome,
    facts: str,
    sentence: str,
    layout: Layout,
    records: Iterable[Table] = (),
    figures: Iterable[Figure] = (),
    notices: Iterable[Notice] = (),
    badge: str = "",
    goal: str = "",
    notes: str = "",
) -> bytes:
    """Any layout as a report. All text is plain.

    Args:
        name: What is reported on.
        state: The words that head the report.
        facts: A line under the name.
        sentence: The verdict.
        layout: The plots and tables.
        records: Tables of settings, which come last.
        figures: Values that stand before those of the layout.
        notices: Warnings and failed checks.
        badge: A few words of warning beside the state.
        goal: What was asked for.
        notes: The user's own text.
    """
    texts = {"name": name, "facts": facts, "sentence": sentence, "badge": badge, "goal": goal, "notes": notes}
    panels = [*layout.panels, *layout.further_panels]
    filled = Template(asset_text("report.html")).substitute(
        {key: escape(text) for key, text in (texts | state._asdict()).items()},
        style=asset_text("theme.css") + asset_text("results.css"),
        tiles="".join(map(_tile, (*figures, *layout.figures))),
        notices="".join(map(_notice, notices)),
        panels="".join(map(_panel, layout.panels)),
        tables="".join(map(_table, layout.tables)),
        further_panels="".join(map(_panel, layout.further_panels)),
        records="".join(map(_table, records)),
        figures=encode(panels).decode(),
        plotly=asset_text("plotly.min.js") if panels else "",
        script=asset_text("plot.js") + asset_text("report.js"),
    )
    return filled.encode(errors="replace")


def _layout(source: ExportSource, run: Run, spectrum: SpectrumSettings) -> Layout:
    trend = _spread(source.verdicts(), run.block)
    if not (run.acquisition and trend):
        return Layout()
    choices = ViewerChoices(spectrum=spectrum)
    return lay_out(PlotContext(run, run.acquisition, trend[-1], source.view(), trend, choices, _RESOLUTION))


def _spread(verdicts: Iterable[Verdict], last: int) -> list[Verdict]:
    step = max(ceil(last / TREND_POINTS), 1)
    return [verdict for verdict in verdicts if (last - verdict.block) % step == 0]


def _figures(run: Run) -> Iterator[Figure]:
    yield Figure(
        "Transients", f"{run.transients:,}", f"in {duration(run.elapsed_s)}" if run.elapsed_s else ""
    )
    if run.goal_met_at and run.goal_met_at != run.transients:
        yield Figure("Goal met at", f"{run.goal_met_at:,}", "transients")
    if run.time_saved_s:
        yield Figure("Time saved", duration(run.time_saved_s), "against the full run")


def _tile(figure: Figure) -> str:
    name, value, note = map(escape, figure[:3])
    inside = f'<dt>{name}</dt><dd class="value">{value}</dd><dd class="note">{note}</dd>'
    return f'<div class="answer">{inside}</div>' if figure.is_answer else f"<div>{inside}</div>"


def _notice(notice: Notice) -> str:
    heading = f"<strong>{escape(notice.heading)}: </strong>" if notice.heading else ""
    return f'<li data-tone="{notice.tone}">{heading}{escape(notice.text)}</li>'


def _panel(panel: Panel) -> str:
    return (
        f'<section class="card panel" data-size="{panel.size}"><h2>{escape(panel.title)}</h2>'
        f'<div class="plot" id="plot-{panel.id}"></div><p class="note">{escape(panel.note)}</p></section>\n'
    )


def _table(table: Table) -> str:
    def row(tag: str, cells: list[str]) -> str:
        sides = [' class="text"' * (place in table.text_columns) for place in range(len(cells))]
        pairs = zip(sides, cells, strict=True)
        return "<tr>" + "".join(f"<{tag}{side}>{escape(cell)}</{tag}>" for side, cell in pairs) + "</tr>\n"

    head = row("th", table.columns) if any(table.columns) else ""
    body = "".join(row("td", cells) for cells in table.rows)
    grid = f'<div class="table"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'
    note = f'<p class="note">{escape(table.note)}</p>'
    return f'<section class="card"><h2>{escape(table.title)}</h2>{grid if body else ""}{note}</section>\n'
