"""Durations and times of day, from the flags to every output."""

import json
from datetime import time, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

MEDIAN = "--value v --each-row --epsilon 1e9 -q 0.5"
FINISHES = "id,v\na,3:10:05\nb,3:45:00\nc,4:20:30\n"


@pytest.mark.parametrize("grid", ["2h 9h", "2h 9h --resolution 1s", "0 1d", "-1h30m +9h --resolution 15m"])
def test_finishing_times(dpq_command, grid):
    Path("in.csv").write_text(FINISHES)
    assert dpq_command(f"quantiles in.csv {MEDIAN} --bounds {grid}").column("value") == ["13500.0"]


def test_negative_durations(dpq_command):
    pq.write_table(pa.table({"v": [timedelta(hours=-5)] * 3}), "in.parquet")
    done = dpq_command(f"quantiles in.parquet {MEDIAN} --bounds -1h30m -1m --resolution 1s -o out.parquet")
    assert done.code == 0, done.err
    assert pq.read_table("out.parquet")["value"].to_pylist() == [timedelta(minutes=-90)]


@pytest.mark.parametrize("grid", ["00:00 23:59:59", "6:00 24:00 --resolution 1m", "08:29:59.5 09:00"])
def test_times_of_day_in_every_format(dpq_command, grid):
    pq.write_table(pa.table({"v": [time(7, 5), time(8, 30), time(17)]}), "in.parquet")
    line = f"quantiles in.parquet {MEDIAN} --bounds {grid}"
    assert dpq_command(line).column("value") == ["08:30:00"]
    assert json.loads(dpq_command(f"{line} --output-format jsonl").out)["value"] == "08:30:00"
    dpq_command(f"{line} -o out.parquet")
    assert pq.read_table("out.parquet")["value"].to_pylist() == [time(8, 30)]


@pytest.mark.parametrize("windows", ["", "--timestamp t --window day --public-windows 2024-01-01 2024-01-02"])
@pytest.mark.parametrize("bounds", ["2h 9h", "00:00 24:00"])
def test_a_plots_axis_reads_as_a_clock(dpq_command, monkeypatch, bounds, windows):
    import matplotlib

    monkeypatch.setitem(matplotlib.rcParams, "svg.fonttype", "none")
    Path("in.csv").write_text("t,v\n" + "2024-01-01,3:10:00\n2024-01-01,5:20:00\n" * 5)
    done = dpq_command(f"quantiles in.csv {MEDIAN} -q 0.2,0.8 --bounds {bounds} --plot out.svg {windows}")
    assert done.code == 0, done.err
    assert ">4:00:00<" in Path("out.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--bounds 2h 500", "takes a length"),
        ("--bounds 2h 09:00", "takes a length"),
        ("--bounds 2y 9y", "takes a length"),
        ("--bounds 2h 9h --resolution 1", "takes a length"),
        ("--bounds 2:00:00 30:00:00", "For durations, write"),
        ("--bounds 08:60 09:00", "times of day"),
        ("--bounds 22:00 06:00", "past midnight"),
        ("--resolution 1s", "needs bounds"),
    ],
)
def test_bounds_that_cannot_be_read(dpq_command, flags, message):
    done = dpq_command(f"plan {MEDIAN} {flags}")
    assert done.code == 2
    assert message in done.err


def test_a_plan_shows_times_of_day(dpq_command):
    assert (
        "from 06:00:00 to 22:00:00" in dpq_command(f"plan {MEDIAN} --bounds 6:00 22:00 --resolution 1m").out
    )
