"""Every shape of element that the transforms take."""

import dataclasses
import math
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.transforms.window import FixedWindows

import dpq_beam as dpq
from tests.transforms.running import counts, direct, globally, per_key, releases, row, run, timed


class Trip(NamedTuple):
    unit: int
    key: str
    value: float


@dataclasses.dataclass
class Visit:
    unit: int
    key: str
    value: float


def answers(outputs):
    return {name: (release.noisy_count, *release.values) for name, release in releases(outputs).items()}


VALUES = [1, 2.0, 9, math.nan]
BARE = {
    "numbers": [*VALUES, None],
    "numpy numbers": [np.int8(1), np.float32(2), np.float64(9)],
    "numpy array": [np.array(VALUES), np.array([])],
    "arrow array": [pa.array([1, 2, None, 9])],
    "chunked array": [pa.chunked_array([[1], [2, 9]])],
    "series": [pd.Series(VALUES)],
    "mixed": [1, np.array([2]), pa.array([9.0])],
}


def records(key):
    rows = [row(1, key, 1), row(2, key, 2), row(2, key, 2), row(3, key, 9), row(4, key, None)]
    frame = pd.DataFrame(rows)
    return {
        "dicts": rows,
        "beam rows": [beam.Row(**fields) for fields in rows],
        "named tuples": [Trip(**fields) for fields in rows],
        "dataclasses": [Visit(**fields) for fields in rows],
        "record batches": [pa.RecordBatch.from_pylist(rows[:2]), pa.RecordBatch.from_pylist(rows[2:])],
        "table": [pa.Table.from_pylist(rows)],
        "frame": [frame],
        "structured array": [frame.to_records(index=False)],
        "mixed": [rows[0], Trip(**rows[1]), pa.Table.from_pylist(rows[2:])],
    }


def test_bare_values_of_every_shape(batch_options):
    elements = [element for elements in BARE.values() for element in elements]
    assert answers(run(batch_options, elements, globally())) == {(): (3 * len(BARE), 2)}


def test_pairs_of_every_shape(batch_options):
    pairs = [(shape, element) for shape, elements in BARE.items() for element in elements]
    transform = dpq.PrivateQuantiles.PerKey([0.5], epsilon=1e9, public_partitions=BARE)
    assert answers(run(batch_options, pairs, transform)) == dict.fromkeys(BARE, (3, 2))


def test_records_of_every_shape(batch_options):
    shapes = list(records(""))
    elements = [element for shape in shapes for element in records(shape)[shape]]
    transform = per_key(len(shapes), public_partitions=shapes)
    assert answers(run(batch_options, elements, transform)) == dict.fromkeys(shapes, (3, 2))


def test_batches_in_windows(batch_options):
    rows = timed([(1, np.array([1, 2, 9])), (11, 5), (12, np.array([6, 7]))])
    steps = beam.WindowInto(FixedWindows(10)), globally(public_windows=(0, 20))
    assert answers(run(batch_options, rows, *steps)) == {0: (3, 2), 10: (3, 6)}


@pytest.mark.parametrize("shape", ["dicts", "table"])
def test_fields_may_be_functions(shape):
    transform = per_key(
        value=lambda record: record["value"] and 10 * record["value"],
        key=lambda record: record["key"].upper(),
        privacy_unit=lambda record: -record["unit"],
        public_partitions=["A"],
    )
    assert answers(run(direct(), records("a")[shape], transform)) == {"A": (3, 20)}


def test_composite_keys_and_units(batch_options):
    rows = [
        {"city": city, "year": year, "household": household, "member": member, "value": 5}
        for city, year in [("ab", "c"), ("a", "bc"), ("a", None)]
        for household, member in [(1, 1), (1, 2), (2, 1), (2, 1)]
    ]
    transform = per_key(2, key=["city", "year"], privacy_unit=("household", "member"), delta=1e-9)
    outputs = run(batch_options, [*rows, pa.Table.from_pylist(rows)], transform)
    assert counts(outputs) == {("ab", "c"): 3, ("a", "bc"): 3}


def test_values_may_be_times():
    start = datetime(2024, 1, 1, tzinfo=UTC)
    times = [start + timedelta(hours=hours) for hours in (1, 2, 9)]
    transform = globally(bounds=(start, start + timedelta(days=1)), resolution=timedelta(minutes=1))
    assert answers(run(direct(), times, transform)) == {(): (3, times[1])}


def test_an_empty_input_is_released(batch_options):
    (output,) = run(batch_options, [], globally())
    assert (output.element.noisy_count, output.element[0.5].supported) == (0, False)


@pytest.mark.parametrize(
    ("element", "transform", "message"),
    [
        (row(1), globally(), "name their fields"),
        (("a", 1), globally(), "Use PerKey for pairs"),
        ("12", globally(), "must be a number"),
        (np.ones((2, 2)), globally(), "must have one dimension"),
        (Trip(1, "a", 1), per_key(value="valeu", public_partitions=["a"]), "Did you mean 'value'"),
    ],
)
def test_an_element_of_the_wrong_shape_stops_the_job(element, transform, message):
    with pytest.raises(Exception, match=message):
        run(direct(), [element], transform)


@pytest.mark.parametrize("flag", ["--runtime_type_check", "--performance_runtime_type_check"])
def test_with_beams_type_checks_on(flag):
    @beam.typehints.with_input_types(tuple[str, dpq.Release])
    def checked(pair):
        return pair

    rows = timed([(1, row(1)), (2, row(2)), (11, row(1))])
    transform = per_key(public_partitions=["a"], public_windows=(0, 20), max_windows_contributed=2)
    steps = beam.WindowInto(FixedWindows(10)), transform, beam.Map(checked)
    outputs = run(direct(flag, "--type_check_additional=all"), rows, *steps)
    assert counts(outputs) == {(0, "a"): 2, (10, "a"): 1}


@pytest.mark.parametrize("windowed", [False, True])
def test_the_outputs_type_is_declared(windowed):
    numbers = beam.Pipeline(options=direct()) | beam.Create([1.0])
    if windowed:
        numbers |= beam.WindowInto(FixedWindows(10))
    released = numbers | globally(delta=1e-9)
    assert released.element_type is dpq.Release
    with pytest.raises(beam.typehints.TypeCheckError):
        released | beam.Map(abs).with_input_types(float)
