import re
from fractions import Fraction

import pytest

import dpq_beam as dpq
from dpq_beam.privacy.budget.schedule import Schedule
from dpq_beam.privacy.domain.windows import RegularWindows
from dpq_beam.report.advice import advice, values_needed
from dpq_beam.report.explain import explain

FLIGHTS = {"k": 20, "keys": 1, "delta": 1e-6, "bounds": (-60, 1400)}
SLIDING = {"windows": RegularWindows(3 * 10**6, 10**6), "delta": 1e-6, "k": 2}


def words_of(plan):
    return " ".join(explain(plan).split())


def test_the_flights_p99_needs_more_planes_than_there_are_and_is_told_what_would_help(plan_for):
    words = words_of(plan_for([0.99], **FLIGHTS))
    units = re.search(
        r"0\.99 to be supported: about [\d,]+ values, so at least ([\d,]+) privacy units", words
    )
    assert int(units[1].replace(",", "")) > 4043
    assert "lower max_contributions_per_partition to 5" in words
    assert "list them as public_partitions" in words


def test_advice_that_is_followed_gives_what_it_promised(plan_for):
    needed = values_needed(plan_for([0.99], **FLIGHTS | {"k": 5}), Fraction(99, 100))
    promised = f"to 5: quantile 0.99 would need about {needed:,} values."
    assert any(line.endswith(promised) for line in advice(plan_for([0.99], **FLIGHTS)))


@pytest.mark.parametrize("method", ["exponential", "recursive", "histogram"])
def test_the_values_said_to_be_needed_are_about_where_support_begins(plan_for, method):
    plan = plan_for([0.9], method=method)
    needed = values_needed(plan, Fraction(9, 10))
    assert plan.mechanism.rank_error(needed) < 0.1 < plan.mechanism.rank_error(int(0.85 * needed))


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({}, "A person with several rows is protected that many times less"),
        ({}, "540,003 possible answers"),
        ({"bounds": (0, 1)}, "a sketch with alpha=0.0001 and exact counts"),
        (FLIGHTS, "at most 50,000 bins"),
        (FLIGHTS, "48 privacy units for even odds, 95 to be certain"),
        (
            {"bounds": (0, 1), "exact_counts": False, "public_partitions": range(7)},
            "pays for all 7 partitions",
        ),
        ({"count_share": 0}, "there is no count"),
        ({"quantiles": [i / 20 for i in range(1, 20)], "method": "exponential"}, 'Use method="recursive"'),
        ({"k": 1, "keys": 90, "public_partitions": range(90)}, "Allow delta=1e-6"),
        ({**SLIDING, "max_windows_contributed": 4}, "each row is in 3 of them"),
        (
            {**SLIDING, "max_windows_contributed": dpq.EACH_WINDOW},
            "in each period of the sliding windows alone",
        ),
        ({"neighbours": "replace", "schedule": Schedule.checked(10, 1, 100)}, "4 times in all"),
        ({"neighbours": "replace", "schedule": Schedule.checked(1000, 0.1, None)}, "for ever"),
    ],
)
def test_a_plan_says_what_it_does(plan_for, arguments, said):
    assert said in words_of(plan_for(**arguments))
