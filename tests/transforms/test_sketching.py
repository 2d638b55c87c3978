"""Accumulators on workers: building, holding, sending and merging them."""

import functools
import os
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest

from dpq_beam.privacy.job.settings import Settings
from dpq_beam.privacy.summaries import partitions
from dpq_beam.privacy.summaries.accumulator import Accumulator
from dpq_beam.transforms import sketching
from dpq_beam.transforms.sketching import SketchCombineFn
from tests.transforms.running import counts, direct, globally, per_key, run

SKETCHED = {"bounds": (0, 10**6), "resolution": 1, "alpha": 0.01}
LAYOUT = Settings.checked([0.5], {"epsilon": 1, **SKETCHED}, keyed=False).layout


def holding(points, layout=LAYOUT):
    accumulator = Accumulator(layout)
    accumulator.add(np.array(points, np.int64))
    return accumulator


def test_two_worker_processes_each_build_and_compress_a_sketch(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    log = str(tmp_path / "sent")

    def batch(number):
        # No patch made here reaches a worker process, so the data brings it.
        if not hasattr(Accumulator.to_bytes, "__wrapped__"):
            to_bytes = Accumulator.to_bytes

            @functools.wraps(to_bytes)
            def watched(accumulator):
                with open(log, "a") as file:
                    print(os.getpid(), accumulator.count, len(accumulator.sketch().values), file=file)
                return to_bytes(accumulator)

            Accumulator.to_bytes = watched
        return np.arange(number, 10**6, 40)

    options = direct("--direct_num_workers=2", "--direct_running_mode=multi_processing")
    (output,) = run(options, list(range(40)), beam.Reshuffle(), beam.Map(batch), globally(**SKETCHED))
    sent = [(pid, count, entries) for pid, count, entries in np.loadtxt(log, int) if 0 < count < 10**6]
    assert len({pid for pid, _, _ in sent} - {os.getpid()}) == 2
    assert all(entries <= 10 / 0.01 < count for _, count, entries in sent)
    assert output.element.noisy_count == 10**6
    assert abs(output.element.values[0] - 500_000) <= 0.01 * 10**6


def test_held_accumulators_are_sent_on_at_a_limit_in_bytes(monkeypatch):
    monkeypatch.setattr(sketching, "MOST_BYTES_HELD", 100_000)
    monkeypatch.setattr(partitions, "_WAITING_ROWS", 1)
    held, add = [], partitions.Partitions.add

    def watched(self, rows):
        yield from add(self, rows)
        held.append(self.memory)

    monkeypatch.setattr(partitions.Partitions, "add", watched)
    pairs = [(key, np.arange(100)) for _ in range(2) for key in range(300)]
    transform = per_key(None, None, value=None, key=None, privacy_unit=None, public_partitions=range(300))
    assert counts(run(direct(), pairs, transform)) == dict.fromkeys(range(300), 200)
    assert 95_000 < max(held) <= 100_000


def test_the_limit_holds_within_one_batch_of_many_keys():
    table = partitions.Partitions(LAYOUT, most_bytes=100_000)
    assert not list(
        table.add(pa.table({"point": np.zeros(1000, int), "key": [b"%d" % i for i in range(1000)]}))
    )
    held = [len(table._accumulators) for _ in table.drain()]
    assert (len(held), max(held) < 100) == (1000, True)


def test_the_combine_fn_merges_in_any_grouping_and_changes_no_element():
    combine, parts = SketchCombineFn(LAYOUT), [holding([]), holding([5]), holding([1, 9])]
    before = [part.to_bytes() for part in parts]
    halves = (combine.add_inputs(combine.create_accumulator(), half) for half in (parts[:2], parts[2:]))
    merged = combine.extract_output(combine.merge_accumulators(halves))
    assert (merged.sketch().values.tolist(), merged.units) == ([1, 5, 9], 3)
    assert [part.to_bytes() for part in parts] == before
    assert combine.merge_accumulators(iter([])).count == 0


def test_the_combine_fn_when_beam_lifts_it(batch_options):
    parts = [("a", holding(range(shard, 20_000, 20))) for shard in range(20)]
    combining = beam.CombinePerKey(SketchCombineFn(LAYOUT)).with_hot_key_fanout(3)
    (output,) = run(batch_options, parts, combining)
    merged = output.element[1]
    merged.check()
    assert merged.count == merged.units == 20_000


def test_the_combine_fn_refuses_other_settings():
    other = Settings.checked([0.5], {"epsilon": 1}, keyed=False).layout
    with pytest.raises(ValueError, match="different settings"):
        SketchCombineFn(LAYOUT).add_input(holding([1]), holding([1], other))


def test_the_coder_writes_the_accumulators_own_bytes_and_refuses_damaged_ones():
    coder, accumulator = SketchCombineFn(LAYOUT).get_accumulator_coder(), holding([3, 1, 3])
    assert beam.coders.registry.get_coder(Accumulator) == coder
    data = coder.encode(accumulator)
    assert data == accumulator.to_bytes() == coder.decode(data).to_bytes()
    with pytest.raises(ValueError, match="damaged or cut short"):
        coder.decode(data[:-1])
