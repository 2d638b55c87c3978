"""`private_quantiles_table`: quantiles by key of a table in memory."""

from collections.abc import Sequence
from typing import Any, Unpack

import pyarrow as pa

from dpq_beam.frames.arrays import answers_of
from dpq_beam.privacy.domain.elements import is_table
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.options import Options
from dpq_beam.privacy.settings import Settings
from dpq_beam.report.result_table import result_table


def private_quantiles_table(
    table: Any, quantiles: Sequence[float], *, keep_unsupported: bool = False, **options: Unpack[Options]
) -> Any:
    """Private quantiles by key, of a pandas DataFrame or an Arrow table. It gives the same kind back.

    >>> private_quantiles_table(flights, [0.5, 0.9], epsilon=1.0, delta=1e-6, value="dep_delay",
    ...     key="carrier", privacy_unit="tailnum", max_partitions_contributed=1,
    ...     max_contributions_per_partition=20)

    It takes `PrivateQuantiles.PerKey`'s arguments, or `Globally`'s if there is no `key`, and follows the
    same rules. `groupby().apply()` does not: it reveals every key, and bounds no one's rows.
    An unsupported value can be anything, so it is left blank unless `keep_unsupported` is set.
    """
    plan = Plan(Settings.checked(quantiles, options, keyed=options.get("key") is not None))
    if not is_table(table) or plan.settings.value is None:
        raise TypeError(
            "private_quantiles_table takes a pandas DataFrame or an Arrow table, and the names of its "
            "columns as value=... and privacy_unit=... For a bare array, use private_quantiles."
        )
    result = result_table(plan, answers_of(table, plan), keep_unsupported=keep_unsupported)
    if isinstance(table, pa.RecordBatch):
        return pa.record_batch([column.combine_chunks() for column in result.columns], schema=result.schema)
    if not hasattr(table, "iloc"):
        return result
    import pandas as pd

    # Left alone, pandas would turn a column of integers with one blank into floats.
    return result.to_pandas(
        types_mapper={pa.int64(): pd.Int64Dtype()}.get if plan.settings.grid.wide else None
    )
