"""Puts together the figures, plots and tables that a run's kind of experiment describes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from spinstop.processing.rule.presentation import ContourMap, CurvePlot, Plot, PlotName, TrendPlot
from spinstop.service.models import Run
from spinstop.service.present.context import PlotContext
from spinstop.service.present.plots import contours, curves, spectra, trends
from spinstop.service.present.plots.panel import Curve, Panel
from spinstop.service.present.plots.series import series_plot
from spinstop.service.present.plots.singular import singular_values
from spinstop.service.present.processed import integral_table
from spinstop.service.present.summary import Figure, answers, no_signal, quantity_text, signal_to_noise
from spinstop.service.present.tables import Table, result_tables
from spinstop.service.present.words import with_power_of_ten

TREND_POINTS = 200
"""The most verdicts in a plot against transients."""

_ABOVE_THE_TABLES = 3
_NAMED_PLOTS: dict[PlotName, Callable[[PlotContext], Panel | None]] = {
    "spectrum": spectra.spectrum,
    "fid": spectra.fid,
    "j-spectrum": curves.j_spectrum,
    "powder": contours.powder_patterns,
    "singular": singular_values,
    "target": trends.target,
    "evidence": trends.evidence,
    "snr": trends.signal_to_noise,
    "drift": trends.drift,
}


@dataclass(frozen=True)
class Layout:
    """What the page and the report show under a run's state, from top to bottom."""

    figures: Sequence[Figure] = ()
    panels: list[Panel] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    further_panels: list[Panel] = field(default_factory=list)


def lay_out(context: PlotContext, series: Sequence[Run] = ()) -> Layout:
    """The layout of one run. `series` holds the runs of the series to which it belongs."""
    made = (make_plot(plot, context) for plot in context.presentation.plots_for(context.trend[-1]))
    panels = list({panel.id: panel for panel in made if panel}.values())
    above, below = panels[:_ABOVE_THE_TABLES], panels[_ABOVE_THE_TABLES:]
    if over_time := series_plot(context, series):
        above.insert(0, over_time)
    tables = result_tables(context.verdict if context.choices.block else context.trend[-1], context.units)
    if context.spectrum and (
        integrals := integral_table(context.spectrum, context.choices.spectrum, context.units)
    ):
        tables.append(integrals)
    above, below = ([thinned(panel, context) for panel in group] for group in (above, below))
    return Layout(_figures(context), above, tables, below)


def make_plot(plot: Plot, context: PlotContext) -> Panel | None:
    """The plot with all its points, or None while it has nothing to show."""
    if isinstance(plot, CurvePlot):
        is_main = plot is context.presentation.plots_for(context.trend[-1])[0]
        return curves.curve(context, plot, is_main)
    if isinstance(plot, TrendPlot):
        return trends.estimates(context, plot)
    if isinstance(plot, ContourMap):
        return contours.contour_map(context, plot)
    return _NAMED_PLOTS[plot](context)


def thinned(panel: Panel, context: PlotContext) -> Panel:
    """The panel with each long curve cut to the part in view, and to the points that a screen can show."""
    span, most = context.zoom(panel.id).x, context.resolution.curve
    if span and panel.scale:
        span = panel.scale.of(span[0]), panel.scale.of(span[1])
    return replace(
        panel, data=[each.trace(span, most) if isinstance(each, Curve) else each for each in panel.data]
    )


def _figures(context: PlotContext) -> list[Figure]:
    latest = context.trend[-1]
    snr = signal_to_noise(latest, context.acquisition)
    note = "before denoising" if snr else no_signal(context.run.settings)
    figures = [Figure("Signal to noise", snr or "–", note)]
    for each in answers(latest, context.acquisition):
        value, gap, unit = quantity_text(each).rpartition(" ") if each.unit else (quantity_text(each), "", "")
        figures.append(Figure(each.name, with_power_of_ten(value) + gap + unit, each.note, is_answer=True))
    return figures
