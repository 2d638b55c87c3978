from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from dpq_beam.privacy.bounding.allowances import Allowances
from dpq_beam.privacy.domain import names


def rows_of(units, groups, by="key"):
    cells = names.encode_list(groups) if by == "key" else pa.array(groups, pa.int64())
    return pa.table({"point": np.arange(len(units)), "unit": names.encode_list(units), by: cells})


def one_at_a_time(units, groups, most_groups, most_values):
    used = {unit: {} for unit in units}
    for row, (unit, group) in enumerate(zip(units, groups, strict=True)):
        if group in used[unit] or len(used[unit]) < most_groups:
            used[unit][group] = used[unit].get(group, 0) + 1
            if most_values is None or used[unit][group] <= most_values:
                yield row


@pytest.mark.parametrize(("by", "values"), [("key", 3), ("period", None)])
@pytest.mark.parametrize("batch", [7, 100, 600])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_unit_keeps_its_first_groups_and_values_however_it_is_batched(by, values, batch, restarts):
    units, groups = np.random.default_rng(0).integers(0, [[12], [5]], (2, 600)).tolist()
    rows, allowances, records, admitted = rows_of(units, groups, by), Allowances(by, 2, values), [], []
    for start in range(0, len(rows) + 1, batch):
        if restarts:
            allowances = Allowances(by, 2, values)
            for record in records:
                allowances.restore(record)
        kept, record = allowances.admit(rows[start : start + batch])
        admitted += kept["point"].to_pylist()
        records += [record] if record else []
    assert admitted == list(one_at_a_time(units, groups, 2, values))


def test_without_keys_only_the_values_are_capped():
    allowances, rows = Allowances("key", 1, 2), rows_of([1, 1, 2, 1], [0] * 4).drop_columns("key")
    assert allowances.admit(rows)[0]["point"].to_pylist() == [0, 1, 2]


def test_a_unit_that_has_used_its_caps_adds_no_state():
    allowances, rows = Allowances("key", 1, 1), rows_of([1, 1], ["a", "b"])
    allowances.admit(rows)
    kept, record = allowances.admit(rows)
    assert (len(kept), record) == (0, None)


def test_version_1_is_still_read():
    """The file records two values of "ann" under "a", and one of 7 under "b". Never write it again."""
    allowances = Allowances("key", 1, 2)
    allowances.restore((Path(__file__).parent / "stored" / "allowances_v1.bin").read_bytes())
    rows = rows_of(["ann", "ann", 7, 7, 7], ["a", "b", "a", "b", "b"])
    assert allowances.admit(rows)[0]["point"].to_pylist() == [3]
