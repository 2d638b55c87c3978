import numpy as np
import pytest


@pytest.fixture(params=["random", "sorted", "reversed", "zigzag", "tied"])
def values(request):
    """40,000 values, in the orders that trouble sketches."""
    rng, rising = np.random.default_rng(1), np.arange(40_000)
    return {
        "random": rng.normal(size=len(rising)),
        "sorted": rising,
        "reversed": rising[::-1],
        "zigzag": np.where(rising % 2, rising, -rising),
        "tied": rng.zipf(1.5, len(rising)),
    }[request.param]
