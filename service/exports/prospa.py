"""The `prospa` export: an experiment's folder, zipped, in Prospa's sign."""

from collections.abc import Iterable, Iterator

import numpy as np

from spinstop.drivers.formats import prospa
from spinstop.drivers.formats.archive import stream_archive
from spinstop.drivers.formats.arrays import other_sign
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray
from spinstop.service.exports.source import ExportSource, acquisition_of, plain_average

_COMPLEX = 501


def write(source: ExportSource) -> Iterator[bytes]:
    return stream_archive(_members(source))


def _members(source: ExportSource) -> Iterator[tuple[str, Iterable[bytes]]]:
    run, acquisition = source.run, acquisition_of(source)
    parameters = {
        **prospa.parameters_from(acquisition),
        "nrScans": run.transients,
        "expName": run.label or run.id,
    }
    yield "acqu.par", [prospa.format_parameters(parameters)]
    axes = len(acquisition.shape)
    yield f"data.{axes}d", [_one(plain_average(source), acquisition)]
    yield f"data.{axes + 1}d", _scans(source, acquisition)
    view = source.view()
    for name, key in (("aligned", "fid"), ("denoised", "denoised_fid")):
        if key in view and view[key].ndim == axes:
            yield f"{name}.{axes}d", [_one(view[key], acquisition)]


def _one(transient: ComplexArray, acquisition: Acquisition) -> bytes:
    """An FID has its time axis, in µs, as a Kea writes it."""
    axis = 1e6 * acquisition.dwell_s * np.arange(len(transient)) if transient.ndim == 1 else None
    return prospa.encode_binary(other_sign(transient, acquisition.kind), axis)


def _scans(source: ExportSource, acquisition: Acquisition) -> Iterator[bytes]:
    yield prospa.encode_header(_COMPLEX, (source.run.transients, *acquisition.shape))
    for chunk in source.transients():
        yield other_sign(chunk, acquisition.kind).astype("<c8").tobytes()
