"""A calibration as people read it: its tables, and its page with plots."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from spinstop.processing.rule.wording import duration
from spinstop.service.calibration.models import Calibration, Confidence, Row, Spread
from spinstop.service.dashboard.report import page
from spinstop.service.present.layout import Layout
from spinstop.service.present.outcomes import Outcome
from spinstop.service.present.plots.panel import SERIES_COLOURS, Curve, Panel, Plotly, axis, dashed, log_axis
from spinstop.service.present.records import acquisition_table, settings_table
from spinstop.service.present.tables import Table
from spinstop.service.present.words import counted


def summary(calibration: Calibration) -> str:
    acquisition, options = calibration.acquisition, calibration.options
    lines = f" with at least {counted(options.min_lines, 'line')}" if options.min_lines > 1 else ""
    return (
        f"{counted(calibration.runs, 'simulated run')} a row, of {acquisition.points:,} points at "
        f"{acquisition.dwell_s * 1e6:g} µs in {calibration.noise} noise, to the goal '{options.goal}'{lines}."
    )


def tables(calibration: Calibration) -> Iterator[Table]:
    most, runs = calibration.options.max_transients, calibration.runs
    short = any(row.snr and row.transients_95 is None for row in calibration.rows)
    yield Table(
        "Transients needed",
        ["S/N of one scan", "Half of runs", "90 %", "95 %", "Time for 95 %", "Goal met", "Invented a line"],
        [
            [
                _snr(row),
                *(f"{n:,}" if n else f"> {most:,}" for n in _needed(row)),
                duration(row.time_95_s) if row.time_95_s else "",
                f"{row.met:,} of {runs:,}",
                f"{row.invented:,}",
            ]
            for row in calibration.rows
        ],
        f"Runs were cut off at {most:,} transients: --max-transients allows more." if short else "",
    )
    if measured := [(row, row.confidence) for row in calibration.rows if row.confidence]:
        line = measured[0][1].line
        yield Table(
            f"Errors of the weakest line ({line.frequency_hz:.6g} Hz, {line.width_hz:.3g} Hz wide)",
            ["S/N of one scan", "Found", "Frequency (Hz)", "Width (%)", "Amplitude (%)"],
            [
                [
                    _snr(row),
                    f"{row.found:,} of {row.met:,}",
                    _error(confidence.frequency_error_hz, 1),
                    _error(confidence.width_error, 100),
                    _error(confidence.amplitude_error, 100),
                ]
                for row, confidence in measured
            ],
            "Bias ± standard deviation at the stop, which comes sooner where noise has raised the line.",
        )


def render(calibration: Calibration) -> bytes:
    """One HTML file that needs nothing else."""
    rows, acquisition = calibration.rows, calibration.acquisition
    spectra = [_spectrum(place, row, row.confidence) for place, row in enumerate(rows) if row.confidence]
    return page(
        name=calibration.sample,
        state=Outcome("Calibration", "busy"),
        facts=f"spinstop {calibration.version} · seed {calibration.seed}",
        sentence=summary(calibration),
        layout=Layout(panels=[_stops(calibration)], tables=list(tables(calibration)), further_panels=spectra),
        records=[acquisition_table(acquisition), settings_table(calibration.options, acquisition.kind)],
    )


def _needed(row: Row) -> tuple[int | None, ...]:
    return row.transients_50, row.transients_90, row.transients_95


def _snr(row: Row) -> str:
    return f"{row.snr:.3g}" if row.snr else "noise alone"


def _error(spread: Spread, factor: float) -> str:
    places = int(np.clip(1 - np.floor(np.log10(factor * spread.scatter + 1e-12)), 0, 9))
    return f"{factor * spread.bias:+z.{places}f} ± {factor * spread.scatter:.{places}f}"


def _stops(calibration: Calibration) -> Panel:
    stops = [sorted(filter(None, row.transients)) for row in calibration.rows]
    limit = calibration.options.max_transients or 1
    most = max(1.2 * each[-1] if len(each) == calibration.runs else limit for each in stops)
    least = min((each[0] for each in stops if each), default=most) / 1.5
    data: list[Plotly | Curve] = []
    for row, each, colour in zip(calibration.rows, stops, cycle(SERIES_COLOURS)):
        x = np.unique([least, *each, most])
        y = 100 * np.searchsorted(each, x, side="right") / calibration.runs
        name = f"S/N {_snr(row)}" if row.snr else "Noise alone"
        line = {"color": colour, "shape": "hv", "width": 2}
        data.append({"x": x, "y": y, "name": name, "mode": "lines", "line": line})
    layout = {
        "xaxis": log_axis("Transients", least, most),
        "yaxis": axis("Runs that have stopped (%)", range=[-2, 102]),
        "showlegend": True,
    }
    return Panel("stops", "When the runs stopped", data, layout, size="wide")


def _spectrum(place: int, row: Row, confidence: Confidence) -> Panel:
    x, edge = confidence.frequency_hz, {"mode": "lines", "line": {"width": 0, "color": "--accent"}}
    band = {"fill": "tonexty", "fillcolor": "--accent/0.2"}
    data: list[Plotly | Curve] = [
        {"x": x, "y": confidence.low, "name": "5 %", "showlegend": False, **edge},
        {"x": x, "y": confidence.high, "name": "90 % of runs", **band, **edge},
        {"x": x, "y": confidence.mean, "name": "Mean", "mode": "lines", "line": {"color": "--accent"}},
        dashed(x, confidence.truth, "Truth"),
    ]
    layout = {"xaxis": axis("Frequency (Hz)"), "yaxis": axis("Over the true height")}
    note = f"The fitted lines of {counted(row.met, 'run')}, each at its own stop and drawn as a Lorentzian."
    return Panel(f"confidence-{place}", f"Confidence spectrum at S/N {_snr(row)}", data, layout, note)
