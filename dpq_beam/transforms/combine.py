"""The CombineFns. Each builds summaries on the workers and merges them. Neither gives a private output."""

from collections.abc import Iterable
from typing import Any

import apache_beam as beam

from dpq_beam.privacy.domain.rows import Rows, from_bytes, to_bytes
from dpq_beam.privacy.job.heap import Heap
from dpq_beam.privacy.job.stages import Stages
from dpq_beam.privacy.summaries.partitions import Summaries
from dpq_beam.sketch.gk import GKSketch


class GKSketchCoder(beam.coders.Coder):
    """The sketch's own versioned, checksummed bytes."""

    def encode(self, value: GKSketch) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> GKSketch:
        return GKSketch.from_bytes(encoded)

    def to_type_hint(self) -> type:
        return GKSketch


beam.coders.registry.register_coder(GKSketch, GKSketchCoder)


@beam.typehints.with_output_types(GKSketch)
class GKSketchCombineFn(beam.CombineFn):
    """Combines numbers, arrays of numbers and other sketches into a `GKSketch`. **It is not private.**

    >>> numbers | beam.CombineGlobally(GKSketchCombineFn(alpha=1e-4)) | beam.Map(lambda s: s.quantile(0.5))

    Every answer of the sketch is within `alpha * count` ranks of the truth, however the runner merges.
    Arrays are far faster than single numbers.
    """

    def __init__(self, alpha: float = 1e-4) -> None:
        self._alpha = GKSketch(alpha).alpha

    def display_data(self) -> dict[str, float]:
        return {"alpha": self._alpha}

    def create_accumulator(self) -> GKSketch:
        return GKSketch(self._alpha)

    def add_input(self, sketch: GKSketch, element: Any) -> GKSketch:
        (sketch.merge if isinstance(element, GKSketch) else sketch.add)(element)
        return sketch

    def merge_accumulators(self, sketches: Iterable[GKSketch]) -> GKSketch:
        return self.add_inputs(self.create_accumulator(), sketches)

    def extract_output(self, sketch: GKSketch) -> GKSketch:
        return sketch

    def get_accumulator_coder(self) -> GKSketchCoder:
        return GKSketchCoder()


class SummariseFn(beam.CombineFn):
    """Combines tables of bounded rows into the summaries of their partitions.

    The private transforms call it from DoFns, because Beam's own table of accumulators has no limit in
    bytes, and the Dask runner has no such table.
    """

    def __init__(self, stages: Stages) -> None:
        self._stages = stages

    def create_accumulator(self) -> Heap:
        return Heap(self._stages)

    def accumulator_of(self, summaries: Summaries | None) -> Heap:
        heap = self.create_accumulator()
        heap.add_summaries(summaries)
        return heap

    def add_input(self, heap: Heap, rows: Rows) -> Heap:
        heap.add_rows(rows)
        return heap

    def merge_accumulators(self, heaps: Iterable[Heap]) -> Heap:
        whole = self.create_accumulator()
        for heap in heaps:
            whole.add_summaries(heap.merged())
        return whole

    def extract_output(self, heap: Heap) -> Summaries | None:
        return heap.merged()

    def get_accumulator_coder(self) -> "HeapCoder":
        return HeapCoder(self)


class HeapCoder(beam.coders.Coder):
    """A heap's merged summaries, in Arrow's stream format."""

    def __init__(self, combine: SummariseFn) -> None:
        self._combine = combine

    def encode(self, heap: Heap) -> bytes:
        summaries = heap.merged()
        return b"" if summaries is None else to_bytes(summaries)

    def decode(self, encoded: bytes) -> Heap:
        return self._combine.accumulator_of(from_bytes(encoded) if encoded else None)
