"""Tries an instrument step by step, without a daemon, and says what to mend."""

import asyncio
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil, copysign
from time import monotonic

import numpy as np

from spinstop.drivers.driver import Driver, Experiment, InstrumentError, Order
from spinstop.drivers.folder.driver import FolderDriver
from spinstop.drivers.wire.driver import WireDriver
from spinstop.drivers.wire.messages import VERSION
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray, SettingError
from spinstop.service.doctor.artefacts import judge_offset, judge_ringing
from spinstop.service.doctor.signal_quality import ScanAnalysis, StepResult, judge_sign
from spinstop.service.doctor.stability import LineTrack

_FEWEST_SCANS, _MOST_SCANS = 4, 32
_USUAL_TIME_S = 30.0
"""Unless the operator asks for a number, the doctor takes as many scans as fit into this time."""
_LINK_WAIT_S = 7.0
_MOST_RETUNING_HZ = 2000.0

_LINK_ADVICE = (
    "Start the bridge or the sender, and compare its address, port or baud rate with the configuration. "
    "Check the cable and the firewall. A daemon may be holding the port."
)
_IN_A_RUN = "it is in a run, which was left alone"
_PROSPA_ADVICE = "If you pressed Run in Prospa, check the relay line and its spool folder."
_FOLDER_ADVICE = "Start the console's script after the doctor, and check the folder in which it saves."
_RETUNE_ADVICE = "Check that the script's `retune` sets transmitter and receiver to the given MHz."
_SIGN_ADVICE = "Set the carrier 500 Hz below a strong line, and try again with --line-hz 500."


class _Failed(Exception):
    """A step failed, and the later ones depend on it."""

    def __init__(self, step: str, cause: object, advice: str = "") -> None:
        self.result = StepResult(step, "failed", str(cause), advice)


