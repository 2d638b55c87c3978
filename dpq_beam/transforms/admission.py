"""Caps that hold over a whole stream, kept in Beam state.

The state is in the global window, since some runners drop a window's state before it expires.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from dpq_beam.privacy.bounding.allowances import Allowances
from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.rows import Rows, array_of, from_bytes, split, to_bytes
from dpq_beam.privacy.job.stages import Stages
from dpq_beam.privacy.sampling import noise
from dpq_beam.privacy.tally import Tally
from dpq_beam.runners.metrics import report_tally

_SHARDS = 64


class Admit(beam.PTransform):
    """Keeps a unit's first windows or, in a continual job, its first keys and their first values."""

    def __init__(self, stages: Stages) -> None:
        super().__init__()
        self._stages = stages

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        pieces = rows | beam.FlatMap(_in_shards).with_output_types(tuple[int, bytes])
        return pieces | beam.ParDo(_Admit(self._stages)).with_output_types(Rows)


def _in_shards(rows: Rows) -> Iterator[tuple[int, bytes]]:
    # Unsalted, because an updated pipeline must find each unit's old state, whatever its salt.
    shards = names.hashes(array_of(rows, "unit"), salt=0) % _SHARDS
    for shard, part in split(rows, (shards.astype("uint8"), _SHARDS)):
        yield shard, to_bytes(part)


class _Admit(beam.DoFn):
    RECORDS = BagStateSpec("allowances", BytesCoder())
    # Changes with every record. While it matches, this worker's copy is current and the records go unread.
    REVISION = ReadModifyWriteStateSpec("revision", BytesCoder())

    def __init__(self, stages: Stages) -> None:
        self._plan = stages.plan

    def setup(self) -> None:
        self._copies: dict[int, tuple[bytes | None, Allowances]] = {}

    def process(
        self,
        element: tuple[int, bytes],
        records: Any = beam.DoFn.StateParam(RECORDS),
        revision: Any = beam.DoFn.StateParam(REVISION),
    ) -> Iterator[Rows]:
        shard, rows = element[0], from_bytes(element[1])
        current, tally = revision.read(), Tally()
        known, allowances = self._copies.pop(shard, (None, None))
        if allowances is None or known != current:
            allowances = Allowances.under(self._plan.settings.caps)
            for record in records.read():
                allowances.restore(record)
        admitted, charges = allowances.admit(rows)
        tally["over_cap"] += len(rows) - len(admitted)
        if charges:
            records.add(charges)
            revision.write(current := noise.random_bytes(16))
        self._copies[shard] = current, allowances
        yield admitted
        report_tally(tally)
