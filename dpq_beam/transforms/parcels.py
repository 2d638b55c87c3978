"""The one kind of element that crosses the transforms' shuffles: a table, addressed to a shard.

The Dask runner does not keep a step's tagged outputs apart, so the address says where a parcel goes next.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import pyarrow as pa

from dpq_beam.privacy.domain.rows import from_bytes, to_bytes
from dpq_beam.privacy.tally import Tally
from dpq_beam.transforms.spill import SpillFile, Ticket

_HEAD = struct.Struct(">BBq")


class Stop(IntEnum):
    """The step that takes a parcel."""

    BOUND = 0
    POOL = 1
    RELEASE = 2


class Address(NamedTuple):
    """`window` is 0 except in a stream. `shard` has a byte for each level of shards that it has passed."""

    stop: Stop
    query: int
    window: int
    shard: bytes

    def packed(self) -> bytes:
        return _HEAD.pack(self.stop, self.query, self.window) + self.shard

    @staticmethod
    def of(packed: bytes) -> "Address":
        stop, query, window = _HEAD.unpack_from(packed)
        return Address(Stop(stop), query, window, packed[_HEAD.size :])


class Contents(IntEnum):
    NOTHING = 0
    ROWS = 1
    SUMMARIES = 2
    ROSTER = 3
    POOL_PART = 4
    POOL = 5


@dataclass(frozen=True)
class Parcel:
    """A table in Arrow's stream format, a ticket for one, or a drawn pool.

    `rows` is the table's length. `tally` holds the operator's counts, if they travel with the data.
    """

    contents: Contents
    data: bytes | Ticket = b""
    rows: int = 0
    tally: Tally = field(default_factory=Tally)

    @staticmethod
    def holding(contents: Contents, table: pa.Table, spill: SpillFile | None = None) -> "Parcel":
        # Runners copy a shuffle's bytes many times, which costs more than compressing rows does.
        data = to_bytes(table, compressed=contents is Contents.ROWS and not spill)
        return Parcel(contents, spill.add(data) if spill else data, len(table))

    def read(self) -> bytes:
        return self.data.read() if isinstance(self.data, Ticket) else self.data

    def table(self) -> pa.Table:
        return from_bytes(self.read())


Addressed = tuple[bytes, Parcel]


def if_for(addressed: Addressed, stop: Stop) -> Iterator[Addressed]:
    if addressed[0][0] == stop:
        yield addressed


def carrying(tally: Tally) -> Iterator[Addressed]:
    """Sends the operator's counts on with the data, since some runners have no metrics."""
    yield Address(Stop.RELEASE, 0, 0, b"\0").packed(), Parcel(Contents.NOTHING, tally=tally)
