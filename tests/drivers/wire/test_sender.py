"""Both Python senders and the stream driver, joined by real sockets and serial ports."""

import asyncio
import errno
import random
import socket
import termios
import time
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from spinstop.drivers.driver import Experiment, InstrumentError
from spinstop.drivers.wire import messages as wire
from spinstop.drivers.wire.sender import Acquisition, Sender
from spinstop.processing.types import SettingError
from spinstop.simulator.senders import spinstop_sender as one_file
from support.instruments import (
    Cutter,
    background,
    driver_for,
    host_and_port,
    null_modem,
    order,
    read,
    until,
)
from support.ports import free_port

FID = Acquisition(shape=(64,), dwell_s=1e-4, spectrometer_mhz=2.15, phase_cycle=4)
SECRET = "sixteen letters!"


def transient(number):
    return np.random.default_rng(number).normal(size=128).view(complex)


def assert_complete(transients, count):
    assert len(transients) == count
    assert np.array_equal(transients, [transient(number) for number in range(count)])


@pytest.fixture(params=["installed", "one file"])
def new_sender(request):
    """Makes a sender of either kind, which must behave alike."""

    def make(address="tcp://127.0.0.1:0", acquisition=FID, **options):
        if request.param == "installed":
            return Sender(address, acquisition, **options)
        if address.startswith("zmq"):
            pytest.skip("ZeroMQ is not in the standard library")
        return one_file.Sender(address, one_file.Acquisition(**acquisition.model_dump()), **options)

    return make


@pytest.fixture
def script(new_sender):
    return partial(_script, new_sender)


@contextmanager
def _script(new_sender, address="tcp://127.0.0.1:0", fail_at=None, pace_s=0.002, abandon_s=30, **options):
    """A lab's script in a thread. `sent` counts its scans, and `ended` its runs."""
    sender = new_sender(address, abandon_s=abandon_s, **options)
    state = SimpleNamespace(sent=0, ended=0, run=None, address=sender.address)

    def loop(_):
        with suppress(ZeroDivisionError), ExitStack() as stack:
            if fail_at:
                stack.enter_context(sender)
            for run in sender.runs():
                state.run = run
                for _ in run:
                    time.sleep(pace_s)
                    run.send(transient(state.sent) if state.sent != fail_at else 1 / 0)
                    state.sent += 1
                state.ended += 1

    with background(loop), ExitStack() as stack:
        if not fail_at:
            stack.enter_context(sender)
        yield state


@pytest.mark.parametrize("link", ["tcp", "tcp, daemon listens", "zmq", "zmq, daemon listens", "serial"])
async def test_a_run_arrives_whole_and_stops_with_a_phase_cycle(script, link):
    calls = "listens" in link
    with ExitStack() as stack:
        address = f"{link[:3]}://127.0.0.1:{free_port() if calls else 0}"
        ports = stack.enter_context(null_modem()) if link == "serial" else (address, None)
        lab = stack.enter_context(script(ports[0], listen=not calls, secret=SECRET))
        async with driver_for(ports[1] or lab.address, listen=calls, secret=SECRET) as driver:
            assert await driver.start(order()) == FID
            transients = await read(driver, 9)
            await driver.stop()
            await read(driver, into=transients)
            assert (await driver.status()).detail.endswith("idle")
    assert_complete(transients, lab.sent)
    assert (lab.sent % 4, lab.ended) == (0, 1)


@pytest.mark.parametrize("calls", [False, True], ids=["sender listens", "daemon listens"])
async def test_a_hundred_cuts_lose_and_double_nothing(script, calls):
    near = f"tcp://127.0.0.1:{free_port()}"
    with (
        Cutter(near, cuts=100, within=6000) as cutter,
        script(cutter.address if calls else near, listen=not calls, secret=SECRET, pace_s=0.01) as lab,
    ):
        async with driver_for(near if calls else cutter.address, listen=calls, secret=SECRET) as driver:
            await driver.start(order())
            transients = []
            while cutter.cuts_left:
                transients += await driver.read()
            await driver.stop()
            await read(driver, into=transients)
    assert_complete(transients, lab.sent)


async def test_a_noisy_serial_line_loses_nothing(script):
    chance, damaged = random.Random(1), []

    def spoil(data):
        if len(data) < 500 or len(damaged) == 12 or chance.random() < 0.5:
            return data
        damaged.append(at := chance.randrange(len(data) - 8))
        return data[:at] + chance.randbytes(chance.randrange(8)) + data[at + 3 :]

    with null_modem(spoil) as (first, second), script(first) as lab:
        async with driver_for(second) as driver:
            await driver.start(order())
            transients = []
            while len(damaged) < 12:
                transients += await driver.read()
            await driver.stop()
            await read(driver, into=transients)
    assert_complete(transients, lab.sent)


