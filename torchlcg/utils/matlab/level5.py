"""Checks the skeleton of a MATLAB v5 file before scipy reads it.

scipy allocates whatever a header declares, and can crash on an unknown type code.
"""

import math
import os
import struct
import zlib
from collections.abc import Callable, Collection
from typing import BinaryIO

from .hdf5 import BEST_COMPRESSION

# Gets a count, what it is of ("rows", "columns" or "entries") and its owner; raises if too many.
SizeCheck = Callable[[int, str, str], None]

_MATRIX, _COMPRESSED = 14, 15
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_NUMERIC = range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_BLOCK = 2**20
_DAMAGED = "the file is truncated or damaged"


def check_level5(file: BinaryIO, names: Collection[str], check: SizeCheck) -> list[tuple[str, int]]:
    """Refuse the file unless the variables `names` hold what they declare, within the limits.

    Returns the name and size of each real array among the other variables.
    """
    size, others = file.seek(0, os.SEEK_END), []
    file.seek(0)
    order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
    if order is None:
        raise ValueError("it is truncated, or not a MATLAB file of version 5 to 7.3")
    while (start := file.tell()) < size:
        kind, length = struct.unpack(order + "II", file.read(8))
        if start + 8 + length > size:
            raise ValueError(_DAMAGED)
        packed = kind == _COMPRESSED
        if not packed:
            file.seek(start)
        room = length * BEST_COMPRESSION if packed else length + 8
        others.append(_Walker(file, order, packed, check).matrix(room, names))
        file.seek(start + 8 + length)
    return list(filter(None, others))


class _Walker:
    """Steps through one variable, keeping none of its data."""

    def __init__(self, file: BinaryIO, order: str, packed: bool, check: SizeCheck) -> None:
        self.file, self.order, self.check, self.position = file, order, check, 0
        self.inflater = zlib.decompressobj() if packed else None

    def read(self, count: int) -> bytes:
        data = b"" if self.inflater else self.file.read(count)
        while self.inflater and len(data) < count and not self.inflater.eof:
            packed = self.inflater.unconsumed_tail or self.file.read(2**14)
            more = self.inflater.decompress(packed, count - len(data))
            if not packed and not more:
                break
            data += more
        if len(data) < count:
            raise ValueError(_DAMAGED)
        self.position += count
        return data

    def element(self, end: int) -> tuple[int, bytes]:
        """Pass a plain element; give its number of items and its first bytes."""
        tag = self.read(8)
        kind, length = struct.unpack(self.order + "II", tag)
        if kind >> 16:  # up to four bytes sit in the tag itself
            kind, length, head = kind & 0xFFFF, kind >> 16, tag[4:]
            left = 0
        else:
            head, left = b"", length + -length % 8
        if kind not in _ITEM_BYTES or self.position + left > end or length > left + len(head):
            raise ValueError(_DAMAGED)
        while left:
            block = self.read(min(left, _BLOCK))
            head, left = head or block, left - len(block)
        return length // _ITEM_BYTES[kind], head[:length]

    def integers(self, end: int) -> tuple[int, ...]:
        count, data = self.element(end)
        return struct.unpack(f"{self.order}{count}i", data)

    def matrix(self, limit: int, names: Collection[str] | None = None) -> tuple[str, int] | None:
        """Pass a matrix that ends by `limit`, or only its header if it is none of `names`."""
        kind, length = struct.unpack(self.order + "II", self.read(8))
        end = self.position + length
        if kind != _MATRIX or end > limit:
            raise ValueError(_DAMAGED)
        if not length:
            return None
        flags, _ = self.integers(end)
        form = flags & 0xFF
        shape = (1, 1) if form == _OPAQUE else self.integers(end)
        name = self.element(end)[1].decode("latin1")
        if names is not None and name not in names:
            real = name and form in _NUMERIC and not flags & (_COMPLEX_FLAG | _LOGICAL_FLAG)
            return (name, abs(math.prod(shape))) if real else None
        if not 2 <= len(shape) <= 32 or min(shape) < 0:
            raise ValueError(_DAMAGED)
        if form == _SPARSE:
            self.check(shape[0], "rows", "a sparse matrix")
            self.check(shape[1], "columns", "a sparse matrix")
        else:
            self.check(math.prod(filter(None, shape)), "entries", "an array")
        self.contents(form, math.prod(shape), 2 if flags & _COMPLEX_FLAG else 1, end)
        if self.position != end:
            raise ValueError(_DAMAGED)
        return None

    def contents(self, form: int, count: int, parts: int, end: int) -> None:
        for _ in range({_OBJECT: 1, _OPAQUE: 2, _SPARSE: 2 + parts}.get(form, 0)):
            self.element(end)
        if form in (_STRUCT, _OBJECT):
            (width,) = self.integers(end)
            fields = self.element(end)[0] // width if width > 0 else -1
            if fields < 0 or (not fields and count > _BLOCK):
                raise ValueError(_DAMAGED)
            count *= fields
        if form in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE):
            for _ in range(count):
                self.matrix(end)
        elif form != _SPARSE:
            for _ in range(1 if form == _CHAR else parts):
                held = self.element(end)[0]
                if held < count and not (form == _CHAR and count < _BLOCK):
                    raise ValueError(f"{_DAMAGED}: an array declares more than it holds")
