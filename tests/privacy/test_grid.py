"""Grids, cells, and the reading of values."""

import math
import zlib
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dpq_beam as dpq
from dpq_beam.privacy.domain.elements import columns_of_batch
from dpq_beam.privacy.domain.values import snap_column

NOON = datetime(2024, 5, 1, 12, tzinfo=UTC)
GRIDS = [
    {},
    {"significant_digits": 1, "bounds": (-30, 4000)},
    {"significant_digits": 15},
    {"bounds": (-10, 10)},
    {"bounds": (0.05, 7), "resolution": 0.3},
    {"bounds": (-(2**63), 2**63 - 1), "resolution": 3},
    {"bounds": (0, 2**63 - 1), "resolution": 1},
    {"bounds": (2**62, 2**62 + 1000), "resolution": 10},
    {"bounds": (-1e300, 1e300)},
]
NUMBERS = [
    0,
    -0.0,
    1,
    True,
    0.3,
    -2.5,
    3.5,
    1e-13,
    6e-13,
    999.96,
    2**53 + 1,
    2**62 + 77,
    float(2**62),
    2**63 - 1,
]
NUMBERS += [-(2**63), 2**63, 2**64 + 1, 10**400, 1e308, math.inf, -math.inf, Decimal("0.3"), Fraction(1, 3)]


def constant(value, **options):
    """The median of a long constant column. It is another value with a chance below 1e-9."""
    return dpq.private_quantiles([value] * 2000, [0.5], epsilon=1, **options).values[0]


@pytest.mark.parametrize(
    ("value", "options", "answer"),
    [
        (0.3, {"bounds": (0, 1), "resolution": 0.1}, 0.3),
        (0.1 + 0.2, {"bounds": (0, 1)}, 0.3),
        (0.34, {"bounds": (0.05, 1), "resolution": 0.1}, 0.35),
        (7.4, {"bounds": (0, 100), "resolution": 1}, 7),
        (math.inf, {"bounds": (0, 10), "resolution": 3}, 9),
        (-5, {"bounds": (0, 10), "resolution": 0.5}, 0.0),
        (123_456, {}, 123_500.0),
        (-0.000_123_44, {}, -0.000_123_4),
        (1e30, {}, 1e18),
        (149, {"significant_digits": 1}, 100.0),
        (2**63 - 2, {"bounds": (0, 2**63 - 1), "resolution": 1}, 2**63 - 2),
        (-(2**62) - 1, {"bounds": (-(2**63), -1), "resolution": 1}, -(2**62) - 1),
        (NOON, {"bounds": (NOON - timedelta(9999), NOON + timedelta(9999))}, NOON),
        (timedelta(seconds=3), {"bounds": (timedelta(0), timedelta(1))}, timedelta(seconds=3)),
        (
            np.datetime64("2024-05-01T12:00:00.000000001"),
            {"bounds": (datetime(2000, 1, 1), datetime(2100, 1, 1)), "resolution": np.timedelta64(1, "ns")},
            np.datetime64("2024-05-01T12:00:00.000000001"),
        ),
    ],
)
def test_a_constant_column_gives_its_grid_point_in_the_grids_type(value, options, answer):
    found = constant(value, **options)
    assert (found, type(found)) == (answer, type(answer))


@pytest.mark.parametrize(
    ("options", "size", "alpha"),
    [
        ({}, 540_003, 0),
        ({"bounds": (0, 1)}, 10**9 + 1, Fraction(1, 10**4)),
        ({"bounds": (0, 9.99)}, 999 * 10**7 + 1, Fraction(1, 10**4)),
        ({"bounds": (1, 10**6), "resolution": 1}, 10**6, 0),
        ({"bounds": (10, 100), "significant_digits": 1}, 10, 0),
    ],
)
def test_the_default_grid_and_alpha(plan_for, options, size, alpha):
    layout = plan_for(**options).mechanism.layout
    assert (layout.grid.size, layout.alpha) == (size, alpha)


@pytest.mark.parametrize("options", GRIDS, ids=str)
def test_values_snap_to_the_nearest_point_in_order(plan_for, options):
    grid, rng = plan_for(**options).settings.grid, np.random.default_rng(0)
    low, high = map(float, grid.ends)
    values = np.sort(
        np.append(rng.uniform(low, high, 200), rng.normal(size=200) * 10 ** rng.uniform(-14, 19, 200))
    )
    points = grid.snap(values).tolist()
    assert points == sorted(points)
    for value, point in zip(map(Fraction, values), points, strict=True):
        beside = [abs(grid.exact(p) - value) for p in (point - 1, point + 1) if 0 <= p < grid.size]
        assert 0 <= point < grid.size
        assert abs(grid.exact(point) - value) <= min(beside) + (0 if grid.wide else abs(value) / 2**50)


