from typing import NamedTuple

import apache_beam as beam
import pyarrow as pa
import pytest

from dpq_beam.privacy.domain.elements import Fields
from dpq_beam.transforms.schema_check import check_fields
from tests.transforms.running import direct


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
