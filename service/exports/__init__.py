"""A run as a file for other programs."""

import re
import unicodedata
from collections.abc import Iterator
from importlib import import_module
from typing import Literal, NamedTuple

from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.presentation import CurvePlot
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.processing.types import SettingError
from spinstop.service.exports.source import ExportSource
from spinstop.service.models import Run


class Format(NamedTuple):
    title: str
    writer: str
    """A function from an `ExportSource` to bytes, as "module:function". It is imported when first used."""
    suffix: str
    media_type: str
    needs: Literal["nothing", "acquisition", "transients", "verdict", "spectrum", "curves"] = "nothing"
    processed: bool = False
    """The writer also takes the `SpectrumSettings`."""


_BYTES = "application/octet-stream"
_CSV = "text/csv; charset=utf-8"

FORMATS = {
    "npz": Format("Transients (npz)", "exports.transient_file:write", ".npz", _BYTES, "acquisition"),
    "html": Format(
        "HTML report", "dashboard.report:render", ".html", "text/html; charset=utf-8", processed=True
    ),
    "json": Format("JSON", "exports.record:write", ".json", "application/json"),
    "csv": Format("Results CSV", "exports.tables:write_results", ".csv", _CSV),
    "phased": Format(
        "Phased spectrum CSV", "exports.tables:write_phased", "-phased.csv", _CSV, "spectrum", True
    ),
    "integrals": Format(
        "Integrals CSV", "exports.tables:write_integrals", "-integrals.csv", _CSV, "spectrum", True
    ),
    "spectrum": Format("Raw spectrum CSV", "exports.tables:write_spectrum", "-spectrum.csv", _CSV, "verdict"),
    "curves": Format("Fitted curves CSV", "exports.tables:write_curves", "-curves.csv", _CSV, "curves"),
    "prospa": Format("Prospa", "exports.prospa:write", "-prospa.zip", "application/zip", "transients"),
    "nmrpipe": Format("NMRPipe", "exports.nmrpipe:write", ".fid", _BYTES, "transients"),
    "nmrpipe-aligned": Format(
        "NMRPipe, aligned", "exports.nmrpipe:write_aligned", "-aligned.fid", _BYTES, "verdict"
    ),
}


def formats_for(run: Run) -> list[str]:
    """The formats in which this run can be given now."""
    plots = KINDS[run.acquisition.kind].presentation.plots_for(run) if run.acquisition else ()
    have = {
        "nothing": True,
        "acquisition": run.acquisition is not None,
        "transients": run.acquisition is not None and run.transients > 0,
        "verdict": run.acquisition is not None and run.view_block > 0,
        "spectrum": "spectrum" in plots and run.view_block > 0,
        "curves": any(isinstance(plot, CurvePlot) for plot in plots) and run.view_block > 0,
    }
    return [name for name, format in FORMATS.items() if have[format.needs]]


def export(
    format: str, source: ExportSource, spectrum: SpectrumSettings | None = None
) -> tuple[str, str, Iterator[bytes]]:
    """The file's name, its media type and its bytes, which are made as they are read.

    Args:
        format: A key of `FORMATS`.
        source: The run.
        spectrum: How the spectrum of the report and of `phased` is processed. By default it is only phased.

    Raises:
        SettingError: This run cannot be given in this format. That is known before the first byte.
    """
    if format not in FORMATS:
        raise SettingError("format", f"must be one of {', '.join(FORMATS)}")
    chosen = FORMATS[format]
    if format not in formats_for(source.run):
        of_kind = {"spectrum": "one-dimensional spectrum", "curves": "decay or recovery curve"}
        lacking = of_kind.get(chosen.needs, "data yet") if source.run.view_block else "data yet"
        raise SettingError("format", f"this run has no {lacking} to give as {format}")
    module, name = chosen.writer.split(":")
    write = getattr(import_module(f"spinstop.service.{module}"), name)
    chunks = write(source, spectrum or SpectrumSettings()) if chosen.processed else write(source)
    return file_stem(source.run) + chosen.suffix, chosen.media_type, iter(chunks)


def file_stem(run: Run) -> str:
    """A name of ASCII letters, digits and hyphens, which is safe in a header, a shell and any file system."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", run.label) if not unicodedata.combining(c))
    label = "-".join(re.findall(r"[A-Za-z0-9]+", plain))[:60]
    return "-".join(re.findall(r"[A-Za-z0-9]+", f"spinstop {label} {run.id}"))
