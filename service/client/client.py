"""A client of the daemon, for notebooks, scripts and the command line."""

import atexit
import builtins
import json
import math
import os
import time
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing, suppress
from datetime import date, datetime
from email.message import Message
from pathlib import Path, PureWindowsPath
from typing import Any, TypeVar
from urllib.parse import quote

import httpx
from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_json

from spinstop.processing import Verdict
from spinstop.service.client.errors import ClientError, name_fields
from spinstop.service.client.packing import as_one_file
from spinstop.service.client.transport import DEFAULT_PORT, Transport, run_route
from spinstop.service.models import Event, Health, Instrument, Queue, Recipe, Run, RunFilter, RunPage

__all__ = ["DEFAULT_PORT", "Client", "ClientError"]

_PAGE = 100
_RETRY_S = 0.5
_GATEWAY_STATUSES = (502, 503, 504)

_T = TypeVar("_T")


class Client(Transport):
    """Talks to one daemon. A refusal or a lost daemon raises `ClientError`.

    `url` and `token` default to SPINSTOP_URL and SPINSTOP_TOKEN, and then to the daemon on this machine.
    Wherever a run is wanted, give the `Run` or its id.
    """

    def instruments(self) -> builtins.list[Instrument]:
        """The instruments that the operator has declared, and which of them are busy."""
        return self._call(list[Instrument], "GET", "/instruments", params={"all_kinds": True})

    def health(self) -> Health:
        """The state of the daemon, its worker and its store."""
        return self._call(Health, "GET", "/health")

    def start(self, instrument: str = "simulator", **settings: Any) -> Run:
        """Starts a run and returns at once. `settings` are the fields of `POST /runs`."""
        return self._call(Run, "POST", "/runs", **_body({"instrument": instrument, **settings}))

    def start_recipe(self, name: str, **settings: Any) -> Run:
        """Starts a run from saved settings, on the instrument that they name. `settings` override them."""
        return self._call(Run, "POST", "/runs", **_body({"recipe": name, **settings}))

    def get(self, run: Run | str) -> Run:
        """The run as it is now, with its latest result."""
        return self._call(Run, "GET", _route(run))

    def list(self, limit: int = 50, offset: int = 0, **wanted: str | date | None) -> builtins.list[Run]:
        """Up to `limit` runs, newest first, after the newest `offset`.

        `wanted` narrows the list by `q` (words in the label, sample or notes), `instrument`, `since`,
        `until`, `series` and `parent`. A date or a `datetime` with no zone is in this computer's time.
        """
        if unknown := wanted.keys() - RunFilter.model_fields.keys():
            raise TypeError(f"runs cannot be listed by {min(unknown)!r}")
        filters = {name: _as_filter(name, value) for name, value in wanted.items() if value is not None}
        runs: dict[str, Run] = {}  # A run that starts meanwhile shifts the pages by one.
        while len(runs) < limit:
            query = {"limit": min(limit - len(runs), _PAGE), "offset": offset, **filters}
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

    def resume(self, run: Run | str, **settings: Any) -> Run:
        """Adds transients to an ended run. `settings` are a new goal, windows or limits, as for `change`."""
        return self._call(Run, "POST", f"{_route(run)}/resume", **_body(settings))

    def change(self, run: Run | str, **settings: Any) -> Run:
        """Sets the `label` or `notes` of any run, and the goal, windows or limits of one under way."""
        return self._call(Run, "PATCH", _route(run), **_body(settings))

    def reanalyse(self, run: Run | str, **settings: Any) -> Run:
        """Starts a new run that judges this one's transients under other `settings`, and returns at once.

        With `all_scans=True` they are judged together, including any that came after the stop.
        """
        return self._call(Run, "POST", f"{_route(run)}/reanalyse", **_body(settings))

    def upload(
        self, path: str | os.PathLike[str], hints: Mapping[str, Any] | None = None, **settings: Any
    ) -> Run:
        """Adds a file or an experiment's folder to the history, and returns while it is being analysed.

        Args:
            path: Anything that `spinstop analyse` opens. A folder is sent as a zip.
            hints: What the file does not say, such as `{"dwell_s": 1e-4}`.
            settings: As for `reanalyse`, but `all_scans` is true by default.
        """
        with as_one_file(Path(path).expanduser(), self.health().max_upload_bytes) as (name, file):
            query = {**(hints or {}), "name": name, "settings": _body(settings)["content"].decode()}
            return self._call(
                Run, "POST", "/runs/upload", params=query, content=file, timeout=self._no_read_limit()
            )

    def delete(self, run: Run | str) -> None:
        """Deletes an ended or a queued run for good. Runs that were derived from it stay whole."""
        self._order("DELETE", _route(run), timeout=self._no_read_limit())

    def queues(self) -> builtins.list[Queue]:
        """For each instrument, the runs that wait for it, and whether they are paused."""
        return self._call(list[Queue], "GET", "/queue")

    def arrange_queue(
        self, instrument: str, first: Iterable[Run | str] = (), paused: bool | None = None
    ) -> Queue:
        """Moves the runs `first` to the front of an instrument's queue, and pauses it or lets it go on."""
        order = [run.id if isinstance(run, Run) else run for run in first]
        return self._call(
            Queue, "PATCH", _named("queue", instrument), **_body({"order": order, "paused": paused})
        )

    def clear_queue(self, instrument: str, series: str | None = None) -> None:
        """Deletes the runs that wait for an instrument, or only those of the `series` with this id."""
        self._order(
            "DELETE", _named("queue", instrument), params={} if series is None else {"series": series}
        )

    def recipes(self) -> builtins.list[Recipe]:
        """The saved settings, in the order of their names."""
        return self._call(list[Recipe], "GET", "/recipes")

    def save_recipe(self, name: str, **settings: Any) -> Recipe:
        """Saves fields of `POST /runs` under a name, in place of any that were saved under it."""
        return self._call(Recipe, "PUT", _named("recipes", name), **_body(settings))

    def delete_recipe(self, name: str) -> None:
        """Forgets the settings that were saved under this name."""
        self._order("DELETE", _named("recipes", name))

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
        query = {"format": format} | ({"spectrum": json.dumps(spectrum)} if spectrum else {})
        with self._send(
            "GET", f"{_route(run)}/export", params=query, timeout=self._no_read_limit()
        ) as answer:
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
            # A script may end in the middle of a watch. Once Python has halted the socket's thread, closing
            # would wait for it for ever.
            atexit.register(socket.close)
            try:
                while (left_s := deadline - time.monotonic()) > 0:
                    yield self._parse(Event, socket.recv(left_s if left_s < math.inf else None)).run
            finally:
                atexit.unregister(socket.close)

    def _no_read_limit(self) -> httpx.Timeout:
        """For requests whose time grows with the run."""
        return httpx.Timeout(self._http.timeout.connect, read=None)

    def _order(self, method: str, route: str, **request: Any) -> None:
        with self._send(method, route, **request) as answer:
            answer.read()

    def _call(self, answer_type: type[_T], method: str, route: str, **request: Any) -> _T:
        with self._send(method, route, **request) as answer:
            return self._parse(answer_type, answer.read())

    def _parse(self, answer_type: type[_T], text: str | bytes) -> _T:
        try:
            return TypeAdapter(answer_type).validate_json(text, extra="ignore")  # A newer daemon says more.
        except ValidationError as error:
            cause = name_fields(error.errors()[:1])
            raise ClientError(f"{self.url} does not answer as a spinstop daemon ({cause})", 200) from None


def _route(run: Run | str) -> str:
    return run_route(run.id if isinstance(run, Run) else str(run))


def _named(collection: str, name: str) -> str:
    if not name.strip("."):
        raise ClientError(f"'{name}' is not a name", 404)
    return f"/{collection}/{quote(name, safe='', errors='replace')}"


def _body(fields: Mapping[str, Any]) -> dict[str, Any]:
    content = to_json(fields, inf_nan_mode="strings", fallback=_from_numpy)
    return {"content": content, "headers": {"Content-Type": "application/json"}}


def _as_filter(name: str, value: str | date) -> str:
    if isinstance(value, str):
        return value
    if not isinstance(value, datetime):
        value = datetime.combine(value, (datetime.max if name == "until" else datetime.min).time())
    return value.astimezone().isoformat()


def _file_name(answer: httpx.Response) -> str:
    """The name that the daemon proposes, without any folder."""
    header = Message()
    header["Content-Disposition"] = answer.headers.get("Content-Disposition", "")
    return PureWindowsPath(header.get_filename("")).name.strip(".")


def _from_numpy(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"a {type(value).__name__} cannot be a run's setting")
    return value.tolist()
