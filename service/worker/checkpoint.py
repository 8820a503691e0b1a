"""The state of a stop rule as bytes, so that a new worker need not judge a long run again from its start.

The state is found by walking the rule's attributes, so an estimator needs no code of its own for this.
Nothing is pickled: a checkpoint is JSON and the bytes of numeric arrays, and it can name only classes and
functions of `spinstop.processing`, which does no input or output. Objects that are shared, and arrays that
are views of another, come back shared in the same way.
"""

import json
import struct
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from enum import Enum
from functools import cache, partial, reduce
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from types import MemberDescriptorType, MethodType
from typing import Any
from zlib import crc32

import numpy as np
import scipy

import spinstop.processing
from spinstop.processing import StopRule
from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.goals import GOALS

MAX_BYTES = 128 << 20
"""A larger state is not kept: writing it would hold up the store, and copying it would double the memory."""

_PACKAGE = "spinstop.processing"
# The code's fingerprint, the checksum of the rest, and the length of the JSON.
_HEAD = struct.Struct("<32sIQ")
_TABLES: dict[str, Any] = {"kind": KINDS, "goal": GOALS}
_SEQUENCES = {kind.__name__: kind for kind in (list, set, deque, tuple, frozenset)}
_MAPPINGS = {kind.__name__: kind for kind in (dict, Counter, OrderedDict, defaultdict)}
_FACTORIES = {kind.__name__: kind for kind in (list, set, dict, int, float, complex)}


class CheckpointError(ValueError):
    """A state cannot be written, or a checkpoint cannot be read. The run is then judged from its start."""


def dump_rule(rule: StopRule) -> bytes:
    """All that `load_rule` needs for a rule that reaches the same verdicts. Raises `CheckpointError`."""
    writer = _Writer()
    try:
        text = json.dumps(writer.write(rule), separators=(",", ":")).encode()
    except RecursionError:
        raise CheckpointError("the state is nested too deeply") from None
    checksum = reduce(lambda crc, part: crc32(part, crc), writer.buffers, crc32(text))
    return b"".join((_HEAD.pack(fingerprint(), checksum, len(text)), text, *writer.buffers))


def load_rule(data: bytes) -> StopRule:
    """Raises `CheckpointError` if the bytes are damaged, or other code wrote them."""
    try:
        written_by, checksum, length = _HEAD.unpack_from(data)
        body = memoryview(data)[_HEAD.size :]
        if written_by != fingerprint():
            raise ValueError("it is from another version")
        if crc32(body) != checksum:
            raise ValueError("it is damaged")
        rule = _Reader(body[length:]).read(json.loads(bytes(body[:length])))
        if not isinstance(rule, StopRule):
            raise TypeError("it holds no stop rule")
    except Exception as error:
        raise CheckpointError(f"the checkpoint cannot be used: {error}") from error
    return rule


@cache
def fingerprint() -> bytes:
    """Differs whenever the analysis could: a release's number does not change with an edited source."""
    digest = sha256(f"{sys.version} {sys.byteorder} {np.__version__} {scipy.__version__}".encode())
    for file in [Path(__file__), *sorted(Path(spinstop.processing.__file__).parent.rglob("*.py"))]:
        digest.update(file.read_bytes())
    return digest.digest()


