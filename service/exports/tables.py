"""The CSV exports: one row of headings, then rows of one width, for spreadsheets and scripts alike."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel
from pydantic.alias_generators import to_snake

from spinstop.processing import Acquisition, Line, Verdict
from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.presentation import Answer, CurvePlot
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.processing.spectrum.transform import Spectrum
from spinstop.processing.types import SettingError, View
from spinstop.service.exports.source import ExportSource, acquisition_of
from spinstop.service.models import Run
from spinstop.service.present.processed import processed_spectrum, relative_integrals, units_for
from spinstop.service.present.units import Units

_ROWS_AT_ONCE = 4096
_RUN_FIELDS = ("id", "label", "reason", "transients", "snr")
# Where a spreadsheet might begin a cell: some split at semicolons or tabs, whatever the quotes say.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])|^(?=[\t\r])")


def write_results(source: ExportSource) -> Iterator[bytes]:
    """A row for each line, compound or peak, which repeats the run's own figures. With none, it has one row.

    The columns have the names and the full precision of the JSON fields.
    """
    run = source.run
    described = KINDS[run.acquisition.kind].presentation.answers if run.acquisition else ()
    known = [each.field for each in described if isinstance(each, Answer) and each(run)]
    about = {name: getattr(run, name) for name in _RUN_FIELDS}
    about |= {name: getattr(run, name, None) for field in known for name in (field, f"{field}_se")}
    lists = (getattr(run, name) for name in dict.fromkeys(("lines", *Verdict.model_fields)))
    records = [each for value in lists if isinstance(value, tuple) for each in value]
    items = [_item(each) for each in records if isinstance(each, BaseModel)]
    items = items or [dict.fromkeys(("item", *Line.model_fields))]
    doubts = {
        "finding": run.finding,
        "failed_checks": " ".join(run.failed_checks),
        "warnings": " ".join(run.warnings),
    }
    names = list(dict.fromkeys(chain(about, *items, doubts)))
    return _encode(names, ([_cell((about | item | doubts).get(name)) for name in names] for item in items))


def _item(record: BaseModel) -> dict[str, Any]:
    """A record's fields, after the name of its class: "line" or "detection_limit"."""
    item: dict[str, Any] = {"item": to_snake(type(record).__name__)}
    for name, value in record:
        many = isinstance(value, tuple)
        item |= {f"{name}_{n}": each for n, each in enumerate(value, 1)} if many else {name: value}
    return item


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from taking text for a formula."""
    return _FORMULA.sub(r"\g<0>'", value.replace("\0", "")) if isinstance(value, str) else value


def write_phased(source: ExportSource, settings: SpectrumSettings) -> Iterator[bytes]:
    """The spectrum as the page draws it, with a row for each point."""
    spectrum, units = _processed(source, settings)
    hz = spectrum.frequency_hz
    columns = {
        "frequency_hz": hz,
        "ppm": units.ppm.of(hz),
        "real": spectrum.phased.real,
        "imag": spectrum.phased.imag,
    }
    columns |= {settings.mode: spectrum.curve, "noise": spectrum.noise}
    return _encode_columns(
        columns if spectrum.denoised is None else columns | {"denoised": spectrum.denoised}
    )


def write_integrals(source: ExportSource, settings: SpectrumSettings) -> Iterator[bytes]:
    """A row for each integrated region, from left to right."""
    spectrum, units = _processed(source, settings)
    relative = relative_integrals(spectrum, settings).tolist()
    names = ["from_ppm", "to_ppm", "from_hz", "to_hz", "relative", "relative_se", "amplitude", "amplitude_se"]
    rows = (
        [*map(units.ppm.of, each.band_hz[::-1]), *each.band_hz[::-1], *scaled, each.value, each.whole_error]
        for each, scaled in zip(spectrum.integrals, relative, strict=True)
    )
    return _encode(names, rows)


def _processed(source: ExportSource, settings: SpectrumSettings) -> tuple[Spectrum, Units]:
    run, acquisition = source.run, acquisition_of(source)
    if not (spectrum := processed_spectrum(run, acquisition, source.view(), settings)):
        raise SettingError("format", "no scan of this run could be used, so it has no spectrum")
    return spectrum, units_for(run, acquisition, run.settings, settings)


def write_spectrum(source: ExportSource) -> Iterator[bytes]:
    """The spectra behind the latest verdict, unphased, with a row for each point."""
    return _encode_columns(_spectrum_columns(source.view(), source.run, acquisition_of(source)))


def write_curves(source: ExportSource) -> Iterator[bytes]:
    """The points and curves of every `CurvePlot`, side by side. Shorter columns end in empty cells."""
    view, plots = source.view(), KINDS[acquisition_of(source).kind].presentation.plots_for(source.run)
    curves = (plot for plot in plots if isinstance(plot, CurvePlot))
    keys = (key for plot in curves for key in (plot.x, plot.points, plot.errors, plot.fit_x, plot.fit))
    columns = {key: view[key].tolist() for key in keys if key in view}
    return _encode(list(columns), zip_longest(*columns.values()))


def _encode_columns(columns: dict[str, NDArray[Any]]) -> Iterator[bytes]:
    return _encode(list(columns), (row.tolist() for row in np.column_stack(list(columns.values()))))


def _spectrum_columns(view: View, run: Run, acquisition: Acquisition) -> dict[str, NDArray[Any]]:
    plots = KINDS[acquisition.kind].presentation.plots_for(run)
    if "f1_hz" in view:
        f1_hz, f2_hz = np.meshgrid(view["f1_hz"], view["f2_hz"], indexing="ij")
        planes = {"f1_hz": f1_hz, "f2_hz": f2_hz, "spectrum": view["spectrum"], "plain": view["plain"]}
        return {name: plane.ravel() for name, plane in planes.items()}
    if "frequency_hz" not in view and isinstance(main := plots[0], CurvePlot) and main.x in view:
        keys = (main.x, main.points, main.errors, "" if main.fit_x else main.fit)
        return {key: view[key] for key in keys if key in view}
    axis_hz = view.get("frequency_hz", np.empty(0))
    columns = {"frequency_hz": axis_hz}
    if "spectrum" in plots:
        columns["ppm"] = acquisition.carrier_ppm + axis_hz / acquisition.spectrometer_mhz
    for name in ("average", "denoised", "fit", "notched", "notched_fit"):
        if name in view:
            columns |= {f"{name}_real": view[name].real, f"{name}_imag": view[name].imag}
    return columns | ({"noise": view["noise"]} if "noise" in view else {})


def _encode(names: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[bytes]:
    """Text that is not ASCII gets a byte-order mark, without which Excel takes UTF-8 for a code page."""
    left = chain([names], rows)
    first = True
    while batch := list(islice(left, _ROWS_AT_ONCE)):
        buffer = io.StringIO()
        csv.writer(buffer).writerows(batch)
        text = buffer.getvalue()
        yield text.encode("utf-8-sig" if first and not text.isascii() else "utf-8")
        first = False
