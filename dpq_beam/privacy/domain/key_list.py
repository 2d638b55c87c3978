"""A job's public keys, in a form that is cheap to send to workers."""

import pickle
from functools import cached_property, lru_cache
from typing import Any

import pyarrow as pa


class KeyList(tuple[bytes, ...]):
    """Encoded keys. Every step of a pipeline is pickled with them, so they are packed only once."""

    @cached_property
    def _packed(self) -> tuple[bytes, int]:
        plain = pickle.dumps(tuple(self))
        return pa.compress(plain, "zstd", asbytes=True), len(plain)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, self._packed


@lru_cache(maxsize=4)
def _unpacked(packed: bytes, size: int) -> KeyList:
    return KeyList(pickle.loads(pa.decompress(packed, size, "zstd", asbytes=True)))
