"""FIDs that were converted to NMRPipe's format: one-dimensional, States 2D, or rows. The sign is spinstop's.

After a header of 512 floats, each row holds its real parts and then its imaginary parts.
"""

from pathlib import Path
from typing import Any

import numpy as np
from nmrglue.fileio.pipe import fdata_dic

from spinstop.drivers.formats.arrays import from_rows
from spinstop.drivers.formats.digital_filter import remove_delay
from spinstop.drivers.formats.indirect_axis import with_f1_scale
from spinstop.drivers.formats.limits import MAX_LOADED_BYTES, check_points, read_bytes
from spinstop.drivers.formats.recording import FormatError, Hints, Recording, Variation

_HEADER_FLOATS = 512
_STATES = 2
"""The value of FD2DPHASE for cosine and sine rows in turn."""


def read(path: Path, hints: Hints) -> Recording:
    """Reads one file, and removes the delay of a Bruker digital filter if the header still records one."""
    data = read_bytes(path, MAX_LOADED_BYTES // 2)
    floats = np.frombuffer(data, ">f4" if data[8:9] == b"@" else "<f4", len(data) // 4)
    if len(floats) <= _HEADER_FLOATS:
        raise FormatError(f"it is truncated: {len(data):,} bytes hold no more than an NMRPipe header")

    def field(name: str) -> float:
        """Single precision is widened through its shortest decimal form, so that 400.13 stays that."""
        value = floats[int(fdata_dic[name])]
        if not np.isfinite(value):
            raise FormatError(f"its header is damaged: {name} is {value}")
        return float(str(value))

    if field("FDF2FTFLAG") or (field("FDDIMCOUNT") > 1 and field("FDF1FTFLAG")):
        raise FormatError("it is a spectrum, and time-domain data are needed")
    if field("FDDIMCOUNT") > 2 or field("FDTRANSPOSED"):
        raise FormatError("it is transposed or has three or more dimensions, and neither can be read")
    points, parts = check_points(int(field("FDSIZE")), "FDSIZE"), 1 if field("FDF2QUADFLAG") else 2
    count = int(field("FDSPECNUM")) if field("FDDIMCOUNT") > 1 else 1
    if len(floats) != (promised := _HEADER_FLOATS + count * parts * points):
        raise FormatError(
            f"it is truncated or damaged: it promises {4 * promised:,} bytes and has {len(data):,}"
        )
    stored = floats[_HEADER_FLOATS:].reshape(count, parts, points).astype(np.float64)
    delay = field("FDDMXVAL") if field("FDDMXFLAG") >= 0 else 0.0
    rows = remove_delay(stored[:, 0] + 1j * stored[:, 1], delay) if parts == 2 else stored[:, 0]
    facts: dict[str, Any] = {
        "dwell_s": 1 / field("FDF2SW") if field("FDF2SW") else None,
        "spectrometer_mhz": field("FDF2OBS") or None,
        "carrier_ppm": field("FDF2CAR"),
    }
    if count > 1 and not field("FDF1QUADFLAG") and field("FD2DPHASE") == _STATES and field("FDF1SW"):
        plane = from_rows(rows, {**facts, "kind": "hypercomplex", "t1_dwell_s": 1 / field("FDF1SW")}, hints)
        return with_f1_scale(plane, field("FDF1OBS"), field("FDF1CAR"))
    if hints.kind == "cpmg" or (hints.echo_spacing_s and not hints.kind):
        return from_rows(rows, {**facts, "kind": "cpmg"}, hints)
    return from_rows(rows, facts, hints, Variation("NMRPipe's format does not say what its rows are"))
