"""The `nmrpipe` exports: an average in the time domain, ready for NMRPipe's FT. The sign is spinstop's."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from nmrglue.fileio import fileiobase, pipe

from spinstop.processing import Acquisition
from spinstop.processing.kinds import KINDS
from spinstop.processing.types import ComplexArray
from spinstop.service.exports.source import ExportSource, acquisition_of, plain_average


def write(source: ExportSource) -> Iterator[bytes]:
    return _encode(plain_average(source), source)


def write_aligned(source: ExportSource) -> Iterator[bytes]:
    """The average behind the latest verdict: drift removed, spoiled scans left out."""
    view = source.view()
    return _encode(view["fid"] if "fid" in view else plain_average(source), source)


def _encode(average: ComplexArray, source: ExportSource) -> Iterator[bytes]:
    """After the header, each row's real parts and then its imaginary parts, as 32-bit floats."""
    rows = average.reshape(-1, average.shape[-1])
    header = pipe.create_dic(_axes(acquisition_of(source), rows.shape), source.run.started_at)
    yield pipe.dic2fdata(header).tobytes()
    yield np.concatenate([rows.real, rows.imag], axis=1).astype(np.float32).tobytes()


def _axes(acquisition: Acquisition, shape: tuple[int, ...]) -> dict[Any, Any]:
    """nmrglue's description of the axes. Echoes, delays and angles are the rows of a pseudo-2D file."""
    mhz = acquisition.spectrometer_mhz
    direct = {
        "size": shape[1],
        "sw": 1 / acquisition.dwell_s,
        "obs": mhz,
        "car": acquisition.carrier_ppm * mhz,
    }
    has_rows, presentation = len(acquisition.shape) > 1, KINDS[acquisition.kind].presentation
    axes = fileiobase.create_blank_udic(1 + has_rows)
    axes[axes["ndim"] - 1].update(direct, label="X")
    if has_rows:
        states, step_s = (
            presentation.quadrature_rows,
            getattr(acquisition, presentation.row_step, None) or 1.0,
        )
        axes[0].update(direct, size=shape[0], sw=1 / step_s, label="Y", complex=states)
        axes[0].update({"encoding": "states"} if states else {"encoding": "magnitude", "car": 0.0})
    return axes
