import pytest

from dpq_beam.privacy.job.plan import Plan

pytest.register_assert_rewrite("tests.transforms.running")


@pytest.fixture
def spent(monkeypatch):
    """Watches the releases made in this process: for each, its plan and its accumulator."""
    seen, release = [], Plan.release

    def watched(plan, accumulator, checkpoint=None):
        seen.append((plan, accumulator))
        return release(plan, accumulator, checkpoint)

    monkeypatch.setattr(Plan, "release", watched)
    return seen
