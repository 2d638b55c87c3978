"""The samplers for whole arrays. A right one fails each check of its distribution on under 1 seed in 10⁷."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from dpq_beam.privacy.sampling import gumbel, noise, variates

SAMPLERS = {"laplace": variates.laplace, "gaussian": variates.gaussian}


def chances(kind, spread):
    """`spread` is Laplace's scale or Gauss's variance."""
    outcomes = np.arange(-400, 401)
    weights = np.exp(-(np.abs(outcomes) if kind == "laplace" else outcomes**2 / 2) / float(spread))
    return dict(zip(outcomes.tolist(), weights / weights.sum(), strict=True))


@pytest.mark.parametrize("kind", SAMPLERS)
@pytest.mark.parametrize("spread", [Fraction(1, 4), Fraction(1), Fraction(22, 3)], ids=str)
def test_noise_has_its_distribution_and_no_other(follows, kind, spread):
    draws = SAMPLERS[kind](100_000, spread).tolist()
    assert follows(draws, chances(kind, spread))
    assert not follows(draws, chances(kind, spread * Fraction(6, 5)))


@pytest.mark.parametrize("kind", SAMPLERS)
@pytest.mark.parametrize("refines", [True, False])
def test_draws_that_floats_cannot_settle_have_it_too(follows, monkeypatch, kind, refines):
    """With one first bit, nearly every draw needs more. The broken sampler takes those to be all ones."""
    monkeypatch.setattr(variates, "FIRST_BITS", 1)
    if not refines:
        monkeypatch.setattr(noise, "random_bits", lambda count: (1 << count) - 2)
    spread = Fraction(5, 2)
    assert follows(SAMPLERS[kind](1000, spread).tolist(), chances(kind, spread)) == refines


@pytest.mark.parametrize("kind", SAMPLERS)
@pytest.mark.parametrize("spread", [Fraction(1, 10**4), Fraction(1, 10**17), Fraction(1, 10**40)], ids=float)
def test_a_tiny_spread_gives_no_noise(kind, spread):
    draws = SAMPLERS[kind](10_000, spread)
    assert (draws.dtype, len(draws), draws.any()) == (np.int64, 10_000, False)


@pytest.mark.parametrize(("kind", "shape"), [("laplace", stats.laplace), ("gaussian", stats.norm)])
@pytest.mark.parametrize(("bits", "count"), [(33, 50_000), (50, 1000)])
def test_huge_noise_has_its_shape_and_no_gaps(follows, kind, shape, bits, count):
    """Floats would leave the last bits of such draws uneven, and so show those of the exact mass."""
    width = Fraction(2**bits) + Fraction(1, 3)
    draws = SAMPLERS[kind](count, width if kind == "laplace" else width**2)
    eighths = dict.fromkeys(range(8), 1 / 8)

    def octiles(scale):
        return (8 * shape.cdf(draws / scale)).astype(int).clip(max=7).tolist()

    assert follows(octiles(float(width)), eighths)
    assert not follows(octiles(2 * float(width)), eighths)
    assert follows((draws % 8).tolist(), eighths)


def test_noise_reaches_beyond_where_a_float_would_end(monkeypatch):
    """The least uniform float gives 37 scales. Here the first 53 + 64 bits of one draw are all 0."""
    words, further = iter([0, 2**63]), iter([0, 2**63])
    monkeypatch.setattr(noise, "random_words", lambda count: np.full(count, next(words), np.uint64))
    monkeypatch.setattr(noise, "random_bits", lambda _: next(further))
    assert variates.laplace(1, Fraction(1)).tolist() == [math.floor(118 * math.log(2))]


PRIORS = np.array([[1, 0, 1, 3, 1], [0, 5, 1, 0, 0]])
DISTANCES = np.array([[3, 0, 1, 1, 6], [0, 4, 2, 0, 0]])


def choices(times, slope, scale=1):
    """Draws for both rows in one call, turn about."""
    chosen = gumbel.choose_each(np.tile(PRIORS, (times, 1)), np.tile(DISTANCES * scale, (times, 1)), slope)
    return chosen[0::2].tolist(), chosen[1::2].tolist()


def odds(row, slope):
    weights = np.exp(-slope * DISTANCES[row]) * PRIORS[row]
    return {column: weight / weights.sum() for column, weight in enumerate(weights) if weight}


@pytest.mark.parametrize("scale", [1, 10**17])
def test_each_row_chooses_by_its_own_distances(follows, scale):
    for row, draws in enumerate(choices(30_000, Fraction(1, 2 * scale), scale)):
        assert follows(draws, odds(row, 0.5))
        assert not follows(draws, odds(row, 0.6))


@pytest.mark.parametrize("refines", [True, False])
def test_choices_that_floats_cannot_settle_follow_the_distances_too(follows, monkeypatch, refines):
    monkeypatch.setattr(gumbel, "FIRST_BITS", 1)
    if not refines:
        monkeypatch.setattr(gumbel, "_refine", lambda contenders, _: min(contenders))
    for row, draws in enumerate(choices(600, Fraction(1, 2))):
        assert follows(draws, odds(row, 0.5)) == refines


def test_a_tiny_slope_chooses_evenly_and_a_huge_one_chooses_the_nearest(follows):
    assert follows(choices(5000, Fraction(1, 10**30))[0], odds(0, 0))
    distances = np.tile([1, 0, 2**62, 0], (5000, 1))
    chosen = gumbel.choose_each(distances >= 0, distances, Fraction(10**15))
    assert follows(chosen.tolist(), {1: 0.5, 3: 0.5})
