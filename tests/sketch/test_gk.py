"""The public sketch, against exact ranks."""

import itertools
import math
import pickle
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pytest

import dpq_beam as dpq


def sketch_of(values, alpha=1e-4):
    sketch = dpq.GKSketch(alpha)
    sketch.add(values)
    return sketch


def chain(sketches):
    for sketch in sketches[1:]:
        sketches[0].merge(sketch)
    return sketches[0]


def tree(sketches):
    while len(sketches) > 1:
        sketches = [chain(sketches[i : i + 2]) for i in range(0, len(sketches), 2)]
    return sketches[0]


def worst_rank_error(sketch, values):
    ordered, worst = np.sort(values), 0
    for hundredths in range(101):
        answer = sketch.quantile(hundredths / 100)
        rank = max(math.ceil(Fraction(hundredths, 100) * len(values)), 1)
        first, last = ordered.searchsorted(answer, "left") + 1, ordered.searchsorted(answer, "right")
        assert first <= last, "an answer is one of the values"
        worst = max(worst, first - rank, rank - last)
    return worst


@pytest.mark.parametrize(("merge", "shards"), [(chain, 1), (chain, 1024), (tree, 7), (tree, 1024)])
def test_rank_error_and_size_are_bounded_for_any_order_and_merge_tree(values, merge, shards):
    alpha = 0.01
    sketch = merge([sketch_of(part, alpha) for part in np.array_split(values, shards)])
    assert sketch.count == len(values)
    assert worst_rank_error(sketch, values) <= alpha * len(values)
    assert len(sketch) <= 10 / alpha
    assert (sketch.quantile(0), sketch.quantile(1)) == (values.min(), values.max())


def test_alpha_zero_is_lossless(values):
    sketch = tree([sketch_of(part, 0) for part in np.array_split(values, 9)])
    assert worst_rank_error(sketch, values) == 0
    assert len(sketch) == len(np.unique(values))


def test_single_values_are_sketched_as_arrays_are(values):
    sketch = dpq.GKSketch(0.01)
    for value in values[:10_000].tolist():
        sketch.add(value)
    assert sketch.count == 10_000
    assert worst_rank_error(sketch, values[:10_000]) <= 100


def test_a_hundred_million_values_leave_at_most_100_000_entries():
    rng, sketch = np.random.default_rng(0), dpq.GKSketch(1e-4)
    for _ in range(100):
        sketch.add(rng.random(10**6))
    assert sketch.count == 10**8
    assert len(sketch) <= 100_000
    assert sketch.quantile(0.5) == pytest.approx(0.5, abs=1e-3)


def test_every_merge_order_keeps_the_error_bound():
    values = np.arange(1, 201)
    shards = [sketch_of(part, 0.05) for part in np.split(values, 8)]
    # Orders that have taken the same shards and hold the same bytes go on alike, so they are run once.
    states = {(frozenset(), dpq.GKSketch(0.05).to_bytes())}
    for _ in shards:
        states = {
            (taken | {i}, chain([dpq.GKSketch.from_bytes(held), shards[i]]).to_bytes())
            for (taken, held), i in itertools.product(states, range(8))
            if i not in taken
        }
    assert max(worst_rank_error(dpq.GKSketch.from_bytes(held), values) for _, held in states) <= 10


@pytest.mark.parametrize("merge", [chain, tree])
def test_the_sketch_does_not_grow_with_the_number_of_shards(merge):
    values = np.random.default_rng(0).permutation(20_000) + 1
    sketch = merge([sketch_of(part, 0.01) for part in np.split(values, 2000)])
    assert abs(sketch.quantile(0.5) - 10_000) <= 200
    assert len(sketch) <= 1000


@pytest.mark.parametrize(
    ("parts", "quantile", "answer"),
    [
        pytest.param([[10, 20, 30, 40]], 0.25, 10, id="the first element"),
        pytest.param([[2, 2, 2, 2, 2, 9, 11]], 0.5, 2, id="a repeated minimum"),
        pytest.param([[4, math.nan, 1], [3, math.nan, 2, 5]], 0.2, 1, id="NaN, low"),
        pytest.param([[4, math.nan, 1], [3, math.nan, 2, 5]], 0.5, 3, id="NaN, middle"),
        pytest.param([[4, math.nan, 1], [3, math.nan, 2, 5]], 0.9, 5, id="NaN, high"),
        pytest.param([[], [5], [1, 9]], 0.5, 5, id="empty and tiny sketches"),
        pytest.param([[1, 2, 2, 3, 5, 2, 6, 5]], 0.5, 2, id="the paper's example"),
        pytest.param([[-math.inf, 0, math.inf]], 1, math.inf, id="infinities"),
    ],
)
@pytest.mark.parametrize("container", [list, np.array])
def test_small_inputs_have_exact_answers(parts, quantile, answer, container):
    assert chain([sketch_of(container(part)) for part in parts]).quantile(quantile) == answer


def test_reading_a_result_does_not_empty_the_sketch():
    sketch = sketch_of([1, 2, 3])
    assert sketch.quantile(0.5) == 2
    sketch.add([4, 5])
    assert sketch.quantile(0.5) == 3


def test_a_sketch_shares_nothing_with_what_it_was_given():
    values = np.array([3.0, 1.0, 2.0])
    sketch, other = sketch_of(values), sketch_of([7])
    values[0] = 100
    sketch.merge(other)
    other.add([50, 60])
    assert (sketch.count, sketch.quantile(1), other.count) == (4, 7, 3)
    assert values.tolist() == [100, 1, 2]


@pytest.mark.parametrize("container", [list, iter, pa.array])
def test_a_missing_value_does_not_round_the_integers_beside_it(container):
    assert sketch_of(container([2**62 + 1, None])).quantile(0.5) == 2**62 + 1


def test_a_sketch_pickles():
    sketch = sketch_of(np.arange(10_000), 0.01)
    assert pickle.loads(pickle.dumps(sketch)).to_bytes() == sketch.to_bytes()


@pytest.mark.parametrize(
    ("action", "error", "words"),
    [
        (lambda: dpq.GKSketch(1), ValueError, "below 1"),
        (lambda: dpq.GKSketch(-0.1), ValueError, "at least 0"),
        (lambda: dpq.GKSketch(math.nan), ValueError, "finite"),
        (lambda: dpq.GKSketch("0.1"), TypeError, "a number"),
        (lambda: sketch_of([1]).quantile(99), ValueError, "use 0.99"),
        (lambda: sketch_of([]).quantile(0.5), ValueError, "empty"),
        (lambda: sketch_of(["1"]), TypeError, "takes numbers"),
        (lambda: sketch_of([1], 0.1).merge(sketch_of([1], 0.2)), ValueError, "same alpha"),
        (lambda: sketch_of([1]).merge([2]), TypeError, "Use add"),
    ],
)
def test_wrong_arguments_are_explained(action, error, words):
    with pytest.raises(error, match=words):
        action()