async def test_a_new_daemon_resumes_with_what_the_old_one_had_not_stored(script):
    with script(abandon_s=2) as lab:
        async with driver_for(lab.address) as driver:
            await driver.start(order())
            stored = await read(driver, 5)
        await until(lambda: lab.ended)
        abandoned = lab.sent
        async with driver_for(lab.address) as driver:
            await driver.start(order(most=abandoned + 4, delivered=len(stored)))
            await read(driver, into=stored)
    assert_complete(stored, abandoned + 4)


async def test_a_script_that_raises_fails_the_run_and_keeps_its_scans(script):
    transients = []
    with script(fail_at=6) as lab:
        async with driver_for(lab.address) as driver:
            await driver.start(order())
            with pytest.raises(InstrumentError, match="ZeroDivisionError"):
                await read(driver, into=transients)
            await driver.stop()
    assert_complete(transients, 6)


async def test_a_script_that_hangs_fails_the_run(new_sender):
    with new_sender() as sender:
        async with driver_for(sender.address, scan_timeout_s=0.2) as driver:
            await driver.start(order())
            run = next(sender.runs())
            with pytest.raises(InstrumentError, match=r"no transient for 0\.2 s"):
                await driver.read()
            with pytest.raises(ValueError, match=r"complex with shape \(64,\), not float64"):
                run.send(np.zeros(64))
            await driver.stop()
            assert (list(run), await driver.read()) == ([], [])


async def test_only_declared_settings_reach_the_script(script):
    with script(parameters={"gain": (0, 30)}) as lab:
        async with driver_for(lab.address, conjugate=True) as driver:
            for request, field in [
                ({"parameters": {"gain": 31}}, "parameters.gain"),
                ({"parameters": {"power": 1}}, "parameters.power"),
                ({"repetition_s": 1}, "repetition_s"),
                ({"kind": "cpmg"}, "kind"),
            ]:
                with pytest.raises(SettingError) as refusal:
                    await driver.plan(Experiment(**request))
                assert refusal.value.field == field
            await driver.start(order(most=4, parameters={"gain": 12}, sample="Müller 7"))
            assert_complete(np.conj(await read(driver)), 4)
    assert (lab.run.id, lab.run.sample, lab.run.parameters) == ("abc123", "Müller 7", {"gain": 12})


async def test_a_second_daemon_is_turned_away(script):
    with script() as lab:
        async with driver_for(lab.address) as first, driver_for(lab.address) as second:
            await first.start(order())
            with pytest.raises(InstrumentError, match="another daemon"):
                await second.plan(Experiment())
            assert await first.plan(Experiment()) == FID
            await first.stop()
            transients = await read(first)
    assert_complete(transients, lab.sent)


@pytest.mark.parametrize(
    ("theirs", "ours", "cause"),
    [(SECRET, SECRET.upper(), "not the same"), (SECRET, None, "needs a shared"), (None, SECRET, "has none")],
)
async def test_secrets_must_match(script, theirs, ours, cause):
    with script(secret=theirs) as lab:
        async with driver_for(lab.address, secret=ours) as driver:
            with pytest.raises(InstrumentError, match=cause):
                await driver.plan(Experiment())


@pytest.mark.parametrize(("secret", "prefix"), [(SECRET, b""), (None, b"POST / HTTP/1.1\r\n\r\n")])
def test_nothing_starts_without_the_secret_or_from_a_web_page(script, secret, prefix):
    messages = [wire.Hello(version=1, nonce="n"), wire.Start(run="1", attempt="1")]
    with script(secret=secret) as lab, socket.create_connection(host_and_port(lab.address)) as link:
        link.sendall(prefix + b"".join(wire.pack(each, n).encode() for n, each in enumerate(messages)))
        answer = b""
        while b'"code":"secret"' not in answer and (more := link.recv(4096)):
            answer += more
    assert (b'"state"' in answer, lab.sent) == (False, 0)


def test_listening_off_loopback_needs_a_secret(new_sender):
    with pytest.raises(ValueError, match="needs a shared secret"):
        new_sender("tcp://0.0.0.0:0")
    with pytest.raises(ValueError, match="at least 16"):
        new_sender(secret="short")


async def test_an_absent_instrument_is_named_and_found_when_it_comes(script):
    address = f"tcp://127.0.0.1:{free_port()}"
    async with driver_for(address, timeout_s=2) as driver:
        with pytest.raises(InstrumentError, match=f"{address} cannot be reached: Connection refused"):
            await driver.plan(Experiment())
        with script(address):
            while not (await driver.status()).connected:
                await asyncio.sleep(0.05)


