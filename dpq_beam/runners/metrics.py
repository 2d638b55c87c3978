"""How the operator's counts leave a pipeline, on runners that have metrics."""

import logging

from apache_beam.metrics import Metrics

from dpq_beam.privacy.tally import Tally


def count_in_metrics(tally: Tally) -> None:
    for name, count in tally.items():
        Metrics.counter("dpq_beam.not_private", name).inc(count)


def report_tally(tally: Tally) -> None:
    """Reports a tally as metrics and a log line."""
    if any(tally.values()):
        count_in_metrics(tally)
        logging.getLogger("dpq_beam").info(tally.summary(), extra={"tally": tally})
