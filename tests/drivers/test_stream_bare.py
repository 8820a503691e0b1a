"""Sources that only talk."""

import asyncio
import os
import socket
import struct
from contextlib import contextmanager

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from spinstop.drivers.driver import InstrumentError
from spinstop.drivers.registry import create_driver
from spinstop.drivers.stream_bare import BareSamples
from support.instruments import background, driver_for, order, read, terminal
from support.ports import free_port

ACQUISITION = {"shape": [16], "dwell_s": 1e-4, "spectrometer_mhz": 2.15}
RAMP = np.arange(16) * (100 - 3j)


def scans(count, turning=False):
    """Big-endian int16, packed without numpy."""
    rows = (RAMP * (1j**number if turning else number) for number in range(count))
    return [b"".join(struct.pack(">hh", round(x.real), round(x.imag)) for x in row) for row in rows]


def bare(address, samples=None, **table):
    samples = {"type": "int16", "byte_order": "big", **(samples or {})}
    return driver_for(address, samples=samples, acquisition=ACQUISITION, **table)


@contextmanager
def talker(data, hang_up=True):
    def talk(done):
        with server.accept()[0] as link:
            for start in range(0, len(data), 7):
                link.sendall(data[start : start + 7])
            done.wait(0 if hang_up else 120)

    with socket.create_server(("127.0.0.1", 0)) as server, background(talk):
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}"


@given(st.sampled_from(["int16", "int32", "float32"]), st.sampled_from(["little", "big"]), st.data())
def test_every_type_and_byte_order_is_exact(kind, byte_order, data):
    code, numbers = {
        "int16": ("h", st.integers(-(2**15), 2**15 - 1)),
        "int32": ("i", st.integers(-(2**31), 2**31 - 1)),
        "float32": ("f", st.floats(width=32, allow_nan=False, allow_infinity=False)),
    }[kind]
    real, imaginary, scan = data.draw(st.tuples(numbers, numbers, st.integers(0, 9)))
    samples = BareSamples(type=kind, byte_order=byte_order, receiver_phases_deg=(0, 90, 180, 270))
    packed = struct.pack(("<" if byte_order == "little" else ">") + 2 * code, real, imaginary)
    assert samples.decode(packed, scan).tolist() == [complex(real, imaginary) * (1, -1j, -1, 1j)[scan % 4]]


async def test_the_phase_cycle_and_the_sign_are_applied():
    with talker(b"".join(scans(8, turning=True))) as address:
        async with bare(address, {"receiver_phases_deg": [0, 90, 180, 270]}, conjugate=True) as driver:
            assert (await driver.start(order())).phase_cycle == 4
            assert np.array_equal(await read(driver), [RAMP.conj()] * 8)


async def test_real_samples_are_one_number_a_point():
    table = {"acquisition": {**ACQUISITION, "real_samples": True}}
    samples = {"type": "int16", "receiver_phases_deg": [0, 180]}
    with talker(struct.pack("<32h", *range(16), *range(0, -16, -1))) as address:
        async with driver_for(address, samples=samples, **table) as driver:
            assert (await driver.start(order())).real_samples
            assert np.array_equal(await read(driver), [np.arange(16)] * 2)
    with pytest.raises(ValueError, match="0 and 180"):
        create_driver(
            {
                "driver": "stream",
                "address": address,
                "samples": {**samples, "receiver_phases_deg": [90]},
                **table,
            }
        )


@pytest.mark.parametrize(
    ("hang_up", "cause"), [(True, "hung up after 10 of"), (False, "no transient for 2 s")]
)
async def test_half_a_transient_fails_the_run_and_keeps_the_rest(hang_up, cause):
    transients = []
    with talker(b"".join(scans(3)) + bytes(10), hang_up) as address:
        async with bare(address, scan_timeout_s=2) as driver:
            await driver.start(order())
            with pytest.raises(InstrumentError, match=cause):
                await read(driver, into=transients)
    assert np.array_equal(transients, [0 * RAMP, RAMP, 2 * RAMP])


async def test_a_source_that_calls_is_hung_up_on_at_the_stop():
    port = free_port()
    async with bare(f"tcp://127.0.0.1:{port}", listen=True) as driver:
        starting = asyncio.create_task(driver.start(order()))
        with socket.socket() as link:
            while link.connect_ex(("127.0.0.1", port)):
                await asyncio.sleep(0.02)
            await starting
            link.sendall(scans(2)[1])
            assert np.array_equal(await driver.read(), [RAMP])
            await driver.stop()
            assert (link.recv(1), await driver.read()) == (b"", [])


async def test_zeromq():
    with zmq.Context() as context, context.socket(zmq.PUSH) as source:
        async with bare(f"zmq://127.0.0.1:{source.bind_to_random_port('tcp://127.0.0.1')}") as driver:
            await driver.start(order())
            for scan in scans(3):
                source.send(scan)
            assert np.array_equal(await read(driver, 3), [0 * RAMP, RAMP, 2 * RAMP])


async def test_a_serial_source_is_joined_at_its_next_pause():
    with terminal() as (source, address):
        async with bare(address, {"gap_s": 0.05}) as driver:
            await driver.start(order())
            os.write(source, b"the end of a transient")
            reading = asyncio.create_task(driver.read())
            while not (await asyncio.wait([reading], timeout=1.5))[0]:
                os.write(source, scans(2)[1])
            assert np.array_equal(reading.result()[0], RAMP)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"samples": {"type": "int16"}}, "need both tables"),
        ({"samples": {"type": "int8"}, "acquisition": ACQUISITION}, "int16"),
        (
            {"samples": {"type": "int16"}, "acquisition": ACQUISITION, "secret": "x" * 16},
            "cannot use a secret",
        ),
        ({"address": "COM3"}, "serial:DEVICE"),
        ({"address": "tcp://0.0.0.0:7421", "listen": True}, "needs a shared secret"),
    ],
)
def test_a_wrong_table_is_explained(table, cause):
    with pytest.raises(ValueError, match=cause):
        create_driver({"driver": "stream", "address": "tcp://127.0.0.1:7421", **table})
