"""`spinstop serve`, `worker` and `keygen`."""

from pathlib import Path
from typing import Annotated

import typer

from spinstop.service.cli.errors import CommandError
from spinstop.service.daemon.logs import LogFormat, configure_logs
from spinstop.service.startup import long_lived_imports

_LOG_FORMAT = typer.Option(
    metavar="text|json", help="How the log on standard error is written.  [default: text]", show_default=False
)


def serve(
    port: Annotated[
        int | None, typer.Option(metavar="N", help="0 picks a free port.  [default: 8765]")
    ] = None,
    data: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder of the store.")] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Instruments and settings, in TOML.")
    ] = None,
    host: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="Any address but loopback needs SPINSTOP_TOKEN.  [default: 127.0.0.1]"
        ),
    ] = None,
    log_format: Annotated[LogFormat | None, _LOG_FORMAT] = None,
) -> None:
    """Start the daemon, its worker and the dashboard. The instrument `simulator` is built in."""
    with long_lived_imports():
        from threadpoolctl import threadpool_limits

        from spinstop.service.daemon.config import load_config
        from spinstop.service.daemon.daemon import run_daemon

    settings = load_config(config, port=port, data=data, host=host, log_format=log_format)
    configure_logs(settings.log_format)
    threadpool_limits(1)
    run_daemon(settings)


def worker(
    address: Annotated[str, typer.Argument(help="The daemon's `listen` address, as tcp://HOST:PORT.")],
    keys: Annotated[Path, typer.Option(metavar="DIR", help="Holds worker.key_secret and daemon.key.")],
    log_format: Annotated[LogFormat | None, _LOG_FORMAT] = None,
) -> None:
    """Analyse for a daemon on another host, over an encrypted link. It waits while the daemon is away."""
    import zmq

    from spinstop.service.worker.keys import worker_keys
    from spinstop.service.worker.process import Worker

    try:
        remote = Worker(address, keys=worker_keys(keys))
    except zmq.ZMQError as error:
        raise CommandError(f"{address!r} is no address: write it as tcp://HOST:PORT") from error
    configure_logs(log_format or "text")
    remote.serve()


def keygen(folder: Annotated[Path, typer.Argument(help="Where to write the four key files.")]) -> None:
    """Make the CURVE keys for a worker on another host."""
    from spinstop.service.worker.keys import create_keys

    create_keys(folder)
    print(f"Wrote the keys to {folder}. Copy worker.key_secret and daemon.key to the worker's host.")
