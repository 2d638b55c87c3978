"""The adaptive method's summaries: the exact mass at each occupied grid point of each partition.

Beside the partition's columns there are `point` and `mass`. Until the pool is drawn there may also be `keys`,
which sets a factor that the mass still lacks, and `pooled`, the number of values that the pool takes.
Sums of whole numbers do not depend on how the rows were batched, so no unit changes another's partition.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dpq_beam.privacy.domain.cells import Cells
from dpq_beam.privacy.domain.rows import in_order, numbers_of, run_starts
from dpq_beam.privacy.summaries.partitions import (
    Roster,
    Summaries,
    joined,
    partition_codes,
    partitions_at,
)
from dpq_beam.sketch.summary import Integers

_SUMMED = ("mass", "pooled")
# Sliding windows are added up a few at a time, so that about this many masses are held at once.
_MASSES_AT_A_TIME = 1 << 21


def summed(table: pa.Table) -> Summaries:
    """One row for each partition, point and number of keys. Where there is no `mass`, each row counts 1."""
    groups, count = partition_codes(table)
    points = numbers_of(table, "point")
    keys = numbers_of(table, "keys") if "keys" in table.column_names else None
    least, key_bits, distinct = int(points.min()), 0 if keys is None else int(keys.max()).bit_length(), None
    point_bits = (int(points.max()) - least).bit_length()
    if count << point_bits + key_bits >= 2**63:
        distinct, points = np.unique(points, return_inverse=True)
        least, point_bits = 0, len(distinct).bit_length()
    packed = points - least
    if count > 1:
        packed |= groups.astype(np.int64) << point_bits
    if keys is not None:
        packed = packed << key_bits | keys
    packed, sums = _sums(
        packed, {name: numbers_of(table, name) for name in _SUMMED if name in table.column_names}
    )
    if keys is not None:
        packed, sums = packed >> key_bits, {"keys": packed & (1 << key_bits) - 1, **sums}
    sizes = np.diff(packed.searchsorted(np.arange(count + 1) << point_bits))
    packed &= (1 << point_bits) - 1
    packed += least
    return pa.table(
        {**_repeated(table, groups, sizes), "point": packed if distinct is None else distinct[packed], **sums}
    )


def _repeated(table: pa.Table, groups: NDArray[Any], sizes: Integers) -> dict[str, Any]:
    """The columns that name each of the table's partitions, so many times in a row."""
    places = np.full(len(sizes), -1)
    for rows in (groups[: 16 * len(sizes)], groups):  # The first rows often show every partition.
        if places.min() < 0:
            places[rows] = np.arange(len(rows))
    (_, keys), (time, times) = partitions_at(table, places).items()
    keys = keys.dictionary_encode()
    return {
        "key": pa.DictionaryArray.from_arrays(
            keys.indices.to_numpy().repeat(sizes), keys.dictionary, safe=False
        ),
        time: times.repeat(sizes),
    }


def _sums(packed: Integers, columns: dict[str, NDArray[Any]]) -> tuple[Integers, dict[str, Integers]]:
    """The distinct packed numbers in order, and each column's sum for each. `mass` defaults to the count."""
    bits = int(columns["mass"].max(initial=0)).bit_length() if list(columns) == ["mass"] else 64
    if int(packed.max(initial=0)).bit_length() + bits < 64:  # The masses can ride along in the low bits.
        packed = packed << bits | columns["mass"]
        packed.sort()
        columns = {"mass": packed & (1 << bits) - 1}
        packed >>= bits
    elif columns:
        packed, order = in_order(packed)
        columns = {name: column.take(order) for name, column in columns.items()}
    else:
        packed.sort()
    lasts = np.roll(run_starts(packed), -1).nonzero()[0]
    running = {"mass": lasts + 1} if "mass" not in columns else {}
    running |= {name: np.cumsum(column, dtype=np.int64).take(lasts) for name, column in columns.items()}
    for totals in running.values():  # A running total may wrap around, but its differences are still exact.
        totals[1:] = np.diff(totals)
    return packed.take(lasts), running


@dataclass(frozen=True)
class CellMasses:
    """The masses of numbered partitions, by cell, for looking up. `partitions` names them, a row for each."""

    partitions: pa.Table
    cells: int
    packed: Integers  # owner · cells + cell, increasing
    running: Integers  # the mass before each of those, and then the total
    # Each partition is its own owner, unless these are given. Sliding windows that share their cells share an
    # owner, and each has a stretch of `running` to itself, which starts at its offset.
    owners: Integers | None = None
    offsets: Integers | None = None

    @staticmethod
    def of(
        partitions: pa.Table, cells: int, owners: Integers, places: Integers, masses: Integers
    ) -> "CellMasses":
        packed, sums = _sums(owners.astype(np.int64) * cells + places, {"mass": masses})
        return CellMasses(partitions, cells, packed, np.concatenate(([0], np.cumsum(sums["mass"]))))

    def between(self, partitions: Integers, cuts: Integers) -> Integers:
        """For each partition, the mass from the first of its row of increasing cuts up to each of them."""
        owners = partitions if self.owners is None else self.owners[partitions]
        places = self.packed.searchsorted(owners[:, None] * self.cells + cuts)
        running = self.running[places if self.offsets is None else places + self.offsets[partitions, None]]
        return running - running[:, :1]

    def totals(self) -> Integers:
        return self.between(np.arange(len(self.partitions)), np.array([0, self.cells]))[:, 1]


