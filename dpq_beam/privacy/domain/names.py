"""One canonical encoding of keys and privacy units, which are both called names here.

Beam's pre-combiner merges `1`, `1.0` and `True` under the first one it sees, while its shuffle parts
them; either would let one row change how the others are grouped or spelled. So names become bytes before
any filter or grouping, and only what those bytes decode to is released. Streaming state holds these
bytes, so the encoding must not change.

    i + 8 bytes   a whole number that fits an int64, little-endian
    n + text      any other number, as a ratio in lowest terms, or "inf" or "-inf"
    s + UTF-8     text; a UUID is its text
    b + bytes     bytes
    d + text      a date, in ISO 8601
    t + text      a time, as nanoseconds since 1970; "l" for one without a zone
    c + parts     a composite: each part's length (4 bytes), then the part
"""

import math
import numbers
from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from fractions import Fraction
from itertools import repeat
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash
from numpy.typing import NDArray

from dpq_beam.privacy.domain.times import from_nanoseconds, kind_of, nanoseconds

NAMES = pa.large_binary()

Words = NDArray[np.uint64]

_TAGGED_INTEGER = np.dtype([("tag", "S1"), ("number", "<i8")])
_NOTHING = pa.scalar(b"", NAMES)


def is_missing(value: Any) -> bool:
    """None, NaN, NaT or pandas' NA."""
    if value is None or type(value).__name__ in ("NAType", "MaskedConstant"):
        return True
    return value.is_nan() if isinstance(value, Decimal) else bool(value != value)


def encode(name: Any) -> bytes | None:
    """A name's canonical bytes, or None if it or any part of it is missing."""
    if isinstance(name, str):
        return b"s" + name.encode(errors="surrogatepass")
    if isinstance(name, tuple | list):
        parts = [part for part in map(encode, name) if part is not None]
        whole = b"c" + b"".join(len(part).to_bytes(4, "little") + part for part in parts)
        return whole if len(parts) == len(name) else None
    if isinstance(name, bytes | bytearray):
        return b"b" + bytes(name)
    if isinstance(name, UUID):
        return encode(str(name))
    if not isinstance(name, np.ndarray) and is_missing(name):
        return None
    if isinstance(name, datetime | np.datetime64):
        return b"%b%d" % (b"t" if kind_of(name) == "time" else b"l", nanoseconds(name))
    if isinstance(name, date):
        return b"d" + name.isoformat().encode()
    if isinstance(name, numbers.Real | Decimal | np.bool_) and kind_of(name) == "number":
        return _encode_number(name.item() if isinstance(name, np.generic) else name)
    raise TypeError(
        f"A key or privacy unit must be text, bytes, a number, a date, a time or a tuple of those, not "
        f"{type(name).__name__}. Convert it, for instance with str()."
    )


def _encode_number(number: Any) -> bytes:
    if number in (math.inf, -math.inf):
        return b"n%r" % float(number)
    ratio = Fraction(number)
    if ratio.denominator == 1 and -(2**63) <= ratio < 2**63:
        return b"i" + int(ratio).to_bytes(8, "little", signed=True)
    return b"n" + str(ratio).encode()


def decode(data: bytes) -> Any:
    """The one spelling of a name that is released."""
    tag, body = data[:1], data[1:]
    if tag == b"s":
        return body.decode(errors="surrogatepass")
    if tag == b"i":
        return int.from_bytes(body, "little", signed=True)
    if tag == b"n":
        return _decode_number(body.decode())
    if tag == b"d":
        return date.fromisoformat(body.decode())
    if tag in (b"t", b"l"):
        return from_nanoseconds(int(body), "time" if tag == b"t" else "local time", fine=int(body) % 1000 > 0)
    if tag == b"c":
        parts = []
        while body:
            end = 4 + int.from_bytes(body[:4], "little")
            parts.append(decode(body[4:end]))
            body = body[end:]
        return tuple(parts)
    return body


def _decode_number(text: str) -> float | Decimal | Fraction:
    if text.endswith("inf"):
        return float(text)
    ratio = Fraction(text)
    if ratio.denominator == 1:
        return ratio.numerator
    if abs(ratio) < 2**53 and float(ratio) == ratio:
        return float(ratio)
    for places in range(ratio.denominator.bit_length() + 1):
        if 10**places % ratio.denominator == 0:
            return Decimal(f"{ratio * 10**places}e-{places}")
    return ratio


