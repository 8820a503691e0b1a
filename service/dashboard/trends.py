"""The plots against transients: evidence, the value that the goal watches, and drift."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spinstop.processing import Verdict
from spinstop.service.dashboard.panel import (
    SERIES_COLOURS,
    Panel,
    Plotly,
    Signal,
    axis,
    dashed,
    literal,
    log_axis,
)
from spinstop.service.dashboard.scene import Scene

_MOST_DOTS = 40
_LINEAR_RANGE = 8
_RIGHT = {"overlaying": "y", "side": "right", "tickmode": "auto", "showgrid": False, "zeroline": False}

_Estimate = tuple[float | None, float | None]
"""A value and its standard error."""


class _Series(NamedTuple):
    name: str
    read: Callable[[Verdict], _Estimate]
    targeted: bool = True


def evidence(scene: Scene) -> Panel | None:
    judged = [verdict for verdict in scene.trend if verdict.evidence_threshold]
    if not judged:
        return None
    x = [verdict.transients for verdict in judged]
    found, needed = [v.evidence for v in judged], [v.evidence_threshold for v in judged]
    wide = max(found) > _LINEAR_RANGE * max(needed)
    label = "Evidence (−ln p)"
    y = log_axis(label, min(found + needed), max(found)) if wide else axis(label, rangemode="tozero")
    data = [_course(x, found, "Evidence", "--accent"), _threshold(x, needed, "Needed")]
    rate = 100 * scene.run.settings.false_stop_rate
    note = f"Noise alone crosses the dashed line in at most {rate:g} % of runs."
    return _panel(scene, "evidence", "Evidence", data, y, note)


def target(scene: Scene) -> Panel | None:
    """What the goal watches, where no other plot shows it."""
    settings = scene.run.settings
    if settings.absent_amplitude:
        hidden = [verdict.hidden_amplitude for verdict in scene.trend]
        return _approach(
            scene, "hidden", "What could be hiding", "Amplitude", hidden, settings.absent_amplitude
        )
    if settings.precision and scene.acquisition.kind == "fid":
        errors = [_worst_error_percent(verdict) for verdict in scene.trend]
        label = "Amplitude error (%)"
        return _approach(scene, "precision", "Precision", label, errors, 100 * settings.precision)
    return signal_to_noise(scene) if settings.target_snr else None


def signal_to_noise(scene: Scene) -> Panel | None:
    ratios = [verdict.snr for verdict in scene.trend]
    return _approach(
        scene, "snr", "Signal to noise", "Tallest point over σ", ratios, scene.run.settings.target_snr
    )


def concentration(scene: Scene) -> Panel | None:
    named = {name.casefold() for name in scene.run.settings.compounds}

    def series(name: str, place: int) -> _Series:
        def read(verdict: Verdict) -> _Estimate:
            found = next((c for c in verdict.compounds if c.name == name and c.mole_fraction_se < 1), None)
            return (100 * found.mole_fraction, 100 * found.mole_fraction_se) if found else (None, None)

        return _Series(name, read, not named or place < len(named))

    each = [series(compound.name, place) for place, compound in enumerate(scene.trend[-1].compounds)]
    return _narrowing(scene, "Concentration", "Mole fraction (%)", each)


def relaxation(scene: Scene) -> Panel | None:
    return _narrowing(scene, "T2", "T2 (s)", [_Series("T2", lambda v: (v.t2_s, v.t2_s_se))])


def exchange(scene: Scene) -> Panel | None:
    rate = _Series("Rate", lambda v: (v.exchange_rate_per_s, v.exchange_rate_per_s_se))
    return _narrowing(scene, "Exchange rate", "Rate (1/s)", [rate])


def drift(scene: Scene) -> Panel | None:
    trend = scene.trend
    if len(trend) < 2:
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
    moved = any(verdict.drift_hz or verdict.drift_deg for verdict in trend)
    note = "Corrections to the scans." if moved else "No drift was corrected."
    note += f" Spoiled scans rejected: {trend[-1].rejected:,}."
    data = [_course(x, hz, "Frequency", "--accent"), phase, crosses]
    panel = _panel(scene, "drift", "Drift and rejected scans", data, axis("Frequency (Hz)"), note)
    panel.layout["yaxis2"] = axis("Phase (°)", **_RIGHT, autorangeoptions={"include": [-10, 10]})
    return panel


def _worst_error_percent(verdict: Verdict) -> float | None:
    return max(
        (100 * (line.amplitude_se or 0) / line.amplitude for line in verdict.lines if line.amplitude),
        default=None,
    )


def _approach(
    scene: Scene, id: str, title: str, label: str, y: list[Any], goal: float | None
) -> Panel | None:
    if len(y) < 2 or not any(y):
        return None
    x = [verdict.transients for verdict in scene.trend]
    data = [_course(x, y, title, "--accent")]
    if goal:
        data.append(_threshold(x, [goal] * len(x), "Target"))
    return _panel(scene, id, title, data, axis(label, rangemode="tozero"))


def _narrowing(scene: Scene, title: str, label: str, each: list[_Series]) -> Panel | None:
    """Values in a band of one standard error, which has to come within the target's dashed lines."""
    precision, data = scene.run.settings.precision, []
    if len(scene.trend) < 2 and not precision:
        return None
    for number, series in enumerate(each):
        points = [(verdict.transients, *series.read(verdict)) for verdict in scene.trend]
        known = [point for point in points if None not in point]
        if not known:
            continue
        x, y, error = np.array(known, dtype=float).T
        colour = SERIES_COLOURS[number % len(SERIES_COLOURS)]
        outline = {"x": np.r_[x, x[::-1]], "y": np.r_[y + error, (y - error)[::-1]], "mode": "none"}
        data.append(
            outline
            | {"fill": "toself", "fillcolor": f"{colour}/0.16", "hoverinfo": "skip", "showlegend": False}
        )
        data.append(_course(x, y, literal(series.name), colour))
        if len(x) <= _MOST_DOTS:
            data[-1]["error_y"] = {"array": error, "color": colour, "thickness": 1, "width": 3}
        if precision and series.targeted:
            low, high = y[-1] * (1 - precision), y[-1] * (1 + precision)
            end = _last_transient(scene)
            edges = dashed(
                [0, end, None, 0, end], [low, low, None, high, high], f"Target, ±{100 * precision:g} %"
            )
            data.append(edges | {"legendgroup": "target", "showlegend": not number, "legendrank": 2000})
    note = "The band is one standard error."
    return _panel(scene, "estimate", title, data, axis(label), note) if data else None


