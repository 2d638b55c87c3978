"""A table of accumulators, one for each key in each window, that knows its size in bytes."""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dpq_beam.privacy.domain.rows import Rows, numbers_of, sorted_by_group, subdivided
from dpq_beam.privacy.summaries.accumulator import Accumulator, Layout

# A window's number and an encoded key. Without windows the number is 0, and without keys the key is empty.
Partition = tuple[int, bytes]

# Rows wait until there are this many, so that each of many keys gets more than one value at a time.
_WAITING_ROWS = 1 << 20
_WAITING_BYTES = 32 << 20
_WAITING_TABLES = 1 << 10


class Partitions:
    """Takes rows that are already bounded and spread over their windows.

    Whenever it holds more than `most_bytes` it gives up its accumulators, so a partition can have several.
    """

    def __init__(self, layout: Layout, most_bytes: float = math.inf) -> None:
        self._layout, self._most_bytes = layout, most_bytes
        self._accumulators: dict[Partition, Accumulator] = {}
        self._waiting: list[Rows] = []
        self._waiting_rows = self._waiting_bytes = 0
        self.memory = 0

    def add(self, rows: Rows) -> Iterator[tuple[Partition, Accumulator]]:
        """Adds the rows as it is iterated."""
        if len(rows):
            self._waiting.append(rows)
            self._waiting_rows += len(rows)
            self._waiting_bytes += rows.get_total_buffer_size()
        full = self._waiting_rows >= _WAITING_ROWS or self._waiting_bytes >= _WAITING_BYTES
        if full or len(self._waiting) >= _WAITING_TABLES:
            yield from self._distribute()

    def drain(self) -> Iterator[tuple[Partition, Accumulator]]:
        """Gives up every accumulator, leaving the table empty."""
        yield from self._distribute()
        yield from self._emptied()

    def _emptied(self) -> Iterator[tuple[Partition, Accumulator]]:
        self.memory = 0
        while self._accumulators:
            yield self._accumulators.popitem()

    def _distribute(self) -> Iterator[tuple[Partition, Accumulator]]:
        if not self._waiting:
            return
        rows = pa.concat_tables(self._waiting).combine_chunks()
        self._waiting, self._waiting_rows, self._waiting_bytes = [], 0, 0
        groups = subdivided(subdivided((np.zeros(len(rows), np.uint8), 1), rows, "key"), rows, "period")
        order, edges = sorted_by_group(groups)
        points, firsts = numbers_of(rows, "point")[order], rows.take(order[edges[:-1]]).to_pydict()
        if "counted" in rows.column_names:
            units = np.bincount(groups[0][numbers_of(rows, "counted")], minlength=groups[1])
        else:
            units = np.diff(edges)
        partitions = zip(
            firsts.get("period", [0] * groups[1]), firsts.get("key", [b""] * groups[1]), strict=True
        )
        for partition, start, end, new_units in zip(
            partitions, edges[:-1].tolist(), edges[1:].tolist(), units.tolist(), strict=True
        ):
            if accumulator := self._accumulators.get(partition):
                self.memory -= accumulator.memory
            else:
                accumulator = self._accumulators[partition] = Accumulator(self._layout)
                self.memory += len(partition[1])
            accumulator.add(points[start:end], new_units)
            self.memory += accumulator.memory
            if self.memory > self._most_bytes:
                yield from self._emptied()
