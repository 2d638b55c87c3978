"""The graph that the transforms and the commands share: from rows to one release for each partition."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import apache_beam as beam

from dpq_beam.privacy.bounding.trimming import spread
from dpq_beam.privacy.job.intake import Intake
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.release import Release
from dpq_beam.privacy.summaries.accumulator import Accumulator
from dpq_beam.privacy.tally import Tally
from dpq_beam.runners.dask_stalls import prevent_dask_stalls
from dpq_beam.transforms.bounding import bound_contributions
from dpq_beam.transforms.sketching import BuildAccumulators, SketchCombineFn
from dpq_beam.transforms.windowing import Closing, Gather, addressed, if_addressed, partition_of

# A window's number, an encoded key, and its release; None if it was not selected, which must stay hidden.
Outcome = tuple[int, bytes, Release | None]

_Addressed = tuple[bytes, Accumulator]
_WINDOWS_AT_A_TIME = 1000


class Releases(beam.PTransform):
    """Takes rows, and gives an `Outcome` for each partition, all in the global window.

    `closing` makes it a stream, whose rows must have passed `Admit` if the plan caps a unit's windows.
    `openings` holds ranges of public windows as they begin, for a plan whose public windows never end.
    With `read`, it takes what that function turns into rows and tallies, and the tallies go out among the
    outcomes.
    """

    def __init__(
        self,
        intake: Intake,
        closing: Closing | None = None,
        openings: beam.PCollection | None = None,
        *,
        read: Callable[[Any], Iterable[Any]] | None = None,
    ) -> None:
        super().__init__()
        self._intake, self._closing, self._read = intake, closing, read
        # A transform is pickled, and a collection cannot be.
        self._openings = [] if openings is None else [openings]

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        prevent_dask_stalls(rows.pipeline)
        plan, closing = self._intake.plan, self._closing
        layout, read = plan.settings.layout, self._read
        if plan.settings.unit:
            rows = rows | "Read" >> beam.FlatMap(read).with_output_types(Any) if read else rows
            stages = bound_contributions(rows, self._intake, closing, carry=read is not None)
            building = BuildAccumulators(layout, closing)
            parts = [
                part | f"Sketch{number}" >> beam.ParDo(building).with_output_types(_Addressed)
                for number, part in enumerate(stages[1:])
            ]
        else:
            # One step reads and sketches, because Dask holds all of a step's output at once.
            sketching = beam.ParDo(BuildAccumulators(layout, closing, partial(_spread, plan, read)))
            stages = [rows | "Sketch" >> sketching.with_output_types(Any if read else _Addressed)]
            parts = [
                stages[0] | beam.FlatMap(if_addressed).with_output_types(_Addressed) if read else stages[0]
            ]
        if not plan.selects:
            opening = beam.FlatMap(_empty_accumulators, plan, closing).with_output_types(_Addressed)
            empty = self._public_windows(rows.pipeline) | opening
            windowing = parts[0].windowing  # which Flatten wants all its inputs to share
            parts.append(empty if windowing.is_default() else empty | beam.WindowInto(windowing))
        outcomes = (
            (parts[0] if len(parts) == 1 else parts | beam.Flatten())
            | "ByPartition" >> Gather(closing)
            | "Merge" >> beam.CombineValues(SketchCombineFn(layout)).with_output_types(_Addressed)
            | "Release" >> beam.ParDo(ReleaseFn(plan)).with_output_types(Any)
        )
        if read is None:
            return outcomes
        tallies = [
            stage | f"Tallies{number}" >> beam.FlatMap(_if_tally).with_output_types(Any)
            for number, stage in enumerate(stages)
        ]
        return [outcomes, *tallies] | "WithTallies" >> beam.Flatten()

    def _public_windows(self, pipeline: beam.Pipeline) -> beam.PCollection:
        if self._openings:
            return self._openings.pop()
        public = self._intake.plan.public_windows
        assert public is not None
        starts = range(0, len(public), _WINDOWS_AT_A_TIME)
        return pipeline | beam.Create(
            [public[start : start + _WINDOWS_AT_A_TIME] for start in starts], reshuffle=False
        )


def _spread(plan: Plan, read: Callable[[Any], Iterable[Any]] | None, element: Any) -> Iterator[Any]:
    for item in read(element) if read else [element]:
        yield from [item] if isinstance(item, Tally) else spread(item, plan.overlap, plan.public_windows)


def _if_tally(element: Any) -> Iterator[Tally]:
    if isinstance(element, Tally):
        yield element


def _empty_accumulators(windows: range, plan: Plan, closing: Closing | None) -> Iterator[Any]:
    """Every public partition is released, or its absence would tell that it is empty."""
    for window in windows:
        for key in plan.settings.public_keys or ():
            yield addressed((window, key), Accumulator(plan.settings.layout), closing)


class ReleaseFn(beam.DoFn):
    """Draws the noise, on the worker and from its operating system."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(self, element: _Addressed) -> Iterator[Outcome]:
        yield *partition_of(element[0]), self._plan.release(element[1])
