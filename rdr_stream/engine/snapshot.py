"""The bytes of a snapshot: a header with a format number and a checksum, then MessagePack.

The body is plain data and arrays of numbers. Reading one never runs code.
"""

import struct
import zlib
from typing import Any

import msgspec
import numpy as np

from rdr_stream.engine.migration import migrate
from rdr_stream.errors import InputError

SNAPSHOT_FORMAT = 5

_MAGIC = b"RDRS"
_HEADER = struct.Struct(">4sHI")
_ARRAY = 1
_ARRAY_HEADER = struct.Struct("<3sB")


def _pack_array(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    header = _ARRAY_HEADER.pack(value.dtype.str.encode(), value.ndim)
    shape = struct.pack(f"<{value.ndim}Q", *value.shape)
    return msgspec.msgpack.Ext(_ARRAY, header + shape + value.tobytes())


def _unpack_array(_code: int, data: memoryview) -> Any:
    dtype, ndim = _ARRAY_HEADER.unpack_from(data)
    shape = struct.unpack_from(f"<{ndim}Q", data, _ARRAY_HEADER.size)
    numbers = data[_ARRAY_HEADER.size + 8 * ndim :]
    return np.frombuffer(numbers, dtype.decode()).reshape(shape).copy()


_encode = msgspec.msgpack.Encoder(enc_hook=_pack_array).encode
_decode = msgspec.msgpack.Decoder(ext_hook=_unpack_array).decode


def pack(state: dict[str, Any]) -> bytes:
    body = _encode(state)
    return _HEADER.pack(_MAGIC, SNAPSHOT_FORMAT, zlib.crc32(body)) + body


def unpack(snapshot: bytes) -> dict[str, Any]:
    if len(snapshot) < _HEADER.size or snapshot[:4] != _MAGIC:
        raise damaged("it does not begin as a snapshot does")
    _, number, checksum = _HEADER.unpack_from(snapshot)
    if number > SNAPSHOT_FORMAT:
        raise InputError(
            f"the snapshot has format {number}, and this release reads up to {SNAPSHOT_FORMAT}. "
            "Use the newer release that wrote it."
        )
    body = memoryview(snapshot)[_HEADER.size :]
    if number < 1 or zlib.crc32(body) != checksum:
        raise damaged("its checksum does not match")
    return migrate(_decode(body), number)


def damaged(cause: str) -> InputError:
    return InputError(f"the snapshot is damaged: {cause}. Restore a copy, or start without it.")
