import math
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dpq_beam.privacy.domain import names

ONE = b"i\x01\0\0\0\0\0\0\0"
NOON = datetime(1970, 1, 1, 12, tzinfo=UTC)
# Streaming state holds these bytes. In each row, the first spelling is the one released.
SPELLINGS = [
    (ONE, [1, 1.0, True, np.int8(1), np.float32(1), np.True_, Decimal("1.00")]),
    (b"i" + bytes(8), [0, -0.0, False]),
    (b"i" + b"\xff" * 8, [-1]),
    (b"n9223372036854775808", [2**63, 2.0**63, np.uint64(2**63)]),
    (b"n1/2", [0.5, Decimal("0.50")]),
    (b"n1/10", [Decimal("0.1")]),
    (b"n-inf", [-math.inf]),
    (b"s1", ["1", np.str_("1")]),
    (b"s\xc3\xa9", ["é"]),
    (b"s", [""]),
    (b"s00000000-0000-0000-0000-000000000001", [str(UUID(int=1)), UUID(int=1)]),
    (b"b1", [b"1", bytearray(b"1")]),
    (b"d2024-02-29", [date(2024, 2, 29)]),
    (b"t43200000000000", [NOON, NOON.astimezone(timezone(timedelta(hours=9))), pd.Timestamp(NOON)]),
    (b"l43200000000000", [NOON.replace(tzinfo=None), np.datetime64("1970-01-01T12")]),
    (b"c\x09\0\0\0" + ONE + b"\x02\0\0\0sa", [(1, "a"), [1.0, "a"], np.array([1, "a"], object)]),
    (b"o43200000000000", [time(12)]),
    (b"p-60000000000", [timedelta(minutes=-1), np.timedelta64(-1, "m"), pd.Timedelta("-60s")]),
    (b"s2024-01", ["2024-01", pd.Period("2024-01")]),
    (b"s[0, 2.5)", ["[0, 2.5)", pd.Interval(0.0, 2.5, "left")]),
]


@pytest.mark.parametrize(("encoded", "spellings"), SPELLINGS, ids=str)
def test_equal_names_have_one_fixed_encoding_and_one_released_spelling(encoded, spellings):
    assert {names.encode(name) for name in spellings} == {encoded}
    assert repr(names.decode(encoded)) == repr(spellings[0])


@pytest.mark.parametrize(
    "name", [None, math.nan, pd.NA, pd.NaT, np.datetime64("NaT", "s"), ("a", None)], ids=repr
)
def test_a_missing_name_has_no_encoding(name):
    assert names.encode(name) is None


def test_a_names_encoding_does_not_depend_on_its_neighbours():
    every = [name for _, spellings in SPELLINGS for name in spellings] + [None, "\ud800", 2**70]
    for name in every:
        for other in ("x", 5, None, 2**70, 0.5, "\ud800"):
            assert names.encode_list([name, other])[0].as_py() == names.encode(name)


@pytest.mark.parametrize(
    "column",
    [
        pa.array(["x", "a", None, ""]),
        pa.array(["x", "a", None, "a"]).dictionary_encode(),
        pa.array([b"x", b"a", None]),
        pa.array([9, -1, None], pa.int8()),
        pa.array([9, 1, 2**63, None], pa.uint64()),
        pa.array([9, 1.0, -0.0, 0.1, math.nan, None], pa.float32()),
        pa.array([True, False, None]),
        pa.array([Decimal(9), Decimal("1.00"), None]),
        pa.array([NOON, NOON, None]),
        pa.array([None, None]),
        pa.array([[9], [1, 2], [None], None]),
    ],
    ids=lambda column: str(column.type),
)
def test_columns_are_encoded_as_their_cells_are(column):
    for piece in (column, column[1:], column[:0]):
        assert names.encode_column(piece).to_pylist() == list(map(names.encode, piece.to_pylist()))


def test_composite_columns_are_encoded_as_tuples_are():
    rows = [("ab", "c"), ("a", "bc"), (None, "c"), ("a", 1)]
    encoded = names.composite([names.encode_list(part) for part in zip(*rows, strict=True)]).to_pylist()
    assert encoded == list(map(names.encode, rows))
    assert len(set(encoded)) == 4


def test_the_unsalted_hash_never_changes_since_state_is_filed_under_it():
    assert names.hashes(names.encode_list(["ann", 7, -1, (1, "a"), b"\0", 0.5]), 0).tolist() == [
        0x23E519BE3C8A7ECB,
        0xB78B9F38A670E787,
        0x4BFFD802EBFB15E4,
        0xBC9E13F30690C646,
        0xA44155A82163AEBE,
        0x5A3312061E33080C,
    ]


@pytest.mark.parametrize("column", [[5, 6, 7], [5, "a", 7], ["a", "b", "c"]], ids=str)
def test_a_hash_depends_on_the_name_and_the_salt_alone(column):
    encoded, salt = names.encode_list(column), 2**64 - 3
    alone = [names.hashes(names.encode_list([name]), salt)[0] for name in column]
    assert names.hashes(encoded, salt).tolist() == alone
    assert names.hashes(encoded[1:], salt).tolist() == alone[1:]
    assert set(names.hashes(encoded, 1).tolist()).isdisjoint(alone)
