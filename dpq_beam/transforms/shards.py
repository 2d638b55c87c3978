"""How rows and summaries are dealt to shards, and what each shard does with them.

All of a privacy unit's rows meet in one shard, and are bounded there. All of a partition's summaries meet in
one shard, and are released there.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dpq_beam.privacy.bounding.trimming import room_for
from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.rows import Rows, array_of, prioritised, split, split_by
from dpq_beam.privacy.job.stages import Stages
from dpq_beam.privacy.mechanisms.mechanism import Answers, Pool
from dpq_beam.privacy.summaries.partitions import in_window, joined, roster_of, shards_of
from dpq_beam.privacy.tally import Tally
from dpq_beam.transforms.combine import SummariseFn
from dpq_beam.transforms.parcels import Address, Addressed, Contents, Parcel, Stop
from dpq_beam.transforms.spill import SpillFile, spill_file

# A shard with too many units hands its rows to 64 shards of the next level, so the input's size need not be
# known. Thousands of shards on one level would split a small job's batches into pieces too small to be fast.
LEVELS = 3
_SHARD_BITS = 6
_SHARD_ROWS = 1 << 22
_FEWEST_UNITS, _MOST_UNITS = 1 << 8, 1 << 18
_BATCH_ROWS = 1 << 19
# A spilled shard is cut into parts of about this many rows, by as many bits of the hash as that takes.
_PART_ROWS = 1 << 17
_HASH_BITS = 48
# A stream's batches are small, and are split by window as well, so it has fewer shards.
_STREAM_SHARD_BITS = 4
# Summaries are merged up to the first limit, in the hope that they stop growing. If they do not, or if they
# are spilled and so cost little to send, the second limit saves the time and memory of merging them.
_MOST_BYTES_HELD, _FEWER_BYTES_HELD = 64 << 20, 8 << 20
_ROSTER_PARTITIONS = 1 << 18


class Released(NamedTuple):
    """One shard's answers, which may be none. In a stream they are all of `window`."""

    query: int
    window: int
    answers: Answers
    tally: Tally
    pool: Pool


