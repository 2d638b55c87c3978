"""How the operator's counts leave a pipeline."""

import logging
from collections.abc import Iterator

from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from dpq_beam.privacy.tally import Tally


def count_in_metrics(tally: Tally) -> None:
    for name, count in tally.items():
        Metrics.counter("dpq_beam.not_private", name).inc(count)


def settle(tally: Tally, *, carry: bool) -> Iterator[WindowedValue]:
    """Reports a tally as metrics and a log line or, with `carry`, passes it on as an element."""
    if not any(tally.values()):
        return
    if carry:
        yield GlobalWindows.windowed_value(tally)
        return
    count_in_metrics(tally)
    logging.getLogger("dpq_beam").info(tally.summary(), extra={"tally": tally})
