"""What the public transforms share: their settings, and the shape of their output."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.display import DisplayDataItem

from dpq_beam.privacy.domain import names
from dpq_beam.privacy.job.answers import releases_in
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.mechanisms.mechanism import Answers
from dpq_beam.privacy.release import Release
from dpq_beam.privacy.settings import Settings


class OurTransform(beam.PTransform):
    """A transform that gives a `Release`, or a `(key, Release)` pair, for each partition."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings

    def default_label(self) -> str:
        return type(self).__qualname__

    def display_data(self) -> dict[str, Any]:
        settings = self._settings
        return {
            "quantiles": ", ".join(str(float(quantile)) for quantile in settings.quantiles),
            "epsilon": DisplayDataItem(float(settings.epsilon)),
            "delta": DisplayDataItem(float(settings.delta)),
            "method": settings.method or "chosen for the input",
        }

    def _output_type(self) -> Any:
        return tuple[Any, Release] if self._settings.keyed else Release


def published(plan: Plan, answers: Answers, checkpoint: int | None = None) -> Iterator[tuple[int, Any]]:
    """Each release as users see it, beside its window's number."""
    for window, key, release in releases_in(plan, answers, checkpoint):
        yield window, ((names.decode(key), release) if plan.settings.keyed else release)


def without_window(numbered: tuple[int, Any]) -> Any:
    return numbered[1]
