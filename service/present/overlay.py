"""Several runs in one plot."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np

from spinstop.processing.types import SettingError
from spinstop.service.present.context import PlotContext
from spinstop.service.present.layout import Layout, make_plot, thinned
from spinstop.service.present.outcomes import outcome
from spinstop.service.present.plots.panel import Curve, Panel, Plotly, Switch, literal
from spinstop.service.present.records import moment
from spinstop.service.present.summary import run_name, summary
from spinstop.service.present.tables import Table

MOST_RUNS = 12

_HEIGHTS = [("measured", "As measured"), ("equal", "Equal heights"), ("stacked", "Stacked")]
_LONGEST_NAME = 30
# Curves that lie on one another are hard to tell apart, so neighbours here differ as much as they can.
_COLOURS = ("--accent", "--warn", "--good", "--violet", "--bad", "--teal")


def overlay(contexts: Sequence[PlotContext]) -> Layout:
    """The measured curve of each run's main plot, on the axes of the first.

    Raises SettingError if the main plots are not of one sort.
    """
    first = contexts[0]
    choices = first.choices.model_copy(update={"unit": first.units.unit})
    contexts = [replace(each, choices=choices) for each in contexts]
    panels = [_main_plot(each) for each in contexts]
    main = panels[0]
    if other := next((each for each in panels if _axes(each) != _axes(main)), None):
        raise SettingError("runs", f"these runs cannot share a plot: {_axes(main)} against {_axes(other)}")
    data = []
    for place, (context, panel, colour) in enumerate(zip(contexts, panels, cycle(_COLOURS))):
        name = literal(f"{place + 1}: {run_name(context.run)[:_LONGEST_NAME]}")
        data.append(_restyled(panel.data[0], name, colour, choices.heights, len(panels) - 1 - place))
    layout: Plotly = main.layout | {"shapes": [], "annotations": [], "showlegend": True}
    if main.size != "map":
        layout["yaxis"] = {name: value for name, value in layout["yaxis"].items() if name != "range"}
    for name in ("xaxis", "yaxis") if main.size == "map" else ("xaxis",):
        if ranges := [each.layout[name]["range"] for each in panels if "range" in each.layout[name]]:
            whole = [np.min(ranges), np.max(ranges)]
            layout[name] = layout[name] | {"range": whole if ranges[0][0] < ranges[0][1] else whole[::-1]}
    switches, note = main.switches, "Each run shows its positive contours, from its own lowest level."
    if main.size != "map":
        switches += (Switch("heights", "Heights", _HEIGHTS, choices.heights),)
        scaled = "Each curve is scaled to a height of 1."
        note = "Intensities are those of one transient." if choices.heights == "measured" else scaled
    merged = replace(
        main, data=data, layout=layout, note=note, switches=switches, band_ppm=None, processing=None
    )
    rows = [
        [
            f"{n}: {run_name(run)}",
            moment(run.started_at),
            f"{run.transients:,}",
            outcome(run).words,
            summary(run),
        ]
        for n, run in enumerate((each.run for each in contexts), 1)
    ]
    table = Table(
        "Runs", ["Run", "Started", "Transients", "State", "Result"], rows, text_columns=(0, 1, 3, 4)
    )
    return Layout(panels=[thinned(merged, first)], tables=[table])


def _main_plot(context: PlotContext) -> Panel:
    panel = make_plot(context.presentation.plots_for(context.verdict)[0], context)
    if not (panel and panel.data):
        raise SettingError("runs", f"run {context.run.id} has nothing to plot yet")
    return panel


def _axes(panel: Panel) -> str:
    return f"{panel.title}, {panel.layout['xaxis']['title']['text']}"


def _restyled(trace: Plotly | Curve, name: str, colour: str, heights: str, floor: int) -> Plotly | Curve:
    if not isinstance(trace, Curve) and "z" in trace:
        return trace | {"name": name, "line": {"color": colour, "width": 1}}
    y = np.asarray(trace.y if isinstance(trace, Curve) else trace["y"], float)
    if heights != "measured":
        y = y / (np.nanmax(np.abs(y)) or 1) + floor * (heights == "stacked")
    if isinstance(trace, Curve):
        return Curve(trace.x, y, name, f"{colour}/0.8", 1.2)
    return {
        "x": trace["x"],
        "y": y,
        "name": name,
        "mode": "lines+markers",
        "line": {"color": colour, "width": 1},
    }
