"""Contribution bounding on Beam: all of a privacy unit's rows meet in one shard, and are trimmed there."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from dpq_beam.privacy.bounding.trimming import spread, trim
from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.rows import (
    Rows,
    array_of,
    codes_of,
    from_bytes,
    prioritised,
    split,
    split_by,
    to_bytes,
)
from dpq_beam.privacy.job.intake import Intake
from dpq_beam.privacy.tally import Tally
from dpq_beam.runners.metrics import settle
from dpq_beam.transforms.windowing import Closing, Gather, addressed, if_addressed, partition_of

# A shard with too many units hands its rows to 64 shards of the next level, so the input's size need not
# be known. Many flat shards would cut a small job's batches into crumbs.
_SHARD_BITS = 6
_LEVELS = 3
_SHARD_ROWS = 1 << 22
_FEWEST_UNITS, _MOST_UNITS = 1 << 8, 1 << 18
_BATCH_ROWS = 1 << 19
# A small batch is not worth cutting into 64 pieces for each window; a stream has many.
_STREAM_SHARD_BITS = 4

_Routed = tuple[bytes, bytes]


def bound_contributions(
    rows: beam.PCollection, intake: Intake, closing: Closing | None, *, carry: bool
) -> list[beam.PCollection]:
    """Collections of bounded rows, spread over their windows, among other elements to be ignored."""
    outputs = [rows | "Route" >> beam.ParDo(_Route(intake, closing, carry)).with_output_types(Any)]
    for level in range(1 if closing else _LEVELS):
        routed = outputs[-1] | f"Routed{level}" >> beam.FlatMap(if_addressed).with_output_types(_Routed)
        shards = routed | f"ByUnit{level}" >> Gather(closing)
        trimming = beam.ParDo(_TrimShard(intake, closing, carry, level)).with_output_types(Any)
        outputs.append(shards | f"Trim{level}" >> trimming)
    return outputs


def _by_shard(
    rows: Rows, hashes: names.Words, bits: int, skipped_bits: int = 0
) -> Iterator[tuple[int, Rows]]:
    """The rows of each shard. A unit's shard depends on its name and the job's salt alone."""
    shards = hashes >> np.uint64(skipped_bits) & np.uint64((1 << bits) - 1)
    return split(rows, (shards.astype(np.uint8), 1 << bits))


class _Bounding(beam.DoFn):
    def __init__(self, intake: Intake, closing: Closing | None, carry: bool) -> None:
        self._intake, self._closing, self._carry = intake, closing, carry

    def start_bundle(self) -> None:
        self._tally = Tally()

    def finish_bundle(self) -> Iterator[Any]:
        yield from settle(self._tally, carry=self._carry)

    def _trimmed(self, rows: Rows) -> Rows:
        return trim(rows, self._intake.plan.settings.caps, self._intake.salt, self._tally)

    def _hashes(self, rows: Rows) -> names.Words:
        return names.hashes(array_of(rows, "unit"), self._intake.salt)

    def _routed(self, rows: Rows, hashes: names.Words, path: bytes) -> Iterator[Any]:
        # Runners copy a shuffle's bytes many times, which costs more than packing them does.
        for shard, part in _by_shard(rows, hashes, _SHARD_BITS, _SHARD_BITS * len(path)):
            yield addressed((0, path + bytes([shard])), to_bytes(part, compressed=True), None)


class _Route(_Bounding):
    def start_bundle(self) -> None:
        super().start_bundle()
        self._waiting: list[Rows] = []
        self._waiting_rows = 0

    def process(self, element: Rows | Tally) -> Iterator[Any]:
        if isinstance(element, Tally):
            self._tally.update(element)
        elif len(element):
            self._waiting.append(element)
            self._waiting_rows += len(element)
            if self._waiting_rows >= _BATCH_ROWS or len(self._waiting) >= 1024:
                yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._flush()
        yield from super().finish_bundle()

    def _flush(self) -> Iterator[Any]:
        if not self._waiting:
            return
        rows = pa.concat_tables(self._waiting).combine_chunks()
        self._waiting, self._waiting_rows = [], 0
        # Trimming early only pays where units are busy. A sixteenth of them is enough to count them by.
        hashes = self._hashes(rows)
        sample = hashes[hashes < np.uint64(1 << 60)]
        if codes_of(sample)[1] * 16 * max(2, self._intake.plan.settings.caps.values) < len(rows):
            rows = self._trimmed(prioritised(rows))
            hashes = self._hashes(rows)
        if self._closing is None:
            yield from self._routed(rows, hashes, b"")
            return
        # Each window is bounded when it closes, period by period and by the same ranks.
        for period, of_period in split_by(prioritised(rows), "period"):
            for shard, part in _by_shard(of_period, self._hashes(of_period), _STREAM_SHARD_BITS):
                data = to_bytes(part)
                for window in range(period, period + self._intake.plan.overlap):
                    yield addressed((window, bytes([shard])), data, self._closing)


class _TrimShard(_Bounding):
    def __init__(self, intake: Intake, closing: Closing | None, carry: bool, level: int) -> None:
        super().__init__(intake, closing, carry)
        caps = intake.plan.settings.caps
        rows_of_a_unit = caps.keys * caps.values * (caps.periods if isinstance(caps.periods, int) else 1)
        self._is_last = closing is not None or level == _LEVELS - 1
        self._most_units = min(max(_SHARD_ROWS // rows_of_a_unit, _FEWEST_UNITS), _MOST_UNITS)

    def process(self, shard: tuple[bytes, Iterable[bytes]]) -> Iterator[Any]:
        (window, path), plan = partition_of(shard[0]), self._intake.plan
        pieces = (prioritised(from_bytes(piece)) for piece in shard[1])
        held: list[Rows] = []
        # Whether to hand on must not depend on the pieces' order, or work done again could send a unit down
        # both routes. The number of units can only grow, unlike the number of rows left after a trim.
        while more := _take(pieces, max(_BATCH_ROWS, sum(map(len, held)))):
            held = [self._trimmed(pa.concat_tables(held + more))]
            if not self._is_last and self._is_crowded(held[0]):
                while held:
                    rows = pa.concat_tables(held).combine_chunks()
                    yield from self._routed(rows, self._hashes(rows), path)
                    held = _take(pieces, _BATCH_ROWS)
        for rows in held:
            yield from spread(rows, plan.overlap, plan.public_windows, window if self._closing else None)

    def _is_crowded(self, rows: Rows) -> bool:
        return len(rows) > self._most_units and codes_of(array_of(rows, "unit"))[1] > self._most_units


def _take(pieces: Iterator[Rows], wanted: int) -> list[Rows]:
    taken = []
    for piece in pieces:
        taken.append(piece)
        wanted -= len(piece)
        if wanted <= 0:
            break
    return taken
