"""Small files in the vendors' formats, written from their descriptions and not by our own writers."""

import struct

import numpy as np
import pytest

from spinstop.drivers.formats import FormatError, Hints, read_recording


def fid(hz=310.0, points=128, dwell_s=2e-4, amplitude=1500.0):
    return amplitude * np.exp((2j * np.pi * hz - 5 / (points * dwell_s)) * dwell_s * np.arange(points))


def noisy_scans(count, amplitude=1.0, seed=0, points=256):
    """A line at 310 Hz, with a dwell time of 0.2 ms, in noise of unit standard deviation."""
    noise = np.random.default_rng(seed).normal(size=(count, points, 2)) @ [1, 1j]
    return (fid(points=points, amplitude=amplitude) + noise).astype(np.complex64)


def save_scans(path, scans, **facts):
    np.savez(path, transients=scans, **{"dwell_s": 2e-4, "spectrometer_mhz": 50.0, **facts})
    return path


def tallest_hz(recording):
    spectrum = np.abs(np.fft.fft(recording.transients.mean(axis=0), 1 << 18))
    return np.fft.fftfreq(len(spectrum), recording.acquisition.dwell_s)[spectrum.argmax()]


def read(path, **hints):
    return read_recording(path, Hints(**hints))


def refusal(path, **hints):
    """The cause that the reader gives, which must be one line after the path."""
    with pytest.raises(FormatError) as caught:
        read(path, **hints)
    message = str(caught.value)
    assert message.startswith(f"{path}: ")
    assert len(message.splitlines()) == 1
    return message.removeprefix(f"{path}: ")


def prospa_bytes(code, values, version=b"1.1V"):
    sizes = [*values.shape[::-1], 1, 1, 1][: 4 if version != b"0.1V" else 3]
    axis = np.arange(values.size, dtype="<f4").tobytes() if code > 502 else b""
    stored = values.astype({500: "<f4", 501: "<c8", 502: "<f8", 503: "<f4", 504: "<c8"}[code])
    return b"SORPATAD" + version + struct.pack(f"<{len(sizes) + 1}i", code, *sizes) + axis + stored.tobytes()


def prospa_folder(folder, values, code=501, **parameters):
    folder.mkdir(exist_ok=True)
    (folder / f"data.{values.ndim}d").write_bytes(prospa_bytes(code, values))
    parameters = {"b1Freq": "14.8d", "dwellTime": 200, "nrPnts": values.shape[-1], **parameters}
    lines = [f"{name} = {value}\r\n" for name, value in parameters.items() if value is not None]
    (folder / "acqu.par").write_bytes("".join(lines).encode())
    return folder


def bruker_parameters(path, **parameters):
    path.parent.mkdir(parents=True, exist_ok=True)
    records = "".join(f"##${name}= {value}\n" for name, value in parameters.items())
    path.write_text(f"##TITLE= Parameter file\n{records}##END=\n")


def bruker_folder(folder, rows, dtype="<i4", indirect=None, **parameters):
    """One row makes a `fid`, and several a `ser`."""
    rows = np.atleast_2d(rows)
    storage = {"BYTORDA": int(dtype[0] == ">"), "DTYPA": 2 * (dtype[1] == "f"), "TD": 2 * rows.shape[1]}
    axis = {"AQ_mod": 3, "SW_h": 5000, "SFO1": 400.002, "BF1": 400}
    bruker_parameters(folder / "acqus", **(storage | axis | parameters))
    if indirect:
        bruker_parameters(folder / "acqu2s", **{"TD": len(rows), "SFO1": 400, "SW": 10, "SW_h": 1} | indirect)
    stored = np.ascontiguousarray(rows).view(float).round().astype(dtype)
    data = b"".join(row.tobytes() + bytes(-row.nbytes % 1024) for row in stored)
    (folder / ("ser" if len(rows) > 1 else "fid")).write_bytes(data)
    return folder


