"""One start of the console, followed through its folder in the spool."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from spinstop.drivers.driver import InstrumentError
from spinstop.drivers.formats.prospa_parameters import Parameters, count
from spinstop.drivers.formats.recording import FormatError
from spinstop.drivers.kea2.macro import COMPLETE, Call, Send, launch_command
from spinstop.drivers.kea2.parameters import check_obeyed, describe, repetition_s
from spinstop.drivers.kea2.remote import Launch
from spinstop.drivers.kea2.spool import RunFolder, Spool, read_scan
from spinstop.drivers.wire import messages as wire
from spinstop.processing import Acquisition
from spinstop.processing.records import KindName
from spinstop.processing.types import ComplexArray

log = logging.getLogger(__name__)

_UNKNOWN_PACE_S = 200.0
"""The repetition time that is assumed until Prospa's parameters give one."""
# After its last scan a loop counts as ended once it has been silent for this many repetition times,
# and for this much longer, which allows for Prospa's plotting.
_SILENT_PERIODS = 1.5
_SILENCE_MARGIN_S = 0.5


@dataclass
class _Launched:
    """A remote start that Prospa has been asked for."""

    launch: Launch
    send: Send
    call: Call
    approved: bool = False


class SpoolAttempt:
    """One start of the console, as the wire's server sees it.

    It begins with the scans that earlier attempts at the same run left in the spool. Whatever goes wrong, it
    reads as `stopping` until the scans have ceased, or until Prospa is overdue.
    """

    def __init__(self, spool: Spool, start: wire.Start, patience_s: float) -> None:
        self.state: wire.State = "waiting"
        self.detail = ""
        self.count = start.next
        self.acquisition: Acquisition | None = None
        self._spool, self._start, self._patience_s = spool, start, patience_s
        self._files: dict[int, Path] = {}
        self._take_over(spool.folders_of(start.run))
        self._folder = spool.new_folder(start.run, self.count)
        self._launched: _Launched | None = None
        self._described = False
        self._pace_s: float | None = None
        self._scan_at: float | None = None
        self._interval_s = 0.0  # The latest time from scan to scan, which may exceed the stated one.
        self._told_to_end: tuple[int, float] | None = None  # After how many scans, and when.
        self._failure = ""
        self._due: tuple[float, float] | None = None  # Since when a scan is awaited, and for how long.
        self._trouble = ""
        if start.max_transients is not None and self.count >= start.max_transients:
            self._end()

    def arm(self) -> None:
        """Offers the run to the next experiment that the operator starts."""
        self._spool.offer(self._folder)
        self.detail = "press Run in Prospa"
        log.info("Run %s is armed: press Run in Prospa", self._folder.path.name)

    def launch(self, launch: Launch, send: Send) -> None:
        """Has KeaExpert load the experiment. `poll` then checks it, and lets it run."""
        most = self._start.max_transients
        scans = None if most is None else most - self.count
        self._folder.set_experiment(launch.experiment, launch.parameter_list(scans))
        self._spool.offer(self._folder)
        self._launched = _Launched(launch, send, Call(send, launch_command(self._spool.path)))
        self._pace_s = launch.acquisition.repetition_s
        self._expect()
        self.detail = f"starting {launch.experiment}"
        log.info("Run %s: starting %s", self._folder.path.name, launch.experiment)

    def poll(self) -> None:
        try:
            self._advance()
        except (OSError, FormatError) as error:  # A file may be half written, or held by a virus scanner.
            self._trouble = f" ({error})"
        if self.state in wire.ACTIVE and self._due and monotonic() > sum(self._due):
            self._give_up(self._due[1])

    def transient(self, index: int) -> tuple[ComplexArray, float]:
        assert self.acquisition
        values = read_scan(self._files[index])
        with suppress(ValueError):  # The daemon sets aside a scan of another length.
            values = values.reshape(self.acquisition.shape)
        return values, 0.0

    def retune(self, offset_hz: float) -> None:
        """A Kea2 keeps its carrier for the whole of an experiment."""

    def release(self, stored: int) -> None:
        index = stored - 1
        while path := self._files.pop(index, None):
            with suppress(OSError):
                path.unlink()
            index -= 1
        if self.state not in wire.ACTIVE:
            self._folder.tidy()

    def stop(self) -> None:
        self.state, self.detail = "stopping", ""
        if self._due is None:
            self._expect()
        with suppress(OSError):  # `poll` tries again.
            self._folder.ask_stop()

    def _take_over(self, folders: list[RunFolder]) -> None:
        """Takes the scans that earlier attempts left, for as long as they follow on without a gap."""
        for folder in folders:
            with suppress(FormatError):  # Whatever does not fit this run stays where it is.
                scans = folder.scans()
                if self.count in scans:
                    self._adopt(_acquisition(folder.parameters() or {}, self._start.kind))
                while self.count in scans:
                    if self.count + 1 not in scans:
                        read_scan(scans[self.count])  # The last may have been cut short.
                    self._files[self.count] = scans[self.count]
                    self.count += 1

    def _advance(self) -> None:
        folder = self._folder
        returned = self._launched is not None and self._launched.call.returned
        if self.state == "stopping":
            if self._launched is None:
                self._spool.withdraw()
                if not folder.claimed:
                    self._end()
                    return
            folder.ask_stop()
        folder.show_life()
        total = folder.ended_after()
        try:
            if not self._failure:
                self._take_scans(total)
        except InstrumentError as error:
            self._failure = str(error)
            self.stop()
        if total is not None:
            self._await_silence(total, returned)
        elif returned:
            self._end(self._why_returned())

    def _take_scans(self, total: int | None) -> None:
        """Raises InstrumentError if the run cannot go on."""
        if self._launched and self.state == "waiting" and not self._launched.approved:
            self._approve(self._launched)
        if not self._described:
            self._describe()
        if self._described:
            self._collect()
        if total is not None and (scans := self.count - self._folder.first) < total:
            raise InstrumentError(f"scan {scans} never reached the spool folder: see Prospa's messages")

    def _approve(self, launched: _Launched) -> None:
        """The macro has loaded the experiment, and pulses nothing until it is told to."""
        try:
            if (loaded := self._folder.loaded()) is None:
                return
            launched.launch.check_loaded(loaded, self._spool.path)
        except FormatError as error:
            raise InstrumentError(f"{launched.launch.experiment} was not started: {error}") from None
        self._folder.approve()
        launched.approved = True
        self._expect(launched.launch.settings.get("dummies", 0))

    def _await_silence(self, total: int, returned: bool) -> None:
        """The macro has told the loop to end. Only the absence of another scan shows that it has."""
        if self._told_to_end is None or self._told_to_end[0] != total:
            self._told_to_end = total, monotonic()
            self.state, self.detail, self._due = "stopping", "", None
        silence_s = _SILENT_PERIODS * max(self._pace_s or 0, self._interval_s) + _SILENCE_MARGIN_S
        if returned or self._folder.ran_all_scans() or monotonic() > self._told_to_end[1] + silence_s:
            self._end(self._folder.fault())

    def _describe(self) -> None:
        """Reads the acquisition from the parameters that the macro saves with its first scan."""
        if self._due is None and self._folder.claimed:
            self._expect()
        try:
            if (parameters := self._folder.parameters()) is None:
                return
            self._pace_s = repetition_s(parameters) or self._pace_s
            if self._launched:
                check_obeyed(self._launched.launch.settings, parameters)
            acquisition = _acquisition(parameters, self._start.kind)
            self._adopt(acquisition)
        except FormatError as error:
            raise InstrumentError(str(error)) from None
        self._described, self._pace_s = True, acquisition.repetition_s
        dummies = parameters.get("dummies")
        self._expect(max(dummies, 0) if isinstance(dummies, float) else 0)
        if self.state == "waiting":
            self.detail = "Prospa has begun"

    def _adopt(self, acquisition: Acquisition) -> None:
        earlier = self.acquisition or acquisition
        if changed := [name for name, value in acquisition if value != getattr(earlier, name)]:
            raise FormatError(f"{', '.join(changed)} changed in Prospa since the run's earlier scans")
        self.acquisition = acquisition

    def _collect(self) -> None:
        before = self.count
        while path := self._folder.scan(self.count - self._folder.first):
            read_scan(path)
            self._files[self.count] = path
            self.count += 1
            self._expect()
            if self.state == "waiting":
                self.state, self.detail = "running", ""
        if self.count > before:
            now = monotonic()
            self._interval_s, self._scan_at = (now - (self._scan_at or now)) / (self.count - before), now

    def _expect(self, dummies: float = 0) -> None:
        """Starts the wait for the next scan, which may follow this many dummy scans."""
        limit_s = (3 + dummies) * (self._pace_s or _UNKNOWN_PACE_S) + self._patience_s
        self._due, self._trouble = (monotonic(), limit_s), ""

    def _why_returned(self) -> str:
        """Why a launch came back before its loop was told to end, or "" if that is no failure."""
        assert self._launched
        launch, call = self._launched.launch, self._launched.call
        if self.state == "stopping" and not self._folder.claimed:
            return ""
        if cause := call.failure or self._folder.fault():
            return f"Prospa did not run {launch.experiment}: {cause}"
        if self._folder.claimed:
            return "the experiment was aborted in Prospa"
        return (
            f"no scan came from {launch.experiment}: renew spinstop.mac and check the relay line, "
            "with kea-bridge --write-macro"
        )

    def _give_up(self, limit_s: float) -> None:
        why = f"Prospa has passed on no scan for {limit_s:.4g} s{self._trouble}"
        if (launched := self._launched) and not launched.approved:
            why += f": it has not loaded {launched.launch.experiment}, so check that no message box is open"
        elif launched and not self._folder.claimed:
            Call(launched.send, COMPLETE)
            why += (
                f", and may still be pulsing: check that {launched.launch.experiment} has the relay line "
                "with this spool folder, and that no message box is open"
            )
        self._end(why)

    def _end(self, failure: str = "") -> None:
        """Ends the attempt. The stop file stays behind, in case a console that seemed dead goes on."""
        failure = self._failure or failure
        self.state, self.detail = "failed" if failure else "ended", failure
        for step in (self._spool.withdraw, self._folder.disapprove, self._folder.ask_stop, self._folder.tidy):
            with suppress(OSError):
                step()
        scans = self.count - self._folder.first
        level = logging.ERROR if failure else logging.INFO
        log.log(level, "Run %s has %s after %d scans. %s", self._folder.path.name, self.state, scans, failure)


def _acquisition(parameters: Parameters, kind: KindName | None) -> Acquisition:
    points, cycle = count(parameters, "spinstopPoints"), count(parameters, "spinstopCycle")
    return describe(parameters, points or 0, cycle or 1, kind)