def by_partition(
    summaries: Summaries | None, roster: Roster | None, cells: Cells, overlap: int, public: range | None
) -> Iterator[CellMasses]:
    """The partitions of the roster or, with none, all that have any mass. Each comes exactly once."""
    if summaries is not None and "period" in summaries.column_names:
        yield from _added_up(summaries, roster, cells, overlap, public)
    else:
        yield from _looked_up(summaries, roster, cells)


def _looked_up(summaries: Summaries | None, roster: Roster | None, cells: Cells) -> Iterator[CellMasses]:
    tables = [
        table.select(["key", "window"]) for table in (roster, summaries) if table is not None and len(table)
    ]
    if not tables or (roster is not None and not len(roster)):
        return
    named = joined(tables)
    codes, count = partition_codes(named)
    listed = len(named) if roster is None else len(roster)
    places = np.full(count, -1)
    places[codes[:listed]] = np.arange(listed)
    partitions = pa.table(partitions_at(named, places[places >= 0]))
    owners = points = masses = np.zeros(0, np.int64)
    if summaries is not None and len(summaries):
        owners = codes[len(named) - len(summaries) :]
        wanted = places[owners] >= 0
        owners = (np.cumsum(places >= 0) - 1)[owners[wanted]]
        points, masses = (numbers_of(summaries, name)[wanted] for name in ("point", "mass"))
    yield CellMasses.of(partitions, cells.size, owners, cells.of(points), masses)


def _added_up(
    summaries: Summaries, roster: Roster | None, cells: Cells, overlap: int, public: range | None
) -> Iterator[CellMasses]:
    """Sliding windows' masses, from their periods'.

    An owner is one key in a block of `overlap` windows, and a step is a window's place in its block. A
    period's mass comes in at its own step, and leaves at the same step of the next block.
    """
    listed = [] if roster is None else [roster.select(["key", "window"])]
    own = summaries.select(["key", "period"]).rename_columns(["key", "window"])
    named, count = joined([own, own, *listed]), len(summaries)
    blocks, steps = np.divmod(numbers_of(named, "window"), overlap)
    blocks[count : 2 * count] += 1
    owned = pa.table({"key": named["key"], "window": blocks})
    owners, owner_count = partition_codes(owned)
    owners, examples = owners.astype(np.int64), np.empty(owner_count, np.intp)
    examples[owners] = np.arange(len(owners))
    # A listed partition brings in no mass, but gives its owner a cell.
    places, masses = np.zeros(len(named), np.int64), np.zeros(len(named), np.int64)
    places[: 2 * count] = np.tile(cells.of(numbers_of(summaries, "point")), 2)
    masses[: 2 * count] = np.concatenate((numbers_of(summaries, "mass"), -numbers_of(summaries, "mass")))
    packed, order = in_order(owners * cells.size + places)
    owner_starts = packed.searchsorted(np.arange(owner_count) * cells.size)
    cuts = owner_starts[run_starts(owner_starts * overlap // _MASSES_AT_A_TIME)].tolist()
    for start, stop in pairwise([*cuts, len(packed)]):
        rows, is_new = order[start:stop], run_starts(packed[start:stop])
        distinct, first = packed[start:stop][is_new], int(owners[rows[0]])
        edges = distinct.searchsorted(np.arange(first, owners[rows[-1]] + 2) * cells.size)
        listing = rows[rows >= 2 * count]
        for some, running in _running_masses(np.cumsum(is_new), steps[rows], masses[rows], overlap):
            if roster is None:
                wanted = np.diff(running[:, edges]) > 0
            else:
                wanted = np.zeros((len(some), len(edges) - 1), bool)
                here = listing[(steps[listing] >= some.start) & (steps[listing] < some.stop)]
                wanted[steps[here] - some.start, owners[here] - first] = True
            lines, chosen = wanted.nonzero()
            windows = blocks[examples[chosen + first]] * overlap + some.start + lines
            if public is not None:
                kept = (windows >= public.start) & (windows < public.stop)
                lines, chosen, windows = lines[kept], chosen[kept], windows[kept]
            if len(windows):
                partitions = pa.table({"key": named["key"].take(examples[chosen + first]), "window": windows})
                offsets = lines * running.shape[1]
                yield CellMasses(partitions, cells.size, distinct, running.ravel(), chosen + first, offsets)


def _running_masses(
    columns: Integers, steps: Integers, changes: Integers, overlap: int
) -> Iterator[tuple[range, Integers]]:
    """A few steps at a time, a line for each: the mass up to each column. The columns count from 1.

    Each change happens at its step. Mass that leaves was there before the first step.
    """
    level = np.zeros(columns[-1] + 1, np.int64)
    np.add.at(level, columns, np.maximum(-changes, 0))
    steps, order = in_order(steps)
    most = max(_MASSES_AT_A_TIME // len(level), 1)
    for start in range(0, overlap, most):
        some = range(start, min(start + most, overlap))
        inside = slice(*steps.searchsorted([some.start, some.stop]))
        lines = np.zeros((len(some), len(level)), np.int64)
        lines[0] = level
        np.add.at(lines, (steps[inside] - start, columns[order[inside]]), changes[order[inside]])
        for before, line in pairwise(lines):  # This is several times faster than `cumsum` down the columns.
            line += before
        level = lines[-1].copy()
        yield some, np.cumsum(lines, axis=1, out=lines)
