"""A live stream as a pipeline on Prism.

Prism's workers are threads of this process. So the source and the sink, which hold a consumer and a journal,
stay here, and the pipeline reaches them by name.
"""

import sys
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from dpq_beam.jobs.stream.feed import Event, Feed, Tick
from dpq_beam.jobs.stream.journal import BEFORE_ALL_TIME
from dpq_beam.jobs.stream.sink import Sink
from dpq_beam.privacy.job.intake import Intake
from dpq_beam.transforms.admission import Admit
from dpq_beam.transforms.continual import Checkpoints
from dpq_beam.transforms.graph import Outcome, Releases
from dpq_beam.transforms.windowing import Closing, Gather, addressed, partition_of

# A bundle's rows are sketched together, and no window closes until it ends.
_BUNDLE_SECONDS = 0.25
_WATERMARK = ManualWatermarkEstimator.default_provider()


@dataclass
class _Live:
    events: Iterator[Event]
    sink: Sink
    closing: Closing | None
    numbered: int = 0
    clock: int = BEFORE_ALL_TIME
    errors: list[BaseException] = field(default_factory=list)


_LIVE: dict[str, _Live] = {}


def run_stream(
    intake: Intake, feed: Feed, sink: Sink, closing: Closing | None, options: PipelineOptions
) -> None:
    """Runs until the feed ends. Windows that are still open then stay open, for a restart to finish."""
    name, plan = uuid.uuid4().hex, intake.plan
    live = _LIVE[name] = _Live(feed.events(), sink, closing)
    try:
        with beam.Pipeline(options=options) as pipeline:
            events = pipeline | beam.Impulse() | "Source" >> beam.ParDo(_Source(name)).with_output_types(Any)
            rows = events | "Rows" >> beam.FlatMap(_rows, feed.admits).with_output_types(Any)
            if feed.admits:
                rows = rows | Admit(intake, numbered=True)
            if closing is None:
                _ = rows | Checkpoints(plan) | beam.Map(_commit_checkpoint, name)
            else:
                openings = None
                if feed.opens_windows:
                    openings = events | "Openings" >> beam.FlatMap(_openings).with_output_types(Any)
                _ = (
                    rows
                    | Releases(intake, closing, openings)
                    | beam.FlatMap(_by_window, closing).with_output_types(tuple[bytes, Any])
                    | "ByWindow" >> Gather(closing)
                    | beam.Map(_commit_window, name)
                )
    except Exception:
        if not live.errors:
            raise
    finally:
        del _LIVE[name]
    if live.errors:
        raise live.errors[0]


class _Unsplittable(OffsetRestrictionTracker):
    def try_split(self, fraction_of_remainder: float) -> Any:
        return None if fraction_of_remainder else super().try_split(0)  # only our own pauses


class _Source(beam.DoFn, beam.RestrictionProvider):
    """Its one restriction counts bundles. With several, Prism would close windows by the fastest."""

    def __init__(self, name: str) -> None:
        self._name = name

    def initial_restriction(self, _: Any) -> OffsetRange:
        return OffsetRange(0, sys.maxsize)

    def create_tracker(self, restriction: OffsetRange) -> OffsetRestrictionTracker:
        return _Unsplittable(restriction)

    def restriction_size(self, _: Any, restriction: OffsetRange) -> int:
        return 1

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        _: Any,
        tracker: Any = beam.DoFn.RestrictionParam(),
        watermark: Any = beam.DoFn.WatermarkEstimatorParam(_WATERMARK),
    ) -> Iterator[Any]:
        live, deadline = _LIVE[self._name], time.monotonic() + _BUNDLE_SECONDS
        tracker.try_claim(tracker.current_restriction().start)
        while (event := _next_event(live)) is not None:
            if isinstance(event, Tick):
                live.clock = event.time if live.closing else live.clock
            elif isinstance(event, range):
                yield TimestampedValue(event, _instant(live.clock))
            else:
                if not live.closing:  # Prism takes waiting elements in the order of their times
                    live.clock += 1000
                yield TimestampedValue((live.numbered, event), _instant(live.clock))
                live.numbered += 1
            if time.monotonic() > deadline or (isinstance(event, Tick) and event.idle):
                watermark.set_watermark(_instant(live.clock))
                tracker.defer_remainder()
                return
        tracker.try_claim(sys.maxsize)


def _next_event(live: _Live) -> Event | None:
    """A failure ends the source in good order, so that what has closed is still committed."""
    try:
        return None if live.errors else next(live.events, None)
    except Exception as error:
        live.errors.append(error)
        return None


def _instant(microseconds: int) -> Timestamp:
    return Timestamp(micros=microseconds // 1000 * 1000)


def _rows(event: Any, numbered: bool) -> Iterator[Any]:
    if isinstance(event, tuple):
        yield event if numbered else event[1]


def _openings(event: Any) -> Iterator[range]:
    if isinstance(event, range):
        yield event


def _by_window(outcome: Outcome, closing: Closing) -> Iterator[Any]:
    # The key of a partition that was not selected goes no further.
    yield addressed((outcome[0], b""), outcome if outcome[2] else (outcome[0], b"", None), closing)


def _commit_window(gathered: tuple[bytes, Iterable[Outcome]], name: str) -> None:
    live, window = _LIVE[name], partition_of(gathered[0])[0]
    assert live.closing
    # When the source ends the runner fires every window, but stopping must close none. Those draws are
    # dropped unseen, so they cost nothing.
    if (closed_at := live.closing.time(window)) <= live.clock:
        _noting_errors(live, live.sink.commit_window, window, gathered[1], closed_at)


def _commit_checkpoint(outcome: Outcome, name: str) -> None:
    _noting_errors(_LIVE[name], _LIVE[name].sink.commit_checkpoint, outcome)


def _noting_errors(live: _Live, commit: Any, *arguments: Any) -> None:
    try:
        commit(*arguments)
    except Exception as error:
        live.errors.append(error)  # which ends the source. The runner would print a traceback instead.
