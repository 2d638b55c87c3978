"""`ALL_WINDOWS`, which follows the clock and never ends."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.transforms.running import counts, recorded


@pytest.mark.prism
@pytest.mark.timeout(120)
def test_all_windows_releases_every_window_once_while_the_stream_runs(prism_flags, tmp_path):
    command = [sys.executable, "-m", "tests.transforms.live_job", tmp_path, *prism_flags, "--streaming"]
    started = time.time()
    job = subprocess.Popen(command, cwd=Path(__file__).parents[2], start_new_session=True)
    try:
        while len(outputs := recorded(tmp_path)) < 14:
            assert job.poll() is None
            time.sleep(0.2)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)  # the job and its Prism
        job.wait()
    found = {round(2 * start): count for (start, _), count in counts(outputs).items()}
    first = min(found)
    assert first >= int(2 * started)
    # The last few may have been written in any order.
    assert [found.get(half) for half in range(first, first + 6)] == [
        2 * (half % 2) for half in range(first, first + 6)
    ]
