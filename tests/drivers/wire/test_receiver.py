"""The driver against instruments that break the protocol."""

import socket
import struct
from contextlib import contextmanager, suppress
from zlib import crc32

import numpy as np
import pytest

from spinstop.drivers.driver import InstrumentError
from spinstop.drivers.wire import messages as wire
from spinstop.drivers.wire.frames import MAGIC, Parser
from spinstop.processing import Acquisition
from support.instruments import background, driver_for, order, read

FID = Acquisition(shape=(16,), dwell_s=1e-4, spectrometer_mhz=2.15)
_FIELDS = struct.pack("<4sIQII", MAGIC, 4, 0, 2**31, 0)


def scan(index, points=16):
    return wire.Transient(index, np.full(points, index, np.complex64))


@contextmanager
def instrument(*after_start, version=1):
    """Answers a start with these messages or bytes. A dict changes the status."""

    def answers(message):
        if isinstance(message, wire.Hello):
            return [wire.Hello(version=version, echo=message.nonce), wire.Status(state="idle")]
        if not isinstance(message, wire.Start):
            return []
        running = wire.Status(state="running", attempt=message.attempt, acquisition=FID)
        return [
            running.model_copy(update=each) if isinstance(each, dict) else each for each in ({}, *after_start)
        ]

    def serve(_):
        parser, number = Parser(), 0
        with suppress(ConnectionError), server.accept()[0] as link:
            while data := link.recv(4096):
                for answer in (each for frame in parser.feed(data) for each in answers(wire.unpack(frame))):
                    link.sendall(answer if isinstance(answer, bytes) else wire.pack(answer, number).encode())
                    number += 1

    with socket.create_server(("127.0.0.1", 0)) as server, background(serve):
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}"


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (scan(2), "transient 2 where 1 was due"),
        ({"acquisition": FID.model_copy(update={"dwell_s": 1.0})}, "acquisition changed"),
        ({"state": "failed", "count": 1, "detail": "amplifier too hot"}, "amplifier too hot"),
        (wire.Error(code="instrument", message="probe arcing"), "probe arcing"),
        (_FIELDS + struct.pack("<I", crc32(_FIELDS)), "frame of 2,147,483,648 bytes"),
    ],
    ids=["gap", "change", "failed", "error", "oversized"],
)
async def test_a_fault_fails_the_run_after_the_scans_before_it(fault, cause):
    transients = []
    with instrument(scan(0), fault) as address:
        async with driver_for(address) as driver:
            await driver.start(order())
            with pytest.raises(InstrumentError, match=cause):
                await read(driver, into=transients)
    assert len(transients) == 1


async def test_a_repeat_is_dropped_and_a_wrong_length_is_passed_on_to_be_set_aside():
    with instrument(scan(0), scan(0), scan(1, 15), scan(2), {"state": "ended", "count": 3}) as address:
        async with driver_for(address) as driver:
            await driver.start(order())
            assert [(each[0], len(each)) for each in await read(driver)] == [(0, 16), (1, 15), (2, 16)]


async def test_another_version_is_refused():
    with instrument(version=2) as address:
        async with driver_for(address) as driver:
            with pytest.raises(InstrumentError, match="speaks version 2"):
                await driver.stop()
