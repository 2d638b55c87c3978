import csv
import logging
import threading
import warnings
from dataclasses import dataclass

import pytest

from dpq_beam.cli.main import main


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.code == 0, self.err
        return list(csv.DictReader(self.out.splitlines(keepends=True)))

    def column(self, name):
        return [row[name] for row in self.rows]


@pytest.fixture
def dpq_command(capfd, monkeypatch, tmp_path):
    """Runs the command in this process, in an empty folder. A line is split at its spaces."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DPQ_TRACEBACK", raising=False)
    # The command takes over logging, which the other tests must get back.
    ours = logging.getLogger("dpq_beam")
    for owner, name in (
        (logging.getLogger(), "handlers"),
        (ours, "handlers"),
        (ours, "propagate"),
        (ours, "level"),
        (threading, "excepthook"),
        (warnings, "showwarning"),
    ):
        monkeypatch.setattr(owner, name, getattr(owner, name))

    def run(line, *words):
        code = 0
        try:
            main([*line.split(), *map(str, words)])
        except SystemExit as stopped:
            code = stopped.code
        return Outcome(code, *capfd.readouterr())

    return run