@pytest.mark.parametrize("options", GRIDS, ids=str)
def test_a_values_point_does_not_depend_on_its_neighbours(plan_for, options):
    grid = plan_for(**options).settings.grid
    for value in NUMBERS:
        (alone,), _, _ = snap_column(grid, [value])
        for other in [*NUMBERS, None, math.nan, pd.NA]:
            points, present, _ = snap_column(grid, [value, other])
            assert (points[0], present[0]) == (alone, True), (value, other)


def points_in(plan, batch):
    (columns,) = columns_of_batch(plan.settings, batch)
    points, present, _ = snap_column(plan.settings.grid, columns.values)
    return points[present].tolist()


@pytest.mark.parametrize("options", GRIDS, ids=str)
def test_every_container_gives_the_same_points(plan_for, options):
    plan, integers, floats = plan_for(**options), [3, 2**62 + 77, 2**53 + 1], [0.3, -2.5, 1e19, math.inf]
    of_integers = [
        np.array(integers),
        np.array(integers, np.uint64),
        np.array([*integers, math.nan], object),
        np.ma.array([*integers, 5], mask=[0, 0, 0, 1]),
        pa.array([*integers, None]),
        pa.array([*integers, None]).dictionary_encode(),
        pa.array([*map(Decimal, integers), None]),
        pa.chunked_array([integers, [None]], pa.int64()),
        pd.Series([*integers, None], dtype="Int64"),
        pd.Series(pd.Categorical.from_codes([0, 1, 2, -1], integers)),
    ]
    of_floats = [np.array([*floats, math.nan]), pa.array([*floats, None]), pd.Series([*floats, None])]
    for values, batches in ((integers, of_integers), (floats, of_floats)):
        expected = snap_column(plan.settings.grid, values)[0].tolist()
        assert [points_in(plan, batch) for batch in batches] == [expected] * len(batches)


def test_every_container_gives_a_time_the_same_point(plan_for):
    plan = plan_for(bounds=(NOON - timedelta(1), NOON + timedelta(1)), resolution=timedelta(seconds=1))
    batches = [
        np.array([NOON, None], object),
        np.array(["2024-05-01T12", "NaT"], "M8[h]"),
        pa.array([NOON, None], pa.timestamp("ms", "Asia/Tokyo")),
        pd.Series([NOON, None]).dt.tz_convert("America/Lima"),
    ]
    assert [points_in(plan, batch) for batch in batches] == [[86_400]] * 4


@pytest.mark.parametrize("options", GRIDS, ids=str)
def test_cells_cover_the_grid_and_are_counted_exactly(plan_for, options):
    layout, rng = plan_for(alpha=0.01, **options).mechanism.layout, np.random.default_rng(0)
    cells, numbers = layout.cells, np.arange(layout.cells.size)
    firsts, lasts = cells.first(numbers), cells.last(numbers)
    assert (firsts[0], lasts[-1]) == (0, layout.grid.size - 1)
    assert (firsts <= lasts).all()
    assert np.array_equal(firsts[1:], lasts[:-1] + 1)
    assert np.array_equal(cells.of(firsts), numbers)
    assert np.array_equal(cells.of(lasts), numbers)
    for count in (3, 50_000):
        points = np.sort(rng.integers(0, layout.grid.size, count))
        counts = cells.counts_of_sorted(points)
        assert np.array_equal(np.repeat(counts.values, counts.lo - counts.hi), cells.of(points))


@pytest.mark.parametrize(
    ("options", "size", "checksum"),
    [
        ({"bounds": (-10, 10)}, 182_001, 0x88163021),
        ({"bounds": (0, 10**9)}, 136_001, 0x8D26812B),
        ({"significant_digits": 6}, 612_003, 0xA80003DC),
        ({"bounds": (0, 2**63 - 1), "resolution": 1}, 218_234, 0x0C4DFD2B),
        ({"bounds": (0.1, 0.7), "alpha": 0.01}, 601, 0x5F5972AB),
    ],
)
def test_cells_never_change_since_stored_accumulators_count_them(plan_for, options, size, checksum):
    cells = plan_for(**options).mechanism.layout.cells
    assert (cells.size, zlib.crc32(cells.starts.astype("<i8").tobytes())) == (size, checksum)
