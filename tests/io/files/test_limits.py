"""Input past a limit is refused, and input of any length is streamed, under a cap on memory and time."""

import gzip
import json
import os
import subprocess
import sys

import pytest

from dpq_beam.io.files.limits import MAX_COLUMNS, MAX_NESTING, MIB

READ_UNDER_A_CAP = """
import json, re, resource, sys
from dpq_beam.io.errors import DataError
from dpq_beam.io.files.columns import WantedColumns
from dpq_beam.io.files.planning import plan_splits
from dpq_beam.io.files.read import read_split

def status(field):
    return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024

cap = status("VmData") + 400 * 2**20
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
outcomes = []
for path in sys.argv[1:]:
    try:
        items = (item for split in plan_splits(path, WantedColumns(["v"])) for item in read_split(split))
        outcome = sum(getattr(item, "num_rows", 0) for item in items)
    except DataError as error:
        outcome = str(error)
    outcomes.append((outcome, status("VmHWM")))
print(json.dumps(outcomes))
"""


def repeated(start, piece, mebibytes):
    """A small gzip file that unpacks to a large one."""
    return gzip.compress(start) + gzip.compress(piece * (MIB // len(piece))) * mebibytes


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("The caps are Linux's.")
    files = {
        "short": repeated(b"k,v\n", b"a,1.5\n", 8),
        "long": repeated(b"k,v\n", b"a,1.5\n", 80),
        "endless header": repeated(b"v", b"x", 2000),
        "endless row": repeated(b"k,v\n" + b"a,1\n" * 100_000 + b'"', b"x", 2000),
        "endless record": repeated(b'[{"v": "', b"x", 2000),
        "columns": b"v" + b",c" * 3_000_000 + b"\n1\n",
        "nested line": b'{"v": 1}\n{"v": ' + b"[" * 5_000_000 + b"\n",
        "nested array": b'[{"v": ' + b"[" * 5_000_000,
        "widest": b"v" + b",c" * (MAX_COLUMNS - 1) + (b"\n1" + b"," * (MAX_COLUMNS - 1)) * 100,
        "deepest": b'{"v": 1, "w": ' + b"[" * (MAX_NESTING - 1) + b"]" * (MAX_NESTING - 1) + b"}",
        "long cell": b"k,v\n" + b"x" * (15 * MIB) + b",1\n",
        "open quotes": b"k,v\na,1\n" + b'"b,2\n' * 50_000,
    }
    folder = tmp_path_factory.mktemp("limits")
    for name, content in files.items():
        (folder / name).write_bytes(content)
    # Arrow's own allocator reserves a gigabyte at a time, which the cap would count.
    environment = {**os.environ, "ARROW_DEFAULT_MEMORY_POOL": "system"}
    command = [sys.executable, "-c", READ_UNDER_A_CAP, *(folder / name for name in files)]
    return dict(zip(files, json.loads(subprocess.check_output(command, env=environment)), strict=True))


@pytest.mark.parametrize(
    "name", ["endless header", "endless row", "endless record", "columns", "nested line", "nested array"]
)
def test_input_past_a_limit_is_refused(outcomes, name):
    assert name in outcomes[name][0]
    assert "the limit" in outcomes[name][0]


@pytest.mark.parametrize(
    ("name", "rows"), [("widest", 100), ("deepest", 1), ("long cell", 1), ("open quotes", 1)]
)
def test_input_within_the_limits_is_read(outcomes, name, rows):
    assert outcomes[name][0] == rows


def test_memory_stays_level(outcomes):
    (short_rows, short_peak), (long_rows, long_peak) = outcomes["short"], outcomes["long"]
    assert long_rows == 10 * short_rows
    assert long_peak < 1.3 * short_peak
