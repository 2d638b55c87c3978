"""Contribution bounding: a uniform sample of each privacy unit's periods, keys and values.

Every rank is fixed before any trimming: periods and keys by a hash under the job's salt, values by their
priorities. So what is kept of a unit depends on that unit's rows alone, and trimming some of them early
changes nothing. Ranks can tie, and a tie is settled by the rows themselves, never by their places.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.rows import Codes, Rows, array_of, codes_of, numbers_of, subdivided
from dpq_beam.privacy.domain.values import Mask
from dpq_beam.privacy.options import Marker
from dpq_beam.privacy.tally import Tally

# Up to this cap, finding the least rank again and again is faster than sorting.
_FEW = 3


@dataclass(frozen=True)
class Caps:
    """What is kept of one privacy unit: `keys` (`L`) in each period, and `values` (`k`) in each of those.

    Where the user gave no cap, a generous limit bounds the memory, and weights bound the unit's effect.
    """

    keys: int = 1
    values: int = 1
    periods: int | Marker | None = None
    weighs_keys: bool = False
    weighs_values: bool = False


def trim(rows: Rows, caps: Caps, salt: int, tally: Tally) -> Rows:
    """The rows within the caps. A number of periods is bounded here too; a marker is not."""
    rows = rows.combine_chunks()
    distinct = array_of(rows, "unit").dictionary_encode()
    units = codes_of(distinct)
    periods = subdivided(units, rows, "period")
    partitions = subdivided(periods, rows, "key")
    kept = lowest(partitions[0], numbers_of(rows, "priority"), caps.values, numbers_of(rows, "point").take)
    ranks = names.hashes(distinct.dictionary, salt)[units[0]]
    if "period" in rows.column_names:
        ranks = names.mix(ranks + names.mix(numbers_of(rows, "period").view(np.uint64) ^ np.uint64(salt)))
        if isinstance(caps.periods, int):
            kept &= _lowest_groups(units, periods, ranks, caps.periods, array_of(rows, "period"))
    if partitions[1] > periods[1]:
        keys = array_of(rows, "key").dictionary_encode()
        key_hashes = names.mix(names.hashes(keys.dictionary, salt))
        ranks = names.mix(ranks + key_hashes[keys.indices])
        kept &= _lowest_groups(periods, partitions, ranks, caps.keys, array_of(rows, "key"))
    dropped = len(rows) - int(np.count_nonzero(kept))
    tally["over_cap"] += dropped
    return rows.filter(kept) if dropped else rows


def room_for(trimmed: Rows, caps: Caps) -> tuple[int, int]:
    """The number of units, and the rows to allow for them. More rows can never lower either number.

    A unit at its cap on keys or periods can lose rows, when a new key ranks ahead of a fuller one. So any
    unit with enough rows to be at such a cap is allowed all that the caps let it keep.
    """
    sizes = np.bincount(codes_of(array_of(trimmed, "unit"))[0])
    limits = [caps.keys] * ("key" in trimmed.column_names)
    limits += [caps.periods] if isinstance(caps.periods, int) else []
    full = sizes >= min(limits, default=len(trimmed) + 1)
    return len(sizes), int(sizes[~full].sum()) + int(full.sum()) * math.prod(limits) * caps.values


def lowest(
    owners: NDArray[Any], ranks: names.Words, cap: int, tie_ranks: Callable[[NDArray[np.intp]], NDArray[Any]]
) -> Mask:
    """Which items are among the `cap` lowest ranked of their owner's. `tie_ranks` orders the given items."""
    sizes = np.bincount(owners)
    kept = sizes[owners] <= cap
    contested = (~kept).nonzero()[0]
    if cap <= _FEW and (few := _few_lowest(owners[contested], ranks[contested], cap, sizes)) is not None:
        kept[contested[few]] = True
    elif len(contested):
        contested = contested[np.argsort(ranks[contested])]
        ascending = ranks[contested]
        if (ascending[1:] == ascending[:-1]).any():
            contested = contested[np.lexsort((tie_ranks(contested), ascending))]
        # One sort of packed integers orders by owner, then rank, several times faster than `lexsort`.
        packed = np.sort(owners[contested].astype(np.int64) << 32 | np.arange(len(contested)))
        crowded = sizes[sizes > cap]
        winners = ((np.cumsum(crowded) - crowded)[:, None] + np.arange(cap)).ravel()
        kept[contested[packed[winners] & 0xFFFFFFFF]] = True
    return kept


def _few_lowest(owners: NDArray[Any], ranks: names.Words, cap: int, sizes: NDArray[Any]) -> Mask | None:
    """Takes each owner's least rank, `cap` times over, with no sort. It gives up if a tie needs settling."""
    last, chosen = np.iinfo(ranks.dtype).max, np.zeros(len(ranks), bool)
    for _ in range(cap):
        least, left = np.full(len(sizes), last, ranks.dtype), np.where(chosen, last, ranks)
        np.minimum.at(least, owners, left)
        chosen |= left == least.take(owners)
    # A tie can only make an owner take too many.
    return chosen if np.count_nonzero(chosen) == cap * np.count_nonzero(sizes > cap) else None


def _lowest_groups(owners: Codes, groups: Codes, ranks: names.Words, cap: int, labels: pa.Array) -> Mask:
    """Which rows are in the `cap` lowest ranked groups of their owner's. A group's rows have one rank."""
    chosen = one_row_of_each(groups)

    def by_label(items: NDArray[np.intp]) -> NDArray[Any]:
        return pc.rank(pa.array(labels.take(chosen[items]).to_pylist()), tiebreaker="dense").to_numpy()

    return lowest(owners[0][chosen], ranks[chosen], cap, by_label)[groups[0]]


def one_row_of_each(groups: Codes) -> NDArray[np.intp]:
    rows = np.empty(groups[1], np.intp)
    rows[groups[0]] = np.arange(len(groups[0]))
    return rows


def with_gaps(rows: Rows, overlap: int) -> Rows:
    """Adds the column `gap`, by which selection counts a unit once in a window, however many rows it has
    there.

    On one row of each unit, key and period, it is the number of periods since the unit last had that key, or
    `overlap` if it never did. On the other rows it is 0. All the rows of each unit must be here together.
    """
    pairs = subdivided(codes_of(array_of(rows, "unit")), rows, "key")
    chosen = one_row_of_each(subdivided(pairs, rows, "period"))
    gaps = np.zeros(len(rows), np.int64)
    gaps[chosen] = overlap
    if overlap > 1:
        periods = numbers_of(rows, "period")
        chosen = chosen[np.lexsort((periods[chosen], pairs[0][chosen]))]
        again = np.diff(pairs[0][chosen]) == 0
        gaps[chosen[1:][again]] = np.diff(periods[chosen])[again]
    return rows.append_column("gap", [gaps])
