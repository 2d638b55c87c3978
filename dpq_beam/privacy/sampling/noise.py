"""Exact samplers on the operating system's randomness (Canonne, Kamath and Steinke, 2020).

They use integer arithmetic alone, because the gaps between floats leak. Nothing here holds state, so no
generator can be pickled to a worker or copied by a fork.
"""

import os
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray


def random_bytes(count: int) -> bytes:
    """The one source of every random draw, salt and priority."""
    return os.urandom(count)


def random_bits(count: int) -> int:
    return int.from_bytes(random_bytes((count + 7) // 8)) >> (-count % 8)


def random_words(count: int) -> NDArray[np.uint64]:
    return np.frombuffer(random_bytes(8 * count), np.uint64)


def uniform_below(limit: int) -> int:
    bits = (limit - 1).bit_length()
    while bits:
        draw = random_bits(bits)
        if draw < limit:
            return draw
    return 0


def bernoulli_exp(numerator: int, denominator: int) -> bool:
    """True with probability `exp(−numerator / denominator)`."""
    whole, rest = divmod(numerator, denominator)
    return all(_bernoulli_exp_to_one(1, 1) for _ in range(whole)) and _bernoulli_exp_to_one(rest, denominator)


def _bernoulli_exp_to_one(numerator: int, denominator: int) -> bool:
    trial = 1
    while numerator and uniform_below(denominator * trial) < numerator:
        trial += 1
    return trial % 2 == 1


def discrete_laplace(scale: Fraction) -> int:
    """An integer `x` with probability proportional to `exp(−|x| / scale)`."""
    fine = scale.numerator
    while True:
        remainder = uniform_below(fine)
        if not _bernoulli_exp_to_one(remainder, fine):
            continue
        wraps = 0
        while _bernoulli_exp_to_one(1, 1):
            wraps += 1
        size = (remainder + fine * wraps) // scale.denominator
        if random_bits(1):
            return size
        if size:
            return -size


def laplace_sum_bound(scale: Fraction, terms: int, chance: float) -> float:
    """What a sum of `terms` discrete Laplace draws, weighted by at most 1, passes with at most `chance`.

    This is Chernoff's bound: a draw's moment generating function at `u / scale` is at most `1 / (1 − u²)`.
    """
    tilts = np.linspace(0.005, 0.995, 199)
    return float(scale) * float(np.min((-np.log(chance) - terms * np.log1p(-(tilts**2))) / tilts))
