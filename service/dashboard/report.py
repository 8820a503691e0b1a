"""The HTML report: one file that needs nothing else. All but its plots can be read without JavaScript."""

from collections.abc import Iterable, Iterator
from html import escape
from math import ceil
from string import Template

from spinstop.processing import Verdict
from spinstop.processing.rule.wording import duration
from spinstop.service.dashboard.assets import asset_text
from spinstop.service.dashboard.board import TREND_POINTS, Board, lay_out
from spinstop.service.dashboard.outcomes import outcome
from spinstop.service.dashboard.panel import Panel, encode
from spinstop.service.dashboard.scene import Choice, Detail, Scene
from spinstop.service.dashboard.tables import Table
from spinstop.service.exports.source import ExportSource
from spinstop.service.models import Run
from spinstop.service.present.words import ratio, sentence_at_end

_DETAIL = Detail(curve=1 << 16, contour=512)
_LONGEST_VALUE = 2000
_LONGEST_LIST = 12
# What only some kinds of experiment use, and has a value all the same.
_USED_BY = {"t1_dead_time_s": ("hypercomplex",), "estimator": ("fid", "cpmg"), "align": ("fid", "cpmg")}


def render(source: ExportSource) -> Iterator[bytes]:
    run = source.run
    word, tone = outcome(run)
    origin = "a file, analysed" if run.id == "file" else f"{run.instrument} · started"
    errors = [(run.error, "bad")] if run.error else []
    yield page(
        name=run.label or run.settings.sample or run.id,
        word=word,
        tone=tone,
        facts=f"{origin} {run.started_at.astimezone():%Y-%m-%d %H:%M %Z}",
        sentence=sentence_at_end(run.sentence) or "There is no verdict.",
        board=_board(source, run),
        records=_records(run),
        tiles=_tiles(run),
        notices=[*errors, *((warning, "warn") for warning in run.warnings)],
    )


def page(
    name: str,
    word: str,
    tone: str,
    facts: str,
    sentence: str,
    board: Board,
    records: Iterable[Table] = (),
    tiles: Iterable[tuple[str, str, str]] = (),
    notices: Iterable[tuple[str, str]] = (),
) -> bytes:
    """Any board as a report. All text is plain. A tile is (name, value, note), and a notice (text, tone)."""
    texts = {"name": name, "word": word, "tone": tone, "facts": facts, "sentence": sentence}
    panels = [*board.panels, *board.further_panels]
    filled = Template(asset_text("report.html")).substitute(
        {key: escape(text) for key, text in texts.items()},
        style=asset_text("theme.css") + asset_text("results.css"),
        tiles="".join(_tile(*tile) for tile in (*tiles, *board.answers)),
        notices="".join(f'<li data-tone="{escape(kind)}">{escape(text)}</li>' for text, kind in notices),
        panels="".join(map(_panel, board.panels)),
        tables="".join(map(_table, board.tables)),
        further_panels="".join(map(_panel, board.further_panels)),
        records="".join(map(_table, records)),
        figures=encode(panels).decode(),
        plotly=asset_text("plotly.min.js") if panels else "",
        script=asset_text("plot.js") + asset_text("report.js"),
    )
    return filled.encode(errors="replace")


def _board(source: ExportSource, run: Run) -> Board:
    trend = _spread(source.verdicts(), run.block)
    if not (run.acquisition and trend):
        return Board()
    return lay_out(Scene(run, run.acquisition, trend[-1], source.view(), trend, Choice(), _DETAIL))


def _spread(verdicts: Iterable[Verdict], last: int) -> list[Verdict]:
    step = max(ceil(last / TREND_POINTS), 1)
    return [verdict for verdict in verdicts if (last - verdict.block) % step == 0]


def _tiles(run: Run) -> Iterator[tuple[str, str, str]]:
    yield "Transients", f"{run.transients:,}", f"in {duration(run.elapsed_s)}" if run.elapsed_s else ""
    if run.goal_met_at and run.goal_met_at != run.transients:
        yield "Goal met at", f"{run.goal_met_at:,}", "transients"
    if run.time_saved_s:
        yield "Time saved", duration(run.time_saved_s), "against the full run"
    if run.snr:
        yield "Signal to noise", ratio(run.snr), "before denoising"


def _records(run: Run) -> Iterator[Table]:
    """The facts and settings of the run, under the names that the API uses."""
    facts = run.model_dump(
        mode="json", include={"id", "version", "started_at", "ended_at", "reason", "set_aside"}
    )
    acquisition = run.acquisition.model_dump(mode="json") if run.acquisition else {}
    kind = acquisition.get("kind")
    if run.id == "file":
        facts = {name: value for name, value in facts.items() if name not in ("id", "started_at", "ended_at")}
        if acquisition.get("spectrometer_mhz") == 1:
            del acquisition["spectrometer_mhz"]  # It stands in where a file gives none.
    for title, record in (("Run", facts | acquisition), ("Settings", run.settings.model_dump(mode="json"))):
        rows = [
            [name, _value(value)]
            for name, value in record.items()
            if value not in (None, "", [], {}) and kind in _USED_BY.get(name, (kind,))
        ]
        yield Table(title, ["Name", "Value"], rows)


def _value(value: object) -> str:
    if isinstance(value, list) and len(value) > _LONGEST_LIST and isinstance(value[0], float):
        return f"{len(value):,} values, from {value[0]:.6g} to {value[-1]:.6g}"
    text = f"{value:.10g}" if isinstance(value, float) else str(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}…"


def _tile(name: str, value: str, note: str) -> str:
    name, value, note = map(escape, (name, value, note))
    return f'<div><dt>{name}</dt><dd class="value">{value}</dd><dd class="note">{note}</dd></div>'


def _panel(panel: Panel) -> str:
    return (
        f'<section class="card panel" data-size="{panel.size}"><h2>{escape(panel.title)}</h2>'
        f'<div class="plot" id="plot-{panel.id}"></div><p class="note">{escape(panel.note)}</p></section>\n'
    )


def _table(table: Table) -> str:
    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    head, body = row("th", table.columns), "".join(row("td", cells) for cells in table.rows)
    grid = f'<div class="table"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'
    note = f'<p class="note">{escape(table.note)}</p>'
    return f'<section class="card"><h2>{escape(table.title)}</h2>{grid if body else ""}{note}</section>\n'
