"""A job that never ends, for `test_live.py`. Its arguments are a folder for its output, then Beam's flags."""

import sys
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.window import FixedWindows

import dpq_beam as dpq
from tests.transforms.running import Record, per_key, row


def rows_at(_, time=beam.DoFn.TimestampParam):
    """Two people's rows in every other half second."""
    return [row(1), row(2)] if time.micros // 500_000 % 2 else []


if __name__ == "__main__":
    with beam.Pipeline(options=PipelineOptions(sys.argv[2:])) as pipeline:
        (
            pipeline
            | PeriodicImpulse(beam.utils.timestamp.Timestamp.now() - 2, fire_interval=0.2)
            | beam.FlatMap(rows_at).with_output_types(Any)
            | beam.WindowInto(FixedWindows(0.5))
            | per_key(
                public_partitions=["a"],
                public_windows=dpq.ALL_WINDOWS,
                max_windows_contributed=dpq.EACH_WINDOW,
            )
            | beam.ParDo(Record(sys.argv[1]))
        )
