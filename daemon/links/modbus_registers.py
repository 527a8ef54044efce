"""How points lie in Modbus registers: their encoding, and the blocks that one request can read."""

import math
import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from daemon.links.base import PointError, RawValue
from daemon.settings.links import PACKING, ModbusLink, Register

NO_EXPONENT = -32768  # SunSpec's "not implemented"
LARGEST_EXPONENT = 10  # either way, by SunSpec


def _struct_formats(point: Register) -> tuple[str, str]:
    """The `struct` formats of a point: as one number, and as 16-bit words."""
    return f">{PACKING.get(point.kind, 'H')}", f">{len(point.addresses)}H"


def _ordered(link: ModbusLink, point: Register, words: Sequence[int]) -> list[int]:
    """Convert words between the point's word order and high word first, in either direction."""
    return list(words if (point.word_order or link.word_order) == "big" else reversed(words))


def to_words(link: ModbusLink, point: Register, number: float) -> list[int]:
    """Encode a number as the contents of the point's registers."""
    number_format, words_format = _struct_formats(point)
    return _ordered(link, point, struct.unpack(words_format, struct.pack(number_format, number)))


def from_words(link: ModbusLink, point: Register, registers: Sequence[int]) -> float:
    """Decode the contents of the point's registers."""
    number_format, words_format = _struct_formats(point)
    return float(
        struct.unpack(number_format, struct.pack(words_format, *_ordered(link, point, registers)))[0]
    )


def exponent_in(word: int) -> int | None:
    """The power of ten in a SunSpec scale factor's register. None if the device says that it has none."""
    (exponent,) = struct.unpack(">h", struct.pack(">H", word))
    if exponent == NO_EXPONENT:
        return None
    if abs(exponent) > LARGEST_EXPONENT:
        raise PointError(f"its exponent_address holds {exponent}, which is no scale factor")
    return int(exponent)


class Block(NamedTuple):
    """Registers or bits of one unit and table, which one request reads."""

    unit: int
    table: str
    addresses: range

    @classmethod
    def of(cls, link: ModbusLink, points: Sequence[Register]) -> "Block":
        start, stop = min(point.span.start for point in points), max(point.span.stop for point in points)
        return cls(link.unit_of(points[0]), points[0].table, range(start, stop))

    def raw_value(self, link: ModbusLink, point: Register, words: Sequence[int]) -> RawValue:
        """One point's part of the block's contents."""
        first = point.address - self.addresses.start
        number = from_words(link, point, words[first : first + len(point.addresses)])
        if point.exponent_address is None:
            return RawValue(number)
        exponent = exponent_in(words[point.exponent_address - self.addresses.start])
        return RawValue(math.nan) if exponent is None else RawValue(number, exponent)


def neighbours(link: ModbusLink, points: Iterable[Register]) -> list[list[Register]]:
    """Group the points that touch or overlap. A gap ends a group, since a device may refuse to read it."""
    groups: list[list[Register]] = []
    place, start, stop = None, 0, 0
    for point in sorted(points, key=lambda point: (link.unit_of(point), point.table, point.span.start)):
        span = point.span
        is_beside = (link.unit_of(point), point.table) == place and span.start <= stop
        if is_beside and max(stop, span.stop) - start <= link.max_read_registers:
            groups[-1].append(point)
            stop = max(stop, span.stop)
        else:
            groups.append([point])
            place, start, stop = (link.unit_of(point), point.table), span.start, span.stop
    return groups
