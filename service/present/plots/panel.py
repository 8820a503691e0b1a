"""One plot, as plotly.js takes it. A colour such as "--accent/0.2" is the theme's, with an opacity."""

import html
from base64 import b64encode
from dataclasses import dataclass, field
from math import ceil, floor, log10
from typing import Any, Literal

import numpy as np
from pydantic_core import to_json

from spinstop.processing.rule.options import Band
from spinstop.processing.types import RealArray
from spinstop.service.present.context import PlotContext
from spinstop.service.present.units import Scale

Plotly = dict[str, Any]

SERIES_COLOURS = ("--accent", "--violet", "--teal", "--warn", "--good", "--bad")


@dataclass(frozen=True)
class Switch:
    """Sets the field `name` of `ViewerChoices`. A dot leads into a nested record."""

    name: str
    label: str
    options: list[tuple[str, str]]
    value: str


@dataclass(frozen=True)
class Curve:
    """A curve on a rising x that may have more points than a screen has pixels."""

    x: RealArray
    y: RealArray
    name: str
    colour: str
    width: float = 1.0
    style: Plotly = field(default_factory=dict)

    def trace(self, span: Band | None, most: int) -> Plotly:
        inside = crop(self.x, span)
        x, y = self.x[inside], self.y[inside]
        kept = extremes(y, most)
        line = {"color": self.colour, "width": self.width}
        return {"x": x[kept], "y": y[kept], "name": self.name, "mode": "lines", "line": line, **self.style}


@dataclass(frozen=True)
class Panel:
    """One plot with its switches. The first entry of `data` is the measurement, which an overlay takes."""

    id: str
    title: str
    data: list[Plotly | Curve]
    layout: Plotly
    note: str = ""
    size: Literal["half", "wide", "map"] = "half"
    switches: tuple[Switch, ...] = ()
    zoomable: bool = False
    scale: Scale | None = None
    """Of x, where that is a frequency whose unit the viewer can change."""
    y_scale: Scale | None = None
    band_ppm: Scale | None = None
    """Where bands can be dragged on it: the scale of those that are given in ppm."""
    processing: Plotly | None = None
    """Where it is a spectrum that the viewer can process: what the controls for that need to know."""


def crop(x: RealArray, span: Band | None) -> slice:
    """The points of a rising `x` in the span, and the next on each side."""
    if span is None:
        return slice(0, len(x))
    low, high = np.searchsorted(x, sorted(span))
    return slice(max(low - 1, 0), high + 1)


def extremes(y: RealArray, most: int) -> np.ndarray:
    """Rising indices: all, or the ends and the lowest and highest of each of `most / 2` stretches.

    A line one point wide keeps its height, and the noise its envelope.
    """
    if len(y) <= most:
        return np.arange(len(y))
    size = -(-len(y) // (most // 2))
    stretches = np.pad(y, (0, -len(y) % size), mode="edge").reshape(-1, size)
    starts = size * np.arange(len(stretches))
    return np.unique(np.r_[0, starts + stretches.argmin(1), starts + stretches.argmax(1), len(y) - 1])


def literal(text: str) -> str:
    """Text that stays text in a label, where plotly would read tags and entities."""
    return html.escape(text, quote=False)


def axis(title: str, **settings: Any) -> Plotly:
    return {"title": {"text": title}, **settings}


def log_axis(title: str, least: float, most: float) -> Plotly:
    """A logarithmic axis from `least` to `most`, with a handful of ticks that are all in one size."""
    if not 0 < 5 * least < most < 1e4 * least:
        return axis(title, type="log", minorloglabels="complete")
    steps = (1, 2, 5) if most < 30 * least else (1, 3) if most < 300 * least else (1,)
    powers = range(floor(log10(least)), ceil(log10(most)) + 1)
    ticks = [step * 10.0**power for power in powers for step in steps]
    return axis(title, type="log", tickvals=ticks, ticktext=[f"{tick:,g}" for tick in ticks])


def _shaded(scale: Scale, bands_hz: list[Band], name: str, colour: str) -> list[Plotly]:
    """Stretches of the frequency axis, with one entry in the legend."""
    place = {"type": "rect", "yref": "y domain", "y0": 0, "y1": 1, "layer": "below"}
    style = {**place, "name": name, "fillcolor": f"{colour}/0.13", "line": {"width": 0}}
    return [
        {**style, "x0": scale.of(low), "x1": scale.of(high), "showlegend": not number}
        for number, (low, high) in enumerate(bands_hz)
    ]


def named_bands(context: PlotContext, scale: Scale) -> list[Plotly]:
    """The shading of the run's windows and excluded bands, on an axis with this scale."""
    settings, acquisition = context.run.settings, context.acquisition
    windows = _shaded(scale, settings.windows(acquisition), "Window", "--good")
    return windows + _shaded(scale, settings.excluded(acquisition), "Excluded", "--bad")


def dashed(x: Any, y: Any, name: str, colour: str = "--warn") -> Plotly:
    """The line of a threshold or a target."""
    line = {"color": colour, "dash": "dash", "width": 1.5}
    return {"x": x, "y": y, "name": name, "mode": "lines", "line": line}


def caption(context: PlotContext) -> Plotly:
    """Names the run and the transients that are plotted, also in a saved picture."""
    name = context.run.label or context.run.settings.sample or ""
    name = name if len(name) <= 40 else f"…{name[-39:]}"
    shown, latest = context.verdict.transients, context.trend[-1].transients
    count = f"n = {shown:,}" + f" of {latest:,}" * (shown < latest)
    if rejected := context.verdict.rejected:
        count += f", less {rejected:,} spoiled"
    text = " · ".join(filter(None, (literal(name), count)))
    place = {"xref": "paper", "yref": "paper", "x": 1, "y": 0, "xanchor": "right", "yanchor": "top"}
    return {"text": text, **place, "yshift": -28, "showarrow": False}


def unit_switch(context: PlotContext) -> Switch:
    return Switch("unit", "Unit", [("ppm", "ppm"), ("hz", context.units.hertz.unit)], context.units.unit)


def encode(value: object) -> bytes:
    """JSON, with arrays in plotly's binary form. It is safe inside a script element."""
    return to_json(value, inf_nan_mode="null", fallback=_typed_array).replace(b"<", b"\\u003c")


def _typed_array(array: Any) -> object:
    if not np.ndim(array) or not array.size:
        return array.tolist()
    dtype = "f4" if array.dtype == np.float32 else "f8"
    data = b64encode(array.astype(f"<{dtype}").tobytes()).decode()
    return {"dtype": dtype, "bdata": data, "shape": ",".join(map(str, array.shape))}
