import math
import os
import runpy
from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import dlaplace

from dpq_beam.privacy.sampling import noise


def laplace_chances(scale):
    return {x: dlaplace.pmf(x, 1 / scale) for x in range(-100, 101)}


def test_randomness_comes_from_the_operating_system(monkeypatch):
    monkeypatch.setattr(os, "urandom", lambda count: b"!" * count)
    assert runpy.run_path(noise.__file__)["random_bytes"](3) == b"!!!"  # a copy that no fixture has seeded


@pytest.mark.parametrize("scale", [Fraction(1, 3), Fraction(1), Fraction(7, 3), Fraction(2**48 + 1, 2**47)])
def test_discrete_laplace_has_its_distribution(follows, scale):
    assert follows([noise.discrete_laplace(scale) for _ in range(10_000)], laplace_chances(float(scale)))


@pytest.mark.parametrize("scale", [Fraction(7, 10), Fraction(13, 10)])
def test_a_scale_30_percent_off_is_caught(follows, scale):
    assert not follows([noise.discrete_laplace(scale) for _ in range(10_000)], laplace_chances(1))


@pytest.mark.parametrize("exponent", [Fraction(0), Fraction(1, 3), Fraction(1), Fraction(5, 2)])
def test_bernoulli_exp_has_its_chance(follows, exponent):
    draws = [noise.bernoulli_exp(exponent.numerator, exponent.denominator) for _ in range(10_000)]
    assert follows(draws, {True: math.exp(-exponent), False: -math.expm1(-exponent)})
    assert not follows(draws, {True: math.exp(-exponent - 0.5), False: -math.expm1(-exponent - 0.5)})


@pytest.mark.parametrize("limit", [1, 5, 3 << 70])
def test_uniform_below_is_uniform(follows, limit):
    parts = min(limit, 5)
    draws = [noise.uniform_below(limit) * parts // limit for _ in range(5000)]
    assert follows(draws, dict.fromkeys(range(parts), 1 / parts))


@pytest.mark.parametrize("scale", [Fraction(1, 2), Fraction(3)])
@pytest.mark.parametrize("terms", [1, 16])
def test_the_tail_bound_holds_on_the_exact_distribution(scale, terms):
    chances = np.ones(1)
    for _ in range(terms):
        chances = np.convolve(chances, dlaplace.pmf(np.arange(-150, 151), float(1 / scale)))
    sums = np.arange(len(chances)) - 150 * terms
    for chance in (0.05, 1e-6):
        assert 0 < chances[sums > noise.laplace_sum_bound(scale, terms, chance)].sum() <= chance
