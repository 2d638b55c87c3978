"""Exact Gumbel-max sampling.

A float64 Gumbel has a finite range, so some outputs would be impossible on one data set and possible on
its neighbour. Here each uniform draw is an interval, known to its first bits. Floats bound every noisy
score from both sides, and more bits are drawn only while the leader's interval overlaps another.
"""

import decimal
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from dpq_beam.privacy.sampling import noise

FIRST_BITS = 53
FURTHER_BITS = 64

# Hundreds of times what rounding in the scores and in the platform's logarithm can add up to.
_MARGIN = 1e-11
_COST_CAP = 200


@dataclass(frozen=True)
class Runs:
    """Runs of outputs. Run `i` has weight `length · exp(−cost)`, where `exact(i)` is `(length, cost)`.

    The arrays hold the same numbers rounded, each cost to within `10⁻¹⁴ · greatest_cost`.
    """

    lengths: NDArray[np.float64]
    costs: NDArray[np.float64]
    exact: Callable[[int], tuple[int, Fraction]]
    greatest_cost: float


def choose(runs: Runs) -> int:
    """A run, with probability exactly proportional to its weight."""
    prefixes, leading = _first_round(runs.lengths, runs.costs, runs.greatest_cost)
    contenders = leading.nonzero()[0].tolist()
    if len(contenders) == 1:
        return contenders[0]
    return _refine({run: int(prefixes[run]) for run in contenders}, runs.exact)


def choose_each(priors: NDArray[np.int64], distances: NDArray[np.int64], slope: Fraction) -> NDArray[np.intp]:
    """In each row, a column, with probability exactly proportional to `prior · exp(−slope · distance)`.

    A cost stops growing at a fixed cap, where it keeps the floats' error small and is almost never drawn.
    """
    costs = np.minimum(distances * float(slope), _COST_CAP)
    prefixes, leading = _first_round(priors.astype(np.float64), costs, _COST_CAP)
    leading &= priors > 0
    chosen = leading.argmax(axis=1)
    for row in (leading.sum(axis=1) > 1).nonzero()[0].tolist():
        exact = [
            (int(prior), min(distance * slope, Fraction(_COST_CAP)))
            for prior, distance in zip(priors[row].tolist(), distances[row].tolist(), strict=True)
        ]
        contenders = {column: int(prefixes[row, column]) for column in leading[row].nonzero()[0].tolist()}
        chosen[row] = _refine(contenders, exact.__getitem__)
    return chosen


def _first_round(
    lengths: NDArray[np.float64], costs: NDArray[np.float64], greatest_cost: float
) -> tuple[NDArray[np.uint64], NDArray[np.bool_]]:
    """The first bits of each uniform draw, and the runs of each row that can still win."""
    prefixes = noise.random_words(costs.size).reshape(costs.shape) >> np.uint64(64 - FIRST_BITS)
    ends = np.stack((prefixes + 0.0, prefixes + 1.0)) * 2.0**-FIRST_BITS
    with np.errstate(divide="ignore", invalid="ignore"):
        lower, upper = np.log(lengths) - costs - np.log(-np.log(ends))
    return prefixes, upper >= lower.max(axis=-1, keepdims=True) - _MARGIN * (100 + greatest_cost)


def _refine(prefixes: dict[int, int], exact: Callable[[int], tuple[int, Fraction]]) -> int:
    bits = FIRST_BITS
    while len(prefixes) > 1:
        bits += FURTHER_BITS
        prefixes = {
            run: old << FURTHER_BITS | noise.random_bits(FURTHER_BITS) for run, old in prefixes.items()
        }
        bounds = {run: _noisy_score(*exact(run), prefix, bits) for run, prefix in prefixes.items()}
        lead = max(lower for lower, _ in bounds.values())
        prefixes = {run: prefix for run, prefix in prefixes.items() if bounds[run][1] >= lead}
    return next(iter(prefixes))


def _noisy_score(length: int, cost: Fraction, prefix: int, bits: int) -> tuple[Decimal, Decimal]:
    """Bounds on `ln(length) − cost + Gumbel`, given the first `bits` bits of the uniform draw."""
    # `bits` digits hold the interval's ends exactly, and `ln` is correctly rounded.
    with decimal.localcontext(decimal.Context(prec=bits + 30, traps=[])):
        rounded_cost = Decimal(cost.numerator) / cost.denominator
        score = Decimal(length).ln() - rounded_cost
        margin = (100 + bits + rounded_cost).scaleb(-bits - 20)
        lower, upper = (score - (-(Decimal(end) / 2**bits).ln()).ln() for end in (prefix, prefix + 1))
        return lower - margin, upper + margin
