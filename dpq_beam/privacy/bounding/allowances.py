"""What each privacy unit has used of its caps, over a stream.

A unit keeps the first windows or keys that it is admitted to. None is ever evicted: a release may already
have paid for it. The outcome depends on the order of the unit's own rows, and on nothing else.
"""

from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from dpq_beam.privacy.bounding.trimming import Caps
from dpq_beam.privacy.domain.rows import (
    Rows,
    array_of,
    codes_of,
    from_bytes,
    sorted_by_group,
    subdivided,
    to_bytes,
)
from dpq_beam.sketch.encoding import Envelope

# The body is an Arrow stream with the columns `unit`, `group` and `used`: the values newly admitted.
_ENVELOPE = Envelope("a record of allowances", b"DPQU", 1)

# A unit, one of its keys or periods, and how many values it has used there.
Charge = tuple[bytes, Any, int]


def charges_in(record: bytes) -> Iterator[Charge]:
    return zip(*from_bytes(_ENVELOPE.open(record)).to_pydict().values(), strict=True)


class Allowances:
    """A unit gets `groups` distinct cells of the column `by`, and `values` rows in each if that is set."""

    def __init__(self, by: Literal["key", "period"], groups: int, values: int | None) -> None:
        self._by, self._groups, self._values = by, groups, values
        self._used: dict[bytes, dict[Any, int]] = {}

    @staticmethod
    def under(caps: Caps) -> "Allowances":
        """No allowance used yet: of windows where their number is capped, and otherwise of keys."""
        if isinstance(caps.periods, int):
            return Allowances("period", caps.periods, None)
        return Allowances("key", caps.keys, caps.values)

    def admit(self, rows: Rows) -> tuple[Rows, bytes | None]:
        """The rows admitted, and the record of that for `restore`, if it changed anything."""
        if not len(rows):
            return rows, None
        pairs = subdivided(codes_of(array_of(rows, "unit")), rows, self._by)
        order, edges = sorted_by_group(pairs)
        firsts, sizes = order[edges[:-1]], np.diff(edges)
        units = array_of(rows, "unit").take(firsts)
        groups = (
            array_of(rows, self._by).take(firsts) if self._by in rows.column_names else pa.nulls(len(units))
        )
        if isinstance(groups, pa.DictionaryArray):
            groups = groups.dictionary_decode()
        granted, charged = np.zeros((2, len(firsts)), np.int64)
        by_arrival = np.argsort(firsts)
        asked = (
            units.take(by_arrival).to_pylist(),
            groups.take(by_arrival).to_pylist(),
            sizes[by_arrival].tolist(),
        )
        granted[by_arrival], charged[by_arrival] = np.array(list(map(self._grant, *asked))).T
        kept = np.empty(len(rows), bool)
        kept[order] = np.arange(len(rows)) < np.repeat(edges[:-1] + granted, sizes)
        changes = pa.table({"unit": units, "group": groups, "used": charged}).filter(charged > 0)
        return rows.filter(kept), _ENVELOPE.seal(to_bytes(changes)) if len(changes) else None

    def restore(self, record: bytes) -> None:
        self.charge(charges_in(record))

    def charge(self, charges: Iterable[Charge]) -> None:
        for unit, group, count in charges:
            used = self._used.setdefault(unit, {})
            used[group] = used.get(group, 0) + count

    def _grant(self, unit: bytes, group: Any, wanted: int) -> tuple[int, int]:
        """How many rows to let in, and how many to count against the unit."""
        used = self._used.setdefault(unit, {})
        before = used.get(group, 0)
        if not before and len(used) >= self._groups:
            return 0, 0
        charged = max(min(wanted, (self._values or 1) - before), 0)
        used[group] = before + charged
        return (charged if self._values else wanted), charged