def _course(x: object, y: list | np.ndarray, name: str, colour: str) -> Plotly:
    mode = "lines+markers" if len(y) <= _MOST_DOTS else "lines"
    return {"x": x, "y": y, "name": name, "mode": mode, "line": {"color": colour}, "marker": {"size": 5}}


def _threshold(x: list[int], y: list[float], name: str) -> Plotly:
    """Drawn from the axis, so that a single look has a line too."""
    return dashed([0, *x], [y[0], *y], name)


def _last_transient(scene: Scene) -> float:
    return 1.04 * scene.trend[-1].transients


def _panel(scene: Scene, id: str, title: str, data: list[Plotly], y: Plotly, note: str = "") -> Panel:
    marks = [(scene.trend[-1].goal_met_at, "--good", "Goal met")]
    if scene.verdict.block < scene.trend[-1].block:
        marks.append((scene.verdict.transients, "--ink", "On show"))
    upright = {"type": "line", "yref": "y domain", "y0": 0, "y1": 1, "showlegend": id != "drift"}
    shapes = [
        upright | {"x0": x, "x1": x, "name": name, "line": {"color": colour, "width": 1.5, "dash": "dot"}}
        for x, colour, name in marks
        if x
    ]
    traces: list[Plotly | Signal] = [*data]
    end = _last_transient(scene)
    x = axis("Transients", range=[0, end], **({"dtick": 1} if end < 8 else {}))
    layout = {"xaxis": x, "yaxis": y, "shapes": shapes}
    return Panel(id, title, traces, layout, note)
