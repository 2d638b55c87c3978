from fractions import Fraction

import pytest

from dpq_beam.privacy.budget.schedule import Schedule


def test_checkpoints_grow_in_exact_arithmetic():
    schedule = Schedule.checked(1000, 0.1, 1464)
    assert [schedule.count_at(checkpoint) for checkpoint in range(5)] == [1000, 1100, 1210, 1331, 1465]
    assert [schedule.after(count) for count in (0, 999, 1000, 1330, 1331)] == [0, 0, 1, 3, None]
    assert (schedule.checkpoints, Schedule.checked(1000, 0.1, 1465).checkpoints) == (4, 5)


@pytest.mark.parametrize(("first", "growth"), [(1, 0.05), (3, 1), (100, 0.5)])
def test_the_next_checkpoint_is_the_first_beyond_the_count(first, growth):
    schedule = Schedule.checked(first, growth, None)
    for count in [*range(300), 10**12]:
        following = schedule.after(count)
        assert schedule.count_at(following) > count
        assert following == 0 or schedule.count_at(following - 1) <= count


def test_an_endless_streams_shares_approach_what_is_paid_for():
    schedule = Schedule.checked(10, 0.1, None)
    shares = [schedule.share(checkpoint) for checkpoint in range(200)]
    assert 0 < schedule.exposure.pure - sum(shares) < Fraction(1, 10**6)
    assert 0 < schedule.exposure.concentrated - sum(share**2 for share in shares) < Fraction(1, 10**6)


def test_an_endless_streams_stated_error_stays_level(plan_for):
    plan = plan_for(neighbours="replace", schedule=Schedule.checked(10_000, 0.1, None))
    errors = [
        plan.mechanism.rank_error(plan.schedule.count_at(checkpoint), checkpoint)
        for checkpoint in (0, 50, 150)
    ]
    assert errors == pytest.approx([errors[0]] * 3, rel=0.02)
    assert errors[0] < 0.1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [((0, 0.1, None), "at least 1"), ((10, 0, None), "growth"), ((10, 0.1, 9), "below")],
)
def test_wrong_schedules_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        Schedule.checked(*arguments)


@pytest.mark.parametrize(
    ("horizon", "options", "words"),
    [
        (None, {"neighbours": "add_remove"}, "reveal the count"),
        (None, {"neighbours": "replace", "bounds": (0, 1)}, "needs a lossless sketch"),
        (100, {"neighbours": "replace", "alpha": 0.05}, "a tenth of growth"),
    ],
)
def test_continual_jobs_that_cannot_keep_their_promise_are_refused(plan_for, horizon, options, words):
    with pytest.raises(ValueError, match=words):
        plan_for(schedule=Schedule.checked(10, 0.1, horizon), **options)