def _named(module: str, name: str) -> Any:
    """A class or a function that `spinstop.processing` defines."""
    if not module.startswith(f"{_PACKAGE}."):
        raise CheckpointError(f"{module}.{name} is no part of {_PACKAGE}")
    found: Any = import_module(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    if (getattr(found, "__module__", None), getattr(found, "__qualname__", None)) != (module, name):
        raise CheckpointError(f"{module}.{name} cannot be found by its name")
    return found


@cache
def _slots(kind: type) -> dict[str, MemberDescriptorType]:
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return {name: slot for name, slot in members if isinstance(slot, MemberDescriptorType)}


class _Writer:
    """A value becomes a JSON scalar or a list [tag, …]. Objects are numbered as they are first met."""

    def __init__(self) -> None:
        self.buffers: list[memoryview] = []
        self._size = 0
        self._numbers: dict[int, int] = {}
        self._alive: list[object] = []
        self._entries = {
            id(one): [tag, name] for tag, table in _TABLES.items() for name, one in table.items()
        }

    def write(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if id(value) in self._numbers:
            return ["same", self._numbers[id(value)]]
        self._numbers[id(value)] = len(self._alive)
        self._alive.append(value)
        return self._entries.get(id(value)) or self._describe(value)

    def _describe(self, value: Any) -> list[Any]:
        kind: type = type(value)
        if kind is np.ndarray:
            return self._array(value)
        if isinstance(value, np.generic):
            return ["scalar", self._dtype(value), value.tobytes().hex()]
        if kind is complex:
            return ["complex", value.real, value.imag]
        if kind is bytes:
            return ["bytes", value.hex()]
        if kind in (slice, range):
            return [kind.__name__, self._each((value.start, value.stop, value.step))]
        if kind in _SEQUENCES.values():
            return ["sequence", kind.__name__, getattr(value, "maxlen", None), self._each(value)]
        if kind in _MAPPINGS.values():
            factory = self.write(getattr(value, "default_factory", None))
            return ["mapping", kind.__name__, factory, [self._each(item) for item in value.items()]]
        if kind is partial:
            return ["partial", self._each((value.func, value.args, value.keywords))]
        if kind is MethodType:
            return ["method", self._each((value.__func__, value.__self__))]
        if kind is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
            return ["generator", value.bit_generator.state]
        if isinstance(value, Enum):
            return ["member", self.write(kind), value.name]
        if kind is type and value in _FACTORIES.values():
            return ["factory", value.__name__]
        if hasattr(value, "__qualname__"):
            if _named(value.__module__ or "", value.__qualname__) is not value:
                raise CheckpointError(f"{value.__qualname__} is not the one that its name leads to")
            return ["named", value.__module__, value.__qualname__]
        if isinstance(value, tuple):
            return ["record", self.write(kind), self._each(value)]
        if any(
            not base.__module__.startswith((_PACKAGE, "pydantic", "typing", "abc"))
            for base in kind.__mro__[:-1]
        ):
            raise CheckpointError(f"a {kind.__module__}.{kind.__qualname__} cannot be kept")
        slots = {name: getattr(value, name) for name in _slots(kind) if hasattr(value, name)}
        attributes = {**getattr(value, "__dict__", {}), **slots}
        return ["object", self.write(kind), {name: self.write(each) for name, each in attributes.items()}]

    def _each(self, values: Any) -> list[Any]:
        return [self.write(value) for value in values]

    def _array(self, array: np.ndarray) -> list[Any]:
        layout = [self._dtype(array), array.shape, array.strides, array.flags.writeable]
        base = array.base
        while base is not None and not (isinstance(base, np.ndarray) and base.flags.owndata):
            base = getattr(base, "base", None)
        if base is not None and array.size:
            return ["view", self.write(base), array.ctypes.data - base.ctypes.data, *layout]
        dense = array if array.flags.owndata else array.copy("K")
        in_memory_order = dense.transpose(np.argsort(dense.strides)[::-1]).reshape(-1)
        self.buffers.append(in_memory_order.view(np.uint8).data if dense.size else memoryview(b""))
        start, self._size = self._size, self._size + dense.nbytes
        if self._size > MAX_BYTES:
            raise CheckpointError(f"the state is over {MAX_BYTES >> 20} MiB")
        return ["array", start, self._size, layout[0], dense.shape, dense.strides, layout[3]]

    @staticmethod
    def _dtype(value: np.ndarray | np.generic) -> str:
        if value.dtype.kind not in "biufcU":
            raise CheckpointError(f"an array of {value.dtype} cannot be kept")
        return value.dtype.str


class _Reader:
    """Numbers the objects in the same order as `_Writer`."""

    def __init__(self, buffer: memoryview) -> None:
        self._buffer = buffer
        self._objects: dict[int, Any] = {}
        self._count = 0
        self._memory: dict[int, np.ndarray] = {}

    def read(self, node: Any) -> Any:
        if not isinstance(node, list):
            return node
        if node[0] == "same":
            return self._objects[node[1]]
        number, self._count = self._count, self._count + 1
        self._objects[number] = self._build(node, number)
        return self._objects[number]

    def _each(self, nodes: list[Any]) -> list[Any]:
        return [self.read(node) for node in nodes]

    def _build(self, node: list[Any], number: int) -> Any:
        """A container is known by its `number` before its contents are read, as they may refer to it."""
        made: Any
        match node:
            case ["array", start, end, *layout]:
                memory = np.frombuffer(self._buffer[start:end], np.uint8).copy()
                array = self._over(memory, 0, *layout)
                self._memory[id(array)] = memory
                return array
            case ["view", base, offset, *layout]:
                return self._over(self._memory[id(self.read(base))], offset, *layout)
            case ["scalar", dtype, text]:
                return self._over(np.frombuffer(bytes.fromhex(text), np.uint8), 0, dtype, (), (), False)[()]
            case ["complex", real, imaginary]:
                return complex(real, imaginary)
            case ["bytes", text]:
                return bytes.fromhex(text)
            case ["slice" | "range" as name, parts]:
                return (slice if name == "slice" else range)(*self._each(parts))
            case ["sequence", "tuple" | "frozenset" as name, _, items]:
                return _SEQUENCES[name](self._each(items))
            case ["sequence", name, longest, items]:
                made = self._objects[number] = (
                    deque(maxlen=longest) if name == "deque" else _SEQUENCES[name]()
                )
                (made.update if isinstance(made, set) else made.extend)(self._each(items))
                return made
            case ["mapping", name, factory, items]:
                made = self._objects[number] = _MAPPINGS[name]()
                if maker := self.read(factory):
                    made.default_factory = maker
                for key, value in map(self._each, items):
                    made[key] = value
                return made
            case ["partial", parts]:
                function, arguments, keywords = self._each(parts)
                return partial(function, *arguments, **keywords)
            case ["method", parts]:
                return MethodType(*self._each(parts))
            case ["generator", state]:
                bits = np.random.PCG64(0)
                bits.state = state
                return np.random.Generator(bits)
            case ["member", kind, name]:
                return self.read(kind)[name]
            case ["factory", name]:
                return _FACTORIES[name]
            case ["named", module, name]:
                return _named(module, name)
            case ["record", kind, items]:
                return tuple.__new__(self.read(kind), self._each(items))
            case ["object", kind, attributes]:
                made = self._objects[number] = object.__new__(self.read(kind))
                for name, value in attributes.items():
                    if slot := _slots(made.__class__).get(name):
                        slot.__set__(made, self.read(value))
                    else:
                        vars(made)[name] = self.read(value)
                return made
        return _TABLES[node[0]][node[1]]

    @staticmethod
    def _over(memory: np.ndarray, offset: int, dtype: str, shape: Any, strides: Any, writeable: bool) -> Any:
        """numpy refuses a layout that reaches outside `memory`."""
        if np.dtype(dtype).kind not in "biufcU":
            raise CheckpointError(f"an array of {dtype} cannot be read")
        if 0 in shape:
            return np.empty(shape, dtype)
        array = np.ndarray(shape, dtype, memory, offset, strides)
        array.flags.writeable = writeable
        return array
