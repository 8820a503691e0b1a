"""A client of the daemon, for notebooks, scripts and the command line."""

import builtins
import ipaddress
import json
import math
import os
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from email.message import Message
from pathlib import Path, PureWindowsPath
from typing import Any, Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_json

from spinstop.processing import Verdict
from spinstop.service.client.errors import ClientError, name_fields
from spinstop.service.models import Event, Health, Instrument, Run, RunPage

__all__ = ["Client", "ClientError"]

DEFAULT_PORT = 8765
_PAGE = 100
_RETRY_S = 0.5
_GATEWAY_STATUSES = (502, 503, 504)

_T = TypeVar("_T")


class Client:
    """Talks to one daemon. A refusal or a lost daemon raises `ClientError`.

    `url` and `token` default to SPINSTOP_URL and SPINSTOP_TOKEN, and then to the daemon on this machine.
    Wherever a run is wanted, give the `Run` or its id.
    """

    def __init__(self, url: str | None = None, token: str | None = None, *, timeout_s: float = 30.0) -> None:
        address = _address(url or os.environ.get("SPINSTOP_URL") or "127.0.0.1")
        self.url = str(address.copy_with(query=None, fragment=None, userinfo=b"")).rstrip("/")
        token = (token or address.params.get("token") or os.environ.get("SPINSTOP_TOKEN") or "").strip()
        if not (token.isascii() and token.isprintable()):
            raise ClientError("a token holds only printable ASCII characters")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._use_proxy = not _is_loopback(address.host)
        self._http = httpx.Client(
            base_url=f"{self.url}/api/v1", headers=self._headers, timeout=timeout_s, trust_env=self._use_proxy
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

    def instruments(self) -> builtins.list[Instrument]:
        """The instruments that the operator has declared, and which of them are busy."""
        return self._call(list[Instrument], "GET", "/instruments")

    def health(self) -> Health:
        """The state of the daemon, its worker and its store."""
        return self._call(Health, "GET", "/health")

    def start(self, instrument: str = "simulator", **settings: Any) -> Run:
        """Starts a run and returns at once. `settings` are the fields of `POST /runs`."""
        body = to_json({"instrument": instrument, **settings}, inf_nan_mode="strings", fallback=_from_numpy)
        return self._call(Run, "POST", "/runs", content=body, headers={"Content-Type": "application/json"})

    def get(self, run: Run | str) -> Run:
        """The run as it is now, with its latest result."""
        return self._call(Run, "GET", _route(run))

    def list(self, limit: int = 50, offset: int = 0) -> builtins.list[Run]:
        """Up to `limit` runs, newest first."""
        runs: dict[str, Run] = {}  # A run that starts meanwhile shifts the pages by one.
        while len(runs) < limit:
            query = {"limit": min(limit - len(runs), _PAGE), "offset": offset}
            page = self._call(RunPage, "GET", "/runs", params=query)
            runs.update((run.id, run) for run in page.runs)
            offset += len(page.runs)
            if not page.runs or offset >= page.total:
                break
        return [*runs.values()]

    def verdicts(self, run: Run | str, after: int = 0) -> builtins.list[Verdict]:
        """The verdict of every block after block `after`, in order."""
        verdicts: builtins.list[Verdict] = []
        while True:
            query = {"after": verdicts[-1].block if verdicts else after, "limit": _PAGE}
            page = self._call(list[Verdict], "GET", f"{_route(run)}/verdicts", params=query)
            verdicts += page
            if len(page) < _PAGE:
                return verdicts

    def stop(self, run: Run | str) -> Run:
        """Ends the run and keeps its data. A slow instrument may still be `stopping` when this returns."""
        return self._call(Run, "POST", f"{_route(run)}/stop")

    def resume(self, run: Run | str) -> Run:
        """Adds transients to a run that was cut short."""
        return self._call(Run, "POST", f"{_route(run)}/resume")

    def watch(
        self, run: Run | str, *, timeout_s: float | None = None, on_lost: Callable[[], object] | None = None
    ) -> Generator[Run, None, None]:
        """Yields the run now and whenever it changes, last with its `reason`. A slow reader skips states.

        If the daemon goes away, `on_lost` is called and the daemon is waited for. The only limit is
        `timeout_s`, which raises `TimeoutError` and leaves the run going.
        """
        deadline = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        state: Run | None = self.get(run)
        while True:
            if state is not None:
                yield state
                if state.reason is not None:
                    return
                with closing(self._events(run, deadline)) as events:
                    for state in events:
                        yield state
                        if state.reason is not None:
                            return
            if time.monotonic() >= deadline:
                raise TimeoutError(f"the run has not been seen to end within {timeout_s:g} s")
            time.sleep(_RETRY_S)
            was_there, state = state is not None, self._get_if_reachable(run)
            if was_there and state is None and on_lost:
                on_lost()

    def wait(self, run: Run | str, *, timeout_s: float | None = None) -> Run:
        """The run once it has ended, for whatever `reason`. Otherwise as `watch`."""
        return next(state for state in self.watch(run, timeout_s=timeout_s) if state.reason is not None)

    def export(
        self,
        run: Run | str,
        format: str = "npz",
        path: str | os.PathLike[str] | None = None,
        *,
        spectrum: dict[str, Any] | None = None,
    ) -> Path:
        """Saves the run's data or report as the file `path`, or in that folder, and gives the file's path.

        A download that breaks off leaves no file, and spoils none that was there. `spectrum` holds
        fields of `SpectrumSettings`, for the formats html, phased and integrals.
        """
        timeout = httpx.Timeout(self._http.timeout.connect, read=None)  # Exports grow with the run.
        query = {"format": format} | ({"spectrum": json.dumps(spectrum)} if spectrum else {})
        with self._send("GET", f"{_route(run)}/export", params=query, timeout=timeout) as answer:
            target = Path(path or ".").expanduser()
            if target.is_dir():
                target /= _file_name(answer) or f"run.{format}"
            elif not target.parent.is_dir() or str(path).endswith(("/", os.sep)):
                raise FileNotFoundError(f"there is no folder in which to save {os.fspath(path or '')}")
            partial = target.with_name(f".spinstop-{os.urandom(4).hex()}.part")
            try:
                with partial.open("wb") as file:
                    file.writelines(answer.iter_bytes())
                partial.replace(target)
            finally:
                partial.unlink(missing_ok=True)
        return target

    def _get_if_reachable(self, run: Run | str) -> Run | None:
        try:
            return self.get(run)
        except ClientError as error:
            if error.status not in (None, *_GATEWAY_STATUSES):
                raise
            return None

    def _events(self, run: Run | str, deadline: float) -> Generator[Run, None, None]:
        """States from the WebSocket while it lasts. Where there is none, `watch` amounts to polling."""
        from websockets.exceptions import WebSocketException
        from websockets.sync.client import connect

        with (
            suppress(WebSocketException, OSError, EOFError),
            connect(
                f"ws{self.url.removeprefix('http')}/api/v1{_route(run)}/events",
                additional_headers=self._headers,
                proxy=True if self._use_proxy else None,
                max_size=None,
                max_queue=2,
                close_timeout=1,
            ) as socket,
        ):
            while (left_s := deadline - time.monotonic()) > 0:
                yield self._parse(Event, socket.recv(left_s if left_s < math.inf else None)).run

    def _call(self, answer_type: type[_T], method: str, route: str, **request: Any) -> _T:
        with self._send(method, route, **request) as answer:
            return self._parse(answer_type, answer.read())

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

    def _parse(self, answer_type: type[_T], text: str | bytes) -> _T:
        try:
            return TypeAdapter(answer_type).validate_json(text, extra="ignore")  # A newer daemon says more.
        except ValidationError as error:
            cause = name_fields(error.errors()[:1])
            raise ClientError(f"{self.url} does not answer as a spinstop daemon ({cause})", 200) from None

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


def _route(run: Run | str) -> str:
    run_id = run.id if isinstance(run, Run) else str(run).strip()
    if not run_id.strip(".") or "/" in run_id:
        raise ClientError(f"there is no run '{run_id}'", 404)
    return f"/runs/{quote(run_id, safe='', errors='replace')}"


def _file_name(answer: httpx.Response) -> str:
    """The name that the daemon proposes, without any folder."""
    header = Message()
    header["Content-Disposition"] = answer.headers.get("Content-Disposition", "")
    return PureWindowsPath(header.get_filename("")).name.strip(".")


def _from_numpy(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"a {type(value).__name__} cannot be a run's setting")
    return value.tolist()
