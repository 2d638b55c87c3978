"""Windows on unbounded input."""

import apache_beam as beam
import pytest
from apache_beam.coders import VarIntCoder
from apache_beam.transforms import trigger
from apache_beam.transforms.userstate import CombiningValueStateSpec, TimerSpec, on_timer
from apache_beam.transforms.window import FixedWindows, SlidingWindows

import dpq_beam as dpq
from tests.transforms.running import counts, globally, per_key, releases, row, run, stream

FIXED, SLIDING = FixedWindows(10), SlidingWindows(20, 10)


def occupied(outputs):
    return {name: count for name, count in counts(outputs).items() if count}


def test_out_of_order_rows_and_empty_windows(stream_options):
    source = stream([(35, 9), (2, 1)], 5, [(31, 7), (6, 2), (1, 3), (38, 8)], 20)
    found = releases(run(stream_options, source, beam.WindowInto(FIXED), globally(public_windows=(0, 50))))
    assert {start: release.noisy_count for start, release in found.items()} == {
        0: 3,
        10: 0,
        20: 0,
        30: 3,
        40: 0,
    }
    assert (found[0].values, found[30].values) == ((2,), (8,))
    assert [start for start in sorted(found) if found[start][0.5].supported] == [0, 30]


def test_a_stream_with_no_rows(stream_options):
    outputs = run(stream_options, stream(15), beam.WindowInto(FIXED), globally(public_windows=(0, 20)))
    assert counts(outputs) == {0: 0, 10: 0}


def test_without_lateness_a_late_row_is_dropped(stream_options):
    source = stream([(1, 1), (2, 1)], 10, [(3, 1), (10, 1), (11, 1)])
    assert counts(run(stream_options, source, beam.WindowInto(FIXED), globally(delta=1e-9))) == {0: 2, 10: 2}


def test_late_rows_alone_open_a_partition_and_too_late_ones_do_not(stream_options):
    late, too_late = ([(1, row(f"{key}{unit}", key)) for unit in range(3)] for key in ("late", "too late"))
    source = stream(12, late, 15, too_late)
    steps = beam.WindowInto(FIXED, allowed_lateness=5), per_key(delta=1e-9, max_windows_contributed=1)
    assert counts(run(stream_options, source, *steps)) == {(0, "late"): 3}


def test_a_row_too_late_for_one_sliding_window_counts_in_the_next(stream_options):
    source = stream([(12, row(1))], 20, [(13, row(2)), (14, row(1))])
    transform = per_key(public_partitions=["a"], public_windows=(0, 30), max_windows_contributed=1)
    assert counts(run(stream_options, source, beam.WindowInto(SLIDING), transform)) == {
        (0, "a"): 1,
        (10, "a"): 2,
    }


@pytest.mark.parametrize(
    ("windows", "expected"),
    [(2, {-10: 2, 0: 4, 10: 2}), (dpq.EACH_WINDOW, {-10: 2, 0: 4, 10: 4, 20: 4, 30: 2})],
)
def test_a_unit_that_spans_sliding_windows(stream_options, windows, expected):
    events = [event for now in range(0, 40, 5) for event in ([(now, row("busy"))] * 3, now + 5)]
    transform = per_key(
        1, 2, public_partitions=["a"], public_windows=(-10, 50), max_windows_contributed=windows
    )
    found = occupied(run(stream_options, stream(*events), beam.WindowInto(SLIDING), transform))
    assert found == {(start, "a"): count for start, count in expected.items()}


def test_a_units_keys_are_capped_in_each_window(stream_options):
    events = [event for now in range(0, 20, 5) for key in "abc" for event in ([(now, row("busy", key))], now)]
    events = [event for number, event in enumerate(events) if number % 6 not in (1, 3)]
    transform = per_key(
        2, 1, public_partitions=list("abc"), public_windows=(0, 20), max_windows_contributed=dpq.EACH_WINDOW
    )
    found = occupied(run(stream_options, stream(*events), beam.WindowInto(FIXED), transform))
    assert sorted((start, count) for (start, _), count in found.items()) == [(0, 1), (0, 1), (10, 1), (10, 1)]


