"""Caps that hold over a whole stream, kept in Beam state.

The state is in the global window, since some runners drop a window's state before it expires.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder, TupleCoder, VarIntCoder
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from dpq_beam.privacy.bounding.allowances import Allowances
from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.rows import Rows, array_of, from_bytes, split, to_bytes
from dpq_beam.privacy.job.intake import Intake
from dpq_beam.privacy.sampling import noise
from dpq_beam.privacy.tally import Tally
from dpq_beam.runners.metrics import settle

_SHARDS = 64
_UNNUMBERED = -1

_Piece = tuple[int, tuple[int, bytes]]


class Admit(beam.PTransform):
    """Keeps a unit's first windows or, in a continual job, its first keys and their first values.

    With `numbered`, elements are `(n, rows)` for n = 0, 1, 2…, and are admitted in exactly that order, so
    that a replay admits each unit to what it was admitted to before.
    """

    def __init__(self, intake: Intake, *, numbered: bool = False) -> None:
        super().__init__()
        self._intake, self._numbered = intake, numbered

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        pieces = rows | beam.FlatMap(_as_one_shard if self._numbered else _in_shards).with_output_types(
            _Piece
        )
        return pieces | beam.ParDo(_Admit(self._intake)).with_output_types(Any)


def _as_one_shard(numbered: tuple[int, Rows]) -> Iterator[_Piece]:
    yield 0, (numbered[0], to_bytes(numbered[1]))


def _in_shards(rows: Rows) -> Iterator[_Piece]:
    # Unsalted, because an updated pipeline has a new salt, and must find each unit's old state.
    shards = names.hashes(array_of(rows, "unit"), salt=0) % _SHARDS
    for shard, part in split(rows, (shards.astype("uint8"), _SHARDS)):
        yield shard, (_UNNUMBERED, to_bytes(part))


class _Admit(beam.DoFn):
    RECORDS = BagStateSpec("allowances", BytesCoder())
    # Changes with every record. While it matches, this worker's copy is current and the records go unread.
    REVISION = ReadModifyWriteStateSpec("revision", BytesCoder())
    NEXT = ReadModifyWriteStateSpec("next", VarIntCoder())
    EARLY = BagStateSpec("early", TupleCoder([VarIntCoder(), BytesCoder()]))

    def __init__(self, intake: Intake) -> None:
        self._plan = intake.plan

    def setup(self) -> None:
        self._copies: dict[int, tuple[bytes | None, Allowances]] = {}

    def process(
        self,
        element: _Piece,
        records: Any = beam.DoFn.StateParam(RECORDS),
        revision: Any = beam.DoFn.StateParam(REVISION),
        following: Any = beam.DoFn.StateParam(NEXT),
        early: Any = beam.DoFn.StateParam(EARLY),
    ) -> Iterator[Rows]:
        shard, (number, data) = element
        current, tally = revision.read(), Tally()
        known, allowances = self._copies.pop(shard, (None, None))
        if allowances is None or known != current:
            allowances = self._no_allowances()
            for record in records.read():
                allowances.restore(record)
        for rows in map(
            from_bytes, [data] if number == _UNNUMBERED else _due(number, data, following, early)
        ):
            if len(rows):
                admitted, record = allowances.admit(rows)
                tally["over_cap"] += len(rows) - len(admitted)
                if record:
                    records.add(record)
                    revision.write(current := noise.random_bytes(16))
                yield admitted
        self._copies[shard] = current, allowances
        yield from settle(tally, carry=False)

    def _no_allowances(self) -> Allowances:
        caps = self._plan.settings.caps
        if isinstance(caps.periods, int):
            return Allowances("period", caps.periods, None)
        return Allowances("key", caps.keys, caps.values)


def _due(number: int, data: bytes, following: Any, early: Any) -> list[bytes]:
    """The pieces whose turn has come. The others wait in state."""
    if number != (following.read() or 0):
        early.add((number, data))
        return []
    waiting, due = {**dict(early.read()), number: data}, []
    while number in waiting:
        due.append(waiting.pop(number))
        number += 1
    following.write(number)
    if len(due) > 1:
        early.clear()
        for item in waiting.items():
            early.add(item)
    return due
