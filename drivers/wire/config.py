"""The keys that every linked instrument has in the operator's configuration."""

from pathlib import Path
from typing import Self

from pydantic import Field, SecretStr, field_validator, model_validator

from spinstop.drivers.formats.text import read_text
from spinstop.drivers.wire.address import Address, check_secret
from spinstop.drivers.wire.links import Endpoint
from spinstop.processing import Acquisition
from spinstop.processing.types import Model

_UNKNOWN_PACE_S = 600.0
"""How long a transient may take on an instrument that does not state its repetition time."""


def read_secret(path: Path) -> str:
    return read_text(path).strip()


class LinkConfig(Model):
    address: str
    """tcp://HOST:PORT, zmq://HOST:PORT or serial:DEVICE."""
    listen: bool = False
    """Wait at this address for the instrument to call."""
    baud: int = Field(default=115_200, ge=300, le=100_000_000)
    """The speed of a serial link."""
    secret: SecretStr | None = None
    """Shared with the instrument, and at least 16 characters long. It is needed off loopback."""
    secret_file: Path | None = None
    """A file that holds the secret, in its place."""
    conjugate: bool = False
    """Mirror the spectrum, where the instrument's sign is the other one."""
    retune_range_hz: float = Field(default=0.0, ge=0, le=1e7)
    """How far the carrier may be moved, either way, to follow a drifting line. 0 never moves it."""
    timeout_s: float = Field(default=30, ge=2, le=86_400)
    """How long the link may be down or silent before the run fails."""
    scan_timeout_s: float | None = Field(default=None, gt=0)
    """How long a transient may take. By default three repetition times and `timeout_s`."""

    @field_validator("address")
    @classmethod
    def _known_address(cls, address: str) -> str:
        return str(Address.parse(address))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.secret is not None and self.secret_file is not None:
            raise ValueError("give secret or secret_file, not both")
        self.check_access()
        return self

    def check_access(self) -> None:
        if self.secret_file is None:
            self.shared_secret()

    def shared_secret(self) -> str | None:
        """The secret, from the table or its file. Raises OSError or ValueError if it is unfit."""
        secret = None if self.secret is None else self.secret.get_secret_value()
        if self.secret_file is not None:
            secret = read_secret(self.secret_file)
        check_secret(Address.parse(self.address), self.listen, secret)
        return secret

    def endpoint(self, zmq_pattern: str = "dealer") -> Endpoint:
        return Endpoint(Address.parse(self.address), self.listen, self.baud, zmq_pattern)

    def scan_limit_s(self, acquisition: Acquisition | None) -> float:
        """How long the daemon waits for one transient."""
        if self.scan_timeout_s is not None:
            return self.scan_timeout_s
        if acquisition is None or acquisition.repetition_s is None:
            return _UNKNOWN_PACE_S
        return 3 * acquisition.repetition_s + self.timeout_s
