"""The plots against transients: evidence, the value that the goal watches, and drift."""

from typing import Any

import numpy as np

from spinstop.processing import Verdict
from spinstop.processing.rule.presentation import Quantities, TrendPlot
from spinstop.service.present.context import PlotContext
from spinstop.service.present.plots.panel import (
    SERIES_COLOURS,
    Curve,
    Panel,
    Plotly,
    axis,
    dashed,
    literal,
    log_axis,
)
from spinstop.service.present.summary import answers, found

# A longer trend is drawn as a line alone.
_MOST_DOTS = 40
# Evidence that exceeds its threshold by more than this factor gets a logarithmic axis.
_LINEAR_RANGE = 8
# An estimate sets the range of its axis if it lies, with its error, within so many of the latest errors.
_ERRORS_IN_VIEW = 8
_RIGHT = {"overlaying": "y", "side": "right", "tickmode": "auto", "showgrid": False, "zeroline": False}


def evidence(context: PlotContext) -> Panel | None:
    """The evidence for what the goal waits for, and the level that holds the false-stop rate."""
    judged = [verdict for verdict in context.trend if verdict.evidence_threshold]
    if not judged or _has_one_verdict(context):
        return None
    x = [verdict.transients for verdict in judged]
    reached, needed = [v.evidence for v in judged], [v.evidence_threshold for v in judged]
    wide = max(reached) > _LINEAR_RANGE * max(needed)
    label = "Evidence (−ln p)"
    y = log_axis(label, min(reached + needed), max(reached)) if wide else axis(label, rangemode="tozero")
    data = [_course(x, reached, "Evidence", "--accent"), _threshold(x, needed, "Needed")]
    rate = 100 * context.run.settings.false_stop_rate
    note = f"Noise alone crosses the dashed line in at most {rate:g} % of runs."
    return _panel(context, "evidence", "Evidence", data, y, note)


def target(context: PlotContext) -> Panel | None:
    """What the goal tests, where no other plot shows it."""
    settings, trend, measured = context.run.settings, context.trend, context.presentation.measured
    if settings.absent_amplitude:
        hidden = [verdict.noisiest_hidden_amplitude or verdict.hidden_amplitude for verdict in trend]
        note = "A stronger signal would have been seen, even at the noisiest place that is searched."
        title = "What could be hiding"
        return _approach(context, "hidden", title, "Amplitude", hidden, settings.absent_amplitude, note)
    if settings.precision and measured and not answers(trend[-1], context.acquisition):
        errors = [_worst_error_percent(measured, verdict) for verdict in trend]
        return _approach(
            context, "precision", "Precision", "Largest error (%)", errors, 100 * settings.precision
        )
    return signal_to_noise(context) if settings.target_snr else None


def signal_to_noise(context: PlotContext) -> Panel | None:
    ratios, wanted = [verdict.snr for verdict in context.trend], context.run.settings.target_snr
    note = (
        ""
        if found(context.trend[-1], context.acquisition)
        else "No signal was found: the tallest point is noise."
    )
    return _approach(context, "snr", "Signal to noise", "Tallest point over σ", ratios, wanted, note)


def estimates(context: PlotContext, plot: TrendPlot) -> Panel | None:
    """Values in a band of one standard error, which has to come within the target's dashed lines."""
    precision, end = context.run.settings.precision, _last_transient(context)
    if _has_one_verdict(context) or (len(context.trend) < 2 and not precision):
        return None
    by_name: dict[str, list[tuple[int, float, float]]] = {}
    for verdict in context.trend:
        for each in plot.quantities(verdict):
            by_name.setdefault(each.name, []).append((verdict.transients, each.value, each.error or 0.0))
    data, settled = [], []
    for number, latest in enumerate(plot.quantities(context.trend[-1])):
        x, y, error = np.array(by_name[latest.name], dtype=float).T
        colour = SERIES_COLOURS[number % len(SERIES_COLOURS)]
        band = {
            "x": np.r_[x, x[::-1]],
            "y": np.r_[y + error, (y - error)[::-1]],
            "mode": "none",
            "fill": "toself",
        }
        data.append(band | {"fillcolor": f"{colour}/0.16", "hoverinfo": "skip", "showlegend": False})
        data.append(_course(x, y, literal(latest.name), colour))
        if len(x) <= _MOST_DOTS:
            data[-1]["error_y"] = {"array": error, "color": colour, "thickness": 1, "width": 3}
        kept = (np.abs(y - y[-1]) + error <= _ERRORS_IN_VIEW * error[-1]) | (x > 0.75 * x[-1])
        settled += [*(y - error)[kept], *(y + error)[kept]]
        if precision:
            low, high = y[-1] * (1 - precision), y[-1] * (1 + precision)
            edges = dashed(
                [0, end, None, 0, end], [low, low, None, high, high], f"Target, ±{100 * precision:g} %"
            )
            data.append(edges | {"legendgroup": "target", "showlegend": not number, "legendrank": 2000})
            settled += [low, high]
    if not data:
        return None
    margin = 0.15 * np.ptp(settled)
    y_axis = axis(
        plot.y_label, **({"range": [min(settled) - margin, max(settled) + margin]} if margin else {})
    )
    return _panel(context, "estimate", plot.title, data, y_axis, "The band is one standard error.")


