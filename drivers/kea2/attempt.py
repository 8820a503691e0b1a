"""One start of the console, followed through its folder in the spool."""

import logging
from contextlib import suppress
from pathlib import Path
from time import monotonic

from spinstop.drivers.driver import InstrumentError
from spinstop.drivers.formats.prospa_parameters import Parameters, count
from spinstop.drivers.formats.recording import FormatError
from spinstop.drivers.kea2.macro import COMPLETE, Call, Send, launch_command
from spinstop.drivers.kea2.parameters import check_obeyed, describe
from spinstop.drivers.kea2.remote import Launch
from spinstop.drivers.kea2.spool import RunFolder, Spool, read_scan
from spinstop.drivers.wire import messages as wire
from spinstop.processing import Acquisition
from spinstop.processing.records import KindName
from spinstop.processing.types import ComplexArray

log = logging.getLogger(__name__)

_UNKNOWN_PACE_S = 200.0


class SpoolAttempt:
    """It begins with the scans that earlier attempts at the same run left in the spool."""

    def __init__(self, spool: Spool, start: wire.Start, patience_s: float) -> None:
        self.state: wire.State = "waiting"
        self.detail = ""
        self.count = start.next
        self.acquisition: Acquisition | None = None
        self._spool, self._start, self._patience_s = spool, start, patience_s
        self._files: dict[int, Path] = {}
        self._take_over(spool.folders_of(start.run))
        self._folder = spool.new_folder(start.run, self.count)
        self._launch: tuple[Launch, Send, Call] | None = None
        self._described = False
        self._pace_s = _UNKNOWN_PACE_S
        self._due: tuple[float, float] | None = None  # Since when a scan is awaited, and for how long.
        self._trouble = ""
        if start.max_transients is not None and self.count >= start.max_transients:
            self._end()

    def arm(self) -> None:
        self._spool.offer(self._folder)
        self.detail = "press Run in Prospa"
        log.info("Run %s is armed: press Run in Prospa", self._folder.path.name)

    def launch(self, launch: Launch, send: Send) -> None:
        most = self._start.max_transients
        self._folder.set_parameters(launch.parameter_list(None if most is None else most - self.count))
        self._spool.offer(self._folder, launch.experiment)
        self._launch = launch, send, Call(send, launch_command(self._spool.path))
        self._pace_s = launch.acquisition.repetition_s or self._pace_s
        self._expect()
        self.detail = f"starting {launch.experiment}"
        log.info("Run %s: starting %s", self._folder.path.name, launch.experiment)

    def poll(self) -> None:
        try:
            self._advance()
        except InstrumentError as error:
            self._end(str(error))
        except (OSError, FormatError) as error:  # A file may be half written, or held by a virus scanner.
            self._trouble = f" ({error})"
        if self.state in wire.ACTIVE and self._due and monotonic() > sum(self._due):
            self._give_up(self._due[1])

    def transient(self, index: int) -> ComplexArray:
        assert self.acquisition
        values = read_scan(self._files[index])
        with suppress(ValueError):  # The daemon sets aside a scan of another length.
            return values.reshape(self.acquisition.shape)
        return values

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
        returned = self._launch is not None and self._launch[2].returned
        if self.state == "stopping":
            if self._launch is None:
                self._spool.withdraw()
                if not folder.claimed:
                    self._end()
                    return
            folder.ask_stop()
        folder.show_life()
        total = folder.ended_after()
        if not self._described:
            self._describe()
        if self._described:
            self._collect()
        if total is not None:
            if (scans := self.count - folder.first) < total:
                raise InstrumentError(f"scan {scans} never reached the spool folder: see Prospa's messages")
            self._end()
        elif returned:
            self._end(self._why_returned())

    def _describe(self) -> None:
        if self._due is None and self._folder.claimed:
            self._expect()
        try:
            if (parameters := self._folder.parameters()) is None:
                return
            if self._launch:
                check_obeyed(self._launch[0].settings, parameters)
            acquisition = _acquisition(parameters, self._start.kind)
            self._adopt(acquisition)
        except FormatError as error:
            raise InstrumentError(str(error)) from None
        self._described, self._pace_s = True, acquisition.repetition_s or _UNKNOWN_PACE_S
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
        while path := self._folder.scan(self.count - self._folder.first):
            read_scan(path)
            self._files[self.count] = path
            self.count += 1
            self._expect()
            if self.state == "waiting":
                self.state, self.detail = "running", ""

    def _expect(self, dummies: float = 0) -> None:
        self._due, self._trouble = (monotonic(), (3 + dummies) * self._pace_s + self._patience_s), ""

    def _why_returned(self) -> str:
        assert self._launch
        launch, _, call = self._launch
        if cause := call.failure or self._folder.fault():
            return f"Prospa did not run {launch.experiment}: {cause}"
        if self._folder.claimed:
            return "the experiment was aborted in Prospa"
        return (
            f"no scan came from {launch.experiment}: check that Prospa finds spinstop.mac, and the relay line"
        )

    def _give_up(self, limit_s: float) -> None:
        why = f"Prospa has passed on no scan for {limit_s:.4g} s{self._trouble}"
        if self._launch and not self._folder.claimed:
            launch, send, _ = self._launch
            Call(send, COMPLETE)
            why += f": check that {launch.experiment} has the relay line, and that no message box is open"
        self._end(why)

    def _end(self, failure: str = "") -> None:
        """The stop file stays behind, in case a console that seemed dead goes on."""
        self.state, self.detail = "failed" if failure else "ended", failure
        for step in (self._spool.withdraw, self._folder.ask_stop, self._folder.tidy):
            with suppress(OSError):
                step()
        scans = self.count - self._folder.first
        level = logging.ERROR if failure else logging.INFO
        log.log(level, "Run %s has %s after %d scans. %s", self._folder.path.name, self.state, scans, failure)


def _acquisition(parameters: Parameters, kind: KindName | None) -> Acquisition:
    points, cycle = count(parameters, "spinstopPoints"), count(parameters, "spinstopCycle")
    return describe(parameters, points or 0, cycle or 1, kind)
