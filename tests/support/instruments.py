"""Stand-ins as processes, a link that can be cut, and a few steps of a run."""

import asyncio
import json
import os
import random
import select
import signal
import socket
import subprocess
import sys
import threading
import tty
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress

from spinstop.drivers.driver import Experiment, Order
from spinstop.drivers.registry import create_driver


class Program:
    """A Python process that is killed when the block ends. `first` is its first line of output."""

    def __init__(self, *arguments):
        command = [sys.executable, *map(str, arguments)]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self.first = self.process.stdout.readline()
        assert self.first, f"{command} did not start"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.process.stdout.close()

    @property
    def address(self):
        return json.loads(self.first)["address"] if self.first.startswith("{") else self.first.split()[-1]

    def scans(self):
        """Waits until a stand-in's console has stopped, and gives the number of scans that it ran."""
        return json.loads(self.process.stdout.readline())["scans"]

    def kill(self):
        self.process.kill()
        self.process.wait()

    @contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)


def bridge(spool, *flags, listen="tcp://127.0.0.1:0"):
    return Program("-m", "spinstop.service", "kea-bridge", "--spool", spool, "--listen", listen, *flags)


def prospa(spool, *flags):
    return Program("-m", "spinstop.simulator.standins.prospa", spool, "--seed=1", *flags)


def console(*flags):
    return Program("-m", "spinstop.simulator.standins.stream", "--seed=1", *flags)


def host_and_port(address):
    host, port = address.partition("://")[2].split(":")
    return host, int(port)


@contextmanager
def background(job):
    """Runs `job(done)` in a thread, and sets the event `done` when the block ends."""
    done = threading.Event()
    thread = threading.Thread(target=job, args=[done], daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(60)


class Cutter:
    """A relay on loopback. It cuts its next `cuts_left` connections after a random number of bytes."""

    def __init__(self, target, cuts=0, within=12_000):
        self.cuts_left, self.blocked = cuts, False
        self._target, self._within, self._random = host_and_port(target), within, random.Random(4)
        self._server = socket.create_server(("127.0.0.1", 0))
        self._server.settimeout(0.05)
        self.address = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        self._stack = ExitStack()

    def __enter__(self):
        self._stack.enter_context(self._server)
        self._stack.enter_context(background(self._serve))
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _serve(self, done):
        while not done.is_set():
            with (
                suppress(OSError),
                self._server.accept()[0] as near,
                socket.create_connection(self._target) as far,
            ):
                self._relay({near: far, far: near}, done)

    def _relay(self, other, done):
        allowed = self._random.randrange(self._within)
        for end in other:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while not (done.is_set() or self.blocked):
            for end in select.select(list(other), [], [], 0.05)[0]:
                if not (data := end.recv(1 << 16)):
                    return
                if self.cuts_left and len(data) > allowed:
                    other[end].sendall(data[:allowed])
                    self.cuts_left -= 1
                    return
                other[end].sendall(data)
                allowed -= len(data) if self.cuts_left else 0


@contextmanager
def terminal():
    """A pseudo-terminal: the descriptor of its far end, and its address."""
    far, near = os.openpty()
    tty.setraw(near)
    try:
        yield far, f"serial:{os.ttyname(near)}"
    finally:
        os.close(far)
        os.close(near)


@contextmanager
def null_modem(spoil=lambda data: data):
    """The addresses of two joined serial ports. `spoil` acts on what goes from the first to the second."""
    with terminal() as (one, first), terminal() as (two, second):
        pending = {one: b"", two: b""}

        def relay(done):
            while not done.is_set():
                full = [end for end in pending if pending[end]]
                readable, writable, _ = select.select(list(pending), full, [], 0.05)
                for end in readable:
                    data = os.read(end, 4096)
                    pending[one + two - end] += spoil(data) if end == one else data
                for end in writable:
                    with suppress(BlockingIOError):
                        pending[end] = pending[end][os.write(end, pending[end]) :]

        os.set_blocking(one, False)
        os.set_blocking(two, False)
        with background(relay):
            yield first, second


@asynccontextmanager
async def driver_for(address, driver="stream", **table):
    built = create_driver({"driver": driver, "address": address, **table})
    try:
        yield built
    finally:
        await built.close()


def order(most=None, delivered=0, **experiment):
    return Order(
        run_id="abc123", experiment=Experiment(**experiment), max_transients=most, delivered=delivered
    )


async def read(driver, at_least=None, into=None):
    """Reads to the end of the run, or until there are enough."""
    transients = [] if into is None else into
    while (at_least is None or len(transients) < at_least) and (batch := await driver.read()):
        transients += batch
    return transients


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.01)
