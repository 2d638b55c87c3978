"""Where the adaptive method puts a key's bins, judged by the tables that come of it."""

import numpy as np
import pandas as pd

import dpq_beam as dpq


def table_of(values, keys, quantiles):
    rows = pd.DataFrame({"key": np.arange(len(values)) % keys, "value": values})
    options = {"epsilon": 1, "delta": 1e-6, "value": "value", "key": "key", "privacy_unit": dpq.EACH_ROW}
    return dpq.private_quantiles_table(rows, quantiles, **options)


def test_a_large_key_is_not_lost_in_the_void():
    """If one key in 2,000 is lost, this fails with a chance under 1e-8. At one in 30, about 20 are."""
    cells = table_of(np.random.default_rng(0).normal(0, 1, 600 * 2000), 600, [0.75])
    assert (cells.value - 0.674).abs().lt(0.25).sum() >= 600 - 7


def test_keys_of_2000_rows_mostly_have_a_p99():
    """If three keys in four have one between p98.5 and p99.5, this fails with a chance under 1e-6."""
    cells = table_of(np.random.default_rng(0).lognormal(3, 1, 100 * 2000), 100, [0.5, 0.9, 0.99])
    assert cells[cells["quantile"] == 0.99].value.between(176, 264).sum() >= 50
