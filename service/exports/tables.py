"""The CSV exports: one row of headings, then rows of one width, for spreadsheets and scripts alike."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.processing import Acquisition, Line
from spinstop.processing.types import View
from spinstop.service.exports.source import ExportSource, acquisition_of
from spinstop.service.models import Run

_ROWS_AT_ONCE = 4096
_RUN_FIELDS = ("id", "label", "reason", "transients", "snr", "exchange_rate_per_s", "exchange_rate_per_s_se")
# Each list in a result, and what one of its rows is called.
_ITEMS = {
    "lines": "line",
    "compounds": "compound",
    "detection_limits": "detection_limit",
    "decays": "decay",
    "peaks": "peak",
    "sites": "site",
}
# Where a spreadsheet might begin a cell: some split at semicolons or tabs, whatever the quotes say.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])|^(?=[\t\r])")


def write_results(source: ExportSource) -> Iterator[bytes]:
    """A row for each line, compound or peak, which repeats the run's own figures. With none, one row."""
    run = source.run
    about = {name: getattr(run, name) for name in _RUN_FIELDS}
    if run.exchange_rate_per_s is None:
        del about["exchange_rate_per_s"], about["exchange_rate_per_s_se"]
    items = list(_items(run)) or [dict.fromkeys(("item", *Line.model_fields))]
    names = list(dict.fromkeys(chain(about, *items)))
    rows = ([_cell({**about, **item}.get(name)) for name in names] for item in items)
    return _encode(names, rows)


def _items(run: Run) -> Iterator[dict[str, Any]]:
    for field, noun in _ITEMS.items():
        for record in getattr(run, field):
            item = {"item": noun}
            for name, value in record:
                many = isinstance(value, tuple)
                item |= {f"{name}_{n}": each for n, each in enumerate(value, 1)} if many else {name: value}
            yield item


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from taking text for a formula."""
    return _FORMULA.sub(r"\g<0>'", value.replace("\0", "")) if isinstance(value, str) else value


def write_spectrum(source: ExportSource) -> Iterator[bytes]:
    """The spectra behind the latest verdict, unphased, a row for each point."""
    columns = _spectrum_columns(source.view(), acquisition_of(source))
    table = np.column_stack(list(columns.values()))
    return _encode(list(columns), (row.tolist() for row in table))


def _spectrum_columns(view: View, acquisition: Acquisition) -> dict[str, NDArray[Any]]:
    if "f1_hz" in view:
        f1_hz, f2_hz = np.meshgrid(view["f1_hz"], view["f2_hz"], indexing="ij")
        planes = {"f1_hz": f1_hz, "f2_hz": f2_hz, "spectrum": view["spectrum"], "plain": view["plain"]}
        return {name: plane.ravel() for name, plane in planes.items()}
    axis_hz = view.get("frequency_hz", np.empty(0))
    columns = {"frequency_hz": axis_hz}
    if acquisition.kind == "fid":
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
