"""How rows and summaries are dealt to shards, and what each shard does with them.

All of a privacy unit's rows meet in one shard, and are bounded there. All of a partition's summaries meet in
one shard, and are released there.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.rows import Rows, array_of, codes_of, numbers_of, prioritised, split, split_by
from dpq_beam.privacy.job.stages import Stages
from dpq_beam.privacy.mechanisms.mechanism import Answers, Pool
from dpq_beam.privacy.summaries.partitions import in_window, joined, roster_of
from dpq_beam.privacy.tally import Tally
from dpq_beam.transforms.combine import SummariseFn
from dpq_beam.transforms.parcels import Address, Addressed, Contents, Parcel, Stop

# A shard with too many units hands its rows to 64 shards of the next level, so the input's size need not be
# known. Thousands of shards on one level would split a small job's batches into pieces too small to be fast.
LEVELS = 3
_SHARD_BITS = 6
_SHARD_ROWS = 1 << 22
_FEWEST_UNITS, _MOST_UNITS = 1 << 8, 1 << 18
_BATCH_ROWS = 1 << 19
# A stream's batches are small, and are split by window as well, so it has fewer shards.
_STREAM_SHARD_BITS = 4
_MOST_BYTES_HELD = 64 << 20
_ROSTER_PARTITIONS = 1 << 18


class Released(NamedTuple):
    """One shard's answers, which may be none. In a stream they are all of `window`."""

    query: int
    window: int
    answers: Answers
    tally: Tally
    pool: Pool


