import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import dlaplace

from dpq_beam.privacy.job.answers import release_of
from dpq_beam.privacy.mechanisms import histogram

ONE = Fraction(1)
FLAT, TREE = (0, 99), (0, 4999)


@pytest.fixture
def scales(monkeypatch):
    """Turns the noise off, and lists the scale of each draw that was asked for."""
    asked = []
    monkeypatch.setattr(histogram.noise, "discrete_laplace", lambda scale: asked.append(scale) or 0)
    return asked


def every_node(mechanism, accumulator):
    (levels, children), bins = mechanism.shape, mechanism.layout.cells.size
    tree = histogram._NoisyTree(accumulator.counts(), bins, ONE)
    widths = (children**level for level in range(levels))
    return np.concatenate([tree.children(0, width, bins) for width in widths])


@pytest.mark.parametrize("bounds", [FLAT, TREE])
@pytest.mark.parametrize("alpha", [0, 0.01])
@pytest.mark.parametrize("kind", ["add_remove", "replace"])
def test_a_unit_moves_the_counts_by_exactly_what_is_paid_for(
    plan_for, accumulate, scales, bounds, alpha, kind
):
    plan = plan_for(k=3, method="histogram", bounds=bounds, resolution=1, alpha=alpha, neighbours=kind)
    mechanism, rest = plan.mechanism.sampler, np.random.default_rng(0).integers(*bounds, 20_000)
    before = every_node(mechanism, accumulate(plan, rest, [bounds[1]] * 3 * (kind == "replace")))
    after = every_node(mechanism, accumulate(plan, [0, 0, 5], *np.split(rest, 10)))
    scales.clear()
    release_of(plan, accumulate(plan, rest))
    (scale,) = set(scales)
    assert int(np.abs(after - before).sum()) / scale == plan.settings.epsilon


@pytest.mark.parametrize("epsilon", [Fraction(1, 20), ONE, 6 * ONE], ids=str)
def test_a_level_costs_a_quarter_of_its_epsilon_squared_under_replace(plan_for, epsilon):
    """Rényi divergences are added up from the noise's probabilities, for every way to move 3 values."""
    sampler = plan_for(
        k=3, method="histogram", bounds=FLAT, resolution=1, neighbours="replace"
    ).mechanism.sampler
    rate, outcomes, orders = 1 / float(sampler.scale(epsilon)), np.arange(-9000, 9001), (1.001, 1.5, 2, 5, 40)

    def divergence(move, order):
        here, there = (math.log(math.tanh(rate / 2)) - rate * np.abs(outcomes - at) for at in (0, move))
        return logsumexp(order * here + (1 - order) * there) / (order - 1)

    by_move = np.array([[divergence(move, order) / order for order in orders] for move in range(4)])
    placings = [
        np.bincount(bins, minlength=6) for bins in itertools.combinations_with_replacement(range(6), 3)
    ]
    rho = max(
        by_move[np.abs(old - new)].sum(axis=0).max() for old, new in itertools.product(placings, repeat=2)
    )
    assert sampler.cost.concentrated == Fraction(1, 4)
    assert (0.98 if epsilon < 1 else 0.4) < rho / (epsilon**2 / 4) <= 1


@pytest.mark.parametrize("bounds", [FLAT, TREE, (0, 256), (0, 2**63 - 1)])
def test_without_noise_the_answers_are_exact(plan_for, accumulate, scales, bounds):
    quantiles = [0.001, 0.3, 0.5, 0.999]
    plan = plan_for(quantiles, method="histogram", bounds=bounds, resolution=1, alpha=0)
    values = np.sort(np.random.default_rng(0).integers(*bounds, 777, endpoint=True))
    release = release_of(plan, accumulate(plan, values))
    assert release.values == tuple(values[math.ceil(q * 777) - 1] for q in quantiles)
    assert release.noisy_count == 777


def test_empty_bins_get_noise_too(plan_for, accumulate, scales):
    plan = plan_for(method="histogram", bounds=FLAT, resolution=1)
    release_of(plan, accumulate(plan, []))
    assert len(scales) == 100


@pytest.mark.parametrize("bounds", [FLAT, TREE])
def test_a_nodes_noise_is_drawn_once_however_many_quantiles_read_it(plan_for, accumulate, scales, bounds):
    def draws(quantiles):
        plan = plan_for(quantiles, method="histogram", bounds=bounds, resolution=1)
        scales.clear()
        release_of(plan, accumulate(plan, [42] * 100))
        return len(scales)

    assert draws([0.5]) == draws([i / 100 for i in range(1, 100)])


@pytest.mark.parametrize(("spent", "fits"), [(ONE, True), (2 * ONE, False)])
@pytest.mark.parametrize("bins", [3, 4], ids=["flat", "tree"])
def test_the_total_has_the_noise_of_the_top_level(
    plan_for, accumulate, follows, monkeypatch, bins, spent, fits
):
    monkeypatch.setattr(histogram, "_MOST_FLAT_BINS", 3)
    plan = plan_for(k=2, method="histogram", bounds=(0, bins - 1), resolution=1)
    levels, children = plan.mechanism.sampler.shape
    assert levels == bins - 2
    chances = np.ones(1)
    for _ in range(children):
        chances = np.convolve(chances, dlaplace.pmf(np.arange(-80, 81), 1 / 2))
    accumulator = accumulate(plan, [1] * 5)
    draws = [plan.mechanism.sampler.draw(accumulator, spent).noisy_count for _ in range(1500)]
    assert follows(draws, dict(enumerate(chances, 5 - 80 * children))) == fits
