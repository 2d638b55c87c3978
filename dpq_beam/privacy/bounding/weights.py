"""Weights in place of caps: a privacy unit counts once in a key, or less if it is in unusually many keys.

A row's weight is `share · factor`, and both are whole numbers, rounded down. So no sum is ever rounded, and a
unit's masses keep within `exposure` exactly. A cap that the user gave makes its part of the weight 1.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from dpq_beam.privacy.bounding.trimming import Caps, lowest, one_row_of_each
from dpq_beam.privacy.budget.accounting import Cost
from dpq_beam.privacy.domain.rows import Rows, array_of, codes_of, numbers_of, subdivided
from dpq_beam.privacy.options import EACH_WINDOW
from dpq_beam.sketch.summary import Integers

# The fixed points. Every count of rows up to 12 divides the first.
_WHOLE_SHARE = 27_720
_WHOLE_FACTOR = 1 << 12


@dataclass(frozen=True)
class Weights:
    """With `gaussian`, a unit's masses in its keys have a bounded sum of squares, and otherwise a bounded
    sum.
    """

    caps: Caps
    gaussian: bool

    @property
    def most_share(self) -> int:
        """The most that a unit's shares add up to in one key and period."""
        return _WHOLE_SHARE if self.caps.weighs_values else self.caps.values

    @cached_property
    def _factors(self) -> Integers:
        """By the number of keys: `1/√m` or `1/m`, in fixed point."""
        counts = np.maximum(np.arange(self.caps.keys + 1), 1).tolist()
        return np.array(
            [math.isqrt(_WHOLE_FACTOR**2 // m) if self.gaussian else _WHOLE_FACTOR // m for m in counts]
        )

    def factors(self, keys: Integers, usual: int) -> Integers:
        """Every unit in at most `usual` keys has the same factor, so none of them counts for more."""
        return self._factors[np.maximum(keys, usual)]

    def factor(self, usual: int) -> int:
        """The greatest factor."""
        return int(self._factors[usual]) if self.caps.weighs_keys else 1

    def one(self, usual: int) -> int:
        """The mass that a count of 1 stands for: a person or, under a cap on values, a row."""
        return self.factor(usual) * (_WHOLE_SHARE if self.caps.weighs_values else 1)

    @property
    def exposure(self) -> Cost:
        """Bounds on the sum of a unit's masses in one period's keys, and on the sum of their squares."""
        share, keys = self.most_share, self.caps.keys
        if not self.caps.weighs_keys:
            return Cost(Fraction(keys * share), Fraction(keys * share**2))
        most = share * _WHOLE_FACTOR
        return Cost(Fraction(most * (keys if self.gaussian else 1)), Fraction(most**2))

    def of(self, rows: Rows) -> Rows:
        """Adds these columns, from all the trimmed rows of some units:

        share    the row's part of its unit's mass in its key and period, unless values are capped
        keys     the number of keys that the unit has in that period, unless keys are capped
        pooled   true on one row of each thing that is protected: a unit, or a unit in a period
        """
        units = codes_of(array_of(rows, "unit"))
        periods = subdivided(units, rows, "period")
        partitions = subdivided(periods, rows, "key")
        if self.caps.weighs_values:
            rows = rows.append_column("share", [(_WHOLE_SHARE // np.bincount(partitions[0]))[partitions[0]]])
        if self.caps.weighs_keys:
            rows = rows.append_column(
                "keys", [np.bincount(periods[0][one_row_of_each(partitions)])[periods[0]]]
            )
        protected = periods if self.caps.periods is EACH_WINDOW else units
        # Rows that tie in all that the pool reads are interchangeable.
        ties = np.stack(
            [numbers_of(rows, name) for name in ("point", "keys") if name in rows.column_names], axis=1
        )
        pooled = lowest(
            protected[0],
            numbers_of(rows, "priority"),
            1,
            lambda tied: np.unique(ties[tied], axis=0, return_inverse=True)[1].ravel(),
        )
        return rows.append_column("pooled", [pooled])
