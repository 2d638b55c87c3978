"""The first stage: from columns to rows."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.elements import Columns
from dpq_beam.privacy.domain.rows import Rows
from dpq_beam.privacy.domain.values import snap_column
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.sampling import noise
from dpq_beam.privacy.tally import Tally
from dpq_beam.sketch.summary import Integers


@dataclass(frozen=True)
class Intake:
    """Turns columns into rows, and drops those that can have no part in a release.

    There is one `salt` for the whole job, drawn where the job is built. With a salt for each batch or
    worker, a unit would keep other keys in each, and work done again would send it elsewhere.
    """

    plan: Plan
    salt: int = field(default_factory=lambda: noise.random_bits(64), repr=False)

    @cached_property
    def _public_keys(self) -> pa.Array:
        return pa.array(self.plan.settings.public_keys, names.NAMES)

    def rows(self, columns: Columns, periods: Integers | int | None, tally: Tally) -> Rows:
        points, kept, clamped = snap_column(self.plan.settings.grid, columns.values)
        tally["read"] += len(points)
        tally["missing_value"] += len(points) - int(np.count_nonzero(kept))

        def keep_only(reason: str, wanted: Any) -> None:
            nonlocal kept
            wanted = np.asarray(wanted)
            tally[reason] += int(np.count_nonzero(kept & ~wanted))
            kept = kept & wanted

        table = {"point": points}
        for name, column in (("unit", columns.units), ("key", columns.keys)):
            if column is not None:
                table[name] = column
                if column.null_count:
                    keep_only(f"missing_{name}", column.is_valid())
        if columns.keys is not None and self.plan.settings.public_keys is not None:
            keep_only(
                "key_not_public",
                pc.is_in(columns.keys.dictionary, self._public_keys)
                .take(columns.keys.indices)
                .fill_null(False),
            )
        if periods is not None:
            table["period"] = periods = np.broadcast_to(periods, len(points))
            if (public := self.plan.public_windows) is not None:
                keep_only(
                    "window_not_public",
                    (periods > public.start - self.plan.overlap) & (periods < public.stop),
                )
        tally["clamped"] += int(np.count_nonzero(clamped & kept))
        return pa.table(table) if kept.all() else pa.table(table).filter(kept)