def varian_folder(folder, rows, dtype=">f4", scale=0, scans=1, **parameters):
    """`rows` are stored as they are given. `scans` is the count in each block's header, or in all."""
    folder.mkdir(exist_ok=True)
    stored = (np.atleast_2d(rows).view(float) / 2**scale).round().astype(dtype)
    status = 0x11 | {">f4": 0x8, ">i4": 0x4, ">i2": 0}[dtype]
    size = stored[0].nbytes
    head = struct.pack(
        ">6i2hi", len(stored), 1, stored.shape[1], stored.itemsize, size, size + 28, 0, status, 1
    )
    blocks = (
        struct.pack(">4hi4f", scale, status, 1, 0, count, 0, 0, 0, 0) + row.tobytes()
        for row, count in zip(stored, np.broadcast_to(scans, len(stored)), strict=True)
    )
    (folder / "fid").write_bytes(head + b"".join(blocks))
    text = ""
    for name, value in {"sw": [5000], "sfrq": [400.0], "rfl": [500], "rfp": [0], **parameters}.items():
        kind, values = (
            (2, f'1 "{value}"') if isinstance(value, str) else (1, " ".join(map(str, [len(value), *value])))
        )
        text += f"{name} 1 {kind} 1e+09 -1e+09 0 2 1 0 1 64\n{values} \n0 \n"
    (folder / "procpar").write_text(text)
    return folder


def jcamp_text(rows, header="", first="0"):
    rows = np.atleast_2d(rows)
    points = rows.shape[1]
    pages = ""
    for row in rows:
        for symbol, part in (("R", row.real), ("I", row.imag)):
            lines = "".join(f"{index} {2 * value:.0f}\n" for index, value in enumerate(part))
            pages += f"##PAGE= N=1\n##DATA TABLE= (X++({symbol}..{symbol})), XYDATA\n{lines}"
    return (
        f"##TITLE= Test\n##JCAMP-DX= 6.0\n##DATA TYPE= NMR FID\n##DATA CLASS= NTUPLES\n{header}\n"
        f"##.OBSERVE FREQUENCY= 50.0 $$ MHz\n##NTUPLES= NMR FID\n##SYMBOL= X, R, I, T1\n"
        f"##VAR_DIM= {points}, {points}, {points}\n##UNITS= SECONDS, ARBITRARY UNITS, ARBITRARY UNITS\n"
        f"##FACTOR= 2e-4, 0.5, 0.5\n##FIRST= 0, 0, 0, {first}\n##LAST= {(points - 1) * 2e-4}, 0, 0, 0\n"
        f"{pages}##END NTUPLES= NMR FID\n##END=\n"
    )


def tecmag_bytes(rows, scans=4, zero_hz=0.0, tables=b"", transformed=False, window=None):
    """`rows` are stored as they are given, at 15 MHz with a dwell time of 0.2 ms."""
    rows = np.atleast_2d(rows).astype("<c8")
    sizes = (rows.shape[1], len(rows), 1, 1)
    header, display = bytearray(1024), bytearray(2048)
    struct.pack_into("<9i", header, 0, *sizes, *sizes, window or rows.shape[1])
    struct.pack_into("<2i", header, 52, scans, scans)
    struct.pack_into("<d", header, 84, 15.0)
    struct.pack_into("<ddh", header, 180, zero_hz, 0, 1)
    struct.pack_into("<d", header, 272, 2e-4)
    display[828] = transformed
    sections = ((b"TMAG", header), (b"DATA", rows.tobytes()), (b"TMG2", display), (b"PSEQ", tables))
    return b"TNT1.005" + b"".join(struct.pack("<4sII", tag, 1, len(data)) + data for tag, data in sections)


def jeol_bytes(signal, order="<", dtype="f8", unit=28, **parameters):
    """`signal` is stored as it is given, at 400 MHz with a dwell time of 0.2 ms."""
    entries = b""
    for name, value in {"x_freq": (400e6, 13), "x_offset": (5.0, 26), **parameters}.items():
        if isinstance(value, str):
            code, packed, value_type = 0, value.encode().ljust(16), 0
        else:
            code, packed, value_type = value[1], struct.pack(f"{order}d", value[0]), 2
        entries += struct.pack(
            f"{order}4xhBB8x16si28s", 0, 1, code, packed, value_type, name.encode().ljust(28)
        )
    entries = struct.pack(f"{order}4I", 64, 0, len(entries) // 64, len(entries)) + entries
    header = bytearray(1360)
    header[:16] = b"JEOL.NMR" + bytes([order == "<", 1, 0, 2, 1, 0x80, 1 + 64 * (dtype == "f4"), 25])
    header[24], header[32:34] = 3, (1, unit)
    struct.pack_into(">8I", header, 176, len(signal), *[1] * 7)
    struct.pack_into(">I", header, 240, len(signal) - 1)
    struct.pack_into(">d", header, 336, (len(signal) - 1) * 2e-4)
    struct.pack_into(">2I", header, 1212, len(header), len(entries))
    struct.pack_into(">I", header, 1284, len(header) + len(entries))
    return (
        bytes(header) + entries + np.concatenate([signal.real, signal.imag]).astype(order + dtype).tobytes()
    )