def test_a_streams_sliding_windows_share_the_budget(stream_options, spent):
    transform = per_key(
        public_partitions=["a"], public_windows=(0, 20), max_windows_contributed=5, epsilon=1.0, count_share=0
    )
    run(stream_options, stream([(12, row(1))]), beam.WindowInto(SLIDING), transform)
    assert [float(mechanism.budget.draw_epsilon) for mechanism, _ in spent] == [1 / 2]  # Its two periods.


def test_a_trigger_that_holds_until_the_window_expires_is_accepted(stream_options):
    mode = trigger.AccumulationMode.DISCARDING
    windows = beam.WindowInto(FIXED, trigger=trigger._Never(), accumulation_mode=mode, allowed_lateness=5)
    source = stream([(1, 1)], 12, [(2, 1)], 20)
    assert counts(run(stream_options, source, windows, globally(delta=1e-9))) == {0: 2}


def through(options, lateness, *later_steps):
    """Two keys in two sliding windows, which close while the stream goes on."""
    source = stream([(12, row(1, "a"))], 20, 23, 25, 30, 35, 60)
    transform = per_key(public_partitions=["a", "b"], public_windows=(0, 30), max_windows_contributed=1)
    return run(options, source, beam.WindowInto(SLIDING, allowed_lateness=lateness), transform, *later_steps)


RELEASED = {(0, "a"): 1, (0, "b"): 0, (10, "a"): 1, (10, "b"): 0}


@pytest.mark.parametrize("lateness", [0, 5])
def test_each_partition_is_released_once_in_its_own_window_at_its_last_instant(stream_options, lateness):
    outputs = through(stream_options, lateness)
    assert counts(outputs) == RELEASED
    assert {(output.window, output.micros // 1000) for output in outputs} == {
        ((0, 20), 19_999),
        ((10, 30), 29_999),
    }


@pytest.mark.parametrize("lateness", [0, 5])
def test_releases_survive_a_later_grouping(stream_options, lateness):
    ungrouping = beam.FlatMapTuple(lambda key, group: [(key, release) for release in group])
    assert counts(through(stream_options, lateness, beam.GroupByKey(), ungrouping)) == RELEASED


@pytest.mark.parametrize("lateness", [0, 5])
def test_releases_survive_a_later_reshuffle(stream_options, lateness, request):
    if lateness and "direct" in request.node.callspec.id:
        reason = "On the direct runner Reshuffle drops all late data, whatever the allowed lateness."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    assert counts(through(stream_options, lateness, beam.Reshuffle())) == RELEASED


class CountUntilExpiry(beam.DoFn):
    """The usual way to wait out a window's lateness."""

    COUNT = CombiningValueStateSpec("count", VarIntCoder(), beam.combiners.CountCombineFn())
    EXPIRY = TimerSpec("expiry", beam.TimeDomain.WATERMARK)

    def process(self, _, count=beam.DoFn.StateParam(COUNT), expiry=beam.DoFn.TimerParam(EXPIRY)):  # noqa: B008
        count.add(1)
        expiry.set(29)

    @on_timer(EXPIRY)
    def expire(self, count=beam.DoFn.StateParam(COUNT)):
        yield count.read()


@pytest.mark.prism
def test_prism_drops_a_windows_state_before_its_lateness_is_over_and_we_keep_none_there(prism_flags):
    options = beam.options.pipeline_options.PipelineOptions([*prism_flags, "--streaming"])
    windows = beam.WindowInto(FIXED, allowed_lateness=20)
    early = [(1, row(1)), (2, row(2)), (3, row(3))]
    # Unit 1's one window must be remembered past its end, as must the rows.
    events = early, 11, 15, [(16, row(1)), (4, row(4))], 25, 40

    keyed = beam.Map(lambda element: ("key", element)).with_output_types(tuple[str, dict])
    usual = run(options, stream(early, 11, 15, 25, 40), windows, keyed, beam.ParDo(CountUntilExpiry()))
    assert [output.element for output in usual] == [0], "Prism now keeps this state: update the docs."

    transform = per_key(public_partitions=["a"], public_windows=(0, 20), max_windows_contributed=1)
    assert counts(run(options, stream(*events), windows, transform)) == {(0, "a"): 4, (10, "a"): 0}
