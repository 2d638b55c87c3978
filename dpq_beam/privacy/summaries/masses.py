"""The adaptive method's summaries: the exact mass at each occupied grid point of each partition.

Beside the partition's columns there are `point` and `mass`. Until the pool is drawn there may also be `keys`,
which sets a factor that the mass still lacks, and `pooled`, the number of values that the pool takes.
Sums of whole numbers do not depend on how the rows were batched, so no unit changes another's partition.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dpq_beam.privacy.domain.cells import Cells
from dpq_beam.privacy.domain.rows import array_of, codes_of, in_order, numbers_of, run_starts
from dpq_beam.privacy.summaries.partitions import (
    Roster,
    Summaries,
    counting_from,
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
    if "mass" in columns and (columns["mass"] == 1).all():
        columns = {name: column for name, column in columns.items() if name != "mass"}
    if columns:
        packed, order = in_order(packed)
    else:
        packed.sort()
    lasts = np.roll(run_starts(packed), -1).nonzero()[0]
    running = {"mass": lasts + 1} if "mass" not in columns else {}
    running |= {
        name: np.cumsum(column.take(order), dtype=np.int64).take(lasts) for name, column in columns.items()
    }
    for totals in running.values():  # A running total may wrap around, but its differences are still exact.
        totals[1:] = np.diff(totals)
    return packed.take(lasts), running


@dataclass(frozen=True)
class CellMasses:
    """The masses of numbered partitions, by cell, for looking up. `partitions` names them, a row for each."""

    partitions: pa.Table
    cells: int
    packed: Integers  # partition · cells + cell, increasing
    running: Integers  # the mass before each of those, and then the total

    @staticmethod
    def of(
        partitions: pa.Table, cells: int, owners: Integers, places: Integers, masses: Integers
    ) -> "CellMasses":
        packed, sums = _sums(owners.astype(np.int64) * cells + places, {"mass": masses})
        return CellMasses(partitions, cells, packed, np.concatenate(([0], np.cumsum(sums["mass"]))))

    def between(self, partitions: Integers, cuts: Integers) -> Integers:
        """For each partition, the mass from the first of its row of increasing cuts up to each of them."""
        running = self.running[self.packed.searchsorted(partitions[:, None] * self.cells + cuts)]
        return running - running[:, :1]

    def totals(self) -> Integers:
        return self.between(np.arange(len(self.partitions)), np.array([0, self.cells]))[:, 1]


def by_partition(
    summaries: Summaries | None, roster: Roster | None, cells: Cells, overlap: int, public: range | None
) -> Iterator[CellMasses]:
    """The partitions of the roster or, with none, all that have any mass. Each comes exactly once."""
    if summaries is not None and "period" in summaries.column_names:
        windows = None if roster is None else numbers_of(roster, "window")
        for part, some in _added_up(summaries, cells, overlap, public):
            listed = (
                None
                if roster is None or windows is None
                else roster.filter((windows >= some.start) & (windows < some.stop))
            )
            yield from _looked_up(part, listed, cells)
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
    summaries: Summaries, cells: Cells, overlap: int, public: range | None
) -> Iterator[tuple[Summaries, range]]:
    """Sliding windows' summaries, from their periods'. The ranges of windows cover every window once."""
    keys, (key_codes, _) = array_of(summaries, "key"), codes_of(array_of(summaries, "key"))
    points, periods, masses = (numbers_of(summaries, name) for name in ("point", "period", "mass"))
    # A point's mass in a key rises at each of its periods, and falls again `overlap` windows later.
    owners, times = (
        np.tile(key_codes.astype(np.int64) * cells.size + cells.of(points), 2),
        np.concatenate((periods, periods + overlap)),
    )
    order = np.lexsort((times, owners))
    levels, times = np.cumsum(np.concatenate((masses, -masses))[order])[:-1], times[order]
    if public is not None:
        times = times.clip(public.start, public.stop)
    held = ((levels > 0) & (times[1:] > times[:-1])).nonzero()[0]
    rows, levels, starts, ends = order[held] % len(points), levels[held], times[held], times[held + 1]
    by_start = np.argsort(starts)
    filled = np.cumsum((ends - starts)[by_start]) // _MASSES_AT_A_TIME
    cuts = np.unique(starts[by_start][1:][np.diff(filled) > 0]).tolist()
    for first, last in zip([-(2**62), *cuts], [*cuts, 2**62], strict=True):
        inside = ((starts < last) & (ends > first)).nonzero()[0]
        since, until = starts[inside].clip(min=first), ends[inside].clip(max=last)
        copies = np.repeat(inside, until - since)
        columns = {"key": keys.take(rows[copies]), "window": counting_from(since, until - since)}
        yield pa.table({**columns, "point": points[rows[copies]], "mass": levels[copies]}), range(first, last)
