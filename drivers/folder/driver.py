"""An instrument whose own software saves each block of scans in a folder, and stops at the file `stop`."""

import asyncio
import threading
from collections.abc import Callable
from typing import TypeVar

from spinstop.drivers.clock import awake_s
from spinstop.drivers.driver import Experiment, InstrumentError, InstrumentStatus, Order
from spinstop.drivers.folder.config import FolderConfig
from spinstop.drivers.folder.journal import Journal, has_journal, load_journal
from spinstop.drivers.folder.listing import Source, list_sources
from spinstop.drivers.folder.watcher import DOUBTFUL_SETTLE, Watcher, new_journal
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray, SettingError

_Result = TypeVar("_Result")

STOP_FILE = "stop"

_SHORTEST_PAUSE_S = 0.05
# The pause after a look that finds nothing is so many times as long as the look, which bounds its CPU.
_PAUSE_PER_LOOK = 10
_LONGEST_PAUSE_S = 5.0
# A run that starts within this time of its request owns the files that came after the request.
_PROMPT_START_S = 10.0
_LONGEST_DRAIN_S = 20.0
_STATUS_S = 1.5


class FolderDriver:
    Config = FolderConfig

    def __init__(self, config: FolderConfig) -> None:
        self._config = config
        self._folder = config.path.expanduser()
        self._lock = threading.Lock()
        self._watcher: Watcher | None = None
        self._at_request: tuple[float, list[Source]] | None = None
        self._stopped_at: float | None = 0.0
        self._given = 0
        """How many of the journal's unconfirmed transients `read` has given."""

    @property
    def busy(self) -> bool:
        """Whether the console is still allowed to acquire. A folder cannot show whether it does."""
        return self._stopped_at is None

    @property
    def notes(self) -> tuple[str, ...]:
        """What the readers assumed, and which files are not used, as sentences for the user."""
        if self._watcher is None:
            return ()
        unused = list(self._watcher.passed_over.items())
        others = f" Nor are {len(unused) - 1:,} more; the log names them." * (len(unused) > 1)
        return (*self._watcher.assumed, *(f"{name} is not used: {why}.{others}" for name, why in unused[-1:]))

    async def status(self) -> InstrumentStatus:
        try:
            is_there = await asyncio.wait_for(asyncio.to_thread(self._folder.is_dir), _STATUS_S)
        except OSError:
            is_there = False
        detail = f"watches the folder {self._folder.name}" if is_there else f"{self._folder.name} is missing"
        return InstrumentStatus(connected=is_there, detail=". ".join((detail, *self.notes * self.busy)))

    async def is_in_a_run(self) -> bool:
        """Whether a run, of any daemon, watches the folder. Each run leaves the stop file when it ends."""
        folder = self._folder
        return await self._on_disk(lambda: has_journal(folder) and not (folder / STOP_FILE).exists())

    async def plan(self, experiment: Experiment) -> None:
        if experiment.parameters or experiment.repetition_s is not None:
            field = "parameters" if experiment.parameters else "repetition_s"
            raise SettingError(field, "a folder takes no settings: make them at the console")
        if not self.busy:
            self._at_request = awake_s(), await self._on_disk(self._list)

    async def start(self, order: Order) -> Acquisition:
        """Clears the stop file, and returns when the first block has come."""
        at_request, self._at_request = self._at_request, None
        earlier = at_request[1] if at_request and awake_s() - at_request[0] < _PROMPT_START_S else None
        self._stopped_at = None
        watcher = self._watch(await self._on_disk(lambda: self._prepare(order, earlier)), order)
        while (acquisition := watcher.journal.ledger.acquisition) is None:
            if not self.busy:
                raise InstrumentError("The run was stopped before the first block came")
            await self._look(watcher)
        return acquisition

    async def rejoin(self, order: Order) -> Acquisition | None:
        """Goes on with the run that the folder's journal knows, and leaves the stop file as it is."""
        journal = await self._on_disk(lambda: self._load(order))
        if journal is None or journal.ledger.acquisition is None:
            return None
        is_stopped = await self._on_disk((self._folder / STOP_FILE).exists)
        self._stopped_at = awake_s() if is_stopped else None
        self._watch(journal, order)
        return journal.ledger.acquisition

    async def read(self) -> list[ComplexArray]:
        if (watcher := self._watcher) is None:
            return []
        journal, waiting_since, has_looked = watcher.journal, awake_s(), False
        if self.busy:  # After a stop, the daemon may read transients that it does not keep.
            journal.confirmed += self._given
            del journal.unconfirmed[: self._given]
            self._given = 0
        while len(journal.unconfirmed) == self._given:
            if has_looked and self._has_ended(watcher, waiting_since):
                return []
            has_looked = not self.busy or self._config.idle_s is not None
            await self._look(watcher)
        batch, self._given = journal.unconfirmed[self._given :], len(journal.unconfirmed)
        return batch

    async def stop(self) -> None:
        """Writes the stop file. The console ends when its script next looks for that."""
        if self._stopped_at is None:
            self._stopped_at = awake_s()
        await self._on_disk((self._folder / STOP_FILE).touch)

    async def close(self) -> None:
        """Nothing is held open."""

    def _has_ended(self, watcher: Watcher, waiting_since: float) -> bool:
        """After a stop, only files that were already being written are waited for."""
        if self._stopped_at is None:
            return not watcher.is_settling and awake_s() - waiting_since > (
                self._config.idle_s or float("inf")
            )
        longest_s = min((DOUBTFUL_SETTLE + 2) * self._config.settle_s + 1, _LONGEST_DRAIN_S)
        return not watcher.is_settling or awake_s() - max(self._stopped_at, waiting_since) > longest_s

    def _watch(self, journal: Journal, order: Order) -> Watcher:
        self._watcher, self._given = Watcher(self._folder, self._config, journal, order.experiment.kind), 0
        return self._watcher

    async def _look(self, watcher: Watcher) -> None:
        """A failure is raised only after the transients that came before it have been read."""
        if watcher.failure:
            raise watcher.failure
        began_at, count = awake_s(), len(watcher.journal.unconfirmed)
        await self._on_disk(lambda: watcher.look() if watcher is self._watcher else None)
        if len(watcher.journal.unconfirmed) > count:
            return
        if watcher.failure:
            raise watcher.failure
        pause_s = min(_PAUSE_PER_LOOK * (awake_s() - began_at), _LONGEST_PAUSE_S)
        await asyncio.sleep(_SHORTEST_PAUSE_S if watcher.is_settling else max(pause_s, _SHORTEST_PAUSE_S))

    def _prepare(self, order: Order, earlier: list[Source] | None) -> Journal:
        journal = self._load(order)
        if journal is None:
            if self._config.include_existing and not order.delivered:
                earlier = []
            earlier = self._list() if earlier is None else earlier
            journal = new_journal(
                self._folder, order.run_id, order.delivered, self._config.cumulative, earlier
            )
        if self.busy:
            (self._folder / STOP_FILE).unlink(missing_ok=True)
        return journal

    def _load(self, order: Order) -> Journal | None:
        return load_journal(self._folder, order.run_id, order.delivered, self._config.cumulative)

    def _list(self) -> list[Source]:
        return list_sources(self._folder, self._config.pattern)

    async def _on_disk(self, work: Callable[[], _Result]) -> _Result:
        """Does `work` in a thread. The lock keeps work that was cancelled from overlapping the next."""

        def locked() -> _Result:
            with self._lock:
                return work()

        try:
            return await asyncio.to_thread(locked)
        except OSError as error:
            raise InstrumentError(f"The folder {self._folder} cannot be used: {error.strerror}") from None
