import itertools
from decimal import Decimal, localcontext
from fractions import Fraction

import pyarrow as pa
import pytest

import dpq_beam as dpq
from dpq_beam.privacy.budget.selection import Selection


def decimal(fraction):
    return Decimal(fraction.numerator) / fraction.denominator


def chances_of_keeping(epsilon, reach):
    """For 0, 1, 2… units, up to where it is certain."""
    weights = [(-abs(shift) * decimal(epsilon)).exp() for shift in range(reach, -reach - 1, -1)]
    total = sum(weights)
    return [part / total for part in itertools.accumulate(weights, initial=0)]


def excess(epsilon, reach):
    """The least delta for which the decision is private at epsilon."""
    with localcontext(prec=60):
        growth, kept = decimal(epsilon).exp(), chances_of_keeping(epsilon, reach)
        return max(
            max(more - growth * fewer, (1 - fewer) - growth * (1 - more))
            for fewer, more in itertools.pairwise(kept)
        )


@pytest.mark.parametrize("epsilon", [Fraction(1, 50), Fraction(1, 4), Fraction(1), Fraction(30)])
@pytest.mark.parametrize("delta", [Fraction(1, 10), Fraction(1, 10**6), Fraction(1, 10**20)])
def test_the_decision_is_exactly_private_and_no_shorter_reach_would_be(epsilon, delta):
    reach = Selection(epsilon, delta).reach
    assert excess(epsilon, reach) <= decimal(delta) < excess(epsilon, reach - 1)


@pytest.mark.parametrize("units", range(8))
def test_decisions_follow_those_chances(follows, units):
    selection = Selection(Fraction(1), Fraction(1, 20))
    assert (selection.reach, selection.even_odds, selection.certain) == (3, 4, 7)
    chance = float(chances_of_keeping(selection.epsilon, selection.reach)[units])
    assert follows([selection.keeps(units) for _ in range(2000)], {True: chance, False: 1 - chance})


@pytest.fixture
def lone_keys_released():
    """Whether each of 2,000 keys, which has one unit's five rows, is released at delta=0.02."""

    def run(method="exponential"):
        keys = [key for key in range(2000) for _ in range(5)]
        result = dpq.private_quantiles_table(
            pa.table({"key": keys, "unit": keys, "value": keys}),
            [0.5],
            epsilon=4,
            delta=0.02,
            value="value",
            key="key",
            privacy_unit="unit",
            max_partitions_contributed=1,
            max_contributions_per_partition=5,
            method=method,
        )
        released = set(result["key"].to_pylist())
        return [key in released for key in range(2000)]

    return run


@pytest.mark.parametrize("method", ["exponential", "adaptive"])
def test_a_key_of_one_unit_is_released_at_a_rate_within_delta(lone_keys_released, at_most, method):
    assert at_most(lone_keys_released(method), 0.02)


def test_counting_rows_for_units_would_be_caught(lone_keys_released, at_most, monkeypatch):
    keeps = Selection.keeps
    monkeypatch.setattr(Selection, "keeps", lambda selection, units: keeps(selection, 5 * units))
    assert not at_most(lone_keys_released(), 0.02)
