"""What one unit adds to the adaptive method's exact masses. Every check is in whole numbers."""

import itertools
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

import dpq_beam as dpq
from dpq_beam.privacy.bounding.weights import Weights
from dpq_beam.privacy.mechanisms.mechanism import Pool
from tests.privacy.staged import masses_of, rows_of, stages_for, summaries_of

KEYS = 300
NOISES = {"gaussian": {"delta": 1e-6}, "laplace": {"public_partitions": range(KEYS)}}
CAPS = {
    "no caps": {},
    "keys capped": {"max_partitions_contributed": 3},
    "values capped": {"max_contributions_per_partition": 2},
    "both capped": {"max_partitions_contributed": 3, "max_contributions_per_partition": 2},
}
WINDOWS = {
    "no windows": {},
    "fixed": {"overlap": 1, "periods": 2},
    "sliding": {"overlap": 3, "periods": 2},
    "few public": {"overlap": 3, "periods": 4, "public_windows": (0, 4)},
    "each window": {"overlap": 2, "periods": dpq.EACH_WINDOW},
    "stream": {"overlap": 2, "periods": 2, "pooling": "window"},
    "stream, each window": {"overlap": 2, "periods": dpq.EACH_WINDOW, "pooling": "window"},
}


def job(noise, caps="no caps", windows="no windows"):
    public = {"public_windows": (-9, 20)} if noise == "laplace" and WINDOWS[windows] else {}
    stages = stages_for(**public | NOISES[noise] | CAPS[caps] | WINDOWS[windows])
    assert stages.plan.mechanism.calibration.gaussian == (noise == "gaussian")
    return stages


def seen(stages, rows, pool, rng):
    """The masses of all partitions, and the values of all pools."""
    mechanism, masses, pooled = stages.plan.mechanism, Counter(), Counter()
    for window in range(5) if stages.plan.pooling == "window" else [None]:
        if (summaries := summaries_of(stages, rows, rng, window)) is not None:
            masses += masses_of(stages, summaries, pool)
            for cells in mechanism.pool_part(summaries).to_pylist():
                pooled[window, cells["point"], cells.get("keys")] += cells["mass"]
    return masses, pooled


def part_of_the_norm(stages, masses):
    """What a unit's masses come to, as a part of what the noise is made for."""
    calibration, by_partition = stages.plan.mechanism.calibration, Counter()
    for (key, window, _), mass in masses.items():
        by_partition[key, window] += mass
    if calibration.gaussian:
        return sum(mass**2 for mass in by_partition.values()) / calibration.exposure.concentrated
    return sum(by_partition.values()) / calibration.exposure.pure


def protected_rows(stages, rng):
    """Rows of unit 0, in one period if only that is protected, and in no more than a stream would admit."""
    count, cap = int(rng.choice([1, 7, 60, 900])), stages.plan.settings.caps.periods
    periods = 1 if cap is dpq.EACH_WINDOW else cap if stages.plan.pooling == "window" else 4
    keys = rng.integers(0, rng.choice([1, 2, 5, KEYS]), count)
    return rows_of(stages, 0, keys, rng.integers(0, 20, count), rng.integers(0, periods, count))


@pytest.mark.parametrize("windows", WINDOWS)
@pytest.mark.parametrize("caps", CAPS)
@pytest.mark.parametrize("noise", NOISES)
def test_a_unit_adds_its_own_masses_within_the_norm_and_changes_nothing_else(noise, caps, windows):
    stages = job(noise, caps, windows)
    rng, mechanism = np.random.default_rng(stages.salt + len(noise + caps + windows)), stages.plan.mechanism
    units = 1 + rng.zipf(1.6, 300) % 20
    others = rows_of(stages, units, *(rng.integers(0, top, 300) for top in (6, 20, 4)))
    if stages.plan.settings.caps.periods is dpq.EACH_WINDOW:  # The unit's other periods are like other units.
        others = pa.concat_tables([others, rows_of(stages, 0, np.arange(5), 3, 1)])
    for _ in range(1 if stages.plan.pooling == "window" else 3):
        rows, pool = protected_rows(stages, rng), Pool(usual=int(rng.choice([1, 2, 3])))
        inputs = rows, others, pa.concat_tables([others, rows])
        own, without, together = (seen(stages, table, pool, rng) for table in inputs)
        assert together == (without[0] + own[0], without[1] + own[1])
        assert 0 < part_of_the_norm(stages, own[0]) <= 1
        assert len({window for window, *_ in own[1]}) == own[1].total()
        assert 1 <= own[1].total() <= mechanism.pool_draws.calibration.exposure.pure


@pytest.mark.parametrize("noise", NOISES)
def test_every_number_of_keys_and_of_rows_keeps_within_the_norm(noise):
    stages = job(noise)
    weights, sizes = stages.plan.mechanism.weights, np.arange(1, KEYS)
    units = np.repeat(sizes, sizes)  # Unit `n` has `n` rows, all in key `n`.
    masses = masses_of(stages, summaries_of(stages, rows_of(stages, units, units, 0)), Pool())
    assert len(masses) == len(sizes)
    assert all(0.99 * weights.one(1) < mass <= weights.one(1) for mass in masses.values())
    exposure, counts = stages.plan.mechanism.calibration.exposure, range(1, weights.caps.keys + 1)
    for usual in counts:
        heaviest = (weights.factors(np.array(counts), usual) * weights.most_share).tolist()
        assert max(heaviest) == weights.one(usual)
        for keys, mass in zip(counts, heaviest, strict=True):
            assert keys * mass**2 <= exposure.concentrated.numerator
            assert noise == "gaussian" or keys * mass <= exposure.pure.numerator


@pytest.mark.parametrize(("noise", "caps"), list(itertools.product(NOISES, CAPS)))
def test_the_busiest_unit_reaches_the_norm_exactly(noise, caps):
    stages = job(noise, caps, "fixed")
    rows = rows_of(stages, 0, np.arange(KEYS)[:, None, None], np.arange(3)[:, None], np.arange(3))
    assert part_of_the_norm(stages, seen(stages, rows, Pool(), None)[0]) == 1


@pytest.mark.parametrize("noise", NOISES)
def test_factors_that_are_rounded_up_pass_the_norm(noise, monkeypatch):
    stages, factors = job(noise), Weights.factors
    rows = rows_of(stages, 0, np.arange(7), 0)
    assert part_of_the_norm(stages, seen(stages, rows, Pool(), None)[0]) <= 1
    monkeypatch.setattr(Weights, "factors", lambda *given: factors(*given) + 1)
    assert part_of_the_norm(stages, seen(stages, rows, Pool(), None)[0]) > 1


def test_rows_whose_priorities_tie_pool_the_same_value_in_any_order():
    stages, rng = job("gaussian", windows="fixed"), np.random.default_rng(0)
    rows = rows_of(stages, *(rng.integers(0, top, 400) for top in (10, 8, 3, 2)))
    rows = rows.drop_columns("priority").append_column("priority", [np.zeros(len(rows), np.uint64)])
    first, *later = (seen(stages, rows, Pool(), rng) for _ in range(5))
    assert later == [first] * 4