@dataclass
class Doctor:
    """Reports each step as soon as it is known. It pulses only through the driver, within its limits."""

    driver: Driver
    report: Callable[[StepResult], None]
    prompt: Callable[[str], None]
    """Tells the operator what is being waited for."""
    wait_s: float
    """How long a start may take."""
    scans: int | None = None
    """How many scans to examine. More of them show a slower drift."""

    async def examine(self, experiment: Experiment, line_hz: float | None) -> None:
        """`line_hz` is where the strongest line truly is, if that is known."""
        try:
            settable = await self._link()
            scans, acquisition, pace_s = await self._acquire(experiment, self.scans)
            shape = " x ".join(map(str, acquisition.shape))
            text = (
                f"{len(scans)} {acquisition.kind} scans of {shape} points, {1e6 * acquisition.dwell_s:g} µs "
                f"apart, at {acquisition.spectrometer_mhz:g} MHz; then it stopped when told to"
            )
            self.report(StepResult("phase cycle", "ok", text))
            analysis = ScanAnalysis(scans, acquisition)
            self.report(analysis.signal())
            if analysis.line_hz is None:
                self.report(StepResult("sign", "skipped", "it needs a strong, steady line"))
            elif line_hz is not None:
                self.report(judge_sign(analysis.line_hz, line_hz, "the line is at"))
            elif "b1Freq" in settable:
                self.report(await self._move_b1_freq(experiment, acquisition, analysis.line_hz))
            elif not acquisition.retune_range_hz:
                self.report(StepResult("sign", "skipped", "the line's true place is not known", _SIGN_ADVICE))
            if analysis.line_hz is not None and acquisition.retune_range_hz:
                self.report(await self._try_retuning(experiment, acquisition, analysis.line_hz))
            self.report(analysis.noise())
            for result in scan_quality(scans, acquisition, analysis, pace_s):
                self.report(result)
        except _Failed as failure:
            self.report(failure.result)
        finally:
            await self.driver.close()

    async def _link(self) -> tuple[str, ...]:
        """Gives the parameters that can be set."""
        driver, deadline = self.driver, monotonic() + _LINK_WAIT_S
        wired = driver if isinstance(driver, WireDriver) else None
        while (status := await driver.status()).connected is False:
            if wired is None or wired.refused or monotonic() > deadline:
                break
            await asyncio.sleep(0.1)
        hello = wired and wired.greeting
        if status.connected is False and not hello:
            raise _Failed("link", status.detail, _LINK_ADVICE if wired else "")
        if not (wired and hello):
            self.report(StepResult("link", "ok" if status.connected else "skipped", status.detail))
            if isinstance(driver, FolderDriver) and await driver.is_in_a_run():
                advice = "Try again when that has ended. If no run is under way, make the file stop there."
                raise _Failed("idle", _IN_A_RUN, advice)
            return status.parameters
        self.report(StepResult("link", "ok", f"{hello.name or 'the instrument'} answers"))
        if hello.version != VERSION:
            raise _Failed("version", status.detail, "Install the same spinstop on both computers.")
        self.report(StepResult("version", "ok", f"both sides speak version {VERSION} of the protocol"))
        if not status.connected:
            raise _Failed("access", status.detail, "Give both sides the same secret, or neither.")
        if wired.busy:
            raise _Failed("idle", _IN_A_RUN, "Try again when that has ended.")
        return status.parameters

    async def _acquire(
        self, experiment: Experiment, asked: int | None, carrier_offset_hz: float = 0.0
    ) -> tuple[ComplexArray, Acquisition, float]:
        """Gives whole phase cycles of scans, their acquisition, and the time from one to the next."""
        driver = self.driver
        scans: list[ComplexArray] = []
        try:
            planned = await driver.plan(experiment)
            try:
                # The limit ends the run even if the doctor dies, and leaves room for a stop to be tried.
                most = planned and _scans_wanted(planned, asked) + _scans_wanted(planned, _FEWEST_SCANS)
                order = Order(
                    run_id=secrets.token_hex(6),
                    experiment=experiment,
                    max_transients=most,
                    carrier_offset_hz=carrier_offset_hz,
                )
                acquisition = await self._start(order)
                wanted, began = _scans_wanted(acquisition, asked), monotonic()
                while len(scans) < wanted and (batch := await driver.read()):
                    scans += batch
                pace_s = acquisition.repetition_s or (monotonic() - began) / max(1, len(scans))
            except BaseException:
                with suppress(InstrumentError):
                    await driver.stop()
                raise
        except (InstrumentError, SettingError) as error:
            raise _Failed("phase cycle", error) from None
        await self._stop(acquisition)
        if len(scans) < (fewest := _scans_wanted(acquisition, _FEWEST_SCANS)):
            raise _Failed("phase cycle", f"it ended after {len(scans)} of {fewest} scans", "Allow it more.")
        for scan in scans:
            if fault := acquisition.fault(scan):
                advice = "Check the number of points, and for bare samples the type and the byte order."
                raise _Failed("phase cycle", f"a scan cannot be used: {fault}", advice)
        whole = min(wanted, len(scans) - len(scans) % acquisition.phase_cycle)
        return np.array(scans[:whole]), acquisition, pace_s

    async def _start(self, order: Order) -> Acquisition:
        starting = asyncio.ensure_future(self.driver.start(order))
        deadline, said = monotonic() + self.wait_s, ""
        try:
            while not (await asyncio.wait([starting], timeout=1))[0]:
                if said != (said := (await self.driver.status()).detail):
                    self.prompt(said)
                if monotonic() > deadline:
                    advice = _FOLDER_ADVICE if isinstance(self.driver, FolderDriver) else _PROSPA_ADVICE
                    raise _Failed("phase cycle", f"it did not begin within {self.wait_s:g} s", advice)
            return starting.result()
        finally:
            starting.cancel()

    async def _stop(self, acquisition: Acquisition) -> None:
        limit_s = 30 + 2 * acquisition.phase_cycle * (acquisition.repetition_s or 60)
        advice = "Stop it by hand. Check that its scan loop ends when told to."
        try:
            async with asyncio.timeout(limit_s):
                await self.driver.stop()
                while await self.driver.read():
                    pass
        except TimeoutError:
            raise _Failed("stop", f"it has not stopped after {limit_s:.0f} s", advice) from None
        except InstrumentError as error:
            raise _Failed("stop", error, advice) from None

    async def _move_b1_freq(
        self, experiment: Experiment, acquisition: Acquisition, line_hz: float
    ) -> StepResult:
        """Moves the carrier towards the line, which must then move the other way."""
        width_hz = 1 / acquisition.dwell_s
        shift_hz = copysign(min(width_hz / 10, _MOST_RETUNING_HZ), line_hz)
        parameters = {"b1Freq": acquisition.spectrometer_mhz + shift_hz / 1e6}
        moved = experiment.model_copy(update={"parameters": parameters})
        scans, acquisition, _ = await self._acquire(moved, _FEWEST_SCANS)
        moved_hz = ScanAnalysis(scans, acquisition).line_hz
        if moved_hz is None:
            return StepResult("sign", "skipped", "the line was lost when b1Freq moved", _SIGN_ADVICE)
        seen_hz = (moved_hz - line_hz + width_hz / 2) % width_hz - width_hz / 2
        return judge_sign(seen_hz, -shift_hz, f"b1Freq {shift_hz:+.0f} Hz moved the line by")

    async def _try_retuning(
        self, experiment: Experiment, acquisition: Acquisition, line_hz: float
    ) -> StepResult:
        """Has the instrument move its carrier. In the run's frame the line must then stay where it was."""
        width_hz = 1 / acquisition.dwell_s
        most_hz = min(acquisition.bandwidth_hz or width_hz, width_hz) / 5
        shift_hz = copysign(min(most_hz, _MOST_RETUNING_HZ, acquisition.retune_range_hz or 0), line_hz)
        scans, acquisition, _ = await self._acquire(experiment, _FEWEST_SCANS, shift_hz)
        if (moved_hz := ScanAnalysis(scans, acquisition).line_hz) is None:
            return StepResult(
                "retuning", "failed", "the line was lost when the carrier moved", _RETUNE_ADVICE
            )
        seen_hz = (moved_hz - line_hz + width_hz / 2) % width_hz - width_hz / 2 - shift_hz
        result = judge_sign(seen_hz, -shift_hz, f"a carrier of {shift_hz:+.0f} Hz moved the line by")
        if result.outcome == "warning":
            return StepResult("retuning", "failed", result.text, _RETUNE_ADVICE)
        return replace(result, step="retuning")


