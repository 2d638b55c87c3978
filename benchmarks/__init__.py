"""Measurements beside the peers, in one run. `docs/benchmarks.md` has the method and the figures."""

import logging

logging.basicConfig(level=logging.ERROR)