def drift(context: PlotContext) -> Panel | None:
    """The corrections of frequency and phase, with a cross wherever scans were rejected.

    A steady run has no such plot.
    """
    trend = context.trend
    moved = any(verdict.drift_hz or verdict.drift_deg for verdict in trend)
    if len(trend) < 2 or not (moved or trend[-1].rejected):
        return None
    x, hz = [verdict.transients for verdict in trend], [verdict.drift_hz for verdict in trend]
    lost = np.diff([verdict.rejected for verdict in trend], prepend=0)
    where = np.flatnonzero(lost)
    phase = _course(x, [verdict.drift_deg for verdict in trend], "Phase", "--violet") | {"yaxis": "y2"}
    crosses = {
        "x": [x[index] for index in where],
        "y": [hz[index] for index in where],
        "text": [f"{lost[index]:,} rejected" for index in where],
        "name": "Rejected scans",
        "mode": "markers",
        "marker": {"symbol": "x", "size": 9, "color": "--bad"},
        "hoverinfo": "text+x",
    }
    note = "Corrections to the scans." if moved else "No drift was corrected."
    note += f" Spoiled scans rejected: {trend[-1].rejected:,}."
    data = [_course(x, hz, "Frequency", "--accent"), phase, crosses]
    panel = _panel(context, "drift", "Drift and rejected scans", data, axis("Frequency (Hz)"), note)
    panel.layout["yaxis2"] = axis("Phase (°)", **_RIGHT, autorangeoptions={"include": [-10, 10]})
    return panel


def _has_one_verdict(context: PlotContext) -> bool:
    """Whether the run's first verdict is also its last, as where a file is judged whole."""
    return len(context.trend) < 2 and (context.run.state == "ended" or context.run.all_scans)


def _worst_error_percent(measured: Quantities, verdict: Verdict) -> float | None:
    return max(
        (100 * (each.error or 0) / abs(each.value) for each in measured(verdict) if each.value), default=None
    )


def _approach(
    context: PlotContext, id: str, title: str, label: str, y: list[Any], goal: float | None, note: str = ""
) -> Panel | None:
    """One value for each verdict, and the target that it approaches."""
    if len(y) < 2 or not any(y):
        return None
    x = [verdict.transients for verdict in context.trend]
    data = [_course(x, y, title, "--accent")]
    if goal:
        data.append(_threshold(x, [goal] * len(x), "Target"))
    return _panel(context, id, title, data, axis(label, rangemode="tozero"), note)


def _course(x: object, y: list | np.ndarray, name: str, colour: str) -> Plotly:
    mode = "lines+markers" if len(y) <= _MOST_DOTS else "lines"
    return {"x": x, "y": y, "name": name, "mode": mode, "line": {"color": colour}, "marker": {"size": 5}}


def _threshold(x: list[int], y: list[float], name: str) -> Plotly:
    """A dashed line that starts at the axis, so that it shows even for a single verdict."""
    return dashed([0, *x], [y[0], *y], name)


def _last_transient(context: PlotContext) -> float:
    return 1.04 * context.trend[-1].transients


def _panel(context: PlotContext, id: str, title: str, data: list[Plotly], y: Plotly, note: str = "") -> Panel:
    marks = [(context.trend[-1].goal_met_at, "--good", "Goal met")]
    if context.choices.block and context.verdict.block < context.trend[-1].block:
        marks.append((context.verdict.transients, "--ink", "On show"))
    marks += [(each.transients, "--violet", "Changed") for each in context.run.changes]
    names = [name for _, _, name in marks]
    upright = {"type": "line", "yref": "y domain", "y0": 0, "y1": 1}
    shapes = [
        upright
        | {"x0": x, "x1": x, "line": {"color": colour, "width": 1.5, "dash": "dot"}}
        | {"name": name, "showlegend": id != "drift" and names.index(name) == place}
        for place, (x, colour, name) in enumerate(marks)
        if x
    ]
    traces: list[Plotly | Curve] = [*data]
    end = _last_transient(context)
    x = axis("Transients", range=[0, end], **({"dtick": 1} if end < 8 else {}))
    layout = {"xaxis": x, "yaxis": y, "shapes": shapes}
    return Panel(id, title, traces, layout, note)
