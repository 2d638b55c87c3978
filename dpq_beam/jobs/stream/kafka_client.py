"""A Kafka consumer with the user's own settings, whose secrets never reach a message."""

import logging
import re
import time
from collections.abc import Mapping
from typing import Any

import confluent_kafka

from dpq_beam.io.errors import UsageError, printable

_SECRET = re.compile(
    r"password|secret|passphrase|token|jaas|\.pem$|ssl_key|oauthbearer\.config", re.IGNORECASE
)
_DEFAULTS = {"group.id": "dpq", "fetch.wait.max.ms": "100", "fetch.queue.backoff.ms": "20"}
# The journal holds the offsets, and a missing one must be an error rather than a jump.
_FIXED = {"enable.auto.commit": False, "enable.partition.eof": True, "auto.offset.reset": "error"}
_SECONDS_BETWEEN_WARNINGS = 30


class KafkaClient:
    def __init__(self, settings: Mapping[str, str]) -> None:
        for name in settings.keys() & _FIXED.keys():
            raise UsageError(f"The Kafka setting {name} cannot be changed: the stream keeps its own offsets.")
        self._settings = dict(settings)
        self._warned_at: float | None = None
        self.last_error = ""

    def consumer(self, overrides: Mapping[str, str] | None = None) -> Any:
        silent = logging.Logger("kafka", logging.CRITICAL + 1)  # The client's own log can quote secrets.
        try:
            return confluent_kafka.Consumer(
                {**_DEFAULTS, **self._settings, **(overrides or {}), **_FIXED, "error_cb": self.warn},
                logger=silent,
            )
        except (confluent_kafka.KafkaException, ValueError, TypeError) as error:
            raise UsageError(f"Kafka's client refuses its settings: {self.described(error)}") from None

    def described(self, error: Any) -> str:
        cause = error.args[0] if isinstance(error, confluent_kafka.KafkaException) else error
        text = cause.str() if isinstance(cause, confluent_kafka.KafkaError) else str(cause)
        for name, value in self._settings.items():
            if value and _SECRET.search(name):
                text = text.replace(value, "***")
        return printable(text)

    def warn(self, error: Any) -> None:
        if "brokers are down" not in (text := self.described(error)) or not self.last_error:
            self.last_error = text
        if self._warned_at is None or time.monotonic() > self._warned_at + _SECONDS_BETWEEN_WARNINGS:
            self._warned_at = time.monotonic()
            logging.getLogger("dpq_beam").warning("Kafka: %s. No window closes until it answers.", text)
