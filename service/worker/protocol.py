"""The messages between daemon (ROUTER) and worker (DEALER): a JSON frame, then a frame of bytes.

The worker says `Hello` until it is welcomed. Each run is then a session: `Open`, blocks numbered from 1,
`Close`. A link that breaks ends all its sessions, and the daemon opens new ones from the store.
The transients of a blank, of a shape reference and of an analysis of all scans at once are sent on request.
"""

from collections.abc import Sequence
from importlib.metadata import version
from math import prod
from typing import Annotated, Literal

from pydantic import Field, TypeAdapter

from spinstop.processing import Acquisition, Options, Verdict
from spinstop.processing.types import Model

VERSION = version("spinstop")
BEAT_S = 0.25
MAX_BLOCK_VALUES = 1 << 25
MAX_MESSAGE_BYTES = 1 << 30
MAX_PIECE_VALUES = 1 << 21
"""A larger block travels in pieces of whole transients, so that the daemon never holds all of it."""


class Hello(Model):
    type: Literal["hello"] = "hello"
    version: str
    """Both ends must run the same release, or the verdicts could differ."""
    pid: int
    secret: str = ""
    """Shows that this is the daemon's own child. Another host shows its CURVE key instead."""


class Signal(Model):
    type: Literal["welcome", "refused", "unknown", "beat"]
    """`unknown` tells a worker to forget its sessions and say hello again."""
    why: str = ""


class Open(Model):
    """Its bytes, if any, are a checkpoint from which the session starts."""

    type: Literal["open"] = "open"
    session: int
    acquisition: Acquisition
    options: Options
    references: dict[str, int] = Field(default_factory=dict)
    """The number of transients in each of `models.REFERENCES` that the run has."""
    first_block: int = 1
    all_scans: int = 0
    """If not 0, so many transients are to be asked for and judged at once."""
    changes: tuple[Options, ...] = ()
    """With `all_scans`: the options to change to first."""


class Block(Model):
    """Its bytes are the transients. If it has none, the worker asks for them in pieces."""

    type: Literal["block"] = "block"
    session: int
    number: int
    count: int
    dtype: str = ""
    more: bool
    """The next block is already in the store."""
    changes: tuple[Options, ...] = ()
    """The options to change to before this block."""


class Wanted(Model):
    """The worker asks for stored transients."""

    type: Literal["wanted"] = "wanted"
    session: int
    role: str
    first: int = Field(ge=0)
    count: int = Field(ge=1)


class Supplied(Model):
    """Its bytes are the transients that were `Wanted`."""

    type: Literal["supplied"] = "supplied"
    session: int
    dtype: str


class Checkpoint(Model):
    """Its bytes are the stop rule's state after so many transients."""

    type: Literal["checkpoint"] = "checkpoint"
    session: int
    transients: int


class Close(Model):
    type: Literal["close"] = "close"
    session: int


class Judged(Model):
    type: Literal["verdict"] = "verdict"
    session: int
    verdict: Verdict
    compute_s: float


class Viewed(Model):
    """Its bytes are the packed view, or none if it could not be made."""

    type: Literal["view"] = "view"
    session: int
    block: int


class Failed(Model):
    type: Literal["failure"] = "failure"
    session: int
    error: str
    in_checkpoint: bool = False
    """Only the checkpoint was at fault, so the session can be opened again without it."""


Report = Judged | Viewed | Wanted | Checkpoint | Failed
"""What the worker says in a session."""
Message = Hello | Signal | Open | Block | Supplied | Close | Report
_MESSAGES: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="type")])


def piece_size(acquisition: Acquisition) -> int:
    """The most transients that one message holds."""
    return max(1, MAX_PIECE_VALUES // prod(acquisition.shape))


def encode(message: Message, payload: bytes | memoryview = b"") -> list[bytes | memoryview]:
    return [message.model_dump_json().encode(), payload]


def decode(frames: Sequence[bytes]) -> tuple[Message, bytes]:
    """Raises ValueError for anything but a message."""
    header, payload = frames
    return _MESSAGES.validate_json(header), payload