def encode_list(names: Sequence[Any]) -> pa.Array:
    """`encode` of each name."""
    types = set(map(type, names)) - {type(None)}
    if types in ({str}, {int}):
        try:
            return encode_column(pa.array(names, pa.large_string() if str in types else pa.int64()))
        except (OverflowError, UnicodeError):
            pass
    return pa.array([encode(name) for name in names], NAMES)


def encode_column(column: pa.Array) -> pa.Array:
    """`encode` of each cell, vectorised."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return encode_column(column.dictionary).take(column.indices)
    if kind in (pa.string(), pa.large_string(), pa.string_view()):
        return _join(b"s", column.cast(pa.large_string()).cast(NAMES))
    if kind in (pa.binary(), NAMES, pa.binary_view()) or pa.types.is_fixed_size_binary(kind):
        return _join(b"b", column.cast(NAMES))
    if pa.types.is_integer(kind) and (kind != pa.uint64() or (pc.max(column).as_py() or 0) < 2**63):
        tagged = np.empty(len(column), _TAGGED_INTEGER)
        tagged["tag"], tagged["number"] = b"i", column.fill_null(0).to_numpy()
        encoded = _fixed_width(tagged)
        return pc.if_else(column.is_valid(), encoded, None) if column.null_count else encoded
    if pa.types.is_struct(kind):
        return composite([encode_column(part) for part in column.flatten()])
    if pa.types.is_nested(kind) or pa.types.is_null(kind) or isinstance(kind, pa.BaseExtensionType):
        return encode_list(column.to_pylist())
    distinct = (column.cast(pa.float64()) if pa.types.is_floating(kind) else column).dictionary_encode()
    return encode_list(distinct.dictionary.to_pylist()).take(distinct.indices)


def encode_repeating(column: pa.Array) -> pa.DictionaryArray:
    """`encode_column` for keys, which are few: each distinct one is encoded, and held, once."""
    if pa.types.is_string(column.type) or pa.types.is_dictionary(column.type):
        cells = column.dictionary_encode()
        # Cells that differ can have one encoding, and a dictionary can hold a cell twice.
        return encode_column(cells.dictionary).dictionary_encode().take(cells.indices)
    return encode_column(column).dictionary_encode()


def composite(parts: Sequence[pa.Array]) -> pa.Array:
    """The encoding of tuples, from the encodings of their parts."""
    pieces = []
    for part in parts:
        pieces += [_fixed_width(pc.binary_length(part).fill_null(0).to_numpy().astype("<u4")), part]
    return _join(b"c", *pieces)


def _join(tag: bytes, *pieces: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(pa.scalar(tag, NAMES), *pieces, _NOTHING)


def _fixed_width(items: NDArray[Any]) -> pa.Array:
    offsets = np.arange(len(items) + 1, dtype=np.int64) * items.itemsize
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(items.view(np.uint8))]
    return pa.Array.from_buffers(NAMES, len(items), buffers)


def hashes(names: pa.Array, salt: int) -> Words:
    """A salted hash of each encoded name, the same in every process. It only routes and ranks.

    Streaming state is filed under the hash with salt 0, so that must not change.
    """
    integers = pc.starts_with(names, "i").to_numpy(zero_copy_only=False)
    if not integers.any():
        texts = names.to_numpy(zero_copy_only=False).tolist()
        return np.fromiter(map(xxhash.xxh3_64_intdigest, texts, repeat(salt)), np.uint64, len(texts))
    if integers.all():
        start = np.frombuffer(names.buffers()[1], np.int64)[names.offset]
        bodies = np.frombuffer(names.buffers()[2], _TAGGED_INTEGER, len(names), start)["number"]
        return mix(mix(bodies.astype(np.uint64) ^ np.uint64(salt)) + np.uint64(salt))
    result = np.empty(len(names), np.uint64)
    for part in (integers, ~integers):
        result[part] = hashes(names.filter(part), salt)
    return result


def mix(words: Words) -> Words:
    """SplitMix64's finaliser: a permutation in which every bit of the input reaches every bit."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
