"""Exact counts of what became of the rows. They are the operator's, and never part of a release."""

from collections import Counter


class Tally(Counter[str]):
    """Rows by what happened to them, such as `read` or `clamped`. **Not private.**

    A tally travels beside the rows as an element of its own, because some runners have no metrics.
    """
