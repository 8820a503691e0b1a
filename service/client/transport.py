"""HTTP to a daemon. It imports none of the records, so a command that needs only this starts quickly."""

import ipaddress
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self
from urllib.parse import quote

import httpx

from spinstop.service.client.errors import ClientError, name_fields

DEFAULT_PORT = 8765


class Transport:
    """Finds the daemon, shows the token, and turns every refusal into `ClientError`."""

    def __init__(self, url: str | None = None, token: str | None = None, *, timeout_s: float = 30.0) -> None:
        address = _address(url or os.environ.get("SPINSTOP_URL") or "127.0.0.1")
        self.url = str(address.copy_with(query=None, fragment=None, userinfo=b"")).rstrip("/")
        token = (token or address.params.get("token") or os.environ.get("SPINSTOP_TOKEN") or "").strip()
        if not (token.isascii() and token.isprintable()):
            raise ClientError("a token holds only printable ASCII characters")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._use_proxy = not _is_loopback(address.host)
        self._http = httpx.Client(
            verify=address.scheme == "https",  # Loading the certificates takes a while.
            base_url=f"{self.url}/api/v1",
            headers=self._headers,
            timeout=timeout_s,
            trust_env=self._use_proxy,
        )

    def __repr__(self) -> str:
        return f"Client({self.url!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes the connections. Runs go on."""
        self._http.close()

    @contextmanager
    def _send(self, method: str, route: str, **request: Any) -> Iterator[httpx.Response]:
        try:
            with self._http.stream(method, route, **request) as answer:
                if not answer.is_success:
                    answer.read()
                    raise ClientError(self._refusal(answer), answer.status_code)
                yield answer
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            raise ClientError(
                f"no daemon answers at {self.url} ({error}): start `spinstop serve`, or set SPINSTOP_URL"
            ) from None
        except httpx.HTTPError as error:
            cause = str(error) or type(error).__name__
            raise ClientError(f"the answer from {self.url} broke off: {cause}") from None

    def _refusal(self, answer: httpx.Response) -> str:
        if answer.status_code == 401:
            fault = "did not accept the token" if self._headers else "needs a token"
            return f"the daemon at {self.url} {fault}: set SPINSTOP_TOKEN"
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            detail = answer.json()["detail"]
            if detail != answer.reason_phrase:
                return detail if isinstance(detail, str) else name_fields(detail)
        return f"{answer.url} answered {answer.status_code} {answer.reason_phrase}"


def _address(text: str) -> httpx.URL:
    """The dashboard's address, from that or the API's, or from a bare `host` or `host:port`."""
    text = text.strip()
    with suppress(httpx.InvalidURL, UnicodeError):
        bare = "://" not in text
        url = httpx.URL(f"http://{text}" if bare else text)
        if url.scheme in ("http", "https") and url.host and not text.isdigit() and (url.port or 0) < 65536:
            port = DEFAULT_PORT if bare and url.port is None else url.port
            return url.copy_with(port=port, path=url.path.partition("/api/v1")[0])
    raise ClientError(f"'{text}' is not a daemon's address, such as http://127.0.0.1:{DEFAULT_PORT}")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def run_route(run_id: str) -> str:
    """The path of a run, under /api/v1."""
    run_id = run_id.strip()
    if not run_id.strip(".") or "/" in run_id:
        raise ClientError(f"there is no run '{run_id}'", 404)
    return f"/runs/{quote(run_id, safe='', errors='replace')}"


class JsonTransport(Transport):
    """Gives the daemon's answers as they are, with no check of their fields."""

    def call(self, method: str, route: str, **query: Any) -> Any:
        """The answer as JSON values, or None if it is empty. Parameters that are None are left out."""
        query = {name: value for name, value in query.items() if value is not None}
        with self._send(method, route, params=query) as answer:
            try:
                return answer.json() if answer.read() else None
            except ValueError:
                raise ClientError(f"{self.url} does not answer as a spinstop daemon", 200) from None
