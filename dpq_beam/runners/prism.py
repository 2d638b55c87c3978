"""Runs Prism for exactly as long as this process lives."""

import contextlib
import socket
import subprocess
import sys
import time
from collections.abc import Iterator

from apache_beam.options.pipeline_options import PipelineOptions

from dpq_beam.io.errors import DataError, UsageError, printable
from dpq_beam.runners.beam_internals import prism_command

# Prism's port is open to the network, so it must not outlive us, even after `kill -9`. Our end of this
# script's input closes however we end. The script also ends if Prism does, and takes Prism along if it is
# told to stop itself.
_MINDER = """
import os, signal, subprocess, sys, threading
prism = subprocess.Popen(sys.argv[1:], stdin=subprocess.DEVNULL)
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, lambda *_: prism.kill())
threading.Thread(target=lambda: (os.read(0, 1), prism.kill()), daemon=True).start()
prism.wait()
"""
_START_SECONDS, _EXIT_SECONDS = 30, 2


@contextlib.contextmanager
def running_prism(options: PipelineOptions) -> Iterator[str]:
    """Gives Prism's job endpoint. Beam downloads Prism once, unless `--prism_location` names it."""
    try:
        command, endpoint = prism_command(options)
    except Exception as error:
        raise UsageError(
            f"Streams run on Prism, which Beam could not get ({printable(str(error), 200)}). Build it with "
            "`go install github.com/apache/beam/sdks/v2/go/cmd/prism@latest`, and give --prism_location."
        ) from None
    with subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _MINDER, *command],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as minder:
        host, _, port = endpoint.rpartition(":")
        deadline = time.monotonic() + _START_SECONDS
        while not _answers(host, int(port)):
            if minder.poll() is not None or time.monotonic() > deadline:
                raise UsageError(f"Prism ({printable(command[0])}) did not start. Check --prism_location.")
            time.sleep(0.02)
        try:
            yield endpoint
        except (DataError, UsageError):
            raise
        except Exception as error:  # Beam reports a lost runner in gRPC's terms alone
            with contextlib.suppress(subprocess.TimeoutExpired):
                minder.wait(_EXIT_SECONDS)
                raise RuntimeError("Prism stopped. The same command goes on from here.") from error
            raise


def _answers(host: str, port: int) -> bool:
    with contextlib.suppress(OSError), socket.create_connection((host, port), timeout=1):
        return True
    return False
