"""`spinstop kea-bridge`."""

import signal
import time
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from spinstop.drivers.kea2 import macro
from spinstop.drivers.kea2.bridge import BridgeConfig, run_bridge
from spinstop.service.cli.errors import CommandError
from spinstop.service.daemon.config_file import explain, read_toml
from spinstop.service.daemon.logs import configure_logs

LISTENING = "spinstop kea-bridge is listening on "

_ENDING_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


def kea_bridge(
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="These settings and those of remote starts, in TOML.")
    ] = None,
    spool: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder through which Prospa passes scans.")
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Where the daemon calls.  [default: tcp://127.0.0.1:7420]"),
    ] = None,
    secret_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Holds the shared secret. Needed off loopback.")
    ] = None,
    abandon_s: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="Stop the console if the daemon is away so long.  [default: 300]"
        ),
    ] = None,
    write_macro: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Put spinstop.mac there, show the line that calls it, and exit."),
    ] = None,
) -> None:
    """Serve a Kea2 from the PC that runs Prospa. The protocol is spinstop's own, not Magritek's."""
    settings = load_bridge_config(
        config, spool=spool, listen=listen, secret_file=secret_file, abandon_s=abandon_s
    )
    if write_macro:
        _install(write_macro, settings.spool.absolute())
        return
    configure_logs("text")
    signals: list[int] = []
    for name in filter(vars(signal).__contains__, _ENDING_SIGNALS):
        signal.signal(getattr(signal, name), lambda number, _: signals.append(number))
    with run_bridge(settings) as address:
        print(f"{LISTENING}{address}", flush=True)
        while not signals:
            time.sleep(0.1)  # On Windows no signal ends a wait for a lock.


def load_bridge_config(path: Path | None, **flags: Any) -> BridgeConfig:
    """Flags that are None were not given."""
    settings = read_toml(path, BridgeConfig) if path else {}
    settings |= {name: value for name, value in flags.items() if value is not None}
    if "spool" not in settings:
        raise CommandError("name the spool folder, with --spool DIR or in the file of --config")
    try:
        return BridgeConfig.model_validate(settings)
    except ValidationError as error:
        raise CommandError(f"{path}: {explain(error)}" if path else explain(error)) from None


def _install(folder: Path, spool: Path) -> None:
    try:
        line = macro.relay_line(spool)
    except ValueError as error:
        raise CommandError(f"choose another spool folder: {error}") from None
    spool.mkdir(parents=True, exist_ok=True)
    print(f"Wrote {macro.write_macro(folder)}. Its folder must be on Prospa's macro search path.")
    print(f"In your copy of the experiment, add this line just after `data` has been read:\n\n    {line}")
