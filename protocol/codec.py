"""Turns messages into msgpack frames, and frames into validated messages."""

import math
import struct
from collections.abc import Sequence
from typing import Annotated, Any

import msgpack
from pydantic import Field, TypeAdapter, ValidationError

from protocol.errors import LocalError, PeerError
from protocol.messages import VERSION, Message, printable

MAX_AGENT_FRAME = 4096  # bytes
MAX_SERVER_FRAME = 4 * 2**20

_UNKNOWN_KEY = "this release knows no such key; if the peer is newer, update this side"
_FIXMAP, _UINT32, _FLOAT64 = 0x80, b"\xce", b"\xcb"  # msgpack's type markers
_ADAPTER: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="kind")])


def encode(message: Message) -> bytes:
    """Return the frame of a message."""
    frame: bytes = msgpack.packb(message.model_dump())
    if len(frame) > MAX_SERVER_FRAME:
        raise LocalError(f"a {message.kind} of {len(frame)} bytes is over the size limit")
    return frame


def decode(frame: bytes, limit: int = MAX_SERVER_FRAME) -> Message:
    """Return the message in `frame`, or raise PeerError that says what is wrong with it."""
    if len(frame) > limit:
        raise PeerError(f"a message of {len(frame)} bytes is over the limit of {limit}")
    try:
        content = msgpack.unpackb(frame, max_map_len=32, max_ext_len=0, max_bin_len=0)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        detail = printable(str(error)) or type(error).__name__
        raise PeerError(f"not one msgpack value: {detail}") from None
    return validate(content)


def validate(content: Any) -> Message:
    """Return the message that unpacked data holds, or raise PeerError."""
    if not isinstance(content, dict):
        raise PeerError("a message must be a map")
    if not isinstance(content.get("kind"), str):
        raise PeerError("a message must name its kind")
    # Judged first: another version's handshake may have fields that this one does not know.
    if content["kind"] in ("hello", "welcome") and content.get("version") != VERSION:
        raise PeerError(f"wrong protocol version: this side speaks version {VERSION}")
    try:
        return _ADAPTER.validate_python(content)
    except ValidationError as error:
        first = error.errors(include_input=False, include_url=False)[0]
        place = ".".join(map(str, first["loc"])) or "message"
        cause = _UNKNOWN_KEY if first["type"] == "extra_forbidden" else first["msg"]
        raise PeerError(printable(f"{place}: {cause}")) from None


class Template:
    """A fast path for `step` and `input`, whose frames have one layout for a given unit.

    The frames are ordinary msgpack. One that has another layout, or a number that is not finite,
    does not match, and goes through `decode` instead. `lengths` are those of the message's vectors.
    """

    def __init__(self, kind: str, **lengths: int) -> None:
        pack = msgpack.packb
        # A frame alternates between literal bytes and numbers: the step, and then each float.
        keys = 2 + len(lengths)
        head = bytes([_FIXMAP + keys]) + pack("kind") + pack(kind) + pack("step") + _UINT32
        literals = [head]
        for name, length in lengths.items():
            first = pack(name) + msgpack.Packer().pack_array_header(length) + _FLOAT64
            literals += [first] + [_FLOAT64] * (length - 1)
        floats = "".join(f"{len(literal)}sd" for literal in literals[1:])
        self._struct = struct.Struct(f">{len(head)}sI{floats}")
        self._literals = tuple(literals)
        self._fields: list[Any] = [part for literal in literals for part in (literal, 0)]

    def pack(self, step: int, numbers: Sequence[float]) -> bytes:
        """Return the frame with this step and these entries of its vectors."""
        fields = self._fields
        fields[1] = step
        fields[3::2] = numbers
        return self._struct.pack(*fields)

    def match(self, frame: bytes) -> tuple[int, tuple[float, ...]] | None:
        """Return the step and all the numbers, in order, if `frame` has this layout."""
        if len(frame) != self._struct.size:
            return None
        fields = self._struct.unpack(frame)
        numbers = fields[3::2]
        if fields[::2] != self._literals or not math.isfinite(sum(numbers)):
            return None
        return fields[1], numbers
