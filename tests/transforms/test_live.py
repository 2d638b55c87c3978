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
        # Windows that close together come in any order, so wait for a run of them with no gap.
        found = {}
        while len(found) < 8 or max(found) - min(found) >= len(found):
            assert job.poll() is None
            time.sleep(0.2)
            found = {round(2 * start): count for (start, _), count in counts(recorded(tmp_path)).items()}
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)  # the job and its Prism
        job.wait()
    assert min(found) >= int(2 * started)
    assert found == {half: 2 * (half % 2) for half in found}
