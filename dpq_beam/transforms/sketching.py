"""Rows to one accumulator for each partition: built on each worker, then merged."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
import pyarrow as pa

from dpq_beam.privacy.summaries.accumulator import Accumulator, Layout
from dpq_beam.privacy.summaries.partitions import Partitions
from dpq_beam.transforms.windowing import Closing, addressed

MOST_BYTES_HELD = 256 << 20


class AccumulatorCoder(beam.coders.Coder):
    """The accumulator's own versioned, checksummed bytes."""

    def encode(self, value: Accumulator) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> Accumulator:
        return Accumulator.from_bytes(encoded)

    def to_type_hint(self) -> type:
        return Accumulator


beam.coders.registry.register_coder(Accumulator, AccumulatorCoder)


def _if_rows(element: Any) -> list[pa.Table]:
    return [element] if isinstance(element, pa.Table) else []


class BuildAccumulators(beam.DoFn):
    """Sketches a bundle's rows, and sends the accumulators on whenever they fill `MOST_BYTES_HELD`.

    This stands in for Beam's own pre-combine table, which has no limit in bytes and which Dask lacks.
    `rows_of` finds the rows in an element; anything else that it gives is passed on.
    """

    def __init__(
        self, layout: Layout, closing: Closing | None, rows_of: Callable[[Any], Iterable[Any]] = _if_rows
    ) -> None:
        self._layout, self._closing, self._rows_of = layout, closing, rows_of

    def start_bundle(self) -> None:
        self._partitions = Partitions(self._layout, MOST_BYTES_HELD)

    def process(self, element: Any) -> Iterator[Any]:
        for found in self._rows_of(element):
            if isinstance(found, pa.Table):
                yield from (addressed(*item, self._closing) for item in self._partitions.add(found))
            else:
                yield found

    def finish_bundle(self) -> Iterator[Any]:
        yield from (addressed(*item, self._closing) for item in self._partitions.drain())


class SketchCombineFn(beam.CombineFn):
    """Merges a partition's accumulators. The guarantee holds whatever their order and grouping."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def create_accumulator(self) -> Accumulator:
        return Accumulator(self._layout)

    def add_input(self, accumulator: Accumulator, element: Accumulator) -> Accumulator:
        accumulator.merge(element)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[Accumulator]) -> Accumulator:
        rest = iter(accumulators)
        first = next(rest, None) or self.create_accumulator()
        for other in rest:
            first.merge(other)
        return first

    def extract_output(self, accumulator: Accumulator) -> Accumulator:
        return accumulator

    def get_accumulator_coder(self) -> AccumulatorCoder:
        return AccumulatorCoder()
