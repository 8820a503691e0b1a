"""Where a link goes, and the rule for when it needs a secret."""

from dataclasses import dataclass
from ipaddress import ip_address
from urllib.parse import urlsplit

from spinstop.drivers.wire.messages import MIN_SECRET


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    """For a serial link, the device."""
    port: int = 0

    @classmethod
    def parse(cls, text: str) -> "Address":
        text = text.strip()
        if text.startswith("serial:") and (device := text.removeprefix("serial:").removeprefix("//")):
            return cls("serial", device)
        try:
            url = urlsplit(text)
            if url.scheme in ("tcp", "zmq") and url.hostname and url.port is not None:
                url.hostname.encode("idna")
                return cls(url.scheme, url.hostname, url.port)
        except ValueError:
            pass
        raise ValueError(f"an address is tcp://HOST:PORT, zmq://HOST:PORT or serial:DEVICE, not {text!r}")

    @property
    def authority(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def local(self) -> bool:
        """Whether only this computer can reach it."""
        try:
            return self.scheme == "serial" or self.host == "localhost" or ip_address(self.host).is_loopback
        except ValueError:
            return False

    def __str__(self) -> str:
        return f"serial:{self.host}" if self.scheme == "serial" else f"{self.scheme}://{self.authority}"


def check_secret(address: Address, listen: bool, secret: str | None) -> None:
    """Raises ValueError if the secret is too short, or is missing where other computers could call."""
    if secret is None and listen and not address.local:
        raise ValueError(f"other computers can reach {address}, so listening there needs a shared secret")
    if secret is not None and len(secret) < MIN_SECRET:
        raise ValueError(f"the shared secret needs at least {MIN_SECRET} characters")
