"""What is refused before any data is read, and what a transform says of itself."""

import math

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.transforms import trigger, window
from apache_beam.transforms.display import DisplayData

import dpq_beam as dpq
from tests.transforms.running import counts, direct, globally, per_key, run, stream, timed

FIXED, SLIDING = window.FixedWindows(10), window.SlidingWindows(20, 10)


def build(*steps, source=None):
    elements = beam.Pipeline(options=direct()) | (source or beam.Create([("a", 1)]))
    for step in steps:
        elements |= step
    return elements


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        *(({"epsilon": epsilon}, ValueError, "epsilon") for epsilon in (0, -1, math.nan, math.inf)),
        ({"quantiles": [99]}, ValueError, "0.99"),
        ({"quantiles": []}, ValueError, "quantiles is empty"),
        ({"delta": 1}, ValueError, "delta must be"),
        ({"privacy_unit": None}, ValueError, "Say whom to protect"),
        ({"values": None, "method": "histogram"}, ValueError, "Give max_contributions_per_partition"),
        (
            {"keys": None, "count_share": 0, "public_partitions": ["a", "b"]},
            ValueError,
            "with a key max_partitions_contributed",
        ),
        ({"keys": 0}, ValueError, "max_partitions_contributed"),
        ({"privacy_unit": dpq.EACH_ROW}, ValueError, "each row is a unit of its own"),
        ({"key": None}, ValueError, "Name the field to group by"),
        ({"public_partitions": None}, ValueError, "public_partitions=.*or .*delta above 0"),
        ({"public_partitions": "abc"}, TypeError, "must be a list of keys"),
        ({"seed": 0}, TypeError, "Unknown argument 'seed'"),
        ({"epsilom": 1}, TypeError, "Did you mean 'epsilon'"),
    ],
)
def test_wrong_arguments(options, error, message):
    with pytest.raises(error, match=message):
        per_key(**{"public_partitions": ["a"], **options})


def test_epsilon_has_no_default():
    with pytest.raises(TypeError, match="epsilon is required"):
        dpq.PrivateQuantiles.Globally([0.5])


class Jittered(window.FixedWindows):
    """A subclass may assign windows in any way."""


@pytest.mark.parametrize(
    ("windows", "options", "message"),
    [
        (window.GlobalWindows(), {"public_windows": (0, 10)}, "this input has no windows"),
        (Jittered(10), {"delta": 1e-9}, "Jittered windows may depend on the data"),
        (window.FixedWindows(0.0005), {"delta": 1e-9}, "whole milliseconds"),
        (FIXED, {"public_windows": dpq.ALL_WINDOWS}, "it is for live streams"),
        (FIXED, {"public_windows": (1, 19)}, "whole windows, not 0"),
    ],
)
def test_wrong_windows(windows, options, message):
    with pytest.raises(ValueError, match=message):
        build(beam.WindowInto(windows), globally(**options))


def test_a_stream_needs_windows():
    with pytest.raises(ValueError, match="never ends, so nothing would be released"):
        build(globally(), source=stream([(1, 1)]))


@pytest.mark.parametrize(
    "step",
    [beam.GroupByKey(), beam.CombinePerKey(sum), beam.BatchElements(), beam.GroupIntoBatches(9)],
    ids=lambda step: type(step).__name__,
)
def test_rows_grouped_within_sliding_windows_are_refused(step):
    """They are stamped with their windows' ends, and would all be dropped as copies."""
    with pytest.raises(ValueError, match="lose their own times"):
        build(beam.WindowInto(SLIDING), step, beam.Reshuffle(), globally(delta=1e-9))


def test_rows_may_be_reshuffled_within_sliding_windows_or_grouped_before_them(batch_options):
    def stamped(second, values):
        return [window.TimestampedValue(value, second) for value in values]

    steps = (
        beam.GroupByKey(),
        beam.FlatMapTuple(stamped),
        beam.WindowInto(SLIDING),
        beam.Reshuffle(),
        globally(delta=1e-9),
    )
    assert counts(run(batch_options, [(12, 1), (12, 2)], *steps)) == {0: 2, 10: 2}


def test_rows_may_be_batched_within_fixed_windows():
    steps = beam.WindowInto(FIXED), beam.BatchElements(), beam.Map(np.array), globally(delta=1e-9)
    assert counts(run(direct(), timed([(12, 1), (13, 2)]), *steps)) == {10: 2}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbours": "add_remove"}, "reveal the count"),
        ({"alpha": 0.001}, "needs a lossless sketch"),
        ({"horizon": 10}, "below first_release"),
        ({"growth": 0}, "growth must be"),
        ({"public_windows": (0, 10)}, "are for windowed input"),
    ],
)
def test_wrong_continual_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        globally(transform=dpq.ContinualQuantiles, **options)


@pytest.mark.parametrize("windows", [FIXED, window.Sessions(10)])
def test_continual_release_refuses_windows(windows):
    with pytest.raises(ValueError, match="must be in the global window"):
        build(beam.WindowInto(windows), globally(transform=dpq.ContinualQuantiles))


def test_continual_release_ignores_the_inputs_trigger():
    mode, fires = trigger.AccumulationMode.DISCARDING, trigger.Repeatedly(trigger.AfterCount(1))
    windows = beam.WindowInto(window.GlobalWindows(), trigger=fires, accumulation_mode=mode)
    transform = globally(transform=dpq.ContinualQuantiles, first_release=2, growth=1)
    assert counts(run(direct(), [1, 2, 3], windows, transform)) == {(): 2}


def words(text):
    return " ".join(text.split())


def test_explain_needs_no_data():
    text = words(per_key(2, 20, epsilon=1.0, delta=1e-6, method="exponential").explain())
    assert "epsilon=1, delta=1e-06, for adding or removing one privacy unit (unit)" in text
    assert "at most 20 values in each of at most 2 of its keys" in text
    assert "Choosing which partitions to release: epsilon=0.25" in text
    assert "101 possible answers from 0 to 100" in text


def test_explain_follows_the_windows():
    transform = globally(epsilon=1.0, public_windows=(0, 100), method="exponential")
    assert "epsilon=0.95 for each quantile" in words(transform.explain())
    assert "epsilon=0.19 for each quantile" in words(transform.explain(window.SlidingWindows(50, 10)))
    build(beam.WindowInto(SLIDING), transform)
    assert "epsilon=0.475 for each quantile" in words(transform.explain())


@pytest.mark.parametrize("public", [dpq.ALL_WINDOWS, (0.5, 1.5), (1, 10**9), None])
def test_explain_before_the_windows_are_known(public):
    transform = per_key(delta=1e-6, public_windows=public, max_windows_contributed=dpq.EACH_WINDOW)
    assert "in each window alone" in words(transform.explain())


def test_explain_a_continual_job():
    transform = globally(transform=dpq.ContinualQuantiles, first_release=100, growth=1, horizon=800)
    text = words(transform.explain())
    assert "4 times in all" in text
    assert "Taken to be public: each row's existence" in text


def test_label_and_display_data():
    transform = globally([0.5, 0.9], epsilon=2.0)
    shown = {item.key: item.value for item in DisplayData.create_from(transform).items}
    assert transform.label == "PrivateQuantiles.Globally"
    assert shown == {"quantiles": "0.5, 0.9", "epsilon": 2.0, "delta": 0.0, "method": "chosen for the input"}
