"""`per_unit`: all of a unit's rows in one key and period become one value.

Sums are of decimals with a fixed point, which add exactly. Floats would give another sum in another order,
and the order of one unit's rows can depend on other units.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dpq_beam.privacy.domain.grid import Grid
from dpq_beam.privacy.domain.rows import Rows, array_of, codes_of, numbers_of, subdivided
from dpq_beam.privacy.domain.times import Kind
from dpq_beam.privacy.options import PerUnit
from dpq_beam.sketch.summary import Integers

# It has room for the sum of more amounts than there can be rows.
_TOTAL = pa.decimal256(76, 24)
_GREATEST_AMOUNT = 10**30


@dataclass(frozen=True)
class _Amounts(Grid):
    """Stands in for the grid while rows are read. A point is the bits of the value as a float."""

    kind: Kind
    size: int = 2

    @property
    def whole(self) -> bool:
        return False

    def exact(self, point: int) -> Fraction:
        return Fraction(_GREATEST_AMOUNT if point else -_GREATEST_AMOUNT)

    def snap(self, values: NDArray[Any]) -> Integers:
        return (
            values.astype(np.float64).clip(-float(_GREATEST_AMOUNT), float(_GREATEST_AMOUNT)).view(np.int64)
        )


@dataclass(frozen=True)
class Reducer:
    """Bounds and the grid apply to a unit's one value, and not to the rows that it came from."""

    how: PerUnit
    grid: Grid

    @property
    def row_grid(self) -> Grid:
        """Snapping keeps order, so the least or greatest value has the least or greatest point."""
        return self.grid if self.how in ("min", "max") else _Amounts(self.grid.kind)

    def begun(self, rows: Rows) -> Rows:
        """Each row as the reduction of itself alone, with the columns `total` and `rows` if needed."""
        if self.how in ("sum", "mean"):
            amounts = pa.array(numbers_of(rows, "point").view(np.float64))
            rows = rows.append_column("total", amounts.cast(_TOTAL, safe=False))
        return (
            rows.append_column("rows", [np.ones(len(rows), np.int64)])
            if self.how in ("mean", "count")
            else rows
        )

    def reduced(self, rows: Rows) -> Rows:
        """One row for each unit, key and period. Reducing some of the rows first changes nothing."""
        rows = rows.combine_chunks()
        groups = subdivided(subdivided(codes_of(array_of(rows, "unit")), rows, "period"), rows, "key")[0]
        ways = {
            "point": "max" if self.how == "max" else "min",
            "priority": "min",
            "total": "sum",
            "rows": "sum",
        }
        ways = {name: way for name, way in ways.items() if name in rows.column_names}
        table = (
            rows.select(list(ways))
            .append_column("group", [groups])
            .append_column("place", [np.arange(len(rows))])
        )
        found = table.group_by("group", use_threads=False).aggregate([*ways.items(), ("place", "min")])
        rows = rows.take(found["place_min"])
        return pa.table(
            {
                name: found[f"{name}_{ways[name]}"] if name in ways else rows[name]
                for name in rows.column_names
            }
        )

    def finished(self, rows: Rows) -> Rows:
        """Gives each reduced row the grid point of its value."""
        if self.how in ("min", "max"):
            return rows
        values = (
            numbers_of(rows, "rows")
            if self.how == "count"
            else array_of(rows, "total").cast(pa.float64()).to_numpy()
        )
        points = self.grid.snap(values / numbers_of(rows, "rows") if self.how == "mean" else values)
        return rows.drop_columns(list({"point", "total", "rows"} & set(rows.column_names))).append_column(
            "point", [points]
        )
