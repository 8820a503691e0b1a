"""The bridge on the Prospa PC: the spool folder on one side, the wire protocol on the other."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Self

from pydantic import Field, field_validator, model_validator

from spinstop.drivers.driver import InstrumentError
from spinstop.drivers.kea2.attempt import SpoolAttempt
from spinstop.drivers.kea2.copydata import ProspaWindow
from spinstop.drivers.kea2.macro import Send, literal
from spinstop.drivers.kea2.remote import Remote
from spinstop.drivers.kea2.spool import Spool
from spinstop.drivers.wire import messages as wire
from spinstop.drivers.wire.address import Address, check_secret
from spinstop.drivers.wire.config import read_secret
from spinstop.drivers.wire.server import InstrumentServer
from spinstop.processing import Acquisition
from spinstop.processing.types import Model, SettingError

_LINGER_S = 5.0


class BridgeConfig(Model):
    spool: Path
    """The folder in the relay line. Keep its path to ASCII letters, digits, spaces and `_ . -`."""
    listen: str = "tcp://127.0.0.1:7420"
    """Where the daemon calls. For a daemon on another PC, tcp://0.0.0.0:7420."""
    secret_file: Path | None = None
    """A file that holds the shared secret. It is needed off loopback."""
    abandon_s: float = Field(default=300, ge=2)
    """The console is stopped when the daemon has not been heard for this long."""
    patience_s: float = Field(default=20, ge=0)
    """A scan may take three repetition times and this much more."""
    remote: Remote | None = None
    """The experiments and limits of remote starts. Without it, the operator presses Run in Prospa."""

    @field_validator("listen")
    @classmethod
    def _known_address(cls, address: str) -> str:
        return str(Address.parse(address))

    @model_validator(mode="after")
    def _spool_fits_a_command(self) -> Self:
        if self.remote:
            literal(self.spool.absolute())
        return self


class _Armed:
    """The operator presses Run, and the parameters come from Prospa."""

    name = "Kea2 bridge (armed)"
    retune_range_hz = 0.0
    parameters: tuple[str, ...] = ()

    def __init__(self, spool: Spool, patience_s: float) -> None:
        self._spool, self._patience_s = spool, patience_s

    def check(self, request: wire.Configure) -> None:
        if request.kind not in (None, "fid", "cpmg"):
            raise SettingError("kind", f"a Kea2 runs fid and cpmg, not {request.kind}")
        if request.parameters or request.repetition_s is not None:
            field = "parameters" if request.parameters else "repetition_s"
            raise SettingError(field, "this Kea2 is started by its operator: set that in Prospa")

    def begin(self, start: wire.Start) -> SpoolAttempt:
        self.check(start)
        attempt = SpoolAttempt(self._spool, start, self._patience_s)
        if attempt.state == "waiting":
            attempt.arm()
        return attempt


class _Remote:
    """The bridge has KeaExpert load and run the experiment."""

    name = "Kea2 bridge (remote)"
    retune_range_hz = 0.0

    def __init__(self, spool: Spool, patience_s: float, remote: Remote, send: Send) -> None:
        self.parameters = remote.names
        self._spool, self._patience_s, self._remote, self._send = spool, patience_s, remote, send

    def check(self, request: wire.Configure) -> Acquisition:
        return self._remote.launch(request).acquisition

    def begin(self, start: wire.Start) -> SpoolAttempt:
        launch = self._remote.launch(start)
        attempt = SpoolAttempt(self._spool, start, self._patience_s)
        if attempt.state == "waiting":
            attempt.launch(launch, self._send)
        return attempt


@contextmanager
def run_bridge(config: BridgeConfig, send: Send | None = None) -> Iterator[str]:
    """Serves from background threads, and yields its address. Leaving the block stops the console.

    `send` stands in for WM_COPYDATA. Raises InstrumentError or OSError.
    """
    try:
        secret = read_secret(config.secret_file) if config.secret_file else None
        check_secret(Address.parse(config.listen), True, secret)
    except ValueError as error:
        raise InstrumentError(f"{error} (--secret-file)") from None
    with closing(Spool(config.spool)) as spool:
        console = (
            _Remote(spool, config.patience_s, config.remote, send or ProspaWindow())
            if config.remote
            else _Armed(spool, config.patience_s)
        )
        server = InstrumentServer(
            console, config.listen, listen=True, secret=secret, abandon_s=config.abandon_s
        )
        try:
            yield server.address
        finally:
            server.close(_LINGER_S)
