"""The quick form of `benchmarks/audit.py`."""

import pytest

from benchmarks.audit import EPSILON, METHODS, Finding, audit
from dpq_beam.privacy.mechanisms.exponential import Exponential
from dpq_beam.privacy.mechanisms.histogram import Histogram
from dpq_beam.privacy.mechanisms.recursive import Recursive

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


@pytest.mark.parametrize(("likely", "unlikely"), [(0, 0), (50, 50), (100, 100), (10, 90)])
def test_rates_that_show_nothing_bound_epsilon_by_zero(likely, unlikely):
    assert Finding(100, likely, unlikely).least_epsilon == 0
