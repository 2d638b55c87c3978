"""Edges for a later run, from an earlier summary's. They are private output, so using them costs nothing."""

import numpy as np
import pyarrow as pa

from dpq_beam.privacy.domain.grid import Grid
from dpq_beam.privacy.domain.numbers import numbers_at
from dpq_beam.sketch.summary import Integers

# More bins would add noise to every key, and fewer would leave keys of different sizes too few each.
_MOST_EDGES = 48
# Many days together can see further into the tails than one could. These further edges lie beyond the
# outermost, by multiples of its distance from the middle one.
_BEYOND = np.array([0.15, 0.35, 0.6, 1.0, 1.6, 2.6, 4.5])


def edges_for_all(grid: Grid, starts: pa.ListArray) -> Integers:
    """Grid points that serve all the partitions which had these bins.

    A partition's edges are closest where its values are, so it keeps its part of an even sample of all the
    distinct edges. Small partitions share the pool's edges, and so count as one.
    """
    edges = np.setdiff1d(starts.flatten().to_numpy(), [0])
    if not len(edges):
        return edges
    edges = np.unique(edges[np.rint(np.linspace(0, len(edges) - 1, _MOST_EDGES)).astype(np.int64)])
    low, middle, high = numbers_at(grid, edges[[0, len(edges) // 2, -1]]).astype(float)
    below, above = low - (middle - low) * _BEYOND, high + (high - middle) * _BEYOND
    return np.union1d(edges, grid.snap(np.concatenate((below.clip(min=0) if low >= 0 else below, above))))
