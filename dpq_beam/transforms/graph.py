"""The Beam graph that the transforms and the commands share, from prepared rows to answers.

It uses only Create, ParDo, Flatten and GroupByKey, which every runner gets right. A grouping fires once, so
each unit is bounded once and each partition is released once.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.utils.windowed_value import WindowedValue

from dpq_beam.privacy.job.stages import Stages
from dpq_beam.privacy.mechanisms.mechanism import Pool
from dpq_beam.privacy.tally import Tally
from dpq_beam.runners.dask_stalls import prevent_dask_stalls
from dpq_beam.runners.metrics import report_tally
from dpq_beam.transforms.parcels import Address, Addressed, Parcel, Stop, carrying, if_for
from dpq_beam.transforms.shards import LEVELS, Dealer, Released, draw_job_pool, release_shard, to_every_shard
from dpq_beam.transforms.windowing import Closing, Gather, stamped

_WINDOWS_AT_A_TIME = 1000


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(Addressed)
class DealFn(beam.DoFn):
    """Takes prepared rows, and gives parcels.

    With `carry`, the operator's counts go along with them. With `spill`, their tables go through that folder.
    """

    def __init__(
        self, stages: Stages, closing: Closing | None = None, *, carry: bool = False, spill: str | None = None
    ) -> None:
        self._stages, self._closing, self._carry, self._spill = stages, closing, carry, spill

    def start_bundle(self) -> None:
        self._tally = Tally()
        self._dealers = [
            Dealer(query, self._tally, live=self._closing is not None, spill=self._spill)
            for query in self._stages.queries
        ]

    def process(self, element: Any) -> Iterator[Any]:
        yield from self._stamped(self._deal(element))

    def finish_bundle(self) -> Iterator[WindowedValue]:
        for dealer in self._dealers:
            yield from self._stamped(dealer.finish())
        if self._carry:
            yield from self._stamped(carrying(self._tally))
        else:
            report_tally(self._tally)

    def _deal(self, element: Any) -> Iterator[Addressed]:
        return (parcel for dealer in self._dealers for parcel in dealer.add_prepared(element))

    def _stamped(self, parcels: Iterable[Addressed]) -> Iterator[WindowedValue]:
        return (stamped(parcel, Address.of(parcel[0]).window, self._closing) for parcel in parcels)


class _BoundFn(DealFn):
    def _deal(self, element: Any) -> Iterator[Addressed]:
        address = Address.of(element[0])
        return self._dealers[address.query].add_shard(address, element[1])


class _RosterFn(DealFn):
    def _deal(self, element: range) -> Iterator[Addressed]:
        return (parcel for dealer in self._dealers for parcel in dealer.add_public(element))


class PoolFn(beam.DoFn):
    """Draws each query's one pool.

    Unless the runner keeps its shuffles, a subclass must store the first draw.
    """

    def __init__(self, stages: Stages) -> None:
        self._stages = stages

    def process(self, group: tuple[bytes, Iterable[Parcel]]) -> Iterator[Addressed]:
        query = self._stages.queries[Address.of(group[0]).query]
        return to_every_shard(self._kept(draw_job_pool(group[1], query), query.number), query)

    def _kept(self, pool: Pool, query: int) -> Pool:
        return pool


class ReleaseShards(beam.PTransform):
    """Takes the parcels of a `DealFn`, and gives a `Released` for each shard, in the global window.

    `closing` makes it a stream, whose rows must have passed `Admit` if the plan caps a unit's windows.
    `openings` holds ranges of public windows as they begin, for a plan whose public windows never end.
    """

    def __init__(
        self,
        stages: Stages,
        closing: Closing | None = None,
        openings: beam.PCollection | None = None,
        *,
        carry: bool = False,
        spill: str | None = None,
        pool_fn: PoolFn | None = None,
    ) -> None:
        super().__init__()
        self._stages, self._closing, self._carry, self._spill = stages, closing, carry, spill
        self._pool_fn = pool_fn or PoolFn(stages)
        # A transform is pickled, and a collection cannot be, so `expand` takes it out of this list.
        self._openings = [] if openings is None else [openings]

    def expand(self, dealt: beam.PCollection) -> beam.PCollection:
        prevent_dask_stalls(dealt.pipeline)
        stages, closing, plan = self._stages, self._closing, self._stages.plan
        sent = [dealt]  # Each of these collections holds (address, parcel) pairs.
        for level in range((1 if closing or self._spill else LEVELS) if plan.settings.unit else 0):
            shards = _parcels_for(Stop.BOUND, sent[-1:], f"Rows{level}") | f"ByUnit{level}" >> Gather(closing)
            sent.append(
                shards
                | f"Bound{level}"
                >> beam.ParDo(_BoundFn(stages, closing, carry=self._carry, spill=self._spill))
            )
        if plan.announces:
            rosters = self._public_windows(dealt.pipeline) | "Rosters" >> beam.ParDo(
                _RosterFn(stages, closing, spill=self._spill)
            )
            # Flatten wants all its inputs to share their windowing.
            sent.append(
                rosters if dealt.windowing.is_default() else rosters | beam.WindowInto(dealt.windowing)
            )
        if any(query.mechanism.pooling == "job" for query in plan.queries):
            pooled = _parcels_for(Stop.POOL, sent, "Pooled") | "ToPool" >> Gather(closing)
            sent.append(pooled | "Pool" >> beam.ParDo(self._pool_fn))
        return (
            _parcels_for(Stop.RELEASE, sent, "Summaries")
            | "ByPartition" >> Gather(closing)
            | "Release" >> beam.Map(release_shard, stages).with_output_types(Released)
        )

    def _public_windows(self, pipeline: beam.Pipeline) -> beam.PCollection:
        if self._openings:
            return self._openings.pop()
        public = self._stages.plan.public_windows
        assert public is not None
        starts = range(0, len(public), _WINDOWS_AT_A_TIME)
        return pipeline | beam.Create(
            [public[start : start + _WINDOWS_AT_A_TIME] for start in starts], reshuffle=False
        )


def _parcels_for(stop: Stop, sent: list[beam.PCollection], label: str) -> beam.PCollection:
    """The parcels of all these collections that are addressed to one stop."""
    parts = [
        part | f"{label}/{n}" >> beam.FlatMap(if_for, stop).with_output_types(Addressed)
        for n, part in enumerate(sent)
    ]
    return parts[0] if len(parts) == 1 else parts | label >> beam.Flatten()
