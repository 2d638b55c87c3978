from typing import NamedTuple

import apache_beam as beam
import pyarrow as pa
import pytest

import dpq_beam as dpq
from dpq_beam.privacy.domain.elements import Fields
from dpq_beam.transforms.schema_check import check_fields
from tests.transforms.running import direct, globally, per_key, row, run


class Place(NamedTuple):
    city: str


class Visit(NamedTuple):
    ms: int
    place: Place

    @property
    def seconds(self):
        return self.ms / 1000


VISIT, ROW = Visit(1, Place("Oslo")), beam.Row(ms=1, place="Oslo")


def check(element, value="ms", key=(), unit=()):
    elements = beam.Pipeline(options=direct()) | beam.Create([element])
    check_fields(elements, Fields(bool(key), value, key, False, unit, ()))


@pytest.mark.parametrize("element", [VISIT, ROW])
@pytest.mark.parametrize("wrong", [{"value": "mss"}, {"key": ("place", "mss")}, {"unit": ("mss",)}])
def test_a_field_that_the_schema_lacks_is_refused(element, wrong):
    check(element, key=("place",), unit=(len,))
    with pytest.raises(ValueError, match=r"no field 'mss'\. Did you mean 'ms'"):
        check(element, **wrong)


def test_properties_and_paths_are_fields_too():
    check(VISIT, "seconds", ("place.city",))
    with pytest.raises(ValueError, match="no field"):
        check(VISIT, "seconds", ("plaice.city",))


@pytest.mark.parametrize("element", [{"ms": 1}, 1.5, ("a", 1), None, pa.table({"ms": [1]})], ids=type)
def test_without_a_schema_nothing_is_refused(element):
    check(element, "mss")


def test_the_transform_refuses_a_wrong_field_as_the_pipeline_is_built():
    visits = beam.Pipeline(options=direct()) | beam.Create([VISIT])
    with pytest.raises(ValueError, match=r"no field 'mss'\. Did you mean 'ms'"):
        visits | globally(value="mss", privacy_unit=dpq.EACH_ROW)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"value": "values"}, "no value"),
        ({"privacy_unit": "units"}, "no privacy unit"),
        ({"public_partitions": ["f", "m"]}, "keys that are not public"),
        ({}, None),
    ],
)
def test_without_a_schema_the_operator_is_warned_that_every_row_was_dropped(caplog, options, cause):
    run(direct(), [row(1, "F"), row(2, "M")], per_key(**{"public_partitions": ["F"], **options}))
    assert (
        f"all 2 rows were dropped for having {cause}" in caplog.text if cause else "all 2" not in caplog.text
    )
