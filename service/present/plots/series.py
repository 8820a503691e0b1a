"""The results of a series of runs against time."""

from collections.abc import Sequence
from itertools import cycle

from spinstop.processing.rule.presentation import Quantity
from spinstop.service.models import Run
from spinstop.service.present.context import PlotContext
from spinstop.service.present.plots.panel import SERIES_COLOURS, Curve, Panel, Plotly, axis, literal
from spinstop.service.present.summary import failed_checks
from spinstop.service.present.words import counted

# A line is followed from run to run while it moves by less than so many widths.
_SAME_LINE_WIDTHS = 3
_TIME_UNITS = (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1))

_Points = list[tuple[Run, Quantity]]


def series_plot(context: PlotContext, series: Sequence[Run]) -> Panel | None:
    """Each answer, or else the largest measured values, at the middle of each run that has ended."""
    runs = sorted((run for run in series if run.reason and run.block), key=lambda run: run.started_at)
    if len(series) < 2 or not runs:
        return None
    # Only one sort of value can share the axis: a run that shows no alcohol must not add its T2.
    readers = (*context.presentation.answers, *filter(None, [context.presentation.measured]))
    read = next((each for each in readers if any(map(each, runs))), None)
    followed: list[_Points] = []
    for run in runs:
        _follow(followed, run, list(read(run)) if read else [])
    followed = sorted(followed, key=lambda points: -max(abs(each.value) for _, each in points))
    began = runs[0].started_at
    middle_s = {run.id: ((run.started_at - began).total_seconds() + run.elapsed_s / 2) for run in runs}
    unit, size = next(
        (each for each in _TIME_UNITS if max(middle_s.values()) >= 3 * each[1]), _TIME_UNITS[-1]
    )
    data: list[Plotly | Curve] = []
    for points, colour in zip(followed[: len(SERIES_COLOURS)], cycle(SERIES_COLOURS)):
        symbols = ["circle" if run.goal_met and not run.failed_checks else "circle-open" for run, _ in points]
        data.append(
            {
                "x": [middle_s[run.id] / size for run, _ in points],
                "y": [each.value for _, each in points],
                "error_y": {
                    "array": [each.error or 0 for _, each in points],
                    "color": colour,
                    "thickness": 1,
                },
                "text": [f"{run.id} {failed_checks(run)}" for run, _ in points],
                "name": _name(context, points[-1][1]),
                "mode": "lines+markers",
                "line": {"color": colour, "width": 1},
                "marker": {
                    "symbol": symbols,
                    "size": [11 if run.id == context.run.id else 7 for run, _ in points],
                },
            }
        )
    first = followed[0][0][1] if followed else Quantity("Result", 0)
    label = first.name if len({points[0][1].name for points in followed}) < 2 else "Result"
    layout = {
        "xaxis": axis(f"Time since the first run began ({unit})", rangemode="tozero"),
        "yaxis": axis(literal(f"{label} ({first.unit})" if first.unit else label)),
        "showlegend": True,
    }
    note = f"{len(runs):,} of {counted(len(series), 'run')} have a result. Bars are one standard error."
    note += " An open circle is a run that missed its goal or failed a check."
    if silent := len(runs) - len({run.id for points in followed for run, _ in points}):
        note += f" The plot leaves out {counted(silent, 'run')} in which no such value was found."
    return Panel("series", "Series", data, layout, note, "wide")


def _follow(followed: list[_Points], run: Run, quantities: list[Quantity]) -> None:
    """Adds each quantity to the curve with its name and, for a line, the nearest position."""
    free = list(followed)
    for quantity in sorted(quantities, key=lambda each: -abs(each.value)):
        alike = [points for points in free if points[-1][1].name == quantity.name]
        nearest = min(alike, key=lambda points: _distance(points[-1][1], quantity), default=None)
        # A lone line is the same line, however far the magnet has drifted.
        is_alone = len(quantities) == len(followed) == 1
        if nearest and (is_alone or _distance(nearest[-1][1], quantity) <= _SAME_LINE_WIDTHS):
            free = [points for points in free if points is not nearest]
            nearest.append((run, quantity))
        else:
            followed.append([(run, quantity)])


def _distance(one: Quantity, other: Quantity) -> float:
    """How far apart two lines are, in widths."""
    if one.frequency_hz is None or other.frequency_hz is None:
        return 0.0
    return abs(one.frequency_hz - other.frequency_hz) / max(one.width_hz, other.width_hz, 1e-9)


def _name(context: PlotContext, quantity: Quantity) -> str:
    if quantity.frequency_hz is None:
        return literal(f"{quantity.name} ({quantity.note})" if quantity.unit == "%" else quantity.name)
    return f"{context.units.position(quantity.frequency_hz)} {context.units.scale.unit}"
