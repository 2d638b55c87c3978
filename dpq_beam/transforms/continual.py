"""`ContinualQuantiles`: the paper's continual observation, on Beam state."""

import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import apache_beam as beam
import numpy as np
from apache_beam.coders import BytesCoder
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec
from apache_beam.transforms.window import GlobalWindows

from dpq_beam.privacy.budget.schedule import Schedule
from dpq_beam.privacy.domain.rows import Rows, numbers_of, split_by
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.job.stages import Stages
from dpq_beam.privacy.mechanisms.mechanism import Answers
from dpq_beam.privacy.mechanisms.pointwise import Pointwise
from dpq_beam.privacy.options import Options
from dpq_beam.privacy.settings import Settings
from dpq_beam.privacy.summaries.accumulator import Accumulator
from dpq_beam.report.explain import explain
from dpq_beam.runners.dask_limits import is_dask, refuse_on_dask
from dpq_beam.runners.durability import check_delivers_once
from dpq_beam.sketch.encoding import Envelope
from dpq_beam.transforms.admission import Admit
from dpq_beam.transforms.base import OurTransform, published, without_window
from dpq_beam.transforms.ingest import Ingest
from dpq_beam.transforms.paying import paid_for
from dpq_beam.transforms.schema_check import check_fields

# The body: the key's values so far and the accumulators in its bag (8 bytes each), then the schedule and
# the budget as text.
_ENVELOPE = Envelope("a continual job's state", b"DPQC", 1)
_PROGRESS = struct.Struct("<QQ")
_MOST_PIECES = 64


class Reached(NamedTuple):
    """A key's answers at one checkpoint."""

    key: bytes
    checkpoint: int
    answers: Answers


def continual_plan(
    quantiles: Any, options: Mapping[str, Any], first_release: Any, growth: Any, horizon: Any, *, keyed: bool
) -> Plan:
    settings = Settings.checked(quantiles, {"neighbours": "replace", **options}, keyed=keyed)
    return Plan(settings, schedule=Schedule.checked(first_release, growth, horizon))


class Checkpoints(beam.PTransform):
    """Takes admitted rows, and gives a `Reached` whenever a key reaches a checkpoint."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self._plan = plan

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        points = rows | beam.FlatMap(points_by_key).with_output_types(tuple[bytes, bytes])
        return points | beam.ParDo(_ReleaseAtCheckpoints(self._plan)).with_output_types(Reached)


def points_by_key(rows: Rows) -> Iterator[tuple[bytes, bytes]]:
    if len(rows):
        for key, part in split_by(rows, "key") if "key" in rows.column_names else [(b"", rows)]:
            yield key, numbers_of(part, "point").astype("<i8").tobytes()


class Checkpointer:
    """Adds values to a key, and releases it at each checkpoint that they reach.

    The caller must commit the key's state together with its releases, so that no checkpoint is passed twice.
    """

    def __init__(self, plan: Plan) -> None:
        assert plan.schedule and isinstance(plan.mechanism, Pointwise)
        self._mechanism, self._schedule = plan.mechanism, plan.schedule
        settings, schedule = plan.settings, plan.schedule
        terms = (schedule.first_release, schedule.growth, schedule.horizon, settings.epsilon, settings.delta)
        # The quantiles and the method can change the composition, and a mix of the two kinds overspends.
        spending = (settings.caps.keys, settings.caps.values, plan.mechanism.budget.composition)
        self._terms = " ".join(map(str, (*terms, *spending))).encode()

    def advance(self, key: bytes, packed_points: bytes, progress: Any, pieces: Any) -> Iterator[Reached]:
        """`progress` is the key's cell of state, with `read` and `write`, and `pieces` is its bag."""
        points = np.frombuffer(packed_points, "<i8")
        count, stored = self._read(progress.read())
        accumulator = Accumulator(self._mechanism.layout)
        while len(points) and (checkpoint := self._schedule.after(count)) is not None:
            room = min(self._schedule.count_at(checkpoint) - count, len(points))
            accumulator.add(points[:room])
            count, points = count + room, points[room:]
            reached = count == self._schedule.count_at(checkpoint)
            if stored and (reached or stored >= _MOST_PIECES):
                for piece in pieces.read():
                    accumulator.merge(Accumulator.from_bytes(piece))
                pieces.clear()
                stored = 0
            if reached:
                yield Reached(key, checkpoint, self._mechanism.release_one(key, accumulator, checkpoint))
        if self._schedule.after(count) is not None:  # Once the budget is spent, the values can go.
            pieces.add(accumulator.to_bytes())
            stored += 1
        progress.write(_ENVELOPE.seal(_PROGRESS.pack(count, stored), self._terms))

    def _read(self, state: bytes | None) -> tuple[int, int]:
        if state is None:
            return 0, 0
        body = _ENVELOPE.open(state)
        if body[_PROGRESS.size :] != self._terms:
            raise ValueError(
                "This continual job's state was built with another schedule, budget, split of the budget or "
                "caps, and going on would overspend. Restore the earlier arguments."
            )
        return _PROGRESS.unpack_from(body)


