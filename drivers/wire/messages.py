"""What the frames of the wire protocol carry (docs/reference/protocol.md). There is no I/O here."""

import hashlib
import hmac
import struct
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import ConfigDict, Field, ValidationError

from spinstop.drivers.wire.frames import Frame, Type
from spinstop.processing import Acquisition
from spinstop.processing.records import KindName
from spinstop.processing.types import ComplexArray, Model

VERSION = 1
MIN_SECRET = 16
ADVISORY_FIELDS = ("bandwidth_hz",)
"""Fields of an acquisition that are left out for a daemon which does not list them in its hello."""

State = Literal["idle", "waiting", "running", "stopping", "ended", "failed"]
STOPPABLE: tuple[State, ...] = ("waiting", "running")
ACTIVE: tuple[State, ...] = (*STOPPABLE, "stopping")

_Token = Annotated[str, Field(max_length=200)]
_Count = Annotated[int, Field(ge=0, lt=2**63)]
_TRANSIENT = struct.Struct("<QQ")  # index, bytes in one complex value


class ProtocolError(Exception):
    """An intact frame says something that the protocol does not allow."""


class _Message(Model):
    model_config = ConfigDict(extra="ignore")


class Hello(_Message):
    version: int
    nonce: _Token = ""
    echo: _Token = ""
    proof: _Token = ""
    needs_secret: bool = False
    name: _Token = ""
    parameters: tuple[_Token, ...] = ()
    retune_range_hz: float = Field(default=0.0, ge=0)
    """From the instrument: how far it can move its carrier during a run."""
    accepts: tuple[_Token, ...] = ()
    """From the daemon: the advisory fields that an acquisition may hold. The first release knew none."""


class Configure(_Message):
    """What the daemon asks the instrument to run."""

    kind: KindName | None = None
    repetition_s: float | None = Field(default=None, ge=0)
    parameters: dict[str, float] = Field(default_factory=dict)


class Start(Configure):
    run: _Token
    attempt: _Token
    next: _Count = 0
    max_transients: _Count | None = None
    sample: _Token | None = None
    carrier_offset_hz: float = 0.0
    """Where the carrier of a resumed run had got to."""


class Stop(_Message):
    pass


class Status(_Message):
    state: State
    attempt: _Token | None = None
    count: _Count = 0
    acquisition: Acquisition | None = None
    detail: str = ""
    attended: bool = False
    """Whether a daemon has named this attempt within the last five seconds."""
    reply_to: _Count | None = None
    planned: Acquisition | None = None


class Heartbeat(_Message):
    attempt: _Token | None = None
    stored: _Count = 0
    ended: bool = False
    """Whether the daemon has received the attempt's last status and all its transients."""
    carrier_offset_hz: float | None = None
    """The carrier that the daemon wants from the next phase cycle on."""


class Carrier(_Message):
    """The transients that follow were recorded this far above `spectrometer_mhz`."""

    offset_hz: float


class Error(_Message):
    code: _Token
    message: str = ""
    field: _Token | None = None
    reply_to: _Count | None = None


@dataclass(frozen=True)
class Transient:
    index: int
    values: ComplexArray


Message = Hello | Configure | Start | Stop | Status | Heartbeat | Carrier | Error | Transient

_TYPES: dict[type[_Message], Type] = {
    Hello: Type.HELLO,
    Configure: Type.CONFIGURE,
    Start: Type.START,
    Stop: Type.STOP,
    Status: Type.STATUS,
    Heartbeat: Type.HEARTBEAT,
    Error: Type.ERROR,
    Carrier: Type.CARRIER,
}
_MODELS = {int(kind): model for model, kind in _TYPES.items()}


def pack(message: Message, number: int) -> Frame:
    """The message as the frame with this number."""
    if isinstance(message, Transient):
        width = 8 if message.values.dtype == np.complex64 else 16
        values = np.asarray(message.values, dtype=f"<c{width}")
        return Frame(Type.TRANSIENT, number, _TRANSIENT.pack(message.index, width) + values.tobytes())
    return Frame(_TYPES[type(message)], number, message.model_dump_json(exclude_none=True).encode())


def unpack(frame: Frame) -> Message | None:
    """The frame's message, or None for a type that a later version has added."""
    if frame.type == Type.TRANSIENT:
        return _unpack_transient(frame.payload)
    if frame.type not in _MODELS:
        return None
    try:
        return _MODELS[frame.type].model_validate_json(frame.payload or b"{}")  # type: ignore[return-value]
    except ValidationError as error:
        raise ProtocolError(f"a {Type(frame.type).name.lower()} is wrong: {first_fault(error)}") from None


def first_fault(error: ValidationError) -> str:
    """The first of pydantic's complaints, with the field that it concerns."""
    fault = error.errors()[0]
    where = ".".join(map(str, fault["loc"]))
    return f"{where}: {fault['msg']}" if where else fault["msg"]


def _unpack_transient(payload: bytes) -> Transient:
    if len(payload) >= _TRANSIENT.size:
        index, width = _TRANSIENT.unpack_from(payload)
        if width in (8, 16) and (len(payload) - _TRANSIENT.size) % width == 0:
            return Transient(index, np.frombuffer(payload, f"<c{width}", offset=_TRANSIENT.size))
    raise ProtocolError("a transient must hold whole complex values of 8 or 16 bytes")


def proof(secret: str, role: Literal["daemon", "instrument"], daemon_nonce: str, nonce: str) -> str:
    """An HMAC which shows that `role` knows the secret. The two nonces tie it to one greeting."""
    return hmac.new(secret.encode(), f"{role}:{daemon_nonce}:{nonce}".encode(), hashlib.sha256).hexdigest()


def proves(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(), expected.encode())
