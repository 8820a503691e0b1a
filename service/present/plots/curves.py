"""Measured points with their fit: any `CurvePlot`, and the J-spectrum."""

import numpy as np

from spinstop.processing.rule.presentation import CurvePlot
from spinstop.service.present.context import PlotContext
from spinstop.service.present.plots.panel import (
    Curve,
    Panel,
    Plotly,
    Switch,
    axis,
    caption,
    log_axis,
    named_bands,
)
from spinstop.service.present.units import Scale
from spinstop.service.present.words import time_unit

_CENTRAL = [("removed", "Central peak removed"), ("kept", "Whole")]
# More points than this are joined by a line, and not drawn one by one.
_MOST_DOTS = 512


def j_spectrum(context: PlotContext) -> Panel | None:
    """The Fourier transform of the echo tops and of their fit, with or without the central peak."""
    view = context.view
    if "notched" not in view:
        return None
    hz, whole = view["frequency_hz"], context.choices.central == "kept"
    data: list[Plotly | Curve] = [
        Curve(hz, view["average" if whole else "notched"].real, "Average", "--raw", 1.5),
        Curve(hz, view["fit" if whole else "notched_fit"].real, "Fit", "--accent", 1.8),
    ]
    if whole:
        data.append(Curve(hz, view["denoised"].real, "Denoised", "--violet", 1.2))
    layout = {
        "xaxis": axis("J-modulation frequency (Hz)", range=[hz[0], hz[-1]]),
        "yaxis": axis("Intensity"),
        "shapes": named_bands(context, Scale("Hz", 0.0, 1.0)),
        "annotations": [caption(context)],
    }
    note = "Concentrations come from the fit of the whole echo train, central peak included."
    switches = (Switch("central", "Central peak", _CENTRAL, context.choices.central),)
    return Panel("j-spectrum", "J-spectrum", data, layout, note, "wide", switches, zoomable=True)


def curve(context: PlotContext, plot: CurvePlot, is_main: bool) -> Panel | None:
    """The arrays of the view that `plot` names. The main plot is as wide as the page."""
    view = context.view
    if not len(view.get(plot.x, ())):
        return None
    label, size = plot.x_label, 1.0
    if label.endswith("(s)") and not plot.log_x:
        unit, size = time_unit(view[plot.x].max())
        label = f"{label.removesuffix('(s)')}({unit})"
    x, points, fit = view[plot.x] / size, view.get(plot.points), view.get(plot.fit)
    fit_x = view.get(plot.fit_x, view[plot.x]) / size
    data: list[Plotly | Curve] = []
    if points is not None and len(x) > _MOST_DOTS:
        data.append(Curve(x, points, plot.points_name, "--raw"))
    elif points is not None:
        marker = {"color": "--muted", "size": 4 if len(x) > _MOST_DOTS / 8 else 7}
        dots = {"x": x, "y": points, "name": plot.points_name, "mode": "markers", "marker": marker}
        if plot.errors in view:
            dots["error_y"] = {"array": view[plot.errors], "color": "--muted", "thickness": 1, "width": 3}
        data.append(dots)
    if fit is not None:
        data.append(Curve(fit_x, fit, plot.fit_name, "--accent", 1.4))
        if plot.residual and points is not None:
            data.append(Curve(x, points - np.interp(x, fit_x, fit), "Residual", "--teal"))
    positive = x[x > 0]
    linear = axis(label, range=[min(x[0], 0), x[-1] + (x[-1] - x[0]) / 50])
    layout = {
        "xaxis": log_axis(label, positive[0], positive[-1]) if plot.log_x and len(positive) else linear,
        "yaxis": axis(plot.y_label, type="log" if plot.log_y else "linear"),
        "annotations": [caption(context)] * is_main,
    }
    zoomable = not (plot.log_x or plot.log_y)
    return Panel(
        plot.id, plot.title, data, layout, plot.note, "wide" if is_main else "half", zoomable=zoomable
    )
