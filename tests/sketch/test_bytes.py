import struct
import zlib
from pathlib import Path

import numpy as np
import pytest

import dpq_beam as dpq

# The squares of 0 to 199, at alpha=0.25. Never write it again: later releases must read these very bytes.
VERSION_1 = (Path(__file__).parent / "stored" / "sketch_v1.bin").read_bytes()


def sealed(body, version=1):
    data = b"DPQS" + bytes([version]) + body
    return data + zlib.crc32(data).to_bytes(4, "little")


def body_of(values, lo, hi):
    return struct.pack("<dcQ", 0.01, b"i", len(values)) + np.array([values, lo, hi], "<i8").tobytes()


def test_a_round_trip_changes_nothing(values):
    sketch = dpq.GKSketch(0.01)
    sketch.add(values)
    copy = dpq.GKSketch.from_bytes(sketch.to_bytes())
    assert (copy.alpha, copy.count, copy.to_bytes()) == (0.01, len(values), sketch.to_bytes())
    assert copy.quantile(0.3) == sketch.quantile(0.3)
    copy.merge(sketch)
    assert copy.count == 2 * len(values)


def test_an_empty_sketch_has_bytes_too():
    assert dpq.GKSketch.from_bytes(dpq.GKSketch().to_bytes()).count == 0


def test_version_1_is_still_read():
    sketch = dpq.GKSketch.from_bytes(VERSION_1)
    assert (sketch.alpha, sketch.count, len(sketch)) == (0.25, 200, 10)
    assert [sketch.quantile(q) for q in (0, 0.5, 1)] == [0, 96**2, 199**2]


def test_any_damaged_byte_is_refused():
    for position in range(len(VERSION_1)):
        damaged = bytearray(VERSION_1)
        damaged[position] ^= 1 << position % 8
        with pytest.raises(ValueError, match=r"damaged|not the bytes"):
            dpq.GKSketch.from_bytes(damaged)


def test_bytes_cut_short_are_refused():
    for length in range(len(VERSION_1)):
        with pytest.raises(ValueError, match=r"cut short|not the bytes"):
            dpq.GKSketch.from_bytes(VERSION_1[:length])


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"", "cut short"),
        (body_of([1, 2], [1, 2], [0, 1])[:-8], "header does not match"),
        (body_of([1, 2], [1, 2], [0, 1]) + b"!", "1 bytes follow"),
        (body_of([2, 1], [1, 2], [0, 1]), "out of order"),
        (body_of([1, 2], [1, 2], [1, 1]), "out of order"),
        (body_of([1, 2], [1, 50], [0, 40]), "at most 0 ranks, found 39"),
    ],
)
def test_a_good_checksum_does_not_excuse_a_broken_invariant(body, words):
    assert dpq.GKSketch.from_bytes(sealed(body_of([1, 2], [1, 2], [0, 1]))).count == 2
    with pytest.raises(ValueError, match=words):
        dpq.GKSketch.from_bytes(sealed(body))


def test_a_later_version_asks_for_an_upgrade():
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        dpq.GKSketch.from_bytes(sealed(VERSION_1[5:-4], version=2))
