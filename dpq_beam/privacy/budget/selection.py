"""Private selection of partitions (truncated geometric: Desfontaines, Voss, Gipson and Mandayam, 2022)."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from dpq_beam.privacy.sampling.noise import bernoulli_exp, discrete_laplace, uniform_below


@dataclass(frozen=True)
class Selection:
    """An `(epsilon, delta)`-DP decision on one partition, from its number of distinct privacy units."""

    epsilon: Fraction
    delta: Fraction

    @cached_property
    def reach(self) -> int:
        """The noise lies within ± this: the least bound at which an end has probability at most `delta`."""
        epsilon, delta = float(self.epsilon), float(self.delta)
        least = math.log1p(math.tanh(epsilon / 2) * (1 - delta) / delta) / epsilon
        return math.ceil(least * (1 + 1e-9))  # rounding may only make it safer

    @property
    def even_odds(self) -> int:
        """The units with which a partition is released more often than not."""
        return self.reach + 1

    @property
    def certain(self) -> int:
        """The units with which a partition is always released."""
        return 2 * self.reach + 1

    def keeps(self, units: int) -> bool:
        if not 0 < units < self.certain:
            return units > 0
        return units + self.noise() > self.reach

    def noise(self) -> int:
        """Discrete Laplace noise of scale `1 / epsilon`, given that it is within `reach`."""
        while self.reach * self.epsilon >= 1:  # most draws are within it
            if abs(shift := discrete_laplace(1 / self.epsilon)) <= self.reach:
                return shift
        while True:
            shift = uniform_below(2 * self.reach + 1) - self.reach
            if bernoulli_exp(abs(shift) * self.epsilon.numerator, self.epsilon.denominator):
                return shift
