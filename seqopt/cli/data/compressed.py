"""A gzip stream, unpacked as it arrives.

The standard library's reader waits for full blocks, and cannot stop at a member's checksum.
"""

import io
import select
import zlib
from contextlib import suppress
from typing import Any

from seqopt.base.errors import InputError

_GZIP = 16 + zlib.MAX_WBITS
_BLOCK = 65_536
# A pipe may never end. Its checksum is given up after so many more bytes, or seconds of silence.
_MAX_DRAINED, _PATIENCE = 256_000_000, 2.0
_REMEDY = "Copy or compress the data again."


class Unpacked(io.RawIOBase):
    def __init__(self, packed: io.BufferedReader) -> None:
        self._packed, self._pending = packed, b""
        self._member = zlib.decompressobj(_GZIP)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data and (not self._member.eof or self._next_member()):
            data = self._unpack(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def verify(self, live: bool) -> bool:
        """Read on to the checksum of what was used. False if a `live` stream does not get there.

        Damaged data often unpack to other digits, and nothing but the checksum shows that.
        """
        drained = 0
        while not self._member.eof:
            if live and (drained > _MAX_DRAINED or not (self._pending or self._has_more())):
                return False
            drained += len(self._unpack(_BLOCK))
        return True

    def _unpack(self, size: int) -> bytes:
        packed = self._pending or self._packed.read1(_BLOCK)
        try:
            data = self._member.decompress(packed, size)
        except zlib.error as error:
            cause = str(error).rpartition(": ")[2]
            raise InputError(f"The gzip data are damaged ({cause}). {_REMEDY}") from None
        if not (packed or data or self._member.eof):
            raise InputError(f"The gzip data are cut short, so they cannot be checked. {_REMEDY}")
        self._pending = self._member.unused_data or self._member.unconsumed_tail
        return data

    def _next_member(self) -> bool:
        """Joined gzip files are one, and zeros may pad them."""
        while packed := self._pending or self._packed.read1(_BLOCK):
            self._pending = packed.lstrip(b"\0")
            if self._pending:
                self._member = zlib.decompressobj(_GZIP)
                return True
        return False

    def _has_more(self) -> bool:
        with suppress(OSError):  # Windows cannot wait on a pipe, so there the read does
            return bool(select.select([self._packed], [], [], _PATIENCE)[0])
        return True
