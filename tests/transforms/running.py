"""Runs a transform on a real runner, and gives back what came out, with its window and its timestamp."""

import os
import pickle
import tempfile
import threading
from pathlib import Path
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing import test_stream
from apache_beam.transforms.window import IntervalWindow, TimestampedValue

import dpq_beam as dpq

# With this budget every count is exact, and a partition is selected if it has two units but not if it has
# one. Each of those fails with a chance below exp(−1000), so tests that rest on them never fail by chance.
EXACT = {"epsilon": 1e9, "bounds": (0, 100), "resolution": 1}


class Output(NamedTuple):
    element: Any
    window: tuple[float, float] | None  # in seconds
    micros: int


class Record(beam.DoFn):
    """Writes to files, since workers may be other processes."""

    def __init__(self, folder):
        self._folder = str(folder)

    def process(self, element, window=beam.DoFn.WindowParam, timestamp=beam.DoFn.TimestampParam):
        span = (float(window.start), float(window.end)) if isinstance(window, IntervalWindow) else None
        with open(Path(self._folder, f"{os.getpid()}-{threading.get_ident()}"), "ab") as file:
            file.write(pickle.dumps((element, span, timestamp.micros)))


def recorded(folder):
    outputs = []
    for path in Path(folder).iterdir():
        with path.open("rb") as file:
            while file.peek(1):
                outputs.append(Output(*pickle.load(file)))
    return outputs


def direct(*flags):
    return PipelineOptions(["--runner=FnApiRunner", *flags])


def run(options, source, *steps):
    """`source` is a transform, or a list of elements."""
    with tempfile.TemporaryDirectory() as folder:
        # A pipeline writes into its options.
        with beam.Pipeline(
            options=PipelineOptions.from_dictionary(options.get_all_options(True))
        ) as pipeline:
            elements = pipeline | (source if isinstance(source, beam.PTransform) else _created(source))
            for number, step in enumerate(steps):
                elements = elements | f"Step{number}" >> step
            elements | beam.ParDo(Record(folder))
        return recorded(folder)


def _created(elements):
    # Left alone, `Create` would infer a type, and its coder would turn 1 and True into the same thing.
    return beam.Create(elements, reshuffle=False).with_output_types(Any)


def timed(rows):
    """A bounded source of `(second, element)` pairs."""
    return _created(rows) | beam.MapTuple(
        lambda second, row: TimestampedValue(row, second)
    ).with_output_types(Any)


def stream(*events):
    """An unbounded source. A number moves the watermark, and a list delivers `(second, element)` pairs."""
    source = test_stream.TestStream(coder=beam.coders.FastPrimitivesCoder())
    for event in events:
        if isinstance(event, list):
            source.add_elements([TimestampedValue(row, second) for second, row in event])
        else:
            source.advance_watermark_to(event)
    return source.advance_watermark_to_infinity()


def releases(outputs):
    """Each release by its window's start and its key, whichever it has. None may come twice."""
    found = {}
    for element, window, _ in outputs:
        name = (*(window or ())[:1], *(element[:1] if isinstance(element, tuple) else ()))
        name = name[0] if len(name) == 1 else name
        assert name not in found, f"{name} was released twice"
        found[name] = element[1] if isinstance(element, tuple) else element
    return found


def counts(outputs):
    return {name: release.noisy_count for name, release in releases(outputs).items()}


def row(unit, key="a", value=50):
    return {"unit": unit, "key": key, "value": value}


def per_key(keys=1, values=1, quantiles=(0.5,), transform=dpq.PrivateQuantiles, **options):
    """A transform of `row`s, with caps of `keys` and `values`, and with no noise unless it is asked for."""
    fields = {"value": "value", "key": "key", "privacy_unit": "unit"}
    caps = {"max_partitions_contributed": keys, "max_contributions_per_partition": values}
    return transform.PerKey(quantiles, **{**EXACT, **fields, **caps, **options})


def globally(quantiles=(0.5,), transform=dpq.PrivateQuantiles, **options):
    return transform.Globally(quantiles, **{**EXACT, **options})