def scan_quality(
    scans: ComplexArray, acquisition: Acquisition, analysis: ScanAnalysis, pace_s: float
) -> Iterator[StepResult]:
    """The steps that say how well a long run will go."""
    line_hz = analysis.strongest_hz
    track = None if line_hz is None else LineTrack(scans, acquisition, line_hz, analysis.variance(line_hz))
    if track is None or not track.measurable:
        why = "it needs a line that stands out in a single scan"
        yield from (StepResult(step, "skipped", why) for step in ("drift", "phase"))
    else:
        yield track.drift(pace_s, acquisition.retune_range_hz or 0.0)
        yield track.phase_stability()
    if scans.ndim > 2:
        yield from (StepResult(step, "skipped", "it needs a plain FID") for step in ("offset", "ringing"))
    else:
        yield judge_offset(scans, analysis.variance())
        yield judge_ringing(scans, acquisition, analysis.variance())


def _scans_wanted(acquisition: Acquisition, asked: int | None) -> int:
    """Rounded up to whole phase cycles."""
    fitting = min(_MOST_SCANS, int(_USUAL_TIME_S / (acquisition.repetition_s or _USUAL_TIME_S)))
    return ceil(max(_FEWEST_SCANS, asked or fitting) / acquisition.phase_cycle) * acquisition.phase_cycle
