"""The plots of a two-dimensional spectrum: contours, with a projection along each axis."""

from itertools import cycle

import numpy as np

from spinstop.processing.rule.presentation import ContourMap
from spinstop.processing.types import RealArray
from spinstop.service.present.context import PlotContext
from spinstop.service.present.plots.panel import (
    SERIES_COLOURS,
    Curve,
    Panel,
    Plotly,
    Switch,
    axis,
    caption,
    crop,
    named_bands,
    unit_switch,
)

# Each contour is this factor over the last, and the lowest is at least so many times the noise.
_STEP, _LOWEST_SIGMAS = 1.6, 5
# More marks than this would hide the contours, so the viewer must switch them on.
_MOST_MARKS = 30
_LEVELS = [
    ("", "Contours: automatic"),
    *((f"{p:g}", f"Contours from {p:g} %") for p in (30, 10, 3, 1, 0.3, 0.1, 0.03)),
]
_TRANSFORMS = [("spectrum", "Predicted"), ("plain", "Fourier")]


def contour_map(context: PlotContext, plot: ContourMap) -> Panel | None:
    """The contours of the part in view, with its projections and the peaks."""
    view, scale, zoom = context.view, context.units.scale, context.zoom("map")
    if "spectrum" not in view:
        return None
    transform = context.choices.transform if view["spectrum"].any() else "plain"
    y_scale = scale.relative if plot.y_scale == "difference" else context.units.f1_scale
    f1, f2 = y_scale.of(view["f1_hz"]), scale.of(view["f2_hz"])
    rows, columns = crop(view["f1_hz"], zoom.y), crop(view["f2_hz"], zoom.x)
    visible = view[transform][rows, columns].astype(float)
    lowest = _lowest_level(context, view[transform])
    project = np.sum if plot.projection == "sum" else np.max
    line = {"mode": "lines", "line": {"color": "--muted", "width": 1.2}, "showlegend": False}
    data: list[Plotly | Curve] = [
        *_contours(f2[columns], f1[rows], visible, lowest, context.resolution.contour),
        {"x": f2[columns], "y": project(visible, axis=0), "yaxis": "y2", "name": "Projection", **line},
        {"y": f1[rows], "x": project(visible, axis=1), "xaxis": "x2", "name": "Projection", **line},
        _marks(context),
    ]
    frame = {"domain": [0, 0.86], "zeroline": False, "mirror": True, "exponentformat": "none"}
    margin = {"domain": [0.875, 1], "visible": False, "fixedrange": True}
    layout = {
        "xaxis": axis(f"{plot.x_name} ({scale.unit})", range=[f2[-1], f2[0]], **frame),
        "yaxis": axis(f"{plot.y_name} ({scale.unit})", range=[f1[-1], f1[0]], **frame),
        "shapes": named_bands(context, scale),
        "xaxis2": margin,
        "yaxis2": margin,
        "annotations": [caption(context)],
    }
    share = 100 * lowest / (np.abs(view[transform]).max() or 1)
    note = f"Contours rise by factors of {_STEP} from {share:.2g} % of the tallest point."
    switches = (
        unit_switch(context),
        Switch("transform", "Transform", _TRANSFORMS, transform),
        Switch(
            "contour",
            "Lowest contour",
            _LEVELS,
            f"{context.choices.contour:g}" if context.choices.contour else "",
        ),
    )
    return Panel(
        "map", "2D spectrum", data, layout, note, "map", switches, zoomable=True, scale=scale, y_scale=y_scale
    )


def powder_patterns(context: PlotContext) -> Panel | None:
    """The anisotropic cut through each site, with the fit of its tensor."""
    view, scale = context.view, context.units.scale.relative
    if not len(view.get("powder", ())):
        return None
    x = scale.of(view["f1_hz"])
    widest_hz = max(
        (abs(site.anisotropy_hz) + site.width_hz for site in context.verdict.sites), default=np.inf
    )
    reach = min(2 * scale.of(widest_hz), x[-1])
    data: list[Plotly | Curve] = []
    for number, (cut, fit, colour) in enumerate(
        zip(view["powder"], view["powder_fit"], cycle(SERIES_COLOURS)), 1
    ):
        name = f"Site {number}"
        data.append(Curve(x, cut, name, f"{colour}/0.4", 3, {"legendgroup": name, "showlegend": False}))
        data.append(Curve(x, fit, name, colour, 1.2, {"legendgroup": name}))
    layout = {
        "xaxis": axis(f"Anisotropic shift ({scale.unit})", range=[reach, -reach], exponentformat="none"),
        "yaxis": axis("Intensity"),
    }
    return Panel(
        "powder",
        "Powder patterns",
        data,
        layout,
        "The thin lines are the fitted tensors.",
        zoomable=True,
        scale=scale,
    )


def _lowest_level(context: PlotContext, spectrum: RealArray) -> float:
    """The analysis's own floor, or lower where that leaves nearly all of a clean spectrum blank.

    The viewer's choice holds, short of contours over a quarter of the map, which take too long to draw.
    """
    heights = np.abs(spectrum)
    if context.choices.contour:
        return float(max(context.choices.contour / 100 * heights.max(), np.quantile(heights, 0.75)))
    sigma = np.median(np.abs(context.view["plain"])) / 0.6745
    clear = max(_LOWEST_SIGMAS * sigma, np.quantile(heights, 0.993))
    return float(min(context.view["contour_floor"], clear or np.inf))


def _pooled(x: RealArray, z: RealArray, most: int) -> tuple[RealArray, RealArray]:
    """At most `most` rows. Of those that are merged, the value furthest from zero is kept."""
    starts = np.arange(0, len(x), -(-len(x) // most))
    high, low = np.maximum.reduceat(z, starts), np.minimum.reduceat(z, starts)
    return np.add.reduceat(x, starts) / np.diff(starts, append=len(x)), np.where(high >= -low, high, low)


def _contours(x: RealArray, y: RealArray, z: RealArray, lowest: float, most: int) -> list[Plotly]:
    """plotly spaces its levels evenly, so it is given the logarithm, continued straight below the lowest."""
    if not lowest or min(z.shape) < 2:
        return []
    y, z = _pooled(y, z, most)
    x, z = _pooled(x, z.T, most)
    traces = []
    for name, colour, heights in (
        ("Positive", "--accent", z.T / lowest),
        ("Negative", "--bad", -z.T / lowest),
    ):
        if heights.max() <= 1:
            continue
        steps = (np.log(np.maximum(heights, 1)) + np.clip(heights - 1, -1, 0)) / np.log(_STEP)
        levels = {"coloring": "none", "start": 0, "end": max(np.floor(steps.max()), 1), "size": 1}
        style = {"contours": levels, "line": {"color": colour, "width": 1}, "hoverinfo": "x+y"}
        traces.append(
            {"type": "contour", "x": x, "y": y, "z": steps.astype(np.float32), "name": name, **style}
        )
    return traces


def _marks(context: PlotContext) -> Plotly:
    peaks = context.verdict.peaks
    return {
        "x": [context.units.scale.of(peak.f2_hz) for peak in peaks],
        "y": [context.units.f1_scale.of(peak.f1_hz) for peak in peaks],
        "name": "Peaks",
        "visible": len(peaks) <= _MOST_MARKS or "legendonly",
        "mode": "markers",
        "marker": {"symbol": "cross-thin", "size": 7, "line": {"color": "--good", "width": 1.2}},
        "text": [f"Peak {number}" for number in range(1, len(peaks) + 1)],
        "hoverinfo": "text+x+y",
    }
