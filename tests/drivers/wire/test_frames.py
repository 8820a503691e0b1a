"""The parser and the messages, on bytes alone."""

import re
import struct
import tracemalloc
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from zlib import crc32

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from spinstop.drivers.wire import messages as wire
from spinstop.drivers.wire.address import Address
from spinstop.drivers.wire.frames import HEADER_BYTES, MAGIC, Frame, Oversized, Parser, Type

garbage = st.lists(st.binary(max_size=20) | st.sampled_from([MAGIC, MAGIC[:2]]), max_size=4).map(b"".join)
frame = st.builds(Frame, st.integers(0, 12), st.integers(0, 2**64 - 1), garbage)
frames = st.lists(frame, min_size=1, max_size=6)
cuts = st.lists(st.integers(0, 600), max_size=12)
PADDING = bytes(200)  # Heartbeats do this on a link: they complete a frame that was cut short.


def parse(stream, cuts=()):
    parser = Parser()
    return [
        found for start, end in pairwise([0, *sorted(cuts), None]) for found in parser.feed(stream[start:end])
    ]


def header(kind, length):
    fields = struct.pack("<4sIQII", MAGIC, kind, 0, length, 0)
    return fields + struct.pack("<I", crc32(fields))


@given(frames, cuts)
def test_frames_survive_joining_and_splitting(sent, cuts):
    assert parse(b"".join(each.encode() for each in sent), cuts) == sent


def test_a_cut_at_every_position_and_single_bytes():
    sent = [Frame(Type.STOP, 0, b""), Frame(Type.TRANSIENT, 1, Frame(Type.HELLO, 0, b"inner").encode())]
    stream = b"".join(each.encode() for each in sent)
    assert all(parse(stream, [cut]) == sent for cut in range(len(stream)))
    assert parse(stream, range(len(stream))) == sent


@given(st.lists(st.tuples(garbage, frame), max_size=6), cuts)
def test_garbage_between_frames_costs_no_frame(parts, cuts):
    assert parse(b"".join(junk + each.encode() for junk, each in parts), cuts) == [each for _, each in parts]


@given(frames, cuts, st.sampled_from(["flip", "drop", "insert", "truncate"]), st.data())
def test_damage_costs_only_the_damaged_frame(sent, cuts, damage, data):
    victim = data.draw(st.integers(0, len(sent) - 1))
    sent[victim] = Frame(sent[victim].type, sent[victim].number, sent[victim].payload + b"\xff")
    encoded = [bytearray(each.encode()) for each in sent]
    at = data.draw(st.integers(1, len(encoded[victim]) - 1))
    if damage == "flip":
        encoded[victim][at] ^= data.draw(st.integers(1, 255))
    elif damage == "insert":
        encoded[victim][at:at] = bytes([encoded[victim][at] ^ 1])
    else:
        del encoded[victim][at : at + 1 if damage == "drop" else None]
    assert parse(b"".join(encoded) + PADDING, cuts) == sent[:victim] + sent[victim + 1 :]


@pytest.mark.parametrize(
    ("kind", "length"), [(Type.TRANSIENT, 2**26 + 17), (Type.STATUS, 2**18 + 1), (4, 2**32 - 1)]
)
def test_an_oversized_frame_is_refused_before_memory_is_allocated(kind, length):
    parser, chunk, after = Parser(), bytes(1 << 14), Frame(Type.STOP, 1, b"{}")
    tracemalloc.start()
    try:
        (refusal,) = parser.feed(header(kind, length))
        assert not any(parser.feed(chunk) for _ in range(1000))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert isinstance(refusal, Oversized) and refusal.length == length
    assert peak < 100_000
    assert parser.feed(after.encode()) == [after]


def test_the_longest_frames_are_awaited():
    assert (
        Parser().feed(header(Type.TRANSIENT, 2**26 + 16)) == Parser().feed(header(Type.STATUS, 2**18)) == []
    )


@given(st.integers(0, 2**63), arrays(st.sampled_from([np.complex64, np.complex128]), st.integers(0, 20)))
def test_transients_keep_every_bit(index, values):
    back = wire.unpack(wire.pack(wire.Transient(index, values), 0))
    assert (back.index, back.values.dtype, back.values.tobytes()) == (index, values.dtype, values.tobytes())


_NAMES = ["version", "state", "run", "attempt", "next", "count", "code", "acquisition", "shape", "parameters"]
_json = st.recursive(
    st.sampled_from(["1", "-1", "1e999", "NaN", "null", '"running"', '"\\ud800"', "9" * 30]),
    lambda inner: (
        st.lists(inner, max_size=2).map(lambda items: f"[{','.join(items)}]")
        | st.dictionaries(st.sampled_from(_NAMES), inner, max_size=4).map(
            lambda items: "{" + ",".join(f'"{name}":{value}' for name, value in items.items()) + "}"
        )
    ),
    max_leaves=6,
)


@given(st.binary(max_size=50) | _json.map(str.encode) | st.just(b"[" * 5000))
def test_any_payload_is_a_message_or_a_protocol_error(payload):
    for kind in Type:
        with suppress(wire.ProtocolError):
            message = wire.unpack(Frame(kind, 0, payload))
            assert wire.pack(message, 0).type == kind


def test_what_a_later_version_adds_is_passed_over():
    assert wire.unpack(Frame(99, 0, b"\xff")) is None
    assert wire.unpack(Frame(Type.HEARTBEAT, 0, b'{"stored":3,"new":1}')) == wire.Heartbeat(stored=3)


def test_the_examples_in_the_manual():
    page = (Path(__file__).parents[3] / "docs" / "reference" / "protocol.md").read_text(encoding="utf-8")
    (dump,) = re.findall(r"```hex\n(.*?)```", page, re.S)
    encoded = bytes.fromhex(re.sub(r"#.*", "", dump))
    assert encoded == wire.pack(wire.Transient(5, np.array([1 - 2j], np.complex64)), 7).encode()
    assert len(encoded) == HEADER_BYTES + 24
    assert wire.proof("0123456789abcdef", "daemon", "aa", "bb") in page


@given(
    st.sampled_from(["", "tcp://", "zmq://", "serial:", "tcp://[::1]"]),
    st.text(max_size=12),
    st.integers(-1, 70_000),
)
def test_an_address_is_refused_or_reads_back_the_same(scheme, middle, port):
    try:
        address = Address.parse(f"{scheme}{middle}:{port}")
    except ValueError as error:
        assert "an address is" in str(error)
    else:
        assert Address.parse(str(address)) == address
