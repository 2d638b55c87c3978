"""Quarters and years, in the commands."""

from pathlib import Path

import pytest

JOB = "--value v --each-row --epsilon 1e6 -q 0.5 --bins 0,1,2,3 --delta 1e-6"
JOB += " --timestamp t --timezone Asia/Tokyo"


@pytest.mark.parametrize(
    ("unit", "ends"), [("quarter", ["2024-03-31", "2024-06-30"]), ("year", ["2024-12-31"])]
)
def test_rows_and_summaries_fall_into_local_quarters_and_years(dpq_command, unit, ends):
    Path("in.csv").write_text("t,v\n" + "2024-03-31T14:59Z,1\n2024-03-31T15:00Z,2\n" * 9)
    expected = [f"{end}T15:00:00+00:00" for end in ends]
    assert dpq_command(f"quantiles in.csv {JOB} --window {unit}").column("window_end") == expected
    assert dpq_command(f"quantiles in.csv {JOB} --window month --summary months.parquet").code == 0
    assert dpq_command(f"query months.parquet -q 0.5 --window {unit}").column("window_end") == expected
