"""The quick form of `benchmarks/audit.py`."""

import dataclasses

import numpy as np
import pytest

from benchmarks.audit import CASES, EPSILON, METHODS, Finding, audit
from dpq_beam.privacy.bounding.weights import Weights
from dpq_beam.privacy.budget.calibration import Calibration
from dpq_beam.privacy.mechanisms import histogram
from dpq_beam.privacy.mechanisms.adaptive.method import Adaptive
from dpq_beam.privacy.mechanisms.exponential import Exponential
from dpq_beam.privacy.mechanisms.histogram import Histogram
from dpq_beam.privacy.mechanisms.recursive import Recursive

pytestmark = pytest.mark.usefixtures("seeded_noise")

TRIALS = 2500
MECHANISMS = {"exponential": Exponential, "recursive": Recursive, "histogram": Histogram}


@pytest.mark.parametrize("method", METHODS)
def test_no_method_is_seen_to_overspend(method):
    """False alarms: under 1e-7 for each assertion. The second shows that the event tells the inputs apart."""
    found = audit(METHODS[method], TRIALS)
    assert found.least_epsilon <= EPSILON
    assert found.likely > 1.3 * found.unlikely


@pytest.mark.parametrize("method", METHODS)
def test_the_audit_catches_three_times_the_budget(method, monkeypatch):
    """False alarms: under 1e-7."""
    draw = MECHANISMS[method].draw
    monkeypatch.setattr(MECHANISMS[method], "draw", lambda self, data, epsilon: draw(self, data, 3 * epsilon))
    assert audit(METHODS[method], TRIALS).least_epsilon > EPSILON


def a_greedy_second_level(split):
    def broken(sampler, masses, low, high, ratio, epsilon):
        return split(sampler, masses, low, high, ratio, epsilon * (8 if low else 1))

    return broken


def bare_leaves(children):
    def broken(tree, first, width, most):
        if width == 1:
            tree._scale /= 100
        return children(tree, first, width, most)

    return broken


def thrice_the_budget(noisy):
    return lambda calibration, masses, share: noisy(calibration, masses, 3 * share)


def every_row_counts_in_full(of):
    def broken(weights, rows):
        shares = np.full(len(rows), weights.most_share)
        return of(weights, rows).drop_columns("share").append_column("share", [shares])

    return broken


def every_key_counts_in_full(factors):
    return lambda weights, keys, _: factors(weights, np.ones_like(keys), 1)


def a_threshold_for_one_key(tail):
    return lambda calibration, share, chance: tail(calibration, share, 256 * chance)


def every_query_gets_it_all(calibrated):
    def broken(method, exposure):
        calibration = calibrated(method, exposure)
        return dataclasses.replace(calibration, budget=calibration.budget / method.scope.portion.share)

    return broken


# For each case: the trials, and a fault that it must see with so many.
FAULTS = {
    "recursive, second level": (600, Recursive, "split", a_greedy_second_level),
    "histogram, three levels": (1200, histogram._NoisyTree, "children", bare_leaves),
    "adaptive, one key": (1000, Calibration, "noisy", thrice_the_budget),
    "adaptive, drawn bins": (2500, Weights, "of", every_row_counts_in_full),
    "adaptive, 256 keys": (75, Weights, "factors", every_key_counts_in_full),
    "adaptive, keys of one's own": (150, Calibration, "tail", a_threshold_for_one_key),
    "a report of four queries": (2000, Adaptive, "_calibrated", every_query_gets_it_all),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_case_sees_no_overspending_until_its_mechanism_is_broken(name, monkeypatch):
    """False alarms: under 1e-7 for the first assertion. The second shows the audit's power, at this seed."""
    trials, owner, step, broken = FAULTS[name]
    assert audit(CASES[name], trials).least_epsilon <= EPSILON
    monkeypatch.setattr(owner, step, broken(getattr(owner, step)))
    assert audit(CASES[name], trials).least_epsilon > EPSILON


def test_a_rate_within_delta_shows_nothing():
    found = Finding(10_000, 500, 0)
    assert dataclasses.replace(found, delta=0.05).least_epsilon == 0 < found.least_epsilon


@pytest.mark.parametrize(("likely", "unlikely"), [(0, 0), (50, 50), (100, 100), (10, 90)])
def test_rates_that_show_nothing_bound_epsilon_by_zero(likely, unlikely):
    assert Finding(100, likely, unlikely).least_epsilon == 0
