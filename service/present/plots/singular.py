"""The singular values of one window, with the gap and the noise threshold."""

import numpy as np

from spinstop.service.present.context import PlotContext
from spinstop.service.present.plots.panel import Curve, Panel, Plotly, Switch, axis, dashed, log_axis
from spinstop.service.present.summary import found


def chosen_window(context: PlotContext) -> int | None:
    """The viewer's choice, or else the window with the strongest signal in the part that is in view."""
    view = context.view
    if not len(view.get("singular_values", ())):
        return None
    if context.choices.window is not None and context.choices.window < len(view["singular_values"]):
        return context.choices.window
    height = view["singular_values"][:, 0] / np.maximum(view["gap_threshold"], 1e-200)
    height = height + height.max() * (_signal_ranks(context) > 0)
    if span := context.zoom("spectrum").x:
        low, high = span
        visible = (view["window_hz"][:, 0] < high) & (view["window_hz"][:, 1] > low)
        height = np.where(visible, height, -1) if visible.any() else height
    return int(height.argmax())


def singular_values(context: PlotContext) -> Panel | None:
    index, view = chosen_window(context), context.view
    if index is None:
        return None
    values = view["singular_values"][index]
    values = values[values > 0]
    rank, threshold = int(_signal_ranks(context)[index]), float(view["gap_threshold"][index])
    order, ends = np.arange(1, len(values) + 1), [0.5, len(values) + 0.5]
    data: list[Plotly | Curve] = [
        _dots(order[:rank], values[:rank], "Signal", "--accent"),
        _dots(order[rank:], values[rank:], "Noise", "--raw"),
        dashed(ends, [threshold] * 2, "Noise threshold"),
    ]
    if 0 < rank < len(values):
        data.insert(0, _gap(ends, values[rank - 1], values[rank]))
    layout = {
        "showlegend": True,
        "xaxis": axis("Index", range=ends, showgrid=False, tickformat="d"),
        "yaxis": log_axis("Singular value", values.min(initial=threshold), values.max(initial=threshold)),
    }
    several = len(view["window_hz"]) > 1
    where = f" from {_window_name(context, index)}" if several else ""
    note = f"The gap is open at rank {rank}{where}." if rank else f"The gap is shut{where}."
    if not rank and view["gap_rank"][index]:
        note = f"No signal is certain{where}. Noise alone lifts a value over this threshold now and then."
    if 0 < rank == len(values):
        note = f"All {rank} values stand over the noise{where}."
    switches = (_window_switch(context),) if several else ()
    return Panel("singular", "Singular values", data, layout, note, switches=switches)


def _signal_ranks(context: PlotContext) -> np.ndarray:
    """The rank of each window, or 0 where nothing was detected in it, whatever its singular values do."""
    edges, ranks = context.view["window_hz"], context.view["gap_rank"]
    if len(edges) == 1:
        return ranks * bool(found(context.verdict, context.acquisition))
    lines_hz = np.array([line.frequency_hz for line in context.verdict.lines])
    return ranks * ((edges[:, :1] <= lines_hz) & (lines_hz <= edges[:, 1:])).any(axis=1)


def _dots(x: np.ndarray, y: np.ndarray, name: str, colour: str) -> Plotly:
    marker = {"color": colour, "size": 8}
    return {"x": x, "y": y, "name": name, "mode": "markers", "marker": marker, "showlegend": False}


def _gap(ends: list[float], above: float, below: float) -> Plotly:
    outline = {"x": [*ends, *ends[::-1]], "y": [above, above, below, below], "mode": "none"}
    return {**outline, "name": "Gap", "fill": "toself", "fillcolor": "--good/0.13", "hoverinfo": "skip"}


def _window_name(context: PlotContext, index: int) -> str:
    low, high = context.units.scale.of(context.view["window_hz"][index])
    places = int(np.clip(2 - np.floor(np.log10(max(high - low, 1e-6))), 0, 6))
    return f"{high:z.{places}f} to {low:z.{places}f} {context.units.scale.unit}".replace("-", "−")


def _window_switch(context: PlotContext) -> Switch:
    ranks, chosen = _signal_ranks(context), context.choices.window
    options = [
        (str(index), _window_name(context, index) + (f", rank {rank}" if rank else ""))
        for index, rank in enumerate(ranks)
    ]
    value = str(chosen) if chosen is not None and chosen < len(ranks) else ""
    return Switch("window", "Sub-band", [("", "Strongest in view"), *options[::-1]], value)