class Dealer:
    """Turns one query's tables into parcels. `live` says that they come from a stream."""

    def __init__(self, stages: Stages, tally: Tally, *, live: bool) -> None:
        self._stages, self._live, self._combine = stages, live, SummariseFn(stages)
        self._mechanism, self._heap = stages.plan.mechanism, self._combine.create_accumulator()
        self._waiting: list[Rows] = []
        self._tally = tally

    def add_prepared(self, prepared: Rows) -> Iterator[Addressed]:
        rows = self._stages.own_rows(prepared)
        if not self._stages.plan.settings.unit:
            yield from self._add_bounded(rows)
        elif len(rows):
            self._waiting.append(rows)
            if sum(map(len, self._waiting)) >= _BATCH_ROWS or len(self._waiting) >= 256:
                yield from self._deal_waiting()

    def add_shard(self, address: Address, parcels: Iterable[Parcel]) -> Iterator[Addressed]:
        """Bounds a shard's units or, if they are too many to hold, hands all their rows to the next level."""
        stages, is_last = self._stages, self._live or len(address.shard) == LEVELS
        pieces = (prioritised(parcel.table()) for parcel in parcels)
        held: list[Rows] = []
        # Whether to hand on must not depend on the pieces' order, or work done again could send a unit down
        # both routes. The number of units can only grow, unlike the number of rows left after a trim.
        while more := _take(pieces, max(_BATCH_ROWS, sum(map(len, held)))):
            held = [stages.trim(pa.concat_tables(held + more), self._tally)]
            if not is_last and self._is_crowded(held[0]):
                while held:
                    yield from self._by_unit(joined(held), address.shard)
                    held = _take(pieces, _BATCH_ROWS)
        for rows in held:
            yield from self._add_bounded(stages.bound(rows, address.window if self._live else None))

    def add_public(self, windows: range) -> Iterator[Addressed]:
        """Announces the public partitions of some windows. A missing release would show that one is empty."""
        if not self._stages.plan.lists_partitions:
            return
        keys = self._stages.plan.settings.public_keys or ()
        step = max(_ROSTER_PARTITIONS // len(keys), 1)
        for start in range(0, len(windows), step):
            yield from self._by_partition(Contents.ROSTER, roster_of(keys, windows[start : start + step]))

    def finish(self) -> Iterator[Addressed]:
        yield from self._deal_waiting()
        yield from self._deal_heap()
        if (
            self._mechanism.pooling == "job"
        ):  # The pool is drawn even from no rows, or its absence would tell.
            yield self._to(Stop.POOL), Parcel(Contents.NOTHING)

    def _to(self, stop: Stop, window: int = 0, shard: bytes = b"") -> bytes:
        return Address(stop, self._stages.number, window, shard).packed()

    def _is_crowded(self, rows: Rows) -> bool:
        plan = self._stages.plan
        rows_of_a_unit = plan.settings.caps.keys * plan.settings.caps.values * plan.scope.periods
        most_units = min(max(_SHARD_ROWS // rows_of_a_unit, _FEWEST_UNITS), _MOST_UNITS)
        return len(rows) > most_units and codes_of(array_of(rows, "unit"))[1] > most_units

    def _add_bounded(self, rows: Rows) -> Iterator[Addressed]:
        for start in range(0, len(rows), self._heap.most_rows):
            self._heap = self._combine.add_input(self._heap, rows[start : start + self._heap.most_rows])
            if self._heap.merged_bytes > _MOST_BYTES_HELD:
                yield from self._deal_heap()

    def _hashes(self, rows: Rows) -> names.Words:
        return names.hashes(array_of(rows, "unit"), self._stages.salt)

    def _by_unit(self, rows: Rows, path: bytes, hashes: names.Words | None = None) -> Iterator[Addressed]:
        """Deals rows to the shards below `path`. A unit's shard depends on its name and the salt alone."""
        hashes = self._hashes(rows) if hashes is None else hashes
        for shard, part in _by_bits(rows, hashes >> np.uint64(_SHARD_BITS * len(path)), _SHARD_BITS):
            yield self._to(Stop.BOUND, 0, path + shard), Parcel.holding(Contents.ROWS, part)

    def _deal_waiting(self) -> Iterator[Addressed]:
        if not self._waiting:
            return
        rows, self._waiting, caps = joined(self._waiting), [], self._stages.plan.settings.caps
        # Trimming early only pays where units are busy. A sixteenth of the units is enough to count them by.
        hashes = self._hashes(rows)
        sample = hashes[hashes < np.uint64(1 << 60)]
        if codes_of(sample)[1] * 16 * max(2, caps.values) < len(rows):
            rows = self._stages.trim(rows, self._tally)
            hashes = self._hashes(rows)
        if not self._live:
            yield from self._by_unit(rows, b"", hashes)
            return
        # Each window is bounded when it closes, period by period and by the same priorities.
        for period, of_period in split_by(prioritised(rows), "period"):
            for shard, part in _by_bits(of_period, self._hashes(of_period), _STREAM_SHARD_BITS):
                parcel = Parcel.holding(Contents.ROWS, part)
                for window in self._windows_of(period):
                    yield self._to(Stop.BOUND, window, shard), parcel

    def _windows_of(self, period: int) -> list[int]:
        plan = self._stages.plan
        windows = range(period, period + plan.overlap)
        return [window for window in windows if plan.public_windows is None or window in plan.public_windows]

    def _deal_heap(self) -> Iterator[Addressed]:
        summaries, self._heap = self._combine.extract_output(self._heap), self._combine.create_accumulator()
        if summaries is None:
            return
        yield from self._by_partition(Contents.SUMMARIES, summaries)
        if self._mechanism.pooling == "job" and (part := self._mechanism.pool_part(summaries)) is not None:
            yield self._to(Stop.POOL), Parcel.holding(Contents.POOL_PART, part)

    def _by_partition(self, contents: Contents, table: pa.Table) -> Iterator[Addressed]:
        # A window that has its own pool is one shard, so the pool and its partitions are drawn together.
        bits = 0 if self._mechanism.pooling == "window" else _STREAM_SHARD_BITS if self._live else _SHARD_BITS
        for window, whole in self._by_window(table) if self._live else [(0, table)]:
            keys = array_of(whole, "key")
            hashes = names.hashes(keys.dictionary, self._stages.salt)[keys.indices]
            if self._stages.plan.overlap == 1:  # Sliding windows share periods, so a key's stay together.
                hashes += numbers_of(whole, "window").view(np.uint64)
            for shard, part in _by_bits(whole, hashes, bits):
                yield self._to(Stop.RELEASE, window, shard), Parcel.holding(contents, part)

    def _by_window(self, table: pa.Table) -> Iterator[tuple[int, pa.Table]]:
        if "window" in table.column_names:
            yield from split_by(table, "window")
            return
        for period, part in split_by(table, "period"):
            yield from ((window, in_window(part, window)) for window in self._windows_of(period))


def _by_bits(table: pa.Table, hashes: names.Words, bits: int) -> Iterator[tuple[bytes, pa.Table]]:
    shards = (hashes & np.uint64((1 << bits) - 1)).astype(np.uint8)
    return ((bytes([shard]), part) for shard, part in split(table, (shards, 1 << bits)))


def _take(pieces: Iterator[Rows], wanted: int) -> list[Rows]:
    taken = []
    for piece in pieces:
        taken.append(piece)
        wanted -= len(piece)
        if wanted <= 0:
            break
    return taken


@dataclass(frozen=True)
class _Reread:
    """The tables of a group's parcels. Like the group, it can be read again without being held in memory."""

    parcels: Iterable[Parcel]
    contents: Contents
    convert: Callable[[pa.Table], pa.Table | None] = lambda table: table

    def __iter__(self) -> Iterator[pa.Table]:
        tables = (self.convert(parcel.table()) for parcel in self.parcels if parcel.contents is self.contents)
        return (table for table in tables if table is not None)


def draw_job_pool(parcels: Iterable[Parcel], query: Stages) -> Pool:
    return query.plan.mechanism.draw_pool(_Reread(parcels, Contents.POOL_PART))


def to_every_shard(pool: Pool, query: Stages) -> Iterator[Addressed]:
    parcel = Parcel(Contents.POOL, pool.to_bytes())
    for shard in range(1 << _SHARD_BITS):
        yield Address(Stop.RELEASE, query.number, 0, bytes([shard])).packed(), parcel


def release_shard(shard: tuple[bytes, Iterable[Parcel]], job: Stages) -> Released:
    """Merges a shard's summaries, and draws the noise, on the worker and from its operating system."""
    address = Address.of(shard[0])
    stages = job.queries[address.query]
    mechanism, combine, tally, rosters, pool = stages.plan.mechanism, SummariseFn(stages), Tally(), [], Pool()
    for parcel in shard[1]:
        tally.update(parcel.tally)
        if parcel.contents is Contents.ROSTER:
            rosters.append(parcel.table())
        elif parcel.contents is Contents.POOL:
            pool = Pool.from_bytes(parcel.data)
    if mechanism.pooling == "window":
        pool = mechanism.draw_pool(_Reread(shard[1], Contents.SUMMARIES, mechanism.pool_part))
    parts = (mechanism.weigh(part, pool) for part in _Reread(shard[1], Contents.SUMMARIES))
    merged = combine.extract_output(combine.merge_accumulators(map(combine.accumulator_of, parts)))
    answers = stages.release(merged, joined(rosters) if rosters else None, pool, tally)
    return Released(address.query, address.window, answers, tally, pool)
