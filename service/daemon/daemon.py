"""Puts the daemon together, serves it, and takes it apart."""

import asyncio
import logging
import signal
import socket
import sys
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from math import inf
from threading import Thread

import uvicorn

from spinstop.drivers.driver import Driver
from spinstop.service.controller.controller import Controller
from spinstop.service.controller.services import Services
from spinstop.service.daemon.config import Config, create_drivers
from spinstop.service.daemon.config_file import ConfigError
from spinstop.service.daemon.disk import DiskWatch
from spinstop.service.daemon.feed import Feed
from spinstop.service.daemon.logs import write_unbuffered
from spinstop.service.daemon.sockets import Sockets
from spinstop.service.daemon.webhook import Webhook
from spinstop.service.startup import long_lived_imports
from spinstop.service.store.store import Store
from spinstop.service.worker.pool import WorkerPool

log = logging.getLogger(__name__)

_ENDING_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_FIRST_WORKER_S = 5.0


@asynccontextmanager
async def open_controller(
    config: Config, drivers: Mapping[str, Driver], check_port: Callable[[], None] = lambda: None
) -> AsyncIterator[Controller]:
    """The whole daemon but for HTTP. Every part is closed, even if closing another fails.

    `check_port` is called before any instrument is touched, so that a daemon which cannot serve disturbs no
    run.
    """
    async with AsyncExitStack() as parts:
        store = Store(config.data, private=config.token is not None)
        parts.callback(store.close)
        check_port()
        sockets = Sockets()
        parts.callback(sockets.close)
        feed = Feed(config, sockets)
        worker = WorkerPool(config, sockets)
        parts.push_async_callback(worker.close)
        webhook = Webhook(config)
        parts.callback(webhook.close)
        services = Services(store, worker, feed, webhook, config)
        parts.callback(services.writer.shutdown)
        kinds = {name: config.instruments.get(name, {}).get("driver", name) for name in drivers}
        controller = Controller(drivers, kinds, services)
        parts.push_async_callback(controller.close)
        _add_gauges(controller)
        await controller.recover()
        parts.callback(asyncio.create_task(DiskWatch(controller).watch()).cancel)
        yield controller


def _add_gauges(controller: Controller) -> None:
    services, runs = controller.services, controller.active_runs
    gauge = services.metrics.gauge
    gauge("active_runs", "Runs that have not ended.", lambda: len(runs()))
    disk = DiskWatch(controller).health
    gauge(
        "queued_runs",
        "Runs that wait for an instrument.",
        lambda: sum(len(q.runs) for q in controller.queues.values()),
    )
    gauge("disk_free_bytes", "Free space on the store's disk.", lambda: disk().free_bytes)
    gauge("disk_lasts_seconds", "How long that lasts at the present rate.", lambda: disk().lasts_s or inf)
    gauge("viewers", "Open WebSockets.", lambda: services.viewers.count)
    gauge("worker_up", "1 while a worker is connected.", lambda: services.worker.connected)
    gauge("worker_restarts", "Workers that were lost or replaced.", lambda: services.worker.restarts)
    gauge(
        "worker_behind", "Transients that wait for a late worker.", lambda: sum(run.behind for run in runs())
    )


def run_daemon(config: Config) -> None:
    """Serves until a signal asks it to end."""
    drivers = create_drivers(config)
    sys.setswitchinterval(0.001)  # A thread that draws a report must not hold up a stop.
    # pyzmq needs a selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.get_loop().set_default_executor(ThreadPoolExecutor(8 + 3 * len(drivers)))
        runner.run(_serve(config, drivers))


async def _serve(config: Config, drivers: Mapping[str, Driver]) -> None:
    async with open_controller(config, drivers, lambda: _listen(config).close()) as controller:
        server = await asyncio.to_thread(_Server, config, controller)
        await controller.services.worker.started(_FIRST_WORKER_S)
        with _listen(config) as listener:
            await server.serve([listener])


def _listen(config: Config) -> socket.socket:
    host = config.host.strip("[]")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, config.port), family=family)
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise ConfigError(f"cannot listen on {config.host}, port {config.port}: {cause}") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class _Server(uvicorn.Server):
    def __init__(self, config: Config, controller: Controller) -> None:
        with long_lived_imports():
            from spinstop.service.api.app import create_app  # Slow to import, so the worker starts meanwhile.

            app = create_app(config, controller)
        settings = uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            lifespan="off",
            server_header=False,
            ws_max_size=4096,
            ws_per_message_deflate=False,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=3,
        )
        super().__init__(settings)
        self._controller = controller

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The handlers stay, so that a second signal cannot cut the clean-up short."""
        for name in _ENDING_SIGNALS:
            number = getattr(signal, name, None)
            if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
                signal.signal(number, lambda *_: setattr(self, "should_exit", True))
        yield

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        assert sockets
        host, port = sockets[0].getsockname()[:2]
        line = f"spinstop is listening on http://{f'[{host}]' if ':' in host else host}:{port}\n"
        Thread(target=write_unbuffered, args=(sys.stdout, line), daemon=True).start()
        services = self._controller.services
        log.info(
            "The daemon is ready",
            extra={"store": services.store.database.path, "feed": services.feed.address},
        )

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Instruments come first, and viewers hear of it before they are cut off."""
        log.info("The daemon is shutting down")
        await self._controller.close()
        await asyncio.sleep(0.1)
        await super().shutdown(sockets)
