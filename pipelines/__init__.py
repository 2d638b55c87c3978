"""Short example jobs. Run one from the checkout, as `python -m pipelines.flights`."""

import logging

# Beam warns of cloud libraries that it lacks, as it is imported.
logging.basicConfig(level=logging.ERROR)
