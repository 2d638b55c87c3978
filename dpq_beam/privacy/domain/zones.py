"""Time zones, and the times that their clocks' readings stand for."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


def named_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise ValueError(f"timezone must be a name such as 'UTC' or 'Europe/Paris', not {name!r}.") from None


def utc_offsets(clock: NDArray[np.int64], zone: str) -> NDArray[np.int64]:
    """The seconds by which each reading of a local `clock`, in seconds since 1970, is ahead of UTC.

    Arrow has a function for this, but it knows no daylight saving after 2037.
    """
    rules = datetime.time.fromisoformat(f"00:00{zone}").tzinfo if zone[0] in "+-" else ZoneInfo(zone)
    start = datetime.datetime(1970, 1, 1, tzinfo=rules)

    def looked_up(seconds: NDArray[np.int64]) -> NDArray[np.int64]:
        encoded = pa.array(seconds).dictionary_encode()
        moments = (start + datetime.timedelta(seconds=count) for count in encoded.dictionary.to_pylist())
        return np.array([m.utcoffset() for m in moments], "m8[s]").astype(np.int64)[
            encoded.indices.to_numpy()
        ]

    # Only on a day whose ends differ does each time need a look-up of its own.
    midnight = clock - clock % 86400
    offsets = looked_up(midnight)
    changing = offsets != looked_up(midnight + 86400)
    offsets[changing] = looked_up(clock[changing])
    return offsets