@pytest.mark.parametrize("scheme", ["tcp", "zmq"])
async def test_a_script_may_exit_with_its_run(new_sender, scheme):
    def once(_):
        with sender:
            run = next(sender.runs())
            for number in range(5):
                run.send(transient(number))

    sender = new_sender(f"{scheme}://127.0.0.1:0")
    async with driver_for(sender.address) as driver:
        with background(once):
            await driver.start(order())
            assert_complete(await read(driver), 5)
        await driver.stop()


async def test_a_serial_port_that_fails_as_it_is_opened_is_tried_again(script, monkeypatch):
    """As when a USB adapter is pulled out just then. pyserial passes on an error that is no OSError."""

    def unplugged(*_):
        raise termios.error(errno.EIO, "Input/output error")

    with null_modem() as (near, far), script(near):
        async with driver_for(far) as driver:
            with monkeypatch.context() as patch:
                patch.setattr(termios, "tcflush", unplugged)
                async with asyncio.timeout(60):
                    while not (await driver.status()).detail.endswith("reached: Input/output error"):
                        await asyncio.sleep(0.05)
            while not (await driver.status()).connected:
                await asyncio.sleep(0.05)


async def test_a_new_daemon_rejoins_a_run_under_way_and_never_starts_one(script):
    with script() as lab:
        async with driver_for(lab.address) as driver:
            assert await driver.rejoin(order()) is None
            await driver.start(order())
            stored = await read(driver, 5)
        async with driver_for(lab.address) as driver:
            assert await driver.rejoin(order().model_copy(update={"run_id": "abc"})) is None
            assert (await driver.rejoin(order(delivered=len(stored))), driver.busy) == (FID, True)
            await read(driver, lab.sent + 5, into=stored)
            await driver.stop()
            await until(lambda: lab.ended)
        async with driver_for(lab.address) as driver:
            assert (await driver.rejoin(order(delivered=len(stored))), driver.busy) == (FID, False)
            await read(driver, into=stored)
    assert_complete(stored, lab.sent)
    assert lab.ended == 1


async def test_the_carrier_moves_between_cycles_and_within_both_ranges_across_cuts(new_sender):
    """The line stays at +300 Hz in the run's frame, wherever the carrier is."""
    acquisition = FID.model_copy(update={"dead_time_s": 3e-4, "bandwidth_hz": 2000.0})
    time_s, carriers_mhz = 3e-4 + 1e-4 * np.arange(64), []
    sender = new_sender(acquisition=acquisition, retune=carriers_mhz.append, retune_range_hz=900)

    def loop(_):
        run = next(sender.runs())
        for _ in run:
            time.sleep(0.005)
            run.send(np.exp(-2j * np.pi * (300 - 1e6 * (carriers_mhz[-1] - 2.15)) * time_s))

    transients, offsets_hz = [], []
    with background(loop), sender, Cutter(sender.address, cuts=10, within=6000) as cutter:
        async with driver_for(cutter.address, retune_range_hz=5000, conjugate=True) as driver:
            begun = await driver.start(order().model_copy(update={"carrier_offset_hz": 50}))
            for asked_hz, expected_hz in [(50, 50), (-420.5, -420.5), (0, 0), (4000, 900)]:
                driver.retune(asked_hz)
                while offsets_hz[-1:] != [expected_hz] or (asked_hz == 4000 and cutter.cuts_left):
                    transients += await driver.read()
                    offsets_hz += driver.carrier_offsets_hz()
            await driver.stop()
            await read(driver)
    assert (begun.retune_range_hz, begun.bandwidth_hz, offsets_hz[0]) == (900, 2000, 50)
    assert set(np.flatnonzero(np.diff(offsets_hz)) % 4) == {3}
    assert np.allclose(transients, np.exp(2j * np.pi * 300 * time_s))


async def test_the_carrier_stays_unless_the_operator_gives_a_range(script):
    carriers_mhz = []
    with script(retune=carriers_mhz.append, retune_range_hz=900) as lab:
        async with driver_for(lab.address) as driver:
            assert await driver.start(order(most=40).model_copy(update={"carrier_offset_hz": 50})) == FID
            driver.retune(500)
            assert_complete(await read(driver), 40)
    assert carriers_mhz == [2.15]


def test_a_daemon_of_the_first_release_is_told_no_bandwidth(new_sender):
    messages = [wire.Hello(version=1, nonce="n"), wire.Configure()]
    sender = new_sender(acquisition=FID.model_copy(update={"bandwidth_hz": 2000.0}))
    with sender, socket.create_connection(host_and_port(sender.address)) as link:
        link.sendall(b"".join(wire.pack(each, n).encode() for n, each in enumerate(messages)))
        answer = b""
        while b"dwell_s" not in answer or not answer.endswith(b"}"):
            answer += link.recv(4096)
    assert b"bandwidth" not in answer
