"""Vector's BLF logs. python-can reads the frames, from containers whose sizes are checked here.

By itself it unpacks a container of any size, loops for ever on an object of size 0, and passes
over two of the three kinds of error frame.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import can

from ebse_can.bus.channels import to_frame
from ebse_can.errors import InputError
from ebse_can.logs.lines import DamageError
from ebse_can.wire.frame import Frame

MAGIC = (b"LOGG",)
LARGEST_OBJECT = 16 * 2**20
_FILE_HEADER_BYTES = range(72, 4096)
_OBJECT = struct.Struct("<4sHHLL")  # signature, header size, header version, size, type
_CONTAINER = struct.Struct("<H6xL4x")  # compression, size when unpacked
_SIGNATURE, _MOST_PADDING = b"LOBJ", 4
_HEADER_BYTES = {1: 32, 2: 40}
_CONTAINER_TYPE, _ERROR_TYPE = 10, 73
_BODY_BYTES = {1: 16, 86: 16, 100: 84, 101: 40, _ERROR_TYPE: 32}  # the least, by type of frame
_OTHER_ERRORS = {2: 2, 104: 1}  # the bytes that their channel takes
_STORED, _DEFLATED = 0, 2


def frames(stream: BinaryIO, path: Path) -> Iterator[Frame]:
    header = stream.read(8)
    size = int.from_bytes(header[4:], "little")
    if not header.startswith(MAGIC) or size not in _FILE_HEADER_BYTES:
        raise DamageError("it does not start as a BLF file does")
    header += stream.read(size - len(header))
    if len(header) < size:
        raise DamageError("it ends in its header")
    rest = b""  # an object may run on into the next container
    for content in _contents(stream, path):
        objects, rest, damage = _frame_objects(rest + content, path)
        body = _CONTAINER.pack(_STORED, len(objects)) + objects
        container = _OBJECT.pack(_SIGNATURE, 16, 1, _OBJECT.size + len(body), _CONTAINER_TYPE)
        for message in can.BLFReader(io.BytesIO(header + container + body)):
            assert isinstance(message.channel, int)  # counted from 0, and by Vector from 1
            yield to_frame(message, str(message.channel + 1), error_classes=False)
        if damage:
            raise DamageError(damage)
    if len(rest) > _MOST_PADDING:
        raise DamageError("it ends in the middle of an object")


def _contents(stream: BinaryIO, path: Path) -> Iterator[bytes]:
    while head := stream.read(_OBJECT.size):
        if len(head) < _OBJECT.size or not head.startswith(_SIGNATURE):
            raise DamageError("a container is cut off, or does not start where it should")
        *_, size, kind = _OBJECT.unpack(head)
        _require_size(size, path)
        if size < _OBJECT.size + _CONTAINER.size:
            raise DamageError(f"a container has the size {size}")
        body = stream.read(size - _OBJECT.size)
        stream.read(size % 4)
        method, content = int.from_bytes(body[:2], "little"), body[_CONTAINER.size :]
        if kind != _CONTAINER_TYPE:
            content = head + body
        elif method == _DEFLATED:
            content = zlib.decompressobj().decompress(content, LARGEST_OBJECT + 1)
            _require_size(len(content), path)
        elif method != _STORED:
            raise DamageError(f"a container has the unknown compression {method}")
        yield content
        if len(body) < size - _OBJECT.size:
            raise DamageError("its last container is cut off")


def _frame_objects(content: bytes, path: Path) -> tuple[bytes, bytes, str | None]:
    """The whole objects that hold CAN frames, what is left over, and the damage that ended it."""
    found: list[bytes] = []
    at, damage = 0, None
    while len(content) - at >= _OBJECT.size + _MOST_PADDING:
        if (start := content.find(_SIGNATURE, at, at + _MOST_PADDING + len(_SIGNATURE))) < 0:
            damage = "an object does not start where it should"
            break
        _, _, version, size, kind = _OBJECT.unpack_from(content, start)
        _require_size(size, path)
        header_bytes = _HEADER_BYTES.get(version, _OBJECT.size)
        if size < header_bytes + _BODY_BYTES.get(kind, _OTHER_ERRORS.get(kind, 0)):
            damage = f"an object has the size {size}"
            break
        if start + size > len(content):
            break
        at = start + size
        if version in _HEADER_BYTES and kind in _BODY_BYTES:
            found.append(content[start:at])
        elif version in _HEADER_BYTES and kind in _OTHER_ERRORS:
            size = header_bytes + _BODY_BYTES[_ERROR_TYPE]
            head = _OBJECT.pack(_SIGNATURE, header_bytes, version, size, _ERROR_TYPE)
            kept = content[start + _OBJECT.size : start + header_bytes + _OTHER_ERRORS[kind]]
            found.append((head + kept).ljust(size, b"\0"))
    return b"".join(found), content[at:], damage


def _require_size(size: int, path: Path) -> None:
    if size > LARGEST_OBJECT:
        raise InputError(
            f"{path}: a container or object in it is larger than the limit of "
            f"{LARGEST_OBJECT // 2**20} MB, so it is probably damaged. Copy or export it again."
        )
