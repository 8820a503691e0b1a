"""The daemon, its worker and store, and what people touch."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spinstop.service.client.client import Client, ClientError

__all__ = ["Client", "ClientError"]


def __getattr__(name: str) -> Any:
    """Imports the client on first use, so that the worker and the commands do not load it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from spinstop.service.client import client

    return getattr(client, name)
