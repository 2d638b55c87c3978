"""Why a stream's source has one restriction."""

import sys
import threading
import time

import apache_beam as beam
import pytest
from apache_beam.io.restriction_trackers import OffsetRange
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import FixedWindows, TimestampedValue
from apache_beam.utils.timestamp import Duration, Timestamp

from dpq_beam.jobs.stream.pipeline import _Source, _Unsplittable
from dpq_beam.runners.prism import running_prism

_WATERMARK = ManualWatermarkEstimator.default_provider()
_SPAN = 10**6


class TwoPartitions(beam.DoFn, beam.RestrictionProvider):
    """Each has a row at time 1. The fast one's watermark runs on; the slow one's stays at 0."""

    def __init__(self, deadline):
        self._deadline = deadline

    def initial_restriction(self, _):
        return OffsetRange(0, 2 * _SPAN)

    def split(self, _, restriction):
        return restriction.split(_SPAN)

    def create_tracker(self, restriction):
        return _Unsplittable(restriction)

    def restriction_size(self, _, restriction):
        return 1

    @beam.DoFn.unbounded_per_element()
    def process(
        self, _, tracker=beam.DoFn.RestrictionParam(), watermark=beam.DoFn.WatermarkEstimatorParam(_WATERMARK)
    ):
        position = tracker.current_restriction().start
        is_fast = position < _SPAN
        tracker.try_claim(position)
        ending = shared().fired.is_set() or time.time() > self._deadline
        if position == 0 or (ending and not is_fast):
            yield TimestampedValue(("key", "fast" if is_fast else "slow"), 1)
        if ending:
            tracker.try_claim(sys.maxsize)
            return
        watermark.set_watermark(Timestamp(100 if is_fast else 0))
        tracker.defer_remainder(Duration(0.01 if is_fast else 0.3))


def shared():
    """Prism's workers are threads of this process, but a pickled function gets copies of its globals."""
    return sys.modules[__name__]


fired, panes = threading.Event(), []


def note(group):
    shared().panes.append(sorted(group[1]))
    shared().fired.set()


@pytest.mark.prism
def test_prism_takes_a_sources_watermark_from_its_last_bundle_not_its_slowest_restriction(prism_flags):
    """If this fails, Prism has been mended, and a source could have a restriction for each partition."""
    with (
        running_prism(PipelineOptions(prism_flags)) as endpoint,
        beam.Pipeline(argv=[*prism_flags, "--streaming", f"--job_endpoint={endpoint}"]) as pipeline,
    ):
        rows = pipeline | beam.Impulse() | beam.ParDo(TwoPartitions(time.time() + 60))
        _ = rows | beam.WindowInto(FixedWindows(10)) | beam.GroupByKey() | beam.Map(note)
    assert panes[0] == ["fast"]


def test_our_source_has_one_restriction_and_lets_no_runner_split_it():
    source = _Source(None)
    (restriction,) = source.split(None, source.initial_restriction(None))
    tracker = source.create_tracker(restriction)
    tracker.try_claim(0)
    assert tracker.try_split(0.5) is None
    assert tracker.try_split(0)[1].start == 1
