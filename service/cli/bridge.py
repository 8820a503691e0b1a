"""`spinstop kea-bridge`."""

import signal
import time
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from spinstop.drivers.kea2 import macro
from spinstop.drivers.kea2.bridge import BridgeConfig, run_bridge
from spinstop.drivers.kea2.experiment import find_experiment
from spinstop.drivers.kea2.window_close import when_window_closes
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
        typer.Option(
            metavar="DIR", help="Your experiment's folder: put spinstop.mac there, check its loop, and exit."
        ),
    ] = None,
) -> None:
    """Serve a Kea2 from the PC that runs Prospa. The protocol is spinstop's own, not Magritek's."""
    settings = load_bridge_config(
        config, spool=spool, listen=listen, secret_file=secret_file, abandon_s=abandon_s
    )
    if write_macro:
        _install(write_macro, settings)
        return
    configure_logs("text")
    signals: list[int] = []
    for name in filter(vars(signal).__contains__, _ENDING_SIGNALS):
        signal.signal(getattr(signal, name), lambda number, _: signals.append(number))
    with when_window_closes(lambda: signals.append(0)), run_bridge(settings) as address:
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


def _install(folder: Path, settings: BridgeConfig) -> None:
    """Writes the macro where Prospa finds it, and says what the experiment's loop still needs."""
    spool = settings.spool.absolute()
    try:
        line = macro.relay_line(spool)
    except ValueError as error:
        raise CommandError(f"choose another spool folder: {error}") from None
    spool.mkdir(parents=True, exist_ok=True)
    print(f"Wrote {macro.write_macro(folder)}.")
    if (experiment := find_experiment(folder)) is None:
        print("That folder holds no experiment, and KeaExpert may not search it. Name the folder of your")
        print(f"own copy of an experiment instead. In KeaExpert its scan loop needs this line:\n\n    {line}")
        return
    if settings.remote:
        print(f"Wrote {macro.write_macro(folder.absolute().parent)}, where remote starts look for it.")
    if problems := experiment.problems(spool):
        print(*(f"To do: {problem}." for problem in problems), experiment.instructions(spool), sep="\n")
    else:
        print(f"The scan loop of {experiment.name} is ready.")
