"""Rows and summaries that wait to be summarised and merged, since both are cheaper in bulk."""

from dpq_beam.privacy.domain.rows import Rows
from dpq_beam.privacy.job.stages import Stages
from dpq_beam.privacy.mechanisms.pointwise import Pointwise
from dpq_beam.privacy.summaries.accumulated import OpenAccumulators
from dpq_beam.privacy.summaries.partitions import Summaries, joined

_WAITING_ROWS = 1 << 20
_OPENING_ROWS = 1 << 18
_WAITING_BYTES = 32 << 20
_WAITING_TABLES = 1 << 10


class Heap:
    """All that was added of many partitions.

    It starts tiny, and holds a few times its merged size at most.
    """

    def __init__(self, stages: Stages) -> None:
        self._stages = stages
        self._rows: list[Rows] = []
        self._parts: list[Summaries] = []
        self._row_count = self._row_bytes = self._part_bytes = 0
        self.merged_bytes = 0  # The size of the largest part, which merging is unlikely to get below.
        self.most_rows = max(_WAITING_ROWS // stages.plan.mechanism.copies, 1)
        mechanism, self._open = stages.plan.mechanism, None
        if isinstance(mechanism, Pointwise) and stages.plan.overlap == 1 and mechanism.layout.alpha:
            self._open = OpenAccumulators(mechanism.layout)  # With an alpha, they stop growing.

    def add_rows(self, rows: Rows) -> None:
        if not len(rows):
            return
        self._rows.append(rows)
        self._row_count += len(rows)
        self._row_bytes += rows.get_total_buffer_size()
        if (
            self._row_count >= self.most_rows
            or self._row_bytes >= _WAITING_BYTES
            or len(self._rows) >= _WAITING_TABLES
        ):
            self._summarise()

    def add_summaries(self, summaries: Summaries | None) -> None:
        if summaries is None or not len(summaries):
            return
        self._parts.append(summaries)
        self._part_bytes += summaries.nbytes
        self.merged_bytes = max(self.merged_bytes, summaries.nbytes)
        # Merging only once the new parts outweigh the result keeps the total work linear.
        if (
            self._part_bytes >= max(_WAITING_BYTES, 2 * self.merged_bytes)
            or len(self._parts) >= _WAITING_TABLES
        ):
            self._merge()

    def merged(self) -> Summaries | None:
        """Everything added, or None if that is nothing."""
        self._summarise()
        self.add_summaries(self._open.closed() if self._open else None)
        self._merge()
        return self._parts[0] if self._parts else None

    def _summarise(self) -> None:
        rows, self._rows, self._row_count, self._row_bytes = self._rows, [], 0, 0
        if not rows:
            return
        table = joined(rows)
        if not (self._open and len(table) >= _OPENING_ROWS and self._open.add(table)):
            self.add_summaries(self._stages.summarise(table))

    def _merge(self) -> None:
        if len(self._parts) > 1:
            self._parts = [self._stages.merge(self._parts)]
        self.merged_bytes = self._part_bytes = sum(part.nbytes for part in self._parts)
