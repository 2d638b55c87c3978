"""A stream of windows, as a pipeline on Prism.

The source and the sink share a journal and a consumer, which cannot be pickled. Beam pickles every step, even
for workers that are threads of this process, as Prism's are. So those two steps find the running stream
through one handle of Beam's `Shared`, which looks it up within the process.
"""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.shared import Shared
from apache_beam.utils.timestamp import Timestamp

from dpq_beam.jobs.stream.feed import Event, Feed, Tick
from dpq_beam.jobs.stream.journal import BEFORE_ALL_TIME
from dpq_beam.jobs.stream.sink import Sink
from dpq_beam.privacy.domain.rows import Rows
from dpq_beam.privacy.job.stages import Stages
from dpq_beam.transforms.graph import DealFn, ReleaseShards
from dpq_beam.transforms.shards import Released
from dpq_beam.transforms.windowing import Closing, Gather, stamped

# No window closes until the source's bundle ends, and longer bundles are cheaper to sketch.
_BUNDLE_SECONDS = 0.25
_WATERMARK = ManualWatermarkEstimator.default_provider()


@dataclass
class _Running:
    """A running stream. Its first error ends the source, so that closed windows are still committed."""

    events: Iterator[Event]
    sink: Sink
    clock: int = BEFORE_ALL_TIME
    error: Exception | None = None

    @staticmethod
    def behind(handle: Shared) -> "_Running":
        running = handle.acquire(lambda: None)
        assert isinstance(running, _Running), "A stream's workers must be threads of its own process."
        return running

    @contextmanager
    def keeping_errors(self) -> Iterator[None]:
        """Keeps an error for `run_stream` to raise. The runner would turn it into text."""
        try:
            yield
        except Exception as error:
            self.error = self.error or error

    def next_event(self) -> Event | None:
        with self.keeping_errors():
            return None if self.error else next(self.events, None)
        return None


def run_stream(stages: Stages, feed: Feed, sink: Sink, closing: Closing, options: PipelineOptions) -> None:
    """Runs until the feed ends. Windows that are still open then stay open, for a restart to finish."""
    handle = Shared()
    running = handle.acquire(lambda: _Running(feed.events(), sink))
    with running.keeping_errors(), beam.Pipeline(options=options) as pipeline:
        source = beam.ParDo(_Source(handle)).with_output_types(Rows, openings=range)
        events = pipeline | beam.Impulse() | source.with_outputs("openings", main="rows")
        _ = (
            events.rows
            | beam.ParDo(DealFn(stages, closing))
            | ReleaseShards(stages, closing, events.openings if feed.opens_windows else None)
            | beam.FlatMap(_by_window, closing).with_output_types(tuple[int, Released])
            | "ByWindow" >> Gather(closing)
            | beam.Map(_commit_window, handle, closing)
        )
    if running.error:
        raise running.error


class _Unsplittable(OffsetRestrictionTracker):
    def try_split(self, fraction_of_remainder: float) -> Any:
        # A split at 0 is the source pausing itself. Any other would make a second source.
        return None if fraction_of_remainder else super().try_split(0)


class _Source(beam.DoFn, beam.RestrictionProvider):
    """Gives the feed's rows and, under the tag `openings`, the windows that begin.

    It has one restriction, which counts bundles. With several, Prism would close windows by the fastest.
    """

    def __init__(self, handle: Shared) -> None:
        self._handle = handle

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
        running, deadline = _Running.behind(self._handle), time.monotonic() + _BUNDLE_SECONDS
        tracker.try_claim(tracker.current_restriction().start)
        while (event := running.next_event()) is not None:
            if isinstance(event, Tick):
                running.clock = event.time
            elif isinstance(event, range):
                yield beam.TaggedOutput("openings", TimestampedValue(event, _instant(running.clock)))
            else:
                yield TimestampedValue(event, _instant(running.clock))
            if time.monotonic() > deadline or (isinstance(event, Tick) and event.idle):
                watermark.set_watermark(_instant(running.clock))
                tracker.defer_remainder()
                return
        tracker.try_claim(sys.maxsize)


def _instant(microseconds: int) -> Timestamp:
    return Timestamp(micros=microseconds // 1000 * 1000)


def _by_window(shard: Released, closing: Closing) -> Iterator[Any]:
    yield stamped((shard.window, shard), shard.window, closing)


def _commit_window(gathered: tuple[int, Iterable[Released]], handle: Shared, closing: Closing) -> None:
    running, (window, shards) = _Running.behind(handle), gathered
    # When the source ends the runner fires every window, but stopping must close none. Those draws are
    # dropped unseen, so they cost nothing.
    if closing.time(window) <= running.clock:
        with running.keeping_errors():
            running.sink.commit_window(window, pa.concat_tables(shard.answers for shard in shards))
