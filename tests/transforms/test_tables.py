"""`private_quantiles_table`."""

import pandas as pd
import pyarrow as pa
import pytest

import dpq_beam as dpq
from tests.transforms.running import EXACT, row

ROWS = [row(unit, "a", unit) for unit in range(1, 9)] + [row("9", "a", 99)] * 50 + [row(10, "alone")] * 5
ROWS = [{**fields, "unit": str(fields["unit"])} for fields in ROWS]
OPTIONS = {**EXACT, "value": "value", "privacy_unit": "unit", "max_contributions_per_partition": 1}
KEYED = {**OPTIONS, "key": "key", "max_partitions_contributed": 1}


@pytest.mark.parametrize("kind", [pd.DataFrame, pa.Table.from_pylist, pa.RecordBatch.from_pylist])
def test_it_bounds_and_selects_and_gives_the_same_kind_back(kind):
    given = kind(ROWS)
    found = dpq.private_quantiles_table(given, [0.5], delta=1e-9, **KEYED)
    assert type(found) is type(given)
    columns = pa.table(found).select(["key", "value", "noisy_count"])
    assert columns.to_pylist() == [{"key": "a", "value": 5, "noisy_count": 9}]


@pytest.mark.parametrize("keep", [False, True])
def test_an_unsupported_value_is_blank_unless_kept(keep):
    found = dpq.private_quantiles_table(
        pa.Table.from_pylist(ROWS), [0.5], public_partitions=["empty"], keep_unsupported=keep, **KEYED
    )
    assert found["supported"].to_pylist() == [False]
    assert found["value"].is_valid().to_pylist() == [keep]


def test_without_a_key():
    found = dpq.private_quantiles_table(pd.DataFrame(ROWS), [0.25, 0.85], **OPTIONS)
    assert list(found.columns[:2]) == ["quantile", "value"]
    assert list(found["value"]) == [3, 50]


def test_with_no_key_selected_the_columns_remain():
    found = dpq.private_quantiles_table(pd.DataFrame(ROWS[-5:]), [0.5], delta=1e-9, **KEYED)
    assert found.shape == (0, 9)


def test_a_key_named_like_a_result_is_renamed():
    frame = pd.DataFrame(ROWS).rename(columns={"key": "quantile"})
    found = dpq.private_quantiles_table(frame, [0.5], delta=1e-9, **{**KEYED, "key": "quantile"})
    assert list(found.columns[:2]) == ["key_quantile", "quantile"]


def test_anything_but_a_table_is_refused():
    with pytest.raises(TypeError, match="takes a pandas DataFrame, a Polars frame, or an Arrow table"):
        dpq.private_quantiles_table(ROWS, [0.5], **OPTIONS)
