"""The Driver for any instrument that speaks the wire protocol."""

import asyncio
import secrets
from math import prod

from spinstop.drivers.clock import awake_s
from spinstop.drivers.driver import Experiment, InstrumentError, InstrumentStatus, Order
from spinstop.drivers.retuning import in_run_frame, with_retune_range, within_range
from spinstop.drivers.wire import messages as wire
from spinstop.drivers.wire.config import LinkConfig
from spinstop.drivers.wire.receiver import ReceivedRun, Receiver, Request
from spinstop.drivers.wire.wakeup import Wakeup
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray, SettingError

_STATUS_S = 1.5  # How long `status` waits for a link that has only just been opened.
_CONNECT_S = 6.0  # Longer than the silence after which a greeting is repeated.


class WireDriver:
    """Opens its link when it is first used, and keeps it open between runs."""

    what = "The instrument"
    holds_transients = True
    """How error messages begin."""

    def __init__(self, config: LinkConfig) -> None:
        self._config = config
        self._linked: tuple[Receiver, Wakeup] | None = None
        self._linked_at = 0.0
        self._handed = 0  # The index of the first transient that `read` has not given.
        self._offsets_hz: list[float] = []

    @property
    def busy(self) -> bool:
        """Whether the instrument last said that it is in a run, whoever started it."""
        status = self._linked[0].status if self._linked else None
        return status is not None and status.state in wire.ACTIVE

    @property
    def greeting(self) -> wire.Hello | None:
        """The instrument's latest hello, even if the conversation went no further."""
        return self._linked[0].hello if self._linked else None

    @property
    def refused(self) -> bool:
        """Whether the instrument was reached, but its version, secret or conduct is wrong."""
        return self._linked is not None and self._linked[0].refused

    async def status(self) -> InstrumentStatus:
        try:
            link, wakeup = self._link()
        except InstrumentError as error:
            return InstrumentStatus(connected=False, detail=str(error))
        while link.status is None and not link.refused and awake_s() < self._linked_at + _STATUS_S:
            await wakeup.wait()
        with link.lock:
            if link.status is None or link.hello is None:
                return InstrumentStatus(connected=False, detail=str(self._unreachable(link)))
            state = link.status.state if link.status.state in wire.ACTIVE else "idle"
            detail = f"{link.hello.name or 'instrument'}, protocol version {link.hello.version}: {state}"
            if state == "waiting" and link.status.detail:
                detail += f" ({link.status.detail})"
            return InstrumentStatus(connected=True, detail=detail, parameters=link.hello.parameters)

    async def plan(self, experiment: Experiment) -> Acquisition | None:
        link, _ = self._link()
        request = Request(wire.Configure.model_validate(experiment.model_dump()))
        with link.lock:
            link.requests.append(request)
        try:
            status = await self._answer(request)
        finally:
            with link.lock:
                link.requests = [other for other in link.requests if other is not request]
        ours = link.received is not None and link.received.start.attempt == status.attempt
        if status.state in wire.STOPPABLE and status.attended and not ours:
            raise self._error("is busy with a run of another daemon")
        return status.planned and self._completed(status.planned)

    async def start(self, order: Order) -> Acquisition:
        return await self._follow(order, f"{_attempt_prefix(order)}{secrets.token_hex(8)}", rejoined=False)

    async def rejoin(self, order: Order) -> Acquisition | None:
        """Takes up an attempt at this run that an earlier daemon began. It never starts the instrument.

        Gives None if the instrument knows no such attempt. Otherwise `read` gives the transients that the
        instrument has held, from `order.delivered` on, and goes on for as long as the instrument does.
        """
        link, wakeup = self._link()
        give_up_at = awake_s() + self._config.timeout_s
        while (status := link.status) is None:
            if link.refused or awake_s() > give_up_at:
                raise self._unreachable(link)
            await wakeup.wait()
        if not (status.attempt and status.acquisition and status.attempt.startswith(_attempt_prefix(order))):
            return None
        return await self._follow(order, status.attempt, rejoined=True)

    async def read(self) -> list[ComplexArray]:
        link, wakeup = self._link()
        if (run := link.received) is None:
            return []
        with link.lock:
            if run.stored < self._handed:
                run.stored, run.progress_at = self._handed, awake_s()
        while True:
            with link.lock:
                if run.unread:
                    unread, run.unread, self._handed = run.unread, [], run.next
                    break
                if run.halted and run.failure and run.status is None:
                    return []
                self._check(link, run)
                if run.complete:
                    return []
            await wakeup.wait()
        assert run.status and run.status.acquisition
        self._offsets_hz = [offset_hz for _, offset_hz in unread]
        return [
            in_run_frame(
                values.conj() if self._config.conjugate else values, offset_hz, run.status.acquisition
            )
            for values, offset_hz in unread
        ]

    def retune(self, offset_hz: float) -> None:
        """The request travels in every heartbeat, so it outlasts a lost link."""
        link, _ = self._link()
        with link.lock:
            if (run := link.received) and run.status and run.status.acquisition:
                run.wanted_offset_hz = within_range(offset_hz, self._completed(run.status.acquisition))

    def carrier_offsets_hz(self) -> list[float]:
        return self._offsets_hz

    async def stop(self) -> None:
        """Orders a stop. If the instrument cannot be reached, the order is delivered once it can."""
        link, _ = self._link()
        with link.lock:
            if link.received:
                link.received.halted = True
                if link.received.complete and not self.busy:
                    return  # A script may well exit with its run.
            waiting = (each for each in link.requests if isinstance(each.message, wire.Stop))
            if (request := next(waiting, None)) is None:
                link.requests.append(request := Request(wire.Stop()))
        await self._answer(request)

    async def close(self) -> None:
        linked, self._linked = self._linked, None
        if linked:
            await asyncio.to_thread(linked[0].close)

    async def _follow(self, order: Order, attempt: str, rejoined: bool) -> Acquisition:
        """Has the link ask for this attempt's transients, and waits until they are described."""
        link, wakeup = self._link()
        range_hz = self._config.retune_range_hz
        start = wire.Start(
            **order.experiment.model_dump(),
            run=order.run_id,
            attempt=attempt,
            next=order.delivered,
            max_transients=order.max_transients,
            carrier_offset_hz=min(max(order.carrier_offset_hz, -range_hz), range_hz),
        )
        run = ReceivedRun(start, order.delivered, order.delivered, awake_s(), rejoined)
        with link.lock:
            link.received, self._handed, self._offsets_hz = run, order.delivered, []
        while True:
            with link.lock:
                if run.status and run.status.acquisition:
                    return self._completed(run.status.acquisition)
                self._check(link, run)
                if run.complete:
                    raise self._error("ended the run before its first transient")
            await wakeup.wait()

    def _completed(self, acquisition: Acquisition) -> Acquisition:
        """The instrument's acquisition, with what the operator's configuration adds to it."""
        offered_hz = self.greeting.retune_range_hz if self.greeting else 0.0
        return with_retune_range(acquisition, min(offered_hz, self._config.retune_range_hz))

    def _link(self) -> tuple[Receiver, Wakeup]:
        if self._linked is None:
            try:
                secret = self._config.shared_secret()
            except (OSError, ValueError) as error:
                raise InstrumentError(f"The shared secret cannot be used: {error}") from None
            wakeup = Wakeup()
            self._linked = Receiver(self._config.endpoint(), secret, wakeup.notify), wakeup
            self._linked_at = awake_s()
        return self._linked

    async def _answer(self, request: Request) -> wire.Status:
        """Waits for the instrument's answer. Raises SettingError or InstrumentError if it refuses."""
        link, wakeup = self._link()
        asked_at, timeout_s = awake_s(), self._config.timeout_s
        while request.answer is None:
            with link.lock:
                run, now = link.received, awake_s()
                if run and run.status and not run.complete:
                    give_up_at = max(link.heard_at + timeout_s, asked_at + 1)
                else:
                    give_up_at = asked_at + min(timeout_s, _CONNECT_S)
                if link.status is None and (link.refused or now > give_up_at):
                    raise self._unreachable(link)
                if now > asked_at + timeout_s + link.transfer_s:
                    raise self._error(f"has not answered for {timeout_s:g} s")
            await wakeup.wait()
        if isinstance(request.answer, wire.Error):
            if request.answer.code == "setting":
                raise SettingError(request.answer.field or "parameters", request.answer.message)
            raise self._error(f"failed: {request.answer.message}")
        return request.answer

    def _check(self, link: Receiver, run: ReceivedRun) -> None:
        """Raises if the run has failed, or the instrument has been quiet for too long."""
        status, now, timeout_s = run.status, awake_s(), self._config.timeout_s
        if run.failure:
            field = f"{run.failure.field}: " if run.failure.field else ""
            raise self._error(f"failed: {field}{run.failure.message}")
        if status and run.complete:
            if status.state == "failed":
                raise self._error(f"failed: {status.detail or 'it gave no cause'}")
            return
        since = link.heard_at if status else max(link.heard_at, run.progress_at)
        if now > since + timeout_s + link.transfer_s:
            cause = f": {link.problem}" if link.status is None else ""
            raise self._error(f"has been silent for {timeout_s:g} s{cause}")
        if status is None:
            if now > run.progress_at + timeout_s + link.transfer_s:
                raise self._error(f"has not acknowledged the start for {timeout_s:g} s")
        elif status.state != "waiting":
            limit_s = self._config.scan_limit_s(status.acquisition)
            size = 16 * prod(status.acquisition.shape) if status.acquisition else 0
            if now > run.progress_at + limit_s + size / link.bytes_per_s:
                raise self._error(f"has sent no transient for {limit_s:.4g} s")

    def _unreachable(self, link: Receiver) -> InstrumentError:
        return self._error(f"cannot be {'used' if link.refused else 'reached'}: {link.problem}")

    def _error(self, text: str) -> InstrumentError:
        return InstrumentError(f"{self.what} at {self._config.address} {text}")


def _attempt_prefix(order: Order) -> str:
    """An attempt's name begins with its run's, so that a later daemon can recognise it on any instrument."""
    return f"{order.run_id[:100]}/"
