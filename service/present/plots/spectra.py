"""The plots of a one-dimensional spectrum and its FID."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spinstop.processing import Line
from spinstop.processing.rule.bands import within
from spinstop.processing.spectrum.integrals import peak_heights
from spinstop.processing.spectrum.transform import Spectrum
from spinstop.service.present.context import PlotContext
from spinstop.service.present.plots.panel import (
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
from spinstop.service.present.plots.singular import chosen_window
from spinstop.service.present.processed import integral_table, processing_text, relative_integrals
from spinstop.service.present.words import time_unit

_MODES = [("real", "Real"), ("magnitude", "Magnitude"), ("absorption", "Pure absorption")]
_DENOISED = (
    "The denoised curve looks cleaner than the data are: evidence and error bars come from the average."
)
# The least distance between two labels, as a share of the part in view. These fit on an A4 page.
_LABEL_GAP, _INTEGRAL_GAP = 0.018, 0.035
# The width of a plot on that page, and how much of it the margins take.
_A4_PX, _MARGINS_PX = 700, 120
# A line under this share of the tallest line in view cannot be seen, and gets no mark.
_SMALLEST_MARKED = 0.01
# The shares of the plot's height that are kept for the labels at the top and the integrals at the bottom.
_LABEL_ROOM, _INTEGRAL_ROOM, _MARGIN = 0.24, 0.1, 0.04
# As shares of that height: where the marks and the labels of lines stand, and the bars and the two rows of
# values of the integrals.
_MARKS_AT, _LABELS_AT, _BARS_AT, _VALUES_AT = 0.79, 0.81, 0.11, (0.072, 0.03)


class _Mark(NamedTuple):
    symbol: str
    colour: str
    remark: str = ""
    meaning: str = ""


# By the flag that a line has.
_MARKS = {
    "undamped": _Mark("x", "--warn", ", a spur", "A cross marks a possible spur, which meets no goal."),
    "unresolved": _Mark(
        "triangle-down-open", "--warn", ", unresolved", "An open mark is an unresolved line."
    ),
    "": _Mark("triangle-down", "--good"),
}
# The axis of all that keeps its height while the intensity is zoomed.
_FIXED_AXIS = {"overlaying": "y", "range": [0, 1], "visible": False, "fixedrange": True}


def spectrum(context: PlotContext) -> Panel | None:
    """The processed average and its denoised form, with labelled lines and integrals."""
    if not (processed := context.spectrum):
        return None
    units, settings = context.units, context.choices.spectrum
    scale, x = units.scale, units.scale.of(processed.frequency_hz)
    title = "Chemical shift (ppm)" if units.unit == "ppm" else f"Offset from the carrier ({scale.unit})"
    lines = sorted(context.verdict.lines, key=lambda line: -line.frequency_hz)
    data: list[Plotly | Curve] = [Curve(x, processed.curve, "Predicted", "--accent", 1.4)]
    if processed.denoised is not None:
        data = [
            Curve(x, processed.curve, "Average", "--raw"),
            Curve(x, processed.denoised, "Denoised", "--accent", 1.4),
        ]
    data.append(Curve(x, processed.noise, "Noise, 1 σ", "--warn", 1.5, {"visible": "legendonly"}))
    has_integrals = bool(processed.integrals and integral_table(processed, settings, units))
    data += _line_marks(context, processed, lines) + (_integrals(context, processed) if has_integrals else [])
    heights = _height_range(
        context, processed, _LABEL_ROOM if lines else _MARGIN, _INTEGRAL_ROOM * has_integrals
    )
    layout = {
        "xaxis": axis(title, range=[x[-1], x[0]], hoverformat=".6~g", exponentformat="none"),
        "yaxis": axis("Intensity", **({"range": heights} if heights[0] < heights[1] else {})),
        "yaxis2": _FIXED_AXIS,
        "shapes": named_bands(context, scale) + _span_of_singular_values(context),
        "annotations": [caption(context)],
    }
    flags = {_flag(line) for line in lines}
    notes = [
        processing_text(processed, settings, units),
        *(mark.meaning for flag, mark in _MARKS.items() if flag in flags),
        _DENOISED * bool(lines and processed.denoised is not None),
    ]
    controls = {
        "phase0_deg": processed.phase0_deg,
        "phase1_deg": processed.phase1_deg,
        "lines": [
            [line.ppm, f"Line {n}, {line.ppm:z.3f} ppm"]
            for n, line in enumerate(lines, 1)
            if line.ppm is not None
        ],
        "regions": len(processed.integrals),
    }
    switches = (unit_switch(context), Switch("spectrum.mode", "Part", _MODES, settings.mode))
    unreferenced = units.ppm._replace(offset=context.acquisition.carrier_ppm)
    return Panel(
        "spectrum",
        "Spectrum",
        data,
        layout,
        " ".join(filter(None, notes)),
        "wide",
        switches,
        zoomable=True,
        scale=scale,
        band_ppm=unreferenced,
        processing=controls,
    )


def fid(context: PlotContext) -> Panel | None:
    """The real part of the averaged FID and of its denoised form."""
    if "denoised_fid" not in context.view:
        return None
    average, denoised, dwell_s = (
        context.view["fid"],
        context.view["denoised_fid"],
        context.acquisition.dwell_s,
    )
    unit, size = time_unit(len(average) * dwell_s)
    time = np.arange(len(average)) * dwell_s / size
    data: list[Plotly | Curve] = [
        Curve(time, average.real, "Average", "--raw"),
        Curve(time, denoised.real, "Denoised", "--accent"),
    ]
    layout = {"xaxis": axis(f"Time ({unit})", range=[0, time[-1]]), "yaxis": axis("Real part")}
    return Panel("fid", "FID", data, layout, zoomable=True)


def _height_range(context: PlotContext, processed: Spectrum, above: float, below: float) -> list[float]:
    """The range that holds the part in view, with these shares free. An excluded line may run off it."""
    in_view = crop(processed.frequency_hz, context.zoom("spectrum").x)
    is_wanted = ~within(processed.frequency_hz[in_view], context.run.settings.excluded(context.acquisition))
    curves = [each[in_view] for each in (processed.curve, processed.denoised) if each is not None]
    values = np.concatenate([each[is_wanted] if is_wanted.mean() > 0.5 else each for each in curves])
    low, high = values.min(initial=0), values.max(initial=0)
    whole = (high - low) / (1 - above - below - _MARGIN)
    return [low - (below + _MARGIN) * whole, high + above * whole]


def _flag(line: Line) -> str:
    return next((flag for flag in _MARKS if getattr(line, flag, False)), "")


def _line_marks(context: PlotContext, processed: Spectrum, lines: Sequence[Line]) -> list[Plotly]:
    """A mark over every line that can be seen, and its position where there is room."""
    if not lines:
        return []
    units, hz = context.units, np.array([line.frequency_hz for line in lines])
    # A weak line on the flank of a tall one must not take its label, so each is ranked by its own height.
    step_hz = 1 / (context.acquisition.dwell_s * context.acquisition.points)
    heights = peak_heights(lines, context.choices.spectrum.line_broadening_hz + step_hz / 2)
    marked = _spaced(context, processed, hz, heights, 0.0)
    marked = [index for index in marked if heights[index] >= _SMALLEST_MARKED * heights[marked[0]]]
    labelled = [index for index in _spaced(context, processed, hz, heights, _LABEL_GAP) if index in marked]
    styles = [_MARKS[_flag(lines[index])] for index in marked]
    group = {"yaxis": "y2", "legendgroup": "lines"}
    marks = {
        "x": units.scale.of(hz[marked]),
        "y": [_MARKS_AT] * len(marked),
        "name": "Lines",
        "mode": "markers",
        "marker": {"symbol": [x.symbol for x in styles], "size": 7, "color": [x.colour for x in styles]},
        "text": [f"Line {index + 1}{style.remark}" for index, style in zip(marked, styles, strict=True)],
        "hovertemplate": f"%{{text}}: %{{x}} {units.scale.unit}<extra></extra>",
    }
    # Only the text of a bar can stand upright, so each label tops an invisible bar.
    labels = {
        "type": "bar",
        "x": units.scale.of(hz[labelled]),
        "y": [_LABELS_AT] * len(labelled),
        "width": 1e-9 * units.scale.slope,
        "name": "Labels",
        "text": [
            "spur" if _flag(lines[index]) == "undamped" else units.position(hz[index]).replace("-", "−")
            for index in labelled
        ],
        "textposition": "outside",
        "textangle": -90,
        "constraintext": "none",
        "textfont": {"size": 10, "color": "--ink"},
        "marker": {"color": "--card/0", "line": {"width": 0}},
        "hoverinfo": "skip",
        "showlegend": False,
    }
    return [marks | group, labels | group]


def _integrals(context: PlotContext, processed: Spectrum) -> list[Plotly]:
    """A bar under each region, and its relative integral where there is room."""
    scale = context.units.scale
    edges = np.array([each.band_hz for each in processed.integrals])
    values, centres = relative_integrals(processed, context.choices.spectrum)[:, 0], edges.mean(axis=1)
    upper = _spaced(context, processed, centres, np.abs(values), _INTEGRAL_GAP)
    others = np.delete(np.arange(len(values)), upper)
    lower = others[_spaced(context, processed, centres[others], np.abs(values[others]), _INTEGRAL_GAP)]
    shown = [*upper, *lower]
    group = {"yaxis": "y2", "legendgroup": "integrals", "hoverinfo": "skip"}
    bars = {
        "x": [x for low, high in scale.of(edges).tolist() for x in (low, high, None)],
        "y": [_BARS_AT] * (3 * len(edges)),
        "name": "Integrals",
        "mode": "lines",
        "line": {"color": "--teal", "width": 3},
    }
    numbers = {
        "x": scale.of(centres[shown]),
        "y": [_VALUES_AT[0]] * len(upper) + [_VALUES_AT[1]] * len(lower),
        "name": "Integral values",
        "mode": "text",
        "text": [
            f"{values[n]:.{2 if abs(values[n]) < 10 else 1}f}" + "?" * processed.integrals[n].has_raised_ends
            for n in shown
        ],
        "textfont": {"size": 10, "color": "--teal"},
        "showlegend": False,
    }
    return [bars | group, numbers | group]


def _spaced(
    context: PlotContext, processed: Spectrum, hz: np.ndarray, sizes: np.ndarray, gap: float
) -> list[int]:
    """The indices of the largest entries that lie at least `gap` of the part in view from one another."""
    low, high = context.zoom("spectrum").x or processed.frequency_hz[[0, -1]]
    gap *= (_A4_PX - _MARGINS_PX) / (min(context.choices.width_px or _A4_PX, _A4_PX) - _MARGINS_PX)
    kept: list[int] = []
    for index in np.argsort(-sizes):
        if low <= hz[index] <= high and (np.abs(hz[kept] - hz[index]) > gap * (high - low)).all():
            kept.append(int(index))
    return kept


def _span_of_singular_values(context: PlotContext) -> list[Plotly]:
    """A stroke on the axis, which nobody will take for a window of their own."""
    index = chosen_window(context)
    if index is None:
        return []
    edges_hz = context.view["window_hz"][index]
    if np.ptp(edges_hz) * context.acquisition.dwell_s > 0.9:
        return []
    low, high = context.units.scale.of(edges_hz)
    place = {"type": "line", "x0": low, "x1": high, "yref": "y domain", "y0": 0, "y1": 0}
    return [
        place
        | {
            "line": {"color": "--violet", "width": 3},
            "name": "Sub-band",
            "showlegend": True,
        }
    ]
