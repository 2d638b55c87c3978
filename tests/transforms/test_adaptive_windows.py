"""The adaptive method in windows, against a plain computation. The budget leaves no noise."""

from collections import defaultdict
from fractions import Fraction
from itertools import accumulate

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms.window import FixedWindows, SlidingWindows

import dpq_beam as dpq
from tests.transforms.running import (
    EXACT,
    Record,
    counts,
    direct,
    recorded,
    releases,
    row,
    run,
    stream,
    timed,
)

# No mass is ever exactly at these ranks, so each has one true quantile.
QUANTILES = (0.3137, 0.7093)
WINDOWS = {10: FixedWindows(10), 30: SlidingWindows(30, 10)}
UNITS = {
    "rows": {"privacy_unit": dpq.EACH_ROW},
    "units": {"privacy_unit": "unit", "max_windows_contributed": 4},
    "units in each window": {"privacy_unit": "unit", "max_windows_contributed": dpq.EACH_WINDOW},
}


def quantiles(**options):
    return dpq.PrivateQuantiles.PerKey(QUANTILES, **{**EXACT, "value": "value", "key": "key", **options})


def visits():
    """In order of time. Each unit has one key, and a few rows in most of the four periods."""
    rng = np.random.default_rng(0)
    columns = (np.sort(rng.integers(0, 40, 200)), rng.integers(0, 20, 200), rng.integers(1, 100, 200))
    return [
        (second, row(unit, "ab"[unit % 2], value)) for second, unit, value in np.array(columns).T.tolist()
    ]


def plainly(length, by_unit):
    """Each partition's quantiles and count, where a unit counts once in each period."""
    groups, weighed, found = defaultdict(list), defaultdict(list), {}
    for number, (second, visit) in enumerate(visits()):
        groups[second // 10 * 10, visit["key"], visit["unit"] if by_unit else number].append(visit["value"])
    for (period, key, _), values in groups.items():
        for start in range(period, period - length, -10):
            weighed[start, key] += [(value, Fraction(1, len(values))) for value in values]
    for partition, pairs in weighed.items():
        values, weights = zip(*sorted(pairs), strict=True)
        running = list(accumulate(weights))
        places = np.searchsorted(running, [quantile * running[-1] for quantile in QUANTILES])
        found[partition] = tuple(values[place] for place in places), running[-1]
    return found


def answers(outputs):
    found = releases(outputs)
    for estimate in (estimate for release in found.values() for estimate in release.estimates):
        assert (estimate.lower, estimate.upper) == (estimate.value - 0.5, estimate.value + 0.5)
    return {partition: (release.values, release.noisy_count) for partition, release in found.items()}


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("length", WINDOWS)
def test_a_batch_agrees_with_a_plain_computation(batch_options, length, units):
    steps = beam.WindowInto(WINDOWS[length]), quantiles(delta=1e-9, **UNITS[units])
    assert answers(run(batch_options, timed(visits()), *steps)) == plainly(length, units != "rows")


@pytest.mark.parametrize(("length", "units"), [(10, "rows"), (10, "units"), (30, "units in each window")])
def test_a_stream_agrees_with_it_too(stream_options, length, units):
    source = stream(visits()[:70], 10, visits()[70:])
    transform = quantiles(delta=1e-9, **UNITS[units])
    outputs = run(stream_options, source, beam.WindowInto(WINDOWS[length]), transform)
    assert answers(outputs) == plainly(length, units != "rows")
    assert "each window's data, pooled" in transform.explain()


@pytest.mark.parametrize("method", ["adaptive", "exponential"])
@pytest.mark.parametrize("length", WINDOWS)
def test_a_drained_stream_releases_no_window_that_the_clock_did_not_open(tmp_path, method, length):
    """A drain stops the clock and closes every window. One person has a row in a window far ahead."""
    ahead = 4_000_000_000
    transform = quantiles(
        method=method, public_partitions=["flu", "hiv"], public_windows=dpq.ALL_WINDOWS, **UNITS["rows"]
    )
    with beam.Pipeline(FnApiRunner(is_drain=True)) as pipeline:
        rows = pipeline | timed([(ahead, row("ann", "hiv"))])
        rows.is_bounded = False
        _ = rows | beam.WindowInto(WINDOWS[length]) | transform | beam.ParDo(Record(tmp_path))
    assert [partition for partition in counts(recorded(tmp_path)) if partition[0] > ahead - 100] == []


@pytest.mark.parametrize(("key", "ends"), [("sex", ("lower", "upper")), ("lower", ("lower_", "upper"))])
def test_rows_have_ranges_only_if_asked_and_a_key_keeps_its_name(key, ends):
    records = [{key: "F", "value": value} for value in (0, 0, 7, 9)]
    transform = quantiles(key=key, public_partitions=["F"], **UNITS["rows"])
    plain, ranged = (
        sorted(run(direct(), records, transform, dpq.ToRows(ranges=ranges)), key=lambda o: o.element.quantile)
        for ranges in (False, True)
    )
    columns = (key, "quantile", "value", "rank_error", "tolerance", "supported", "noisy_count")
    assert [tuple(rows[0].element._asdict()) for rows in (plain, ranged)] == [columns, (*columns, *ends)]
    cells = [tuple(getattr(output.element, name) for name in (key, "value", *ends)) for output in ranged]
    assert cells == [("F", 0, None, 0.5), ("F", 7, 6.5, 7.5)]