class Dealer:
    """Turns one query's tables into parcels.

    `live` says that they come from a stream. With `spill`, a folder, parcels hold tickets for files in it.
    """

    def __init__(self, stages: Stages, tally: Tally, *, live: bool, spill: str | None = None) -> None:
        self._stages, self._live, self._combine = stages, live, SummariseFn(stages)
        self._mechanism, self._heap = stages.plan.mechanism, self._combine.create_accumulator()
        self._waiting: list[Rows] = []
        self._tally, self._spills, self._file = tally, spill is not None, spill_file(spill)
        self._most_held = _FEWER_BYTES_HELD if self._file else _MOST_BYTES_HELD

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
        if self._file:
            yield from self._bound_in_parts(list(parcels), self._file.folder, _SHARD_BITS)
        else:
            is_last = self._live or self._spills or len(address.shard) == LEVELS
            yield from self._bound(address, parcels, is_last=is_last)

    def _bound_in_parts(self, parcels: list[Parcel], folder: str, used_bits: int) -> Iterator[Addressed]:
        """Cuts a spilled shard by more bits of the units' hashes, until each part is small enough to hold.

        All the parts stay in this one task, so work that is done again is free to cut them otherwise.
        """
        total = sum(parcel.rows for parcel in parcels)
        if total <= 2 * _PART_ROWS:
            rows = joined(list(_tables_of(parcels)))
            # Numbering the units here saves each stage from doing it again.
            units = array_of(rows, "unit").dictionary_encode()
            rows = self._stages.trim(rows.drop_columns("unit").append_column("unit", units), self._tally)
            yield from self._add_bounded(self._stages.bound(rows))
            return
        if used_bits >= _HASH_BITS:
            yield from self._bound(Address(Stop.BOUND, 0, 0, b""), parcels, is_last=True)
            return
        bits, file = min((total // _PART_ROWS).bit_length(), _SHARD_BITS), SpillFile(folder)
        parts, pieces = defaultdict(list), (parcel.table() for parcel in parcels)
        while more := _take(pieces, 2 * _PART_ROWS):
            is_mixed = len({piece.num_columns for piece in more}) > 1
            rows = joined(list(map(prioritised, more)) if is_mixed else more)
            for name, part in _by_bits(rows, self._hashes(rows) >> np.uint64(used_bits), bits):
                parts[name].append(Parcel.holding(Contents.ROWS, part, file))
        for part in parts.values():
            # Rows that would not part are almost surely one unit's, which trimming keeps small.
            yield from self._bound_in_parts(part, folder, used_bits + bits if len(parts) > 1 else _HASH_BITS)
        file.remove()

    def _bound(self, address: Address, parcels: Iterable[Parcel], *, is_last: bool) -> Iterator[Addressed]:
        stages = self._stages
        pieces = _tables_of(parcels)
        held: list[Rows] = []
        # Whether to hand on must not depend on the pieces' order, or work done again could send a unit down
        # both routes. What `_is_crowded` counts can only grow, unlike the number of rows left after a trim.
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
        if len(rows) <= min(_FEWEST_UNITS, _MOST_UNITS):
            return False
        units, room = room_for(rows, self._stages.plan.settings.caps)
        return units > _MOST_UNITS or (units > _FEWEST_UNITS and room > _SHARD_ROWS)

    def _add_bounded(self, rows: Rows) -> Iterator[Addressed]:
        for start in range(0, len(rows), self._heap.most_rows):
            self._heap = self._combine.add_input(self._heap, rows[start : start + self._heap.most_rows])
            if self._heap.merged_bytes > self._most_held:
                self._most_held = min(self._most_held, _FEWER_BYTES_HELD)
                yield from self._deal_heap()

    def _hashes(self, rows: Rows) -> names.Words:
        return names.hashes(array_of(rows, "unit"), self._stages.salt)

    def _by_unit(self, rows: Rows, path: bytes, hashes: names.Words | None = None) -> Iterator[Addressed]:
        """Deals rows to the shards below `path`. A unit's shard depends on its name and the salt alone."""
        hashes = self._hashes(rows) if hashes is None else hashes
        for shard, part in _by_bits(rows, hashes >> np.uint64(_SHARD_BITS * len(path)), _SHARD_BITS):
            yield self._to(Stop.BOUND, 0, path + shard), Parcel.holding(Contents.ROWS, part, self._file)

    def _deal_waiting(self) -> Iterator[Addressed]:
        if not self._waiting:
            return
        rows, self._waiting = joined(self._waiting), []
        hashes = self._hashes(rows)
        if self._is_worth_trimming(rows, hashes):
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

    def _is_worth_trimming(self, rows: Rows, hashes: names.Words) -> bool:
        """Whether a trim before the shuffle would halve the rows, judged by trying it on one unit in 64."""
        sample = rows.filter(hashes < np.uint64(1 << 58))
        return not len(sample) or len(self._stages.trim(sample, Tally())) * 64 * 2 < len(rows)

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
            yield self._to(Stop.POOL), Parcel.holding(Contents.POOL_PART, part, self._file)

    def _by_partition(self, contents: Contents, table: pa.Table) -> Iterator[Addressed]:
        # A window that has its own pool is one shard, so the pool and its partitions are drawn together.
        bits = 0 if self._mechanism.pooling == "window" else _STREAM_SHARD_BITS if self._live else _SHARD_BITS
        for window, whole in self._by_window(table) if self._live else [(0, table)]:
            hashes = shards_of(whole, self._stages.salt, self._stages.plan.overlap)
            for shard, part in _by_bits(whole, hashes, bits):
                yield self._to(Stop.RELEASE, window, shard), Parcel.holding(contents, part, self._file)

    def _by_window(self, table: pa.Table) -> Iterator[tuple[int, pa.Table]]:
        if "window" in table.column_names:
            yield from split_by(table, "window")
            return
        for period, part in split_by(table, "period"):
            yield from ((window, in_window(part, window)) for window in self._windows_of(period))


def _by_bits(table: pa.Table, hashes: NDArray[Any], bits: int) -> Iterator[tuple[bytes, pa.Table]]:
    shards = hashes.astype(np.uint8, copy=False) & np.uint8((1 << bits) - 1)
    return ((bytes([shard]), part) for shard, part in split(table, (shards, 1 << bits)))


def _tables_of(parcels: Iterable[Parcel]) -> Iterator[Rows]:
    """Rows that were trimmed early have priorities, so the others need them too before they can be joined."""
    return (prioritised(parcel.table()) for parcel in parcels)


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
            pool = Pool.from_bytes(parcel.read())
    if mechanism.pooling == "window":
        pool = mechanism.draw_pool(_Reread(shard[1], Contents.SUMMARIES, mechanism.pool_part))
    parts: Iterable[pa.Table] = _Reread(shard[1], Contents.SUMMARIES)
    if sum(parcel.rows for parcel in shard[1]) > _BATCH_ROWS:  # A small shard is weighed once, when merged.
        parts = (mechanism.weigh(part, pool) for part in parts)
    merged = combine.extract_output(combine.merge_accumulators(map(combine.accumulator_of, parts)))
    answers = stages.release(merged, joined(rosters) if rosters else None, pool, tally)
    return Released(address.query, address.window, answers, tally, pool)