class _ReleaseAtCheckpoints(Checkpointer, beam.DoFn):
    """Keeps each key's state in Beam, whose runner commits it with the releases."""

    PROGRESS = ReadModifyWriteStateSpec("progress", BytesCoder())
    PIECES = BagStateSpec("accumulators", BytesCoder())

    def process(
        self,
        element: tuple[bytes, bytes],
        progress: Any = beam.DoFn.StateParam(PROGRESS),
        pieces: Any = beam.DoFn.StateParam(PIECES),
    ) -> Iterator[Reached]:
        yield from self.advance(*element, progress, pieces)


class _ContinualQuantiles(OurTransform):
    _KEYED: bool

    def __init__(
        self,
        quantiles: Sequence[float],
        *,
        first_release: int = 1000,
        growth: float = 0.1,
        horizon: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        self._plan = continual_plan(quantiles, options, first_release, growth, horizon, keyed=self._KEYED)
        super().__init__(self._plan.settings)

    def explain(self) -> str:
        """What is protected, how the budget is split and the error to expect, from parameters alone."""
        return explain(self._plan)

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        if is_dask(elements.pipeline):
            raise refuse_on_dask("has no state", "Run continual jobs on Prism, or another streaming runner.")
        if not isinstance(elements.windowing.windowfn, GlobalWindows):
            raise ValueError(
                "ContinualQuantiles follows the whole stream, so its input must be in the global window. "
                "Remove WindowInto, or use PrivateQuantiles for each window."
            )
        check_delivers_once(elements.pipeline.options)
        check_fields(elements, self._settings)
        plan = self._plan
        stages = Stages(plan)
        rows = elements | Ingest(stages, timed=True)
        reached = (rows | Admit(stages) if self._settings.unit else rows) | Checkpoints(plan)
        return (
            paid_for(reached, plan, self.label)
            | "Publish"
            >> beam.FlatMap(lambda at: published(plan, at.answers, at.checkpoint)).with_output_types(
                tuple[int, Any]
            )
            | "Checkpoint" >> beam.Reshuffle()
            | beam.Map(without_window).with_output_types(self._output_type())
        )


class ContinualQuantiles:
    """Private quantiles of everything so far, released again whenever the count has grown by `growth`.

    The first release comes at `first_release` values. With a `horizon`, a count of values, the budget is
    split evenly over the releases up to it; without one it lasts for ever, and the sketch must be lossless.
    Release times reveal the count, so **only values are protected**, not who has rows, nor under which key.
    A unit keeps its first keys, and its first values in each. The other options are `PrivateQuantiles`'.
    """

    class Globally(_ContinualQuantiles):
        """Gives a `Release` at each checkpoint.

        >>> numbers | ContinualQuantiles.Globally([0.5], epsilon=1.0, first_release=1000, growth=0.1)
        """

        _KEYED = False

    class PerKey(_ContinualQuantiles):
        """Gives `(key, Release)` at each of a key's checkpoints."""

        _KEYED = True
