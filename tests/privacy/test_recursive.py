"""The recursive method's exact joint distribution, with cells of two parts, and its sampler."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from dpq_beam.privacy.mechanisms import recursive

ONE = Fraction(1)


@pytest.fixture
def _two_parts(monkeypatch):
    monkeypatch.setattr(recursive, "PARTS", 2)


def chances_of(split):
    weights = {p: math.exp(-split.cost(p)) for p in range(split.low, split.high + 1)}
    return {position: weight / sum(weights.values()) for position, weight in weights.items()}


def joint_chances(mechanism, accumulator, epsilon):
    """Of every way to place all the quantiles."""
    masses, last = recursive.Masses(accumulator.counts()), mechanism.layout.cells.size * recursive.PARTS
    joint = {(0,) * (len(mechanism.quantiles) + 1) + (last,): 1.0}
    for below, middle, above, ratio in mechanism.steps:
        ranges = {(placed[below], placed[above]) for placed in joint}
        draws = {ends: chances_of(mechanism.split(masses, *ends, ratio, epsilon)) for ends in ranges}
        joint = {
            (*placed[:middle], position, *placed[middle + 1 :]): so_far * chance
            for placed, so_far in joint.items()
            for position, chance in draws[placed[below], placed[above]].items()
        }
    return joint


def worst_loss(plan, mechanism, accumulate):
    """As a share of what the accountant is told."""
    k, losses = plan.settings.caps.values, []
    units = [[0] * k, [1] * k, [2] * k, [0, 2, 1][:k]]
    for rest in ([], [1], [0] * 7 + [2] * 2, [0, 1, 1, 2] * 5):
        logs = [
            np.log(list(joint_chances(mechanism, accumulate(plan, rest + unit), ONE).values()))
            for unit in [[], *units]
        ]
        pairs = itertools.combinations(logs[1:], 2) if mechanism.replace else ((logs[0], x) for x in logs[1:])
        losses += [np.abs(first - second).max() for first, second in pairs]
    return max(losses) / mechanism.cost.pure


@pytest.mark.filterwarnings("ignore:Quantiles 0 and 1")
@pytest.mark.usefixtures("_two_parts")
@pytest.mark.parametrize("quantiles", [[0.3], [0.25, 0.5, 0.75], [0, 0.1, 0.9, 1]], ids=str)
@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("kind", ["add_remove", "replace"])
def test_the_exact_joint_loss_is_within_the_levels_budget(plan_for, accumulate, quantiles, k, kind):
    plan = plan_for(quantiles, k=k, neighbours=kind, method="recursive", bounds=(0, 2), resolution=1)
    assert 0.1 < worst_loss(plan, plan.mechanism.sampler, accumulate) <= 1 + 1e-9


@pytest.mark.usefixtures("_two_parts")
def test_ignoring_the_cap_would_be_caught(plan_for, accumulate):
    plan = plan_for([0.25, 0.5, 0.75], k=3, method="recursive", bounds=(0, 2), resolution=1)
    assert worst_loss(plan, replace(plan.mechanism.sampler, cap=1), accumulate) > 1


@pytest.mark.parametrize("count", [1, 2, 3, 4, 7, 8, 99])
def test_the_accountant_is_told_the_recursions_true_depth(plan_for, count):
    mechanism = plan_for([(i + 1) / 100 for i in range(count)], method="recursive").mechanism.sampler
    depths = {0: 0, count + 1: 0}
    for below, middle, above, _ in mechanism.steps:
        depths[middle] = max(depths[below], depths[above]) + 1
    assert len(mechanism.steps) == len(depths) - 2 == count
    assert max(depths.values()) == mechanism.cost.pure == 8 * mechanism.cost.concentrated


@pytest.fixture
def split_at(plan_for, accumulate, monkeypatch):
    monkeypatch.setattr(recursive, "PARTS", 4)
    plan = plan_for(k=2, method="recursive", bounds=(0, 5), resolution=1)
    masses = recursive.Masses(accumulate(plan, [1] * 9 + [3] * 6 + [4] * 5).counts())
    return lambda low, high, epsilon: plan.mechanism.sampler.split(masses, low, high, Fraction(2, 5), epsilon)


def test_a_positions_cost_is_as_defined(split_at):
    mass = np.cumsum([0, *np.repeat([Fraction(count, 4) for count in (0, 9, 0, 6, 5, 0)], 4)])
    target = Fraction(3, 5) * mass[5] + Fraction(2, 5) * mass[22]
    costs = [abs(before - target) / (2 * Fraction(3, 5)) / 2 for before in mass[5:23]]
    assert list(map(split_at(5, 22, ONE).cost, range(5, 23))) == costs


@pytest.mark.parametrize(
    ("low", "high", "epsilon"), [(0, 24, 1), (5, 14, 3), (9, 11, 1), (7, 7, 1), (0, 24, 500)]
)
def test_a_split_is_drawn_from_its_distribution(split_at, follows, low, high, epsilon):
    split = split_at(low, high, Fraction(epsilon))
    assert follows([split.draw() for _ in range(2500)], chances_of(split))


def test_a_sampler_that_accepted_every_proposal_would_be_caught(split_at, follows, monkeypatch):
    monkeypatch.setattr(recursive.noise, "bernoulli_exp", lambda *_: True)
    split = split_at(0, 24, ONE / 3)
    assert not follows([split.draw() for _ in range(8000)], chances_of(split))


@pytest.mark.usefixtures("_two_parts")
@pytest.mark.parametrize(("spent", "fits"), [(ONE, True), (2 * ONE, False)])
def test_whole_draws_follow_the_joint_distribution(plan_for, accumulate, follows, spent, fits):
    plan = plan_for([0.25, 0.5, 0.75], method="recursive", bounds=(0, 2), resolution=1)
    accumulator, chances = accumulate(plan, [0, 1, 1, 1, 2, 2]), {}
    for placed, chance in joint_chances(plan.mechanism.sampler, accumulator, ONE).items():
        cells = tuple(min(position // 2, 2) for position in placed[1:-1])
        chances[cells] = chances.get(cells, 0) + chance
    draws = [tuple(plan.mechanism.sampler.draw(accumulator, spent).points) for _ in range(1200)]
    assert follows(draws, chances) == fits
